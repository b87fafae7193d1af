"""What a run gives back: its archive, and the figures that follow from it.

The topics and Matplotlib are imported where they are used. They are slow to load, and reading needs neither.
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cosim.archive.live_file import MemoryFile
from cosim.archive.reader import Archive
from cosim.errors import InputError
from cosim.files.arguments import argument_error, as_count, as_path

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from cosim.topics.figures import Figures

# Showing a result must not keep a notebook waiting. Within these, its summary takes about a second.
_MOST_SHOWN_VALUES = 2_000_000  # rows times buses
_MOST_SHOWN_ROWS = 100_000


class Result(Archive):
    """An archive, open for reading. `result["bus/v_ac_pu"]` is a pandas table, by time and bus.

    Public: indexing, `series` (their names), `array`, `summary`, `plot`, `close`, `path`, `attrs`, `status`,
    `scenario`, `rows`, `dates`, and the tables `buses`, `units`, `lines`, `taps` and `events`.
    """

    _last_figures: Figures | None = None

    def __init__(self, path: str | Path) -> None:
        super().__init__(as_path("path", path, "an archive's path"))

    def __repr__(self) -> str:
        return f"<Result {self._title()}>"

    def _repr_html_(self) -> str:
        """The verdict, for a notebook. The AC optimum is in it once `summary` has solved for that."""
        from cosim.report.notebook import plain_card, verdict_card

        try:
            if self._last_figures is None and self._is_large():
                return plain_card(self._title(), "this archive is large; it shows once summary() has been called")
            return verdict_card(self._title(), self._last_figures or self.figures(0))
        except Exception as error:  # an archive may be empty, closed or damaged, and showing it is no cause to fail
            return plain_card(self._title(), str(error))

    def __iter__(self) -> Iterator[str]:
        return iter(self.series)

    @property
    def dates(self) -> pd.DatetimeIndex:
        """Each row's date and time, as in `result["der/p_kw"].set_axis(result.dates)`."""
        import pandas as pd

        if self.calendar.start is None:
            raise InputError(f'{self.path}: the run has no date; give time.start one, as in "2025-06-21 06:00"')
        elapsed = pd.to_timedelta(self.array("time_s"), unit="s").round("us")
        return (pd.Timestamp(self.calendar.start) + elapsed).rename("time")

    def array(self, name: str, rows: Any = slice(None)) -> np.ndarray:
        """Any dataset as a NumPy array; of a time series, optionally one row or a slice of them."""
        if not isinstance(name, str):
            raise argument_error("name", 'the name of a dataset, such as "bus/v_ac_pu"', name)
        bounds = (rows.start, rows.stop, rows.step) if isinstance(rows, slice) else (rows,)
        if rows is None or not all(bound is None or isinstance(bound, int | np.integer) for bound in bounds):
            raise argument_error("rows", "a row's number or a slice of whole numbers", rows)
        return super().array(name, rows)

    def summary(self, optimum_rows: int | None = None) -> dict[str, Any]:
        """The figures of `cosim compare --json`."""
        from cosim.report.summary import summary_of

        return summary_of(self.figures(None if optimum_rows is None else as_count("optimum_rows", optimum_rows)))

    def figures(self, optimum_rows: int | None = None) -> Figures:
        """The same, typed. Their classes may change in a later release."""
        from cosim.topics.figures import figures_of

        figures = figures_of(self._judged(), optimum_rows)
        if self._last_figures is None or figures.ac_optimum:
            self._last_figures = figures
        return figures

    def plot(self) -> Figure:
        """The figure of `cosim compare --plot`. As a cell's last line it shows in a notebook; `savefig` saves it."""
        from cosim.report.plot import plot_comparison

        return plot_comparison([self._judged()], [self._last_figures or self.figures(0)])

    def _judged(self) -> Archive:
        from cosim.archive.start_up import with_common_start_up

        return with_common_start_up([self])[0]

    def _title(self) -> str:
        return f"{self.path}: {self.attrs['name']}, {self.attrs['controller']}, {self.rows} rows, {self.status}"

    def _is_large(self) -> bool:
        return self.rows > _MOST_SHOWN_ROWS or self.rows * self.feeder.n_buses > _MOST_SHOWN_VALUES


class ResultInMemory(Result):
    """The archive of a run that wrote no file."""

    def __init__(self, content: io.BytesIO) -> None:
        self.path, self._file = Path("(in memory)"), MemoryFile(content)
        self._file.read(self._read_header)


def open_result(path: str | Path) -> Result:
    """Open an archive, whole or partial. Raises `InputError` if the file is not one."""
    return Result(path)
