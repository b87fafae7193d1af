"""This module carries out a trial: the long runs, the replays, and then the tests of the link's outage and delay.

It takes a `Plan`, has a `StudyDriver` make the runs, and returns a `Trial` for the tables and the page.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from cosim.errors import RunError
from cosim.result import Result
from cosim.scenario.clock import first_tick_at
from cosim.studies.driver import StudyDriver, Task
from cosim.studies.trial.delay import Delays, DelayStudy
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
from cosim.studies.worker import Outcome

#: The replays that a search for the longest delay usually takes beside its check of every case, for the time left.
_USUAL_DELAYS_TRIED = 7


@dataclass(frozen=True)
class PairingResult:
    """A result holds all replays of one controller under one set of conditions, and is a row of the main table.

    The code calls it a cell, since it is one cell in the grid of controllers and conditions.
    """

    pairing: Pairing
    replays: list[Replayed]  #: of each window, on each seed
    delays: Delays | None = None  #: None if it has no `outages`, or if they were not searched for
    outages: list[Replayed] | None = None  #: None if it uses no link, or was not judged

    @property
    def held(self) -> bool | None:
        """Return whether every replay held, or None if none broke but some could not be judged."""
        return all_held(self.replays)

    @property
    def worst(self) -> Replayed:
        """Return the replay with the highest severity."""
        return worst_of(self.replays)


@dataclass(frozen=True)
class Trial:
    """A trial holds the plan, and all that was found by following it."""

    plan: Plan
    long_runs: dict[str, Outcome]  #: by controller
    windows: list[Window]
    cells: list[PairingResult]
    stopped: str = ""  #: after Ctrl-C, a sentence on what was left undone

    @property
    def by_controller(self) -> dict[str, list[PairingResult]]:
        """Return the cells of each controller, in the order of the plan."""
        names = dict.fromkeys(cell.pairing.controller for cell in self.cells)
        return {name: [cell for cell in self.cells if cell.pairing.controller == name] for name in names}


def run_trial(
    plan: Plan,
    driver: StudyDriver,
    *,
    delay_search: bool = True,
    on_cell: Callable[[Trial], None] = lambda row: None,
    on_main_table: Callable[[Trial], None] = lambda trial: None,
) -> Trial:
    """Make a trial. After Ctrl-C, return what is known, or raise if the main table has no row yet.

    Args:
        plan: from `plan_trial`.
        driver: makes the runs. It must have a folder, from which the long runs' archives are read.
        delay_search: whether to search for the longest delay.
        on_cell: is given each row of the main table as soon as it is known, as a trial of that cell alone.
        on_main_table: is given the trial once its main table is whole or was stopped, before the link is tested.
    """
    outcomes = dict(zip(plan.long_runs, driver.make("long runs", list(plan.long_runs.values())), strict=True))
    long_runs = _read_long_runs(plan, driver, outcomes)
    windows = _windows(plan, long_runs, outcomes)
    cells: dict[Pairing, PairingResult] = {}

    def trial_of(pairings: list[Pairing], stopped: str = "") -> Trial:
        controllers = {pairing.controller for pairing in pairings}
        own_runs = {controller: outcome for controller, outcome in outcomes.items() if controller in controllers}
        return Trial(plan, own_runs, windows, [cells[pairing] for pairing in pairings], stopped)

    with driver.until_interrupted():
        for cell in _main_cells(plan, driver, windows, long_runs):
            cells[cell.pairing] = cell
            on_cell(trial_of([cell.pairing]))
    if driver.interrupted:
        if not cells:
            raise KeyboardInterrupt
        count = f"{len(cells)} of its {len(plan.pairings)} rows"
        so_far = trial_of(list(cells), f"The trial was stopped after {count}, and the link was not tested.")
        on_main_table(so_far)
        return so_far
    on_main_table(trial_of(plan.pairings))

    linked = [cell for cell in cells.values() if cell.pairing.uses_link and cell.held is not None]
    with driver.until_interrupted():
        cases = [case for cell in linked for case in _outage_cases(cell)]
        outages = dict(driver.answers("link outages", [_replay(*case) for case in cases]))
        for cell in linked:
            own = [outages[index] for index, (pairing, _) in enumerate(cases) if pairing is cell.pairing]
            cells[cell.pairing] = replace(cell, outages=own)
        searches = [_longest_delay(cell, plan.window_s) for cell in linked if delay_search]
        runs_each = _USUAL_DELAYS_TRIED + len(windows) * len(plan.seeds)
        for index, delays in driver.answers("longest delays", searches, runs_each):
            pairing = linked[index].pairing
            cells[pairing] = replace(cells[pairing], delays=delays)
    return trial_of(plan.pairings, "The trial was stopped before all tests of the link were made." * driver.interrupted)


def _main_cells(
    plan: Plan, driver: StudyDriver, windows: list[Window], long_runs: dict[str, LongRun]
) -> Iterator[PairingResult]:
    """Replay each window on each seed, and yield the cells in the plan's order, each as soon as it is whole."""
    tasks = [
        _replay(pairing, Case(window, _state(long_runs, pairing.controller, window), seed))
        for pairing in plan.pairings
        for window in windows
        for seed in plan.seeds
    ]
    in_a_cell = len(windows) * len(plan.seeds)
    replays: dict[int, Replayed] = {}
    due = range(in_a_cell)  # the tasks of the next cell
    for index, replayed in driver.answers("replays", tasks):
        replays[index] = replayed
        while all(each in replays for each in due):
            yield PairingResult(replays[due.start].pairing, [replays[each] for each in due])
            due = range(due.stop, due.stop + in_a_cell)


