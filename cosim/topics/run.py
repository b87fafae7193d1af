"""This module holds the facts of a run that all metrics share, and the wording of its times and places.

`RunFacts` is passed to every method of a metric, so that all sentences about one run give times in the same way.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from cosim.archive.reader import Archive
from cosim.archive.start_up import own_start_up_s
from cosim.scenario.clock import Calendar, first_tick_at
from cosim.scenario.controller_schema import Kind, kind_of
from cosim.topics.sums import Sums, Terms, Ticks

#: The lengths of an hour, a quarter of an hour and a minute [s].
_HOUR_S = 3600
_QUARTER_HOUR_S = 900
_MINUTE_S = 60


class Extreme(NamedTuple):
    """Describe a voltage, or a gap between two, with its place and moment."""

    pu: float
    bus: int | str
    time_s: float


@dataclass
class TickCount(Sums):
    """Accumulate the number of ticks that were run, which exceeds that of the rows if `record.every` is above 1."""

    ticks: float = 0

    def add(self, ticks: Ticks) -> None:
        self.ticks += len(ticks.time_s)


@dataclass(frozen=True)
class RunFacts:
    """Describe what was run, for how long, and on what terms it is judged. The fields are keys of `--json`."""

    file: str
    name: str
    status: str
    failure: str | None
    controller: str
    controller_base: str | None  #: the built-in type from which a user's class derives
    plant_model: str
    solver: str
    seed: int
    weather_id: str
    grid_id: str
    buses: int
    unbalanced: bool
    units: int
    rows: int
    start: str | None  #: in ISO 8601, if the run has a date
    time_zone: str | None
    step_s: float
    start_up_s: float  #: beside other runs, it may be longer than the run's own
    own_start_up_s: float
    judged: bool  #: whether any tick followed the start-up. If none did, the figures are those of the whole run
    mean_s: float  #: the averaging time that the scenario asks for; 0 for none
    allowed_share: float  #: the share of a bus's means that may be outside the voltage limits
    on_means: bool  #: whether limits are judged on means, which needs a run of at least one. Else each tick counts
    gamma: float
    simulated_s: float
    planned_s: float
    notices: list[str]

    @classmethod
    def of(cls, result: Archive, terms: Terms, ticks: float) -> Self:
        """Read the facts from the archive `result`, in which `ticks` ticks were run."""
        attrs = result.attrs
        start = result.calendar.start
        judged_ticks = ticks - first_tick_at(result.start_up_s, terms.step_s)
        return cls(
            file=str(result.path),
            failure=attrs.get("failure"),
            controller_base=attrs.get("controller_base") or None,
            **{key: attrs[key] for key in ("name", "status", "controller", "plant_model", "solver", "seed")},
            **{key: attrs[key] for key in ("weather_id", "grid_id", "step_s")},
            buses=result.feeder.n_buses,
            unbalanced=result.is_unbalanced,
            units=len(result.unit_positions),
            rows=result.rows,
            start=result.calendar.stamp(0),
            time_zone=getattr(start and start.tzinfo, "key", None),
            start_up_s=result.start_up_s,
            own_start_up_s=own_start_up_s(result),
            judged=(ticks - 1) * attrs["step_s"] >= result.start_up_s,
            mean_s=terms.mean_s,
            allowed_share=terms.allowed_share,
            on_means=terms.asks_for_means and judged_ticks >= terms.mean_ticks,
            gamma=result.objective.gamma,
            simulated_s=round(ticks * attrs["step_s"], 9),
            planned_s=attrs["duration_s"],
            notices=result.notices,
        )

    @cached_property
    def calendar(self) -> Calendar:
        """Return the calendar that turns the run's times into dates, if it has a date."""
        return Calendar.of(self.start, self.time_zone) if self.start else Calendar()

    @property
    def kind(self) -> Kind:
        """Return what is known of the controller's type."""
        return kind_of(self.controller, self.controller_base)

    @property
    def ticks(self) -> int:
        """Return the number of ticks that were run."""
        return round(self.simulated_s / self.step_s)

    @property
    def judged_s(self) -> float:
        """Return the duration of the ticks that follow the start-up [s]."""
        return round(self.simulated_s - first_tick_at(self.start_up_s, self.step_s) * self.step_s, 9)

    @property
    def too_short_for_a_mean(self) -> bool:
        """Return whether the scenario asks for means, but the run ended before the first did."""
        return bool(self.mean_s) and not self.on_means

    @property
    def buses_noun(self) -> str:
        """Return "nodes" for an unbalanced feeder, which has a voltage for each phase, and else "buses"."""
        return "nodes" if self.unbalanced else "buses"

    def duration(self, length_s: float) -> str:
        """Return a duration in words, in the largest unit that suits both the run's step and its length."""
        if self.planned_s <= _HOUR_S or self.step_s < _MINUTE_S:
            return f"{length_s:,.10g} s"
        unit_s, unit = (_MINUTE_S, "min") if self.step_s < _QUARTER_HOUR_S else (_HOUR_S, "h")
        return f"{float(f'{length_s / unit_s:.6g}'):,.10g} {unit}"

    def when(self, time_s: float) -> str:
        """Return a moment in words: by the calendar if the run has a date, and else as elapsed time."""
        return self.calendar.moment(time_s) if self.start else self.duration(time_s)

    def where(self, extreme: Extreme) -> str:
        """Return the bus and the moment of an extreme, in words."""
        return f"bus {extreme.bus}, {self.when(extreme.time_s)}"

    @property
    def after_start_up(self) -> str:
        """Return words on the start-up to end a clause with, or "" if the run has none."""
        if self.start_up_s > self.step_s:
            return f" after a start-up of {self.duration(self.start_up_s)}"
        return " after the first tick" if self.start_up_s else ""

    def part(self, length_s: float) -> str:
        """Return a duration as a part of the judged time, as in "2 s of 10 s".

        A start-up of a single tick is not mentioned.
        """
        if self.start_up_s <= self.step_s:
            return f"{self.duration(length_s)} of {self.duration(self.simulated_s)}"
        return f"{self.duration(length_s)} of the {self.duration(self.judged_s)}{self.after_start_up}"
