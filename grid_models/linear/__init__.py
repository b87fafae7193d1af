"""This package holds the linear models of a feeder: LinDistFlow, and the Jacobian of the AC power flow.

Both predict voltages, and optionally flows, from the power injected at each bus. All values are in p.u.

- model.py defines the interface, and terms.py the quadratic cost that a model can minimise. Read these first.
- choice.py picks the model that suits a network.
- lindistflow.py is the model of a radial feeder at no load, and jacobian.py the one at an operating point. Both use the
O(n) sweeps of sweeps.py and the Newton solver of elimination.py.
- equations.py has the AC equations of any balanced network, and sparse.py the models that come from them.
- unbalanced/ does the same phase by phase.
"""
