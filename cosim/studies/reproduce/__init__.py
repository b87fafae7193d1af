"""Reproduce the paper's experiments for `cosim reproduce`, on its own linear plant (LinDistFlow) and on AC.

`experiments` makes the runs, `claims` tests the paper's claims on them, `figures` draws them, and `publish` writes the
files.
"""
