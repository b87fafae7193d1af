"""Downsample long time series for drawing. Each bucket of rows keeps its minimum and maximum, so no peak is lost."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from cosim.archive.reader import Archive
from grid_models.arrays import Floats, Matrix

#: Some consecutive rows of several series, by the series' names in the archive.
SeriesBlock = Mapping[str, np.ndarray]


def envelope(values: np.ndarray, size: int) -> np.ndarray:
    """Return the minimum and the maximum of each bucket of rows, in the order in which they occurred.

    Parameters
    ----------
    values
        A series with one row for each time. Each column is treated on its own, and NaN is ignored where possible.
    size
        The rows in a bucket. With 2 or fewer, every row is kept.
    """
    if size <= 2 or len(values) == 0:
        return values
    padding = np.repeat(values[-1:], -len(values) % size, axis=0)
    buckets = np.concatenate([values, padding]).reshape(-1, size, *values.shape[1:])
    gaps = np.isnan(buckets)
    lowest = np.where(gaps, np.inf, buckets).argmin(axis=1)
    highest = np.where(gaps, -np.inf, buckets).argmax(axis=1)
    picks = np.stack([np.minimum(lowest, highest), np.maximum(lowest, highest)], axis=1)
    return np.take_along_axis(buckets, picks, axis=1).reshape(2 * len(buckets), *values.shape[1:])


class Thinned:
    """`Thinned` downsamples an archive's series to about `points` times or fewer, one block of rows at a time.

    No bucket spans the end of the start-up, so that charts can scale to what follows it. If no row follows the
    start-up, only the first row counts as the start-up.
    """

    def __init__(self, result: Archive, points: int) -> None:
        self._result = result
        self._size = math.ceil(2 * result.rows / points)  # the rows in a bucket, each of which gives two points
        time_s = result.array("time_s")
        first = int(np.searchsorted(time_s, result.start_up_s))
        #: The first row after the start-up.
        self.first_row = first if first < result.rows else min(1, result.rows - 1)
        self.first_point = len(envelope(time_s[: self.first_row], self._size))  #: its position in a thinned series
        self.time_s: Floats = self.of(time_s)

    def of(self, values: np.ndarray) -> np.ndarray:
        """Downsample a series that is already in memory, and has one value for each row of the archive."""
        return np.concatenate([envelope(part, self._size) for part in np.split(values, [self.first_row])])

    def columns(self, name: str, columns: Sequence[int] | np.ndarray) -> Matrix:
        """Return the chosen `columns` of the archive's series `name`, downsampled."""
        return self.derived([name], lambda block: block[name][:, columns])

    def derived(self, names: Sequence[str], compute: Callable[[SeriesBlock], np.ndarray]) -> np.ndarray:
        """Compute a quantity from the archive's series, and return it downsampled.

        Parameters
        ----------
        names
            The series that are needed.
        compute
            A function from a block of those series to one result for each of its rows.
        """
        stretches = range(self.first_row), range(self.first_row, self._result.rows)
        return np.concatenate([part for rows in stretches for part in self._parts(names, compute, rows)])

    def _parts(
        self, names: Sequence[str], compute: Callable[[SeriesBlock], np.ndarray], rows: range
    ) -> Iterator[np.ndarray]:
        """Yield the downsampled result block by block. Rows that do not fill a bucket are carried to the next block."""
        rest = None
        for block in self._result.blocks(names, rows):
            values = compute(block) if rest is None else np.concatenate([rest, compute(block)])
            whole = len(values) - len(values) % self._size
            yield envelope(values[:whole], self._size)
            rest = values[whole:]
        if rest is not None:
            yield envelope(rest, self._size)

    def voltage_range(self) -> Matrix:
        """Return two columns: the lowest and the highest AC voltage [p.u.] of the buses that have voltage limits."""
        limited = self._result.objective.limited(self._result.feeder.n_buses)

        def of_rows(block: SeriesBlock) -> Matrix:
            voltage = block["bus/v_ac_pu"][:, limited]
            return np.column_stack([np.fmin.reduce(voltage, axis=1), np.fmax.reduce(voltage, axis=1)])

        return self.derived(["bus/v_ac_pu"], of_rows)
