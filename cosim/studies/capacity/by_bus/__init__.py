"""This study finds the hosting capacity of each bus: how much PV or load can be added there, one bus at a time.

`plan.py` adds a unit to the scenario and lists the sites. `study.py` has `search.py` find the answer at each, on whole
runs or on the single power flows of `flows.py`. `findings.py` and `page.py` report the answers.
"""
