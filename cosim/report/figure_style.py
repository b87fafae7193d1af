"""This module holds the look of all Matplotlib figures: that of `cosim compare --plot`, and those of `cosim reproduce`.

The style holds only while a figure is drawn, so a user's own settings of Matplotlib stay as they are.
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from cosim.charts.palette import COLOURS
from cosim.errors import InputError
from cosim.files.output import replacing

#: Matplotlib's `rcParams`, as far as they differ from its defaults.
_STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "grid.alpha": 0.25,
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.framealpha": 0.9,
    "legend.edgecolor": "none",
    "lines.linewidth": 1.2,
    "savefig.dpi": 130,
}


class _NotebookFigure(Figure):
    """A notebook shows this figure as a cell's value. pyplot does not know it, and so does not show it again."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        with mpl.rc_context(_STYLE):
            self.savefig(picture, format="png", dpi="figure")
        return picture.getvalue()


@contextlib.contextmanager
def drawing(*paths: Path, size: tuple[float, float]) -> Iterator[Figure]:
    """Give a new figure to draw on in a `with` block, and save it at the block's end.

    Args:
        paths: the files to save it to, if any. Each one's suffix gives its format.
        size: its width and height [inches].
    """
    with mpl.rc_context(_STYLE):
        figure = _NotebookFigure(figsize=size, layout="constrained")
        for path in paths:
            if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
                raise InputError(f"{path}: a figure's name must end in .png, .svg, .pdf or .jpg")
        yield figure
        for path in paths:
            with replacing(path) as draft:
                figure.savefig(draft)


def literal(text: str) -> str:
    """Return a user's text so that Matplotlib shows it as it is.

    Matplotlib takes text between dollar signs for a formula, and hides a label that begins with an underscore.
    """
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if text.startswith("_") else escaped


def mark_event(axes: Axes, at: Any) -> None:
    """Draw a dotted vertical line at an event. `at` is its place on the time axis: a number, or a date."""
    axes.axvline(at, color="0.45", linewidth=0.8, linestyle=":")
