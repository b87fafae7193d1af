"""This module works out a device's AC readings: each phase's voltage and current, the power factor, and energy.

The sensors of a run give voltage magnitudes in p.u., and each device's total P and Q. `AcTerminals` turns those into
the volts and amperes of each phase, for the inverters and the meter alike. The power is shared equally among a device's
phases, as a DER's is in the power flow.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controllers import Setup
from grid_models.arrays import Floats
from grid_models.network.fleet import SECONDS_PER_HOUR
from grid_models.network.phases import EARTH, NONE, Phases

#: The ratio of line-to-line to line-to-neutral voltage in a balanced three-phase system.
ROOT_3 = math.sqrt(3)
#: A register's range is at least so many times the rating, so that an overvoltage or an overload can be shown.
READING_HEADROOM = 1.5

_LINE_PAIRS = ((0, 1), (1, 2), (2, 0))  # the positions of the phases of AB, BC and CA


class AcReading(NamedTuple):
    """A reading is one sample of the power, voltages and currents at a device's terminals.

    Each list has three entries, and 0 for a phase that the device lacks.
    """

    w: float
    var: float
    #: The mean voltage to neutral [V]. For a device between phases, it is their voltage over √3, or 2 on a split phase.
    mean_phase_volts: float
    phase_volts: list[float]  #: of A, B and C to neutral
    line_volts: list[float]  #: AB, BC and CA
    amps: list[float]
    shares: list[float]  #: each phase's share of the power

    @property
    def va(self) -> float:
        """Return the apparent power S [VA]."""
        return math.hypot(self.w, self.var)

    @property
    def mean_line_volts(self) -> float:
        """Return the mean of the line-to-line voltages that the device has [V], or 0 if it has none."""
        present = [volts for volts in self.line_volts if volts != 0]
        return sum(present) / len(present) if present else 0.0

    @property
    def power_factor(self) -> float:
        """Return the power factor |P|/S, or 1 with no power."""
        return abs(self.w) / self.va if self.va else 1.0

    @property
    def eei_power_factor(self) -> float:
        """Return the power factor with EEI's sign, as in SunSpec's older models: negative if P and Q agree in sign."""
        return -self.power_factor if self.w * self.var > 0 else self.power_factor


class _VoltageSource(NamedTuple):
    """A phase's voltage, or that between two phases, is read from this bus of the feeder and scaled to volts."""

    bus: int
    volts_per_pu: float


