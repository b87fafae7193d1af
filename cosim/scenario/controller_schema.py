"""This module defines the keys of a scenario's `controller` section, and which of them each type takes.

`BUILT_IN` lists the bundled types. The loop, the reports and the studies ask a type's `Kind` what it can do, and so
need not import the controller. As in `schema.py`, the `#:` comments of the keys go into the manual.
"""

import inspect
import re
from functools import partial
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from cosim.files.fields import AnyCase, Count, Integer, NonNegative, Number, Positive, Section, Share
from cosim.scenario.text.yaml_text import with_numbers

#: The keys of the estimated network model, which all optimising controllers take.
_ESTIMATION = ("sensitivities", "feedback", "estimator", "window", "forgetting", "memory_s")
#: The keys of `pc`.
_PC = ("form", "alpha", "s0", "s_rate", "s_min", "c0", "c_rate", "c_max", *_ESTIMATION)
#: The keys of the paper's two baselines, `primal_dual` and `discrete_pc`.
_ITERATIVE = ("iterations", "sample_s", "primal_step", "dual_step", *_ESTIMATION)
#: The keys of the volt-var and volt-watt curves.
DROOP_KEYS = (
    "volt_var_pu",
    "volt_var_share",
    "volt_var_response_s",
    "volt_watt_pu",
    "volt_watt_floor",
    "volt_watt_response_s",
)


class Kind(NamedTuple):
    """A kind holds what the rest of the program needs to know of a type of controller, without loading it."""

    #: The class, as `module:name`.
    path: str
    #: The scenario keys that are passed to the class.
    keys: tuple[str, ...]
    #: False if it leaves the units uncontrolled.
    acts: bool = True
    #: Whether it is a local inverter function, which needs no link, reads only its own voltage, and gives Q priority.
    in_inverter: bool = False
    #: Whether its forecast reaches to its next sample, and not only to its next step.
    forecasts_a_sample: bool = False
    #: Whether the controller is an outside client that commands the units over Modbus, in real time.
    on_bus: bool = False

    @property
    def is_central(self) -> bool:
        """Return whether it is a central controller, which can act on branch currents and on export and import."""
        return self.acts and not self.in_inverter

    @property
    def is_judged_exactly(self) -> bool:
        """Return whether a capacity study gives it none of the verdict's tolerance, as it does not aim at a limit.

        On a feeder with little headroom the tolerance adds several per cent to the capacity. A central controller rests
        on a limit, and cannot do without it.
        """
        return not self.is_central

    @property
    def optimises(self) -> bool:
        """Return whether it is known to minimise the scenario's objective, as all with a network model do."""
        return self.takes("sensitivities")

    @property
    def counts_solves(self) -> bool:
        """Return whether its steps are made of linear solves, as those of both forms of `pc` are."""
        return self.takes("form")

    def takes(self, key: str) -> bool:
        """Return whether a key of the `controller` section is passed to this type."""
        return key in self.keys


#: The built-in controllers, by their `controller.type`.
BUILT_IN = {
    "pc": Kind("controllers.optimising:PCController", _PC),
    "primal_dual": Kind("controllers.optimising:PrimalDualController", _ITERATIVE),
    "discrete_pc": Kind("controllers.optimising:DiscretePCController", _ITERATIVE, forecasts_a_sample=True),
    "exact": Kind("controllers.optimising:ExactController", _ESTIMATION),
    "droop": Kind("controllers.local.droop:DroopController", DROOP_KEYS, in_inverter=True),
    "none": Kind("controllers.local.uncontrolled:NoControl", (), acts=False),
    "fixed": Kind("controllers.local.fixed:FixedController", ("power_factor",), in_inverter=True),
    "sunspec": Kind("", ("listen", "wait_s"), on_bus=True),
}


