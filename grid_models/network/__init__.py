"""What a feeder is: its buses, branches and topology, the DERs on it, and its tap changers and protection.

Start at `feeder.py` and `fleet.py`. The readers build these, and the linear models and the AC solvers take them.
"""
