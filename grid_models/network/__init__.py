"""This package says what a feeder is: its buses, branches, topology, DERs, tap changers and protection.

Start at `feeder.py` and `fleet.py`. The readers build these, and the linear models and the AC solvers take them.
"""
