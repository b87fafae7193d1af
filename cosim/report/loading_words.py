"""Loading and the power through the substations, in sentences and as labelled rows."""

from collections.abc import Callable
from typing import Any

from cosim.analysis.dates import when
from cosim.analysis.summary import Summary
from cosim.scenario.clock import duration

Figures = dict[str, Any]

NOT_RECORDED = "Loading was not checked: the archive holds no currents."
_DIRECTIONS = ("export", "import")
_MOST_NAMED = 3  # overloaded branches in a verdict


def flows_held(summary: Summary) -> bool:
    """Whether no loading or exchange was found past its limit, after the start-up."""
    return all((summary.get(part) or {}).get("held") is not False for part in ("loading", "exchange"))


def flow_faults(summary: Summary) -> list[str]:
    """A sentence for the overloads, and one for each direction of exchange that passed its limit."""
    faults = []
    if (loading := summary.get("loading")) and loading["held"] is False:
        faults.append(_overloads(loading, summary["simulated_s"]))
    for name, flow in _limited_directions(summary):
        if not flow["held"]:
            faults.append(
                f"The {name} limit of {flow['limit_kw']:,.6g} kW was broken for {duration(flow['over_s'])}: "
                f"after start-up, the {name} rose to {_power(flow, 'settled_peak')}."
            )
    return faults


def flow_remarks(summary: Summary) -> list[str]:
    """Sentences on what was within its limits, and on what could not be checked."""
    loading, remarks = summary.get("loading"), []
    if not loading or not loading["recorded"]:
        return [NOT_RECORDED]
    if loading["held"]:
        worst = loading["worst"]
        which = "rated branch" if loading["unrated_branches"] else "branch"
        remarks.append(
            f"No {which} was above {_limit(loading)}{_start_up(loading['overload_s'])}; "
            f"the highest loading was {_loading_at(worst)}."
        )
    if not loading["rated_branches"]:
        remarks.append("Loading was not checked: no branch has a rating (grid.ratings sets them).")
    elif unrated := loading["unrated_branches"]:
        total = unrated + loading["rated_branches"]
        remarks.append(f"Loading was not checked on {unrated:,} of the {total:,} branches, for lack of a rating.")
    return remarks + [
        f"The {name} stayed within its limit of {flow['limit_kw']:,.6g} kW{_start_up(flow['over_s'])}."
        for name, flow in _limited_directions(summary)
        if flow["held"]
    ]


def _limited_directions(summary: Summary) -> list[tuple[str, Figures]]:
    exchange = summary.get("exchange")
    return [(name, exchange[name]) for name in _DIRECTIONS if exchange and exchange[name]["held"] is not None]


def _overloads(loading: Figures, simulated_s: float) -> str:
    named = [
        f"{each['kind']} {each['branch']} reached {percent(each['percent'])} at {when(each)} "
        f"(overloaded for {duration(each['overload_s'])})"
        for each in loading["overloads"][:_MOST_NAMED]
    ]
    if more := loading["overloaded_branches"] - len(named):
        named.append(f"and {more:,} more")
    against = "" if loading["limit_percent"] == 100 else f", above {_limit(loading)},"
    return (
        f"The feeder was overloaded{against} for {duration(loading['overload_s'])} of {duration(simulated_s)}: "
        f"{'; '.join(named)}."
    )


def percent(value: float) -> str:
    """A loading, with a decimal where it is near enough to the rating for that to matter."""
    return f"{value:.1f}%" if value < 110 else f"{value:,.0f}%"


def _limit(loading: Figures) -> str:
    return "its rating" if loading["limit_percent"] == 100 else f"{loading['limit_percent']:.6g}% of the rating"


def _start_up(over_s: float) -> str:
    return f", but for {duration(over_s)} at start-up" if over_s else ""


def _loading_at(branch: Figures) -> str:
    return f"{percent(branch['percent'])} ({branch['kind']} {branch['branch']}, {when(branch)})"


def _power(flow: Figures, peak: str) -> str:
    return f"{flow[f'{peak}_kw']:,.1f} kW ({when(flow, f'{peak}_time_s')})"


def _if_checked(cell: Callable[[Figures], str | None]) -> Callable[[Figures], str | None]:
    return lambda loading: None if loading["held"] is None else cell(loading)


def _time_over(over_s: float, after_start_s: float) -> str:
    return f"{duration(over_s)} ({duration(after_start_s)} after start-up)"


def _direction_lines(name: str) -> list[tuple[str, Callable[[Figures], str | None]]]:
    def over(exchange: Figures) -> str | None:
        flow = exchange[name]
        return None if flow["held"] is None else _time_over(flow["over_s"], flow["over_after_start_s"])

    return [
        (f"peak {name}", lambda e: _power(e[name], "peak") if e[name]["peak_kw"] > 0 else "none"),
        (f"time over the {name} limit", over),
    ]


LOADING_LINES: list[tuple[str, Callable[[Figures], str | None]]] = [
    ("highest", lambda f: "not checked" if f["held"] is None else _loading_at(f["worst"])),
    ("highest after start-up", _if_checked(lambda f: _loading_at(f["settled_worst"]))),
    ("time overloaded", _if_checked(lambda f: _time_over(f["overload_s"], f["overload_after_start_s"]))),
    ("branches overloaded", _if_checked(lambda f: f"{f['overloaded_branches']:,}")),
    ("branches rated, unrated", _if_checked(lambda f: f"{f['rated_branches']:,}, {f['unrated_branches']:,}")),
]
EXCHANGE_LINES = [line for name in _DIRECTIONS for line in _direction_lines(name)]
