"""This module is `cosim export`, which writes an archive as CSV tables for a spreadsheet or another program.

There are the time series in long form, the data that do not change with time, the scenario, and the voltage
sensitivities of the linear model. docs/reference/figures.md lists the files.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.archive.layout import SERIES
from cosim.archive.reader import Archive
from cosim.errors import InputError
from cosim.files.output import replacing, write_csv
from cosim.topics.energy.by_unit import LOSS_COLUMNS, Sharing
from cosim.topics.energy.shedding import SHED_COLUMNS, Shedding
from cosim.topics.linear_model.lines import estimated_lines
from cosim.topics.run import TickCount
from cosim.topics.topic import Source
from grid_models.arrays import Floats, Ints
from grid_models.linear.choice import linear_model
from grid_models.network.feeder import Feeder
from grid_models.network.terminals import connect_across
from grid_models.network.topology import Topology

if TYPE_CHECKING:  # it is slow to load
    import pandas as pd

#: On a larger feeder, the sensitivities have only the columns that are asked for. A whole matrix has n² entries.
MOST_MATRIX_BUSES = 2000
#: Times are written with so many decimals, which removes the round-off of tick × step.
_TIME_DECIMALS = 9


def export(result: Archive, folder: Path, buses: Sequence[int | str] = ()) -> list[Path]:
    """Write the tables, and return their paths.

    Args:
        result: the archive, which may be partial.
        folder: where to write. Files of the same names are replaced.
        buses: the numbers or names of the buses that get a column in the sensitivity matrices. By default all do, or
            none on a feeder of over `MOST_MATRIX_BUSES`.
    """
    columns = _matrix_columns(result, buses)
    lines = result.lines.reset_index(drop=True).rename_axis("line").reset_index()
    written = _write_series(result, lines, folder)
    written += _write_fixed_tables(result, lines, folder)
    scenario_path = folder / "scenario.resolved.yaml"
    with replacing(scenario_path) as draft:
        draft.write_text(result.scenario, encoding="utf-8")
    written.append(scenario_path)
    if columns and result.rows:
        written += _write_sensitivities(result, folder, np.array(columns))
    return written


def _matrix_columns(result: Archive, buses: Sequence[int | str]) -> list[int]:
    """Return the positions of the buses that get a column. On an unbalanced feeder, a bus stands for all its nodes."""
    feeder = result.feeder
    if not buses:
        return list(range(feeder.n_buses)) if feeder.n_buses <= MOST_MATRIX_BUSES else []
    columns = []
    for bus in buses:
        positions = feeder.named(bus)
        if not positions:
            raise InputError(f"--bus {bus}: {result.path} has no such bus")
        columns += positions
    return columns


def _write_series(result: Archive, lines: "pd.DataFrame", folder: Path) -> list[Path]:
    """Write a file of time series for the whole grid, and one each for the buses, DERs, branches and tap changers."""
    feeder = result.feeder
    # For each kind of series, the columns that say which element a row is of.
    identifiers: dict[str | None, dict[str, np.ndarray]] = {
        None: {},
        "bus": {"bus": np.array(feeder.labels)},
        "der": {"der": result.array("der/name")},
        "line": {
            "line": np.arange(feeder.n_branches),
            "from_bus": lines["from_bus"].to_numpy(),
            "to_bus": lines["to_bus"].to_numpy(),
        },
    }
    if feeder.taps:
        identifiers["tap"] = {"tap": result.array("tap/name")}
    time_headings = ["time_s", "time"] if result.calendar.start else ["time_s"]
    written = []
    for axis, identifier in identifiers.items():
        names = [name for name in result.series if SERIES[name][0] == axis and name != "time_s"]
        # The reference keeps its group's name, since its P and Q are in the same file as those that were delivered.
        headings = [name.replace("reference/", "reference_").rpartition("/")[2] for name in names]
        path = folder / f"{axis or 'grid'}_series.csv"
        write_csv(path, [*time_headings, *identifier, *headings], _long_rows(result, names, list(identifier.values())))
        written.append(path)
    return written


def _write_fixed_tables(result: Archive, lines: "pd.DataFrame", folder: Path) -> list[Path]:
    """Write what has no row for each time: the buses, DERs, branches, events and tap changers."""
    if result.rows:
        estimates = {f"{part}_estimate_ohm": ohm for part, ohm in estimated_lines(result).items()}
        lines = lines.assign(**estimates)
    events = result.events
    if result.calendar.start:
        events.insert(1, "time", [result.calendar.stamp(time_s) for time_s in events["time_s"]])
    tables = {
        "buses": result.buses.reset_index(),
        "ders": result.units.reset_index().assign(**_lost_energy_columns(result)),
        "lines": lines,
        "events": events,
    }
    if result.feeder.taps:
        tables["taps"] = result.taps.reset_index()
    written = []
    for name, table in tables.items():
        path = folder / f"{name}.csv"
        write_csv(path, list(table.columns), table.itertuples(index=False))
        written.append(path)
    return written


def _lost_energy_columns(result: Archive) -> dict[str, list[float]]:
    """Return the columns on what each unit lost. Those on shed energy are there only if some unit is a load."""
    if not result.rows:
        return {}
    source = Source(result, [TickCount, *Sharing.sums, *Shedding.sums], 0)
    columns: dict[str, list[float]] = {}
    sharing = source.metric(Sharing)
    if sharing:
        columns |= {name: [getattr(unit, name) for unit in sharing.by_unit] for name in LOSS_COLUMNS}
    shedding = source.metric(Shedding)
    if shedding:
        loads = {load.name: load for load in shedding.by_load}
        for name in SHED_COLUMNS:
            columns[name] = [getattr(loads[unit], name) if unit in loads else 0.0 for unit in result.labels("der")]
    return columns


def _long_rows(result: Archive, names: list[str], identifiers: list[np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """Yield a row for each time and each element, reading the archive a block at a time.

    Args:
        result: the archive.
        names: the series, which all have a column for the same elements.
        identifiers: the columns that name the elements; none for the series of the whole grid.
    """
    n_elements = len(identifiers[0]) if identifiers else 1
    for block in result.blocks(["time_s", *names]):
        time_s = block["time_s"]
        times = [time_s.round(_TIME_DECIMALS)]
        if result.calendar.start:
            times.append(np.array([result.calendar.stamp(each) for each in time_s], dtype=object))
        columns = [np.repeat(column, n_elements) for column in times]
        columns += [np.tile(column, len(time_s)) for column in identifiers]
        columns += [block[name].ravel() for name in names]
        yield from zip(*(column.tolist() for column in columns), strict=True)


def _write_sensitivities(result: Archive, folder: Path, columns: Ints) -> list[Path]:
    """Write the linear model's voltage sensitivities, at the switches and taps of the last row.

    They are A = ∂V/∂P and B = ∂V/∂Q [p.u./p.u.] of V = V₀ + A·P + B·Q, which is the paper's equation (2), and on a
    balanced radial feeder LinDistFlow. Each has a row for every bus, and a column for each position in `columns`.
    """
    labels = result.feeder.labels
    header = ["bus", *(labels[column] for column in columns)]
    closed = result.columns.at_branches(result.array("line/closed", -1))
    written = []
    for line_data, network in _networks_by_line_data(result).items():
        network, injected_at = connect_across(network.at_taps(result.taps_at(-1)), columns)
        model = linear_model(Topology(network, closed))
        a_and_b = model.columns(np.array(injected_at))[: len(labels)]
        for name, matrix in zip("AB", np.hsplit(a_and_b, 2), strict=True):
            path = folder / f"sensitivity_{name}_{line_data}.csv"
            write_csv(path, header, ([bus, *row.tolist()] for bus, row in zip(labels, matrix, strict=True)))
            written.append(path)
    return written


def _networks_by_line_data(result: Archive) -> dict[str, Feeder]:
    """Return the network with the true impedances, with the rated ones, and with the controller's last estimate."""
    true = result.network
    phases = result.rated_phases()
    if phases:  # the lines of an unbalanced feeder are never estimated
        rated = replace(true, phases=phases)
        return {"true": true, "rated": rated, "estimated": rated}

    def with_impedances(r_ohm: Floats, x_ohm: Floats) -> Feeder:
        return replace(true, r=r_ohm / true.base_ohm, x=x_ohm / true.base_ohm)

    estimate_ohm = estimated_lines(result)
    return {
        "true": true,
        "rated": with_impedances(result.array("line/r_rated_ohm"), result.array("line/x_rated_ohm")),
        "estimated": with_impedances(estimate_ohm["r"], estimate_ohm["x"]),
    }
