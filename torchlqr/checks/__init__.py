"""Whether a controller is any good."""
