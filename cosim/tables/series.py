"""From a user's file to the samples that a run needs."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.tables import epw
from cosim.tables.body import read_body, refuse_mixed_series
from cosim.tables.clocks import Run, Times, with_zone, zone_in
from cosim.tables.columns import Choice, choose_columns
from cosim.tables.files import open_file
from cosim.tables.layout import Table, find_layout
from cosim.tables.numbers import read_numbers, without_markers
from cosim.tables.report import Floats, Ints, Report
from cosim.tables.samples import order_samples
from cosim.tables.shares import PER_W_M2, Role, to_shares
from cosim.tables.spec import FileProfile
from cosim.tables.times import heading, read_times
from cosim.tables.window import find_window
from cosim.tables.years import place_in_year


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
    solar: bool = False,
) -> Series:
    """Read the profile `spec` from `path`, or raise InputError.

    The run starts `start_s` after midnight, on the file's own clock unless `utc_offset_s` is given, and on the
    file's first day that covers it unless `start_date` is given. `solar` says that PV follows the profile.
    """
    keys = [] if spec.column is None else [spec.column]
    return read_columns(spec, path, keys, Run(start_date, start_s, utc_offset_s, duration_s), role, solar)[0]


@np.errstate(over="ignore", invalid="ignore")  # absurd numbers are refused by size
def read_columns(
    spec: FileProfile, path: Path, keys: Sequence[int | str], run: Run, role: Role, solar: bool = False
) -> list[Series]:
    """A series for each column in `keys`, or for the only one. The file and its times are read once for all."""
    report = Report(path.name)
    contents = open_file(path, spec, report)
    if contents.is_epw:
        spec = spec.model_copy(update={"header": epw.NAMES_LINE})
        keys = keys or ([epw.GHI_COLUMN] if solar else [])
    table = find_layout(contents, spec, report)
    choice = choose_columns(table, keys, spec, report)
    times, lines, values = read_values(table, choice, run, spec, report)

    series = []
    for column, column_values in zip(choice.values, values, strict=True):
        own_report, own_spec = Report(report.name, list(report.notices)), spec
        if contents.is_epw and column.index + 1 in epw.SOLAR_COLUMNS and spec.scale == 1 and not spec.max_share:
            own_report.note(f"column {column} was read, with 1000 W/m² as a share of 1")
            own_spec = spec.model_copy(update={"scale": PER_W_M2})
        samples = order_samples(times, column_values, lines, own_report)
        time_s, kept = find_window(samples, times, run, spec, own_report)
        shares = to_shares(samples, kept, column, role, own_spec, own_report)
        series.append(Series(time_s, shares, tuple(own_report.notices)))
    return series


def read_values(
    table: Table, choice: Choice, run: Run, spec: FileProfile, report: Report
) -> tuple[Times, Ints, np.ndarray]:
    """The time and the line of each row, and a row of numbers for each chosen column, NaN where one is missing."""
    body = read_body(table, choice, spec, report)
    times = read_times(choice.time, body, table, run, spec, report)
    numbers = [read_numbers(body.cells[c.index], body.lines, c, table, spec, report) for c in choice.values]
    values = np.array([without_markers(column, spec) for column in numbers])
    refuse_mixed_series(
        body, times.seconds - (0 if times.offsets is None else times.offsets), values[0], table, spec, report
    )

    times, rows = place_in_year(times, run, body.lines, report)
    lines, values = body.lines[rows], values[:, rows]
    if zone := spec.time_zone or zone_in(heading(choice.time), times):
        times = with_zone(times, zone, lines, np.isnan(values).all(axis=0), report)
    return times, lines, values
