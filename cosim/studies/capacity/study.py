"""This module carries out a hosting capacity study: each row's search is a task for the study driver."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import takewhile

from cosim.errors import InputError
from cosim.studies.capacity.best_fixed import choose_fixed
from cosim.studies.capacity.guide import Guide, guide_for
from cosim.studies.capacity.plan import CapacityCase, CapacityPlan
from cosim.studies.capacity.probe import Probe, failure, probe_of
from cosim.studies.capacity.rows import is_worth_a_guide
from cosim.studies.capacity.weather import WeatherTable
from cosim.studies.driver import StudyDriver, Task
from cosim.studies.search import Search
from grid_models.reuse import reusing

#: The units' total size in the run with no unit [kW]. They stay in the scenario, since events and profiles name them.
_NO_UNIT_KW = 1e-9
#: A guide is borne out if the limit is found within so many whole runs of its answer.
_MOST_GUIDED_RUNS = 6
#: The whole runs that a search usually takes, for the estimate of the time that is left.
_USUAL_RUNS = 9
_USUAL_GUIDED_RUNS = 3
_USUAL_RUNS_OF_A_PLACEMENT = 4

#: A function that is told of each whole run of a search, with the row's name.
ProbeListener = Callable[[str, Probe], None]


@dataclass(frozen=True)
class Study:
    """A study holds the answers on hosting capacity, as the finished search of each row."""

    plan: CapacityPlan  #: with only the cases that have an answer
    no_unit: Probe
    searches: dict[str, Search[Probe]]  #: by the row's name
    unfinished: dict[str, Search[Probe]] = field(default_factory=dict)  #: the searches that Ctrl-C stopped
    #: For each placement, the searches by the row's name. The first is `searches`. Empty unless asked for.
    placements: list[dict[str, Search[Probe]]] = field(default_factory=list)
    placements_left: int = 0  #: the number of those that Ctrl-C stopped


@reusing()
def run_study(
    plan: CapacityPlan,
    driver: StudyDriver,
    on_probe: ProbeListener = lambda name, probe: None,
    on_row: Callable[[Study], None] = lambda row: None,
) -> Study:
    """Find each case's capacity. After Ctrl-C, return the rows that are known, or raise if there is none.

    Args:
        plan: from `plan_capacity`.
        driver: makes the runs.
        on_probe: is told of each whole run.
        on_row: is given each row as soon as it is known, as a study of that row alone.
    """
    cases, guides = _prepared(plan)
    searches = {case.name: case.new_search() for case in cases}
    tasks = [
        search_task(each, searches[each.name], plan.max_curtailment, on_probe, guides.get(each.name)) for each in cases
    ]
    usual_runs = round((len(guides) * _USUAL_GUIDED_RUNS + (len(tasks) - len(guides)) * _USUAL_RUNS) / len(tasks))
    no_unit: Probe | None = None
    ended: list[CapacityCase] = []

    def study_of(rows: list[CapacityCase]) -> Study:
        assert no_unit is not None
        in_order = [case for case in cases if any(case is row for row in rows)]
        return Study(replace(plan, cases=in_order), no_unit, {each.name: searches[each.name] for each in in_order})

    with driver.until_interrupted():
        uncontrolled = plan.uncontrolled
        (outcome,) = driver.make("the feeder alone", [uncontrolled.run_at(_NO_UNIT_KW / uncontrolled.kw_per_scale)])
        no_unit = probe_of(
            outcome, uncontrolled.settings, scale=0.0, installed_kw=0.0, max_curtailment=1.0, growth=plan.growth
        )
        for index, _ in driver.answers("capacities", tasks, usual_runs):
            ended.append(cases[index])
            on_row(study_of([cases[index]]))
    if not ended:
        raise KeyboardInterrupt
    study = study_of(ended)
    study = replace(study, unfinished={name: search for name, search in searches.items() if name not in study.searches})
    return _with_placements(study, driver) if plan.placements else study


def _with_placements(study: Study, driver: StudyDriver) -> Study:
    """Search again for each row in each further placement. After Ctrl-C, only the whole placements are kept."""
    plan = study.plan
    redraws = [(draw, case) for draw in range(1, plan.placements) for case in plan.cases]
    found: dict[int, dict[str, Search[Probe]]] = {draw: {} for draw in range(1, plan.placements)}
    if not driver.interrupted:
        with driver.until_interrupted():
            tasks = [_placement_task(study, case, draw) for draw, case in redraws]
            for index, search in driver.answers("placements", tasks, _USUAL_RUNS_OF_A_PLACEMENT):
                draw, case = redraws[index]
                found[draw][case.name] = search
    # Stop at the first unfinished placement, so that a position in the list still gives the `grid.placement`.
    whole = [study.searches, *takewhile(lambda each: len(each) == len(plan.cases), found.values())]
    return replace(study, placements=whole, placements_left=plan.placements - len(whole))


def _placement_task(study: Study, case: CapacityCase, draw: int) -> Task[Search[Probe]]:
    """Return the task for one row in a further placement. It starts at the row's answer, and tries no side probes."""
    plan = study.plan
    guide = study.searches[case.name]
    search = replace(case.new_search(), side_probes=())
    try:
        redrawn = plan.redrawn(case, draw)
    except InputError as error:  # as when an event names a unit that is now elsewhere
        search.add(Probe(search.first, 0.0, [failure(str(error))]))
        return search
    if redrawn.is_best_fixed:
        redrawn, guide, _ = choose_fixed(redrawn, WeatherTable.of(redrawn.base), plan.max_curtailment)
        redrawn = replace(case, template=redrawn.template)  # so that a waiting task holds no scenario of its own
    search.start_at_answer_of(guide)
    return (yield from search_task(redrawn, search, plan.max_curtailment, lambda name, probe: None))


