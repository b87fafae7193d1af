"""This package reads and writes the HDF5 archive, in which a run is stored.

All figures, charts and reports are worked out from it.

    layout.py       the names, columns and units of the time series
    header.py       all that is stored besides: the scenario, the network, and what identifies the run
    writer.py       appends rows so that the file stays readable whatever ends the run
    reader.py       `Archive`: the datasets as arrays, tables and a `Feeder`
    live_file.py    opens a file that a run may still be writing
    unbalanced.py   the nodes and lines of an unbalanced feeder, as the archive's columns
    start_up.py     how much of a run's beginning is left out when it is judged

`cosim.loop.recording` writes archives, and `cosim.Result` is the reader that users get. Powers are stored in kW and
impedances in ohms. docs/reference/archive.md describes every dataset.
"""
