"""Compare the controller's last estimates of the line impedances with the true and the rated values."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cosim.archive.reader import Archive
from cosim.charts.chart import TRUE_MARKER, Chart, axes, marks
from cosim.charts.palette import MODEL_COLOURS
from cosim.charts.scales import span_of
from cosim.charts.view import RunView
from cosim.topics.run import RunFacts
from cosim.topics.topic import Metric, Panel, Source, TableSection

#: The name of each part of an impedance, by its letter in the archive.
_PARTS = {"r": "resistance", "x": "reactance"}
#: Plotly's markers for a rated and for an estimated value.
_RATED_MARKER = {"symbol": "circle-open", "size": 8, "color": MODEL_COLOURS["rated"]}
_ESTIMATED_MARKER = {"size": 6, "color": MODEL_COLOURS["estimated"]}


@dataclass(frozen=True)
class Errors:
    """Hold the relative errors ‖z − z_true‖₂/‖z_true‖₂ of estimated and rated values z, over the closed branches."""

    estimated_error: float | None
    rated_error: float | None

    @property
    def words(self) -> str | None:
        """Return both errors in words, or None if nothing was estimated."""
        estimated = self.estimated_error
        rated = self.rated_error
        if estimated is None or rated is None or math.isclose(estimated, rated, abs_tol=1e-12):
            return None
        return f"{_percent(estimated)} (rated: {_percent(rated)})"


@dataclass(frozen=True)
class Lines(Metric):
    """Report the errors of the reactances alone, and of resistances and reactances together, in the last row."""

    reactance: Errors
    impedance: Errors

    @classmethod
    def of(cls, source: Source) -> Self:
        return cls(_errors(source.result, "x"), _errors(source.result, "rx"))

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        cells = {
            "error of the estimated reactances": self.reactance.words,
            "error of the estimated impedances": self.impedance.words,
        }
        yield TableSection("Lines at the end", cells)

    def panels(self, run: RunFacts) -> Iterator[Panel]:
        if self.impedance.words:
            yield Panel(
                lambda view: [_chart(view, part) for part in _PARTS],
                "Estimated against true lines",
                "At the end of the run. Only sensitivities: ac estimates resistance and reactance apart, on the AC "
                "equations. The paper's estimate scales both alike and soaks up the losses that the linear model "
                "leaves out, so on AC it can predict voltages better than the rated values and yet be further from "
                "the truth.",
            )


def estimated_lines(result: Archive) -> dict[str, np.ndarray]:
    """Return each branch's estimated "r" and "x" in the last row [Ω].

    Unless r was estimated separately, it keeps its rated ratio to x.
    """
    x = result.array("line/x_estimate_ohm", -1)
    rated_x = result.array("line/x_rated_ohm")
    if "line/r_estimate_ohm" in result.series:
        return {"r": result.array("line/r_estimate_ohm", -1), "x": x}
    return {"r": result.array("line/r_rated_ohm") * np.divide(x, rated_x, np.ones(len(x)), where=rated_x != 0), "x": x}


def _errors(result: Archive, parts: str) -> Errors:
    """Return the errors of the reactances if `parts` is "x", or of the impedances if it is "rx"."""
    closed = result.array("line/closed", -1)
    true = np.array([result.array(f"line/{part}_ohm")[closed] for part in parts])
    estimated = np.array([estimated_lines(result)[part][closed] for part in parts])
    rated = np.array([result.array(f"line/{part}_rated_ohm")[closed] for part in parts])
    if not true.any():
        return Errors(None, None)
    return Errors(*(float(np.linalg.norm(values - true) / np.linalg.norm(true)) for values in (estimated, rated)))


def _percent(share: float) -> str:
    if share < 1e-4:
        return "under 0.01%"
    return f"{100 * share:.2g}%" if share < 0.995 else f"{100 * share:,.0f}%"


def _chart(run: RunView, part: str) -> Chart:
    """Draw the true, rated and estimated `part`, "r" or "x", of the lines whose estimate is furthest off."""
    result = run.result
    true = result.array(f"line/{part}_ohm")
    estimate = estimated_lines(result)[part]
    closed = np.flatnonzero(result.array("line/closed", -1) & (true != 0))
    lines = closed[run.largest(abs(estimate - true)[closed])]
    names = np.array(result.labels("line"))[lines]
    traces = [
        marks("true", names, true[lines], TRUE_MARKER),
        marks("rated", names, result.array(f"line/{part}_rated_ohm")[lines], _RATED_MARKER),
        marks("estimated", names, estimate[lines], _ESTIMATED_MARKER),
    ]
    along = "line" if len(lines) == len(closed) else f"the {len(lines)} lines with the largest error"
    frame = axes(along, f"{_PARTS[part]} [Ω]")
    frame["xaxis"] |= {"type": "category", "tickangle": -90}
    frame["showlegend"] = True
    return Chart([("", traces)], frame, run.title, spans=[span_of(0.0, *(trace["y"] for trace in traces))])
