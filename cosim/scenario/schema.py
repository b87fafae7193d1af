"""The keys of a scenario, with their defaults. docs/reference/keys.md is made from the `#:` comments."""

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

_PLAIN_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})")
_ANY_WHOLE_NUMBER = re.compile(r"([-+]?[0-9](?:_?[0-9]){0,17})(?:\.0*)?")


def _number_or_name(value: Any, info: ValidationInfo) -> Any:
    """YAML reads the node `675.1` as a number, and a bus's number may come as text.

    Where buses are numbered, `017` is 17. Where they are named, it is a name of its own.
    """
    if isinstance(value, bool) or not isinstance(value, Real | str) or not str(value).strip().isprintable():
        raise ValueError("expected a bus's number or name")
    if isinstance(value, str):
        number = _ANY_WHOLE_NUMBER if info.context and info.context["numbered_buses"] else _PLAIN_WHOLE_NUMBER
        return int(match[1]) if (match := number.fullmatch(value.strip())) else value.strip()
    return int(value) if value % 1 == 0 else str(value)  # type: ignore[call-overload]


Bus = Annotated[int | str, BeforeValidator(_number_or_name)]
BusPair = Annotated[list[Bus], Field(min_length=2, max_length=2)]


def _by_type(default: str | None = None, **aliases: str) -> Discriminator:
    def tag(value: Any) -> str | None:
        kind = value.get("type", default) if isinstance(value, dict) else getattr(value, "type", None)
        return None if kind is None else "=" + aliases.get(str(kind).strip().lower(), str(kind).strip().lower())

    return Discriminator(tag)


