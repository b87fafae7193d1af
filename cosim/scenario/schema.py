"""This module holds the keys of a scenario, with their types, ranges and defaults.

Each class is one section of the YAML file. The `#:` comment above a key is its description in the manual:
docs/reference/make_keys.py builds keys.md from these comments. Checks that need the feeder start in `load.py`.
"""

import contextlib
import re
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    field_validator,
    model_validator,
)

from cosim.files.fields import AnyCase, Count, Integer, NonNegative, Number, Positive, Section, Share
from cosim.scenario.clock import Calendar, Start, calendar_of, first_tick_at, named_zone
from cosim.scenario.controller_schema import ControllerSettings
from cosim.tables.spec import FileProfile, TableProfile

Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
Seed = Annotated[Integer, Field(ge=0, lt=2**63)]
Efficiency = Annotated[Number, Field(gt=0, le=1)]
Hour = Annotated[Number, Field(ge=0, le=24)]
Capability = Annotated[Literal["box", "circle"], AnyCase]

#: The spellings that make a bus a number: only the plain one, or any if the feeder's buses are known to be numbered.
_PLAIN_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})")
_ANY_WHOLE_NUMBER = re.compile(r"([-+]?[0-9](?:_?[0-9]){0,17})(?:\.0*)?")


def _number_or_name(value: Any, info: ValidationInfo) -> Any:
    """Return a bus as its number or its name.

    YAML reads the node `675.1` as a number, and a bus's number may come as text. Where buses are numbered, `017` is bus
    17. Where they are named, it is a name of its own.
    """
    if isinstance(value, bool) or not isinstance(value, Real | str) or not str(value).strip().isprintable():
        raise ValueError("expected a bus's number or name")
    if isinstance(value, str):
        number = _ANY_WHOLE_NUMBER if info.context and info.context["numbered_buses"] else _PLAIN_WHOLE_NUMBER
        match = number.fullmatch(value.strip())
        return int(match[1]) if match else value.strip()
    return int(value) if value % 1 == 0 else str(value)  # type: ignore[call-overload]


Bus = Annotated[int | str, BeforeValidator(_number_or_name)]
BusPair = Annotated[list[Bus], Field(min_length=2, max_length=2)]


def _by_type(default: str | None = None, **aliases: str) -> Discriminator:
    """Return the discriminator that picks a section's class by its `type` key, in any letter case."""

    def tag(value: Any) -> str | None:
        kind = value.get("type", default) if isinstance(value, dict) else getattr(value, "type", None)
        if kind is None:
            return None
        word = str(kind).strip().lower()
        return "=" + aliases.get(word, word)

    return Discriminator(tag)


