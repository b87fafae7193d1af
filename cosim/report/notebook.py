"""A run's verdict as a piece of HTML, for a notebook. All text is escaped."""

from collections.abc import Sequence
from html import escape

from cosim.analysis.summary import Summary, cautions
from cosim.report.wording import verdict

_HELD, _BROKEN, _UNKNOWN = "#2e8540", "#d0342c", "#888888"  # each shows on a light theme and on a dark one
_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"  # or Jupyter would typeset what lies between two dollar signs


def verdict_card(title: str, summary: Summary) -> str:
    words, warnings = verdict(summary), cautions([summary])
    colour = _BROKEN if not words.held else _UNKNOWN if warnings else _HELD
    paragraphs = [f"<b>{escape(text)}</b>" for text in (*warnings, words.limits)]
    return _card(title, colour, [*paragraphs, escape(f"{words.model} {words.cost}")], summary["notices"])


def plain_card(title: str, reason: str) -> str:
    """For a run whose verdict cannot be shown."""
    return _card(title, _UNKNOWN, [escape(f"No verdict: {reason}")], [])


def _card(title: str, colour: str, paragraphs: Sequence[str], notices: Sequence[str]) -> str:
    body = "".join(f"<p>{paragraph}</p>" for paragraph in (f"<code>{escape(title)}</code>", *paragraphs))
    if notices:
        body += "<ul>" + "".join(f"<li>notice: {escape(notice)}</li>" for notice in notices) + "</ul>"
    style = f"border-left: 4px solid {colour}; padding-left: 1em; max-width: 60em"
    return f'<div class="{_NO_FORMULAS}" style="{style}">{body}</div>'
