"""Low-order continuous models with a dead time, as step tests call for."""