def search_task(
    case: CapacityCase,
    search: Search[Probe],
    max_curtailment: float,
    on_probe: ProbeListener,
    guide: Guide | None = None,
) -> Task[Search[Probe]]:
    """Return the task that takes a case's `search` to its end on whole runs.

    With a `guide`, the search starts at the guide's answer. It tries its side probes only if that was far off, since
    the guide has tried them on its few rows.
    """

    def try_size(scale: float) -> Task[None]:
        outcome = yield case.run_at(scale)
        probe = probe_of(outcome, case.settings, scale, scale * case.kw_per_scale, max_curtailment, case.growth)
        search.add(probe)
        on_probe(case.name, probe)

    def to_the_end() -> Task[None]:
        for scale in search.scales_to_try():
            yield from try_size(scale)

    if guide and search.start_at_answer_of(guide.search):
        side_probes = search.side_probes
        search.side_probes = ()
        yield from to_the_end()
        if search.largest_held and search.limiting and len(search.probes) <= _MOST_GUIDED_RUNS:
            search.guide_rows = guide.rows if guide.rows < case.settings.time.ticks else None
            if guide.broken_below:
                yield from try_size(guide.broken_below)
        else:
            search.side_probes = side_probes
    yield from to_the_end()
    return search


def _prepared(plan: CapacityPlan) -> tuple[list[CapacityCase], dict[str, Guide]]:
    """Return the cases, with the settings of `best fixed` chosen, and the guides by their case's name.

    `best fixed` has a guide, and so has each case with long runs for which a sample of the rows finds a limit.
    """
    weathers: dict[int, WeatherTable] = {}

    def weather_of(case: CapacityCase) -> WeatherTable:
        if id(case.base) not in weathers:  # rows of one scenario share it
            weathers[id(case.base)] = WeatherTable.of(case.base)
        return weathers[id(case.base)]

    cases = []
    guides = {}
    for case in plan.cases:
        ready = case
        guide = None
        if case.is_best_fixed:
            ready, search, rows = choose_fixed(case, weather_of(case), plan.max_curtailment)
            guide = Guide(search, rows, broken_below=None)
        elif is_worth_a_guide(case.settings):
            scenario = case.applied_to(case.base)
            guide = guide_for(case.new_search(), scenario, weather_of(case), plan.max_curtailment, plan.growth)
        cases.append(ready)
        if guide:
            guides[case.name] = guide
    return cases, guides
