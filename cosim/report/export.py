"""An archive as tidy CSV tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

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
from grid_models.arrays import Ints
from grid_models.linear.choice import linear_model
from grid_models.network.feeder import Feeder
from grid_models.network.terminals import connect_across
from grid_models.network.topology import Topology

MOST_MATRIX_BUSES = 2000


def export(result: Archive, folder: Path, buses: Sequence[int | str] = ()) -> list[Path]:
    """Write the tables, and return their paths.

    The sensitivity matrices have a column for each of `buses`: by default all, or none on a large feeder.
    """
    feeder, lines = result.feeder, result.lines.reset_index(drop=True).rename_axis("line").reset_index()
    if unknown := [bus for bus in buses if not feeder.named(bus)]:
        raise InputError(f"--bus {unknown[0]}: {result.path} has no such bus")
    keys = {
        None: {},
        "bus": {"bus": np.array(feeder.labels)},
        "der": {"der": result.array("der/name")},
        "line": {"line": np.arange(feeder.n_branches)} | {end: lines[end].to_numpy() for end in ("from_bus", "to_bus")},
    }
    if feeder.taps:
        keys["tap"] = {"tap": result.array("tap/name")}
    written, calendar = [], result.calendar
    clock = ["time_s", "time"] if calendar.start else ["time_s"]
    for axis, key in keys.items():
        names = [name for name in result.series if SERIES[name][0] == axis and name != "time_s"]
        header = [name.replace("reference/", "reference_").rpartition("/")[2] for name in names]
        written.append(folder / f"{axis or 'grid'}_series.csv")
        write_csv(written[-1], [*clock, *key, *header], _long_rows(result, names, list(key.values())))

    if result.rows:
        lines = lines.assign(**{f"{part}_estimate_ohm": ohm for part, ohm in estimated_lines(result).items()})
    events = result.events
    if calendar.start:
        events.insert(1, "time", [calendar.stamp(time_s) for time_s in events["time_s"]])
    tables = {
        "buses": result.buses.reset_index(),
        "ders": result.units.reset_index().assign(**_losses(result)),
        "lines": lines,
        "events": events,
    } | ({"taps": result.taps.reset_index()} if feeder.taps else {})
    for name, table in tables.items():
        written.append(folder / f"{name}.csv")
        write_csv(written[-1], list(table.columns), table.itertuples(index=False))
    written.append(folder / "scenario.resolved.yaml")
    with replacing(written[-1]) as draft:
        draft.write_text(result.scenario, encoding="utf-8")

    columns = [at for bus in buses for at in feeder.named(bus)] or list(
        range(feeder.n_buses * (feeder.n_buses <= MOST_MATRIX_BUSES))
    )
    return written + (_sensitivities(result, folder, np.array(columns)) if columns and result.rows else [])


def _losses(result: Archive) -> dict[str, list[float]]:
    """Return the columns on what each unit lost. Those on shed energy are there only if some unit is a load."""
    if not result.rows:
        return {}
    source = Source(result, [TickCount, *Sharing.sums, *Shedding.sums], 0)
    columns: dict[str, list[float]] = {}
    if sharing := source.topic(Sharing):
        columns |= {name: [getattr(unit, name) for unit in sharing.by_unit] for name in LOSS_COLUMNS}
    if shedding := source.topic(Shedding):
        loads = {load.name: load for load in shedding.by_load}
        for name in SHED_COLUMNS:
            columns[name] = [getattr(loads[unit], name) if unit in loads else 0.0 for unit in result.labels("der")]
    return columns


def _long_rows(result: Archive, names: list[str], keys: list[np.ndarray]) -> Iterator[tuple[Any, ...]]:
    """One row for each time and each bus, unit or line."""
    for block in result.blocks(["time_s", *names]):
        clock = [block["time_s"].round(9)]
        if result.calendar.start:
            clock.append(np.array([result.calendar.stamp(time_s) for time_s in block["time_s"]], dtype=object))
        columns = [
            *(np.repeat(times, len(keys[0]) if keys else 1) for times in clock),
            *(np.tile(key, len(block["time_s"])) for key in keys),
            *(block[name].ravel() for name in names),
        ]
        yield from zip(*(column.tolist() for column in columns), strict=True)


def _sensitivities(result: Archive, folder: Path, columns: Ints) -> list[Path]:
    """A and B of equation (2) in the last row's network [p.u. of voltage for each p.u. of power]."""
    labels, closed = result.feeder.labels, result.columns.at_branches(result.array("line/closed", -1))
    written = []
    for lines, feeder in _networks(result).items():
        feeder, buses = connect_across(feeder.at_taps(result.taps_at(-1)), columns)
        both = linear_model(Topology(feeder, closed)).columns(np.array(buses))[: len(labels)]
        for name, matrix in zip("AB", np.hsplit(both, 2), strict=True):
            written.append(folder / f"sensitivity_{name}_{lines}.csv")
            rows = ([bus, *row.tolist()] for bus, row in zip(labels, matrix, strict=True))
            write_csv(written[-1], ["bus", *(labels[column] for column in columns)], rows)
    return written


def _networks(result: Archive) -> dict[str, Feeder]:
    """With the true, the rated and the estimated lines."""
    true = result.network
    if phases := result.rated_phases():  # no such line is estimated
        return {"true": true} | dict.fromkeys(("rated", "estimated"), replace(true, phases=phases))
    ohms = {
        "rated": {part: result.array(f"line/{part}_rated_ohm") for part in "rx"},
        "estimated": estimated_lines(result),
    }
    return {"true": true} | {
        lines: replace(true, r=z["r"] / true.base_ohm, x=z["x"] / true.base_ohm) for lines, z in ohms.items()
    }