def _lower_type(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(value.get("type"), str):
        return value | {"type": value["type"].strip().lower()}
    return value


def _valid_start(text: str) -> str:
    Start.parse(text)
    return text


class Time(Section):
    """The `time` section sets the start, the length and the time step of a run."""

    #: The time of day at which the run starts. It may carry a date and a UTC offset, as in `2013-09-08 09:15+02:00`.
    start: Annotated[str, AfterValidator(_valid_start)] = "12:00:00"
    #: The time zone of `start` and of the dates in the results, such as `Europe/Berlin`.
    time_zone: Annotated[str, AfterValidator(lambda name: named_zone(name).key)] | None = None
    #: The length of the run. Its last row is one step before this time.
    duration_s: Positive = 60.0
    #: The time step, which is called a tick. One power flow is solved in each.
    step_s: Annotated[Number, Field(ge=1e-6)] = 0.02
    #: Runs a quasi-static time series (QSTS): each row is the equilibrium of the controller and the feeder. Use it for
    #: steps of minutes.
    settle: bool = False
    #: The limits are judged from this time on. By default it is the time that the controller needs to converge.
    start_up_s: NonNegative | None = None

    @model_validator(mode="after")
    def _start_exists(self) -> Self:
        Calendar.of(self.start, self.time_zone)
        return self

    @property
    def start_s(self) -> float:
        """Return the start [s] after midnight, or after the beginning of 1 January if it has a date."""
        start = Start.parse(self.start)
        return start.seconds + (0 if start.date is None else 86_400 * (start.date.timetuple().tm_yday - 1))

    @property
    def ticks(self) -> int:
        """Return the number of time steps in the run."""
        return first_tick_at(self.duration_s, self.step_s)


class Rating(Section):
    """An entry of `grid.ratings` sets the rated current of a branch."""

    #: The buses at the two ends. Every branch between them gets the rating.
    buses: BusPair
    #: The rated current. For a transformer, it is that of the low-voltage side.
    max_a: Positive


class Relay(Section):
    """These are the settings that the voltage controls of tap changers and of capacitors share."""

    #: The voltage set point, which is the middle of the band.
    v_pu: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.0
    #: The whole width of the dead band.
    band_pu: Annotated[Number, Field(gt=0, le=0.5)] = 0.02
    #: How long the voltage must be outside the band before each move.
    delay_s: Positive = 30.0


class TapRelay(Relay):
    """An entry of `grid.regulators` controls an on-load tap changer (OLTC)."""

    #: The buses at the transformer's two ends. Each transformer between them regulates the side that is away from the
    #: substation.
    buses: BusPair


class CapacitorRelay(Relay):
    """An entry of `grid.capacitors` controls the switched capacitors at a bus."""

    #: The capacitor's bus. Each of the feeder's shunts there is switched between step 0 and its `max_step`.
    bus: Bus


class Grid(Section):
    """The `grid` section names the feeder, and the changes that are made to it."""

    #: The feeder's name or file. Buses keep their numbers or names.
    source: Annotated[str, Field(min_length=1)] = "ieee33"
    #: The per-unit power base. A larger base gives `objective.gamma` more weight against the costs of P and Q.
    base_mva: Annotated[Number, Field(ge=1e-4, le=1e5)] = 10.0
    #: The voltage to assume where a MATPOWER case gives a base voltage of 0.
    base_kv: Positive | None = None
    #: Multiplies every load.
    load_scale: NonNegative = 1.0
    #: Multiplies the ratings of PV and wind units and of their inverters.
    der_scale: Positive = 1.0
    #: Multiplies `rating_kw` and `min_kw` of the units of `type: load`.
    load_unit_scale: Positive = 1.0
    #: Turns the feeder's own PV and wind generators into units that the controller commands.
    adopt_generators: bool = False
    #: Makes loads and generators follow the feeder's own profiles.
    adopt_profiles: bool = False
    #: The standard deviation of each line's true reactance about its rated one. The controller is told only the rated
    #: one. Resistance changes in proportion, and neither falls below a tenth of its rated value.
    reactance_sigma_ohm: NonNegative = 0.0
    #: The size of a log-normal error in each line's resistance, which changes its R/X ratio.
    ratio_sigma: Annotated[Number, Field(ge=0, le=2)] = 0.0
    #: A separate seed for a synthetic feeder, the line errors and each `spread`. They then stay the same when the
    #: scenario's seed changes.
    seed: Seed | None = None
    #: Each number draws the buses of every `spread` anew, and changes nothing else.
    placement: Seed = 0
    #: Sets or replaces the ratings of branches.
    ratings: list[Rating] = Field(default_factory=list)
    #: The substations' voltage, in place of the feeder's own.
    source_pu: Annotated[Number, Field(ge=0.5, le=1.5)] | None = None
    #: Positions of tap changers and capacitors, by their names in the archive, as in `{transformer 0-1: -1}`. Each
    #: stays there, or with `controls: active` starts there.
    taps: dict[Name, Number] = Field(default_factory=dict)
    #: With `fixed`, tap changers and capacitors stay where they are. With `active`, their voltage controls move them.
    controls: Annotated[Literal["fixed", "active"], AnyCase] = "fixed"
    #: Voltage controls for on-load tap changers (OLTC), in place of the feeder's own. An OpenDSS RegControl keeps its
    #: other properties.
    regulators: list[TapRelay] = Field(default_factory=list)
    #: Voltage controls for capacitors, in place of the feeder's own.
    capacitors: list[CapacitorRelay] = Field(default_factory=list)


class Inverter(Section):
    """These are the inverter keys, which `plant` sets for all units and a unit may set for itself."""

    #: The inverter's P–Q capability. `box` is the paper's: |Q| ≤ available power·tan θ, so curtailing frees no Q, and
    #: storage has no Q. `circle` is a real inverter's: P² + Q² ≤ S², with reactive power priority.
    capability: Capability = "box"
    #: The ramp rate limit of a setpoint, as a share of the rating per second.
    ramp_per_s: Positive | None = None
    #: A setpoint's smallest step, as a share of the rating.
    resolution: Share = 0.0
    #: The standard whose voltage trip settings the unit follows: `ieee1547`, `vde4105` or `as4777`.
    protection: Annotated[Literal["none", "ieee1547", "vde4105", "as4777"], AnyCase] = "none"
    #: The most that a site may export: the power of the units at a bus, less that bus's load. It acts under every
    #: controller. Of several limits at one bus, the lowest holds.
    export_limit_kw: NonNegative | None = None
    #: The site's export limit, as a share of the rating of its PV and wind units.
    export_limit_share: Share | None = None
    #: With `false`, a unit has no link to a central controller, and always follows `link.fallback`.
    commanded: bool = True


class Plant(Inverter):
    """The `plant` section sets how the true feeder is solved, and the defaults of all inverters."""

    #: `ac` closes the loop on the AC power flow. `linear` closes it on the linear model (LinDistFlow) with the true
    #: line impedances, as the paper does, and still records the AC voltage.
    model: Annotated[Literal["ac", "linear"], AnyCase] = "ac"
    #: The power flow solver. `fast` is a Newton solver that starts from the last solution. `pandapower` and `opendss`
    #: call that engine at every tick.
    solver: Annotated[Literal["fast", "pandapower", "opendss"], AnyCase] = "fast"
    #: The number of ticks between checks of `fast` against the engine. The start and each switching are checked too. A
    #: difference over 1e-6 p.u. fails the run.
    audit_every: Count = 1500
    #: The inverters' first-order time constant.
    response_s: NonNegative = 0.0
    #: The `dispatch` of every battery that states none, including those adopted from the feeder.
    dispatch: Name = "idle"


class _Der(Inverter):
    """These are the keys that every distributed energy resource (DER, or unit) has."""

    #: A name that no other unit has.
    name: Name
    #: `pv`, `wind`, `storage` or `load`.
    type: str
    #: The bus to which the unit is connected. Several units can share a bus.
    bus: Bus | None = None
    #: Use this in place of `bus` to put a copy of the unit at this share of the buses, chosen at random. Each copy is
    #: named `NAME_BUS`, and an event on `NAME` applies to them all.
    spread: Annotated[Number, Field(gt=0, le=1)] | None = None
    #: With `customers`, a `spread` chooses among the buses that have a load.
    among: Annotated[Literal["all", "customers"], AnyCase] = "all"
    #: The phases to which the unit is connected on an OpenDSS feeder, as in `[1]` or `[2, 3]`. By default it uses all
    #: phases of its bus.
    phases: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    #: `wye` or `delta`. By default it is wye, unless nothing earths the bus.
    connection: Annotated[Literal["wye", "delta"], AnyCase] | None = None
    #: The inverter's apparent power rating S. With `circle`, it defaults to the unit's rating. With `box`, it limits P,
    #: and Q is limited to what is left of S at the highest P. Under `droop` and `fixed`, stating it gives a PV or wind
    #: unit a circle.
    inverter_kva: Positive | None = None
    #: This inverter's time constant, in place of the plant's.
    response_s: NonNegative | None = None

    @model_validator(mode="after")
    def _placed(self) -> Self:
        if self.phases and len(set(self.phases)) < len(self.phases):
            raise ValueError("phases names one phase twice")
        if (self.bus is None) == (self.spread is None):
            raise ValueError('give either "bus", or "spread" for a unit at each of that share of the buses')
        if self.bus is not None and self.among != "all":
            raise ValueError('"among" says where a "spread" chooses its buses; with "bus", leave it out')
        return self


class Generator(_Der):
    """An entry of `ders` with this type is a PV or wind unit."""

    #: A PV or wind generator.
    type: Literal["pv", "wind"]
    #: The rated power, which is available when the profile is 1.
    rating_kw: Positive
    #: The power factor cos θ that limits Q with `capability: box`.
    power_factor: Efficiency = 0.85
    #: The name of the profile that it follows; by default that of its type.
    profile: Name = Field(default_factory=lambda keys: keys.get("type", ""))
    #: Lets the unit provide reactive power when there is no sun or wind. It needs `capability: circle`.
    q_at_night: bool = False

    @model_validator(mode="after")
    def _has_q_at_night(self) -> Self:
        if self.q_at_night and self.capability != "circle":
            raise ValueError("q_at_night needs capability: circle")
        return self


#: The keys of a unit that only an inverter has, each with the one value that a load may state.
_NOT_OF_A_LOAD = {"capability": "box", "protection": "none", "inverter_kva": None}


class FlexibleLoad(_Der):
    """An entry of `ders` with this type is a load that a controller may be allowed to reduce."""

    #: A charger, a heat pump or the like, on top of its bus's load. Its P is negative in the results. It has no
    #: `capability`, `protection` or `inverter_kva`.
    type: Literal["load"]
    #: The power that it draws at a profile of 1.
    rating_kw: Positive
    #: The name of the profile that it follows.
    profile: Name = "load"
    #: A controller may reduce (dim) the load down to this power. Without this key it cannot be reduced.
    min_kw: NonNegative | None = None
    #: The cos φ at which it absorbs reactive power, dimmed or not.
    power_factor: Efficiency = 1.0

    @model_validator(mode="after")
    def _has_no_inverter(self) -> Self:
        for key, neutral in _NOT_OF_A_LOAD.items():
            if getattr(self, key) != neutral:
                raise ValueError(f"{key} is for PV, wind and storage; leave it out of a load")
        return self


def default_horizon_s(dispatch: str) -> float:
    """Return the default of a battery's `horizon_s` [s] for its `dispatch`.

    An idle battery has the paper's hour. With so long a horizon, one that cycles would leave capacity unused.
    """
    return 3600.0 if dispatch == "idle" else 300.0


class Storage(_Der):
    """An entry of `ders` with this type is a battery."""

    #: A battery.
    type: Literal["storage"]
    #: The maximum charging power.
    charge_kw: NonNegative = 200.0
    #: The maximum discharging power.
    discharge_kw: NonNegative = 200.0
    #: The minimum stored energy.
    min_kwh: NonNegative = 80.0
    #: The maximum stored energy.
    max_kwh: NonNegative = 320.0
    #: The stored energy at the start. By default it is halfway between the minimum and the maximum.
    initial_kwh: NonNegative = Field(default_factory=lambda keys: (keys.get("min_kwh", 0) + keys.get("max_kwh", 0)) / 2)
    #: The share of the charging power that is stored.
    charge_efficiency: Efficiency = 0.9
    #: The share of the energy taken from the battery that reaches the grid.
    discharge_efficiency: Efficiency = 0.9
    #: What the battery does while no network limit binds: `idle`, `reserve`, `self_consumption` or a profile's name.
    #: The default is `plant.dispatch`.
    dispatch: Name = "idle"
    #: The power is limited to what would fill or empty the battery in this time. With a `dispatch` other than `idle`,
    #: the default is 300.
    horizon_s: Positive = default_horizon_s("idle")

    @model_validator(mode="before")
    @classmethod
    def _horizon_of_dispatch(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        return {"horizon_s": default_horizon_s(keys.get("dispatch", "idle"))} | keys

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_kwh > self.max_kwh:
            raise ValueError(f"min_kwh ({self.min_kwh:g}) is above max_kwh ({self.max_kwh:g})")
        if not self.min_kwh <= self.initial_kwh <= self.max_kwh:
            raise ValueError(f"initial_kwh must be from min_kwh ({self.min_kwh:g}) to max_kwh ({self.max_kwh:g})")
        return self


class StochasticProfile(Section):
    """A profile of this type is synthetic sun, wind or load, drawn from the scenario's seed."""

    #: Synthetic sun, wind or load, and the default type. Its clouds are fitted to the ramps over 1, 10 and 60 s that
    #: the HOPE-Melpitz campaign measured under broken cloud (Macke et al. 2017).
    type: Literal["stochastic"] = "stochastic"
    #: For PV, the available power under a clear sky at midday, as a share of the rating.
    peak: Share = 1.0
    #: For PV, the hour of sunrise.
    sunrise_h: Hour = 6.0
    #: For PV, the hour of sunset.
    sunset_h: Hour = 18.0
    #: For PV, the share of the time under cloud.
    cloud_cover: Share = 0.72
    #: For PV, the share of the irradiance that a cloud blocks.
    cloud_depth: Share = 0.57
    #: For PV and wind, the share of the variance that all sites have in common.
    correlation: Share = 0.83
    #: For wind, the mean speed in m/s. The power curve is cubic from 3 to 12 m/s, and cuts out at 25 m/s.
    mean_speed_ms: NonNegative = 10.5
    #: For wind, the turbulence intensity: the speed's standard deviation divided by its mean.
    turbulence: Share = 0.1
    #: For load, the value at noon of a residential daily curve that is 1 at 19:00. Hosting capacity studies use a low
    #: value, such as 0.3.
    noon: Share = 0.8
    #: For load, the size of the random variation around the daily curve.
    noise: Annotated[Number, Field(ge=0, le=0.5)] = 0.02

    @model_validator(mode="after")
    def _day(self) -> Self:
        if self.sunrise_h >= self.sunset_h:
            raise ValueError("sunrise_h must be before sunset_h")
        return self


#: The keys of a stochastic profile that apply to each use of it.
STOCHASTIC_KEYS = {
    "pv": ("peak", "sunrise_h", "sunset_h", "cloud_cover", "cloud_depth", "correlation"),
    "wind": ("mean_speed_ms", "turbulence", "correlation"),
    "load": ("noon", "noise"),
}


class ConstantProfile(Section):
    """A profile of this type has one value throughout the run."""

    #: One value throughout the run.
    type: Literal["constant"]
    #: The value, as a share of the rating or of the nominal load. Only a battery's may be negative.
    value: Number = 1.0


class LoadGroup(Section):
    """An entry of `loads` assigns a profile to the loads at some buses."""

    #: The buses of this group.
    buses: Annotated[list[Bus], Field(min_length=1)]
    #: The name of the profile that their loads follow.
    profile: Name


def _word_or_buses(word: str) -> BeforeValidator:
    """Return a validator that accepts `all`, the given word, or a list of buses."""

    def check(value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str) and value.strip().lower() in ("all", word):
            return value.strip().lower()
        if isinstance(value, list):
            return [_number_or_name(bus, info) for bus in value]
        raise ValueError(f"expected all, {word}, or a list of buses such as [0, 17, 32]")

    return BeforeValidator(check)


def _number_or_auto(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    try:
        return check(value)
    except ValidationError:
        raise ValueError("expected auto, or a number from 0 to below 1") from None


Margin = Annotated[Annotated[Number, Field(ge=0, lt=1)] | Literal["auto"], WrapValidator(_number_or_auto)]


class ObjectiveSettings(Section):
    """The `objective` section sets the limits, and the cost function of the optimal power flow (OPF)."""

    #: The weight of curtailed active power in the cost.
    cost_p: Positive = 3.0
    #: The weight of reactive power in the cost. Lower it to use more Q before P is curtailed.
    cost_q: Positive = 1.0
    #: The weight of each bus's deviation from the nominal voltage. Above 0, it causes curtailment even where no limit
    #: binds.
    gamma: NonNegative = 1.0
    #: The nominal voltage.
    v_nom_pu: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.0
    #: The lower voltage limit.
    v_min_pu: Annotated[Number, Field(ge=0, le=1.5)] = 0.95
    #: The upper voltage limit.
    v_max_pu: Annotated[Number, Field(ge=0.5, le=10)] = 1.05
    #: The limit on branch current, as a multiple of the rating. With 1, the controller keeps every rated branch within
    #: its rating. Overloads are reported even without this key.
    max_loading: Annotated[Number, Field(gt=0, le=10)] | None = None
    #: The limit on export, summed over all substations.
    max_export_kw: NonNegative | None = None
    #: The limit on import, summed over all substations.
    max_import_kw: NonNegative | None = None
    #: Where the voltage limits apply: `all`, `customers` (buses with a load or a unit), or a list. The default is
    #: `customers` on an OpenDSS feeder, and otherwise `all`.
    limited_buses: Annotated[Literal["all", "customers"] | list[Bus], _word_or_buses("customers")] | None = None
    #: An optimising controller tightens the voltage limits by this margin. With `auto`, it works the margin out itself.
    #: The verdict uses the limits without the margin.
    margin_pu: Margin = 0.0
    #: The margin for the limits on loading, export and import, as a share of the limit. For this purpose, an export or
    #: import limit counts as at least a tenth of the units' ratings.
    margin_share: Margin = 0.0
    #: Makes the optimising controllers share curtailment evenly, so that generators lose similar shares of their
    #: energy, and so do flexible loads.
    fairness: bool = False
    #: The verdict judges voltage, loading, export and import by their means over this time. The controller is not told
    #: of it.
    mean_s: NonNegative = 0.0
    #: The share of each bus's mean voltages that may lie outside the voltage limits.
    allowed_share: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    #: A wider pair of voltage limits, such as `[0.85, 1.1]`, to which `allowed_share` gives no exception.
    outer_limits_pu: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.limited_buses == []:
            raise ValueError("limited_buses needs at least one bus")
        if self.margin_pu != "auto" and 2 * self.margin_pu >= self.v_max_pu - self.v_min_pu > 0:
            raise ValueError(f"margin_pu ({self.margin_pu:g}) leaves nothing between v_min_pu and v_max_pu")
        if not self.v_min_pu < self.v_nom_pu < self.v_max_pu:
            raise ValueError(
                f"v_nom_pu ({self.v_nom_pu:g}) must lie between v_min_pu ({self.v_min_pu:g}) "
                f"and v_max_pu ({self.v_max_pu:g})"
            )
        outer = self.outer_limits_pu
        if outer and (outer[0] > self.v_min_pu or outer[1] < self.v_max_pu):
            raise ValueError(
                f"outer_limits_pu ({outer[0]:g} to {outer[1]:g}) must take in v_min_pu ({self.v_min_pu:g}) "
                f"and v_max_pu ({self.v_max_pu:g})"
            )
        return self


class MeasurementSettings(Section):
    """The `measurement` section sets what the controller can measure, and with what errors."""

    #: The standard deviation of each voltage reading.
    noise_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    #: The delay of samples, rounded up to whole ticks.
    delay_s: NonNegative = 0.0
    #: The share of the samples that are lost. A sample is lost as a whole, with all its readings.
    loss_rate: Share = 0.0
    #: The buses with a voltmeter: `all`, `units` (the substations, and the buses of units that have a link), or a list.
    #: Current is measured at the substations, and in branches with a voltmeter at both ends.
    buses: Annotated[Literal["all", "units"] | list[Bus], _word_or_buses("units")] = "all"
    #: The standard deviation of each voltmeter's constant error.
    bias_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    #: Above 0, loads are not metered. The controller's value for each is wrong by a constant, log-normal factor with
    #: this standard deviation, and it is told nothing of load steps or of the loads' noise.
    load_error: Annotated[Number, Field(ge=0, le=2)] = 0.0
    #: The controller learns of load, available power, switches, taps, outages and trips only from samples, and has no
    #: lookahead. The built-in controllers send nothing until the first sample arrives.
    samples_only: bool = False
    #: With `unknown`, the units do not report their available power. The controller is told the limits for full sun and
    #: wind, and has no lookahead.
    available_power: Annotated[Literal["known", "unknown"], AnyCase] = "known"


def _law_or_share(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("droop", "fixed", "none"):
        return value.strip().lower()
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and 0 <= float(value) <= 1:
            return float(value)
    raise ValueError("expected droop, fixed, none, or a share of the rating from 0 to 1")


class LinkSettings(Section):
    """The `link` section describes the communication from a central controller to the units."""

    #: The delay of commands, rounded up to whole ticks. A command takes effect one tick after it arrives.
    delay_s: NonNegative = 0.0
    #: The largest random delay that is added to each sample and each command. A message that a newer one overtakes is
    #: dropped.
    jitter_s: NonNegative = 0.0
    #: The share of the commands that are lost. Each unit's command is lost independently.
    loss_rate: Share = 0.0
    #: How long a unit keeps its last command before it changes to `fallback`. With a timeout, it also follows
    #: `fallback` until its first command. Without one, it waits at zero power.
    timeout_s: Positive | None = None
    #: What a unit does without commands: `droop` or `fixed`, whose keys are under `controller`; `none`, to give all
    #: available power; or a number, which is a share of the rating.
    fallback: Annotated[Literal["droop", "fixed", "none"] | float, BeforeValidator(_law_or_share)] = "droop"


class _Event(Section):
    """These are the keys that every entry of `events` has."""

    #: The time of the event. It takes effect in the first tick at or after this time.
    at_s: NonNegative


class DerOutage(_Event):
    """This event disconnects a unit."""

    #: A unit is disconnected.
    type: Literal["der_outage"]
    #: The unit's name.
    der: Name
    #: The time until it returns.
    duration_s: Positive | None = None


class DerReturn(_Event):
    """This event reconnects a unit."""

    #: A unit is reconnected.
    type: Literal["der_return"]
    #: The unit's name.
    der: Name


class Closing(Section):
    """An entry of `close` is an existing branch, as a pair of buses, or a new line with its impedance."""

    #: The two ends of a new line.
    buses: BusPair
    #: Its resistance.
    r_ohm: NonNegative | None = None
    #: Its reactance.
    x_ohm: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_pair(cls, value: Any) -> Any:
        return value if isinstance(value, dict | cls) else {"buses": value}

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (self.r_ohm is None) != (self.x_ohm is None):
            raise ValueError("a new line needs both r_ohm and x_ohm")
        if self.buses[0] == self.buses[1]:
            raise ValueError("a line needs two different buses")
        return self


class Reconfigure(_Event):
    """This event opens and closes branches."""

    #: Branches are switched. Buses that are cut off are de-energised: their voltage is NaN, and their loads and units
    #: are off.
    type: Literal["reconfigure"]
    #: The branches to open, as pairs of buses. A pair means every branch between the two.
    open: list[BusPair] = Field(default_factory=list)
    #: The branches to close, as pairs of buses. An entry with the keys below adds a new line.
    close: list[Closing] = Field(default_factory=list)

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not self.open and not self.close:
            raise ValueError('give lines to "open" or to "close", as in open: [[5, 25]]')
        return self


class LoadStep(_Event):
    """This event multiplies the load by a factor."""

    #: The load changes in a step.
    type: Literal["load_step"]
    #: Multiplies the load, on top of its profile and of earlier steps.
    factor: NonNegative
    #: The buses whose load changes; by default all.
    buses: list[Bus] | None = None
    #: The time until the step is undone.
    duration_s: Positive | None = None


class LinkOutage(_Event):
    """This event interrupts communication with the controller."""

    #: Communication fails. Every sample and command that is sent or would arrive during the outage is lost.
    type: Literal["link_outage"]
    #: The time until the link is back.
    duration_s: Positive | None = None
    #: Limits the outage to the commands of these units. Samples still arrive.
    ders: Annotated[list[Name], Field(min_length=1)] | None = None


class Replay(Section):
    """The `replay` section runs a part of the scenario's time, from the state that a longer run had there."""

    #: The time after `time.start` at which the replayed part begins. Earlier events are in force from the first tick. A
    #: stochastic profile continues at that time of day, with new noise.
    from_s: NonNegative = 0.0
    #: A time before the part, in which the controller converges. During it, weather, load and taps are held constant,
    #: no unit trips, and no energy is counted.
    lead_in_s: NonNegative = 0.0
    #: Adds the default clouds to PV units, and the default noise to loads, where they follow data with a step of 10 s
    #: or more. Their means over that step, or over 300 s if that is less, are unchanged.
    clouds: bool = False
    #: Keeps the stochastic sun and wind of the whole scenario, with no new noise. Loads still get new noise.
    same_weather: bool = False
    #: The initial positions of tap changers and capacitors, by their names in the archive.
    taps: dict[Name, Number] = Field(default_factory=dict)
    #: The initial energy of batteries, by their names.
    stored_kwh: dict[Name, NonNegative] = Field(default_factory=dict)

    @property
    def shift_s(self) -> float:
        """Return the time from `time.start` to the run's first tick [s]."""
        return self.from_s - self.lead_in_s

    def played_s(self, run_s: float) -> float:
        """Return how far past `from_s` the profiles are [s] at `run_s`. They stand still during the lead-in."""
        return max(run_s - self.lead_in_s, 0.0)

    def run_s(self, at_s: float) -> float:
        """Return the time in the run [s] of an event at `at_s`. One that is already past applies at time 0."""
        if not self.shift_s and not self.from_s:
            return at_s
        return round(at_s - self.shift_s, 6) if at_s > self.from_s else 0.0


#: The replay that changes nothing, which stands in where a scenario has none.
_WHOLE_RUN = Replay()


class Record(Section):
    """The `record` section sets what the archive keeps."""

    #: Keeps one tick in this many as a row. Extremes, violation times and energies still count every tick.
    every: Count = 1
    #: Solves the optimal power flow (OPF) for each row, to measure how well the controller tracks it. On a large feeder
    #: this takes most of the time.
    reference: bool = True


# A tag starts with "=" so that it can be told from a key in an error's location.
Der = Annotated[
    Annotated[Generator, Tag("=pv or wind")]
    | Annotated[Storage, Tag("=storage")]
    | Annotated[FlexibleLoad, Tag("=load")],
    _by_type(pv="pv or wind", wind="pv or wind"),
    BeforeValidator(_lower_type),
]
Profile = Annotated[
    Annotated[StochasticProfile, Tag("=stochastic")]
    | Annotated[ConstantProfile, Tag("=constant")]
    | Annotated[FileProfile, Tag("=file")]
    | Annotated[TableProfile, Tag("=table")],
    _by_type("stochastic"),
    BeforeValidator(_lower_type),
]
Event = Annotated[
    Annotated[DerOutage, Tag("=der_outage")]
    | Annotated[DerReturn, Tag("=der_return")]
    | Annotated[Reconfigure, Tag("=reconfigure")]
    | Annotated[LoadStep, Tag("=load_step")]
    | Annotated[LinkOutage, Tag("=link_outage")],
    _by_type(),
    BeforeValidator(_lower_type),
]


class Settings(Section):
    """These are the top-level keys of a scenario, one for each section."""

    #: The random seed: a whole number, by default 0. The weather, the line errors and the sensor noise each have an
    #: independent stream. A unit's weather depends only on the seed, the profile's keys and the unit's name.
    seed: Seed = 0
    #: When the run starts, how long it lasts, and in what steps.
    time: Time = Time()
    #: The feeder. This section is required.
    grid: Grid
    #: The power flow that stands in for the real feeder, and the default inverter settings of all units.
    plant: Plant = Plant()
    #: A list of the distributed energy resources (DERs), which are called units: PV, wind, storage and flexible loads.
    #: It is required, unless the feeder's own generators or profiles are adopted.
    ders: list[Der]
    #: A map from names to profiles. Each is a share of a unit's rating, or of the scaled nominal load, and its samples
    #: are joined by smooth curves that do not overshoot. `pv`, `wind` and `load` exist by default.
    profiles: dict[Name, Profile] = Field(default_factory=dict, validate_default=True)
    #: A list of groups of loads that follow another profile than `load`.
    loads: list[LoadGroup] = Field(default_factory=list)
    #: The limits by which every run is judged, and what the optimising controllers minimise within them: Σ `cost_p`·(P
    #: − available)² + `cost_q`·Q² + `gamma`/2·Σ (V − `v_nom_pu`)², in p.u.
    objective: ObjectiveSettings = ObjectiveSettings()
    #: Keys that belong to another type are ignored, so `--set controller.type=exact` works on any scenario.
    controller: ControllerSettings = ControllerSettings()
    #: What reaches the controller. A sample holds the voltages, the currents, and the powers of the substations, units
    #: and loads, all of one moment.
    measurement: MeasurementSettings = MeasurementSettings()
    #: How commands reach the units. These keys do not affect `droop`, `fixed` and `none`, which need no communication.
    link: LinkSettings = LinkSettings()
    #: A list of what happens during the run.
    events: list[Event] = Field(default_factory=list)
    #: What the archive keeps.
    record: Record = Record()
    #: Runs a part of the scenario's time, from the state that a longer run had there. `cosim trial` writes these keys.
    #: `time.duration_s` is then the lead-in plus the part.
    replay: Replay | None = None

    @property
    def timing(self) -> Replay:
        """Return `replay`, or for an ordinary run a `Replay` that changes nothing."""
        return self.replay or _WHOLE_RUN

    def moment(self, time_s: float) -> str:
        """Return a time in the run [s] as a message names it: as a date, or else in seconds."""
        return calendar_of(self.model_dump(include={"time", "profiles", "replay"})).moment(time_s)

    @model_validator(mode="before")
    @classmethod
    def _empty_sections(cls, data: Any) -> Any:
        """Treat a section with no content as empty, and make `ders` optional if anything is adopted."""
        empty: dict[str, Any] = {name: [] for name in ("ders", "loads", "events")}
        empty |= {
            name: {}
            for name in ("time", "plant", "profiles", "objective", "controller", "measurement", "link", "record")
        }
        data = {key: empty.get(key) if value is None else value for key, value in data.items()}
        if isinstance(data.get("grid"), dict) and any(map(data["grid"].get, ("adopt_generators", "adopt_profiles"))):
            data.setdefault("ders", [])
        return data

    @field_validator("ders", mode="before")
    @classmethod
    def _inverters_of_plant(cls, ders: Any, info: ValidationInfo) -> Any:
        """Give each unit the plant's inverter keys, unless it states its own."""
        if "plant" not in info.data or not isinstance(ders, list):
            return ders
        defaults = info.data["plant"].model_dump(include=set(Inverter.model_fields))
        of_storage = defaults | {"dispatch": info.data["plant"].dispatch}
        by_type = {"storage": of_storage, "load": defaults | _NOT_OF_A_LOAD}
        return [
            by_type.get(str(der.get("type")).strip().lower(), defaults) | der if isinstance(der, dict) else der
            for der in ders
        ]

    @field_validator("profiles")
    @classmethod
    def _standard_profiles(cls, profiles: dict[str, Any]) -> dict[str, Any]:
        """Add the default profiles `pv`, `wind` and `load`, unless the scenario defines them."""
        return {name: StochasticProfile() for name in STOCHASTIC_KEYS} | profiles
