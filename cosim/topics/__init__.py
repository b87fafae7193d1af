"""The metrics of a run: its voltages, loading, curtailment and so on, each in a file or folder of its own.

A metric is computed from an archive, and supplies its own limit checks, sentences, table rows and charts.
`cosim.report` and `cosim.studies` only put those together. Read `topic.py` first, which defines a metric, and then
`figures.py`, which lists them all. `sums.py` and `totals.py` accumulate over ticks what the metrics need.

A metric's field names are keys of `--json`, and the field names of its `Sums` are stored in archives. Neither may be
renamed.
"""
