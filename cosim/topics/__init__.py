"""This package holds the metrics of a run, such as voltage, loading and curtailment, each in its own file or folder.

A metric is computed from an archive, and supplies its own limit checks, sentences, table rows and charts.
`cosim.report` and `cosim.studies` only put those together. Read `topic.py` first, which defines a metric, and then
`figures.py`, which lists them all. `sums.py` and `totals.py` accumulate over ticks what the metrics need.

A metric's field names are keys of `--json`, and the field names of its `Sums` are stored in archives. Neither may be
renamed.
"""
