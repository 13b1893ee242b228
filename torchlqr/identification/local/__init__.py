"""A nonlinear plant near its goal, from its transitions. `survey` is the way in."""
