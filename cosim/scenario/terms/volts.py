"""Convert the settings of standards that are written for 230 V to p.u. of the feeder's own base voltage.

This concerns the bundled parts for EN 50160 and AS/NZS 4777.2, and the trip settings that are given in volts.
"""

import numpy as np

from cosim.scenario.checks.checker import Checker
from cosim.scenario.schema import ObjectiveSettings
from cosim.scenario.terms.controller_setup import build_setup
from grid_models import Feeder, Fleet
from grid_models.network.protection import IN_VOLTS, NOMINAL_V, base_volts, is_nominally_230_v

#: The bundled parts that are written for 230 V: one with voltage limits, and one with the droop's curves.
_PART_IN_VOLTS = "en50160"
_CURVES_IN_VOLTS = "as4777"
#: Base voltages within this share are the same nominal voltage: 400 V between phases is 230.9 V to neutral.
_SAME_BASE = 0.005
#: A bus below this voltage [kV] is a low-voltage bus.
_LOW_VOLTAGE_KV = 1.0


def objective_in_volts(checker: Checker, feeder: Feeder, fleet: Fleet) -> ObjectiveSettings:
    """Return the objective, with the limits that EN 50160 sets around 230 V in p.u. of the feeder's own base.

    One pair of limits serves all limited buses, so where their bases differ it stays as it is, with a notice.
    """
    objective = checker.settings.objective
    keys = _set_by_part(checker, _PART_IN_VOLTS, "objective", ("v_min_pu", "v_max_pu", "outer_limits_pu"))
    if not keys:
        return objective
    limited = build_setup(checker.settings, feeder, fleet).objective.limited(feeder.n_buses)
    volts = base_volts(feeder)[limited]
    off_nominal = volts[is_nominally_230_v(volts) & (abs(volts / NOMINAL_V - 1) > _SAME_BASE)]
    if len(off_nominal) == 0:
        return objective
    base = f"{off_nominal[0]:.4g} V to neutral"
    if not np.allclose(volts, off_nominal[0]):
        checker.notice(
            f"{_PART_IN_VOLTS} is written for {NOMINAL_V:g} V, but is applied in p.u. here, even at buses with a "
            f"base of {base}; to apply it in volts, name only those under objective.limited_buses"
        )
        return objective
    scaled = {key: (np.array(getattr(objective, key)) * NOMINAL_V / off_nominal[0]).round(6).tolist() for key in keys}
    in_volts = objective.model_copy(update=scaled)
    checker.notice(
        f"{_PART_IN_VOLTS} is written for {NOMINAL_V:g} V, so on this feeder's base of {base} the voltage limits are "
        f"{in_volts.v_min_pu:.4f} to {in_volts.v_max_pu:.4f} p.u."
    )
    return in_volts


def curves_in_volts(checker: Checker, feeder: Feeder, fleet: Fleet) -> dict[str, list[float]]:
    """Return the droop's corners that AS/NZS 4777.2 sets in volts, by key, in p.u. of the base of the units' buses.

    On another voltage level, a unit is taken to be behind a transformer of its own that gives it 230 V at 1 p.u. One
    curve serves all units, so where their bases differ nothing is returned, and a notice says so.
    """
    keys = _set_by_part(checker, _CURVES_IN_VOLTS, "controller", ("volt_var_pu", "volt_watt_pu"))
    volts = base_volts(feeder)[fleet.bus[fleet.is_generator]]
    if not keys or len(volts) == 0:
        return {}
    if not (is_nominally_230_v(volts).all() and np.allclose(volts, volts[0])):
        bases = ", ".join(f"{base:,.0f}" for base in np.unique(volts.round()))
        checker.notice(
            f"{_CURVES_IN_VOLTS} is written for {NOMINAL_V:g} V, but the units' buses have a base of {bases} V to "
            f"neutral, so its curves are taken in p.u., with {NOMINAL_V:g} V as 1 p.u."
        )
        return {}
    corners = {key: np.array(getattr(checker.settings.controller, key)) for key in keys}
    return {key: (shares * NOMINAL_V / volts[0]).round(8).tolist() for key, shares in corners.items()}


def _set_by_part(checker: Checker, part: str, section: str, keys: tuple[str, ...]) -> list[str]:
    """Return those of a section's keys whose values come from the bundled part of this name."""
    origins = {key: checker.document.origin((section, key)) for key in keys}
    return [key for key, origin in origins.items() if origin.is_part and origin.file and origin.file.stem == part]


def note_protection_in_pu(checker: Checker, feeder: Feeder, fleet: Fleet) -> None:
    """Say so if protection that is written in volts sits on a low-voltage bus that is far from 230 V."""
    volts = base_volts(feeder)[fleet.bus]
    misplaced = np.isin(fleet.protection, IN_VOLTS) & ~is_nominally_230_v(volts)
    for unit in np.flatnonzero(misplaced & (feeder.bus_kv[fleet.bus] < _LOW_VOLTAGE_KV))[:1]:
        checker.notice(
            f"{fleet.protection[unit]} is written for {NOMINAL_V:g} V, but the base of {fleet.name[unit]} is "
            f"{volts[unit]:.4g} V to neutral, so its settings are taken in p.u."
        )
