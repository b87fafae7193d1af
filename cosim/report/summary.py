"""A run's figures under the keys of `--json`, `--csv` and `Result.summary`. No key is made anywhere else.

A field's key is its name, unless this file says otherwise. A voltage or a power with its place and moment is spread
over keys such as `highest_pu` and `highest_bus`. In a run with dates, each `time_s` has a `time` beside it.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from cosim.scenario.clock import Calendar
from cosim.topics.figures import TOPICS, Figures
from cosim.topics.run import Extreme

Summary = dict[str, Any]

_RENAMED = {
    "voltage.lowest": "settled_lowest",
    "voltage.highest": "settled_highest",
    "voltage.lowest_ever": "lowest",
    "voltage.highest_ever": "highest",
    "loading.worst": "settled_worst",
    "loading.worst_ever": "worst",
    "exchange.outward": "export",
    "exchange.inward": "import",
    "export.peak": "settled_peak",
    "import.peak": "settled_peak",
    "export.peak_ever": "peak",
    "import.peak_ever": "peak",
    "network_gap.solved_rows": "rows",
    "ac_optimum.solved_rows": "rows",
}
_LEFT_OUT = {
    "run.time_zone",
    "run.controller_base",
    "run.on_means",
    "loading.by_branch_percent",
    "no_der.der_checks",
    "flows.excess",
}
_LEFT_OUT_IF_NONE = {"energy.uncontrolled_kwh", "energy.unforced_curtailed_kwh", "energy.unforced_curtailed_percent"}
_NOT_IN_A_ROW = {"notices", "by_unit", "by_load"}  # a thousand units would make four thousand columns
_NO_MOMENTS = {"loop_time_s"}  # though named like one


def summary_of(figures: Figures) -> Summary:
    summary = _plain(figures.run, "run") | {name: _plain(getattr(figures, name), name) for name in TOPICS}
    summary |= summary.pop("lines")
    summary["peak_curtailment"] = summary["energy"].pop("peak_curtailment")
    summary["by_unit"] = summary["sharing"].pop("by_unit") if figures.sharing else None
    summary["oscillation"] = (summary.pop("stability") or {}).get("oscillation")
    if figures.network_gap.worst is None:
        del summary["network_gap"]["worst"]
        summary["network_gap"] |= dict.fromkeys(f"worst_{part}" for part in Extreme._fields)
    summary["trips"] = figures.protection.count if figures.protection else 0
    summary["limits_held"] = figures.limits_held
    summary["limits_held_after_own_start_up"] = figures.limits_held and not figures.broke_alone
    return _with_dates(summary, figures.run.calendar)


def _plain(value: Any, own_key: str) -> Any:
    if isinstance(value, list):
        return [_plain(item, own_key) for item in value]
    if not is_dataclass(value):
        return value
    plain: Summary = {}
    for field in fields(value):
        path, part = f"{own_key}.{field.name}", getattr(value, field.name)
        key = _RENAMED.get(path, field.name)
        if hasattr(part, "_asdict"):
            plain |= {f"{key}_{name}": item for name, item in part._asdict().items()}
        elif path not in _LEFT_OUT and not (part is None and path in _LEFT_OUT_IF_NONE):
            plain[key] = _plain(part, key)
    return plain


def _with_dates(plain: Any, calendar: Calendar) -> Any:
    if isinstance(plain, list):
        return [_with_dates(item, calendar) for item in plain]
    if not isinstance(plain, dict) or calendar.start is None:
        return plain
    dated = {}
    for key, value in plain.items():
        dated[key] = _with_dates(value, calendar)
        if f"_{key}".endswith("_time_s") and key not in _NO_MOMENTS:
            dated[key.removesuffix("_s")] = calendar.stamp(value)
    return dated


def flatten(data: Any, prefix: str = "") -> dict[str, Any]:
    """A summary as one row, with keys such as `gap.linear.worst_pu`."""
    if not isinstance(data, dict | list):
        return {prefix[:-1]: data}
    row: dict[str, Any] = {}
    for name, item in data.items() if isinstance(data, dict) else enumerate(data):
        if name not in _NOT_IN_A_ROW:
            row |= flatten(item, f"{prefix}{name}.")
    return row
