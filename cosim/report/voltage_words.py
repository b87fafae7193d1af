"""The AC voltage against its limits, in sentences and as labelled rows."""

from cosim.analysis.limits import Summary, all_settled, broken_sides, flows_held
from cosim.report.wording import Figures, Lines, after_start_up, buses_noun, part_of_run, place
from cosim.scenario.clock import duration

_SIDES = {"highest": "rose to", "lowest": "fell to"}


def voltage_finding(summary: Summary) -> str:
    """Of a run that outlasted its start-up."""
    voltage = summary["voltage"]
    if sides := broken_sides(voltage):
        outside = part_of_run(voltage["violation_after_start_s"], summary)
        peaks = " and ".join(_peak(voltage, side, "settled_") for side in sides)
        return f"The voltage limits were broken on AC for {outside}: the voltage {peaks}."
    # Beside an overload or an unsettled row, no sentence may read as if the limits held.
    if not (flows_held(summary) and all_settled(summary)):
        return f"The voltage kept within its limits, at {_span(voltage, 'settled_')}"
    which = "limited bus" if voltage["unlimited"] else "live bus" if voltage["dead_s"] else "bus"
    return (
        f"The voltage limits held on AC{after_start_up(summary)}: "
        f"every {which} stayed within {_span(voltage, 'settled_')}"
    )


def start_up_voltage(summary: Summary) -> list[str]:
    """A clause on a violation during the start-up. One in the first tick is left out, since no setpoint acts there."""
    voltage, start_up_s = summary["voltage"], summary["start_up_s"]
    first_tick_s = summary["step_s"] if voltage["violation_at_first_tick"] and start_up_s else 0.0
    outside_s = round(voltage["violation_s"] - voltage["violation_after_start_s"] - first_tick_s, 9)
    if outside_s < summary["step_s"] / 2:
        return []
    sides = [side for side in broken_sides(voltage, "") if 0 < voltage[f"{side}_time_s"] < start_up_s]
    peaks = "".join(f", and {_peak(voltage, side, '')}" for side in sides)
    return [f"the voltage was outside its limits for {duration(outside_s)}{peaks}"]


def dead_buses(summary: Summary) -> list[str]:
    voltage = summary["voltage"]
    if not voltage["dead_s"]:
        return []
    return [f"Up to {voltage['dead_buses']:,} {buses_noun(summary)} were dead, for {duration(voltage['dead_s'])}."]


def unlimited_buses(summary: Summary) -> list[str]:
    if not (unlimited := summary["voltage"]["unlimited"]):
        return []
    return [
        f"No limit applies at {unlimited['buses']:,} of the {summary['buses']:,} {buses_noun(summary)} "
        f"(objective.limited_buses); those went from {_span(unlimited, '')}"
    ]


def _peak(voltage: Figures, side: str, prefix: str) -> str:
    name = prefix + side
    return f"{_SIDES[side]} {voltage[f'{name}_pu']:.4f} p.u. ({place(voltage, name)})"


def _span(voltage: Figures, prefix: str) -> str:
    return f"{voltage[f'{prefix}lowest_pu']:.4f} to {voltage[f'{prefix}highest_pu']:.4f} p.u."


def _extreme(voltage: Figures, name: str) -> str:
    return f"{voltage[f'{name}_pu']:.5f} ({place(voltage, name)})"


VOLTAGE_LINES: Lines = (
    ("limits", lambda v: f"{v['v_min_pu']:g} to {v['v_max_pu']:g}"),
    ("lowest", lambda v: _extreme(v, "settled_lowest")),
    ("highest", lambda v: _extreme(v, "settled_highest")),
    ("time outside limits", lambda v: duration(v["violation_after_start_s"])),
)
UNBALANCE_LINES: Lines = (("unbalance factor, highest", lambda u: f"{u['worst_percent']:.2f}% ({place(u, 'worst')})"),)
