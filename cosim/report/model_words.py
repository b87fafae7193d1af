"""How wrong the linear model was, in sentences and as labelled rows."""

import math
from collections.abc import Callable

from cosim.analysis.limits import Summary
from cosim.report.wording import Figures, Lines, place
from cosim.scenario.clock import duration
from grid_models.ac.plant import AGREEMENT_PU

MODEL_NAMES = {"linear": "true lines", "rated": "rated lines", "estimated": "estimated lines"}

_STANDS_IN = {"rated": "linear", "estimated": "rated"}  # with exact data, and with no estimate


def distinct_models(gap: Figures) -> list[str]:
    """The keys of `MODEL_NAMES`, without those that only repeat another in this run."""
    return [
        model
        for model in MODEL_NAMES
        if model not in _STANDS_IN or not math.isclose(gap[model]["rms_pu"], gap[_STANDS_IN[model]]["rms_pu"])
    ]


def judged_gap(gap: Figures, model: str = "linear") -> Figures:
    """After the start-up, if the summary has that; or else of the whole run."""
    return gap[model]["after_start"] or gap[model]


def model_findings(summary: Summary) -> list[str]:
    whole, gap = summary["gap"]["linear"], judged_gap(summary["gap"])
    size = (
        f"With the true lines it was up to {gap['worst_pu']:.2g} p.u. off ({place(gap, 'worst')}), "
        f"and read {'high' if whole['bias_pu'] > 0 else 'low'} on average."
    )
    misreadings = [*_hidden(gap), *_invented(gap)] or ["It hid no violation and invented none."]
    scope = ["These figures include the start-up."] if gap is whole and summary["start_up_s"] else []
    return [size, *(misreadings + scope if summary["judged"] else []), *_network_caveats(summary["network_gap"])]


def _hidden(gap: Figures) -> list[str]:
    wholly = "it showed none at any bus"
    partly = "it showed one at other buses"
    return _misreading("hid", gap["hidden_violation_s"], gap.get("wholly_hidden_s"), wholly, partly)


def _invented(gap: Figures) -> list[str]:
    wholly = "no bus had one on AC"
    partly = "other buses had a real one"
    return _misreading("invented", gap["invented_violation_s"], gap.get("wholly_invented_s"), wholly, partly)


def _misreading(verb: str, length_s: float, wholly_s: float | None, wholly: str, partly: str) -> list[str]:
    """Violations are compared bus by bus, so the model can invent one at the very time that it shows a real one."""
    if not length_s:
        return []
    lead = f"It {verb} a violation for {duration(length_s)}"
    if wholly_s is None:
        return [f"{lead} at one bus or more."]
    if wholly_s == length_s:
        return [f"{lead}, while {wholly}."]
    if wholly_s == 0:
        return [f"{lead} at some buses, while {partly}."]
    return [f"{lead} at some buses; for {duration(round(length_s - wholly_s, 9))} of that, {partly}."]


def _networks_differ(gap: Figures) -> bool:
    return gap["rows"] > 0 and gap["worst_pu"] > AGREEMENT_PU


def _network_caveats(gap: Figures) -> list[str]:
    """Sentences to follow the linear model's error, if that error may not be all from linearising."""
    caveats = []
    if _networks_differ(gap):
        caveats.append(
            "Not all of that is from linearising: the network behind the linear model and the AC optimum is not the "
            f"plant's. Solved on AC, it was {gap['worst_pu']:.2g} p.u. off ({place(gap, 'worst')})."
        )
    if gap["unsolved_rows"]:
        caveats.append(
            f"The network behind the linear model may not be the plant's: at {gap['unsolved_rows']} of the "
            f"{gap['rows'] + gap['unsolved_rows']} rows checked, no AC solution of it was found."
        )
    return caveats


def _worst_gap(model: str) -> Callable[[Figures], str | None]:
    def cell(gap: Figures) -> str | None:
        if model not in distinct_models(gap):
            return None
        judged = judged_gap(gap, model)
        scope = "" if gap[model]["after_start"] else "; of the whole run"
        return f"{judged['worst_pu']:.2e} ({place(judged, 'worst')}{scope})"

    return cell


def _rms_gap(model: str) -> Callable[[Figures], str | None]:
    return lambda gap: f"{gap[model]['rms_pu']:.2e}" if model in distinct_models(gap) else None


def _line_errors(errors: Figures) -> str | None:
    """None if nothing was estimated."""
    estimated, rated = errors["estimated_error"], errors["rated_error"]
    if estimated is None or math.isclose(estimated, rated, abs_tol=1e-12):
        return None
    return f"{_percent(estimated)} (rated: {_percent(rated)})"


def _percent(share: float) -> str:
    if share < 1e-4:
        return "under 0.01%"
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


GAP_LINES: Lines = [(name, _worst_gap(model)) for model, name in MODEL_NAMES.items()]
RMS_LINES: Lines = [(name, _rms_gap(model)) for model, name in MODEL_NAMES.items()]
NETWORK_LINES: Lines = (
    (
        "its network against the plant's",
        lambda g: f"{g['worst_pu']:.2e} ({place(g, 'worst')})" if _networks_differ(g) else None,
    ),
)
ESTIMATE_LINES: Lines = (
    ("error of the estimated reactances", lambda s: _line_errors(s["reactance"])),
    ("error of the estimated impedances", lambda s: _line_errors(s["impedance"])),
)
