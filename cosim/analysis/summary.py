"""Every figure of a run, as plain data. docs/results.md defines each."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cosim.analysis.agreement import network_gap
from cosim.analysis.control import belief, control_figures, line_errors, peak_curtailment, settling
from cosim.analysis.dates import with_dates
from cosim.analysis.limits import Summary, limits_held
from cosim.analysis.loading import exchange, flow_totals, loading
from cosim.analysis.optimum import optimum_gap
from cosim.analysis.start_up import judged_after, own_start_up_s
from cosim.analysis.taps import tap_moves
from cosim.analysis.tracking import tracking
from cosim.archive.control_totals import ControlFigures
from cosim.archive.layout import LINEAR_VOLTAGES, UNBALANCE, UNCONTROLLED
from cosim.archive.reader import Archive
from cosim.archive.totals import INPUTS, Totals
from cosim.errors import InputError
from cosim.scenario.clock import duration


def summarise(result: Archive, optimum_rows: int | None = None) -> Summary:
    """After the start-up that `result` has, which beside other runs may be longer than its own."""
    own_s, summary = own_start_up_s(result), _figures(result, optimum_rows)
    held = limits_held(summary)
    # A longer start-up must not hide what the run would be blamed for if it stood alone.
    alone = limits_held(_figures(judged_after(result, own_s), 0)) if held and own_s < result.start_up_s else held
    return summary | {"limits_held": held, "own_start_up_s": own_s, "limits_held_after_own_start_up": alone}


def _figures(result: Archive, optimum_rows: int | None) -> Summary:
    attrs = result.attrs
    if result.rows == 0:
        cause = attrs.get("failure", "it was interrupted")
        raise InputError(f"{result.path}: the archive is partial, and has no rows: {cause}")
    sums, step_s = _totals(result), attrs["step_s"]
    flows, control = flow_totals(result), control_figures(result)
    # A thinned archive may have recorded no row after the start-up, and then has none to sample.
    has_late_row = result.array("time_s", -1) >= result.start_up_s or not _judged(sums)
    about = ("name", "status", "failure", "controller", "plant_model", "solver", "seed", "weather_id", "grid_id")
    figures = {
        "file": str(result.path),
        **{key: attrs.get(key) for key in about},
        "buses": result.feeder.n_buses,
        "unbalanced": result.is_unbalanced,
        "units": len(result.unit_positions),
        "rows": result.rows,
        "start": result.calendar.stamp(0),
        "step_s": step_s,
        "start_up_s": result.start_up_s,
        "judged": _judged(sums),
        "gamma": result.objective.gamma,
        "simulated_s": round(sums["ticks"] * step_s, 9),
        "planned_s": attrs["duration_s"],
        "voltage": _voltage(result, sums),
        "unbalance": _unbalance(sums),
        "loading": loading(result, flows),
        "exchange": exchange(result, flows),
        "taps": tap_moves(result),
        "gap": {model: _gap(model, sums, step_s) for model in LINEAR_VOLTAGES},
        "network_gap": network_gap(result, sums["linear.gap.time_s"]),
        "energy": _energy(sums, step_s / 3600) | _uncontrolled(result, sums) | _unforced(result, sums, control),
        "peak_curtailment": peak_curtailment(result, control),
        "tracking": tracking(result) if result.has_reference and has_late_row else None,
        "reactance": line_errors(result, "x"),
        "impedance": line_errors(result, "rx"),
        "settling": settling(result, control),
        "belief": belief(result, control),
        "ac_optimum": optimum_gap(result, optimum_rows) if has_late_row else None,
        "speed": _speed(result, sums["ticks"]),
        "audit": {"count": attrs["audits"], "worst_gap_pu": attrs["audit_gap_pu"]} if attrs["audits"] else None,
        "notices": result.notices,
    }
    return with_dates(_with_names(figures, result.feeder.bus_name), result.calendar)


def _with_names(figures: Any, names: tuple[str, ...]) -> Any:
    """With each bus's name in place of its number, if the buses have names."""
    if not names or not isinstance(figures, dict):
        return figures
    return {
        key: names[value] if key.rpartition("_")[2] == "bus" and value is not None else _with_names(value, names)
        for key, value in figures.items()
    }


