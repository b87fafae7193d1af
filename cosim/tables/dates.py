"""Calendar dates, in the order that the file proves."""

import datetime as dt
import re

from cosim.tables.report import Report, quote

EPOCH = dt.date(1970, 1, 1)
_MONTH_NAMES = (
    "jan ene gen",
    "feb fév",
    "mar mär mrz",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aoû ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez déc dic",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_HINTS = {"dmy": r"\b(dd|tt|jj)\Wmm\W", "mdy": r"\bmm\Wdd\W(yy)", "ymd": r"\b(yy)+\Wmm\Wdd\b"}


def read_dates(first_lines: dict[str, int], order: str | None, label: str, report: Report) -> dict[str, int]:
    """Days since 1970 for each text. `first_lines` says where each first occurs, and `label` heads their column."""
    hinted = [name for name, pattern in _HINTS.items() if re.search(pattern, label, re.I)]
    readings: dict[str, dict[str, int]] = {name: {} for name in ([order] if order else _HINTS)}
    for text, line in first_lines.items():
        days = {name: _day(text, name) for name in readings}
        if all(day is None for day in days.values()):
            why = f" in the order {' or '.join(readings)}; check date_order" if len(readings) < len(_HINTS) else ""
            raise report.error(f"{quote(text)} is not a date{why}", line)
        for name, day in days.items():
            if day is None:
                del readings[name]
            else:
                readings[name][text] = day
    if len(hinted) == 1 and hinted[0] in readings:
        readings = {hinted[0]: readings[hinted[0]]}
    for text, line in first_lines.items():
        if len({reading[text] for reading in readings.values()}) > 1:
            options = (f"date_order: {name} for {EPOCH + dt.timedelta(days[text])}" for name, days in readings.items())
            raise report.error(f"the date {quote(text)} is ambiguous; set {', or '.join(options)}", line)
    return next(iter(readings.values()))


def _day(text: str, order: str) -> int | None:
    """One date under `order`. A leading year of four digits, or a month's name, overrules the order."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 2:
        name = re.findall(r"[^\W\d_]{3,}", text.lower())[-1]
        numbers.insert(1, str(_MONTHS.get(name[:4]) or _MONTHS.get(name[:3], 0)))
        order = "dmy"
    if len(numbers[0]) == 4:
        order = "ymd"
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    try:
        return (dt.date(century + int(year), int(month), int(day)) - EPOCH).days
    except ValueError:
        return None
