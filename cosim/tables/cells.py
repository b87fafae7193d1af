"""What a single cell looks like: a number, a time stamp, a missing value or a word."""

import datetime as dt
import re
from collections.abc import Collection
from decimal import Decimal
from typing import Literal, NamedTuple

Kind = Literal["number", "stamp", "missing", "word"]


class Row(NamedTuple):
    """The trimmed cells of a line."""

    line: int
    cells: list[str]


class Stored(str):
    """A number that a workbook or a Parquet file holds as such, so that its decimal mark is not in doubt."""


class StoredTime(str):
    """A time stamp that a Parquet file holds as such. Its text is for the layout and messages, and is not parsed."""

    __slots__ = ("moment",)
    moment: dt.datetime

    @classmethod
    def of(cls, moment: dt.datetime, is_date: bool) -> "StoredTime":
        """Make the cell for `moment`. `is_date` says that its whole column holds dates with no clock time."""
        cell = cls(moment.date() if is_date else moment)
        cell.moment = moment
        return cell


MISSING_WORDS = frozenset(
    {
        "",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        ".",
        "na",
        "n/a",
        "n.a.",
        "n/e",
        "nan",
        "-nan",
        "null",
        "none",
        "missing",
        "\\n",
    }
    | {"inf", "-inf", "+inf", "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"}
)

DAY_S = 86_400

#: Hours east of UTC, for the abbreviations that have one common meaning.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
ZONES |= {"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "edt": -4, "est": -5, "cdt": -5}
ZONES |= {"mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
ZONE = rf"(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|{'|'.join(ZONES)}"

_MONTH = r"[^\W\d_]{3,9}\.?"
_DATE = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?|\d{4}年\d\d?月\d\d?日"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]{{0,2}}\d{{2,4}}"
    rf"|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?,?[- ]\d{{4}}"
)
_DATE_WITHOUT_YEAR = rf"(?:\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d\d?\.?[- ]?{_MONTH}|{_MONTH}[- ]\d\d?)(?=,? +\d\d?:)"
STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?P<date>{_DATE}|{_DATE_WITHOUT_YEAR})(?:$|,? +|[T_]))?"
    r"(?:(?P<hour>\d{1,3})(?:[:h](?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    rf"(?: ?(?P<half>[ap])\.?m\.?| Uhr)? ?(?P<zone>{ZONE})?)?"
    rf"(?: ?\((?P<remark>(?:{ZONE}|cst)(?:/[a-z]{{3,4}})?)\))?",
    re.I,
)
#: Between the two ends of an interval.
_UNTIL = re.compile(r" ?(?:-+>?|[/~→]|\.{2,3}) ?| (?:to|until|till|bis|à|a|al|tot) |(?<=\d), (?=\d{4}-)", re.I)
_LONGEST_INTERVAL = 100  # characters; longer cells are prose
_DURATION = re.compile(r"P(?=.)(?:\d+D)?(?:T(?:[\d.]+[HMS])+)?")  # ISO 8601
#: Clock times that only their pairing tells from numbers: 06-07, 0600-0615, 6.00-6.15, 6h-7h, 6-7 AM.
_BARE_INTERVAL = re.compile(
    r"(?P<date>.*\S,? +)??(?P<h1>\d\d?)(?:\.?(?P<m1>[0-5]\d))?h? ?(?:-|to|bis) ?"
    r"(?P<h2>\d\d?)(?:[.:]?(?P<m2>[0-5]\d))?(?: ?h| Uhr)?(?P<half> ?[ap]m)?",
    re.I,
)
_BASIC = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T:_ ](\d\d):?(\d\d)(?::?(\d\d))?(.*)")


