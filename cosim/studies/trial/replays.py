"""A replay runs one window of a scenario in short time steps, after a lead-in that is not judged.

A `Pairing` and a `Case` together give its scenario, and `Replayed` judges its outcome.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from cosim.scenario.clock import first_tick_at
from cosim.studies.runs import Run
from cosim.studies.trial.windows import State, Window
from cosim.studies.worker import Outcome
from cosim.topics.figures import RunMetrics
from cosim.topics.no_der import NoDer
from cosim.topics.topic import Check

#: The lead-in lasts this many of the controller's start-ups, so that the loop has settled when the window begins.
_START_UPS = 3
#: The shortest lead-in [ticks], for controllers with little or no start-up.
_LEAST_TICKS = 60
#: A longer delay lengthens the start-up. The lead-in then lasts at least this many of the longer start-ups.
_LEAST_START_UPS = 2
#: The length of an outage of the link [s], unless the window is shorter or the units' timeout needs more.
_OUTAGE_S = 120.0
#: An outage goes on for this long after the timeout [s], so that the fallback is tested.
_IN_FALLBACK_S = 60.0
#: A replay goes on for this long after an outage [s], so that the return of the link is tested.
_RECOVERY_S = 30.0
#: An outage is not stretched to reach a timeout longer than this [s], which keeps the replay short.
_LONGEST_TIMEOUT_S = 600.0


class Outage(NamedTuple):
    """An outage is a time in which the link is down."""

    after_s: float  #: from the window's start
    length_s: float


@dataclass(frozen=True)
class Case:
    """A case is one replay of a pairing: its window, its starting state, its seed, and any test of the link."""

    window: Window
    state: State
    seed: int
    delay_ticks: int | None = None  #: each way, in place of those of the conditions
    outage: Outage | None = None


@dataclass(frozen=True, eq=False)
class Pairing:
    """A pairing is one controller under one set of field conditions. Its replays are variations of its `template`."""

    controller: str
    conditions: str
    template: Run
    changes: dict[str, Any]  #: the keys that the trial sets, other than those of a case
    needed_s: float  #: the start-up that the controller needs, or the scenario's own if that is longer [s]
    clouds: bool  #: whether its profiles are coarser than its ticks, so that seeded clouds and load noise are added
    last_data_s: float  #: the last time for which the profiles have data [s]; infinite if none is read from data
    uses_link: bool  #: whether the controller commands any unit over the link, and does not sit in the inverters

    @property
    def step_s(self) -> float:
        """Return the time step of the replays [s]."""
        return self.template.data["time"]["step_s"]

    @property
    def period_s(self) -> float:
        """Return the time between the controller's steps [s]."""
        return self.template.data["controller"]["period_s"] or self.step_s

    @property
    def round_trip_s(self) -> float:
        """Return the delay of a measurement plus that of a command [s], each rounded up to whole ticks."""
        ticks = sum(first_tick_at(self.template.data[way]["delay_s"], self.step_s) for way in ("measurement", "link"))
        return round(ticks * self.step_s, 9)

    @property
    def timeout_s(self) -> float | None:
        """Return how long the units wait for a command before their fallback [s], or None if there is no timeout."""
        return self.template.data["link"].get("timeout_s")

    def scenario(self, case: Case) -> dict[str, Any]:
        """Return the scenario of a `case`, as a map that `cosim.run` takes."""
        return self.template.data | self._sections(case)

    def run(self, case: Case, *, rows: int = 1) -> Run:
        """Return the run of a `case`, which records about `rows` rows at most. Its totals still count every tick."""
        sections = self._sections(case)
        every = math.ceil(first_tick_at(sections["time"]["duration_s"], self.step_s) / rows)
        return self.template.varied(sections | {"record": {"every": every, "reference": False}})

    def with_outage(self, case: Case, after_s: float) -> Case:
        """Return a case with an outage of the link, long enough for the units to reach their fallback.

        Args:
            case: the case without the outage. Its window grows to fit.
            after_s: the time from the window's start to the outage [s]. It is brought forward if the data end too soon.
        """
        length_s = min(_OUTAGE_S, case.window.length_s)
        if self.timeout_s and self.timeout_s <= _LONGEST_TIMEOUT_S:
            length_s = max(length_s, self.timeout_s + _IN_FALLBACK_S)
        room_s = self.last_data_s - case.window.from_s
        after_s = max(min(after_s, room_s - length_s - _RECOVERY_S), self.step_s)
        window = replace(case.window, length_s=max(case.window.length_s, after_s + length_s + _RECOVERY_S))
        return replace(case, window=window, outage=Outage(after_s, max(min(length_s, room_s - after_s), self.step_s)))

    def played_s(self, window: Window) -> float:
        """Return how much of a `window` is replayed [s], in whole ticks of which the last is within the data."""
        ticks = first_tick_at(window.length_s, self.step_s)
        room_s = self.last_data_s - window.from_s
        if math.isfinite(room_s):
            ticks = min(ticks, math.floor(room_s / self.step_s + 1e-9) + 1)
        return round(ticks * self.step_s, 9)

    def _sections(self, case: Case) -> dict[str, Any]:
        """Return the sections of the template that a case replaces."""
        data = self.template.data
        window = case.window
        delays = {name: data[name] for name in ("measurement", "link")}
        lead_in_s = max(_START_UPS * self.needed_s, _LEAST_TICKS * self.step_s)
        if case.delay_ticks is not None:
            delay_s = round(case.delay_ticks * self.step_s, 9)
            delays = {name: keys | {"delay_s": delay_s} for name, keys in delays.items()}
            lead_in_s = max(lead_in_s, _LEAST_START_UPS * (self.needed_s - self.round_trip_s + 2 * delay_s))
        lead_in_s = first_tick_at(lead_in_s, self.period_s) * round(self.period_s / self.step_s) * self.step_s
        events = list(data["events"])
        outage = case.outage
        if outage:
            at_s = round(window.from_s + outage.after_s, 9)
            events.append({"at_s": at_s, "type": "link_outage", "duration_s": outage.length_s})
        replay = {"from_s": window.from_s, "lead_in_s": lead_in_s, "clouds": self.clouds} | case.state._asdict()
        if case.seed == window.weather_seed:
            replay["same_weather"] = True
        return delays | {
            "seed": case.seed,
            "time": data["time"] | {"duration_s": round(lead_in_s + self.played_s(window), 9)},
            "replay": replay,
            "events": events,
        }


