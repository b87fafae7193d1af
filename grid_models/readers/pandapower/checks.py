"""Check that the rows of a pandapower network make sense together."""

import pandapower as pp
import pandas as pd

from grid_models.readers.findings import Findings, listing
from grid_models.readers.pandapower.cells import refuse
from grid_models.readers.pandapower.schema import BUS_COLUMNS, REQUIRED, SWITCHED, TABLES

_POSITIVE = ("length_km", "parallel", "df")
_POSITIVE_IF_REQUIRED = ("vn_", "sn_")
_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal", "Tabular")


def check_network(net: pp.pandapowerNet, findings: Findings) -> None:
    """Record every error in a network whose cells are typed and filled."""
    for name in TABLES:
        if name in net and len(net[name]):
            _check_table(net, name, findings)
    findings.raise_errors()
    _check_lines(net, findings)
    _check_loads(net.load, findings)
    _check_switches(net, findings)
    _check_sources(net, findings)
    for name in ("trafo", "trafo3w"):
        _check_transformers(name, net[name], findings)
    findings.raise_errors()


def _check_table(net: pp.pandapowerNet, name: str, findings: Findings) -> None:
    table = net[name]
    ends = [column for column in BUS_COLUMNS if column in table and name != "bus"]
    for column in ends:
        message = f"{column} is {{{column}:.0f}}, but there is no such bus; correct it or add the bus"
        refuse(name, table, ~table[column].isin(net.bus.index), message, findings)
    if len(ends) > 1:
        same = table[ends[0]] == table[ends[-1]]
        refuse(name, table, same, f"both ends are bus {{{ends[0]}:.0f}}; correct one of them", findings)
    ratings = [column for column in REQUIRED.get(name, ()) if column.startswith(_POSITIVE_IF_REQUIRED)]
    for column in (*ratings, *(_POSITIVE if name in ("line", "trafo") else ())):
        if column in table:
            refuse(name, table, table[column] <= 0, f"{column} is {{{column}:g}}; it must be above 0", findings)


def _check_lines(net: pp.pandapowerNet, findings: Findings) -> None:
    line = net.line
    shorted = (line.r_ohm_per_km == 0) & (line.x_ohm_per_km == 0)
    refuse("line", line, shorted, "the line has zero impedance; give it one, or use a bus-bus switch", findings)
    mixed = line.from_bus.map(net.bus.vn_kv) != line.to_bus.map(net.bus.vn_kv)
    if mixed.any():
        findings.notice(
            f"line {listing(line.index[mixed])} joins buses of different vn_kv, which pandapower treats as an ideal "
            "transformer in series with it"
        )


def _check_loads(load: pd.DataFrame, findings: Findings) -> None:
    for z, i in (("const_z_p_percent", "const_i_p_percent"), ("const_z_q_percent", "const_i_q_percent")):
        refuse("load", load, load[z] + load[i] > 100, f"{z} and {i} add up to over 100; lower them", findings)


def _check_switches(net: pp.pandapowerNet, findings: Findings) -> None:
    switch = net.switch
    refuse("switch", switch, ~switch.et.isin(list(SWITCHED)), 'et is "{et}"; use b, l, t or t3', findings)
    for code, name in SWITCHED.items():
        mine, exists = switch.et == code, switch.element.isin(net[name].index)
        refuse("switch", switch, mine & ~exists, f"there is no {name} {{element:.0f}}; correct element or et", findings)
        if name != "bus":
            ends = net[name].filter(BUS_COLUMNS).reindex(switch.element).to_numpy(float)
            attached = (ends == switch.bus.to_numpy()[:, None]).any(axis=1)
            message = f"bus {{bus:.0f}} is not an end of {name} {{element:.0f}}; correct bus or element"
            refuse("switch", switch, mine & exists & ~attached, message, findings)


def _check_sources(net: pp.pandapowerNet, findings: Findings) -> None:
    live = net.bus.index[net.bus.in_service]
    on = {name: net[name].in_service & net[name].bus.isin(live) for name in ("ext_grid", "gen")}
    if not (on["ext_grid"].any() or (on["gen"] & net.gen.slack).any()):
        findings.error("nothing supplies the network; add an in-service ext_grid, or a slack gen, on an in-service bus")
    for name, running in on.items():
        message = "vm_pu is {vm_pu:g}; give the voltage in p.u., from 0.5 to 1.5"
        refuse(name, net[name], running & ~net[name].vm_pu.between(0.5, 1.5), message, findings)


def _check_transformers(name: str, table: pd.DataFrame, findings: Findings) -> None:
    if table.empty:
        return
    for vk in (column for column in REQUIRED[name] if column.startswith("vk_")):
        vkr = vk.replace("vk_", "vkr_")
        message = f"{vk} is {{{vk}:g}} and {vkr} is {{{vkr}:g}}; {vk} must be above 0 and at least {vkr}"
        refuse(name, table, (table[vk] == 0) | (table[vk].abs() < table[vkr].abs()), message, findings)
    sides = ("hv", "lv") if name == "trafo" else ("hv", "mv", "lv")
    for tap in ("tap", "tap2"):
        for column, choices in ((f"{tap}_side", sides), (f"{tap}_changer_type", _CHANGER_TYPES)):
            if column in table:
                wrong = table[column].notna() & ~table[column].isin((*choices, "nan", "Nan", "none", "None"))
                refuse(name, table, wrong, f'{column} is "{{{column}}}"; use {", ".join(choices)} or a blank', findings)
    if "tap_dependent_impedance" in table:
        message = "impedance curves of pandapower 2 are not read; move them to a trafo_characteristic_table"
        refuse(name, table, table.tap_dependent_impedance.eq(True), message, findings)
