"""What a single cell looks like: a number, a time stamp, a missing value or a word."""

import re
from typing import Literal, NamedTuple

Kind = Literal["number", "stamp", "missing", "word"]


class Row(NamedTuple):
    """The trimmed cells of a line."""

    line: int
    cells: list[str]


class Stored(str):
    """A number that a workbook holds as such, so that its decimal mark is not in doubt."""


MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "missing", "\\n"}
    | {"inf", "-inf", "+inf", "#n/a", "#nv", "#value!", "#div/0!", "#num!", "#ref!"}
)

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
#: Groups: date, hour, minute, second, a or p, zone.
STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:({_DATE})(?:$|,? +|[T_]))?"
    rf"(?:(\d{{1,3}}):(\d\d?)(?::(\d\d?(?:[.,]\d+)?))?(?: ?([ap])\.?m\.?)? ?({ZONE})?)?",
    re.I,
)
_BASIC = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T:_ ](\d\d):?(\d\d)(?::?(\d\d))?(.*)")


def _number(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?(?: ?%)?")


#: A number under each decimal mark. The other mark, a blank or an apostrophe may group its digits.
NUMBER = {".": _number(".", ","), ",": _number(",", ".")}

_LOOKALIKES = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '", "\u200b\u200e\u200f")
_LOOKALIKES |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms


def tidy(cell: str) -> str:
    """Undo typographic signs, and the wrappers that keep a spreadsheet from converting a cell."""
    if not cell.isascii():
        cell = cell.translate(_LOOKALIKES).strip()
    if cell.startswith(("'", '="')):
        cell = cell.lstrip("=").strip("'\"")
    return cell


def match_stamp(cell: str) -> re.Match[str] | None:
    """Match `STAMP`, also in ISO 8601's basic form (20130908T0915)."""
    match = STAMP.fullmatch(cell)
    if match is None and (basic := _BASIC.fullmatch(cell)):
        match = STAMP.fullmatch("{}-{}-{} {}:{}:{}{}".format(*basic.groups("00")))
    return match if match and (match[1] or match[2]) else None


def kind_of(cell: str) -> Kind:
    """Classify a cell by its form alone."""
    cell = tidy(cell)
    if cell.lower() in MISSING_WORDS:
        return "missing"
    if any(pattern.fullmatch(cell) for pattern in NUMBER.values()):
        return "number"
    return "stamp" if match_stamp(cell) else "word"
