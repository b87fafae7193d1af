"""Sort the readings of one series by time, with one value for each instant.

Exports repeat rows and put them out of order. That is repaired here, with a notice. What cannot be repaired is only
marked, because it does no harm unless it lies within the run, which `window` checks.
"""

from dataclasses import dataclass

import numpy as np

from cosim.tables.messages import FileMessages, Hint
from cosim.tables.times.clocks import RowTimes
from grid_models.arrays import Flags, Floats, Ints

#: Times are rounded to this many decimals of a second, so that round-off does not tell equal ones apart.
TIME_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class SortedSamples:
    """The samples of one series, at least two, are in rising order of time. Rows with no value are listed apart."""

    instants: Floats  #: on a clock that never changes [s]
    offsets: Floats  #: how far the file's clock is ahead of that one [s]
    values: Floats  #: in the file's unit
    lines: Ints  #: the line of each sample's first row
    conflicts: Flags  #: whether rows that are not neighbours give this instant different values
    step_s: float  #: the usual time between rows, which is the median
    missing_instants: Floats  #: of the rows that have no value [s]
    missing_lines: Ints

    @property
    def clock_s(self) -> Floats:
        """Return the samples' times on the file's clock [s]."""
        return self.instants + self.offsets


def sort_samples(times: RowTimes, values: Floats, lines: Ints, messages: FileMessages) -> SortedSamples:
    """Sort the rows, set those with no value aside, and average those that share an instant.

    Args:
        times: The time of each row.
        values: Its value, or NaN.
        lines: Its line.
        messages: Takes the notices, and words the errors.
    """
    offsets = np.zeros(len(lines)) if times.offsets is None else times.offsets
    instants = np.round(times.instants, TIME_DECIMALS)
    is_missing = np.isnan(values)
    rows = np.flatnonzero(~is_missing)
    rows = rows[np.argsort(instants[rows], kind="stable")]
    # In `rows`, each distinct instant has a group of `sizes` rows that begins at `starts`.
    distinct, starts, sizes = np.unique(instants[rows], return_index=True, return_counts=True)
    if distinct.size < 2:
        cause = f"at least two values at different times are needed, and the column has {distinct.size}"
        raise messages.error(cause, *([Hint.STEP_AND_START] if rows.size > 1 else []), line=lines[0])

    first_rows = rows[starts]
    values_differ = np.maximum.reduceat(values[rows], starts) > np.minimum.reduceat(values[rows], starts)
    are_apart = rows[starts + sizes - 1] - first_rows >= sizes
    if 2 * np.count_nonzero(values_differ & ~are_apart) > distinct.size:
        cause = "most times have several rows with different values, so the time is too coarse"
        line = lines[rows[starts[values_differ][0] + 1]]
        raise messages.error(cause, Hint.TIME_COLUMN, Hint.STEP_AND_START, line=line)

    is_repeat = np.ones(rows.size, dtype=bool)
    is_repeat[starts] = False
    is_averaged = np.repeat(values_differ, sizes)
    messages.note_repair(lines[1:][np.diff(instants) < 0], "row(s) out of order sorted by time")
    messages.note_repair(lines[rows[is_repeat & ~is_averaged]], "repeated row(s) dropped")
    messages.note_repair(lines[rows[is_repeat & is_averaged]], "row(s) with a repeated time and another value averaged")
    means = np.add.reduceat(values[rows] / np.repeat(sizes, sizes), starts)
    steps = np.sort(np.diff(np.unique(instants)))
    return SortedSamples(
        instants=distinct,
        offsets=offsets[first_rows],
        values=np.where(values_differ, means, values[first_rows]),
        lines=lines[first_rows],
        conflicts=values_differ & are_apart,
        step_s=float(steps[(steps.size - 1) // 2]),
        missing_instants=instants[is_missing],
        missing_lines=lines[is_missing],
    )
