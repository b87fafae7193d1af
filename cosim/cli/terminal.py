"""Printing. Results go to stdout, all else to stderr, and users' text is never read as markup."""

import contextlib
import logging
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import typer

_WIDEST_TEXT = 110
_BEFORE_UNIT, _NO_BREAK = re.compile(r"(?<=\d) (?=(?:s|h|days|kW)\b|p\.u\.)"), "\N{NO-BREAK SPACE}"
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def as_plain_text(text: str) -> str:
    """Return a text without the control characters that a terminal would act on."""
    return _CONTROL.sub("?", text)


def say(text: str, colour: str | None = None) -> None:
    typer.secho(as_plain_text(text), fg=colour, err=True)


def warn(texts: Sequence[str], label: str = "notice") -> None:
    for text in texts:
        say(f"{label}: {text}", "yellow")


def hush_compiling(quiet: bool) -> bool:
    """The callback of `--quiet`. The line that explains the wait for the kernels is progress too."""
    logging.getLogger("grid_models.compiled").setLevel(logging.ERROR if quiet else logging.NOTSET)
    return quiet


def show(text: str, **style: Any) -> None:
    typer.secho(as_plain_text(text), **style)


def show_paragraph(text: str, **style: Any) -> None:
    show(_wrapped(text), **style)


def show_topics(paragraphs: Mapping[str, str]) -> None:
    """Indented paragraphs, each beside its topic."""
    margin = max(map(len, paragraphs), default=0) + 5
    for topic, text in paragraphs.items():
        show(_wrapped(text, f"  {topic}:".ljust(margin)))


def _wrapped(text: str, lead: str = "") -> str:
    """Lines that fit the terminal and hang from `lead`. None begins with a number's unit."""
    width = max(min(shutil.get_terminal_size((_WIDEST_TEXT, 24)).columns, _WIDEST_TEXT), 2 * len(lead))
    joined = _BEFORE_UNIT.sub(_NO_BREAK, text)
    lines = textwrap.fill(joined, width, initial_indent=lead, subsequent_indent=" " * len(lead), break_on_hyphens=False)
    return lines.replace(_NO_BREAK, " ")


def show_table(rows: Sequence[Sequence[str]], *, header: bool = True) -> None:
    """Aligned columns that are never cut. A row of one cell is a heading."""
    widths = [max(map(len, column)) for column in zip(*(row for row in rows if len(row) > 1), strict=True)]
    for index, row in enumerate(rows):
        line = "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=False)).rstrip()
        show(line, bold=len(row) == 1 or (header and index == 0))


@contextlib.contextmanager
def progress_bar(title: str, total: int, *, quiet: bool = False) -> Iterator[Callable[[int], None]]:
    """A function to call with the amount done. Off a terminal, the bar is printed once, at the end."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn()
    clock = TimeRemainingColumn(elapsed_when_finished=True)
    with Progress(
        *columns, clock, console=Console(file=sys.stderr), disable=quiet, refresh_per_second=4, redirect_stdout=False
    ) as bar:
        task, stride = bar.add_task(as_plain_text(title), total=total), min(max(1, total // 200), 100)
        yield lambda done: bar.update(task, completed=done) if done % stride == 0 or done == total else None
