"""A summary in words, and as labelled rows, for the terminal and the report alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cosim.analysis.dates import when
from cosim.analysis.summary import Summary
from cosim.archive.layout import VIOLATION_MARGIN_PU
from cosim.report.control_words import (
    BELIEF_LINES,
    SETTLING_LINES,
    all_settled,
    blind_spots,
    unforced_curtailment,
    unsettled,
)
from cosim.report.loading_words import EXCHANGE_LINES, LOADING_LINES, flow_faults, flow_remarks, flows_held
from cosim.report.tap_words import TAP_LINES, tap_remarks
from cosim.scenario.clock import duration, moment
from grid_models.ac.plant import AGREEMENT_PU

MODEL_NAMES = {"linear": "true lines", "rated": "rated lines", "estimated": "estimated lines"}

Row = tuple[str, list[str]]


@dataclass(frozen=True)
class Verdict:
    held: bool
    limits: str
    model: str
    cost: str


def seconds(value: float) -> str:
    """A duration to three figures, in a unit that suits it."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{value / size:,.0f} {unit}" if value >= 999.5 * size else f"{value / size:.3g} {unit}"
    return "0 s" if value == 0 else "under 1 µs"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 999.5 else "0" if abs(value) < 1e-6 else f"{value:.3g}"


def _at(figures: dict[str, Any], name: str) -> str:
    return f"bus {figures[f'{name}_bus']}, {when(figures, f'{name}_time_s')}"


def limits_held(summary: Summary) -> bool:
    """Whether AC voltage, loading and exchange kept their limits, as far as known, once the controller had started."""
    return _voltage_held(summary) and flows_held(summary) and all_settled(summary)


def _voltage_held(summary: Summary) -> bool:
    v = summary["voltage"]
    return max(v["v_min_pu"] - v["settled_lowest_pu"], v["settled_highest_pu"] - v["v_max_pu"]) <= VIOLATION_MARGIN_PU


def _voltage_sentence(summary: Summary) -> str:
    v = summary["voltage"]
    span = f"{v['lowest_pu']:.4f} to {v['highest_pu']:.4f} p.u."
    # Beside an overload or an unsettled row, no sentence may read as if the limits held.
    kept = (
        "The voltage limits held on AC"
        if flows_held(summary) and all_settled(summary)
        else "The voltage kept within its limits"
    )
    if v["violation_s"] == 0:
        limits = f"{kept}: every {'limited' if v.get('unlimited') else 'live'} bus stayed within {span}"
    elif _voltage_held(summary):
        limits = f"{kept}, but for {duration(v['violation_s'])} at start-up; the range was {span}"
    else:
        sides = [
            f"{verb} {v[f'{name}_pu']:.4f} p.u. ({_at(v, name)})"
            for name, verb, broken in (
                ("settled_highest", "rose to", v["settled_highest_pu"] > v["v_max_pu"] + VIOLATION_MARGIN_PU),
                ("settled_lowest", "fell to", v["settled_lowest_pu"] < v["v_min_pu"] - VIOLATION_MARGIN_PU),
            )
            if broken
        ]
        limits = (
            f"The voltage limits were broken on AC for {duration(v['violation_s'])} "
            f"of {duration(summary['simulated_s'])}: "
            f"{'after start-up, ' * bool(summary['start_up_s'])}the voltage {' and '.join(sides)}."
        )
    if other := v.get("unlimited"):
        limits += (
            f" No limit applies at {other['buses']:,} of the {summary['buses']:,} {_noun(summary)} "
            f"(objective.limited_buses); those went from {other['lowest_pu']:.4f} to {other['highest_pu']:.4f} p.u."
        )
    return limits


def _noun(summary: Summary) -> str:
    return "nodes" if summary.get("unbalanced") else "buses"


