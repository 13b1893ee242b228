"""The validated `Plant`, and reading one from a file."""
