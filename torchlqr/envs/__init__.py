"""Where samples come from: a linear simulator, Gymnasium, or recorded data."""
