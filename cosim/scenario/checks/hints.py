"""Suggest what a person probably meant by a word or a number that a scenario does not accept.

Each hint is appended to an error message, so it starts with "; " or is empty.
"""

import difflib
import re
from collections.abc import Collection, Sequence

from cosim.scenario.text.document import suggest

#: For a key or a keyword, what people also call it, in small letters and without separators.
_OTHER_NAMES = {
    "droop": "voltvar voltwatt voltvarwatt vv qv qu qofu ieee1547 local",
    "none": "off no nocontrol uncontrolled baseline",
    "pc": "predictioncorrection predictorcorrector",
    "exact": "opf optimal optimum qp",
    "pv": "solar photovoltaic photovoltaics pvsystem",
    "wind": "wt turbine windturbine",
    "storage": "battery bess ess",
    "load": "ev charger evse wallbox heatpump hp demand consumer",
    "file": "csv excel xlsx epw measured timeseries",
    "constant": "fixed flat",
    "stochastic": "random synthetic",
    "der_outage": "trip outage disconnect",
    "der_return": "reconnect restore",
    "reconfigure": "switch switching",
    "active": "on true auto",
    "fixed": "off false none frozen pf cosphi cosphip fixedpf constantpf powerfactor",
    "wye": "star y",
    "customers": "loads",
    "grid": "feeder network net",
    "ders": "units generators inverters pv",
    "objective": "limits constraints weights",
    "measurement": "sensors",
    "source": "file path feeder network case",
    "path": "file filename",
    "type": "kind",
    "bus": "node",
    "der": "unit",
    "rating_kw": "p power size capacity kw kwp pmpp pmax",
    "discharge_kw": "rating p power kw",
    "max_kwh": "capacity energy kwh",
    "inverter_kva": "s sn kva",
    "power_factor": "pf cosphi",
    "step_s": "dt timestep resolution",
    "at_s": "t time",
    "delay_s": "latency",
}
#: For a planner's setting, where its key belongs, and what people call it in any section, written as above.
_PLANNERS_SETTINGS = {
    "a site's export limit is export_limit_kw or export_limit_share, under plant or ders": (
        "exportlimit exportcap feedinlimit feedin siteexportlimit maxexport zeroexport"
    ),
    "a fixed power factor is controller: {type: fixed, power_factor: 0.95}": (
        "pf cosphi cosphip fixedpf fixedpowerfactor constantpf powerfactorcurve"
    ),
    "a unit with no link has commanded: false, under plant or ders": (
        "controllable controlled uncontrolled linked link nolink"
    ),
    "the substations' voltage is grid.source_pu": (
        "vm vsource sourcevoltage slackvoltage substationvoltage slack vslack"
    ),
    "tap positions are under grid.taps": "tap tappos tapposition tappositions",
    "a regulator's set point is v_pu, under grid.regulators": "vreg regcontrol oltc setpoint",
    "the droop's curves are volt_var_pu, volt_var_share, volt_watt_pu and volt_watt_floor, under controller": (
        "voltvar voltwatt voltvarcurve voltwattcurve"
    ),
}
#: The unit of measure at the end of a key.
_UNIT = re.compile(r"_(k|m)?(w|wp|wh|va|var|v|a)$|_(pu|ms|s|sec|min|h|hours|days|percent|pct)$", re.IGNORECASE)
#: From this similarity on (0 to 1), a word is taken for a typing error, even if it is a key of another section.
_SLIP = 0.85
#: A hint lists the sections that have a key only if there are no more than this.
_MOST_PLACES = 3
#: A key whose upper bound is no more than this is a share, or in p.u.
_MOST_SHARE = 10
#: A voltage in this range was probably written in per cent.
_VOLTAGE_PERCENT = (50, 150)

#: A plain decimal number.
_NUMBER = r"[-+]?\d+(?:\.\d+)?"
#: A number whose digits are grouped in threes, as in 1,000.5 or 1 000,5.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([,.' \xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](?P<fraction>\d+))?")


def for_word(word: str, known: Collection[str]) -> str:
    """Return a hint at the keyword among `known` of which `word` is a synonym or a misspelling."""
    return _asking(_synonym(word, known)) or suggest(word, known)


def for_key(key: str, known: Collection[str], places: Sequence[str]) -> str:
    """Return a hint for an unknown key.

    Args:
        key: the key as it was written.
        known: the keys of its section.
        places: the other sections that have this key, in words.
    """
    stem = _UNIT.sub("", key).lower()
    alike = [name for name in known if _UNIT.sub("", name) == stem]
    if len(alike) == 1:
        return _asking(alike[0]) + (" Mind the unit" if key.lower() not in (stem, alike[0]) else "")
    slips = difflib.get_close_matches(key.lower(), known, n=1, cutoff=_SLIP)
    if slips:
        return _asking(slips[0])
    meant = _synonym(key, known) or _synonym(stem, known)
    if meant:
        return _asking(meant)
    if 0 < len(places) <= _MOST_PLACES:
        return f"; it belongs {' or '.join(places)}"
    for where, names in _PLANNERS_SETTINGS.items():
        if _bare(stem) in names.split():
            return f"; {where}"
    return suggest(key, known) or f"; the keys here are {', '.join(known)}"


def for_large_number(key: str, value: float, most: float) -> str:
    """Return a hint for a `value` above the key's bound `most`: per cent for a share, or volts for p.u."""
    if key.startswith(("v_", "volt_", "source_pu")) and key.endswith("_pu"):
        if _VOLTAGE_PERCENT[0] <= value <= _VOLTAGE_PERCENT[1]:
            return f"; it is in p.u. of the nominal voltage, so {value:g}% is {value / 100:g}"
        return "; it is in p.u., so divide by the nominal voltage"
    if value / 100 <= most <= _MOST_SHARE:
        return f"; it is a share, so {value:g}% is {value / 100:g}"
    return ""


def for_number_as_text(key: str, text: str) -> str:
    """Return a hint for a number that was written with a comma, a percent sign or a unit."""
    text = text.strip()
    grouped = _THOUSANDS.fullmatch(text)
    if grouped:
        whole = text.replace(grouped[1], "").replace(",", ".")
        is_ambiguous = text.count(",") == 1 and not grouped["fraction"]
        decimal = f", or {float(text.replace(',', '.')):g} if the comma is a decimal one" if is_ambiguous else ""
        return f"; write {whole}{decimal}"
    if re.fullmatch(r"[-+]?\d+,\d+", text):
        return f"; write a decimal point, not a comma: {text.replace(',', '.')}"
    unit = _UNIT.search(key)
    percent = re.fullmatch(rf"({_NUMBER}) ?%", text)
    if percent and (unit is None or unit[0] == "_pu"):
        return f"; write {text} as {float(percent[1]) / 100:g}"
    if unit and re.fullmatch(r"[-+]?\d[\d.,]* ?[a-zA-Z.]+", text):
        return f"; write the number alone, in the unit that the key ends in ({unit[0][1:]})"
    return ""


def _synonym(word: str, known: Collection[str]) -> str | None:
    return next((name for name in known if _bare(word) in _OTHER_NAMES.get(name, "").split()), None)


def _bare(word: str) -> str:
    """Return a word in small letters and without separators."""
    return re.sub(r"[\W_]", "", word.lower())


def _asking(meant: str | None) -> str:
    return f'; did you mean "{meant}"?' if meant else ""
