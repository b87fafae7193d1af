"""This module provides `Result`, a run's archive as Python users see it, with its figures and its plot.

`cosim.run` and `cosim.open_result` return one. It adds checks of the arguments to `Archive`, which does the reading.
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

    from cosim.topics.figures import RunMetrics

# A notebook shows a result's verdict unasked only up to so many voltages (rows times buses), and so many rows. Working
# it out then takes about a second.
_MOST_SHOWN_VALUES = 2_000_000
_MOST_SHOWN_ROWS = 100_000


class Result(Archive):
    """A `Result` is a run's archive, open for reading. `result["bus/v_ac_pu"]` is a pandas table, by time and bus.

    These are public: indexing, `series` (their names), `array`, `summary`, `plot`, `close`, `path`, `attrs`, `status`,
    `scenario`, `rows`, `dates`, and the tables `buses`, `units`, `lines`, `taps` and `events`.

    Args:
        path: the HDF5 file, which may be partial or still being written.
    """

    #: Kept for the notebook and the plot. Figures with the AC optimum, which is slow to find, are preferred.
    _last_figures: RunMetrics | None = None

    def __init__(self, path: str | Path) -> None:
        super().__init__(as_path("path", path, "an archive's path"))

    def __repr__(self) -> str:
        return f"<Result {self._title()}>"

    def _repr_html_(self) -> str:
        """Return the verdict, for a notebook. It includes the AC optimum once `summary` has solved for that."""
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
        """Return each row's date and time, as in `result["der/p_kw"].set_axis(result.dates)`."""
        import pandas as pd

        if self.calendar.start is None:
            raise InputError(f'{self.path}: the run has no date; give time.start one, as in "2025-06-21 06:00"')
        elapsed = pd.to_timedelta(self.array("time_s"), unit="s").round("us")
        return (pd.Timestamp(self.calendar.start) + elapsed).rename("time")

    def array(self, name: str, rows: Any = slice(None)) -> np.ndarray:
        """Return any dataset as a NumPy array, in the unit that docs/reference/archive.md gives.

        Args:
            name: its path in the archive, such as "bus/v_ac_pu".
            rows: of a time series, the number of one row or a slice of them. By default, all.
        """
        if not isinstance(name, str):
            raise argument_error("name", 'the name of a dataset, such as "bus/v_ac_pu"', name)
        bounds = (rows.start, rows.stop, rows.step) if isinstance(rows, slice) else (rows,)
        are_whole = all(bound is None or isinstance(bound, int | np.integer) for bound in bounds)
        if rows is None or not are_whole:
            raise argument_error("rows", "a row's number or a slice of whole numbers", rows)
        return super().array(name, rows)

    def summary(self, optimum_rows: int | None = None) -> dict[str, Any]:
        """Return the figures of `cosim compare --json`, which docs/reference/figures.md defines.

        Args:
            optimum_rows: at how many rows to solve the AC optimal power flow, to compare the run with. 0 skips that.
                By default it is 12, or 0 on a large feeder.
        """
        from cosim.report.summary import summary_of

        if optimum_rows is not None:
            optimum_rows = as_count("optimum_rows", optimum_rows)
        return summary_of(self.figures(optimum_rows))

    def figures(self, optimum_rows: int | None = None) -> RunMetrics:
        """Return the figures of `summary` as typed objects, whose classes may change in a later release."""
        from cosim.topics.figures import figures_of

        figures = figures_of(self._with_own_start_up(), optimum_rows)
        if self._last_figures is None or figures.ac_optimum:
            self._last_figures = figures
        return figures

    def plot(self) -> Figure:
        """Return the Matplotlib figure of `cosim compare --plot`. A notebook shows it, and `savefig` saves it."""
        from cosim.report.plot import plot_comparison

        return plot_comparison([self._with_own_start_up()], [self._last_figures or self.figures(0)])

    def _with_own_start_up(self) -> Archive:
        """Return the archive as it is judged alone. One that is too old to state a start-up gets its controller's."""
        from cosim.archive.start_up import with_common_start_up

        return with_common_start_up([self])[0]

    def _title(self) -> str:
        return f"{self.path}: {self.attrs['name']}, {self.attrs['controller']}, {self.rows} rows, {self.status}"

    def _is_large(self) -> bool:
        """Return whether working out the verdict would keep a notebook waiting."""
        return self.rows > _MOST_SHOWN_ROWS or self.rows * self.feeder.n_buses > _MOST_SHOWN_VALUES


class ResultInMemory(Result):
    """A `Simulation` that wrote no file gives this result. `content` holds the bytes that the file would have."""

    def __init__(self, content: io.BytesIO) -> None:
        self.path = Path("(in memory)")
        self._file = MemoryFile(content)
        self._file.read(self._read_header)


def open_result(path: str | Path) -> Result:
    """Open a run's archive for reading.

    Args:
        path: the HDF5 file, which may be partial or still being written.

    Raises:
        InputError: if the file is not an archive.
    """
    return Result(path)
