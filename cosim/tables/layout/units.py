"""Find the unit of power or energy that a heading names, in any spelling.

Meters record energies far more often than powers. A table in kWh that is read as kW is wrong by a factor of two or four
and still looks plausible, so `check_unit` refuses a table until the scenario's `scale` fits its unit.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosim.tables.cells import DAY_S, HOUR_S
from cosim.tables.messages import FileMessages, Hint

#: The pieces of a unit's pattern: its SI prefix, the hours that make it an energy, and the interval that it is for.
_PREFIX = r"(?P<prefix>(?:kilo|mega|giga)[ _-]?|[kmg])?"
_HOURS = r"[ _·⋅*.×-]{0,3}(?:hours?|stunden?|heures?|horas?|hrs?|hs?)"
_INTERVAL = r"(?P<count>[1-9]\d*)?[ _-]?(?P<interval>hh|qh|(?:half|quarter)[ _-]?hour|min(?:ute)?s?|hour|hr?|day|d)"
#: A unit of power or energy, anywhere in a heading.
_UNIT = re.compile(
    r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=K[Ww]|[Mk]W|Wh|[Kk]V[Aa])))"  # it begins a word, or a part of EnergyKWh
    rf"(?P<unit>{_PREFIX}(?:(?P<base>watts?|w|var|va(?=h))(?P<hours>{_HOURS})?|(?P<joules>joules?|j)))"
    rf"(?:[ _]*(?:/|per)[ _]*{_INTERVAL})?"
    r"(?:(?![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))",  # it ends a word, or a part of totalKwhUsed
    re.I,
)
#: A unit that ends a heading, as in "17 [kW]" or "bus_17_Wh". Such a unit is surely that of the values.
_FINAL_UNIT = re.compile(r"(?:[ _]+|\s*[(\[])[km]?(w|var)h?[)\]]?$", re.I)
#: A word that calls a column an energy without naming its unit.
_ENERGY_WORD = re.compile(r"energ|arbeit", re.I)
#: The size of each prefix in thousands, by its first letter. No meter counts milliwatts, so m is mega.
_PREFIX_IN_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
#: The length [s] of each interval in `_INTERVAL`, by its first two letters.
_INTERVALS_S = {"hh": 1800, "ha": 1800, "qh": 900, "qu": 900, "mi": 60, "h": HOUR_S, "ho": HOUR_S, "hr": HOUR_S}
_INTERVALS_S |= {"d": DAY_S, "da": DAY_S}
#: How far `scale` may be from the exact factor, as a share of it. That allows for a factor rounded to three digits.
_SCALE_TOLERANCE = 0.01


class PowerUnit(NamedTuple):
    """A heading's unit, such as MW or kWh, says how to convert its column to kW or kvar."""

    text: str  #: as the heading writes it
    kilo: float  #: its size in kW or kvar, or for an energy in kWh or kvarh
    is_energy: bool
    is_reactive: bool
    interval_s: float | None  #: the interval of an energy, if the heading states it, as in kWh/hh


def unit_in(label: str) -> PowerUnit | None:
    """Return the last unit that a `label` names, if any."""
    match = _match_unit(label)
    if not match:
        return None
    prefix = (match["prefix"] or "")[:1].lower()
    interval_s = None
    if match["interval"]:
        interval_s = float(match["count"] or 1) * _INTERVALS_S[match["interval"][:2].lower()]
    return PowerUnit(
        text=match[0],
        kilo=_PREFIX_IN_KILO[prefix] / (HOUR_S if match["joules"] else 1),
        is_energy=bool(match["hours"] or match["joules"]),
        is_reactive=(match["base"] or "").lower() == "var",
        interval_s=interval_s,
    )


def first_unit(labels: Iterable[str]) -> PowerUnit | None:
    """Return the unit of the first of the `labels` that names one."""
    return next(filter(None, map(unit_in, labels)), None)


def without_unit(label: str) -> str:
    """Return what stands before a label's unit. If a word such as "export" follows the unit, the label stays whole."""
    match = _match_unit(label)
    if match and re.fullmatch(r"\W*(\(?per .*)?", label[match.end() :], re.I):
        return label[: match.start()].rstrip(" _-,/([")
    return label


def names_power(labels: Iterable[str]) -> bool:
    """Return whether a label states a power, such as kW, or the energy of an interval, such as kWh/hh."""
    return any(unit and (not unit.is_energy or unit.interval_s) for unit in map(unit_in, labels))


def energy_to_power(labels: Iterable[str], step_s: float) -> float:
    """Return the factor from the energy of `step_s` seconds to kW or kvar. Labels with no unit mean kWh or kvarh."""
    unit = first_unit(labels)
    return (unit.kilo if unit else 1.0) * HOUR_S / step_s


def check_unit(column: str, labels: Iterable[str], step_s: float, scale: float, messages: FileMessages) -> None:
    """Refuse a column if `scale` does not turn its unit into kW or kvar.

    For an energy in kWh, the right factor is 3600 s / `step_s`.

    Args:
        column: The column's name, for the message.
        labels: Its headings, and any other cells that may state its unit.
        step_s: The length of its intervals [s].
        scale: The scenario's factor. Its sign is free.
        messages: Takes the notices, and words the errors.
    """
    units = {label: unit_in(label) for label in labels}
    for label, unit in units.items():
        if unit is None:
            continue
        factor = unit.kilo * (HOUR_S / (unit.interval_s or step_s) if unit.is_energy else 1)
        if np.isclose(abs(scale), factor, rtol=_SCALE_TOLERANCE):
            continue
        cause = f"is in {unit.text}, and scale is {scale:g}"
        hint = Hint.SCALE.format(factor, "for kW or kvar")
        if unit.is_energy or abs(scale) == 1 or _FINAL_UNIT.search(label):
            raise messages.error(f"column {column} {cause}", hint)
        messages.note(f"a column {cause}", hint)  # a scale that is set may be meant to change a power
    if not any(units.values()) and abs(scale) == 1 and step_s != HOUR_S and any(map(_ENERGY_WORD.search, units)):
        hint = Hint.SCALE.format(HOUR_S / step_s, "if it is in kWh")
        messages.note("a column that is headed as an energy, with no unit, was read as kW", hint)


def _match_unit(label: str) -> re.Match[str] | None:
    return next((match for match in reversed(list(_UNIT.finditer(label))) if _is_meant_as_unit(match, label)), None)


def _is_meant_as_unit(match: re.Match[str], label: str) -> bool:
    """Tell a unit from the start of a name such as w_12, wh3 or var1. Short spellings count only in a unit's places."""
    text = match["unit"]
    before = label[: match.start()]
    after = label[match.end() :].strip()
    if before.rstrip().endswith(("(", "[")) and not after[:1].isalnum():
        return True
    if match["joules"]:
        return text in ("kJ", "MJ", "GJ") or "joule" in text.lower()
    if text in ("Wh", "kw", "kW", "KW", "MW", "GW") or (len(text) > 2 and match["prefix"]) or len(text) > 5:
        return True
    return not after and not before[-1:].isdigit() and text.lower() != "gw"
