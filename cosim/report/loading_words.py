"""Loading and the power through the substations, in sentences and as labelled rows."""

from collections.abc import Callable

from cosim.analysis.dates import when
from cosim.analysis.limits import Summary
from cosim.report.wording import Figures, Lines, part_of_run
from cosim.scenario.clock import duration

NOT_RECORDED = "Loading was not checked: the archive holds no currents."
_DIRECTIONS = ("export", "import")
_MOST_NAMED = 3  # overloaded branches in a verdict


def flow_faults(summary: Summary) -> list[str]:
    """A sentence for the overloads, and one for each direction of exchange that passed its limit."""
    overloads = [_overloads(summary)] if summary["loading"]["held"] is False else []
    return overloads + [
        f"The {name} limit of {flow['limit_kw']:,.6g} kW was broken for "
        f"{part_of_run(flow['over_after_start_s'], summary)}: the {name} rose to {_peak_power(flow)}."
        for name, flow in _limited_directions(summary)
        if flow["held"] is False
    ]


def loading_held(summary: Summary) -> list[str]:
    if not (loading := summary["loading"])["held"]:
        return []
    which = "rated branch" if loading["unrated_branches"] else "branch"
    return [f"No {which} was above {_limit(loading)}; the highest was at {_loading_at(loading['settled_worst'])}."]


def exchange_held(summary: Summary) -> list[str]:
    return [
        f"The {name} stayed within its limit of {flow['limit_kw']:,.6g} kW."
        for name, flow in _limited_directions(summary)
        if flow["held"]
    ]


def start_up_flows(summary: Summary) -> list[str]:
    """A clause for each that passed its limit during the start-up."""
    loading, found = summary["loading"], []
    if loading["worst"] and (over_s := round(loading["overload_s"] - loading["overload_after_start_s"], 9)):
        peak = f", up to {_loading_at(loading['worst'])}" if loading["worst"]["time_s"] < summary["start_up_s"] else ""
        found.append(f"a branch was above {_limit(loading)} for {duration(over_s)}{peak}")
    for name, flow in _limited_directions(summary):
        if over_s := round(flow["over_s"] - flow["over_after_start_s"], 9):
            found.append(f"the {name} was over its limit for {duration(over_s)}")
    return found


def unchecked_loading(summary: Summary) -> list[str]:
    loading = summary["loading"]
    if not loading["recorded"]:
        return [NOT_RECORDED]
    if not loading["rated_branches"]:
        return ["Loading was not checked: no branch has a rating (grid.ratings sets them)."]
    if unrated := loading["unrated_branches"]:
        total = unrated + loading["rated_branches"]
        return [f"Loading was not checked on {unrated:,} of the {total:,} branches, for lack of a rating."]
    return []


def _limited_directions(summary: Summary) -> list[tuple[str, Figures]]:
    exchange = summary["exchange"]
    return [(name, exchange[name]) for name in _DIRECTIONS if exchange and exchange[name]["limit_kw"] is not None]


def _overloads(summary: Summary) -> str:
    loading = summary["loading"]
    named = [
        f"{each['kind']} {each['branch']} reached {percent(each['percent'])} at {when(each)} "
        f"(overloaded for {duration(each['overload_after_start_s'])})"
        for each in loading["overloads"][:_MOST_NAMED]
    ]
    if more := loading["overloaded_branches"] - len(named):
        named.append(f"and {more:,} more")
    against = "" if loading["limit_percent"] == 100 else f", above {_limit(loading)},"
    overloaded = part_of_run(loading["overload_after_start_s"], summary)
    return f"The feeder was overloaded{against} for {overloaded}: {'; '.join(named)}."


def percent(value: float) -> str:
    """A loading, with a decimal where it is near enough to the rating for that to matter."""
    return f"{value:.1f}%" if value < 110 else f"{value:,.0f}%"


def _limit(loading: Figures) -> str:
    return "its rating" if loading["limit_percent"] == 100 else f"{loading['limit_percent']:.6g}% of the rating"


def _loading_at(branch: Figures) -> str:
    return f"{percent(branch['percent'])} ({branch['kind']} {branch['branch']}, {when(branch)})"


def _peak_power(flow: Figures) -> str:
    return f"{flow['settled_peak_kw']:,.1f} kW ({when(flow, 'settled_peak_time_s')})"


def _if_checked(cell: Callable[[Figures], str | None]) -> Callable[[Figures], str | None]:
    return lambda loading: None if loading["held"] is None else cell(loading)


def _direction_lines(name: str) -> Lines:
    def over(exchange: Figures) -> str | None:
        return None if exchange[name]["held"] is None else duration(exchange[name]["over_after_start_s"])

    return [
        (f"peak {name}", lambda e: _peak_power(e[name]) if e[name]["settled_peak_kw"] > 0 else None),
        (f"time over the {name} limit", over),
    ]


LOADING_LINES: Lines = (
    ("highest loading", _if_checked(lambda f: _loading_at(f["settled_worst"]))),
    ("time overloaded", _if_checked(lambda f: duration(f["overload_after_start_s"]))),
    ("branches overloaded", _if_checked(lambda f: f"{f['overloaded_branches']:,} of {f['rated_branches']:,} rated")),
)
EXCHANGE_LINES: Lines = [line for name in _DIRECTIONS for line in _direction_lines(name)]
