"""This module provides `Archive`, which reads a run's datasets as arrays, as pandas tables and as networks.

The metrics, charts and exports all read through it, and `cosim.Result` adds the summary and the plot for users. It
reads archives of earlier releases and of runs that are unfinished. It never runs anything that an archive holds.

pandas and SciPy are imported only where they are needed, since they are slow to load.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import h5py
import numpy as np

from controllers import Objective
from cosim.archive.layout import (
    FORMAT,
    FORMAT_VERSION,
    NESTED_FIELDS,
    REQUIRED_SERIES,
    SERIES,
    START_UP_S,
    UNCONTROLLED,
)
from cosim.archive.live_file import LiveFile
from cosim.archive.unbalanced import Columns, read_nested
from cosim.errors import InputError
from cosim.scenario.clock import Calendar, calendar_of
from cosim.scenario.text.yaml_text import parse
from grid_models import Feeder
from grid_models.arrays import Ints
from grid_models.network.phases import Admittances, Phases
from grid_models.network.regulators import Wear
from grid_models.network.taps import Taps

if TYPE_CHECKING:
    import pandas as pd

    from grid_models.network.topology import Topology

#: The number of values of a series that `blocks` reads at once. That is 256 kB, which stays in the processor's cache.
_BLOCK_VALUES = 32_768


class Archive:
    """An `Archive` reads the HDF5 file of one run. It sees the rows that the file held when it was opened.

    A *series* is a dataset with a row for each recorded tick; any other dataset is *fixed*. The grid comes in two
    forms, which differ only if it is unbalanced. `network` is the one to compute with. `feeder` has one bus or branch
    for each column of the series, and serves for names and ratings. Both have the *true* impedances, those of the
    plant, and not the *rated* ones that the controller was told.

    Attributes:
        attrs: the file's HDF5 attributes.
        status: `complete`, `failed` or `interrupted`. A run that is still going on reads `interrupted` too.
        series: the names of its time series.
        rows: the number of rows of each.
        start_up_s: the time at the run's beginning that is not judged [s].
        objective: the weights and limits of the run.
        has_reference: whether it holds the optimal setpoints of each row, to compare the controller's with.
        has_reference_in_each_row: whether no row was skipped in solving for those. A quasi-static run skips some.
        has_every_tick: whether each tick is a row. Otherwise the totals over ticks are stored beside the rows.
        is_settled: whether it is a quasi-static time series (QSTS), with the control loop at equilibrium in each row.
        is_unbalanced: whether its columns are the nodes of an unbalanced feeder.

    Raises:
        InputError: if `path` is not an archive that this release can read.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._file = LiveFile(self.path)
        try:
            self._file.read(self._read_header)
        except InputError:
            self.close()
            raise

    def _read_header(self, file: h5py.File) -> None:
        self.attrs: dict[str, Any] = {key: _to_python(value) for key, value in file.attrs.items()}
        self._check_format()
        self.status: str = self.attrs["status"]
        self.start_up_s: float = self.attrs.get("start_up_s", START_UP_S)
        self.has_reference = "reference" in file
        self.series = [name for name in SERIES if name in REQUIRED_SERIES or name in file]
        self.rows: int = min(self.attrs["rows"], *(len(file[name]) for name in self.series))
        self.objective = self._read_objective(file)
        self.is_unbalanced = "network/phases" in file
        self.is_settled = "grid/settled" in self.series
        self.has_reference_in_each_row = self.has_reference and not self.is_settled
        self.has_every_tick: bool = self.attrs["record_every"] == 1

    @property
    def deadline_s(self) -> float | None:
        """Return the time [s] that a controller's step may take: a tick, or None in a quasi-static run."""
        return None if self.is_settled else self.attrs["step_s"]

    @property
    def transient_starts_s(self) -> list[float]:
        """Return the times [s] at which events start a transient. A quasi-static run has no transients."""
        return [] if self.is_settled else self.array("event/time_s").tolist()

    def _read_objective(self, file: h5py.File) -> Objective:
        """Read the objective. A limit that was not set, or is newer than the archive, takes its default."""
        keys = {
            field.name: self.attrs[field.name] for field in dataclasses.fields(Objective) if field.name in self.attrs
        }
        limited = tuple(np.flatnonzero(file["bus/limited"][()]).tolist()) if "bus/limited" in file else None
        return Objective(**keys | {"limited_buses": limited})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the file, as the end of a `with` block does."""
        self._file.close()

    def __getitem__(self, name: str) -> pd.DataFrame | pd.Series:
        """Return a time series, indexed by time [s], with a column for each bus, DER or line if it has columns."""
        if name not in self.series:
            raise KeyError(f"{name} is not one of {', '.join(self.series)}")
        return self.table(name, slice(None))

    def table(self, name: str, rows: slice) -> pd.DataFrame | pd.Series:
        """Return some rows of a time series, as indexing gives them all. Its unit is in the table's `attrs`."""
        import pandas as pd

        axis, unit = SERIES[name]
        values = self.array(name, rows)
        index = pd.Index(self.array("time_s", rows), name="time_s")
        if axis is None:
            table = pd.Series(values, index, name=name)
        else:
            table = pd.DataFrame(values, index, pd.Index(self.labels(axis), name=axis))
        table.attrs["units"] = unit
        return table

    def array(self, name: str, rows: Any = slice(None)) -> np.ndarray:
        """Return any dataset as a NumPy array.

        Args:
            name: such as `bus/v_ac_pu`.
            rows: of a time series, one row's number or a slice. It is ignored for a fixed dataset.
        """
        chosen = range(self.rows)[rows] if name in SERIES else None

        def read(file: h5py.File) -> np.ndarray:
            dataset = file[name] if name in file else None  # noqa: SIM401 (`get` would hide a damaged dataset)
            if not isinstance(dataset, h5py.Dataset):
                raise InputError(f"{self.path}: the archive has no dataset named {name}")
            if chosen is None:
                return (dataset.asstr() if h5py.check_string_dtype(dataset.dtype) else dataset)[()]
            return _rows_of(dataset, chosen) if isinstance(chosen, range) else dataset[chosen]

        return self._file.read(read)

    def has(self, name: str) -> bool:
        """Return whether the archive has a dataset or a group of this name."""
        return self._file.read(lambda file: name in file)

    def blocks(self, names: Sequence[str], rows: range | None = None) -> Iterator[dict[str, np.ndarray]]:
        """Yield some series a few rows at a time, so that a long run is analysed in bounded memory.

        Args:
            names: of the series, which are the keys of each block.
            rows: consecutive rows, by default all.
        """
        rows = range(self.rows) if rows is None else rows
        size = max(1, _BLOCK_VALUES // max(self.feeder.n_buses, len(self.unit_positions)))
        for start in rows[::size]:
            yield {name: self.array(name, slice(start, min(start + size, rows.stop))) for name in names}

    def labels(self, axis: str) -> list[Any]:
        """Return the names of the columns of a series whose axis is `bus`, `line`, `der` or `tap`."""
        if axis == "bus":
            return list(self.feeder.labels)
        return self.network.line_labels if axis == "line" else self.array(f"{axis}/name").tolist()

    @property
    def scenario(self) -> str:
        """Return the scenario as YAML, with every default written out."""
        return str(self.array("scenario"))

    @cached_property
    def calendar(self) -> Calendar:
        """Return the calendar that gives each time of the run its date, from the scenario's `time.start`."""
        keys, _, _ = parse(self.scenario, f"{self.path}: its scenario")
        try:
            return calendar_of(keys)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{self.path}: the time of its scenario cannot be read ({error})") from None

    @property
    def notices(self) -> list[str]:
        """Return what was repaired or assumed for the run, one sentence each."""
        return json.loads(self.attrs["notices"])

    @cached_property
    def feeder(self) -> Feeder:
        """Return names and ratings for the archive's columns, as a `Feeder`. For equations, use `network`."""
        return self.columns.feeder()

    @cached_property
    def columns(self) -> Columns:
        """Return the conversion between the archive's columns and the buses and branches of `network`."""
        return Columns(self.network)

    @cached_property
    def network(self) -> Feeder:
        """Return the network that the plant solved, with a branch for each conductor if it is unbalanced.

        A field that is newer than the archive takes its default.
        """
        present = self._file.read(lambda file: set(file["network"]))
        stored = [field.name for field in dataclasses.fields(Feeder) if field.name in present - NESTED_FIELDS]
        try:
            fields = {name: _to_python(self.array(f"network/{name}")) for name in stored}
            if self.is_unbalanced:
                fields["bus_name"] = tuple(self.array("network/bus_name").tolist())
                fields["phases"] = read_nested("network/phases", Phases, self.array)
            return Feeder(**fields, taps=self._taps())
        except TypeError as error:
            raise InputError(f"{self.path}: the archive is damaged or incomplete ({error})") from None

    def rated_phases(self) -> Phases | None:
        """Return the per-phase network with the lines as the controller was told them, or None if it is balanced."""
        phases = self.network.phases
        if phases is None or not self.has("network/rated_admittances"):
            return phases
        rated = read_nested("network/rated_admittances", Admittances, self.array)
        return dataclasses.replace(phases, admittances=rated)

    def _taps(self) -> Taps:
        if "tap/position" not in self.series:
            return Taps()
        columns = [field.name for field in dataclasses.fields(Taps) if field.name != "name"]
        return Taps(tuple(self.labels("tap")), **{name: self.array(f"network/taps/{name}") for name in columns})

    def taps_at(self, row: int) -> np.ndarray | None:
        """Return the positions of the tap changers and capacitors in a row, or None if none was free to move."""
        return self.array("tap/position", row) if "tap/position" in self.series else None

    def feeder_at(self, row: int) -> Feeder:
        """Return `network`, and not `feeder`, with a row's tap positions and uncontrolled generation."""
        feeder = self.network.at_taps(self.taps_at(row))
        if UNCONTROLLED not in self.series:
            return feeder
        q = self.bus_powers("bus/uncontrolled_kvar", row) if "bus/uncontrolled_kvar" in self.series else feeder.fixed_q
        return feeder.with_generation(self.bus_powers(UNCONTROLLED, row), q)

    def topology_at(self, row: int) -> Topology:
        """Return the topology of `feeder_at(row)`, with that row's open and closed branches."""
        from grid_models.network.topology import Topology

        return Topology(self.feeder_at(row), self.columns.at_branches(self.array("line/closed", row)))

    def bus_powers(self, name: str, row: int) -> np.ndarray:
        """Return a row of a series that is in kW or kvar, as a power at each bus of `network` [p.u.]."""
        return self.columns.at_buses(self.array(name, row) / self.network.base_kw, 0.0)

    @cached_property
    def storage(self) -> np.ndarray:
        """Return a flag for each DER that says whether it is a battery."""
        return self.array("der/type") == "storage"

    @cached_property
    def is_load(self) -> np.ndarray:
        """Return which DERs are loads."""
        return self.array("der/type") == "load"

    @cached_property
    def is_generator(self) -> np.ndarray:
        """Return which DERs are PV or wind."""
        return ~self.storage & ~self.is_load

    @cached_property
    def unit_buses(self) -> np.ndarray:
        """Return the position of each DER's bus in `network`. For a DER on several phases, that is its terminal."""
        return self.array("network/unit_bus") if self.has("network/unit_bus") else self.unit_positions

    @cached_property
    def unit_positions(self) -> np.ndarray:
        """Return each DER's column in the series by bus, which is the position of its bus in `feeder`."""
        position = self.feeder.positions()
        return np.array([position[bus] for bus in self.array("der/bus").tolist()], dtype=np.int64)

    @property
    def buses(self) -> pd.DataFrame:
        """Return a table of each bus's rated voltage, nominal load, uncontrolled generation and source flag."""
        feeder = self.feeder
        nominal = {"nominal_kw": feeder.load_p, "nominal_kvar": feeder.load_q, "fixed_generation_kw": feeder.fixed_p}
        columns = {"rated_kv": feeder.bus_kv, "substation": feeder.source}
        return self._frame("bus", columns | {name: power * feeder.base_kw for name, power in nominal.items()})

    @property
    def units(self) -> pd.DataFrame:
        """Return a table of each DER's type, bus and rating."""
        columns = {
            "type": self.array("der/type"),
            "bus": self._bus_names(self.unit_positions),
            "rating_kw": self.array("der/rating_kw"),
        }
        return self._frame("der", columns, if_stored="nodes")

    @property
    def lines(self) -> pd.DataFrame:
        """Return a table of each branch's ends, its true and its rated impedance, and its rated current."""
        feeder = self.feeder
        names = ("kind", "r_ohm", "x_ohm", "r_rated_ohm", "x_rated_ohm")
        columns = {"from_bus": self._bus_names(feeder.from_bus), "to_bus": self._bus_names(feeder.to_bus)}
        columns |= {name: self.array(f"line/{name}") for name in names}
        return self._frame("line", columns | {"rating_a": feeder.rating * feeder.base_a}, if_stored="name")

    @property
    def taps(self) -> pd.DataFrame:
        """Return a table of the settings and moves of the tap changers and capacitors that were free to move."""
        import pandas as pd

        names = ["bus", "low_pu", "high_pu", "delay_s", *(field.name for field in dataclasses.fields(Wear))]
        if "tap/position" not in self.series:
            return pd.DataFrame(columns=names).rename_axis("tap")
        columns: dict[str, Any] = {name: self.array(f"tap/{name}") for name in names}
        position = self.feeder.positions()
        columns["bus"] = [self.feeder.labels[position[bus]] for bus in columns["bus"]]
        return self._frame("tap", columns)

    @property
    def events(self) -> pd.DataFrame:
        """Return a table of each event's time [s], type and description."""
        import pandas as pd

        return pd.DataFrame({name: self.array(f"event/{name}") for name in ("time_s", "type", "label")})

    def _bus_names(self, buses: Ints) -> np.ndarray:
        """Return the name of the bus of each of these columns, without a node's number."""
        return np.array([self.feeder.site_label(bus) for bus in range(self.feeder.n_buses)])[buses]

    def _frame(self, axis: str, columns: dict[str, Any], if_stored: str = "") -> pd.DataFrame:
        """Return a table with a row for each label of an axis. `if_stored` is a last column that some archives have."""
        import pandas as pd

        if if_stored and self.has(f"{axis}/{if_stored}"):
            columns = columns | {if_stored: self.array(f"{axis}/{if_stored}")}
        return pd.DataFrame(columns, pd.Index(self.labels(axis), name=axis))

    def _check_format(self) -> None:
        if str(self.attrs.get("format")) != FORMAT:
            raise InputError(f"{self.path}: an HDF5 file, but not a pc-cosim archive")
        found = self.attrs["format_version"]
        if found != FORMAT_VERSION:
            raise InputError(
                f"{self.path}: the archive has format {found}, and this pc-cosim reads up to format {FORMAT_VERSION}; "
                "upgrade to a newer release"
            )


def _rows_of(dataset: h5py.Dataset, rows: range) -> np.ndarray:
    """Return the rows of a range, which may be empty or run backwards."""
    if not rows:
        return dataset[:0]
    if rows.step < 0:  # HDF5 reads forwards only
        return _rows_of(dataset, rows[::-1])[::-1]
    return dataset[rows[0] : rows[-1] + 1 : rows.step]


def _to_python(value: Any) -> Any:
    """Return a NumPy scalar as a Python number, and bytes as text. An array stays as it is."""
    value = value.item() if isinstance(value, np.generic) else value
    return value.decode(errors="replace") if isinstance(value, bytes) else value
