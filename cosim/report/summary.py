"""This module gives a run's figures under the keys of `--json`, `--csv` and `Result.summary`.

No key is made anywhere else.

A field's key is its name, unless this file says otherwise. A voltage or a power with its place and moment is spread
over keys such as `highest_pu` and `highest_bus`. In a run with dates, each `time_s` has a `time` beside it.
"""

from dataclasses import fields, is_dataclass
from typing import Any

from cosim.scenario.clock import Calendar
from cosim.topics.figures import METRICS, RunMetrics
from cosim.topics.run import Extreme

#: A run's figures as nested maps and lists of plain values.
Summary = dict[str, Any]

# In the tables below, a field is named by the key of the map that holds it, a dot, and its own name.

#: The fields whose released key is not their name. In a key, `settled_` means after the start-up.
_RENAMED = {
    "voltage.lowest": "settled_lowest",
    "voltage.highest": "settled_highest",
    "voltage.lowest_ever": "lowest",
    "voltage.highest_ever": "highest",
    "loading.worst": "settled_worst",
    "loading.worst_ever": "worst",
    "cause.counterfactuals": "second_looks",
    "exchange.outward": "export",
    "exchange.inward": "import",
    "export.peak": "settled_peak",
    "import.peak": "settled_peak",
    "export.peak_ever": "peak",
    "import.peak_ever": "peak",
    "network_gap.solved_rows": "rows",
    "ac_optimum.solved_rows": "rows",
}
#: The fields that only the product's own sentences, charts and studies use.
_LEFT_OUT = {
    "run.time_zone",
    "run.controller_base",
    "run.on_means",
    "loading.by_branch_percent",
    "no_der.der_checks",
    "violations.excess",
    "flows.excess",
}
#: The fields that have no key, in place of a null, where they do not apply.
_LEFT_OUT_IF_NONE = {"energy.uncontrolled_kwh", "energy.unforced_curtailed_kwh", "energy.unforced_curtailed_percent"}
#: The lists that a flat row leaves out, since a thousand DERs would make four thousand columns.
_NOT_IN_A_ROW = {"notices", "by_unit", "by_load"}
#: The keys that end in `time_s` but are durations, and so get no date.
_DURATIONS = {"loop_time_s"}


def summary_of(figures: RunMetrics) -> Summary:
    """Return a run's figures as plain data. docs/reference/figures.md defines each key."""
    summary = _as_plain_data(figures.run, "run")
    for name in METRICS:
        summary[name] = _as_plain_data(getattr(figures, name), name)

    # These keys were released at other places than their topics have.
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


def _as_plain_data(value: Any, own_key: str) -> Any:
    """Return a value with each dataclass in it as a map. `own_key` is the key under which the value will stand."""
    if isinstance(value, list):
        return [_as_plain_data(item, own_key) for item in value]
    if not is_dataclass(value):
        return value
    data: Summary = {}
    for field in fields(value):
        path = f"{own_key}.{field.name}"
        key = _RENAMED.get(path, field.name)
        part = getattr(value, field.name)
        is_left_out = path in _LEFT_OUT or (part is None and path in _LEFT_OUT_IF_NONE)
        if hasattr(part, "_asdict"):  # a named tuple, such as a voltage with its bus and time
            data |= {f"{key}_{name}": item for name, item in part._asdict().items()}
        elif not is_left_out:
            data[key] = _as_plain_data(part, key)
    return data


def _with_dates(data: Any, calendar: Calendar) -> Any:
    """Return plain data with a date in ISO 8601 beside each moment, if the run has dates."""
    if isinstance(data, list):
        return [_with_dates(item, calendar) for item in data]
    if not isinstance(data, dict) or calendar.start is None:
        return data
    dated = {}
    for key, value in data.items():
        dated[key] = _with_dates(value, calendar)
        if (key == "time_s" or key.endswith("_time_s")) and key not in _DURATIONS:
            dated[key.removesuffix("_s")] = calendar.stamp(value)
    return dated


def flatten(data: Any, prefix: str = "") -> dict[str, Any]:
    """Return a summary as one row of a CSV file, with keys such as `gap.linear.worst_pu`.

    Args:
        data: a summary, or a part of one. A list's items are numbered from 0.
        prefix: what each key begins with, including its last dot.
    """
    if not isinstance(data, dict | list):
        return {prefix[:-1]: data}
    items = data.items() if isinstance(data, dict) else enumerate(data)
    row: dict[str, Any] = {}
    for name, item in items:
        if name not in _NOT_IN_A_ROW:
            row |= flatten(item, f"{prefix}{name}.")
    return row
