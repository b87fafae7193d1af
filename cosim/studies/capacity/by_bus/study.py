"""The searches at all buses: in this process, or on local workers where each takes whole runs."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from cosim.errors import RunError
from cosim.studies.capacity.by_bus.plan import BusPlan, Request, Site, plan_by_bus
from cosim.studies.capacity.by_bus.search import Answer, ByRuns, Shared, finder_for, first_sizes
from cosim.studies.capacity.plan import Contender
from cosim.studies.capacity.probe import Probe
from cosim.studies.sweep.cluster import connect, workers_for

_SITES_FOR_A_WORKER = 10  # fewer do not pay for its start, unless the user asks for workers


@dataclass(frozen=True)
class Answers:
    """One controller's."""

    contender: Contender
    nothing_added: Probe
    by_site: list[Answer]


def run_by_bus(plan: BusPlan, progress: Callable[[int], None], jobs: int | None = 1) -> list[Answers]:
    """`progress` is told how many answers there are. Each controller starts from those of the one before."""
    shared, found = Shared(plan), list[Answers]()
    first_kw = dict(zip(plan.sites, first_sizes(plan, shared.most_kw), strict=True))
    workers = workers_for(jobs, len(plan.sites) // (1 if jobs else _SITES_FOR_A_WORKER))
    with contextlib.ExitStack() as stack:
        client = None
        for place, contender in enumerate(plan.plan.contenders):
            finder, answers = finder_for(shared, contender), list[Answer]()
            coming: Iterator[Answer] = map(finder.answer, first_kw, first_kw.values())
            if workers > 1 and isinstance(finder, ByRuns) and finder.nothing_added.holds:
                client = client or stack.enter_context(connect(workers, None, workers))
                coming = _on_workers(client, plan.request, place, first_kw)
            for answer in coming:
                answers.append(answer)
                progress(len(found) * len(plan.sites) + len(answers))
            first_kw |= {answer.site: answer.held.scale for answer in answers if answer.held and answer.limiting}
            found.append(Answers(contender, finder.nothing_added, answers))
    return found


def _on_workers(client: Any, request: Request, contender: int, first_kw: dict[Site, float]) -> Iterator[Answer]:
    from distributed import KilledWorker

    futures = {site: client.submit(_answer, request, contender, site, kw, pure=False) for site, kw in first_kw.items()}
    try:
        for future in futures.values():
            yield future.result()
    except KilledWorker:
        raise RunError("a worker died, as when memory runs out or a controller crashes; try --jobs 1") from None


def _answer(request: Request, contender: int, site: Site, first_kw: float) -> Answer:
    return _workers_finder(request, contender).answer(site, first_kw)


@cache
def _workers_finder(request: Request, contender: int) -> ByRuns:
    shared = _workers_shared(request)
    return ByRuns(shared, shared.plan.plan.contenders[contender])


@cache
def _workers_shared(request: Request) -> Shared:
    """A scenario cannot be sent, so each worker reads it once."""
    return Shared(plan_by_bus(request))