def _judged(sums: dict[str, float]) -> bool:
    """Whether any tick followed the start-up. If none did, the figures named `settled` are the whole run's."""
    return bool(np.isfinite(sums["highest_late"]))


def _unbalance(sums: dict[str, float]) -> dict[str, Any] | None:
    """The highest voltage unbalance factor of any three-phase bus."""
    if not np.isfinite(sums.get("unbalance", np.nan)):
        return None
    place = {"worst_bus": int(sums["unbalance.bus"]), "worst_time_s": round(sums["unbalance.time_s"], 9)}
    return {"worst_percent": sums["unbalance"], **place}


def _unlimited(result: Archive, sums: dict[str, float]) -> dict[str, Any] | None:
    """The extremes of the buses at which no limit applies, if there are any."""
    if not np.isfinite(sums.get("highest_unlimited", np.nan)):
        return None
    extremes = _place("lowest", "negated_lowest_unlimited", sums) | _place("highest", "highest_unlimited", sums)
    return {"buses": int((~result.objective.limited(result.feeder.n_buses)).sum()), **extremes}


def _totals(result: Archive) -> dict[str, float]:
    if not result.has_every_tick:
        return dict(zip(result.array("totals/name"), result.array("totals/value").tolist(), strict=True))
    totals = Totals(result.objective, result.feeder.bus_id, result.array("der/type") == "storage", result.start_up_s)
    for block in result.blocks([*INPUTS, *{UNCONTROLLED, UNBALANCE} & set(result.series)]):
        totals.add(block)
    return totals.sums


def _place(label: str, peak: str, sums: dict[str, float]) -> dict[str, Any]:
    return {
        f"{label}_pu": abs(sums[peak]),
        f"{label}_bus": int(sums[f"{peak}.bus"]),
        f"{label}_time_s": round(sums[f"{peak}.time_s"], 9),
    }


def _voltage(result: Archive, sums: dict[str, float]) -> dict[str, Any]:
    counts = {
        "violation_s": "violating",
        "violation_after_start_s": "violating_late",
        "over_s": "over",
        "under_s": "under",
        "dead_s": "dead_ticks",
    }
    late = "_late" if _judged(sums) else ""
    return {
        "v_min_pu": result.objective.v_min_pu,
        "v_max_pu": result.objective.v_max_pu,
        **_place("lowest", "negated_lowest", sums),
        **_place("highest", "highest", sums),
        **_place("settled_lowest", f"negated_lowest{late}", sums),
        **_place("settled_highest", f"highest{late}", sums),
        **{name: round(sums[count] * result.attrs["step_s"], 9) for name, count in counts.items()},
        "violation_at_first_tick": bool(result.array("grid/violation", 0)),
        "dead_buses": int(sums["most_dead"]),
        "unlimited": _unlimited(result, sums),
    }


def _gap(model: str, sums: dict[str, float], step_s: float) -> dict[str, Any]:
    return {
        **_place("worst", f"{model}.gap", sums),
        "mean_pu": sums[f"{model}.absolute"] / sums["live"],
        "rms_pu": (sums[f"{model}.square"] / sums["live"]) ** 0.5,
        "bias_pu": sums[f"{model}.signed"] / sums["live"],
        "hidden_violation_s": round(sums[f"{model}.hides"] * step_s, 9),
        "invented_violation_s": round(sums[f"{model}.invents"] * step_s, 9),
        "after_start": _late_gap(model, sums, step_s),
    }


def _late_gap(model: str, sums: dict[str, float], step_s: float) -> dict[str, Any] | None:
    """None if the run is all start-up, or if its stored totals are older than these."""
    if not np.isfinite(sums.get(f"{model}.gap_late", np.nan)):
        return None
    counts = {
        "hidden_violation_s": "hides_late",
        "wholly_hidden_s": "wholly_hides_late",
        "invented_violation_s": "invents_late",
        "wholly_invented_s": "wholly_invents_late",
    }
    durations = {name: round(sums[f"{model}.{count}"] * step_s, 9) for name, count in counts.items()}
    return _place("worst", f"{model}.gap_late", sums) | durations


