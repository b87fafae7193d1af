"""A hosting capacity study finds how much PV and wind, or load, a feeder can take under each controller.

A *case* is a controller with any option, and has a row in the study's table. A *row* of a run, or of the weather, is
one time step of a quasi-static time series (QSTS).

`plan.py` checks the scenario for each case, and `study.py` searches for each case's size. `probe.py` judges a run at
one size. `guide.py` and `best_fixed.py` first search on a few rows of the weather, which `rows.py` solves with no
archive. `findings.py`, `comparison.py` and `page.py` report the answers. `by_bus/` asks the same of one bus at a time.
"""