def _lower_type(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(value.get("type"), str):
        return value | {"type": value["type"].strip().lower()}
    return value


def _valid_start(text: str) -> str:
    Start.parse(text)
    return text


class Time(Section):
    #: The time of day. It may carry a date and an offset, as in `2013-09-08 09:15+02:00`.
    start: Annotated[str, AfterValidator(_valid_start)] = "12:00:00"
    #: The clock of `start` and of the results' dates, such as `Europe/Berlin`.
    time_zone: Annotated[str, AfterValidator(lambda name: named_zone(name).key)] | None = None
    #: The length of the run. Its last row is one step before this time.
    duration_s: Positive = 60.0
    #: The length of a tick, which is one power flow.
    step_s: Annotated[Number, Field(ge=1e-6)] = 0.02
    #: Makes each row the state that controller and feeder come to rest in. Use it for steps of minutes.
    settle: bool = False
    #: The limits are judged from this time on. By default it is the time that the controller needs.
    start_up_s: NonNegative | None = None

    @model_validator(mode="after")
    def _start_exists(self) -> Self:
        Calendar.of(self.start, self.time_zone)
        return self

    @property
    def start_s(self) -> float:
        """Since midnight, or since 1 January if the start has a date."""
        start = Start.parse(self.start)
        return start.seconds + (0 if start.date is None else 86_400 * (start.date.timetuple().tm_yday - 1))

    @property
    def ticks(self) -> int:
        return first_tick_at(self.duration_s, self.step_s)


class Rating(Section):
    #: The two ends. Every branch between them gets the rating.
    buses: BusPair
    #: The rated current; of a transformer, on its low-voltage side.
    max_a: Positive


class Relay(Section):
    #: The middle of the voltage band.
    v_pu: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.0
    #: The band's whole width.
    band_pu: Annotated[Number, Field(gt=0, le=0.5)] = 0.02
    #: How long the voltage must be outside the band before each move.
    delay_s: Positive = 30.0


class TapRelay(Relay):
    #: Each transformer between these two holds its side away from the substation.
    buses: BusPair


class CapacitorRelay(Relay):
    #: Each of the feeder's shunts at this bus moves from step 0 to its `max_step`.
    bus: Bus


class Grid(Section):
    #: The feeder's name or file. Buses keep their numbers or names.
    source: Annotated[str, Field(min_length=1)] = "ieee33"
    #: The per-unit base. The larger it is, the more `objective.gamma` weighs.
    base_mva: Annotated[Number, Field(ge=1e-4, le=1e5)] = 10.0
    #: The voltage to assume where a MATPOWER case gives a base voltage of 0.
    base_kv: Positive | None = None
    #: Multiplies every load.
    load_scale: NonNegative = 1.0
    #: Multiplies the ratings of PV and wind units and of their inverters.
    der_scale: Positive = 1.0
    #: Multiplies `rating_kw` and `min_kw` of the units of `type: load`.
    load_unit_scale: Positive = 1.0
    #: Makes units of the feeder's own PV and wind generators.
    adopt_generators: bool = False
    #: Makes loads and generators follow the feeder's own profiles.
    adopt_profiles: bool = False
    #: The standard deviation of each true reactance about the rated one, which the controller is told. Resistance
    #: scales with it, and neither falls under a tenth.
    reactance_sigma_ohm: NonNegative = 0.0
    #: A log-normal error of each line's resistance alone.
    ratio_sigma: Annotated[Number, Field(ge=0, le=2)] = 0.0
    #: Fixes a synthetic feeder, the line errors and each `spread` while the scenario's seed varies.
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
    #: With `active`, tap changers and capacitors move.
    controls: Annotated[Literal["fixed", "active"], AnyCase] = "fixed"
    #: Voltage controls for tap changers, in place of the feeder's own. A RegControl keeps its other properties.
    regulators: list[TapRelay] = Field(default_factory=list)
    #: Voltage controls for capacitors, in place of the feeder's own.
    capacitors: list[CapacitorRelay] = Field(default_factory=list)


class Inverter(Section):
    """The keys that `plant` sets for all units, and a unit for itself."""

    #: `box` is the paper's: |Q| ≤ available·tan θ, so curtailing frees no Q, and storage has none. `circle` is a real
    #: inverter's: P² + Q² ≤ S², and Q comes first.
    capability: Capability = "box"
    #: The fastest change of a setpoint, as a share of the rating.
    ramp_per_s: Positive | None = None
    #: A setpoint's smallest step, as a share of the rating.
    resolution: Share = 0.0
    #: The rule by which a unit trips: `ieee1547`, `vde4105` or `as4777`.
    protection: Annotated[Literal["none", "ieee1547", "vde4105", "as4777"], AnyCase] = "none"
    #: The most that a site may export: the power of the units at a bus, less that bus's load. It acts under every
    #: controller. Of several limits at one bus, the lowest holds.
    export_limit_kw: NonNegative | None = None
    #: The same, as a share of the rating of the site's PV and wind units.
    export_limit_share: Share | None = None
    #: With `false`, a unit has no link to a central controller, and always follows `link.fallback`.
    commanded: bool = True


class Plant(Inverter):
    #: `linear` closes the loop on the linear model with the true lines, as the paper does. The AC voltage is still
    #: recorded.
    model: Annotated[Literal["ac", "linear"], AnyCase] = "ac"
    #: `fast` is a warm Newton solver. `pandapower` and `opendss` call that engine at every tick.
    solver: Annotated[Literal["fast", "pandapower", "opendss"], AnyCase] = "fast"
    #: Ticks between checks of `fast` against the engine. The start and each switching are checked too, and a gap over
    #: 1e-6 p.u. fails the run.
    audit_every: Count = 1500
    #: The inverters' first-order time constant.
    response_s: NonNegative = 0.0
    #: The `dispatch` of every battery that states none, adopted ones too.
    dispatch: Name = "idle"


class _Der(Inverter):
    #: A name that no other unit has.
    name: Name
    #: `pv`, `wind`, `storage` or `load`.
    type: str
    #: Where the unit is. Several can share a bus.
    bus: Bus | None = None
    #: In place of `bus`: a unit at each of this share of the buses, named `NAME_BUS`. An event on `NAME` reaches them
    #: all.
    spread: Annotated[Number, Field(gt=0, le=1)] | None = None
    #: With `customers`, a `spread` chooses among the buses that have a load.
    among: Annotated[Literal["all", "customers"], AnyCase] = "all"
    #: On an OpenDSS feeder, as in `[1]` or `[2, 3]`. By default, all that the bus has.
    phases: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    #: `wye` or `delta`. By default it is wye, unless nothing earths the bus.
    connection: Annotated[Literal["wye", "delta"], AnyCase] | None = None
    #: The inverter's rating S. A circle without it has the unit's rating. In a box, S caps P, and Q gets what remains
    #: at the highest P. Under `droop` and `fixed`, a PV or wind unit that states it has a circle.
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
    #: A generator.
    type: Literal["pv", "wind"]
    #: The power at a profile of 1.
    rating_kw: Positive
    #: The cos θ that limits Q in a box.
    power_factor: Efficiency = 0.85
    #: The name of the profile that it follows; by default that of its type.
    profile: Name = Field(default_factory=lambda keys: keys.get("type", ""))
    #: With a circle, the unit gives Q without sun or wind too.
    q_at_night: bool = False

    @model_validator(mode="after")
    def _has_q_at_night(self) -> Self:
        if self.q_at_night and self.capability != "circle":
            raise ValueError("q_at_night needs capability: circle")
        return self


#: The keys of a unit that only an inverter has, each with the one value that a load may state.
_NOT_OF_A_LOAD = {"capability": "box", "protection": "none", "inverter_kva": None}


class FlexibleLoad(_Der):
    #: A charger, a heat pump or the like, on top of its bus's load. Its P is negative in the results. It has no
    #: `capability`, `protection` or `inverter_kva`.
    type: Literal["load"]
    #: The power that it draws at a profile of 1.
    rating_kw: Positive
    #: The name of the profile that it follows.
    profile: Name = "load"
    #: A controller may dim it down to this power. Without this key it cannot be dimmed.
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
    """The paper's hour would leave a battery that cycles with part of its room unused."""
    return 3600.0 if dispatch == "idle" else 300.0


class StorageSettings(_Der):
    #: A battery.
    type: Literal["storage"]
    #: The most power that it takes.
    charge_kw: NonNegative = 200.0
    #: The most power that it gives.
    discharge_kw: NonNegative = 200.0
    #: The least stored energy.
    min_kwh: NonNegative = 80.0
    #: The most stored energy.
    max_kwh: NonNegative = 320.0
    #: The energy at the start; by default halfway.
    initial_kwh: NonNegative = Field(default_factory=lambda keys: (keys.get("min_kwh", 0) + keys.get("max_kwh", 0)) / 2)
    #: The share of what it takes that is stored.
    charge_efficiency: Efficiency = 0.9
    #: The share of what leaves the store that it gives.
    discharge_efficiency: Efficiency = 0.9
    #: What it does while no limit binds: `idle`, `reserve`, `self_consumption` or a profile's name. By default, the
    #: plant's.
    dispatch: Name = "idle"
    #: Power is limited to what would fill or empty it in this time. With a `dispatch`, the default is 300.
    horizon_s: Positive = default_horizon_s("idle")

    @model_validator(mode="before")
    @classmethod
    def _horizon_of_dispatch(cls, keys: Any) -> Any:
        return {"horizon_s": default_horizon_s(keys.get("dispatch", "idle"))} | keys if isinstance(keys, dict) else keys

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_kwh > self.max_kwh:
            raise ValueError(f"min_kwh ({self.min_kwh:g}) is above max_kwh ({self.max_kwh:g})")
        if not self.min_kwh <= self.initial_kwh <= self.max_kwh:
            raise ValueError(f"initial_kwh must be from min_kwh ({self.min_kwh:g}) to max_kwh ({self.max_kwh:g})")
        return self


class StochasticProfile(Section):
    #: The default. Its clouds are fitted to the ramps over 1, 10 and 60 s that the HOPE-Melpitz campaign measured under
    #: broken cloud (Macke et al. 2017).
    type: Literal["stochastic"] = "stochastic"
    #: For PV, the share under a clear sky at midday.
    peak: Share = 1.0
    #: For PV, the hour of sunrise.
    sunrise_h: Hour = 6.0
    #: For PV, the hour of sunset.
    sunset_h: Hour = 18.0
    #: For PV, the share of the time under cloud.
    cloud_cover: Share = 0.72
    #: For PV, the share of the light that a cloud takes.
    cloud_depth: Share = 0.57
    #: For PV and wind, the share of the variance that all sites have in common.
    correlation: Share = 0.83
    #: For wind. The power curve is cubic from 3 to 12 m/s, and cuts out at 25.
    mean_speed_ms: NonNegative = 10.5
    #: For wind, the speed's standard deviation over its mean.
    turbulence: Share = 0.1
    #: For load, the share at noon of a residential day that is 1 at 19:00. Hosting studies take a low one, such as 0.3.
    noon: Share = 0.8
    #: For load, the random part around that day.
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
    #: The same at all times.
    type: Literal["constant"]
    #: The share. Only a battery's may be negative.
    value: Number = 1.0


class LoadGroup(Section):
    #: The buses of this group.
    buses: Annotated[list[Bus], Field(min_length=1)]
    #: The name of the profile that their loads follow.
    profile: Name


def _word_or_buses(word: str) -> BeforeValidator:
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
    #: The price of curtailing.
    cost_p: Positive = 3.0
    #: The price of reactive power. Lower it to spend Q before P.
    cost_q: Positive = 1.0
    #: The price of voltage off nominal, at every bus. Above 0, it curtails even where no limit binds.
    gamma: NonNegative = 1.0
    #: The nominal voltage.
    v_nom_pu: Annotated[Number, Field(ge=0.5, le=1.5)] = 1.0
    #: The lower voltage limit.
    v_min_pu: Annotated[Number, Field(ge=0, le=1.5)] = 0.95
    #: The upper voltage limit.
    v_max_pu: Annotated[Number, Field(ge=0.5, le=10)] = 1.05
    #: With 1, the controller keeps every rated branch within its rating. Overloads are reported without it too.
    max_loading: Annotated[Number, Field(gt=0, le=10)] | None = None
    #: The most export through all substations together.
    max_export_kw: NonNegative | None = None
    #: The most import through all substations together.
    max_import_kw: NonNegative | None = None
    #: Where the voltage limits apply: `all`, `customers` (buses with a load or a unit), or a list. The default is
    #: `customers` on an OpenDSS feeder, and otherwise `all`.
    limited_buses: Annotated[Literal["all", "customers"] | list[Bus], _word_or_buses("customers")] | None = None
    #: An optimising controller aims so far inside the voltage limits. With `auto`, it works the margin out. The verdict
    #: goes by the limits.
    margin_pu: Margin = 0.0
    #: The same for loading and exchange, as a share of the limit. An exchange limit counts as at least a tenth of the
    #: units' ratings.
    margin_share: Margin = 0.0
    #: Makes the optimising controllers even out the shares of their energy that generators lose, and those that
    #: loads lose.
    fairness: bool = False
    #: The verdict judges voltage, loading and exchange on means over this time. The controller is not told.
    mean_s: NonNegative = 0.0
    #: The share of each bus's means that may lie outside the voltage limits.
    allowed_share: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    #: Two voltages, such as `[0.85, 1.1]`, that not even that share may pass.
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
        if (outer := self.outer_limits_pu) and (outer[0] > self.v_min_pu or outer[1] < self.v_max_pu):
            raise ValueError(
                f"outer_limits_pu ({outer[0]:g} to {outer[1]:g}) must take in v_min_pu ({self.v_min_pu:g}) "
                f"and v_max_pu ({self.v_max_pu:g})"
            )
        return self


class MeasurementSettings(Section):
    #: The standard deviation of each voltage reading.
    noise_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    #: The delay of samples, rounded up to whole ticks.
    delay_s: NonNegative = 0.0
    #: The share of the samples that are lost, each as a whole.
    loss_rate: Share = 0.0
    #: Where there is a voltmeter: `all`, `units` (the buses of those with a link, and the substations), or a list.
    #: Current is measured at the substations, and in branches with a voltmeter at both ends.
    buses: Annotated[Literal["all", "units"] | list[Bus], _word_or_buses("units")] = "all"
    #: The standard deviation of each voltmeter's constant error.
    bias_pu: Annotated[Number, Field(ge=0, le=0.1)] = 0.0
    #: Above 0, loads are not metered. Each is off by a constant, log-normal factor with this standard deviation, and
    #: the controller is told nothing of load steps or of the loads' noise.
    load_error: Annotated[Number, Field(ge=0, le=2)] = 0.0
    #: Load, available power, switches, taps, outages and trips reach the controller only in samples, and it has no
    #: lookahead. Until the first sample, the built-in controllers send nothing.
    samples_only: bool = False
    #: With `unknown`, nothing tells what a unit could give. The controller is told the limits of full sun and wind, and
    #: has no lookahead.
    available_power: Annotated[Literal["known", "unknown"], AnyCase] = "known"


def _law_or_share(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("droop", "fixed", "none"):
        return value.strip().lower()
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and 0 <= float(value) <= 1:
            return float(value)
    raise ValueError("expected droop, fixed, none, or a share of the rating from 0 to 1")


class LinkSettings(Section):
    #: The delay of commands, rounded up to whole ticks. A command acts one tick after that.
    delay_s: NonNegative = 0.0
    #: Each message, either way, is up to so much later. One that is overtaken is dropped.
    jitter_s: NonNegative = 0.0
    #: The share of the commands that are lost, each unit's by itself.
    loss_rate: Share = 0.0
    #: A unit keeps its last command for so long, and then falls back. With a timeout, it also follows its fallback
    #: until its first command; with none, it waits at zero.
    timeout_s: Positive | None = None
    #: `droop` or `fixed`, with their keys under `controller`; `none`, for all available power; or a share of the
    #: rating.
    fallback: Annotated[Literal["droop", "fixed", "none"] | float, BeforeValidator(_law_or_share)] = "droop"


class _Event(Section):
    #: The event applies at the first tick that is not earlier.
    at_s: NonNegative


class DerOutage(_Event):
    #: A unit drops out.
    type: Literal["der_outage"]
    #: Its name.
    der: Name
    #: The time until it returns.
    duration_s: Positive | None = None


class DerReturn(_Event):
    #: A unit returns.
    type: Literal["der_return"]
    #: Its name.
    der: Name


class Closing(Section):
    """An existing branch, written as a pair of buses, or a new line with its impedance."""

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
    #: Branches are switched. Buses that are cut off are dead: their voltage is NaN, and their loads and units are off.
    type: Literal["reconfigure"]
    #: Pairs of buses, each meaning every branch between the two.
    open: list[BusPair] = Field(default_factory=list)
    #: Pairs of buses likewise, or maps that each add a line.
    close: list[Closing] = Field(default_factory=list)

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not self.open and not self.close:
            raise ValueError('give lines to "open" or to "close", as in open: [[5, 25]]')
        return self


class LoadStep(_Event):
    #: The load jumps.
    type: Literal["load_step"]
    #: Multiplies the load as it then is.
    factor: NonNegative
    #: Where it jumps; by default everywhere.
    buses: list[Bus] | None = None
    #: The time until the step is undone.
    duration_s: Positive | None = None


class LinkOutage(_Event):
    #: Every sample and command that leaves or arrives is lost.
    type: Literal["link_outage"]
    #: The time until the link is back.
    duration_s: Positive | None = None
    #: Cuts only these units' commands.
    ders: Annotated[list[Name], Field(min_length=1)] | None = None


class Replay(Section):
    """A part of the scenario's time, taken up in the state that a longer run had there."""

    #: The part begins so long after `time.start`. Earlier events are in force from the first tick. A stochastic profile
    #: has that hour, but new noise.
    from_s: NonNegative = 0.0
    #: For so long before it, weather, load and taps stand still and no unit trips, while the controller gets going. No
    #: energy counts in it.
    lead_in_s: NonNegative = 0.0
    #: Adds the default clouds to PV units, and the default noise to loads, that follow data with a step of 10 s or
    #: more. Their means over that step, or over 300 s if that is less, stay as they were.
    clouds: bool = False
    #: Stochastic sun and wind go on as they do in the whole scenario, and get no new noise. Loads still do.
    same_weather: bool = False
    #: The first positions of tap changers and capacitors, by their names in the archive.
    taps: dict[Name, Number] = Field(default_factory=dict)
    #: The first energy of batteries, by their names.
    stored_kwh: dict[Name, NonNegative] = Field(default_factory=dict)

    @property
    def shift_s(self) -> float:
        """From `time.start` to the run's first tick."""
        return self.from_s - self.lead_in_s

    def played_s(self, run_s: float) -> float:
        """How far the profiles have gone on from `from_s`. They stand still during the lead-in."""
        return max(run_s - self.lead_in_s, 0.0)

    def run_s(self, at_s: float) -> float:
        """When the run meets an event. One that is past is in force from the first tick."""
        if not self.shift_s and not self.from_s:
            return at_s
        return round(at_s - self.shift_s, 6) if at_s > self.from_s else 0.0


_WHOLE_RUN = Replay()


class RecordSettings(Section):
    #: Keeps one tick in this many as a row. Extremes, violation times and energies still count every tick.
    every: Count = 1
    #: Solves for the best setpoints in each row, to measure tracking. On a large feeder this takes most of the time.
    reference: bool = True


# A tag starts with "=" so that it can be told from a key in an error's location.
Der = Annotated[
    Annotated[Generator, Tag("=pv or wind")]
    | Annotated[StorageSettings, Tag("=storage")]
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
    """A whole scenario."""

    #: A whole number, by default 0. It draws the weather, the line errors and the sensor noise, each from a stream of
    #: its own. A unit's weather depends only on the seed, the profile's keys and the unit's name.
    seed: Seed = 0
    #: When the run starts, how long it lasts, and in what steps.
    time: Time = Time()
    #: The feeder. This section is required.
    grid: Grid
    #: The power flow that stands in for the real feeder, and the inverters of all units that state nothing else.
    plant: Plant = Plant()
    #: A list of the PV, wind, storage and load units. It is required, unless generators or profiles are adopted.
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
    #: How commands reach the units. These keys do not act on `droop`, `fixed` and `none`, which sit in the inverters.
    link: LinkSettings = LinkSettings()
    #: A list of what happens during the run.
    events: list[Event] = Field(default_factory=list)
    #: What the archive keeps.
    record: RecordSettings = RecordSettings()
    #: Runs a part of the scenario's time, from the state that a longer run had there. `cosim trial` writes these keys.
    #: `time.duration_s` is then the lead-in plus the part.
    replay: Replay | None = None

    @property
    def timing(self) -> Replay:
        """`replay`, or else one that changes nothing."""
        return self.replay or _WHOLE_RUN

    def moment(self, time_s: float) -> str:
        """A time in the run, as a message names it."""
        return calendar_of(self.model_dump(include={"time", "profiles", "replay"})).moment(time_s)

    @model_validator(mode="before")
    @classmethod
    def _empty_sections(cls, data: Any) -> Any:
        """A section whose lines are all commented out is an empty one. What is adopted needs no `ders`."""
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
        return {name: StochasticProfile() for name in STOCHASTIC_KEYS} | profiles
