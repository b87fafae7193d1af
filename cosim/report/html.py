"""Render a page of charts as one HTML file that works offline. The report and all the studies' pages are made here.

The file holds Plotly itself, and the charts as JSON. In the browser, `templates/page.js` unpacks and draws them.
"""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from plotly.offline import get_plotlyjs

from cosim import __version__
from cosim.charts.chart import Chart
from cosim.files.output import replacing


@dataclass
class Chapter:
    """A chapter of a page has a heading, a note, and the charts under them."""

    title: str
    text: str  #: how to read the charts
    charts: list[Chart]


def write_page(path: Path, template: str, sections: list[Chapter], **context: Any) -> None:
    """Render a template, and write the page.

    Args:
        path: the HTML file, which is replaced only once the new one is whole.
        template: the name of a file in `templates/`.
        sections: all the chapters, in the order in which the template shows their charts.
        context: the template's other variables. Text in them is escaped.
    """
    arrays: dict[str, int] = {}
    charts = [_pack(vars(chart), arrays) for section in sections for chart in section.charts]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    data = {"charts": charts, "arrays": list(arrays)}
    page = environment.get_template(template).render(
        sections=sections, data=data, plotly=get_plotlyjs(), version=__version__, **context
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _pack(value: Any, arrays: dict[str, int]) -> Any:
    """Replace each NumPy array in a chart by a reference to its bytes, which are stored once however often it is used.

    Numbers are stored as 32-bit floats. Dates are 64-bit milliseconds since 1970, since 32 bits would not tell minutes
    apart.

    Args:
        value: a chart's fields, or any part of them.
        arrays: the number of each array that is stored so far, by its bytes in Base64. New ones are added to it.
    """

    def stored(numbers: np.ndarray) -> int:
        text = base64.b64encode(numbers.tobytes()).decode()
        return arrays.setdefault(text, len(arrays))

    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype.kind == "M":
        return {"$dates": stored(value.astype("datetime64[ms]").astype("<f8"))}
    if isinstance(value, np.ndarray):
        return {"$array": stored(value.astype("<f4")), "rows": len(value) if value.ndim == 2 else 0}
    if isinstance(value, dict):
        return {key: _pack(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value
