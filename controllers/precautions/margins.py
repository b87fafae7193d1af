"""How far inside the limits a controller aims."""

from dataclasses import replace
from enum import IntEnum

import numpy as np

from controllers.limits.shapes import RATINGS_IN_A_PU, Band, Limits
from controllers.problem import Problem
from controllers.protocol import Measurement, Setup
from grid_models.arrays import Floats, Ints
from grid_models.linear.model import LinearModel

# `auto` allows for so many standard deviations of:
_DOUBTS, _NOISES, _LOAD_ERRORS = 3.0, 2.0, 2.5
_ROUNDING = 0.4  # and for this share of what one step of every setpoint does.
_HALF_STEP = 0.5  # A flow adds the units' steps as squares.

# The learned part goes up to a greater miss, by at most so much, and then fades with each sample.
_MOST_STEP_PU, _FADING = 1e-3, 0.003
_FIRST_FLOW_PU = 1e-3  # where it starts under unmetered loads, whose first swing would otherwise pass a rating
_MOST_LEARNED_PU = _MOST_DOUBT_PU = 0.01
_MOST_SHARE = 0.45  # of a band's width, or a disc's radius


class Side(IntEnum):
    """The limits that share a learned margin."""

    LOW = 0
    HIGH = 1
    FLOW = 2


class Margins:
    """A stated margin is the same everywhere. `auto` has a part for known errors, and one that is learned from misses.

    A miss is how far a sample has come out beyond what the commands that acted on it were aimed at.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, objective = setup, setup.objective
        stated = (objective.margin_pu, objective.margin_pu, objective.margin_share)
        self._auto = np.array([margin == "auto" for margin in stated])
        self._stated_pu, _, self._stated_share = (0.0 if isinstance(margin, str) else margin for margin in stated)
        self._voltage: Floats | float = self._stated_pu
        self._loading: Floats | float = 0.0  # in p.u. of current, beside the stated share
        self._exchange = 0.0
        self.learned = np.zeros(len(Side))  #: in p.u. of margin
        if self._auto[Side.FLOW] and setup.load_error and not setup.settle:
            self.learned[Side.FLOW] = _FIRST_FLOW_PU

    def size_up(self, model: LinearModel, sample: Measurement, noise: float, doubt: Floats | float) -> None:
        """Work out the part for known errors, on the present model."""
        setup, fleet, outputs = self._setup, self._setup.fleet, model.outputs
        if not self._auto.any():
            return
        grain = fleet.resolution * fleet.size * (not setup.settle)
        if self._auto[Side.HIGH]:
            most = max(_MOST_DOUBT_PU, _DOUBTS * setup.bias_pu)
            by_steps = _ROUNDING * _effect(model, fleet.bus, grain)[outputs.voltages]
            self._voltage = np.sqrt(np.minimum(_DOUBTS * doubt, most) ** 2 + (_NOISES * noise) ** 2 + by_steps**2)
        if self._auto[Side.FLOW] and outputs.flows:
            squares = outputs.magnitudes(model.change(sample.load_p**2 + sample.load_q**2, 0 * sample.load_q))
            unread = True if sample.current is None else np.isnan(sample.current)
            by_loads = _LOAD_ERRORS * setup.load_error * np.sqrt(squares) * unread
            steps_squared = outputs.magnitudes(model.rise(fleet.bus, np.append(grain**2, 0 * grain)))
            self._loading = np.hypot(by_loads, _HALF_STEP * np.sqrt(steps_squared))
            self._exchange = _HALF_STEP * float(np.linalg.norm(grain))

    def learn(self, seen: Floats, planned: Floats, noise: float) -> None:
        """Take a sample's `excess` over the limits with the `known` margins, and the most that was planned."""
        miss = seen - planned - _NOISES * noise * np.array([side != Side.FLOW for side in Side])
        more = np.minimum(miss - self.learned, _MOST_STEP_PU)
        learned = np.where(more > 0, self.learned + more, (1 - _FADING) * self.learned)
        self.learned = np.minimum(learned, _MOST_LEARNED_PU) * self._auto

    def inside(self, limits: Limits, *, known: bool = False) -> Limits:
        """The limits that are aimed at; or, if `known`, those without the learned part."""
        low, high, flow = np.zeros(len(Side)) if known else self.learned
        share = flow + self._stated_share / RATINGS_IN_A_PU
        voltage, *exchange = limits.bands
        bands = [_inside(voltage, self._voltage + low, self._voltage + high)]
        bands += [_inside(band, *2 * [self._exchange + share * band.size]) for band in exchange]
        discs = [
            replace(disc, radius=disc.radius - np.minimum(self._loading + share * disc.size, _MOST_SHARE * disc.radius))
            for disc in limits.discs
        ]
        return Limits(bands, discs, limits.circles)


def excess(problem: Problem, limits: Limits, values: Floats) -> Floats:
    """For each `Side`, how far the quantities are past its limits [p.u. of margin]; negative inside."""
    voltage, *flows = limits.of_network
    assert isinstance(voltage, Band)
    at, free = values[voltage.at], problem.model.topology.free
    low, high = (np.max(past, where=free, initial=-1.0) for past in (voltage.lower - at, at - voltage.upper))
    return np.array([low, high, max([-1.0, *(limit.excess(values[limit.at]).max() for limit in flows)])])


def _effect(model: LinearModel, bus: Ints, power: Floats) -> Floats:
    """On each output, of so much P and so much Q at every unit, whatever their signs."""
    return abs(model.rise(bus, np.append(power, 0 * power))) + abs(model.rise(bus, np.append(0 * power, power)))


def _inside(band: Band, below: Floats | float, above: Floats | float) -> Band:
    most = _MOST_SHARE * (band.upper - band.lower)
    return replace(band, lower=band.lower + np.minimum(below, most), upper=band.upper - np.minimum(above, most))
