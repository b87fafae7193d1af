"""Exact optima, on a linear model and on AC."""