def kind_of(controller_type: str, base: str | None = None) -> Kind:
    """Return the kind of a `controller.type`. A user's own controller is taken to be a central one.

    Args:
        base: the built-in type from which a user's class derives, as `base_of` gives it.
    """
    if controller_type in BUILT_IN:
        return BUILT_IN[controller_type]
    if base in BUILT_IN:
        return BUILT_IN[base]._replace(path=controller_type, keys=(*BUILT_IN[base].keys, "options"))
    return Kind(controller_type, ("options",))


def base_of(controller_class: type) -> str | None:
    """Return the built-in optimising type, such as `pc`, that a class is or derives from; or None."""
    types_by_path = {kind.path: name for name, kind in BUILT_IN.items() if kind.optimises}
    paths = [f"{each.__module__}:{each.__name__}" for each in getattr(controller_class, "__mro__", ())]
    return next((types_by_path[path] for path in paths if path in types_by_path), None)


def _takes_keyword(controller_class: type, keyword: str) -> bool:
    try:
        inspect.signature(controller_class).bind_partial(None, **{keyword: None})
    except TypeError:
        return False
    return True


def built_in_any_case(name: str) -> str:
    """Return a built-in type's name in lower case, and any other name unchanged."""
    return name.strip().lower() if name.strip().lower() in BUILT_IN else name


def _rising(values: list[float]) -> list[float]:
    if any(later < earlier for earlier, later in pairwise(values)):
        raise ValueError("the voltages must rise from first to last")
    return values


def _address(text: str, least_port: int = 1) -> str:
    match = re.fullmatch(r"[\w.-]+:(\d{1,5})", text, re.ASCII)
    if match is None or not least_port <= int(match[1]) < 65536:
        raise ValueError(f'"{text}" is not an address such as 127.0.0.1:5678')
    return text


