"""A trial from start to end: the long runs, the replays, and then the link's delay and outage."""

from dataclasses import dataclass, replace

from cosim.errors import RunError
from cosim.result import Result
from cosim.scenario.clock import first_tick_at
from cosim.studies.sweep.worker import Outcome
from cosim.studies.trial.delay import Delays, DelaySearch
from cosim.studies.trial.dispatch import Dispatcher, Task
from cosim.studies.trial.plan import Plan
from cosim.studies.trial.replays import Case, Pairing, Replayed, all_held, worst_of
from cosim.studies.trial.windows import (
    MOST_EVENTS,
    LongRun,
    Moment,
    State,
    Window,
    event_moments,
    extremes,
    hidden_extremes,
    windows_around,
)


@dataclass(frozen=True)
class Cell:
    """What was found of one controller under some conditions."""

    pairing: Pairing
    replays: list[Replayed]  #: of each window, on each seed
    delays: Delays | None = None  #: None, like the next, if it uses no link or was not judged
    outages: list[Replayed] | None = None

    @property
    def held(self) -> bool | None:
        return all_held(self.replays)

    @property
    def worst(self) -> Replayed:
        return worst_of(self.replays)


@dataclass(frozen=True)
class Trial:
    plan: Plan
    long_runs: dict[str, Outcome]  #: by controller
    windows: list[Window]
    cells: list[Cell]

    @property
    def by_controller(self) -> dict[str, list[Cell]]:
        names = dict.fromkeys(cell.pairing.controller for cell in self.cells)
        return {name: [cell for cell in self.cells if cell.pairing.controller == name] for name in names}


def run_trial(plan: Plan, dispatcher: Dispatcher) -> Trial:
    outcomes = dict(zip(plan.long_runs, dispatcher.make("long runs", list(plan.long_runs.values())), strict=True))
    long_runs = _read_long_runs(plan, dispatcher, outcomes)
    windows = _windows(plan, long_runs, outcomes)
    cases = [
        (pairing, Case(window, _state(long_runs, pairing.controller, window), seed))
        for pairing in plan.pairings
        for window in windows
        for seed in plan.seeds
    ]
    replays = _replayed(dispatcher, "replays", cases)
    cells = [Cell(pairing, [each for each in replays if each.pairing is pairing]) for pairing in plan.pairings]

    linked = [cell for cell in cells if cell.pairing.uses_link and cell.held is not None]
    outages = _replayed(dispatcher, "link outages", [case for cell in linked for case in _outage_cases(cell)])
    delays = dispatcher.drive("longest delays", [_longest_delay(cell, plan.window_s) for cell in linked])
    for cell, found in zip(linked, delays, strict=True):
        own = [each for each in outages if each.pairing is cell.pairing]
        cells[cells.index(cell)] = replace(cell, delays=found, outages=own)
    return Trial(plan, outcomes, windows, cells)


def _read_long_runs(plan: Plan, dispatcher: Dispatcher, outcomes: dict[str, Outcome]) -> dict[str, LongRun]:
    """Those that have a row. One that failed later counts as far as it came."""
    long_runs = {}
    for controller, run in plan.long_runs.items():
        if path := dispatcher.folder.rows_of(run):
            with Result(path) as result:
                if result.rows:
                    long_runs[controller] = LongRun.of(result)
    if plan.long_runs and not long_runs:
        raise RunError(f"no hard moment could be found, since the scenario does not run: {outcomes['none'].failure}")
    return long_runs


def _windows(plan: Plan, long_runs: dict[str, LongRun], outcomes: dict[str, Outcome]) -> list[Window]:
    if not long_runs:
        return [Window(0.0, plan.window_s)]
    settings = plan.scenario.settings
    collapses = [
        Moment(f"the collapse with {controller}", outcome.diverged_s)
        for controller, outcome in outcomes.items()
        if outcome.diverged_s is not None
    ]
    moments = [*event_moments(settings)[:MOST_EVENTS], *collapses, *extremes(list(long_runs.values()))]
    moments += hidden_extremes([outcome.figures for outcome in outcomes.values() if outcome.figures])
    return windows_around(moments, plan.window_s, plan.end_s, settings)


def _state(long_runs: dict[str, LongRun], controller: str, window: Window) -> State:
    """From the controller's own long run, or else from the one that came furthest."""
    if not long_runs:
        return State({}, {})
    own, furthest = long_runs.get(controller), max(long_runs.values(), key=lambda run: run.reach_s)
    return (own if own and own.reach_s >= window.state_s else furthest).state_at(window.state_s)


def _replayed(dispatcher: Dispatcher, title: str, cases: list[tuple[Pairing, Case]]) -> list[Replayed]:
    outcomes = dispatcher.make(title, [pairing.run(case) for pairing, case in cases])
    return [Replayed(pairing, case, outcome) for (pairing, case), outcome in zip(cases, outcomes, strict=True)]


def _outage_cases(cell: Cell) -> list[tuple[Pairing, Case]]:
    """At the worst moment of each window's worst seed, since the worst of all may be one with nothing to control."""
    windows = dict.fromkeys(each.case.window for each in cell.replays)
    worst = [worst_of([each for each in cell.replays if each.case.window == window]) for window in windows]
    return [(cell.pairing, cell.pairing.with_outage(each.case, each.worst_s)) for each in worst if each.figures]


def _longest_delay(cell: Cell, window_s: float) -> Task[Delays]:
    """Up to a round trip as long as the window, in which the controller answers nothing that happens there."""
    pairing = cell.pairing
    hardest_first = [each.case for each in sorted(cell.replays, key=lambda each: each.severity, reverse=True)]
    own = first_tick_at(pairing.round_trip_s / 2, pairing.step_s)
    steps = DelaySearch(hardest_first, own, max(first_tick_at(window_s / 2, pairing.step_s), 2 * own)).steps()
    try:
        case, ticks = next(steps)
        while True:
            delayed = replace(case, delay_ticks=ticks)
            outcome = yield pairing.run(delayed)
            case, ticks = steps.send(Replayed(pairing, delayed, outcome).held is True)
    except StopIteration as end:
        return end.value
