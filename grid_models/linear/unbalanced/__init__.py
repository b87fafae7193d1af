"""The per-phase equations of an unbalanced feeder, their linear models, and the O(n) solver of both."""
