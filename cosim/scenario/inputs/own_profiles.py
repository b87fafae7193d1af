"""Apply `grid.adopt_profiles`, with which loads and generators follow the feeder's own time series.

These are SimBench profiles or OpenDSS load shapes. This module finds the run's period in them, and makes schedules.
"""

import datetime as dt
from collections.abc import Collection
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from cosim.scenario.checks.checker import Checker
from cosim.scenario.clock import Calendar, Start, duration
from cosim.scenario.grid.network import Networks
from cosim.scenario.inputs.schedules import PowerSchedule, Quantity, Summand
from grid_models import FeederError
from grid_models.ac.profiles import OwnProfiles, ProfiledElement, ProfiledNetwork, TimeGrid
from grid_models.network.feeder import Feeder

#: The key at which this module's mistakes are reported.
_KEY = ("grid", "adopt_profiles")
#: The samples kept on each side of the run, since they shape the interpolated curve within it.
_MARGIN = 2
#: A run may end this long after the profiles do [s], which is only round-off.
_ROUND_OFF_S = 1e-6
#: A smaller power [kW] is only round-off.
_ROUND_OFF_KW = 1e-8
#: A profile may leave the range 0 to 1 by this much without a notice. SimBench's generation dips to -1e-5.
_NEGLIGIBLE_SHARE = 1e-4


def read_own_profiles(checker: Checker, grid: Networks) -> OwnProfiles | None:
    """Return the part of the feeder's profiles that the run needs, timed from its start; or None if unused.

    The profiles' date and time zone are filled into the checker's settings, where the scenario leaves them open.
    """
    network = grid.network
    wanted = checker.settings.grid.adopt_profiles
    if not (
        isinstance(network, ProfiledNetwork) and (network.can_follow_profiles() if wanted else network.has_profiles())
    ):
        if wanted:
            checker.refuse(
                _KEY,
                "the feeder has no profiles of its own, as SimBench's have, or load shapes; give yours under profiles",
            )
        return None
    if not wanted:
        checker.notice("the feeder has profiles of its own, which are not used; set grid.adopt_profiles: true for them")
        return None
    try:
        own = network.own_profiles({unit.name for unit in grid.adopted}, _span(checker), checked=checker.compares)
    except FeederError as error:
        checker.refuse(_KEY, str(error))
        return None
    for notice in own.notices:
        checker.notice(f"grid.adopt_profiles: {notice}")
    return own if "time" in checker.broken or own.start is None else _during_run(checker, own, own.start)


def _span(checker: Checker) -> TimeGrid:
    """Return the times at which the run needs the profiles, without a replay's lead-in."""
    time = checker.settings.time
    timing = checker.settings.timing
    lead_in_ticks = int(timing.lead_in_s / time.step_s)
    return TimeGrid(time.start_s + timing.from_s, time.step_s, max(time.ticks - lead_in_ticks, 1), time.settle)


def _during_run(checker: Checker, own: OwnProfiles, first: dt.datetime) -> OwnProfiles:
    """Cut profiles that begin at the date `first` to the run's period, and refuse a run outside them."""
    time = checker.settings.time
    timing = checker.settings.timing
    if time.time_zone is None and isinstance(first.tzinfo, ZoneInfo):
        time = time.model_copy(update={"time_zone": first.tzinfo.key})
    if Start.parse(time.start).date is None:
        time = time.model_copy(update={"start": f"{first.date()} {time.start.strip()}"})
        checker.notice(f"time.start has no date, so the run starts on the first day of the profiles, {first.date()}")
    try:
        begins = Calendar.of(time.start, time.time_zone).at(timing.from_s)
    except ValueError as error:
        checker.refuse(("time", "start"), str(error))
        return own
    checker.settings = checker.settings.model_copy(update={"time": time})

    if first.tzinfo is None or begins.tzinfo is None:
        offset = begins.replace(tzinfo=None) - first.replace(tzinfo=None)
    else:
        offset = begins.astimezone(dt.UTC) - first.astimezone(dt.UTC)
    time_s = own.time_s - offset.total_seconds()
    last_tick_s = timing.played_s((time.ticks - 1) * time.step_s)
    calendar = Calendar(first)
    span = f"the feeder's profiles go from {calendar.moment(0)} to {calendar.moment(own.time_s[-1])}"
    if not time_s[0] <= 0 <= time_s[-1]:
        why = "; they are not moved to another year, whose weekdays and clock changes differ"
        checker.refuse(("time", "start"), f"{span}, so start within them{why * (begins.year != first.year)}")
    elif last_tick_s > time_s[-1] + _ROUND_OFF_S:
        most_s = (time_s[-1] // time.step_s + 1) * time.step_s
        checker.refuse(("time", "duration_s"), f"{span}, so at most {most_s:.10g} ({duration(most_s)}) from this start")
    else:
        before, after = np.searchsorted(time_s, [0, last_tick_s], side="right")
        kept = slice(max(before - 1 - _MARGIN, 0), after + 1 + _MARGIN)
        return replace(own, time_s=time_s[kept], shapes=own.shapes[kept])
    return own


def own_schedules(
    checker: Checker, own: OwnProfiles, feeder: Feeder, buses: Collection[int], units: dict[int, int | None]
) -> list[PowerSchedule]:
    """Return two schedules: the powers that follow the feeder's profiles, and those that stay constant.

    Uncontrolled generation is included at every bus.

    Args:
        checker: takes the notices.
        own: the feeder's profiles.
        feeder: gives the nominal loads and the per-unit base.
        buses: the positions of the buses whose load follows these profiles.
        units: for each unit's position, the index of its shape, or None if it stays at its rating.
    """
    position = feeder.positions()
    varying = [Summand(shape, "offered", unit, 1.0) for unit, shape in units.items() if shape is not None]
    steady = [Summand(0, "offered", unit, 1.0) for unit, shape in units.items() if shape is None]
    shares = own.shapes[:, sorted({term.curve for term in varying})]
    if shares.min(initial=0) < -_NEGLIGIBLE_SHARE or shares.max(initial=0) > 1 + _NEGLIGIBLE_SHARE:
        checker.notice(
            f"grid.adopt_profiles: the units' profiles go from {shares.min():.4g} to {shares.max():.4g} of the rating, "
            "and their available power is clipped to between 0 and 1"
        )

    kinds: dict[Quantity, tuple[list[ProfiledElement], np.ndarray]] = {
        "load_p": (own.load_p, feeder.load_p),
        "load_q": (own.load_q, feeder.load_q),
        "surplus": (own.generation, np.zeros(feeder.n_buses)),
        "surplus_q": (own.generation_q, np.zeros(feeder.n_buses)),
    }
    for quantity, (followers, nominal) in kinds.items():
        rest = nominal.copy()  # what follows no shape
        applies = range(feeder.n_buses) if quantity.startswith("surplus") else buses
        for follower in followers:
            place = position[follower.bus]
            scale = follower.nominal if follower.scale is None else follower.scale
            rest[place] -= follower.nominal / feeder.base_kw
            if place in applies:
                varying.append(Summand(follower.shape, quantity, place, scale / feeder.base_kw))
        places = np.flatnonzero(abs(rest) * feeder.base_kw > _ROUND_OFF_KW).tolist()
        steady += [Summand(0, quantity, place, rest[place]) for place in places if place in applies]
    return [PowerSchedule(own.time_s, own.shapes, varying), PowerSchedule.constant(steady)]
