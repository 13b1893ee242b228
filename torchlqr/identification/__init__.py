"""Models from data. `fit` is the way in for a log, and `local` for a nonlinear simulator."""
