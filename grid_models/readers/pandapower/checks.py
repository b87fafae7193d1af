"""Check that the rows of a pandapower network make sense together, once `cells` has parsed and filled them."""

import pandapower as pp
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.pandapower.cells import refuse
from grid_models.readers.pandapower.schema import BUS_COLUMNS, REQUIRED, SWITCHED, TABLES

#: The columns of lines and transformers that must be above 0.
_POSITIVE = ("length_km", "parallel", "df")
#: The prefixes of rated voltages and powers, which must be above 0 wherever they are required.
_POSITIVE_IF_REQUIRED = ("vn_", "sn_")
#: The tap changer types that pandapower knows.
_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal", "Tabular")


def check_network(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Record every error of ``net`` in ``diagnostics``, and raise them together."""
    for name in TABLES:
        if name in net and len(net[name]):
            _check_table(net, name, diagnostics)
    diagnostics.raise_errors()
    _check_lines(net, diagnostics)
    _check_loads(net.load, diagnostics)
    _check_switches(net, diagnostics)
    _check_sources(net, diagnostics)
    for name in ("trafo", "trafo3w"):
        _check_transformers(name, net[name], diagnostics)
    diagnostics.raise_errors()


def _check_table(net: pp.pandapowerNet, name: str, diagnostics: Diagnostics) -> None:
    """Check that a table's buses exist, that a branch's ends differ, and that its ratings are above 0."""
    table = net[name]
    ends = [column for column in BUS_COLUMNS if column in table and name != "bus"]
    for column in ends:
        message = f"{column} is {{{column}:.0f}}, but there is no such bus; correct it or add the bus"
        refuse(name, table, ~table[column].isin(net.bus.index), message, diagnostics)
    if len(ends) > 1:
        same = table[ends[0]] == table[ends[-1]]
        refuse(name, table, same, f"both ends are bus {{{ends[0]}:.0f}}; correct one of them", diagnostics)
    ratings = [column for column in REQUIRED.get(name, ()) if column.startswith(_POSITIVE_IF_REQUIRED)]
    for column in (*ratings, *(_POSITIVE if name in ("line", "trafo") else ())):
        if column in table:
            refuse(name, table, table[column] <= 0, f"{column} is {{{column}:g}}; it must be above 0", diagnostics)


def _check_lines(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Refuse lines of zero impedance, and give a notice of lines between different nominal voltages."""
    line = net.line
    shorted = (line.r_ohm_per_km == 0) & (line.x_ohm_per_km == 0)
    refuse("line", line, shorted, "the line has zero impedance; give it one, or use a bus-bus switch", diagnostics)
    mixed = line.from_bus.map(net.bus.vn_kv) != line.to_bus.map(net.bus.vn_kv)
    if mixed.any():
        diagnostics.notice(
            f"line {listing(line.index[mixed])} joins buses of different vn_kv, which pandapower treats as an ideal "
            "transformer in series with it"
        )


def _check_loads(load: pd.DataFrame, diagnostics: Diagnostics) -> None:
    """Refuse ZIP loads whose constant-impedance and constant-current shares add up to over 100%."""
    for z, i in (("const_z_p_percent", "const_i_p_percent"), ("const_z_q_percent", "const_i_q_percent")):
        refuse("load", load, load[z] + load[i] > 100, f"{z} and {i} add up to over 100; lower them", diagnostics)


def _check_switches(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Check that each switch's element exists, and that a branch's switch is at one of its ends."""
    switch = net.switch
    refuse("switch", switch, ~switch.et.isin(list(SWITCHED)), 'et is "{et}"; use b, l, t or t3', diagnostics)
    for code, name in SWITCHED.items():
        of_this_type = switch.et == code
        exists = switch.element.isin(net[name].index)
        refuse(
            "switch",
            switch,
            of_this_type & ~exists,
            f"there is no {name} {{element:.0f}}; correct element or et",
            diagnostics,
        )
        if name != "bus":
            ends = net[name].filter(BUS_COLUMNS).reindex(switch.element).to_numpy(float)
            attached = (ends == switch.bus.to_numpy()[:, None]).any(axis=1)
            message = f"bus {{bus:.0f}} is not an end of {name} {{element:.0f}}; correct bus or element"
            refuse("switch", switch, of_this_type & exists & ~attached, message, diagnostics)


def _check_sources(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Check that a slack source is in service, and that the voltage setpoints are plausible in p.u."""
    live = net.bus.index[net.bus.in_service]
    on = {name: net[name].in_service & net[name].bus.isin(live) for name in ("ext_grid", "gen")}
    if not (on["ext_grid"].any() or (on["gen"] & net.gen.slack).any()):
        diagnostics.error(
            "nothing supplies the network; add an in-service ext_grid, or a slack gen, on an in-service bus"
        )
    for name, running in on.items():
        message = "vm_pu is {vm_pu:g}; give the voltage in p.u., from 0.5 to 1.5"
        refuse(name, net[name], running & ~net[name].vm_pu.between(0.5, 1.5), message, diagnostics)


def _check_transformers(name: str, table: pd.DataFrame, diagnostics: Diagnostics) -> None:
    """Check the short-circuit voltages and the tap changers of the table ``trafo`` or ``trafo3w``."""
    if table.empty:
        return
    for vk in (column for column in REQUIRED[name] if column.startswith("vk_")):
        vkr = vk.replace("vk_", "vkr_")
        message = f"{vk} is {{{vk}:g}} and {vkr} is {{{vkr}:g}}; {vk} must be above 0 and at least {vkr}"
        refuse(name, table, (table[vk] == 0) | (table[vk].abs() < table[vkr].abs()), message, diagnostics)
    sides = ("hv", "lv") if name == "trafo" else ("hv", "mv", "lv")
    for tap in ("tap", "tap2"):
        for column, choices in ((f"{tap}_side", sides), (f"{tap}_changer_type", _CHANGER_TYPES)):
            if column in table:
                wrong = table[column].notna() & ~table[column].isin((*choices, "nan", "Nan", "none", "None"))
                refuse(
                    name, table, wrong, f'{column} is "{{{column}}}"; use {", ".join(choices)} or a blank', diagnostics
                )
    if "tap_dependent_impedance" in table:
        message = "impedance curves of pandapower 2 are not read; move them to a trafo_characteristic_table"
        refuse(name, table, table.tap_dependent_impedance.eq(True), message, diagnostics)
