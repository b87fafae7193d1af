"""A sweep runs a scenario with every combination of some keys' values, on Dask's workers.

`plan.py` turns the sweep file into runs, and `execute.py` has them made. `overview.py` writes the results, with the
table of `table.py` and the charts of `figures.py` and `validity.py`.
"""
