"""Figures from an archive alone."""
