"""The numbers and phrases that sentences and tables share."""

from collections.abc import Callable, Sequence
from typing import Any

from cosim.analysis.dates import when
from cosim.analysis.limits import Summary
from cosim.scenario.clock import duration, first_tick_at

Figures = dict[str, Any]  #: a part of a summary
Lines = Sequence[tuple[str, Callable[[Figures], str | None]]]  #: rows of a table: a label, and what makes a cell


def seconds(value: float) -> str:
    """A duration to three figures, in a unit that suits it."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{value / size:,.0f} {unit}" if value >= 999.5 * size else f"{value / size:.3g} {unit}"
    return "0 s" if value == 0 else "under 1 µs"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 999.5 else "0" if abs(value) < 1e-6 else f"{value:.3g}"


def place(figures: Figures, name: str) -> str:
    """The bus and the moment of an extreme."""
    return f"bus {figures[f'{name}_bus']}, {when(figures, f'{name}_time_s')}"


def buses_noun(summary: Summary) -> str:
    return "nodes" if summary["unbalanced"] else "buses"


def judged_s(summary: Summary) -> float:
    """The length of the ticks that follow the start-up."""
    step_s = summary["step_s"]
    return round(summary["simulated_s"] - first_tick_at(summary["start_up_s"], step_s) * step_s, 9)


def after_start_up(summary: Summary) -> str:
    """Words to end a clause with, if the run has a start-up."""
    if summary["start_up_s"] > summary["step_s"]:
        return f" after a start-up of {duration(summary['start_up_s'])}"
    return " after the first tick" if summary["start_up_s"] else ""


def part_of_run(length_s: float, summary: Summary) -> str:
    """A time past some limit, out of the time that was judged. A start-up of one tick is not worth the words."""
    if summary["start_up_s"] <= summary["step_s"]:
        return f"{duration(length_s)} of {duration(summary['simulated_s'])}"
    return f"{duration(length_s)} of the {duration(judged_s(summary))}{after_start_up(summary)}"
