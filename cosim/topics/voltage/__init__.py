"""The metric of the AC voltage against its limits: its figures in `figures.py`, and its charts in `charts.py`."""
