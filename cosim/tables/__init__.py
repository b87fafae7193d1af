"""Measured profiles from users' files."""
