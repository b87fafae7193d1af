"""This module defines the messages between the parts of the loop, and their JSON form for another process.

Powers and voltages are in p.u. No array in a message changes after it is sent. The JSON form has the names of the
classes and of their fields, so those must stay.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from controllers import Measurement, Objective, Setup
from grid_models import Feeder, Fleet
from grid_models.arrays import Complexes, Flags, Floats, Ints
from grid_models.network.devices import Conditions
from grid_models.network.phases import Admittances, Curve, Gauges, Legs, Phases
from grid_models.network.regulators import RelaySettings, Wear
from grid_models.network.taps import Taps


@dataclass(slots=True, eq=False)
class Weather:
    """`Weather` has a tick's exogenous inputs: what sun, wind or a schedule offer each unit, and each bus's load."""

    resource: Floats
    load_p: Floats
    load_q: Floats
    surplus: Floats | None = None  #: uncontrolled generation beyond `Feeder.fixed_p`, if it varies
    stated: "Weather | None" = None  #: what the controller is told in its place, if loads are not metered
    surplus_q: Floats | None = None  #: as `surplus`, beyond `Feeder.fixed_q`

    @property
    def net_load_p(self) -> Floats:
        """Return each bus's active load less its `surplus`. It is the only load that a controller is told."""
        return self.load_p if self.surplus is None else self.load_p - self.surplus

    @property
    def net_load_q(self) -> Floats:
        """Return each bus's reactive load less its `surplus_q`."""
        return self.load_q if self.surplus_q is None else self.load_q - self.surplus_q

    def served(self, live: Floats) -> "Weather":
        """Return these inputs with no load or uncontrolled generation at the buses where `live` is 0."""
        surplus = None if self.surplus is None else self.surplus * live
        surplus_q = None if self.surplus_q is None else self.surplus_q * live
        stated = self.stated and self.stated.served(live)
        return Weather(self.resource, self.load_p * live, self.load_q * live, surplus, stated, surplus_q)


@dataclass(slots=True, eq=False)
class Telemetry:
    """Telemetry goes from the plant to the controller: a sample, the switch states, and the units' limits."""

    measurement: Measurement | None
    closed: Flags
    now: Conditions
    online: Flags  #: units that run and are connected
    energy: Floats  #: in the batteries when this tick ends
    round: int = 0  #: with `time.settle`, the number of decisions already made in this row, at these taps
    taps: Floats | None = None


@dataclass(slots=True, eq=False)
class LimitReport:
    """The report lists each limit that makes an optimising controller curtail, or that it has given up."""

    kind: Ints  #: a `controllers.opf.constraints.LimitKind`
    element: Ints  #: the position of its bus or branch
    curtailment_share: Floats  #: the share of the curtailed power that it causes
    given_up_by: Floats  #: how far the controller leaves it broken [p.u. of margin]; 0 unless it is given up
    immovable: Flags  #: whether the DERs can hardly move it


@dataclass(slots=True, eq=False)
class Decision:
    """A decision is what the controller sends: its setpoints, and its internal state for the recording."""

    p: Floats
    q: Floats
    step_time_s: float = 0.0  #: 0 at a tick between its steps
    scale: Floats | None = None  #: its reactances over the rated ones, before this tick's measurement
    point: Complexes | None = None  #: the net injections at which it takes the Jacobian, if it does
    r_scale: Floats | None = None  #: as `scale`, for its resistances
    believed: Floats | None = None  #: the voltages as it knows them, if it does not simply read them all
    at_rest: bool | None = None  #: with `time.settle`, whether it has no more to do; None if it does not say
    sample_time_s: float | None = None  #: of the newest sample that it has
    at_limit: bool = False  #: whether a limit holds it back, going by its own caps and margins
    sent: bool = True  #: False if the setpoints only stand from an earlier tick, and no command goes out
    weights: Floats | None = None  #: on each unit's cost of P, under `objective.fairness`
    solves: int = 0  #: the linear solves that this tick has taken in all its rounds, if the controller counts them
    limits: LimitReport | None = None  #: None while the last report stands


@dataclass(slots=True, eq=False)
class Orders:
    """The orders are what the link delivers to the plant: the newest command that each unit has had."""

    p: Floats
    q: Floats
    at_rest: bool | None = None  #: as in `Decision`
    timed_out: Flags | None = None  #: like `alone`, None where units have no timeout
    alone: Flags | None = None  #: those that have timed out, or have had no command yet


@dataclass(slots=True, eq=False)
class GridState:
    """A `GridState` is the plant's true state at a tick. It goes to the recording, and no controller sees it."""

    closed: Flags
    now: Conditions
    set_p: Floats
    set_q: Floats
    p: Floats
    q: Floats
    net_p: Floats  #: units less load, at each bus
    net_q: Floats
    energy: Floats  #: when this tick starts
    v_ac: Floats
    loss: float
    current: Floats  #: these three are as in `PowerFlowResult`
    source_p: float
    source_q: float
    audits: int
    audit_gap_pu: float
    weather: Weather  #: as served. `now` has the load net of uncontrolled generation
    taps: Floats | None = None  #: one and the same array until something moves
    unbalance: Floats | None = None  #: as in `PowerFlowResult`, like `phasors`
    phasors: Complexes | None = None
    wear: tuple[Wear, ...] = ()
    rounds: int = 0  #: with `time.settle`, how many decisions the row took
    settled: bool = True  #: with `time.settle`, whether the row reached its equilibrium
    tripped: Flags | None = None  #: the units that their protection has tripped; None if none has protection
    timed_out: Flags | None = None  #: as in `Orders`

    @property
    def load_p(self) -> Floats:
        """Return the active power that each bus consumes."""
        return self.weather.load_p

    @property
    def load_q(self) -> Floats:
        """Return the reactive power that each bus consumes."""
        return self.weather.load_q


#: The classes that describe an unbalanced network.
_OF_PHASES = (Phases, Admittances, Legs, Gauges)
#: The only classes that are built from JSON, by their names.
_CLASSES = {
    kind.__name__: kind
    for kind in (
        Weather,
        Telemetry,
        Decision,
        LimitReport,
        Measurement,
        Conditions,
        Setup,
        Feeder,
        Taps,
        RelaySettings,
        Fleet,
        Objective,
        *_OF_PHASES,
    )
}
#: The type in which each kind of array is sent. A complex number goes as two floats.
_DTYPES = {"f": np.float64, "i": np.int64, "b": np.bool_, "c": np.float64}


def to_json(value: Any) -> Any:
    """Return a message as lists and maps that JSON can hold. Floats survive exactly."""
    if isinstance(value, np.ndarray) and value.dtype == Curve.dtype:
        return {"curves": value.tolist()}
    if isinstance(value, np.ndarray):
        return {"array": value.dtype.kind, "values": value.view(_DTYPES[value.dtype.kind]).tolist()}
    if dataclasses.is_dataclass(value):
        fields = {field.name: to_json(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    return value


def from_json(value: Any) -> Any:
    """Return the message that `to_json` was given. One that never left the process passes as it is."""
    if isinstance(value, list):
        return tuple(value)
    if not isinstance(value, dict):
        return value
    if "curves" in value:
        return Curve.table_of(value["curves"])
    if "array" in value:
        array: np.ndarray = np.array(value["values"], dtype=_DTYPES[value["array"]])
        return array.view(complex) if value["array"] == "c" else array
    return _CLASSES[value["class"]](**{name: from_json(field) for name, field in value["fields"].items()})
