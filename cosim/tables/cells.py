"""Recognise what a single cell holds: a number, a time stamp, a missing value or a word.

This module judges by form alone. What depends on the rest of the file, such as the decimal mark or the order of day and
month, is settled in `rows.numbers` and `times.stamps`.
"""

import datetime as dt
import re
from collections.abc import Collection
from decimal import Decimal
from typing import Literal, NamedTuple

#: The lengths of a day and an hour [s].
DAY_S = 86_400
HOUR_S = 3600

CellKind = Literal["number", "stamp", "missing", "word"]


class FileRow(NamedTuple):
    """A row's cells are kept with its line number, so that a message can point to it."""

    line: int  #: its line, counted from 1
    cells: list[str]  #: without the blanks around them


class StoredNumber(str):
    """This cell was stored as a number in a workbook or a Parquet file, so its decimal mark is not in doubt."""


class StoredTime(str):
    """This cell was stored as a time stamp in a Parquet file, so its date order is not in doubt.

    Its text is for the layout and messages, and is not parsed.
    """

    __slots__ = ("moment",)
    moment: dt.datetime

    @classmethod
    def of(cls, moment: dt.datetime, is_date: bool) -> "StoredTime":
        """Make the cell for `moment`. `is_date` says that its whole column holds dates with no clock time."""
        cell = cls(moment.date() if is_date else moment)
        cell.moment = moment
        return cell


#: What people, loggers, databases and spreadsheets write for a missing value, in lower case.
MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "."}
    | {"na", "n/a", "n.a.", "n/e", "nan", "-nan", "null", "none", "missing", "\\n"}
    | {"inf", "-inf", "+inf", "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"}
)

#: The UTC offset [h] of each abbreviation of a time zone that has one common meaning.
ZONE_OFFSETS_H = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
ZONE_OFFSETS_H |= {"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "edt": -4, "est": -5, "cdt": -5}
ZONE_OFFSETS_H |= {"mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
#: The pattern of a UTC offset, such as +01:00 or UTC-7, or of one of those abbreviations.
ZONE_PATTERN = rf"(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?|{'|'.join(ZONE_OFFSETS_H)}"

#: A month's name or its abbreviation, in any language.
_MONTH = r"[^\W\d_]{3,9}\.?"
#: A date with its year, in any order, with the month as a number or a name.
_DATE = (
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}\.?|\d{4}年\d\d?月\d\d?日"  # 2024-03-14, 14.03.2024, 3/14/24
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]{{0,2}}\d{{2,4}}"  # 14 Mar 2024
    rf"|{_MONTH}[- ]\d\d?(?:st|nd|rd|th)?,?[- ]\d{{4}}"  # March 14th, 2024
)
#: A date with no year, such as 03/14, counts only before a clock time.
_DATE_WITHOUT_YEAR = rf"(?:\d\d?[-/]\d\d?|\d\d?\.\d\d?\.|\d\d?\.?[- ]?{_MONTH}|{_MONTH}[- ]\d\d?)(?=,? +\d\d?:)"
#: A date, a clock time or both. The group `half` is the A or P of AM and PM, and `remark` is a zone in brackets.
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?P<date>{_DATE}|{_DATE_WITHOUT_YEAR})(?:$|,? +|[T_]))?"
    r"(?:(?P<hour>\d{1,3})(?:[:h](?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    rf"(?: ?(?P<half>[ap])\.?m\.?| Uhr)? ?(?P<zone>{ZONE_PATTERN})?)?"
    rf"(?: ?\((?P<remark>(?:{ZONE_PATTERN}|cst)(?:/[a-z]{{3,4}})?)\))?",
    re.I,
)
#: The basic form of ISO 8601, such as 20130908T0915.
_BASIC_ISO_STAMP = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T:_ ](\d\d):?(\d\d)(?::?(\d\d))?(.*)")
#: What stands between the two ends of an interval.
_INTERVAL_SEPARATOR = re.compile(
    r" ?(?:-+>?|[/~→]|\.{2,3}) ?| (?:to|until|till|bis|à|a|al|tot) |(?<=\d), (?=\d{4}-)", re.I
)
#: A longer cell is prose, and is not searched for an interval [characters].
_MAX_INTERVAL_LENGTH = 100
#: A duration of ISO 8601, such as PT15M.
_DURATION = re.compile(r"P(?=.)(?:\d+D)?(?:T(?:[\d.]+[HMS])+)?")
#: Clock times that only their pairing tells from numbers: 06-07, 0600-0615, 6.00-6.15, 6h-7h, 6-7 AM.
_BARE_INTERVAL = re.compile(
    r"(?P<date>.*\S,? +)??(?P<h1>\d\d?)(?:\.?(?P<m1>[0-5]\d))?h? ?(?:-|to|bis) ?"
    r"(?P<h2>\d\d?)(?:[.:]?(?P<m2>[0-5]\d))?(?: ?h| Uhr)?(?P<half> ?[ap]m)?",
    re.I,
)


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. Its digits may be grouped in threes, or as in India."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separator} ']\d{{3}})+|[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?(?: ?%)?")


#: The pattern of a number under each decimal mark. The other mark, a blank or an apostrophe may group its digits.
NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
#: A number with at most a minus sign and a decimal point.
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")

#: Turns typographic dashes, blanks and apostrophes, and full-width characters, into ASCII. Invisible marks are dropped.
_TO_ASCII = str.maketrans("\u2212\u2010\u2011\u2013\u2014\xa0\u202f\u2009\u2019", "-----   '", "\u200b\u200e\u200f")
_TO_ASCII |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}


