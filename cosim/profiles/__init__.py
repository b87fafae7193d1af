"""Sun, wind and load over time."""