def _number(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?(?: ?%)?")


#: A number under each decimal mark. The other mark, a blank or an apostrophe may group its digits.
NUMBER = {".": _number(".", ","), ",": _number(",", ".")}

_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")

_LOOKALIKES = str.maketrans("\u2212\u2010\u2011\u2013\u2014\xa0\u202f\u2009\u2019", "-----   '", "\u200b\u200e\u200f")
_LOOKALIKES |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms


def tidy(cell: str) -> str:
    """Undo typographic signs, and the wrappers that keep a spreadsheet from converting a cell."""
    if not cell.isascii():
        cell = cell.translate(_LOOKALIKES).strip()
    if cell.startswith(("'", '="')):
        cell = cell.lstrip("=").strip("'\"")
    return cell


def same_cells(present: Collection[str], wanted: str) -> set[str]:
    """The cells that are `wanted`: as written, else in any letter case, else as a number."""
    if (wanted := tidy(wanted.strip())) in present:
        return {wanted}
    matching = {cell for cell in present if cell.casefold() == wanted.casefold()}
    if matching or not _PLAIN_NUMBER.fullmatch(wanted):
        return matching
    return {cell for cell in present if _PLAIN_NUMBER.fullmatch(cell) and Decimal(cell) == Decimal(wanted)}


def match_instant(cell: str) -> re.Match[str] | None:
    """Match `STAMP`, also in ISO 8601's basic form (20130908T0915)."""
    match = STAMP.fullmatch(cell)
    if match is None and (basic := _BASIC.fullmatch(cell)):
        match = STAMP.fullmatch("{}-{}-{} {}:{}:{}{}".format(*basic.groups("00")))
    return match if match and (match["date"] or match["hour"]) else None


def match_interval(cell: str) -> tuple[re.Match[str], re.Match[str] | None] | None:
    """The start and end of an interval. The end is None where a duration stands for it."""
    if len(cell) > _LONGEST_INTERVAL:
        return None
    if cell.startswith(("[", "(")) and cell.endswith(("]", ")", "[")):
        cell = cell[1:-1]
    if (bare := _BARE_INTERVAL.fullmatch(cell)) and _is_up_to_an_hour(bare):
        cell = (
            f"{bare['date'] or ''}{bare['h1']}:{bare['m1'] or 0} - {bare['h2']}:{bare['m2'] or 0}{bare['half'] or ''}"
        )
    # A dash with blanks around it comes first, as one without may begin a UTC offset.
    for until in sorted(_UNTIL.finditer(cell), key=lambda until: -len(until[0])):
        if start := match_instant(cell[: until.start()].strip()):
            rest = cell[until.end() :].strip()
            end = match_instant(rest)
            if (end and (start["hour"] or end["date"])) or _DURATION.fullmatch(rest):
                return start, end
    return None


def _is_up_to_an_hour(bare: re.Match[str]) -> bool:
    start, end = (60 * int(bare[hour]) + int(bare[minute] or 0) for hour, minute in (("h1", "m1"), ("h2", "m2")))
    return max(start, end) <= 24 * 60 and 0 < (end - start) % (60 * (12 if bare["half"] else 24)) <= 60


def match_stamp(cell: str) -> re.Match[str] | None:
    """An instant, or the start of an interval."""
    return match_instant(cell) or (interval[0] if (interval := match_interval(cell)) else None)


def clocks_in(cells: list[str]) -> list[float | None]:
    """The time of day in each cell, if it has a possible one. An interval is its start."""
    clocks = []
    for cell in cells:
        start, end = match_interval(cell) or (match_instant(cell), None)
        clocks.append(start_clock(start, end) if start else None)
    return clocks


def start_clock(start: re.Match[str], end: re.Match[str] | None) -> float | None:
    """Seconds after midnight. In 11:45-12:00 PM, the start is the last such time before the end."""
    clock = clock_of(start)
    if clock is None or end is None or start["half"] or not end["half"]:
        return clock
    end_clock = clock_of(end)
    return None if end_clock is None else (end_clock - (end_clock - clock) % (DAY_S / 2)) % DAY_S


def clock_of(match: re.Match[str]) -> float | None:
    date, hours, minutes, seconds, half = match.group("date", "hour", "minute", "second", "half")
    if hours is None:
        return 0.0
    hour, minute, second = int(hours), int(minutes or 0), float(seconds.replace(",", ".")) if seconds else 0.0
    if minute > 59 or second >= 61 or (half and hour > 12) or (date and hour > 24):
        return None
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    return 3600 * hour + 60 * minute + second


def kind_of(cell: str) -> Kind:
    """Classify a cell by its form alone."""
    cell = tidy(cell)
    if cell.lower() in MISSING_WORDS:
        return "missing"
    if any(pattern.fullmatch(cell) for pattern in NUMBER.values()):
        return "number"
    return "stamp" if match_stamp(cell) else "word"