def _energy(sums: dict[str, float], step_h: float) -> dict[str, float]:
    curtailed = max(sums["available_kw"] - sums["generated_kw"], 0.0)
    powers = {
        "load": "load_kw",
        "loss": "loss_kw",
        "available": "available_kw",
        "charged": "charging_kw",
        "discharged": "discharging_kw",
    }
    return {
        **{f"{name}_kwh": sums[power] * step_h for name, power in powers.items()},
        "curtailed_kwh": curtailed * step_h,
        "curtailed_percent": 100 * curtailed / sums["available_kw"] if sums["available_kw"] else 0.0,
    }


def _uncontrolled(result: Archive, sums: dict[str, float]) -> dict[str, float]:
    """The energy from what nobody controls, if that varies."""
    step_h = result.attrs["step_s"] / 3600
    return {"uncontrolled_kwh": sums["uncontrolled_kw"] * step_h} if UNCONTROLLED in result.series else {}


def _unforced(result: Archive, sums: dict[str, float], control: ControlFigures | None) -> dict[str, float]:
    """What was curtailed after the start-up while no limit bound."""
    if control is None:
        return {}
    unforced_kw = max(control.unforced_kw, 0.0)
    return {
        "unforced_curtailed_kwh": unforced_kw * result.attrs["step_s"] / 3600,
        "unforced_curtailed_percent": 100 * unforced_kw / sums["available_kw"] if sums["available_kw"] else 0.0,
    }


def _speed(result: Archive, ticks: float) -> dict[str, Any]:
    times, attrs = result.array("controller/step_time_s"), result.attrs
    times = times[times > 0] if times.any() else times
    return {
        "step_median_s": float(np.median(times)),
        "step_p99_s": float(np.quantile(times, 0.99)),
        "step_worst_s": float(times.max()),
        "loop_time_s": attrs["loop_time_s"],
        "tick_s": attrs["loop_time_s"] / ticks,
        "missed_deadlines": attrs.get("missed_deadlines"),
        "worst_lateness_s": attrs.get("worst_lateness_s"),
    }


def titles(summaries: Sequence[Summary]) -> list[str]:
    """A short name for each run that tells it from the others."""
    stems = [Path(summary["file"]).stem for summary in summaries]
    return (
        stems
        if len(set(stems)) == len(stems)
        else [f"{index + 1}: {summary['file']}" for index, summary in enumerate(summaries)]
    )


def cautions(summaries: Sequence[Summary]) -> list[str]:
    """What a reader must know before trusting these figures, or comparing them."""
    found = [
        f"{summary['file']} is partial ({summary['status']}): "
        f"it holds {duration(summary['simulated_s'])} of {duration(summary['planned_s'])}"
        + (f"; {summary['failure']}" if summary["failure"] else "")
        for summary in summaries
        if summary["status"] != "complete"
    ]
    aspects = {"weather_id": "weather or load", "grid_id": "grid, units or events", "simulated_s": "length"}
    first = summaries[0]
    for other in summaries[1:]:
        if differing := [aspect for key, aspect in aspects.items() if other[key] != first[key]]:
            found.append(f"not like for like: {other['file']} and {first['file']} differ in {'; '.join(differing)}")
    return found + _unequal_start_ups(summaries)


def _unequal_start_ups(summaries: Sequence[Summary]) -> list[str]:
    """The runs that could not be judged after the same start-up as the others."""
    dynamic = [summary for summary in summaries if summary["judged"] and not summary["settling"]]
    longest_s = max((summary["start_up_s"] for summary in dynamic), default=0.0)
    remedy = f"does not hold every tick; to judge them alike, run it with time.start_up_s: {longest_s:.10g}"
    return [
        f"{summary['file']} is judged after a start-up of {duration(summary['start_up_s'])}, not {duration(longest_s)} "
        f"like the run beside it, since it {'is too short' if summary['simulated_s'] <= longest_s else remedy}"
        for summary in dynamic
        if summary["start_up_s"] < longest_s
    ]


def flatten(data: Any, prefix: str = "") -> dict[str, Any]:
    """A summary as one row, with keys such as `gap.linear.worst_pu`."""
    if not isinstance(data, dict | list):
        return {prefix[:-1]: data}
    row: dict[str, Any] = {}
    for name, item in data.items() if isinstance(data, dict) else enumerate(data):
        if name != "notices":
            row |= flatten(item, f"{prefix}{name}.")
    return row
