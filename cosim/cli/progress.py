"""This module shows the progress of a long command. All of it goes to stderr.

On a terminal, one line at the bottom says what is going on, and answers are printed above it as they come. Anywhere
else, as in a log, each of those is a line of its own.
"""

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Self

from cosim.cli.terminal import as_plain_text, say

if TYPE_CHECKING:
    from cosim.studies.driver import StageStatus

#: Off a terminal, a stage's status is printed at most this often [s].
_STATUS_EVERY_S = 15.0
#: Off a terminal, the steps of reading a feeder are printed once it has taken this long [s].
_SLOW_READING_S = 2.0
#: From this time on [s], the time that is left is given in minutes.
_MINUTES_FROM_S = 90


class StatusLine:
    """A status line has a spinner and a clock. It shows only on a terminal, and is erased afterwards."""

    def __init__(self, *, quiet: bool) -> None:
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

        console = Console(file=sys.stderr)
        columns = SpinnerColumn("line"), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
        self.is_live = console.is_terminal and not quiet
        self._board = Progress(*columns, console=console, transient=True, refresh_per_second=4, redirect_stdout=False)
        self._task = self._board.add_task("", total=None)

    def show(self, text: str) -> None:
        """Put a `text` on the line, in place of the last one."""
        if self.is_live:
            self._board.update(self._task, description=as_plain_text(text))
            self._board.start()

    def hide(self) -> None:
        """Take the line away until the next `show`, so that something else can be printed."""
        if self.is_live:
            self._board.stop()


class StudyDisplay:
    """A display shows a study's progress within a `with` block. With `quiet` it shows nothing."""

    def __init__(self, *, quiet: bool) -> None:
        self._quiet = quiet
        self._line = StatusLine(quiet=quiet)
        self._status: StageStatus | None = None
        self._printed_at = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.hide()

    def hide(self) -> None:
        """Take the status away, so that results can be printed."""
        self._line.hide()

    def report(self, status: "StageStatus") -> None:
        """Show a stage's `status`, as a `StudyDriver` gives it. Off a terminal, it is printed only now and then."""
        self._status = status
        if status.done == status.total:
            self._line.hide()
        elif self._line.is_live:
            self._line.show(self._status_words())
        elif time.monotonic() - self._printed_at > _STATUS_EVERY_S:
            self._print(self._status_words())

    def detail(self, text: str) -> None:
        """Show a `text` on one step towards an answer. On a terminal it stays only until the next one."""
        if self._line.is_live:
            self._line.show(f"{self._status_words()}; {text}")
        else:
            self._print(text)

    def answer(self, text: str) -> None:
        """Print an answer that has just come, with the stage's status."""
        self._line.hide()
        self._print(f"{text} [{self._status_words()}]")
        if self._status and self._status.done < self._status.total:
            self._line.show(self._status_words())

    def answer_row(self, table: Sequence[Sequence[str]], naming_columns: int) -> None:
        """Print one row of a table as an answer, with each value after its column's title.

        Args:
            table: the header and the one row.
            naming_columns: how many of the first columns make up the row's name.
        """
        header, row = table
        figures = list(zip(header, row, strict=True))[naming_columns:]
        shown = [f"{title} {cell}" for title, cell in figures if cell]
        self.answer(f"{' under '.join(row[:naming_columns])}: {'; '.join(shown)}")

    def _print(self, text: str) -> None:
        self._printed_at = time.monotonic()
        if not self._quiet:
            say(text)

    def _status_words(self) -> str:
        """Return the stage's title, how much of it is done, and the time left if that is known."""
        if self._status is None:
            return ""
        title, done, total, left_s = self._status
        words = f"{title}: {done:,} of {total:,}"
        if not left_s:
            return words
        left = f"{max(left_s, 1):.0f} s" if left_s < _MINUTES_FROM_S else f"{left_s / 60:,.0f} min"
        return f"{words}, about {left} left at this pace"


@contextlib.contextmanager
def reading_progress(*, quiet: bool = False) -> Iterator[None]:
    """Show the steps in which a feeder is read within a `with` block, unless `quiet` is set.

    Off a terminal, they are printed only once the reading has taken `_SLOW_READING_S`.
    """
    from grid_models.progress import reading_steps_to  # here, so that commands that read no feeder start quickly

    line = StatusLine(quiet=quiet)
    began = time.monotonic()
    said: set[str] = set()

    def show_step(text: str) -> None:
        if line.is_live:
            line.show(text)
        elif not quiet and text not in said and time.monotonic() - began > _SLOW_READING_S:
            said.add(text)
            say(text)

    try:
        with reading_steps_to(show_step):
            yield
    finally:
        line.hide()
