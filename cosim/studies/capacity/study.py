"""The hosting capacity study: one search for each row of the plan, as a task for the study driver."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from cosim.studies.capacity.guide import Guide, guide_for
from cosim.studies.capacity.plan import CapacityPlan, Contender
from cosim.studies.capacity.probe import Probe, probe_of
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

#: A function that is told of each whole run of a search, with the row's name.
ProbeListener = Callable[[str, Probe], None]


@dataclass(frozen=True)
class Study:
    """The answers of a hosting capacity study."""

    plan: CapacityPlan  #: with only the contenders that have an answer
    no_unit: Probe
    searches: dict[str, Search[Probe]]  #: by the row's name
    unfinished: dict[str, Search[Probe]] = field(default_factory=dict)  #: the searches that Ctrl-C stopped


@reusing()
def run_study(
    plan: CapacityPlan,
    driver: StudyDriver,
    on_probe: ProbeListener = lambda name, probe: None,
    on_row: Callable[[Study], None] = lambda row: None,
) -> Study:
    """Find each contender's capacity. After Ctrl-C, return the rows that are known, or raise if there is none.

    Args:
        plan: from `plan_capacity`.
        driver: makes the runs.
        on_probe: is told of each whole run.
        on_row: is given each row as soon as it is known, as a study of that row alone.
    """
    contenders = plan.contenders
    guides = _guides(plan)
    searches = {contender.name: contender.new_search() for contender in contenders}
    tasks = [
        search_task(each, searches[each.name], plan.max_curtailment, on_probe, guides.get(each.name))
        for each in contenders
    ]
    no_unit: Probe | None = None
    ended: list[Contender] = []

    def study_of(rows: list[Contender]) -> Study:
        assert no_unit is not None
        in_order = [contender for contender in contenders if any(contender is row for row in rows)]
        return Study(replace(plan, contenders=in_order), no_unit, {each.name: searches[each.name] for each in in_order})

    with driver.until_interrupted():
        uncontrolled = plan.uncontrolled
        (outcome,) = driver.make("the feeder alone", [uncontrolled.run_at(_NO_UNIT_KW / uncontrolled.kw_per_scale)])
        no_unit = probe_of(outcome, uncontrolled.settings, scale=0.0, installed_kw=0.0, max_curtailment=1.0)
        for index, _ in driver.answers("capacities", tasks, _USUAL_GUIDED_RUNS if guides else _USUAL_RUNS):
            ended.append(contenders[index])
            on_row(study_of([contenders[index]]))
    if not ended:
        raise KeyboardInterrupt
    study = study_of(ended)
    return replace(study, unfinished={name: search for name, search in searches.items() if name not in study.searches})


def search_task(
    contender: Contender,
    search: Search[Probe],
    max_curtailment: float,
    on_probe: ProbeListener,
    guide: Guide | None = None,
) -> Task[Search[Probe]]:
    """Return the task that takes a contender's `search` to its end on whole runs.

    With a `guide`, the search starts at the guide's answer. It looks to the sides only if that was far off, since the
    guide has looked there on its few rows.
    """

    def try_size(scale: float) -> Task[None]:
        outcome = yield contender.run_at(scale)
        probe = probe_of(outcome, contender.settings, scale, scale * contender.kw_per_scale, max_curtailment)
        search.add(probe)
        on_probe(contender.name, probe)

    def to_the_end() -> Task[None]:
        while (scale := search.next_scale()) is not None:
            yield from try_size(scale)

    if guide and search.start_at_answer_of(guide.search):
        side_looks = search.side_looks
        search.side_looks = ()
        yield from to_the_end()
        if search.largest_held and search.limiting and len(search.probes) <= _MOST_GUIDED_RUNS:
            search.guide_rows = guide.rows
            if guide.doubted:
                yield from try_size(guide.doubted)
        else:
            search.side_looks = side_looks
    yield from to_the_end()
    return search


def _guides(plan: CapacityPlan) -> dict[str, Guide]:
    """Return a guide for each contender whose run is long, by its name. Those of one scenario share its weather."""
    weathers: dict[int, WeatherTable] = {}
    guides = {}
    for contender in plan.contenders:
        if not is_worth_a_guide(contender.settings):
            continue
        base = contender.base
        if id(base) not in weathers:
            weathers[id(base)] = WeatherTable.of(base)
        scenario = contender.applied_to(base)
        if guide := guide_for(contender.new_search(), scenario, weathers[id(base)], plan.max_curtailment):
            guides[contender.name] = guide
    return guides
