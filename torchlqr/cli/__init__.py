"""The command line, which is the only place that knows Hydra."""
