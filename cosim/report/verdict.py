"""A run's verdict: were the limits held on AC, what was not checked, how wrong was the linear model, at what cost?"""

from dataclasses import dataclass

from cosim.analysis.limits import Summary, broken_sides
from cosim.report.control_words import blind_spots, is_controlled, out_of_reach, unsettled
from cosim.report.cost_words import cost_findings
from cosim.report.loading_words import exchange_held, flow_faults, loading_held, start_up_flows, unchecked_loading
from cosim.report.model_words import model_findings
from cosim.report.tap_words import tap_remarks
from cosim.report.voltage_words import dead_buses, start_up_voltage, unlimited_buses, voltage_finding
from cosim.report.wording import judged_s
from cosim.scenario.clock import duration


@dataclass(frozen=True)
class Verdict:
    held: bool | None  #: None if nothing was judged, or if what was judged held and yet does not tell
    limits: str  #: the answer itself
    details: dict[str, str]  #: a paragraph for each topic that applies


def verdict(summary: Summary) -> Verdict:
    if not summary["judged"]:
        return _unjudged(summary)
    voltage_broken = bool(broken_sides(summary["voltage"]))
    limits = [*unsettled(summary), *flow_faults(summary), voltage_finding(summary), *_broken_alone(summary)]
    details = {
        "Reach": out_of_reach(summary) if voltage_broken or flow_faults(summary) else [],
        "Loading": loading_held(summary),
        "Exchange": exchange_held(summary),
        "Supply": dead_buses(summary),
        "Sensors": blind_spots(summary),
        "Taps": tap_remarks(summary),
        "Start-up": [*_during_start_up(summary), *_too_short(summary)],
        "Caveats": [*_missing_end(summary), *unchecked_loading(summary), *unlimited_buses(summary)],
        "Linear model": [*model_findings(summary), *_linear_plant(summary)],
        "Cost": cost_findings(summary),
    }
    doubtful = summary["limits_held"] and (_broken_alone(summary) or _missing_end(summary))
    return Verdict(None if doubtful else summary["limits_held"], " ".join(limits), _paragraphs(details))


def _unjudged(summary: Summary) -> Verdict:
    limits = (
        f"Nothing was judged: the run of {duration(summary['simulated_s'])} ends within its start-up of "
        f"{duration(summary['start_up_s'])}."
    )
    if summary["status"] == "complete":
        limits += " Raise time.duration_s, or lower time.start_up_s."
    details = {
        "Supply": dead_buses(summary),
        "Start-up": _during_start_up(summary),
        "Caveats": unchecked_loading(summary),
        "Linear model": model_findings(summary),
    }
    return Verdict(None, limits, _paragraphs(details))


def _paragraphs(details: dict[str, list[str]]) -> dict[str, str]:
    return {topic: " ".join(sentences) for topic, sentences in details.items() if sentences}


def _during_start_up(summary: Summary) -> list[str]:
    clauses = [*start_up_voltage(summary), *start_up_flows(summary)]
    return [f"During it, {'; '.join(clauses)}."] if clauses else []


def _broken_alone(summary: Summary) -> list[str]:
    """If the limits held only because a run beside this one has a longer start-up."""
    if not summary["limits_held"] or summary["limits_held_after_own_start_up"]:
        return []
    own = duration(summary["own_start_up_s"])
    return [f"But that start-up is another run's: after its own, of {own}, this run broke a limit."]


def _too_short(summary: Summary) -> list[str]:
    """Signs that the controller was judged before it had started."""
    voltage, start_up_s = summary["voltage"], summary["start_up_s"]
    if start_up_s < summary["own_start_up_s"]:
        return [
            f"This controller needs {duration(summary['own_start_up_s'])}, but the archive does not hold every tick, "
            "and so cannot be judged after that. Run it again."
        ]
    peak_times_s = [voltage[f"settled_{side}_time_s"] for side in broken_sides(voltage)]
    peaks_at_once = bool(peak_times_s) and max(peak_times_s) < start_up_s + summary["step_s"]
    passes = voltage["violation_after_start_s"] < judged_s(summary)
    if peaks_at_once and passes and start_up_s and is_controlled(summary):
        return ["The worst voltage came as it ended. If the controller needs longer, set time.start_up_s."]
    return []


def _missing_end(summary: Summary) -> list[str]:
    if summary["status"] == "complete":
        return []
    return [f"The run ended after {duration(summary['simulated_s'])} of {duration(summary['planned_s'])}."]


def _linear_plant(summary: Summary) -> list[str]:
    if summary["plant_model"] != "linear":
        return []
    return ["The controller measured this model's voltages, not AC's, because of plant.model."]
