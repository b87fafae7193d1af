"""From a user's file to the samples that a run needs."""

import datetime
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.tables.body import read_body
from cosim.tables.columns import choose_columns
from cosim.tables.files import read_rows
from cosim.tables.layout import find_layout
from cosim.tables.numbers import read_numbers, without_markers
from cosim.tables.report import Floats, Report
from cosim.tables.samples import order_samples
from cosim.tables.shares import Role, to_shares
from cosim.tables.spec import FileProfile
from cosim.tables.times import read_times
from cosim.tables.window import Run, find_window


@dataclass(frozen=True, eq=False)
class Series:
    """At least two samples that cover the run, with up to two more on each side."""

    time_s: Floats  #: from the run's start, strictly increasing
    values: Floats  #: finite shares of a unit's rating or of the nominal load
    notices: tuple[str, ...]  #: every repair and assumption


def read_series(
    spec: FileProfile,
    path: Path,
    *,
    start_date: datetime.date | None,
    start_s: float,
    duration_s: float,
    role: Role,
    utc_offset_s: float | None = None,
) -> Series:
    """Read the profile `spec` from `path`, or raise InputError.

    The run starts `start_s` after midnight, on the file's own clock unless `utc_offset_s` is given, and on the
    file's first day that covers it unless `start_date` is given.
    """
    report = Report(path.name)
    rows, delimiter = read_rows(path, spec, report)
    table = find_layout(rows, delimiter, spec, report)
    time_columns, column = choose_columns(table, spec, report)
    lines, time_cells, cells = read_body(table, time_columns, column, spec, report)
    with np.errstate(over="ignore", invalid="ignore"):  # absurd numbers are refused by size
        times = read_times(time_columns, time_cells, lines, table, spec, report)
        values = without_markers(read_numbers(cells, lines, column, table, spec, report), spec)
        samples = order_samples(times, values, lines, report)
        time_s, kept = find_window(samples, times, Run(start_date, start_s, utc_offset_s, duration_s), spec, report)
        shares = to_shares(samples, kept, column, role, spec, report)
    return Series(time_s, shares, tuple(report.notices))
