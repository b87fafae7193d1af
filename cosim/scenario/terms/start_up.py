"""How long a run's start-up lasts: the time that its loop needs, from setpoints of zero, before it can be judged."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

from controllers.protocol import has_tiers
from cosim.errors import InputError
from cosim.scenario.controller_schema import ControllerSettings
from cosim.scenario.terms.link_terms import LinkTerms

if TYPE_CHECKING:  # the schema is slow to load, and judging an archive needs none of it
    from cosim.scenario.schema import Settings
    from grid_models import Fleet

_LOCK_ON_S = 1.5  # of the paper's controller; a user's that states no need gets as much
_TIME_CONSTANTS = 5  # after which a first-order lag has covered over 99% of a step
_SCHEDULE_CONSTANTS = 15  # of s(t) and c(t), which at the paper's rates makes its lock-on
_CORRECTIONS = 5  # each takes about nine tenths off the error that the linear model left
_CORRECTIONS_IN_TIERS = 12  # where Q and a reserve are used up first, in steps that are damped
_ITERATIONS = 300  # of a controller that makes only a few at each step
_TRIPS_TO_THE_SUN = 2  # round trips in which caps find the sun
_TAPS_SETTLE_S = 60.0  # a usual relay waits 30 to 45 s before its first move, and then needs some more steps
_MOST_CORRECTING_S = 60.0  # a violation that lasts longer is no transient, however seldom the controller looks


def start_up_s(
    settings: Settings, fleet: Fleet, controller_class: type | None = None, regulated: bool = False
) -> float:
    """What the loop needs, or a replay's lead-in if that is longer. A `regulated` feeder's taps move."""
    return max(_needed_s(settings, fleet, controller_class, regulated), settings.timing.lead_in_s)


def _needed_s(settings: Settings, fleet: Fleet, controller_class: type | None, regulated: bool) -> float:
    """`time.start_up_s`, or else what the controller needs, and what late messages and slow inverters add."""
    time, controller = settings.time, settings.controller
    if time.start_up_s is not None:
        return time.start_up_s
    if time.settle:
        return 0.0
    needed_s = stated_need_s(controller_class)
    if needed_s is None:
        needed_s = built_in_need_s(controller, time.step_s)
    if controller.kind.optimises and has_tiers(fleet, fairness=settings.objective.fairness):
        needed_s = max(needed_s, _correcting_s(controller.period_s or time.step_s, _CORRECTIONS_IN_TIERS))
    if not fleet.commanded.all():  # the units with no link must stand where they will before the rest can
        law = "droop" if settings.link.fallback == "droop" else "fixed"
        needed_s += built_in_need_s(controller.model_copy(update={"type": law}), time.step_s)
    link = LinkTerms.of(settings)
    delay_s = link.samples.longest_s + link.commands.longest_s if controller.kind.acts else 0.0
    sends_caps = settings.measurement.samples_only or settings.measurement.available_power == "unknown"
    if sends_caps and controller.kind.optimises:
        trip_s = delay_s + (controller.period_s or time.step_s) + float(fleet.response_s.max(initial=0.0))
        needed_s = max(needed_s, _correcting_s(trip_s, _TRIPS_TO_THE_SUN), _TAPS_SETTLE_S * regulated)
    lag_s = float((_TIME_CONSTANTS * fleet.response_s + 1 / fleet.ramp_per_s).max(initial=0.0))
    return round(max(needed_s + delay_s, time.step_s) + lag_s, 9)  # no setpoint acts in the first tick


def answer_s(settings: Settings, fleet: Fleet) -> float:
    """The longest that it takes from a sample's arrival until the units have followed the answer to it."""
    controller, step_s, link = settings.controller, settings.time.step_s, LinkTerms.of(settings)
    deciding_s = built_in_need_s(controller, step_s) if controller.kind.in_inverter else controller.period_s or step_s
    on_the_way_s = link.samples.jitter_s + link.commands.longest_s
    return deciding_s + on_the_way_s + _TIME_CONSTANTS * float(fleet.response_s.max(initial=0.0))


def stated_need_s(controller_class: type | None) -> float | None:
    """The class attribute `start_up_s` of a user's controller, if it has one."""
    stated = getattr(controller_class, "start_up_s", None)
    if stated is None:
        return None
    if isinstance(stated, bool) or not isinstance(stated, Real) or not 0 <= float(stated) < math.inf:
        raise InputError("the class's start_up_s must be a number of seconds, 0 or more, as in start_up_s = 5.0")
    return float(stated)


def built_in_need_s(controller: ControllerSettings, step_s: float) -> float:
    kind, period_s = controller.kind, controller.period_s or step_s
    if not kind.acts:
        return 0.0
    if kind.takes("power_factor"):
        return period_s
    if kind.in_inverter:
        # Volt-var has then covered 99% of a step. Volt-watt's steep curve makes it quicker than its open loop.
        return max(2 * controller.volt_var_response_s, controller.volt_watt_response_s)
    if kind.takes("s_rate"):
        slowest_rate = min(controller.s_rate, controller.c_rate or math.inf)
        return max(_correcting_s(period_s), _SCHEDULE_CONSTANTS / slowest_rate, _TIME_CONSTANTS / controller.alpha)
    if kind.takes("sample_s"):
        at_every_step = controller.iterations and not kind.forecasts_a_sample
        sample_s = controller.sample_s or (period_s if at_every_step else max(period_s, 1.0))
        samples = _ITERATIONS / controller.iterations if controller.iterations else 0
        return _correcting_s(sample_s, max(samples, _CORRECTIONS))
    return _correcting_s(period_s)


def _correcting_s(interval_s: float, corrections: float = _CORRECTIONS) -> float:
    return max(_LOCK_ON_S, min(corrections * interval_s, _MOST_CORRECTING_S))


class Span(NamedTuple):
    """A run among others."""

    start_up_s: float
    last_tick_s: float
    shares: bool  #: False for one that must keep its own start-up, and has no say in the others'


def shared_start_ups_s(runs: Sequence[Span]) -> list[float]:
    """The longest among them, for each that is long enough. One that is all start-up has no say."""
    longest_s = max((run.start_up_s for run in runs if run.shares and run.start_up_s <= run.last_tick_s), default=0.0)
    return [
        longest_s if run.shares and run.start_up_s < longest_s <= run.last_tick_s else run.start_up_s for run in runs
    ]
