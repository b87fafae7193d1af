"""This module describes how an unbalanced (OpenDSS) feeder is stored in an archive.

An archive has a column for each node, such as `675.1`, and for each whole line or transformer. The network models count
differently: they have a branch for each conductor, and one more bus, a *terminal*, for a DER that is on several nodes.
`Columns` converts between the two. For a balanced feeder it changes nothing, so callers treat both alike.

The rest of the module stores the per-phase network, `Phases`, as datasets and reads it back.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from cosim.archive.layout import SERIES
from cosim.errors import InputError
from grid_models.arrays import Flags, Floats, Ints, Table
from grid_models.network.feeder import BY_BRANCH, BY_BUS, Feeder
from grid_models.network.phases import NONE

#: The `units` attribute of a dataset in the network's own terms, by NumPy's kind of its values.
UNIT_BY_DTYPE_KIND = {"f": "p.u.", "c": "p.u.", "i": "number", "b": "flag"}


class Columns:
    """`Columns` converts between a network's buses and branches and the columns of its archive.

    Args:
        network: the feeder as the models have it, with its terminals and conductors.
    """

    def __init__(self, network: Feeder) -> None:
        self._network = network
        self._first_branches = network.lines  # of each line
        self._line_of_branch = network.line_of
        self._n_nodes = int((~network.terminal).sum())  # the terminals come after them

    def feeder(self, network: Feeder | None = None) -> Feeder:
        """Return a feeder with one bus or branch for each column. It serves for names and ratings, not for equations.

        Args:
            network: another with the same buses and branches, such as the rated one, to take the values from.
        """
        network = network or self._network
        arrays: dict[str, Any] = {name: getattr(network, name)[: self._n_nodes] for name in (*BY_BUS, "bus_name")}
        arrays |= {name: getattr(network, name)[self._first_branches] for name in BY_BRANCH}
        return dataclasses.replace(network, phases=None, **arrays)

    def of_buses(self, buses: Ints) -> Ints:
        """Return the column of each of these bus positions. A terminal has that of its first phase."""
        return self._network.anchor[buses]

    def rows(self, rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Convert some series, by name, from a column for each bus or branch to the archive's columns."""
        if self._n_nodes == self._network.n_buses and len(self._first_branches) == self._network.n_branches:
            return rows
        return {name: self._series(name, values) for name, values in rows.items()}

    def at_buses(self, values: Floats, at_terminals: float) -> Floats:
        """Convert one row of the archive to a value for each bus, with `at_terminals` for each terminal."""
        return np.append(values, np.full(self._network.n_buses - self._n_nodes, at_terminals))

    def at_branches(self, values: np.ndarray) -> np.ndarray:
        """Convert one row of the archive to a value for each branch. A line's conductors all get the line's."""
        return values[self._line_of_branch]

    def _series(self, name: str, values: np.ndarray) -> np.ndarray:
        if name == "line/current_a":
            return self._line_currents(values)
        axis, _ = SERIES[name]
        if axis == "bus":
            return values[:, : self._n_nodes]
        if axis == "line":
            return values[:, self._first_branches]
        return values

    def _line_currents(self, currents_a: np.ndarray) -> np.ndarray:
        """Return the current of each line's most loaded conductor [A], referred to the rating of its first."""
        rating_a = self._network.rating * self._network.base_a
        to_first = np.nan_to_num(self.at_branches(rating_a[self._first_branches]) / rating_a, nan=1.0)
        return np.maximum.reduceat(currents_a * to_first, self._first_branches, axis=1)


def phase_datasets(true: Feeder, rated: Feeder, unit_buses: Ints) -> dict[str, tuple[Any, str]]:
    """Return the fixed datasets that only an unbalanced feeder has, each as its values and its unit.

    Args:
        true: the network that the power flow solves.
        rated: the network as the controller is told it. Its admittances are stored only if they differ.
        unit_buses: the position of each DER's bus, which may be a terminal.
    """
    phases = true.phases
    if phases is None or rated.phases is None:
        return {}
    datasets = {
        "bus/name": (list(Columns(true).feeder().bus_name), "text"),
        "der/nodes": ([true.bus_name[bus] for bus in unit_buses], "text"),
        "line/name": (list(phases.element_name), "text"),
        "network/unit_bus": (unit_buses, "number"),
        "network/bus_name": (list(true.bus_name), "text"),
        **dict(_nested_datasets("network/phases", phases)),
    }
    if rated.phases.admittances is not phases.admittances:
        datasets.update(_nested_datasets("network/rated_admittances", rated.phases.admittances))
    return datasets


def _nested_datasets(path: str, value: Any) -> Iterator[tuple[str, tuple[Any, str]]]:
    """Yield a dataset, with its unit, for each array, table column and tuple of names in a nest of dataclasses."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _nested_datasets(f"{path}/{field.name}", getattr(value, field.name))
    elif isinstance(value, tuple):
        yield path, (list(value), "text")
    elif value.dtype.names:
        yield from ((f"{path}/{name}", (value[name], "p.u.")) for name in value.dtype.names)
    else:
        yield path, (value, UNIT_BY_DTYPE_KIND[value.dtype.kind])


def read_nested(path: str, kind: Any, read: Callable[[str], np.ndarray]) -> Any:
    """Return an object that `phase_datasets` stored as a group of datasets.

    Args:
        path: the group's name in the archive.
        kind: the object's type, such as `Phases`.
        read: returns the dataset of a name.
    """
    if path.endswith("/of_shunt"):
        return _of_shunt(path.removesuffix("/of_shunt"), read)
    if dataclasses.is_dataclass(kind):
        hints: Mapping[str, Any] = get_type_hints(kind)
        return kind(**{name: read_nested(f"{path}/{name}", hint, read) for name, hint in hints.items()})  # type: ignore[operator]
    if get_origin(kind) is Table:
        [row] = get_args(kind)
        return row.table_of(zip(*(read(f"{path}/{name}") for name in row.dtype.names), strict=True))
    values = read(path)
    return tuple(values.tolist()) if values.dtype.kind == "O" else values


def _of_shunt(admittances: str, read: Callable[[str], np.ndarray]) -> Flags:
    """Return which admittances are shunts'. In an older archive, those are all that are no branch's or source's."""
    try:
        return read(f"{admittances}/of_shunt")
    except InputError:
        return np.asarray((read(f"{admittances}/branch") == NONE) & ~read(f"{admittances}/of_source"))
