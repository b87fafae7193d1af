"""Summaries as labelled rows, for the terminal and the report alike. A row that applies to no run is left out."""

from collections.abc import Callable, Sequence

from cosim.analysis.limits import Summary
from cosim.report.control_words import (
    BELIEF_LINES,
    SETTLING_LINES,
    follows_reference,
    has_belief,
    is_controlled,
    tracking_lines,
)
from cosim.report.cost_words import ENERGY_LINES, OPTIMUM_LINES
from cosim.report.loading_words import EXCHANGE_LINES, LOADING_LINES
from cosim.report.model_words import ESTIMATE_LINES, GAP_LINES, NETWORK_LINES, RMS_LINES
from cosim.report.tap_words import TAP_LINES
from cosim.report.voltage_words import UNBALANCE_LINES, VOLTAGE_LINES
from cosim.report.wording import Figures, Lines, buses_noun, seconds
from cosim.scenario.clock import duration, moment

Row = tuple[str, list[str]]

_NOT_APPLICABLE = "–"


def sections(summaries: Sequence[Summary], *, brief: bool = False) -> list[tuple[str, list[Row]]]:
    """Titled groups of rows, each with a cell for each run. If `brief`, without the details of the linear model."""

    def rows(part: str | None, lines: Lines, *conditions: Callable[[Summary], bool]) -> list[Row]:
        parts = [
            (summary[part] if part else summary) if all(applies(summary) for applies in conditions) else None
            for summary in summaries
        ]
        cells = [(label, [cell(figures) if figures else None for figures in parts]) for label, cell in lines]
        return [(label, [text or _NOT_APPLICABLE for text in texts]) for label, texts in cells if any(texts)]

    def in_full(found: list[Row]) -> list[Row]:
        return [] if brief else found

    late = " after the start-up" if any(summary["start_up_s"] for summary in summaries) else ""
    whole = " over the whole run" if late else ""
    full_solver = "its engine" if any(summary["unbalanced"] for summary in summaries) else "runpp"
    trackings = [summary["tracking"] for summary in summaries if follows_reference(summary)]
    flows = rows("loading", LOADING_LINES) + rows("exchange", EXCHANGE_LINES, _is_judged)
    gaps = rows("gap", GAP_LINES, _is_judged) + rows("network_gap", NETWORK_LINES)
    groups = [
        ("Run", rows(None, _RUN_LINES)),
        (f"AC voltage{late} [p.u.]", rows("voltage", VOLTAGE_LINES, _is_judged)),
        (f"Unbalance{whole}", rows("unbalance", UNBALANCE_LINES)),
        (f"Loading and exchange{late}", flows),
        ("Tap changers and capacitors", rows("taps", TAP_LINES)),
        ("Equilibrium of each row", rows("settling", SETTLING_LINES)),
        ("The voltages that the controller believed", rows("belief", BELIEF_LINES, _is_judged, has_belief)),
        (f"Linear against AC: worst gap{late} [p.u.]", gaps),
        (f"Linear against AC: RMS gap{whole} [p.u.]", in_full(rows("gap", RMS_LINES))),
        ("Lines at the end", in_full(rows(None, ESTIMATE_LINES))),
        ("Tracking of the reference", rows("tracking", tracking_lines(trackings), _is_judged, follows_reference)),
        ("Against the true AC optimum", rows("ac_optimum", OPTIMUM_LINES, _is_judged)),
        (f"Energy{whole} [kWh]", rows("energy", ENERGY_LINES)),
        ("Speed", rows("speed", _STEP_LINES, is_controlled) + rows("speed", _LOOP_LINES)),
        (f"Fast solver against {full_solver}", rows("audit", _AUDIT_LINES)),
    ]
    return [(title, lines) for title, lines in groups if lines]


def _is_judged(summary: Summary) -> bool:
    return summary["judged"]


def _length(summary: Summary) -> str:
    start_up = f", start-up {duration(summary['start_up_s'])}" if summary["start_up_s"] else ""
    partial = "" if summary["status"] == "complete" else " (partial)"
    return duration(summary["simulated_s"]) + partial + start_up


def _deadlines(speed: Figures) -> str | None:
    if speed["missed_deadlines"]:
        return f"{speed['missed_deadlines']} (worst by {seconds(speed['worst_lateness_s'])})"
    return None if speed["missed_deadlines"] is None else "0"


_RUN_LINES: Lines = (
    ("scenario, seed", lambda s: f"{s['name']}, {s['seed']}"),
    ("controller, plant", lambda s: f"{s['controller']}, {s['plant_model']}"),
    ("size", lambda s: f"{s['buses']:,} {buses_noun(s)}, {s['units']:,} units"),
    ("start", lambda s: moment(0, s["start"]) if s["start"] else None),
    ("length", _length),
)
_STEP_LINES: Lines = (
    ("controller step: median, 99%", lambda s: f"{seconds(s['step_median_s'])}, {seconds(s['step_p99_s'])}"),
)
_LOOP_LINES: Lines = (
    ("loop", lambda s: f"{seconds(s['loop_time_s'])} ({seconds(s['tick_s'])} a tick)"),
    ("missed deadlines", _deadlines),
)
_AUDIT_LINES: Lines = (("largest gap [p.u.]", lambda a: f"{a['worst_gap_pu']:.1e} in {a['count']} audits"),)
