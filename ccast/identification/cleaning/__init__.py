"""Find the stretches of a log that do not show the plant at work."""
