"""How the controller fared, in sentences and as labelled rows."""

from collections.abc import Callable, Sequence

from cosim.analysis.dates import when
from cosim.analysis.limits import Summary, all_settled
from cosim.report.wording import Figures, Lines, place
from cosim.scenario.clock import duration
from cosim.scenario.controller_schema import kind_of

_MOST_RECOVERIES = 20


def is_controlled(summary: Summary) -> bool:
    return kind_of(summary["controller"]).acts


def follows_reference(summary: Summary) -> bool:
    """Whether there is a reference, and a central controller that may be aiming at it."""
    return summary["tracking"] is not None and kind_of(summary["controller"]).sees_flows


def has_belief(summary: Summary) -> bool:
    """Whether the controller acted on a picture of the voltages that may be wrong."""
    return summary["belief"] is not None and is_controlled(summary)


def unsettled(summary: Summary) -> list[str]:
    if all_settled(summary):
        return []
    settling, rows = summary["settling"], round(summary["simulated_s"] / summary["step_s"])
    return [
        f"The loop did not settle in {settling['unsettled_rows']:,} of {rows:,} rows, the first at "
        f"{when(settling, 'first_unsettled_time_s')}. Those rows hold its last round, and are no equilibrium."
    ]


def out_of_reach(summary: Summary) -> list[str]:
    """To follow a sentence on broken limits. Only the reference tells, and that rests on the linear model."""
    if not (infeasible_s := (summary["tracking"] or {}).get("infeasible_s")):
        return []
    return [f"By the linear model, for {duration(infeasible_s)} of the run no setpoint could have met them."]


def blind_spots(summary: Summary) -> list[str]:
    """Sentences on the violations that the controller could not see, and on how wrong its picture was."""
    if not has_belief(summary):
        return []
    belief, found = summary["belief"], []
    if unseen := belief["worst_unseen"]:
        believed = "did not know it" if unseen["believed_pu"] is None else f"believed {unseen['believed_pu']:.4f}"
        found.append(
            f"For {duration(belief['unseen_violation_s'])} the controller could not see a violation: at worst, bus "
            f"{unseen['bus']} stood at {unseen['true_pu']:.4f} p.u. at {when(unseen)}, and it {believed}."
        )
    if belief["worst_pu"] > 0:
        found.append(
            f"The voltages that the controller believed were up to {belief['worst_pu']:.2g} p.u. from the true ones "
            f"({place(belief, 'worst')})."
        )
    return found


def tracking_lines(trackings: Sequence[Figures]) -> Lines:
    """With a row for each event that any of some runs met."""
    labels = dict.fromkeys(_event_label(event) for tracking in trackings for event in tracking["events"])
    return [
        ("error: median, 99% [p.u.]", lambda t: f"{t['median_pu']:.1e}, {t['p99_pu']:.1e}"),
        ("lock-on", lambda t: None if t["of_equilibria"] else _settling(t["lock_on_s"])),
        *((label, _recovery(label)) for label in list(labels)[:_MOST_RECOVERIES]),
    ]


def _event_label(event: Figures) -> str:
    return f"recovery: {event['label']}, {when(event)}"


def _settling(time_s: float | None) -> str:
    return "not reached" if time_s is None else duration(time_s)


def _recovery(label: str) -> Callable[[Figures], str | None]:
    return lambda t: next((_settling(e["recovery_s"]) for e in t["events"] if _event_label(e) == label), None)


SETTLING_LINES: Lines = (
    ("rows that did not settle", lambda s: f"{s['unsettled_rows']:,}"),
    ("rounds in a row: mean, most", lambda s: f"{s['mean_rounds']:.1f}, {s['most_rounds']:,}"),
)
BELIEF_LINES: Lines = (
    ("worst error [p.u.]", lambda b: f"{b['worst_pu']:.2e} ({place(b, 'worst')})" if b["worst_pu"] else None),
    ("violations that it could not see", lambda b: duration(b["unseen_violation_s"])),
)
