"""Split the text of an OpenDSS script into lines and words, by the same rules as the engine's parser.

A word is what OpenDSS calls a parameter: `name=value`, or a value alone. The two kinds of data that the reader parses
itself are here too: bus coordinates, and the points of an XYCurve.
"""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

#: The closing character of each of OpenDSS's five kinds of quotes.
_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
#: A value without quotes. It ends at a blank, a comma, an equals sign or a comment.
_BARE = re.compile(r"(?:[^\s,=!/]|/(?!/))*", re.ASCII)
#: Any run of spaces and tabs.
_BLANKS = re.compile(r"[ \t]*")
#: Any run of white space.
_SPACE = re.compile(r"\s*")
#: One value of an array, between blanks, commas or quotes.
_ARRAY_VALUE = re.compile(r"""[^\s,()\[\]{}"']+""")


class LineError(ValueError):
    """The script's present line cannot be read. The caller adds the file and the line number."""


class Word(NamedTuple):
    """A word is one parameter of a command: `name=value`, or a value alone, whose name is then empty."""

    name: str
    value: str
    quote: str = ""  #: the character that opened the value, if any

    @property
    def written(self) -> str:
        """Return the value with its quotes, as a script would write it."""
        return self.quote + self.value + _CLOSERS.get(self.quote, "")


def quoted(value: str) -> Word:
    """Return a word without a name, in the first kind of quotes whose closing character is not in `value`."""
    return Word("", value, next((quote for quote in "([{'" if _CLOSERS[quote] not in value), '"'))


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number, counted from 1, and the text of each line that is outside a block comment."""
    commented = False
    for number, line in enumerate(text.split("\n"), start=1):
        commented = commented or line.lstrip().startswith("/*")
        if not commented:
            yield number, line
        commented = commented and "*/" not in line


def words(line: str) -> list[Word]:
    """Return the words of one line, up to any comment."""
    line = line.strip()
    found = []
    name = ""
    at = 0
    while at < len(line) and not line.startswith(("!", "//"), at):
        quote = line[at] if line[at] in _CLOSERS else ""
        if quote:
            end = line.find(_CLOSERS[quote], at + 1)
            if end < 0:  # a quote that is never closed runs to the end of the line
                end = len(line)
            value = line[at + 1 : end]
            at = min(end + 1, len(line))
        else:
            end = _past(_BARE, line, at)
            value = line[at:end]
            at = end
        # After name="value", the engine takes a blank and a comma for an empty value, so those blanks stay.
        if not (quote and name):
            at = _past(_BLANKS, line, at)
        if line.startswith("=", at) and not name:
            name = value
        else:
            found.append(Word(name, value, quote))
            name = ""
        if line.startswith((",", "="), at):
            at += 1
        at = _past(_SPACE, line, at)
    if name:
        found.append(Word(name, ""))
    return found


def _past(pattern: re.Pattern[str], line: str, at: int) -> int:
    """Return the position just after the match of `pattern` at position `at`, or `at` if there is none."""
    match = pattern.match(line, at)
    return match.end() if match else at


def full_name(short: str, names: Sequence[str]) -> str | None:
    """Return the full name that an abbreviation stands for, or None. An exact match wins, and else the first.

    Parameters
    ----------
    short
        The name as the script writes it.
    names
        The full names in lower case, in the engine's own order.
    """
    short = short.lower()
    if short in names:
        return short
    return next((name for name in names if short and name.startswith(short)), None)


def read_coordinates(text: str) -> tuple[dict[str, tuple[float, float]], list[int]]:
    """Parse the text of a BusCoords file, in which each line has a bus's name and two numbers.

    Return the two numbers by lower-case bus name, and the numbers of the lines that hold something else.
    """
    places = {}
    unread = []
    for number, line in lines(text):
        values = [word.value for word in words(line)]
        if not values:
            continue
        try:
            first, second = map(float, values[1:3])
        except ValueError:
            unread.append(number)
            continue
        if math.isfinite(first + second):
            places[values[0].lower()] = first, second
        else:
            unread.append(number)
    return places, unread


def curve_arrays(points: Word, stated_count: int | None) -> list[Word]:
    """Rewrite an XYCurve's `points`, on which the engine crashes, as `npts`, `xarray` and `yarray`.

    Parameters
    ----------
    points
        The property, whose values are x and y in turn.
    stated_count
        The curve's `npts`, if it has stated that. Points beyond it are not read, as in any array of OpenDSS.
    """
    values = _ARRAY_VALUE.findall(points.value)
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
