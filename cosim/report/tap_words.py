"""The moves of tap changers and capacitors, in sentences and as labelled rows."""

from cosim.analysis.dates import when
from cosim.analysis.summary import Summary
from cosim.report.control_words import is_controlled
from cosim.report.wording import Figures, Lines

_MOST_NAMED = 3


def tap_remarks(summary: Summary) -> list[str]:
    """How often they moved, and whether any hunted. One run cannot tell what it hunted against."""
    if not (taps := summary["taps"]):
        return []
    remarks = [f"Tap changers and capacitors made {_count(taps['moves'], 'move')}{_busiest(taps)}."]
    if taps["hunting"]:
        hunters = sorted((each for each in taps["devices"] if each["hunts"]), key=lambda each: -each["hunts"])
        named = [
            f"{each['name']} went back and forth {_count(each['hunts'], 'time')}, "
            f"from {when(each, 'first_hunt_time_s')}"
            for each in hunters[:_MOST_NAMED]
        ]
        named += [f"and {more:,} more"] if (more := len(hunters) - len(named)) else []
        remarks.append(f"There was hunting: {'; '.join(named)}.")
        if is_controlled(summary):
            remarks.append("If a run with controller.type: none has less, the controller and the taps are at odds.")
    return remarks


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _busiest(taps: Figures) -> str:
    if not taps["moves"]:
        return ""
    device = max(taps["devices"], key=lambda each: each["moves"])
    return (
        f", {device['moves']:,} of them by {device['name']} (positions {device['lowest']:g} to {device['highest']:g})"
    )


TAP_LINES: Lines = [
    ("moves, reversals", lambda taps: f"{taps['moves']:,}, {taps['reversals']:,}"),
    ("hunting", lambda taps: _count(taps["hunts"], "time") if taps["hunting"] else "none"),
]
