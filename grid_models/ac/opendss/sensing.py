"""The relays' instruments, and their settings as the shared clock takes them."""

import math

import numpy as np

from grid_models.ac.opendss.controls import Control
from grid_models.ac.opendss.conversion import Conversion
from grid_models.arrays import Complexes, Ints
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.network.phases import NONE
from grid_models.network.regulators import Regulator
from grid_models.network.taps import Taps


class Sensing:
    """Works out each relay's call from a solved point."""

    def __init__(self, conversion: Conversion) -> None:
        self._controls, self._base_v = conversion.survey.controls, conversion.nodes.base_v
        self._watched = [conversion.by_name[control.relay.element] for control in self._controls]
        self._first_branch = conversion.first_branch
        self._nodes = [conversion.nodes_of(element) for element in self._watched]

    def calls(self, equations: PhaseEquations, point: Point) -> Ints:
        phases = equations.topology.feeder.phases
        assert phases is not None
        volts = np.append(equations.phasors(point) * self._base_v, 0.0)
        positions = dict(zip((each.element for each in self._controls), phases.position.tolist(), strict=True))
        calls = []
        for control, element, nodes in zip(self._controls, self._watched, self._nodes, strict=True):
            at_ends: Complexes = volts[nodes]
            admittance = element.by_position.get(positions.get(element.name, 0), element.admittance)
            first = self._first_branch.get(element.name)
            amps = admittance @ at_ends * (first is None or equations.topology.closed[first])
            own_volts, own_amps = (each.reshape(len(element.ends), -1)[control.relay.end] for each in (at_ends, amps))
            calls.append(control.relay.call(own_volts, own_amps, positions[control.element]))
        return np.array(calls, dtype=np.int64)


def tap_table(controls: list[Control]) -> Taps:
    """It lists the positions only. What they do is in the feeder's `phases`."""
    settings = [np.arange(control.lowest, control.highest + 1.0) for control in controls]
    device = np.repeat(np.arange(len(controls)), list(map(len, settings)))
    nowhere = np.zeros(len(device), dtype=np.int64)
    position = np.array([control.start for control in controls], dtype=float)
    names = tuple(control.element for control in controls)
    return Taps(names, position, device, np.concatenate(settings), nowhere, nowhere, np.zeros(len(device)))


def regulator(conversion: Conversion, control: Control) -> Regulator:
    relay, nodes = control.relay, conversion.nodes
    site, numbers, _ = conversion.by_name[relay.element].ends[relay.end]
    bus = next((nodes.bus(site, number) for number in numbers if nodes.bus(site, number) != NONE), 0)
    base_v = 1000 * conversion.survey.site_kv[site] * (math.sqrt(3) if relay.delta else 1.0)
    low_pu, high_pu = (volts / base_v for volts in relay.band_v)
    delays = relay.delays
    return Regulator(
        bus, low_pu, high_pu, delays.first_s, relay.raises, NONE, delays.down_s, delays.again_s, delays.rest_s
    )
