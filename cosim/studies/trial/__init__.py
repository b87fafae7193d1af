"""A field trial tells whether a controller will survive late, noisy and lost measurements and commands.

`plan.py` pairs each controller with each of the field conditions of `conditions.py`. `study.py` then makes long runs
through the whole scenario, in which `windows.py` and `ramp.py` find the hard moments. `replays.py` turns a window
around each into a run in short time steps, and `delay.py` searches for the longest delay that a controller bears.
`findings.py`, `tables.py` and `page.py` report the results.
"""
