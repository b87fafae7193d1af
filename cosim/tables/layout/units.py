"""The unit of power or energy that a heading names, in any spelling."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosim.tables.messages import Hint, Messages

_PREFIX = r"(?P<prefix>(?:kilo|mega|giga)[ _-]?|[kmg])?"
_HOURS = r"[ _·⋅*.×-]{0,3}(?:hours?|stunden?|heures?|horas?|hrs?|hs?)"
_SPAN = r"(?P<count>[1-9]\d*)?[ _-]?(?P<span>hh|qh|(?:half|quarter)[ _-]?hour|min(?:ute)?s?|hour|hr?|day|d)"
_UNIT = re.compile(
    r"(?:(?<![^\W\d_])|(?-i:(?<=[a-z])(?=K[Ww]|[Mk]W|Wh|[Kk]V[Aa])))"  # it begins a word, or a part of EnergyKWh
    rf"(?P<unit>{_PREFIX}(?:(?P<base>watts?|w|var|va(?=h))(?P<hours>{_HOURS})?|(?P<joules>joules?|j)))"
    rf"(?:[ _]*(?:/|per)[ _]*{_SPAN})?"
    r"(?:(?![^\W\d_])|(?-i:(?<=[a-z])(?=[A-Z])))",
    re.I,
)
#: A unit that closes a heading, as in "17 [kW]" or "bus_17_Wh".
_CLOSING = re.compile(r"(?:[ _]+|\s*[(\[])[km]?(w|var)h?[)\]]?$", re.I)
_ENERGY = re.compile(r"energ|arbeit", re.I)
_TO_KILO = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_SPANS_S = {"hh": 1800, "ha": 1800, "qh": 900, "qu": 900, "mi": 60, "h": 3600, "ho": 3600, "hr": 3600}
_SPANS_S |= {"d": 86_400, "da": 86_400}


class PowerUnit(NamedTuple):
    """What a column's numbers count."""

    text: str
    kilo: float  #: its size in kW or kvar, or for an energy in kWh or kvarh
    is_energy: bool
    is_reactive: bool
    span_s: float | None  #: of an energy, if the heading states it, as in kWh/hh


def unit_in(label: str) -> PowerUnit | None:
    """The last unit in a heading."""
    if not (match := _find(label)):
        return None
    kilo = _TO_KILO[(match["prefix"] or "")[:1].lower()] / (3600 if match["joules"] else 1)
    span_s = float(match["count"] or 1) * _SPANS_S[match["span"][:2].lower()] if match["span"] else None
    is_reactive = (match["base"] or "").lower() == "var"
    return PowerUnit(match[0], kilo, bool(match["hours"] or match["joules"]), is_reactive, span_s)


def without_unit(label: str) -> str:
    """What stands before the unit, unless a word such as "export" follows that."""
    match = _find(label)
    closes = match and re.fullmatch(r"\W*(\(?per .*)?", label[match.end() :], re.I)
    return label[: match.start()].rstrip(" _-,/([") if match and closes else label


def first_unit(labels: Iterable[str]) -> PowerUnit | None:
    """Return the unit of the first label that names one."""
    return next(filter(None, map(unit_in, labels)), None)


def names_power(labels: Iterable[str]) -> bool:
    """Return whether a label states a power, such as kW, or the energy of an interval, such as kWh/hh."""
    return any(unit and (not unit.is_energy or unit.span_s) for unit in map(unit_in, labels))


def energy_to_power(labels: Iterable[str], step_s: float) -> float:
    """Return the factor from the energy of `step_s` seconds to kW or kvar. Labels with no unit mean kWh or kvarh."""
    unit = first_unit(labels)
    return (unit.kilo if unit else 1.0) * 3600 / step_s


def check_unit(column: str, labels: Iterable[str], step_s: float, scale: float, messages: Messages) -> None:
    """Refuse labels whose unit `scale` does not turn into kW or kvar."""
    units = {label: unit_in(label) for label in labels}
    for label, unit in units.items():
        if unit is None:
            continue
        factor = unit.kilo * (3600 / (unit.span_s or step_s) if unit.is_energy else 1)
        if not np.isclose(abs(scale), factor, rtol=0.01):
            cause, hint = f"is in {unit.text}, and scale is {scale:g}", Hint.SCALE.format(factor, "for kW or kvar")
            if unit.is_energy or abs(scale) == 1 or _CLOSING.search(label):
                raise messages.error(f"column {column} {cause}", hint)
            messages.note(f"a column {cause}", hint)  # a scale that is set may be meant to change a power
    if not any(units.values()) and abs(scale) == 1 and step_s != 3600 and any(map(_ENERGY.search, units)):
        hint = Hint.SCALE.format(3600 / step_s, "if it is in kWh")
        messages.note("a column that is headed as an energy, with no unit, was read as kW", hint)


def _find(label: str) -> re.Match[str] | None:
    return next((match for match in reversed(list(_UNIT.finditer(label))) if _is_meant(match, label)), None)


def _is_meant(match: re.Match[str], label: str) -> bool:
    """Short spellings also begin names, such as w_12, wh3 or var1, so those count only in a unit's usual places."""
    text, before, after = match["unit"], label[: match.start()], label[match.end() :].strip()
    if before.rstrip().endswith(("(", "[")) and not after[:1].isalnum():
        return True
    if match["joules"]:
        return text in ("kJ", "MJ", "GJ") or "joule" in text.lower()
    if text in ("Wh", "kw", "kW", "KW", "MW", "GW") or (len(text) > 2 and match["prefix"]) or len(text) > 5:
        return True
    return not after and not before[-1:].isdigit() and text.lower() != "gw"
