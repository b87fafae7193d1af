"""An XYCurve's `points`, rewritten as `xarray` and `yarray`. The engine crashes when it is given that property."""

import re

from grid_models.readers.opendss.syntax import LineError, Word

_VALUE = re.compile(r"""[^\s,()\[\]{}"']+""")


def as_arrays(points: Word, stated_count: int | None) -> list[Word]:
    """Return the properties that give a curve the same points.

    Parameters
    ----------
    points
        The property, whose values are x and y in turn.
    stated_count
        The curve's `npts`, if it has stated that. Points beyond it are not read, as in any array of OpenDSS.
    """
    values = _VALUE.findall(points.value)
    try:
        numbers = [float(value) for value in values]
    except ValueError:
        raise LineError("an XYCurve's points must be plain numbers; write xarray and yarray, or csvfile") from None
    if not numbers or len(numbers) % 2:
        raise LineError(f"an XYCurve's points are pairs of x and y, but there are {len(numbers)} value(s)")
    count = len(numbers) // 2
    if stated_count:
        count = min(count, stated_count)
    return [
        Word("npts", str(count)),
        Word("xarray", " ".join(values[0 : 2 * count : 2]), "["),
        Word("yarray", " ".join(values[1 : 2 * count : 2]), "["),
    ]
