"""The interface of a controller: what it is given, and what it returns.

A controller is built with a `Setup`. At each step it gets an `Observation`, and returns each unit's P and Q setpoints.
All powers are per unit of `setup.feeder.base_mva`, and positive into the feeder for units.
"""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from grid_models.arrays import Flags, Floats, Matrix
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet
from grid_models.network.regulators import RelaySettings

if TYPE_CHECKING:
    from grid_models.network.devices import Conditions

C = TypeVar("C")
Setpoints = tuple[Floats, Floats]

#: The fields of `Objective` that limit something other than voltage.
FLOW_LIMITS = ("max_loading", "max_export_kw", "max_import_kw")


@dataclass(frozen=True)
class Objective:
    """The weights and the limits of the optimal power flow (OPF) problem, the paper's (1)."""

    cost_p: float = 3.0
    cost_q: float = 1.0
    gamma: float = 1.0
    v_nom_pu: float = 1.0
    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    max_loading: float | None = None  #: of each rated branch, as a share of its rating
    max_export_kw: float | None = None  #: through all substations together
    max_import_kw: float | None = None
    limited_buses: tuple[int, ...] | None = None  #: the positions of those at which voltage is limited; None for all
    margin_pu: float | Literal["auto"] = 0.0  #: a controller is to aim so far inside the voltage limits
    margin_share: float | Literal["auto"] = 0.0  #: and so far inside the others, as a share of each
    fairness: bool = False  #: whether curtailing or dimming a unit costs more, the more it has lost

    @property
    def learns_margins(self) -> bool:
        """Whether a margin is `auto`, so that the controller is to find it."""
        return "auto" in (self.margin_pu, self.margin_share)

    def limited(self, n_buses: int) -> Flags:
        """Flag the buses at which the voltage limits apply, on a feeder with `n_buses`."""
        if self.limited_buses is None:
            return np.ones(n_buses, dtype=bool)
        return np.bincount(self.limited_buses, minlength=n_buses) > 0

    @property
    def limits_flows(self) -> bool:
        """Whether anything is limited but voltage."""
        return any(getattr(self, key) is not None for key in FLOW_LIMITS)


@dataclass(frozen=True, eq=False)
class Setup:
    """What a controller knows before it starts: rated data, never the true lines."""

    feeder: Feeder
    fleet: Fleet
    objective: Objective
    period_s: float  #: the time between two calls of `step`
    measured: Flags | None = None  #: the buses that have a voltmeter; None for all
    bias_pu: float = 0.0  #: the voltmeters' rated accuracy: the standard deviation of each one's constant error
    load_error: float = 0.0  #: the standard deviation of each true load over the stated one; 0 if loads are metered
    settle: bool = False  #: whether only the loop's equilibrium is wanted, for conditions that then stay as they are
    samples_only: bool = False  #: whether all of an `Observation` is as old as its sample, with no lookahead
    available_known: bool = True  #: if not, `Conditions` are those of full sun and wind, and a setpoint for P is a cap
    command_delay_s: float = 0.0  #: the longest that a command takes, beyond the one tick that it always does
    relays: RelaySettings | None = None  #: the settings of the relays that move `feeder.taps`; None if not on record

    @property
    def reads_all(self) -> bool:
        """Whether every voltage and load is measured, with no lasting error."""
        return self.measured is None and self.bias_pu == 0 and self.load_error == 0

    @property
    def sends_caps(self) -> bool:
        """Whether the sun that a setpoint will meet is unknown, so that one for P can only be a cap."""
        return self.samples_only or not self.available_known

    @property
    def aims_inside(self) -> bool:
        """Whether caps or margins can hold power back before a limit is reached."""
        return self.sends_caps or bool(self.objective.margin_pu or self.objective.margin_share)

    def sensitivities(self) -> tuple[Matrix, Matrix]:
        """Return ∂V/∂P and ∂V/∂Q [p.u.] of the rated linear model, with the switches as they are at the start.

        Each matrix has a row for each bus and a column for each unit.
        """
        from grid_models.linear.choice import linear_model  # its kernels are slow to load
        from grid_models.network.topology import Topology

        model = linear_model(Topology(self.feeder, self.feeder.closed)).with_terminals()
        by_p, by_q = np.hsplit(model.columns(self.fleet.bus), 2)
        return by_p, by_q


def outward_s(setup: Setup) -> float:
    """Return the time [s] from a sample's arrival until the units have gone most of the way to the answer."""
    return setup.command_delay_s + setup.period_s + float(setup.fleet.response_s.max(initial=0))


def has_tiers(fleet: Fleet, *, fairness: bool) -> bool:
    """Return whether the costs of the OPF problem come in tiers, each of which is used up before the next."""
    return fairness or bool(fleet.dispatched("reserve").any() or fleet.dimmable.any())


@dataclass(slots=True, eq=False)
class Measurement:
    """One sample of the feeder, all of it taken at `time_s`."""

    time_s: float
    voltage: Floats  #: at each bus; NaN where dead, or not measured
    p: Floats  #: delivered by each unit
    q: Floats
    load_p: Floats
    load_q: Floats
    closed: Flags
    current: Floats | None = None  #: in each branch, on the base of `feeder.rating`; NaN where not measured
    source_p: float = math.nan  #: from all substations into the feeder
    source_q: float = math.nan
    taps: Floats | None = None  #: as in `Observation`
    energy: Floats | None = None  #: in each battery [p.u. times seconds]


@dataclass(slots=True, eq=False)
class Observation:
    """What a controller knows at one step. It must not change these arrays."""

    time_s: float
    measurement: Measurement | None  #: the newest sample to have arrived, which may be an old one; None before any
    closed: Flags  #: the present state of each branch
    now: Conditions
    ahead: Conditions  #: the forecast for the time in which the new setpoints will act
    round: int = 0  #: with `settle`, the number of earlier steps under these conditions
    taps: Floats | None = None  #: the present positions, for `setup.feeder.at_taps`; None if nothing can move
    answered: Signature | None = field(default=None, init=False, repr=False)


class Signature(NamedTuple):
    """Which built-in controller answered an observation, so that a user's loop is recorded as a run of it would be."""

    controller: weakref.ref[Any]
    p: Floats


def signed(step: Callable[[C, Observation], Setpoints]) -> Callable[[C, Observation], Setpoints]:
    """Wrap the `step` of a built-in controller, so that it leaves its `Signature` on each observation."""

    @functools.wraps(step)
    def signing(self: C, observation: Observation) -> Setpoints:
        answer = step(self, observation)
        observation.answered = Signature(weakref.ref(self), answer[0])
        return answer

    return signing


class Controller(Protocol):
    """A class that is built as `Class(setup, **options)`."""

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        """Return each unit's P and Q setpoints."""
        ...
