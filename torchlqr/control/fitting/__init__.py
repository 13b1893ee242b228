"""Linear models from samples. `identification` is the way in for a log of outputs."""
