"""This package holds the closed loop of a run: exogenous inputs, plant, communication link, controller and recording.

Start at `core.py`, which steps the other parts. Nothing here imports mosaik; `cosim.simulators` wraps the same parts
for it.
"""