class AcTerminals:
    """A device's terminals turn the feeder's voltages [p.u.] and its P and Q into volts and amperes by phase.

    Its phase A is the first of them, whichever the feeder's that is.

    Args:
        setup: the rated feeder, and which of its buses have a voltmeter.
        bus: the position of the device's bus.
        all_phases: connect to every phase at the bus's location, as a meter does, and not only to the bus's own.
    """

    def __init__(self, setup: Setup, bus: int, *, all_phases: bool = False) -> None:
        self._bus = bus
        self._measured = setup.measured
        self.rated_phase_volts = 1000 * float(setup.feeder.bus_kv[bus]) / ROOT_3
        self.n_phases = 3
        self.is_split_phase = False
        self._has_neutral = True
        # By the positions of one or two of the device's phases. A balanced feeder has only `bus`, and so none.
        self._sources: dict[frozenset[int], _VoltageSource] = {}
        if setup.feeder.phases is not None:
            self._find_conductors(setup.feeder.phases, all_phases)
        self._is_one_of_several = all_phases and bool(self._sources)

    def _find_conductors(self, phases: Phases, all_phases: bool) -> None:
        gauges = phases.gauges
        site = phases.bus_site[self._bus]
        at_site = phases.bus_site[gauges.bus] == site

        def phase_nodes(gauge: np.integer) -> list[int]:
            ends = (int(gauges.one[gauge]), int(gauges.other[gauge]))
            return [node for node in ends if node != EARTH and phases.node_bus[node] != NONE]

        own = [phase_nodes(gauge) for gauge in np.flatnonzero(at_site if all_phases else gauges.bus == self._bus)]
        nodes = list(dict.fromkeys(node for leg in own for node in leg))[:3]
        self.n_phases = len(nodes)
        self.is_split_phase = self.n_phases == 2 and bool(phases.site_split[site])
        self._has_neutral = len(own[0]) == 1

        is_whole_bus = np.bincount(gauges.bus)[gauges.bus] == 1  # otherwise the bus has the mean of several voltages
        for gauge in np.flatnonzero(at_site & is_whole_bus):
            bus = int(gauges.bus[gauge])
            if set(phase_nodes(gauge)) <= set(nodes) and self._has_voltmeter(bus):
                positions = frozenset(map(nodes.index, phase_nodes(gauge)))
                self._sources[positions] = _VoltageSource(bus, self.rated_phase_volts / float(gauges.weight[gauge]))

    @property
    def rated_volts(self) -> float:
        """Return the voltage of the nameplate [V]: to neutral on one phase, and otherwise line to line."""
        if self.n_phases == 1:
            return self.rated_phase_volts
        return self.rated_phase_volts * (2 if self.is_split_phase else ROOT_3)

    def rated_amps(self, va: float) -> float:
        """Return the current in each conductor [A] at an apparent power [VA] and the rated voltage."""
        if self._is_one_leg:
            return va / self.rated_volts
        return va / (self.n_phases * self.rated_phase_volts)

    def read(self, voltage: Floats, w: float, var: float) -> AcReading:
        """Return the readings, which are NaN as far as they need a voltage that has no voltmeter.

        Args:
            voltage: a sample's voltage at each of the feeder's buses [p.u.].
            w: the device's active power [W].
            var: its reactive power [var].
        """
        own_volts = self.rated_phase_volts * self._voltage_pu(voltage, self._bus)
        phase_volts = [self._volts(voltage, (phase,), own_volts) for phase in range(self.n_phases)]
        line_volts = []
        for one, other in _LINE_PAIRS[: 3 if self.n_phases == 3 else self.n_phases - 1]:
            estimate = self._line_volts(phase_volts[one], phase_volts[other])
            line_volts.append(self._volts(voltage, (one, other), estimate))

        va = math.hypot(w, var)
        if self._is_one_leg:
            amps = [_current(va, line_volts[0])] * 2
        else:
            amps = [_current(va / self.n_phases, volts) for volts in phase_volts]
        return AcReading(
            w=w,
            var=var,
            mean_phase_volts=sum(phase_volts) / self.n_phases if self._is_one_of_several else own_volts,
            phase_volts=_padded(phase_volts),
            line_volts=_padded(line_volts),
            amps=_padded(amps),
            shares=_padded([1 / self.n_phases] * self.n_phases),
        )

    @property
    def _is_one_leg(self) -> bool:
        """Return whether the device is between two phases, so that one current flows in both."""
        return self.n_phases == 2 and not self._has_neutral

    def _has_voltmeter(self, bus: int) -> bool:
        return self._measured is None or bool(self._measured[bus])

    def _voltage_pu(self, voltage: Floats, bus: int) -> float:
        """Return a bus's voltage [p.u.]. A sample has NaN for a dead bus too, at which a voltmeter reads 0."""
        is_dead = math.isnan(voltage[bus]) and self._has_voltmeter(bus)
        return 0.0 if is_dead else float(voltage[bus])

    def _volts(self, voltage: Floats, positions: tuple[int, ...], otherwise: float) -> float:
        """Return the voltage of a phase, or between two, if the sample has it."""
        source = self._sources.get(frozenset(positions))
        return otherwise if source is None else source.volts_per_pu * self._voltage_pu(voltage, source.bus)

    def _line_volts(self, one: float, other: float) -> float:
        """Return √(V₁² + V₂² − 2·V₁·V₂·cos θ) at the rated angle θ between two phases, since a sample has no angles."""
        if self.is_split_phase:
            return one + other
        return math.sqrt(one**2 + other**2 + one * other)


@dataclass
class EnergyCounters:
    """The counters add up a device's energy since the run began. Each sample's power counts until the next."""

    positive_wh: float = 0.0  #: while P was positive
    negative_wh: float = 0.0  #: while it was negative, as a positive number
    positive_varh: float = 0.0
    negative_varh: float = 0.0
    vah: float = 0.0
    _time_s: float = 0.0
    _w: float = 0.0
    _var: float = 0.0

    def add(self, time_s: float, w: float, var: float) -> None:
        """Take a sample: its time [s], and its active [W] and reactive power [var]."""
        hours = max(time_s - self._time_s, 0.0) / SECONDS_PER_HOUR
        self.positive_wh += max(self._w, 0.0) * hours
        self.negative_wh += max(-self._w, 0.0) * hours
        self.positive_varh += max(self._var, 0.0) * hours
        self.negative_varh += max(-self._var, 0.0) * hours
        self.vah += math.hypot(self._w, self._var) * hours
        self._time_s = max(time_s, self._time_s)
        self._w = w
        self._var = var


def _current(va: float, volts: float) -> float:
    return 0.0 if volts == 0 else va / volts


def _padded(values: list[float]) -> list[float]:
    return values + [0.0] * (3 - len(values))