def _read_long_runs(plan: Plan, driver: StudyDriver, outcomes: dict[str, Outcome]) -> dict[str, LongRun]:
    """Return the long runs that have a row, by controller. One that failed later counts as far as it came."""
    assert driver.folder is not None
    long_runs = {}
    for controller, run in plan.long_runs.items():
        path = driver.folder.rows_of(run)
        if path:
            with Result(path) as result:
                if result.rows:
                    long_runs[controller] = LongRun.of(result)
    if plan.long_runs and not long_runs:
        raise RunError(f"no hard moment could be found, since the scenario does not run: {outcomes['none'].failure}")
    return long_runs


def _windows(plan: Plan, long_runs: dict[str, LongRun], outcomes: dict[str, Outcome]) -> list[Window]:
    """Return the windows to replay: around the events, the voltage collapses and the extremes of the long runs.

    A short scenario has no long runs, and is replayed whole.
    """
    if not long_runs:
        return [Window(0.0, plan.window_s)]
    settings = plan.scenario.settings
    collapses = [
        Moment(f"the collapse with {controller}", outcome.diverged_s)
        for controller, outcome in outcomes.items()
        if outcome.diverged_s is not None
    ]
    moments = [*event_moments(settings)[:MOST_EVENTS], *collapses, *extremes(list(long_runs.values()), plan.scenario)]
    moments += hidden_extremes([outcome.figures for outcome in outcomes.values() if outcome.figures])
    return windows_around(moments, plan.window_s, plan.end_s, settings)


def _state(long_runs: dict[str, LongRun], controller: str, window: Window) -> State:
    """Return the taps and batteries at a window: from the controller's own long run, or else from the longest."""
    if not long_runs:
        return State({}, {})
    own = long_runs.get(controller)
    furthest = max(long_runs.values(), key=lambda run: run.reach_s)
    return (own if own and own.reach_s >= window.state_s else furthest).state_at(window.state_s)


def _replay(pairing: Pairing, case: Case) -> Task[Replayed]:
    """Return the task that replays one case of a pairing."""
    outcome = yield pairing.run(case)
    return Replayed(pairing, case, outcome)


def _outage_cases(cell: PairingResult) -> list[tuple[Pairing, Case]]:
    """Return an outage at the worst moment of each window, since the worst of all may have nothing to control."""
    windows = dict.fromkeys(each.case.window for each in cell.replays)
    worst = [worst_of([each for each in cell.replays if each.case.window == window]) for window in windows]
    return [(cell.pairing, cell.pairing.with_outage(each.case, each.worst_s)) for each in worst if each.figures]


def _longest_delay(cell: PairingResult, window_s: float) -> Task[Delays]:
    """Return the task that finds a cell's longest delay.

    It tries up to a round trip as long as the window, in which the controller answers nothing that happens there.
    """
    pairing = cell.pairing
    hardest_first = [each.case for each in sorted(cell.replays, key=lambda each: each.severity, reverse=True)]
    own = first_tick_at(pairing.round_trip_s / 2, pairing.step_s)
    most = max(first_tick_at(window_s / 2, pairing.step_s), 2 * own)

    def holds(case: Case, ticks: int) -> Task[bool]:
        replayed = yield from _replay(pairing, replace(case, delay_ticks=ticks))
        return replayed.held is True

    return DelayStudy(hardest_first, holds).longest(own, most)
