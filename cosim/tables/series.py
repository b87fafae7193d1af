"""From a user's file to the samples that a run needs."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cosim.tables.layout.choice import choose_columns, find_column
from cosim.tables.layout.slots import find_slots
from cosim.tables.layout.table import find_layout
from cosim.tables.messages import Messages
from cosim.tables.opening import epw
from cosim.tables.opening.formats import open_file
from cosim.tables.spec import FileProfile
from cosim.tables.times.clocks import RunClock
from cosim.tables.values.readings import read_values
from cosim.tables.values.registers import (
    RegisterEvidence,
    classify_readings,
    note_register,
    note_suspected_register,
    to_interval_energies,
)
from cosim.tables.values.samples import order_samples
from cosim.tables.values.shares import PER_W_M2, Role, to_shares
from cosim.tables.values.window import complete_days, find_window
from grid_models.arrays import Floats


@dataclass(frozen=True, eq=False)
class Series:
    """At least two samples that cover the run, with up to two more on each side."""

    time_s: Floats  #: from the run's start, strictly increasing
    values: Floats  #: finite shares of a unit's rating or of the nominal load
    notices: tuple[str, ...]  #: every repair and assumption


@np.errstate(over="ignore", invalid="ignore")  # absurd numbers are refused by size
def read_series(spec: FileProfile, path: Path, run: RunClock, role: Role, solar: bool = False) -> Series:
    """Read the profile `spec` from `path`, or raise InputError. `solar` says that PV follows it."""
    messages = Messages(path.name)
    contents = open_file(path, spec, messages)
    table = find_layout(contents, spec, messages)
    key = epw.GHI_COLUMN if spec.column is None and contents.is_epw and solar else spec.column
    if key is None:
        choice = choose_columns(table, [], slots=find_slots(table))
    else:
        choice = choose_columns(table, [find_column(table, key, "column")])
    times, lines, (values,) = read_values(table, choice, run)

    column = choice.slots.as_column() if choice.slots else choice.values[0]
    if contents.is_epw and column.index + 1 in epw.SOLAR_COLUMNS and spec.scale == 1 and not spec.max_share:
        messages.note(f"column {column} was read, with 1000 W/m² as a share of 1")
        spec = spec.model_copy(update={"scale": PER_W_M2})
    samples = order_samples(times, values, lines, messages)
    evidence = classify_readings(samples, column.labels, table.spec.cumulative)
    if evidence is RegisterEvidence.REGISTER:
        note_register(str(column), f"scale multiplies its rise in {samples.step_s:g} s", messages)
        samples = to_interval_energies(samples, messages)
    elif evidence is RegisterEvidence.SUSPECTED:
        note_suspected_register(str(column), messages)
    samples = complete_days(samples, times, run, messages)
    time_s, kept = find_window(samples, times, run, spec, messages)
    shares = to_shares(samples, kept, column, role, spec, messages)
    return Series(time_s, shares, tuple(messages.notices))
