"""The relays' instruments, and their settings as a scenario describes them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from grid_models.ac.opendss.controls import ScriptControl
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.relays import ControlRelay, NodeId, RelayReading
from grid_models.arrays import Complexes, Flags, Ints
from grid_models.linear.unbalanced.rows import TappedRows
from grid_models.network.phases import EARTH, NONE
from grid_models.network.regulators import Regulator
from grid_models.network.taps import Taps


class _Probe(NamedTuple):
    """Where one relay's instruments stand among all the values that are read."""

    volts: slice
    remote_volts: slice
    amps: list[slice]  #: by terminal; none for a load or a generator
    branch: int | None  #: the first of the element that it watches


class Sensing:
    """Works out each relay's reading from the nodes' voltages, with one product for them all."""

    def __init__(self, conversion: Conversion, relays: list[ControlRelay]) -> None:
        self._conversion, self._count = conversion, 0
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._probes = [self._probe(relay) for relay in relays]
        self._matrix = TappedRows(self._count, *map(np.concatenate, zip(*self._entries, strict=True)))

    def __deepcopy__(self, memo: object) -> Self:
        """It never changes."""
        return self

    def read(self, phasors: Complexes, positions: Sequence[int], active: Flags) -> list[RelayReading]:
        values, readings = (self._matrix.at(np.array(positions)) @ phasors).tolist(), []
        for volts, remote_volts, terminals, branch in self._probes:
            amps = [values[terminal] for terminal in terminals]
            if branch is not None and not active[branch]:
                amps = [[0j] * len(terminal) for terminal in amps]
            readings.append(RelayReading(values[volts], values[remote_volts], amps))
        return readings

    def _probe(self, relay: ControlRelay) -> _Probe:
        conversion, amps = self._conversion, []
        volts, remote_volts = self._voltmeters(relay.nodes), self._voltmeters(relay.remote_nodes)
        if element := conversion.by_name.get(relay.element):
            moved = [each.element for each in conversion.snapshot.controls]
            control = moved.index(relay.element) if relay.element in moved else NONE
            by_position = {0: element.admittance} if control == NONE else element.by_position
            rows = self._add_rows(conversion.nodes_of(element), by_position, control)
            conductors = len(element.admittance) // len(element.ends)
            amps = [slice(first, first + conductors) for first in range(rows.start, rows.stop, conductors)]
        return _Probe(volts, remote_volts, amps, conversion.first_branch.get(relay.element))

    def _voltmeters(self, nodes: list[NodeId]) -> slice:
        numbers = np.array([self._conversion.nodes.node(*node) for node in nodes], dtype=np.int64)
        return self._add_rows(numbers, {0: np.eye(len(nodes))}, NONE)

    def _add_rows(self, nodes: Ints, by_position: Mapping[int, np.ndarray], control: int) -> slice:
        """Those of a square matrix, which takes the volts at some nodes."""
        for position, matrix in by_position.items():
            row, column = np.nonzero((matrix != 0) & (nodes != EARTH))
            value = matrix[row, column] * self._conversion.nodes.base_v[nodes[column]] + 0j
            labels = np.full(len(row), control), np.full(len(row), position)
            self._entries.append((self._count + row, nodes[column], value, *labels))
        self._count += len(nodes)
        return slice(self._count - len(nodes), self._count)


def tap_table(controls: list[ScriptControl]) -> Taps:
    """It lists the positions only. What they do is in the feeder's `phases`."""
    settings = [np.arange(control.lowest, control.highest + 1.0) for control in controls]
    device = np.repeat(np.arange(len(controls)), list(map(len, settings)))
    nowhere = np.zeros(len(device), dtype=np.int64)
    position = np.array([control.start for control in controls], dtype=float)
    names = tuple(control.element for control in controls)
    return Taps(names, position, device, np.concatenate(settings), nowhere, nowhere, np.zeros(len(device)))


def regulator(conversion: Conversion, control: ScriptControl) -> Regulator:
    relay, nodes = control.relay, conversion.nodes
    held = relay.remote_nodes if relay.remote_nodes and math.isfinite(relay.band_v[0]) else relay.nodes
    site, bus = held[0][0], next((nodes.bus(*node) for node in held if nodes.bus(*node) != NONE), 0)
    base_v = 1000 * conversion.snapshot.site_kv[site] * (math.sqrt(3) if relay.delta else 1.0)
    low_pu, high_pu = (volts / base_v for volts in relay.band_v)
    delays = relay.delays
    return Regulator(
        bus, low_pu, high_pu, delays.first_s, relay.raises, NONE, delays.down_s, delays.again_s, delays.rest_s
    )
