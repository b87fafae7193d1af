"""This module finds the hard moments of a trial's long runs, and puts a window of time around each for replaying.

A hard moment is an event, or an extreme of voltage, loading, exchange, curtailment or ramp. The long runs also give the
tap positions and the stored energy from which a replay starts.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cosim.archive.layout import UNCONTROLLED
from cosim.archive.reader import Archive
from cosim.scenario.clock import Start, calendar_of
from cosim.scenario.load import Scenario
from cosim.scenario.schema import Settings
from cosim.studies.trial import ramp
from cosim.topics.figures import RunMetrics
from grid_models.arrays import Floats

#: Only this many events and ends of events get a window, since each is replayed for every pairing and seed.
MOST_EVENTS = 4
#: The reason for the window in which the net power changes most from one row to the next.
STEEPEST_RAMP = "the steepest ramp"

#: Less curtailment, shedding or ramp than this [kW] is round-off, and makes no hard moment.
_LEAST_KW = 1e-3
#: The length of a day [s].
_DAY_S = 86_400


class Moment(NamedTuple):
    """A moment is a time of the scenario [s] that is worth replaying, with the reason in words."""

    reason: str
    time_s: float
    state_s: float | None = None  #: the row to start from, if not the one nearest the window's start
    weather_seed: int | None = None  #: as in `Window`


@dataclass(frozen=True)
class Window:
    """A window is a stretch of the scenario's time that is replayed, around one or more moments."""

    from_s: float
    length_s: float
    reasons: tuple[str, ...] = ()  #: none for a short scenario, which is its own window
    when: str = ""  #: the time of its first moment, in words
    state_s: float = 0.0  #: the time of the long run whose taps and stored energy it starts from [s]
    weather_seed: int | None = None  #: the seed on which it has the long run's sun and wind, if any

    @property
    def name(self) -> str:
        """Return the window's reasons and its time, in words."""
        if not self.reasons:
            return "the whole scenario"
        *others, last = self.reasons
        return f"{', '.join(others)}{' and ' * bool(others)}{last} ({self.when})"


class State(NamedTuple):
    """A state holds the tap positions and the stored energy by name, as the scenario's `replay` section takes them."""

    taps: dict[str, float]
    stored_kwh: dict[str, float]


@dataclass(frozen=True, eq=False)
class LongRun:
    """A long run holds what the trial needs of each row of one controller's run through the whole scenario.

    Its `hardness` has a series for each reason for a window, in which a larger value is a harder moment.
    """

    time_s: Floats
    hardness: dict[str, Floats]  #: by the reason for a window; NaN where a row gives no such reason
    taps: dict[str, Floats]
    stored_kwh: dict[str, Floats]

    @classmethod
    def of(cls, result: Archive) -> Self:
        """Return the long run in an archive, `result`. Rows within the start-up cannot be hard moments."""
        wanted = ("bus/v_ac_pu", "line/current_a", "der/available_kw", "der/p_kw", "bus/load_kw", "grid/source_kw")
        wanted_of_loads = ["der/p_min_kw"] * bool(result.is_load.any())
        names = [name for name in (*wanted, *wanted_of_loads, UNCONTROLLED) if name in result.series]
        blocks = [dict(_hardness(result, block)) for block in result.blocks(names)]
        hardness = {reason: np.concatenate([block[reason] for block in blocks]) for reason in blocks[0]}
        net_kw = hardness.pop("net")
        time_s = result.array("time_s")
        hardness[STEEPEST_RAMP] = _above_round_off(abs(np.diff(net_kw, prepend=net_kw[0])))
        starting = time_s < min(result.start_up_s, time_s[-1])
        hardness = {reason: np.where(starting, np.nan, values) for reason, values in hardness.items()}
        taps = {}
        if "tap/position" in result.series:
            taps = dict(zip(result.labels("tap"), result.array("tap/position").T, strict=True))
        batteries = np.array(result.labels("der"))[result.storage].tolist()
        stored_kwh = result.array("der/energy_kwh")[:, result.storage].T
        return cls(time_s, hardness, taps, dict(zip(batteries, stored_kwh, strict=True)))

    @cached_property
    def reach_s(self) -> float:
        """Return the time [s] one row after the last. If the run failed, that is where it did."""
        return float(self.time_s[-1] + np.diff(self.time_s).max(initial=0.0))

    def state_at(self, time_s: float) -> State:
        """Return the tap positions and the stored energy in the row that is nearest to `time_s` [s]."""
        row = abs(self.time_s - time_s).argmin()
        taps = {name: float(positions[row]) for name, positions in self.taps.items()}
        return State(taps, {name: round(float(kwh[row]), 6) for name, kwh in self.stored_kwh.items()})


