"""This module prints text, tables and progress bars for the commands.

Results go to stdout, and all else to stderr. Users' text is never read as markup.
"""

import contextlib
import logging
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import typer

#: Paragraphs wrap at this width [characters] even on a wider terminal, since long lines are hard to read.
_WIDEST_TEXT = 110
#: This matches the space between a number and its unit, where a line must not break.
_BEFORE_UNIT = re.compile(r"(?<=\d) (?=(?:s|h|days|kW)\b|p\.u\.)")
#: This stands in for such a space while the text is wrapped.
_NO_BREAK = "\N{NO-BREAK SPACE}"
#: This matches every control character but the tab and the newline.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def as_plain_text(text: str) -> str:
    """Return a text without the control characters that a terminal would act on."""
    return _CONTROL.sub("?", text)


def say(text: str, colour: str | None = None) -> None:
    """Print a `text` that is not a result to stderr, in a `colour` such as "red"."""
    typer.secho(as_plain_text(text), fg=colour, err=True)


def warn(texts: Sequence[str], label: str = "notice") -> None:
    """Print each of the `texts` to stderr in yellow, after a `label` such as "warning"."""
    for text in texts:
        say(f"{label}: {text}", "yellow")


def hush_compiling(quiet: bool) -> bool:
    """Hide the notice that the numerical kernels are being compiled, if `quiet` is set.

    This is the callback of `--quiet`, so it returns the flag's value.
    """
    logging.getLogger("grid_models.compiled").setLevel(logging.ERROR if quiet else logging.NOTSET)
    return quiet


def show(text: str, **style: Any) -> None:
    """Print a result's `text` to stdout. The `style` takes the keywords of `typer.secho`."""
    typer.secho(as_plain_text(text), **style)


def show_paragraph(text: str, **style: Any) -> None:
    """Print a `text` as `show` does, wrapped to fit the terminal."""
    show(_wrapped(text), **style)


def show_topics(paragraphs: Mapping[str, str]) -> None:
    """Print indented `paragraphs`, each beside the topic that is its key."""
    margin = max(map(len, paragraphs), default=0) + 5
    for topic, text in paragraphs.items():
        show(_wrapped(text, f"  {topic}:".ljust(margin)))


def _wrapped(text: str, lead: str = "") -> str:
    """Return a text wrapped to fit the terminal, with a hanging indent after `lead`. A number keeps its unit."""
    width = max(min(shutil.get_terminal_size((_WIDEST_TEXT, 24)).columns, _WIDEST_TEXT), 2 * len(lead))
    joined = _BEFORE_UNIT.sub(_NO_BREAK, text)
    lines = textwrap.fill(joined, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)
    return lines.replace(_NO_BREAK, " ")


def show_table(rows: Sequence[Sequence[str]], *, header: bool = True) -> None:
    """Print a table in aligned columns, which are never cut short.

    Args:
        rows: the texts of each row. A row of one cell is a heading.
        header: whether the first row is printed in bold.
    """
    widths = [max(map(len, column)) for column in zip(*(row for row in rows if len(row) > 1), strict=True)]
    for index, row in enumerate(rows):
        line = "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip()
        show(line, bold=len(row) == 1 or (header and index == 0))


@contextlib.contextmanager
def progress_bar(title: str, total: int, *, quiet: bool = False) -> Iterator[Callable[[int], None]]:
    """Show a progress bar within a `with` block, and yield a function to call with the amount done.

    If stderr is not a terminal, the bar is printed once, at the end.

    Args:
        title: the text before the bar.
        total: the amount at which the bar is full, such as a number of ticks.
        quiet: whether to show nothing.
    """
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    clock = TimeRemainingColumn(elapsed_when_finished=True)
    with Progress(
        *columns, clock, console=Console(file=sys.stderr), disable=quiet, refresh_per_second=4, redirect_stdout=False
    ) as bar:
        task = bar.add_task(as_plain_text(title), total=total)
        stride = min(max(1, total // 200), 100)
        yield lambda done: bar.update(task, completed=done) if done % stride == 0 or done == total else None
