"""How the controller fared, in sentences and as labelled rows."""

from collections.abc import Callable
from typing import Any

from cosim.analysis.dates import when
from cosim.analysis.summary import Summary
from cosim.scenario.clock import duration

Figures = dict[str, Any]

_WORTH_SAYING_PERCENT = 0.1  # of the available energy
_OPTIMISING = ("pc", "exact", "primal_dual", "discrete_pc")


def all_settled(summary: Summary) -> bool:
    return not (summary.get("settling") or {}).get("unsettled_rows")


def unsettled(summary: Summary) -> list[str]:
    if all_settled(summary):
        return []
    settling, rows = summary["settling"], round(summary["simulated_s"] / summary["step_s"])
    return [
        f"The loop did not settle in {settling['unsettled_rows']:,} of {rows:,} rows, the first at "
        f"{when(settling, 'first_unsettled_time_s')}. Those rows hold its last round, and are no equilibrium."
    ]


def blind_spots(summary: Summary) -> list[str]:
    """Sentences on the violations that the controller could not see, and on how wrong its picture was."""
    if not (belief := summary.get("belief")) or summary["controller"] == "none":
        return []
    found = []
    if unseen := belief["worst_unseen"]:
        believed = "did not know it" if unseen["believed_pu"] is None else f"believed {unseen['believed_pu']:.4f}"
        found.append(
            f"For {duration(belief['unseen_violation_s'])} the controller could not see a violation: at worst, bus "
            f"{unseen['bus']} stood at {unseen['true_pu']:.4f} p.u. at {when(unseen)}, and it {believed}."
        )
    if belief["worst_pu"] > 0:
        found.append(f"The voltages that it believed were up to {_worst_belief(belief)} from the true ones.")
    return found


def unforced_curtailment(summary: Summary) -> list[str]:
    percent = summary["energy"].get("unforced_curtailed_percent", 0.0)
    if percent < _WORTH_SAYING_PERCENT:
        return []
    flattens = summary["controller"] in _OPTIMISING and summary["gamma"] > 0
    cause = ", to bring voltages nearer nominal; objective.gamma: 0 stops that" if flattens else ""
    return [f"{percent:.2f}% was curtailed while no limit bound{cause}."]


def _worst_belief(belief: Figures) -> str:
    return f"{belief['worst_pu']:.2g} p.u. (bus {belief['worst_bus']}, {when(belief, 'worst_time_s')})"


SETTLING_LINES: list[tuple[str, Callable[[Figures], str | None]]] = [
    ("rows that did not settle", lambda s: f"{s['unsettled_rows']:,}"),
    ("rounds in a row: mean, most", lambda s: f"{s['mean_rounds']:.1f}, {s['most_rounds']:,}"),
]
BELIEF_LINES: list[tuple[str, Callable[[Figures], str | None]]] = [
    ("furthest from the true voltage", _worst_belief),
    ("violations that it could not see", lambda b: duration(b["unseen_violation_s"])),
]
