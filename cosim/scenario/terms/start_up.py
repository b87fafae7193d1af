"""Work out a run's start-up time, during which the limits are not judged.

A run starts from setpoints of zero. The start-up is the time that the controller needs to converge from there, plus the
delays of the link and the response of the inverters.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

from controllers.protocol import has_tiers
from cosim.errors import InputError
from cosim.scenario.controller_schema import ControllerSettings
from cosim.scenario.terms.loop_terms import LoopTerms

if TYPE_CHECKING:  # the schema is slow to load, and judging an archive needs none of it
    from cosim.scenario.schema import Settings
    from grid_models import Fleet

#: The time in which the paper's controller converges [s]. A user's controller that states none gets as much.
_LOCK_ON_S = 1.5
#: After this many time constants, a first-order lag has covered over 99% of a step.
_TIME_CONSTANTS = 5
#: The time constants allowed for s(t) and c(t). At the paper's rates of 10/s they make 1.5 s.
_SCHEDULE_CONSTANTS = 15
#: The feedback corrections allowed. Each removes about nine tenths of the linear model's remaining error.
_CORRECTIONS = 5
#: The corrections allowed where Q and a reserve are used up first, which is done in damped steps.
_CORRECTIONS_IN_TIERS = 12
#: The iterations allowed in all for a controller that makes only a few at each step.
_ITERATIONS = 300
#: The round trips in which a controller that sends limits on P finds the available power.
_TRIPS_TO_THE_SUN = 2
#: The time allowed for tap changers [s]. A usual relay waits 30 to 45 s, and then needs several steps.
_TAPS_SETTLE_S = 60.0
#: The most time allowed for corrections [s]. A longer violation is no transient, however slow the controller is.
_MOST_CORRECTING_S = 60.0


def start_up_s(
    settings: Settings, fleet: Fleet, controller_class: type | None = None, regulated: bool = False
) -> float:
    """Return the start-up time [s]: what the control loop needs, or a replay's lead-in if that is longer.

    Args:
        settings: the scenario's keys.
        fleet: the DERs, whose response times and ramp limits add to the time.
        controller_class: a user's class, which may state its own `start_up_s`.
        regulated: whether tap changers or capacitors move during the run.
    """
    return max(_needed_s(settings, fleet, controller_class, regulated), settings.timing.lead_in_s)


def _needed_s(settings: Settings, fleet: Fleet, controller_class: type | None, regulated: bool) -> float:
    """Return `time.start_up_s`, or else the controller's need plus the link's delays and the inverters' lag [s]."""
    time = settings.time
    controller = settings.controller
    loop = LoopTerms.of(settings)
    if loop.start_up_s is not None:
        return loop.start_up_s
    needed_s = stated_need_s(controller_class)
    if needed_s is None:
        needed_s = built_in_need_s(controller, time.step_s)
    if controller.kind.optimises and has_tiers(fleet, fairness=settings.objective.fairness):
        needed_s = max(needed_s, _correcting_s(controller.period_s or time.step_s, _CORRECTIONS_IN_TIERS))
    if not fleet.commanded.all():  # the units with no link must converge before the others can
        law = "droop" if settings.link.fallback == "droop" else "fixed"
        needed_s += built_in_need_s(controller.model_copy(update={"type": law}), time.step_s)
    delay_s = loop.link.samples.longest_s + loop.link.commands.longest_s if controller.kind.acts else 0.0
    sends_caps = settings.measurement.samples_only or settings.measurement.available_power == "unknown"
    if sends_caps and controller.kind.optimises:
        trip_s = delay_s + (controller.period_s or time.step_s) + float(fleet.response_s.max(initial=0.0))
        needed_s = max(needed_s, _correcting_s(trip_s, _TRIPS_TO_THE_SUN), _TAPS_SETTLE_S * regulated)
    lag_s = float((_TIME_CONSTANTS * fleet.response_s + 1 / fleet.ramp_per_s).max(initial=0.0))
    return round(max(needed_s + delay_s, time.step_s) + lag_s, 9)  # no setpoint acts in the first tick


def answer_s(settings: Settings, fleet: Fleet) -> float:
    """Return the longest time [s] from a sample's arrival until the units have followed the resulting command."""
    controller = settings.controller
    step_s = settings.time.step_s
    link = LoopTerms.of(settings).link
    deciding_s = built_in_need_s(controller, step_s) if controller.kind.in_inverter else controller.period_s or step_s
    on_the_way_s = link.samples.jitter_s + link.commands.longest_s
    return deciding_s + on_the_way_s + _TIME_CONSTANTS * float(fleet.response_s.max(initial=0.0))


def stated_need_s(controller_class: type | None) -> float | None:
    """Return the class attribute `start_up_s` [s] of a user's controller, or None if it has none."""
    stated = getattr(controller_class, "start_up_s", None)
    if stated is None:
        return None
    if isinstance(stated, bool) or not isinstance(stated, Real) or not 0 <= float(stated) < math.inf:
        raise InputError("the class's start_up_s must be a number of seconds, 0 or more, as in start_up_s = 5.0")
    return float(stated)


def built_in_need_s(controller: ControllerSettings, step_s: float) -> float:
    """Return the time [s] in which a built-in controller converges, with the time step `step_s` [s]."""
    kind = controller.kind
    period_s = controller.period_s or step_s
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
    """Return the time [s] for a number of corrections, `interval_s` apart, kept between 1.5 s and 60 s."""
    return max(_LOCK_ON_S, min(corrections * interval_s, _MOST_CORRECTING_S))


class Span(NamedTuple):
    """A span holds the start-up time and the time of the last tick [s] of one of several compared runs."""

    start_up_s: float
    last_tick_s: float
    #: False for a run that keeps its own start-up, and does not affect that of the others.
    shares: bool


def shared_start_ups_s(runs: Sequence[Span]) -> list[float]:
    """Return the start-up time [s] of each run, so that compared runs are judged over the same period.

    Each run takes the longest start-up among them, unless it ends before that. A run that ends within its own start-up
    does not affect the others.
    """
    longest_s = max((run.start_up_s for run in runs if run.shares and run.start_up_s <= run.last_tick_s), default=0.0)
    return [
        longest_s if run.shares and run.start_up_s < longest_s <= run.last_tick_s else run.start_up_s for run in runs
    ]
