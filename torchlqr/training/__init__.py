"""The one loop, and what surrounds it: settings, metrics, TensorBoard and the run folder."""