def _hardness(result: Archive, rows: Mapping[str, np.ndarray]) -> Iterator[tuple[str, Floats]]:
    """Yield each reason for a window, with a series over a block of rows in which larger is harder.

    The last, "net", is the available power less the load [kW], from which the caller finds the ramps.
    """
    objective = result.objective
    feeder = result.feeder
    voltage = rows["bus/v_ac_pu"][:, objective.limited(feeder.n_buses)]
    yield "the highest voltage", np.fmax.reduce(voltage, axis=1)
    yield "the lowest voltage", -np.fmin.reduce(voltage, axis=1)
    loading = rows["line/current_a"] / (feeder.rating * feeder.base_a)
    yield "the highest loading", np.fmax.reduce(loading, axis=1, initial=np.nan)
    if objective.max_export_kw is not None:
        yield "the most export", -rows["grid/source_kw"]
    if objective.max_import_kw is not None:
        yield "the most import", rows["grid/source_kw"]
    curtailed_kw = (rows["der/available_kw"] - rows["der/p_kw"])[:, result.is_generator].sum(axis=1)
    yield "the most curtailment", _above_round_off(curtailed_kw)
    demand_kw = -rows["der/p_min_kw"][:, result.is_load].sum(axis=1) if result.is_load.any() else 0.0
    if result.is_load.any():
        yield "the peak of the load", rows["bus/load_kw"].sum(axis=1) + demand_kw
        yield "the most shedding", _above_round_off(demand_kw + rows["der/p_kw"][:, result.is_load].sum(axis=1))
    # The feeder's own violations may be the extremes above, and then none of them is a moment that tries the DERs.
    offered_kw = rows["der/available_kw"].sum(axis=1) * ("no_der" in result.attrs)
    yield "the most sun and wind", _above_round_off(offered_kw)
    uncontrolled_kw = rows[UNCONTROLLED].sum(axis=1) if UNCONTROLLED in rows else 0.0
    yield "net", rows["der/available_kw"].sum(axis=1) + uncontrolled_kw - rows["bus/load_kw"].sum(axis=1) - demand_kw


def _above_round_off(kw: Floats) -> Floats:
    """Return some powers [kW], with NaN for those that are not above `_LEAST_KW`."""
    return np.where(kw > _LEAST_KW, kw, np.nan)


def extremes(runs: list[LongRun], scenario: Scenario) -> Iterator[Moment]:
    """Yield the hardest moment of any of the long `runs` of a `scenario`, for each reason that has one."""
    time_s = np.concatenate([run.time_s for run in runs])
    for reason in dict.fromkeys(reason for run in runs for reason in run.hardness):  # an option may have more limits
        hardness = np.concatenate([run.hardness.get(reason, np.full(len(run.time_s), np.nan)) for run in runs])
        if np.isnan(hardness).all():
            continue
        row = np.nanargmax(hardness)
        if reason == STEEPEST_RAMP:  # a run's first row has no ramp, so the row before is of the same run
            yield _ramp_moment(scenario, float(time_s[row - 1]), float(time_s[row]))
        else:
            yield Moment(reason, float(time_s[row]))


def _ramp_moment(scenario: Scenario, from_s: float, to_s: float) -> Moment:
    """Return the moment of the steepest change between two rows, to the nearest second.

    On the long run's seed, its window keeps the same clouds.
    """
    keeps_weather = ramp.units_with_invented_weather(scenario) > 0 and ramp.can_keep_weather(scenario, to_s)
    seed = scenario.settings.seed if keeps_weather else None
    return Moment(STEEPEST_RAMP, float(round(ramp.steepest_moment_s(scenario, from_s, to_s))), weather_seed=seed)


def hidden_extremes(runs: list[RunMetrics]) -> Iterator[Moment]:
    """Yield the moments at which the DERs break a limit worst, where a violation with no DER may hide them."""
    broken = [check for run in runs if run.no_der for check in run.no_der.der_checks if check.broken]
    worst = {check.name: check for check in sorted(broken, key=lambda check: check.excess)}
    for check in worst.values():
        yield Moment(f"the worst {check.kind} that the DERs cause", check.time_s or 0.0)


def event_moments(settings: Settings) -> list[Moment]:
    """Return a moment for each event in the `settings` and for each end of one, in order of time.

    Its window starts from the state of a row before the event, which the event has not yet changed.
    """
    time = settings.time
    moments = dict[float, str]()
    for event in settings.events:
        moments.setdefault(event.at_s, f"the {event.type}")
        lasts_s = getattr(event, "duration_s", None)
        if lasts_s:
            moments.setdefault(event.at_s + lasts_s, f"the end of the {event.type}")
    return [
        Moment(reason, at_s, float((np.ceil(at_s / time.step_s) - 1) * time.step_s))
        for at_s, reason in sorted(moments.items())
        if 0 < at_s < time.duration_s
    ]


def windows_around(moments: list[Moment], length_s: float, end_s: float, settings: Settings) -> list[Window]:
    """Return windows with the moments in their middles, as far as the scenario's time allows, in order of time.

    Args:
        moments: the most important first. One joins an earlier window if its own would start within a third of a length
            of it.
        length_s: the length of a window [s].
        end_s: the time by which the windows should end [s].
        settings: the scenario's, for the date and time in a window's name.
    """
    windows: list[Window] = []
    for moment in moments:
        from_s = max(min(moment.time_s - length_s / 2, end_s - length_s), 0.0)
        near = next((at for at, window in enumerate(windows) if abs(window.from_s - from_s) <= length_s / 3), None)
        if near is None:
            state_s = from_s if moment.state_s is None else min(from_s, moment.state_s)
            when = _when(settings, moment.time_s)
            windows.append(Window(from_s, length_s, (moment.reason,), when, state_s, moment.weather_seed))
        elif moment.reason not in windows[near].reasons:
            window = windows[near]
            seed = window.weather_seed if moment.weather_seed is None else moment.weather_seed
            windows[near] = replace(window, reasons=(*window.reasons, moment.reason), weather_seed=seed)
    return sorted(windows, key=lambda window: window.from_s)


def _when(settings: Settings, time_s: float) -> str:
    """Return a time of the scenario [s] by its calendar, or else as a day and a time of day."""
    calendar = calendar_of(settings.model_dump(include={"time", "profiles"}))
    if calendar.start:
        return calendar.moment(time_s)
    day, second = divmod(round(Start.parse(settings.time.start).seconds + time_s), _DAY_S)
    clock = f"{second // 3600:02}:{second // 60 % 60:02}"
    return f"day {day + 1}, {clock}" if day else clock