def normalise(cell: str) -> str:
    """Return the cell without typographic signs, or the wrappers that keep a spreadsheet from converting it."""
    if not cell.isascii():
        cell = cell.translate(_TO_ASCII).strip()
    if cell.startswith(("'", '="')):
        cell = cell.lstrip("=").strip("'\"")
    return cell


def cell_kind(cell: str) -> CellKind:
    """Classify a cell by its form."""
    cell = normalise(cell)
    if cell.lower() in MISSING_WORDS:
        return "missing"
    if any(pattern.fullmatch(cell) for pattern in NUMBER_PATTERNS.values()):
        return "number"
    return "stamp" if match_stamp(cell) else "word"


def matching_cells(present: Collection[str], wanted: str) -> set[str]:
    """Return the cells among those `present` that equal `wanted`.

    They are compared as written, then in any letter case, and then as numbers, so that 2 finds meter 002.
    """
    wanted = normalise(wanted.strip())
    if wanted in present:
        return {wanted}
    matching = {cell for cell in present if cell.casefold() == wanted.casefold()}
    if matching or not _PLAIN_NUMBER.fullmatch(wanted):
        return matching
    return {cell for cell in present if _PLAIN_NUMBER.fullmatch(cell) and Decimal(cell) == Decimal(wanted)}


def match_stamp(cell: str) -> re.Match[str] | None:
    """Match an instant or the start of an interval, with the groups of `match_instant`."""
    instant = match_instant(cell)
    if instant:
        return instant
    interval = match_interval(cell)
    return interval[0] if interval else None


def match_instant(cell: str) -> re.Match[str] | None:
    """Match a date, a clock time or both. The groups are date, hour, minute, second, half, zone and remark."""
    match = _STAMP.fullmatch(cell)
    basic = None if match else _BASIC_ISO_STAMP.fullmatch(cell)
    if basic:
        match = _STAMP.fullmatch("{}-{}-{} {}:{}:{}{}".format(*basic.groups("00")))
    return match if match and (match["date"] or match["hour"]) else None


def match_interval(cell: str) -> tuple[re.Match[str], re.Match[str] | None] | None:
    """Match the start and the end of an interval such as 06:00-06:15. The end is None if a duration is given."""
    if len(cell) > _MAX_INTERVAL_LENGTH:
        return None
    if cell.startswith(("[", "(")) and cell.endswith(("]", ")", "[")):
        cell = cell[1:-1]
    bare = _BARE_INTERVAL.fullmatch(cell)
    if bare and _lasts_up_to_an_hour(bare):
        first = f"{bare['date'] or ''}{bare['h1']}:{bare['m1'] or 0}"
        last = f"{bare['h2']}:{bare['m2'] or 0}{bare['half'] or ''}"
        cell = f"{first} - {last}"
    # A dash with blanks around it is tried first, because one without may begin a UTC offset.
    for separator in sorted(_INTERVAL_SEPARATOR.finditer(cell), key=lambda match: -len(match[0])):
        start = match_instant(cell[: separator.start()].strip())
        if start:
            rest = cell[separator.end() :].strip()
            end = match_instant(rest)
            if (end and (start["hour"] or end["date"])) or _DURATION.fullmatch(rest):
                return start, end
    return None


def _lasts_up_to_an_hour(bare: re.Match[str]) -> bool:
    """Return whether a pair such as 06-07 is short enough to be a meter's interval."""
    start_min = 60 * int(bare["h1"]) + int(bare["m1"] or 0)
    end_min = 60 * int(bare["h2"]) + int(bare["m2"] or 0)
    dial_min = 60 * (12 if bare["half"] else 24)
    return max(start_min, end_min) <= 24 * 60 and 0 < (end_min - start_min) % dial_min <= 60


def clock_times(cells: list[str]) -> list[float | None]:
    """Return each cell's time of day [s after midnight], or None if it has no valid one. An interval is its start."""
    clocks = []
    for cell in cells:
        start, end = match_interval(cell) or (match_instant(cell), None)
        clocks.append(start_clock_time(start, end) if start else None)
    return clocks


def start_clock_time(start: re.Match[str], end: re.Match[str] | None) -> float | None:
    """Return the time of day [s after midnight] at which an interval starts, or None if it is not valid.

    If only the `end` has AM or PM, as in 11:45-12:00 PM, the `start` is the last such time before it.
    """
    start_s = clock_time(start)
    if start_s is None or end is None or start["half"] or not end["half"]:
        return start_s
    end_s = clock_time(end)
    if end_s is None:
        return None
    length_s = (end_s - start_s) % (DAY_S / 2)
    return (end_s - length_s) % DAY_S


def clock_time(stamp: re.Match[str]) -> float | None:
    """Return a matched stamp's time of day [s after midnight], or None if it is not valid. A date alone gives 0."""
    if stamp["hour"] is None:
        return 0.0
    hour = int(stamp["hour"])
    minute = int(stamp["minute"] or 0)
    second = float(stamp["second"].replace(",", ".")) if stamp["second"] else 0.0
    half = stamp["half"]
    # Second 60 is a leap second. With no date, the hours may count on past 24.
    if minute > 59 or second >= 61 or (half and hour > 12) or (stamp["date"] and hour > 24):
        return None
    if half:
        hour = hour % 12 + (12 if half in "pP" else 0)
    return HOUR_S * hour + 60 * minute + second