def verdict(summary: Summary) -> Verdict:
    """Were the limits held on AC, how wrong was the linear model, and what did it cost?"""
    v, gap, energy, optimum = summary["voltage"], summary["gap"]["linear"], summary["energy"], summary["ac_optimum"]
    limits = " ".join([*unsettled(summary), *flow_faults(summary), _voltage_sentence(summary)])
    if (summary["tracking"] or {}).get("infeasible_s"):
        limits += f" For {duration(summary['tracking']['infeasible_s'])} no setpoint could have met them."
    if v["dead_s"]:
        limits += f" Up to {v['dead_buses']} buses were dead, for {duration(v['dead_s'])}."
    limits = " ".join([limits, *blind_spots(summary), *flow_remarks(summary), *tap_remarks(summary)])

    model = (
        f"With the true lines, the linear model was up to {gap['worst_pu']:.2g} p.u. off ({_at(gap, 'worst')}), "
        f"and read {'high' if gap['bias_pu'] > 0 else 'low'} on average."
    )
    faults = [
        f"{verb} a violation for {duration(gap[key])}"
        for verb, key in (("hid", "hidden_violation_s"), ("invented", "invented_violation_s"))
        if gap[key]
    ]
    model += f" It {' and '.join(faults)}." if faults else " It hid no violation and invented none."
    model += _network_caveat(summary["network_gap"])

    cost = f"Of the available energy, {energy['curtailed_percent']:.2f}% was curtailed."
    cost = " ".join([cost, *unforced_curtailment(summary)])
    if optimum and optimum["objective_gap_percent"] is not None:
        percent, extra = optimum["objective_gap_percent"], optimum["extra_curtailment_kw"]
        cost += (
            f" The objective was {amount(abs(percent))}% {'above' if percent >= 0 else 'below'} the true AC optimum, "
            f"with {abs(extra):,.1f} kW {'more' if extra >= 0 else 'less'} curtailment"
        )
        cost += (
            f"; {optimum['violating_rows']} of the {optimum['rows']} rows sampled broke a limit."
            if optimum["violating_rows"]
            else "."
        )
    return Verdict(limits_held(summary), limits, model, cost)


def _networks_differ(gap: dict[str, Any]) -> bool:
    return gap["rows"] > 0 and gap["worst_pu"] > AGREEMENT_PU


def _network_caveat(gap: dict[str, Any]) -> str:
    """Sentences to follow the linear model's error, if that error may not be all from linearising."""
    caveat = ""
    if _networks_differ(gap):
        caveat += (
            " Not all of that is from linearising: the network behind the linear model and the AC optimum is not the "
            f"plant's. Solved on AC, it was {gap['worst_pu']:.2g} p.u. off ({_at(gap, 'worst')})."
        )
    if gap["unsolved_rows"]:
        caveat += (
            f" The network behind the linear model may not be the plant's: at {gap['unsolved_rows']} of the "
            f"{gap['rows'] + gap['unsolved_rows']} rows checked, no AC solution of it was found."
        )
    return caveat


def sections(summaries: Sequence[Summary]) -> list[tuple[str, list[Row]]]:
    """Titled groups of rows, each with a cell for each run. What no run has is left out."""

    def rows(part: str | None, *lines: tuple[str, Callable[[Any], str | None]]) -> list[Row]:
        parts = [summary.get(part) if part else summary for summary in summaries]
        cells = [(label, [cell(figures) if figures else None for figures in parts]) for label, cell in lines]
        return [(label, [text or "–" for text in texts]) for label, texts in cells if any(texts)]

    labels = dict.fromkeys(_event_label(event) for s in summaries for event in (s["tracking"] or {}).get("events", []))
    groups = [
        ("Run", rows(None, *_RUN)),
        ("AC voltage [p.u.]", rows("voltage", *_VOLTAGE)),
        ("Equilibrium of each row", rows("settling", *SETTLING_LINES)),
        ("What the controller believed", rows("belief", *BELIEF_LINES)),
        (
            "Voltage unbalance factor",
            rows("unbalance", ("highest", lambda u: f"{u['worst_percent']:.2f}% ({_at(u, 'worst')})")),
        ),
        ("Loading", rows("loading", *LOADING_LINES)),
        ("Through the substations", rows("exchange", *EXCHANGE_LINES)),
        ("Tap changers and capacitors", rows("taps", *TAP_LINES)),
        *(
            (f"Linear against AC, {name} [p.u.]", rows("gap", *_gap_lines(model)))
            for model, name in MODEL_NAMES.items()
        ),
        ("The linear model's network against the plant's [p.u.]", rows("network_gap", *_NETWORK)),
        ("Reactances, error at the end", rows("reactance", *_REACTANCE)),
        ("Impedances, error at the end", rows("impedance", *_REACTANCE)),
        ("Tracking of the reference", rows("tracking", *_TRACKING, *(_recovery(label) for label in list(labels)[:20]))),
        ("Against the true AC optimum", rows("ac_optimum", *_OPTIMUM)),
        ("Energy [kWh]", rows("energy", *_ENERGY)),
        ("Speed", rows("speed", *_SPEED)),
        (
            "Fast solver against " + ("its engine" if any(s.get("unbalanced") for s in summaries) else "runpp"),
            rows("audit", ("largest gap [p.u.]", lambda a: f"{a['worst_gap_pu']:.1e} in {a['count']} audits")),
        ),
    ]
    return [(title, lines) for title, lines in groups if lines]


