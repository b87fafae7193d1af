"""This module adopts a script's PV systems, generators and batteries as controllable DERs, or units.

Each takes its connection, its rating and its inverter's limits from the script's element.
"""

from typing import Any

from grid_models.ac.opendss.base_case import BaseCase
from grid_models.ac.opendss.consumers import Consumer
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.pandapower.adoption import type_by_name
from grid_models.ac.plant import Adoption
from grid_models.network.fleet import Unit
from grid_models.network.phases import NONE


def adopt(conversion: Conversion, case: BaseCase) -> Adoption:
    """Return the elements that can become units. Each unit has its element's name, with the class.

    Parameters
    ----------
    conversion
        The circuit, with the numbering of its buses.
    case
        The same circuit in an engine, from which the nameplates are read.
    """
    units = []
    left = []
    assumed = 0
    for consumer in conversion.snapshot.consumers:
        if consumer.is_load:
            continue
        case.engine.select(consumer.name)
        kind, _, name = consumer.name.partition(".")
        stated = {"pvsystem": "pv", "storage": "storage"}.get(kind) or type_by_name(name)
        place = _place(conversion, consumer)
        nameplate = _nameplate(case.engine, kind)
        if stated is None or place is None or not nameplate["rating_kw"] > 0:
            left.append(consumer.name)
            continue
        assumed += not stated
        units.append(Unit(consumer.name, stated or "pv", **place, **nameplate))
    notices = []
    if left:
        names = ", ".join(left[:8]) + ", …" * (len(left) > 8)
        notices.append(f"{len(left)} element(s) stay fixed, as their name, power or connection fits no DER ({names})")
    if assumed:
        notices.append(f"{assumed} generator(s) state no type, and were taken to be PV")
    return Adoption(units, notices)


def _place(conversion: Conversion, consumer: Consumer) -> dict[str, Any] | None:
    """Return a unit's bus, phases and connection, or None if a unit cannot be connected as the element is."""
    nodes = conversion.nodes
    site = consumer.site
    phases = tuple(dict.fromkeys(node for leg in consumer.legs for node in leg if nodes.bus(site, node) != NONE))
    between = all(nodes.bus(site, node) != NONE for leg in consumer.legs for node in leg)
    earthed = nodes.earthed[nodes.site[site]]
    if not phases or (between and len(consumer.legs) == 2) or not (earthed or between or len(phases) == 3):
        return None
    return {
        "bus": nodes.bus(site, phases[0]),
        "phases": phases,
        "connection": "wye" if earthed and not between else "delta",
    }


def _nameplate(engine: Engine, kind: str) -> dict[str, Any]:
    """Return the fields of `Unit` that hold the selected element's ratings. `kind` is its class."""
    number = engine.number
    if kind == "generator":
        return {"rating_kw": number("kw"), **_generator_limits(engine)}
    if kind == "pvsystem":
        return {"rating_kw": number("pmpp"), **_inverter_limits(engine, "pmpp")}
    reserve_kwh = number("kwhrated") * number("%reserve") / 100
    return {
        "rating_kw": number("kwrated"),
        "charge_kw": number("kwrated"),
        **_inverter_limits(engine, "kwrated"),
        "power_factor": 1.0,
        "min_kwh": min(reserve_kwh, number("kwhstored")),
        "max_kwh": number("kwhrated"),
        "initial_kwh": number("kwhstored"),
        "charge_efficiency": number("%effcharge") / 100,
        "discharge_efficiency": number("%effdischarge") / 100,
    }


def _inverter_limits(engine: Engine, rating: str) -> dict[str, float]:
    """Return the limits of the selected PVSystem or Storage, whose percentages refer to the property `rating`."""
    number = engine.number
    percent_kw = engine.number(rating) / 100
    return {
        "inverter_kva": number("kva"),
        "max_kw": number(f"%{rating}") * percent_kw,
        "inject_kvar": abs(number("kvarmax")),
        "absorb_kvar": abs(number("kvarmaxabs")),
        "q_from_kw": max(number("%pminnovars"), 0.0) * percent_kw,
        "full_q_from_kw": max(number("%pminkvarmax"), 0.0) * percent_kw,
    }


def _generator_limits(engine: Engine) -> dict[str, float]:
    """Return the limits that the script states for the selected Generator.

    The engine's defaults are not limits, since they only follow the present kW and kvar.
    """
    stated = engine.stated()
    limits = {}
    if "kva" in stated:
        limits["inverter_kva"] = max(engine.number("kva"), engine.number("kw"))  # the engine gives the kW regardless
    if "maxkvar" in stated:
        limits["inject_kvar"] = max(engine.number("maxkvar"), 0.0)
    if "minkvar" in stated:
        limits["absorb_kvar"] = max(-engine.number("minkvar"), 0.0)
    return limits
