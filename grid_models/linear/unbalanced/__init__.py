"""This package holds the per-phase AC equations of an unbalanced feeder, and their linear models.

- equations.py solves the power flow by the current-injection Newton method, and model.py linearises it.
- layout.py numbers the nodes and builds the matrices' patterns, once for each state of the switches.
- legs.py computes the currents of loads and units, and the voltages of the buses.
- blocks.py factorises the matrices in O(n) on a radial feeder, and csr.py multiplies sparse ones.

The words *site*, *node*, *leg*, *gauge* and *terminal* are defined in grid_models/network/phases.py.
"""
