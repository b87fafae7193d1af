"""This module makes a run's verdict as a piece of HTML, which a notebook shows when a `Result` is a cell's value.

All text is escaped, since the names of buses and DERs come from users' files.
"""

from collections.abc import Sequence
from html import escape

from cosim.report.side_by_side import cautions
from cosim.report.verdict import verdict
from cosim.topics.figures import RunMetrics

#: The colour of a card's edge, by whether the limits held. Each shows on a light theme and on a dark one.
_COLOURS = {True: "#2e8540", False: "#d0342c", None: "#888888"}
#: The CSS classes that stop Jupyter from typesetting the text between two dollar signs as a formula.
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"


def verdict_card(title: str, figures: RunMetrics) -> str:
    """Return the HTML of a run's whole verdict and its notices, under a title that names the run."""
    words = verdict(figures)
    paragraphs = [f"<b>{escape(text)}</b>" for text in (*cautions([figures]), words.limits)]
    paragraphs += [f"<em>{heading}:</em> {escape(text)}" for heading, text in words.details.items()]
    return _card(title, _COLOURS[words.held], paragraphs, figures.run.notices)


def plain_card(title: str, reason: str) -> str:
    """Return the HTML that stands in for a verdict which cannot be shown, with the reason for that."""
    return _card(title, _COLOURS[None], [escape(f"No verdict: {reason}")], [])


def _card(title: str, colour: str, paragraphs: Sequence[str], notices: Sequence[str]) -> str:
    """Return a box with a coloured edge. The paragraphs are HTML already, and the title and the notices are text."""
    body = f"<p><code>{escape(title)}</code></p>"
    body += "".join(f"<p>{paragraph}</p>" for paragraph in paragraphs)
    if notices:
        items = "".join(f"<li>notice: {escape(notice)}</li>" for notice in notices)
        body += f"<ul>{items}</ul>"
    style = f"border-left: 4px solid {colour}; padding-left: 1em; max-width: 60em"
    return f'<div class="{_NO_FORMULAS}" style="{style}">{body}</div>'
