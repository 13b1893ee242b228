"""Whether a log vouches for a controller. `check` is the way in."""