def _number_or_points(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    """Check a power factor, which is one number or the points of a cos φ(P) curve."""
    try:
        checked = check(value)
    except ValidationError:
        raise ValueError(
            "expected a number above 0 and up to 1, which absorbs reactive power; or points of P as a share of the "
            "rating and the power factor there, as in [[0.5, 1], [1, 0.9]]"
        ) from None
    if isinstance(checked, list):
        if any(later[0] <= earlier[0] for earlier, later in pairwise(checked)):
            raise ValueError("each point is [P as a share of the rating, power factor], and P must rise among them")
        if any(power_factor == 0 for _, power_factor in checked):
            raise ValueError("each point is [P as a share of the rating, power factor], and no power factor can be 0")
    return checked


def _share_or_pair(value: Any, check: ValidatorFunctionWrapHandler) -> Any:
    try:
        return check(value)
    except ValidationError:
        raise ValueError(
            "expected a share from 0 to 1, so 44% is 0.44; or a pair, supplied and absorbed, as in [0.44, 0.6]"
        ) from None


Curve = Annotated[list[Positive], AfterValidator(_rising)]
_SharePair = Annotated[list[Share], Field(min_length=2, max_length=2)]
_PowerFactor = Annotated[
    Annotated[Number, Field(gt=0, le=1)] | Annotated[list[_SharePair], Field(min_length=1)],
    WrapValidator(_number_or_points),
]


class ControllerSettings(Section):
    """The `controller` section chooses the controller and sets its parameters."""

    #: `pc`, `primal_dual`, `discrete_pc`, `exact`, `droop`, `fixed`, `none`, `sunspec`, `FILE.py:CLASS` or an entry
    #: point.
    type: Annotated[str, AfterValidator(built_in_any_case)] = "pc"
    #: The time between the controller's steps. It must be a whole number of ticks, and is one tick by default.
    period_s: Positive | None = None
    #: `lookahead` knows the true weather and load one step ahead, but no event. `extrapolate` uses only past values.
    #: `none` assumes that the present values persist.
    forecast: Annotated[Literal["lookahead", "extrapolate", "none"], AnyCase] = "lookahead"
    #: `HOST:PORT` of a controller that `cosim serve` runs.
    connect: Annotated[str, AfterValidator(_address)] | None = None
    #: How long to wait for each answer of the controller at `connect`.
    timeout_s: Positive = 5.0
    #: Where the Modbus devices listen. Port 0 picks a free one.
    listen: Annotated[str, AfterValidator(partial(_address, least_port=0))] = "127.0.0.1:5020"
    #: How long the run waits for a first client.
    wait_s: NonNegative = 0.0
    #: A map of arguments for your own class.
    options: Annotated[dict[str, Any], BeforeValidator(with_numbers)] = Field(default_factory=dict)

    #: The form of the prediction-correction step. `barrier` is the paper's own, which fails to hold a binding limit on
    #: AC. It does not accept `capability: circle`, or limits on loading, export or import.
    form: Annotated[Literal["multiplier", "barrier"], AnyCase] = "multiplier"
    #: The rate at which errors are corrected [1/s].
    alpha: Positive = 100.0
    #: At the start, the limits are relaxed by s(t) = `s0`·e^(−`s_rate`·t).
    s0: Positive = 2.0
    #: The rate at which s shrinks [1/s].
    s_rate: Positive = 10.0
    #: The lower bound of s; by default 0, or 1e-5 for `barrier`.
    s_min: NonNegative | None = None
    #: The barrier parameter grows as c(t) = `c0`·e^(`c_rate`·t). The larger it is, the closer the controller goes to a
    #: limit.
    c0: Annotated[Number, Field(ge=1e-6, le=1e16)] = 1.0
    #: The rate at which c grows [1/s].
    c_rate: NonNegative = 10.0
    #: The cap on c; by default 1e12, or 1e8 for `barrier`.
    c_max: Annotated[Number, Field(ge=1e-6, le=1e16)] | None = None

    #: The source of the sensitivities of voltage to power. `estimated` and `rated` use the linear model (LinDistFlow)
    #: with estimated or rated line impedances. `jacobian` uses the AC equations with rated impedances, and `ac` with
    #: estimated ones.
    sensitivities: Annotated[Literal["estimated", "rated", "jacobian", "ac"], AnyCase] = "estimated"
    #: Output feedback: corrects the model so that it agrees with the measured voltages.
    feedback: bool = True
    #: How `sensitivities: estimated` fits the line impedances: `guarded`, or the paper's `window`, which is for up to
    #: 1,000 buses.
    estimator: Annotated[Literal["guarded", "window"], AnyCase] = "guarded"
    #: How many earlier samples `estimator: window` fits.
    window: Annotated[Integer, Field(ge=0, le=1000)] = 1
    #: The forgetting factor of `estimator: window`: the weight of each sample relative to the next newer one.
    forgetting: Annotated[Number, Field(gt=0, le=1)] = 1.0
    #: The time over which `estimator: guarded` averages.
    memory_s: Positive = 5.0

    #: The number of iterations for each sample. By default it iterates until it has converged, at most 3,000 times.
    iterations: Count | None = None
    #: The time between samples; by default 1 s, or one period for `primal_dual` with `iterations`.
    sample_s: Positive | None = None
    #: Multiplies the setpoints' step size, which is worked out from the feeder.
    primal_step: Positive = 1.0
    #: Scales the step size of the Lagrange multipliers. Lower it if the loop oscillates.
    dual_step: Positive = 1.5

    #: The four voltages at the corners of the volt-var curve.
    volt_var_pu: Annotated[Curve, Field(min_length=4, max_length=4)] = Field(default=[0.92, 0.98, 1.02, 1.08])
    #: The curve's largest Q, as a share of the nameplate rating; or a pair, for supplied and absorbed Q.
    volt_var_share: Annotated[Share | _SharePair, WrapValidator(_share_or_pair)] = 0.44
    #: The volt-var response time, in which Q covers 90% of a step.
    volt_var_response_s: Positive = 5.0
    #: The two voltages of the volt-watt curve. Between them, the limit on P falls from the rating, or from
    #: `inverter_kva` if that is less, to `volt_watt_floor`.
    volt_watt_pu: Annotated[Curve, Field(min_length=2, max_length=2)] = Field(default=[1.06, 1.10])
    #: The limit on P at the end of the volt-watt curve, as a share of the limit at its start.
    volt_watt_floor: Share = 0.0
    #: The volt-watt response time, in which P covers 90% of a step.
    volt_watt_response_s: Positive = 10.0

    #: The fixed cos φ at which PV and wind units absorb Q. For a cos φ(P) curve, give points of P as a share of the
    #: rating and the power factor there, as in `[[0.5, 1], [1, 0.9]]`.
    power_factor: _PowerFactor = 1.0

    # No key: the built-in type from which a user's class derives. It is known once `for_class` has seen the class.
    _base: str | None = PrivateAttr(default=None)

    @property
    def base(self) -> str | None:
        """Return the built-in type, such as `pc`, from which a user's class derives."""
        return self._base

    @property
    def kind(self) -> Kind:
        """Return what is known of this type of controller."""
        return kind_of(self.type, self._base)

    def for_class(self, controller_class: Any) -> Self:
        """Return the settings for the class that `type` names.

        A subclass of a built-in optimising controller is of that controller's kind. It keeps those of its keys that
        its constructor takes, and the others go back to their defaults.
        """
        base = base_of(controller_class)
        if base is None or self.type in BUILT_IN:
            return self
        kept = self.model_fields_set - set(self._keys_refused_by(controller_class))
        settings = self.model_construct(**{key: getattr(self, key) for key in kept})
        settings._base = base
        return settings

    def keys_lost_on(self, controller_class: Any) -> str | None:
        """Return a notice if a subclass of a built-in controller cannot take some of its stated keys."""
        defaults = type(self)()
        refused = self._keys_refused_by(controller_class)
        lost = [f"controller.{key}" for key in refused if getattr(self, key) != getattr(defaults, key)]
        if not lost:
            return None
        return (
            f"{controller_class.__name__} runs without {', '.join(lost)}, which its constructor does not take; "
            "give it **keys, and pass them on with super().__init__(setup, **keys)"
        )

    def _keys_refused_by(self, controller_class: Any) -> list[str]:
        keys = self._stated(base_of(controller_class))
        return [key for key in keys if not _takes_keyword(controller_class, key)]

    def _stated(self, built_in_type: str | None) -> list[str]:
        """Return those keys of a built-in type that the scenario states."""
        keys = BUILT_IN[built_in_type].keys if built_in_type else ()
        return [key for key in keys if key in self.model_fields_set and getattr(self, key) is not None]

    def arguments(self) -> dict[str, Any]:
        """Return the keywords that this type's class is built with. The keys of other types are ignored.

        A user's subclass gets only the keys that are stated, since it may have defaults of its own.
        """
        if self.type not in BUILT_IN:
            return {key: getattr(self, key) for key in self._stated(self._base)} | self.options
        return {key: getattr(self, key) for key in self.kind.keys if getattr(self, key) is not None}

    def horizon_s(self, step_s: float) -> float:
        """Return how far the forecast reaches [s], in a run with the time step `step_s` [s].

        It reaches to the middle of the ticks in which the new setpoints will act, or for `discrete_pc` to the next
        sample.
        """
        period_s = self.period_s or step_s
        if self.forecast == "none":
            return 0.0
        if self.kind.forecasts_a_sample:
            return self.sample_s or max(1, round(1.0 / period_s)) * period_s
        return (period_s + step_s) / 2

    def in_effect(self) -> dict[str, Any]:
        """Return the keys that affect this type of controller, with their values."""
        link = ("connect", "timeout_s") if self.connect else ()
        keys = self.kind.keys
        if self.type not in BUILT_IN:
            # A class that lives with a server may derive from any controller, so the server is told all their keys.
            bases = [name for name, kind in BUILT_IN.items() if kind.optimises and (self.connect or name == self._base)]
            keys = ("options", *(key for base in bases for key in self._stated(base)))
        return self.model_dump(mode="json", include={"type", "period_s", "forecast", *link, *keys})