@dataclass(frozen=True, eq=False)
class Replayed:
    """A replay that has been run has an outcome, and a verdict on it."""

    pairing: Pairing
    case: Case
    outcome: Outcome

    @property
    def figures(self) -> RunMetrics | None:
        """Return the run's metrics, or None if it did not reach its end."""
        return self.outcome.figures

    @cached_property
    def checks(self) -> list[Check]:
        """Return the checks of the limits, the worst first. Violations that exist with no DER are left out."""
        return sorted(self.figures.der_checks if self.figures else [], key=lambda check: -check.excess)

    @property
    def trips(self) -> int:
        """Return the number of times that the units' protection tripped."""
        return self.figures.protection.count if self.figures and self.figures.protection else 0

    @cached_property
    def violations(self) -> list[str]:
        """Return a word for each way in which the replay did not hold, such as "voltage" or "oscillation"."""
        figures = self.figures
        if figures is None:
            return ["failure" if self.outcome.diverged_s is None or self.outcome.at_load_jump else "collapse"]
        oscillates = figures.stability is not None and figures.stability.oscillation is not None
        broken = [check.kind for check in self.checks if check.broken] if figures.ders_held is False else []
        return list(dict.fromkeys(["oscillation"] * oscillates + broken))

    @property
    def held(self) -> bool | None:
        """Return whether the replay held, or None if nothing broke but the window is too short to judge."""
        return False if self.violations or self.figures is None else self.figures.ders_held

    @property
    def excursion_pu(self) -> float:
        """Return how far the voltage went past a limit in any tick [p.u.], or infinity if the run failed.

        If a limit is broken with no DER too, the result is how much further the DERs took the voltage.
        """
        if self.figures and self.figures.no_der:
            return self.figures.no_der.der_excursion_pu
        return max(self.figures.voltage.excess_pu(self.figures.voltage.worst), 0.0) if self.figures else math.inf

    @property
    def loading_percent(self) -> float | None:
        """Return the highest loading [%]. If limits break with no DER, it is the highest that is due to the DERs."""
        if self.figures is None or self.figures.no_der:
            return max((check.value for check in self.checks if check.kind == "loading"), default=None)
        return self.figures.loading.worst.percent if self.figures.loading.worst else None

    @property
    def exchange_excess_kw(self) -> float | None:
        """Return how far the export or the import went past its limit [kW], or None if neither is limited."""
        excesses_kw = [max(check.value - check.limit, 0.0) for check in self.checks if check.kind == "exchange"]
        return max(excesses_kw, default=None)

    @property
    def is_near_miss(self) -> bool:
        """Return whether the replay did not hold only because of limits that broke narrowly."""
        broken = [check for check in self.checks if check.broken]
        return bool(broken) and "oscillation" not in self.violations and all(check.is_near_miss for check in broken)

    @property
    def severity(self) -> tuple[bool, bool, bool, float]:
        """Return a key that ranks the worst replay highest: by failure, trips, verdict and then largest excess."""
        excess = max((check.excess for check in self.checks if check.kind != "trip"), default=-math.inf)
        return self.figures is None, self.trips > 0, self.held is False, excess

    @property
    def worst_s(self) -> float:
        """Return the time [s] from the window's start to the moment nearest a limit, or furthest past it."""
        time_s = next((check.time_s for check in self.checks if check.time_s is not None), 0.0)
        return max(time_s - self.pairing.scenario(self.case)["replay"]["lead_in_s"], 0.0)


def worst_of(replays: list[Replayed]) -> Replayed:
    """Return the one of some `replays` with the highest severity."""
    return max(replays, key=lambda replayed: replayed.severity)


def all_held(replays: list[Replayed]) -> bool | None:
    """Return False if any of the `replays` did not hold, None if any other could not be judged, and else True."""
    verdicts = {replayed.held for replayed in replays}
    if False in verdicts:
        return False
    return None if None in verdicts else True


def only_near_misses(replays: Iterable[Replayed]) -> bool:
    """Return whether some of these runs did not hold, and each of them only narrowly."""
    broken = [each for each in replays if each.held is False]
    return bool(broken) and all(each.is_near_miss for each in broken)


def existing_in(replays: Iterable[Replayed]) -> NoDer | None:
    """Return the violations that exist with no DER, of the replay that has most; None if no replay has any."""
    found = [each.figures.no_der for each in replays if each.figures and each.figures.no_der]
    return max(found, key=lambda no_der: no_der.count, default=None)
