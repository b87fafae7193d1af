"""This module carries out the study by bus: the search at each bus is a task for the study driver.

The whole search at one bus is one job. Searches that make whole runs go to the workers. Those on single power flows
stay in this process, since each is quick and learns from the one before which rows decide.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from cosim.studies.capacity.by_bus.plan import BusPlan, Request, Site, plan_by_bus
from cosim.studies.capacity.by_bus.search import Answer, ByFlows, ByRuns, Shared, finder_for, first_sizes
from cosim.studies.capacity.plan import CapacityCase
from cosim.studies.capacity.probe import Probe, failure
from cosim.studies.driver import StudyDriver, Task
from cosim.studies.pool import FunctionCall
from cosim.studies.search import rounded
from cosim.studies.worker import Outcome
from grid_models.reuse import reusing

#: Fewer buses than this do not pay for a worker's start.
_SITES_FOR_A_WORKER = 10


@dataclass(frozen=True)
class Answers:
    """A case has an answer at each site, and one run with nothing added."""

    case: CapacityCase
    nothing_added: Probe
    by_site: list[Answer]


def useful_workers(plan: BusPlan, jobs: int | None) -> int:
    """Return the most workers to start. The user's `jobs` are granted, if there is a bus for each."""
    return max(len(plan.sites) // (1 if jobs else _SITES_FOR_A_WORKER), 1)


@reusing()
def run_by_bus(
    plan: BusPlan, driver: StudyDriver, on_answer: Callable[[Answer], None] = lambda answer: None
) -> tuple[BusPlan, list[Answers]]:
    """Find what can be added at each bus, under one case after the other.

    Each case's searches start from the answers of the one before. Those of the first central controller start higher,
    by the gain that `Clipping` expects. `on_answer` is told of each answer as it comes.

    Returns:
        The plan and its answers. After Ctrl-C, both have only the cases that have an answer at every bus; or, if
        there is none, the buses at which the first has one. With no answer at all, `KeyboardInterrupt` is raised.
    """
    finders = _Finders(plan)
    first_kw = dict(zip(plan.sites, first_sizes(plan, finders.shared.most_kw), strict=True))
    found: list[Answers] = []
    by_site: dict[Site, Answer] = {}
    with driver.until_interrupted():
        for case_index, case in enumerate(plan.plan.cases):
            is_first_central = not any(earlier.case.needs_link for earlier in found)
            gain = finders.shared.clipping(case).gain if is_first_central else 1.0
            tasks = [_answer_task(finders, case_index, site, rounded(gain * kw)) for site, kw in first_kw.items()]
            for _, answer in driver.answers(case.name, tasks):
                by_site[answer.site] = answer
                on_answer(answer)
            found.append(Answers(case, finders.of(case_index).nothing_added, [by_site[site] for site in plan.sites]))
            first_kw |= {site: each.held.scale for site, each in by_site.items() if each.held and each.limiting}
            by_site = {}
    left_out = [case.name for case in plan.plan.cases[len(found) :]]
    if left_out:
        plan = replace(plan, stopped=f"The study was stopped before every bus had an answer for {', '.join(left_out)}.")
    if not found:
        if not by_site:
            raise KeyboardInterrupt
        plan = replace(plan, sites=[site for site in plan.sites if site in by_site])
        found = [Answers(plan.plan.cases[0], finders.of(0).nothing_added, [by_site[site] for site in plan.sites])]
    return replace(plan, plan=replace(plan.plan, cases=[answers.case for answers in found])), found


def _answer_task(finders: "_Finders", case_index: int, site: Site, first_kw: float) -> Task[Answer]:
    """Return the task for one bus under the case that has this index in the plan."""
    finder = finders.of(case_index)
    if isinstance(finder, ByFlows) or not finder.nothing_added.holds:
        return finder.answer(site, first_kw)
    answer = yield FunctionCall(f"{case_index} {site}", _answer, (finders, case_index, site, first_kw))
    if isinstance(answer, Outcome):  # its worker died, or raised
        return Answer(site, None, Probe(first_kw, first_kw, [failure(str(answer.failure))]))
    return answer


@reusing()
def _answer(finders: "_Finders", case_index: int, site: Site, first_kw: float) -> Answer:
    return finders.of(case_index).answer(site, first_kw)


class _Finders:
    """Each case has a finder, which searches at one site after another, and is made when it is first needed.

    A scenario cannot be sent to a worker. So this object is pickled as its request, which each worker reads once.
    """

    def __init__(self, plan: BusPlan) -> None:
        self.shared = Shared(plan)
        self._finders: dict[int, ByFlows | ByRuns] = {}

    def of(self, case_index: int) -> ByFlows | ByRuns:
        if case_index not in self._finders:
            self._finders[case_index] = finder_for(self.shared, self.shared.plan.plan.cases[case_index])
        return self._finders[case_index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _workers_finders, (self.shared.plan.request,)


@cache
def _workers_finders(request: Request) -> _Finders:
    return _Finders(plan_by_bus(request))
