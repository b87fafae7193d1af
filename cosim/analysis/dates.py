"""The dates of a summary's moments."""

from typing import Any

from cosim.scenario.clock import Calendar, moment

_LENGTHS = ("loop_time_s",)  # named like a moment, and yet none


def with_dates(figures: Any, calendar: Calendar) -> Any:
    """Beside each `time_s` or `NAME_time_s`, at any depth, a `time` or `NAME_time`, if the run has a date."""
    if isinstance(figures, list):
        return [with_dates(item, calendar) for item in figures]
    if not isinstance(figures, dict) or calendar.start is None:
        return figures
    dated = {}
    for key, value in figures.items():
        dated[key] = with_dates(value, calendar)
        if f"_{key}".endswith("_time_s") and key not in _LENGTHS:
            dated[key.removesuffix("_s")] = calendar.stamp(value)
    return dated


def when(figures: dict[str, Any], key: str = "time_s") -> str:
    """One of a summary's moments in words: its date and time, or else its seconds."""
    return moment(figures[key], figures.get(key.removesuffix("_s")))