def _gap_lines(model: str) -> list[tuple[str, Callable[[Any], str]]]:
    return [
        ("worst gap", lambda g: f"{g[model]['worst_pu']:.2e} ({_at(g[model], 'worst')})"),
        ("mean, RMS", lambda g: f"{g[model]['mean_pu']:.2e}, {g[model]['rms_pu']:.2e}"),
        (
            "violations hidden, invented",
            lambda g: f"{duration(g[model]['hidden_violation_s'])}, {duration(g[model]['invented_violation_s'])}",
        ),
    ]


def _event_label(event: dict[str, Any]) -> str:
    return f"recovery: {event['label']}, {when(event)}"


def _settling(time_s: float | None) -> str:
    return "never" if time_s is None else duration(time_s)


def _recovery(label: str) -> tuple[str, Callable[[Any], str | None]]:
    return label, lambda t: next((_settling(e["recovery_s"]) for e in t["events"] if _event_label(e) == label), None)


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


def _deadlines(speed: dict[str, Any]) -> str | None:
    if speed["missed_deadlines"]:
        return f"{speed['missed_deadlines']} (worst by {seconds(speed['worst_lateness_s'])})"
    return None if speed["missed_deadlines"] is None else "0"


_Lines = tuple[tuple[str, Callable[[Any], str | None]], ...]
_RUN: _Lines = (
    ("scenario, seed", lambda s: f"{s['name']}, {s['seed']}"),
    ("controller, plant", lambda s: f"{s['controller']}, {s['plant_model']}"),
    ("size", lambda s: f"{s['buses']:,} {_noun(s)}, {s['units']:,} units"),
    ("start", lambda s: moment(0, s["start"]) if s.get("start") else None),
    (
        "status",
        lambda s: f"{s['status']}, {duration(s['simulated_s'])}" + ("" if s["status"] == "complete" else " (partial)"),
    ),
)
_VOLTAGE: _Lines = (
    ("lowest", lambda v: f"{v['lowest_pu']:.5f} ({_at(v, 'lowest')})"),
    ("highest", lambda v: f"{v['highest_pu']:.5f} ({_at(v, 'highest')})"),
    (
        "time outside limits",
        lambda v: f"{duration(v['violation_s'])} ({duration(v['violation_after_start_s'])} after start-up)",
    ),
    (
        "where no limit applies",
        lambda v: "{lowest_pu:.5f} to {highest_pu:.5f}".format(**v["unlimited"]) if v.get("unlimited") else None,
    ),
    ("dead buses", lambda v: f"up to {v['dead_buses']}, for {duration(v['dead_s'])}" if v["dead_s"] else None),
)
_NETWORK: _Lines = (
    ("worst gap on AC", lambda g: f"{g['worst_pu']:.2e} ({_at(g, 'worst')})" if _networks_differ(g) else None),
)
_REACTANCE: _Lines = (
    ("estimated", lambda r: _percent(r["estimated_error"])),
    ("rated", lambda r: _percent(r["rated_error"])),
)
_TRACKING: _Lines = (
    ("error: median, 99% [p.u.]", lambda t: f"{t['median_pu']:.1e}, {t['p99_pu']:.1e}"),
    ("lock-on", lambda t: None if t["of_equilibria"] else _settling(t["lock_on_s"])),
    ("limits out of reach", lambda t: duration(t["infeasible_s"]) if t["infeasible_s"] else None),
)
_OPTIMUM: _Lines = (
    (
        "objective gap",
        lambda o: None if o["objective_gap_percent"] is None else f"{amount(o['objective_gap_percent'])}%",
    ),
    ("extra curtailment", lambda o: f"{o['extra_curtailment_kw']:,.2f} kW" if o["rows"] else None),
    (
        "rows sampled",
        lambda o: (
            f"{o['rows']}" + "".join(f", {o[f'{k}_rows']} {k}" for k in ("violating", "unsolved") if o[f"{k}_rows"])
        ),
    ),
)
_ENERGY: _Lines = (
    ("curtailed", lambda e: f"{amount(e['curtailed_kwh'])} ({e['curtailed_percent']:.2f}%)"),
    ("uncontrolled generation", lambda e: amount(e["uncontrolled_kwh"]) if "uncontrolled_kwh" in e else None),
    ("losses", lambda e: amount(e["loss_kwh"])),
    (
        "charged, discharged",
        lambda e: (
            f"{amount(e['charged_kwh'])}, {amount(e['discharged_kwh'])}"
            if e["charged_kwh"] + e["discharged_kwh"]
            else None
        ),
    ),
)
_SPEED: _Lines = (
    ("controller step: median, 99%", lambda s: f"{seconds(s['step_median_s'])}, {seconds(s['step_p99_s'])}"),
    ("loop", lambda s: f"{seconds(s['loop_time_s'])} ({seconds(s['tick_s'])} a tick)"),
    ("missed deadlines", _deadlines),
)
