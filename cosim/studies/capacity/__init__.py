"""A hosting capacity study finds how much PV and wind, or load, a feeder can take under each controller.

`plan.py` checks the scenario for each row, and `study.py` searches for each row's size. `probe.py` judges a run at one
size. `guide.py` and `best_fixed.py` first search on a few rows of the weather, which `rows.py` solves with no archive.
`findings.py`, `comparison.py` and `page.py` report the answers. `by_bus/` asks the same of one bus at a time.
"""
