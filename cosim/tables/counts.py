"""Time that is written as a number: elapsed time, Unix time or Excel's day count."""

import re

import numpy as np

from cosim.tables.columns import words
from cosim.tables.layout import Column
from cosim.tables.report import Floats, Report
from cosim.tables.spec import FileProfile
from cosim.tables.stamps import DAY_S, Times

_EXCEL_1970 = 25_569
_SECONDS = {
    "ms": 1e-3,
    "s": 1,
    "min": 60,
    "h": 3600,
    "epoch_s": 1,
    "epoch_ms": 1e-3,
    "epoch_us": 1e-6,
    "epoch_ns": 1e-9,
}
_UNIT_WORDS = {
    "ms": "ms|msec|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}
_MEANINGS = {"ms": "milliseconds", "s": "seconds", "min": "minutes", "h": "hours", "excel": "Excel's count of days"}


def read_counts(numbers: Floats, column: Column, line: int, spec: FileProfile, report: Report) -> Times:
    """Give the numbers of a time column their meaning. `line` is that of the first."""
    unit = spec.time_unit or _find_unit(numbers, column, line, spec, report)
    if not spec.time_unit:
        meaning = _MEANINGS.get(unit, "Unix time, in UTC")
        origin = f" from {spec.start or 'the start of the run'}" if unit in _UNIT_WORDS else ""
        report.note(f"column {column} was read as {meaning}{origin}; set time_unit if that is wrong")
    if unit == "excel":
        dated = numbers.min() > 366
        seconds = (numbers - _EXCEL_1970 * dated) * DAY_S
        whole = np.abs(seconds - np.round(seconds)).max() < 0.05  # a day's fraction is written with few digits
        return Times(np.round(seconds, 0 if whole else 3), "1970" if dated else "midnight")
    if unit.startswith("epoch"):
        return Times(numbers * _SECONDS[unit], "1970", np.zeros(len(numbers)))
    return Times(numbers * _SECONDS[unit], "run")


def _find_unit(numbers: Floats, column: Column, line: int, spec: FileProfile, report: Report) -> str:
    label, low = words(" ".join(column.labels)), numbers.min()
    for unit in ("epoch_s", "epoch_ms", "epoch_us", "epoch_ns"):
        if 3e8 < low * _SECONDS[unit] < 5e9:
            return unit
    named = next((unit for unit, names in _UNIT_WORDS.items() if re.search(rf"\b({names})\b", label)), None)
    if label in ("hour", "minute") and not spec.start:
        fix = f'set start: "00:00" if it counts from midnight, or time_unit: {named} if from the start of the run'
        raise report.error(f"column {column} is a time of day or an elapsed time; {fix}", line)
    if named:
        return named
    if re.search(r"\b(us|µs|μs|ns|d|days?|hhmm|hhmmss)\b", label) or _is_hhmm(numbers):
        raise report.error(f"column {column} does not seem to count seconds; set time_unit or step_s", line)
    if low > _EXCEL_1970 and numbers.max() < DAY_S and not spec.start:
        round_steps = np.allclose(numbers, np.round(numbers, 3), rtol=0, atol=1e-7)
        if re.search("date|datum|serial|excel", label) or (not round_steps and np.median(np.diff(numbers)) < 0.05):
            return "excel"
        fix = 'set time_unit: excel, or start: "00:00" for seconds'
        raise report.error(f"{low:.10g} in column {column} is an Excel date or seconds after midnight; {fix}", line)
    return "s"


def _is_hhmm(numbers: Floats) -> bool:
    """Whether the steps are even only if 100 means one o'clock."""
    minutes = numbers // 100 * 60 + numbers % 100
    return np.unique(np.diff(minutes)).size == 1 < np.unique(np.diff(numbers)).size and bool(numbers.max() >= 100)
