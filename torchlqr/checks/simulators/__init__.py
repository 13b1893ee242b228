"""Evidence on whether a controller holds a simulator. `check` is the way in."""
