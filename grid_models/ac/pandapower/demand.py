"""This module models the load of a pandapower network, summed by bus as a ZIP model.

Loads, asymmetric loads, motors and wards that consume all count as load, and so follow `grid.load_scale` and a profile.
Every other element keeps its set power.
"""

from typing import Any, NamedTuple

import numpy as np

from grid_models.arrays import Flags, Floats

#: The tables of Ward equivalents, which have a constant-power part and a constant-impedance part.
_WARDS = ("ward", "xward")

#: Where a bus's loads cancel at 1 p.u. but not at other voltages, the total is set to this share of their
#: voltage-dependent parts. The ZIP shares are relative to the total, which therefore must not be zero.
_TRACE = 1e-12


class ZipParts(NamedTuple):
    """A ZIP load has a total P or Q at 1 p.u. [MW or Mvar], with parts of constant impedance and constant current."""

    total: Any
    impedance: Any = 0.0
    current: Any = 0.0


class Demand(NamedTuple):
    """The demand is each bus's P or Q [MW or Mvar], with its shares of constant impedance and constant current."""

    total: Floats
    impedance_share: Floats
    current_share: Floats


def bus_demand(net: Any) -> tuple[Demand, Demand]:
    """Return each bus's active and reactive load. Its ZIP shares are those of its loads, weighted by their power."""
    active, reactive = np.zeros((2, len(ZipParts._fields), len(net.bus)))
    for name, (p, q) in _consumers(net).items():
        used = _is_load(net, name)
        buses = net.bus.index.get_indexer(net[name].bus[used])
        for sums, parts in ((active, p), (reactive, q)):
            for total, part in zip(sums, parts, strict=True):
                np.add.at(total, buses, np.broadcast_to(np.asarray(part, dtype=float), used.shape)[used])
    return _shares(ZipParts(*active)), _shares(ZipParts(*reactive))


def remove_demand(net: Any) -> None:
    """Take out of the network all that `bus_demand` counts. An extended ward keeps its voltage source."""
    for name in ("load", "asymmetric_load", "motor"):
        net[name] = net[name].iloc[:0]
    for name in _WARDS:
        net[name].loc[_is_load(net, name), ["ps_mw", "qs_mvar", "pz_mw", "qz_mvar"]] = 0.0


def demand_notices(net: Any) -> list[str]:
    """Return notices of what counts as load outside the load table, and of what consumes but is not load."""
    notices = []
    count = _is_load(net, "asymmetric_load").sum()
    if count:
        notices.append(f"{count} asymmetric load(s) were summed over their phases: the run is balanced")
    count = _in_service(net.asymmetric_sgen).sum()
    if count:
        notices.append(f"{count} asymmetric generator(s) were summed over their phases: the run is balanced")
    count = sum(_is_load(net, name).sum() for name in _WARDS)
    if count:
        notices.append(f"{count} ward(s) count as load, constant impedance included, and follow grid.load_scale")
    for name, sign in (("storage", 1), ("sgen", -1), ("gen", -1)):
        table = net[name][_in_service(net[name])]
        taken_kw = 1000 * sign * (table.p_mw * table.scaling).to_numpy(float)
        if (taken_kw > 0).any():
            notices.append(
                f'{(taken_kw > 0).sum()} element(s) of "{name}" take {taken_kw[taken_kw > 0].sum():,.6g} kW as a fixed '
                "setpoint; to have them follow grid.load_scale and a profile, make them loads"
            )
    return notices


def _in_service(table: Any) -> Flags:
    return table.in_service.to_numpy(bool)


def _is_load(net: Any, name: str) -> Flags:
    """Return which rows of the table `name` count as load. A ward that feeds the network is generation."""
    table = net[name]
    if name in _WARDS:
        return _in_service(table) & ((table.ps_mw + table.pz_mw).to_numpy(float) >= 0)
    return _in_service(table)


def _consumers(net: Any) -> dict[str, tuple[ZipParts, ZipParts]]:
    """Return the active and reactive power of each row, by table."""
    load = net.load
    phased = net.asymmetric_load
    motor = net.motor
    per_percent = 0.01 if net.user_pf_options.get("voltage_depend_loads", True) else 0.0

    def zip_parts(power: Any, axis: str) -> ZipParts:
        total = power * load.scaling
        impedance = total * load[f"const_z_{axis}_percent"] * per_percent
        current = total * load[f"const_i_{axis}_percent"] * per_percent
        return ZipParts(total, impedance, current)

    motor_p = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    motor_q = abs(motor_p * np.tan(np.arccos(motor.cos_phi.to_numpy(float))))
    consumers = {
        "load": (zip_parts(load.p_mw, "p"), zip_parts(load.q_mvar, "q")),
        "asymmetric_load": (
            ZipParts((phased.p_a_mw + phased.p_b_mw + phased.p_c_mw) * phased.scaling),
            ZipParts((phased.q_a_mvar + phased.q_b_mvar + phased.q_c_mvar) * phased.scaling),
        ),
        "motor": (ZipParts(motor_p), ZipParts(motor_q)),
    }
    for name in _WARDS:
        ward = net[name]
        consumers[name] = (
            ZipParts(ward.ps_mw + ward.pz_mw, ward.pz_mw),
            ZipParts(ward.qs_mvar + ward.qz_mvar, ward.qz_mvar),
        )
    return consumers


def _shares(parts: ZipParts) -> Demand:
    """Return each bus's total, with its constant-impedance and constant-current parts as shares of that."""
    total = np.where(parts.total == 0, _TRACE * (abs(parts.impedance) + abs(parts.current)), parts.total)
    divisor = np.where(total == 0, 1.0, total)
    return Demand(total, parts.impedance / divisor, parts.current / divisor)
