"""This module models the measurements of a script's relays, and their settings in the form that a scenario shows.

A relay's voltages and currents are linear in the node voltages, I = Yprim·V, so one sparse product gives them all.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from grid_models.ac.opendss.controls import ScriptControl
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.relays import ControlRelay, NodeId, RelayReading
from grid_models.arrays import Complexes, Flags, Ints
from grid_models.linear.unbalanced.csr import TappedRows
from grid_models.network.phases import EARTH, NONE
from grid_models.network.regulators import Regulator
from grid_models.network.taps import Taps


class _Probe(NamedTuple):
    """A probe says which of the values that `Sensing` reads belong to one relay."""

    volts: slice
    remote_volts: slice
    amps: list[slice]  #: by terminal; none for a load or a generator
    branch: int | None  #: the first of the element that it watches


class Sensing:
    """`Sensing` stands for the relays' instrument transformers: it turns node voltages into each relay's reading."""

    def __init__(self, conversion: Conversion, relays: list[ControlRelay]) -> None:
        self._conversion = conversion
        self._count = 0
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._probes = [self._probe(relay) for relay in relays]
        self._matrix = TappedRows(self._count, *map(np.concatenate, zip(*self._entries, strict=True)))

    def __deepcopy__(self, memo: object) -> Self:
        """Return the same object, since it never changes."""
        return self

    def read(self, phasors: Complexes, positions: Sequence[int], active: Flags) -> list[RelayReading]:
        """Return each relay's reading.

        Parameters
        ----------
        phasors
            The voltage of each node [p.u.].
        positions
            The position of each regulator and switched capacitor.
        active
            Which branches are closed and energised. The others read no current.
        """
        values = (self._matrix.at(np.array(positions)) @ phasors).tolist()
        readings = []
        for volts, remote_volts, terminals, branch in self._probes:
            amps = [values[terminal] for terminal in terminals]
            if branch is not None and not active[branch]:
                amps = [[0j] * len(terminal) for terminal in amps]
            readings.append(RelayReading(values[volts], values[remote_volts], amps))
        return readings

    def _probe(self, relay: ControlRelay) -> _Probe:
        """Add the rows for one relay's voltages and currents, and return where they are."""
        conversion = self._conversion
        amps = []
        volts = self._voltmeters(relay.nodes)
        remote_volts = self._voltmeters(relay.remote_nodes)
        element = conversion.by_name.get(relay.element)
        if element:
            moved = [each.element for each in conversion.snapshot.controls]
            control = moved.index(relay.element) if relay.element in moved else NONE
            by_position = {0: element.admittance} if control == NONE else element.by_position
            rows = self._add_rows(conversion.nodes_of(element), by_position, control)
            conductors = len(element.admittance) // len(element.ends)
            amps = [slice(first, first + conductors) for first in range(rows.start, rows.stop, conductors)]
        return _Probe(volts, remote_volts, amps, conversion.first_branch.get(relay.element))

    def _voltmeters(self, nodes: list[NodeId]) -> slice:
        """Add the rows that give some nodes' voltages to earth [V], and return where they are."""
        numbers = np.array([self._conversion.nodes.node(*node) for node in nodes], dtype=np.int64)
        return self._add_rows(numbers, {0: np.eye(len(nodes))}, NONE)

    def _add_rows(self, nodes: Ints, by_position: Mapping[int, np.ndarray], control: int) -> slice:
        """Add the rows of a square matrix that multiplies the volts at some `nodes`, and return where they are.

        `by_position` has the matrix for each position of the device `control`.
        """
        for position, matrix in by_position.items():
            row, column = np.nonzero((matrix != 0) & (nodes != EARTH))
            value = matrix[row, column] * self._conversion.nodes.base_v[nodes[column]] + 0j
            labels = np.full(len(row), control), np.full(len(row), position)
            self._entries.append((self._count + row, nodes[column], value, *labels))
        self._count += len(nodes)
        return slice(self._count - len(nodes), self._count)


def tap_table(controls: list[ScriptControl]) -> Taps:
    """Return the devices' `Taps`, which list only their positions. The effects are in the feeder's `phases`."""
    settings = [np.arange(control.lowest, control.highest + 1.0) for control in controls]
    device = np.repeat(np.arange(len(controls)), list(map(len, settings)))
    nowhere = np.zeros(len(device), dtype=np.int64)
    position = np.array([control.start for control in controls], dtype=float)
    names = tuple(control.element for control in controls)
    return Taps(names, position, device, np.concatenate(settings), nowhere, nowhere, np.zeros(len(device)))


def regulator(conversion: Conversion, control: ScriptControl) -> Regulator:
    """Return a control's regulated bus, voltage band [p.u.] and delays, as a `Regulator`."""
    relay = control.relay
    nodes = conversion.nodes
    held = relay.remote_nodes if relay.remote_nodes and math.isfinite(relay.band_v[0]) else relay.nodes
    site = held[0][0]
    bus = next((nodes.bus(*node) for node in held if nodes.bus(*node) != NONE), 0)
    base_v = 1000 * conversion.snapshot.site_kv[site] * (math.sqrt(3) if relay.delta else 1.0)
    low_pu, high_pu = (volts / base_v for volts in relay.band_v)
    delays = relay.delays
    return Regulator(
        bus, low_pu, high_pu, delays.first_s, relay.raises, NONE, delays.down_s, delays.again_s, delays.rest_s
    )
