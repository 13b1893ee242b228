"""The best controller within bounds on its sensitivity, its noise and its input."""
