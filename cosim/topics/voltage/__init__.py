"""This metric compares the AC voltage with its limits. `figures.py` has its figures, and `charts.py` its charts."""
