"""Define the pandapower tables, columns and options that a power flow needs, and the defaults of blank cells."""

import re
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp

#: The entries of a saved network that are read besides its tables.
SETTINGS = ("name", "version", "format_version", "f_hz", "sn_mva", "sn_kva", "std_types", "user_pf_options")

# Columns that every row must fill, besides its buses.
REQUIRED = {
    table: tuple(columns.split())
    for table, columns in {
        "bus": "vn_kv",
        "line": "length_km r_ohm_per_km x_ohm_per_km",
        "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
        "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent "
        "vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent",
        "impedance": "rft_pu xft_pu rtf_pu xtf_pu sn_mva",
        "switch": "element et",
        "ext_grid": "",
        "load": "p_mw",
        "sgen": "p_mw",
        "gen": "p_mw",
        "storage": "p_mw",
        "shunt": "q_mvar",
        "motor": "pn_mech_mw cos_phi",
        "ward": "ps_mw qs_mvar pz_mw qz_mvar",
        "xward": "ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm",
        "dcline": "p_mw loss_percent loss_mw vm_from_pu vm_to_pu",
        "asymmetric_load": "",
        "asymmetric_sgen": "",
    }.items()
}

# FACTS devices and DC elements, which only pandapower's own power flow checks in full.
_FACTS_AND_DC = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "bus_dc", "line_dc", "source_dc", "load_dc")
# Tables of numbers that elements refer to by an id column, so that their own index means nothing.
LOOKUP_TABLES = ("trafo_characteristic_table", "shunt_characteristic_table", "q_capability_curve_table")
#: Every table that is read into the network.
TABLES = (*REQUIRED, *_FACTS_AND_DC, *LOOKUP_TABLES, "q_capability_characteristic")

# Saved options that change what ``runpp`` solves. The others tune the solver, or ask for no AC power flow.
MODEL_OPTIONS = (
    *("calculate_voltage_angles", "check_connectivity", "distributed_slack", "voltage_depend_loads"),
    *("enforce_p_lims", "enforce_q_lims", "delta", "delta_q"),
    *("trafo_model", "trafo_loading", "trafo3w_losses", "switch_rx_ratio", "neglect_open_switch_branches"),
    *("consider_line_temperature", "tdpf", "tdpf_delay_s", "tdpf_update_r_theta"),
)

# Each tap changer's table, and the prefix of its columns.
TAP_CHANGERS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))

# Results, drawings, costs and labels, which are left out with no notice.
_INERT = re.compile(r"(_|res_|std_types).*|.*(dtypes|_std_types|_geodata|_cost|characteristic)|substation|loadcases")

# What a blank cell means, in any table that has the column: the defaults of pandapower's create functions.
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("in_service", "closed"), True),
    **dict.fromkeys(("slack", "tap_at_star_point"), False),
    **dict.fromkeys(("vm_pu", "scaling", "parallel", "step"), 1),
    **dict.fromkeys(("loading_percent", "efficiency_percent"), 100),
    **dict.fromkeys(("p_mw", "q_mvar", "va_degree", "c_nf_per_km", "g_us_per_km", "z_ohm", "pfe_kw", "i0_percent"), 0),
    **dict.fromkeys(("shift_degree", "shift_mv_degree", "shift_lv_degree", "gf_pu", "bf_pu", "gt_pu", "bt_pu"), 0),
    **dict.fromkeys(("const_z_p_percent", "const_i_p_percent", "const_z_q_percent", "const_i_q_percent"), 0),
    **dict.fromkeys(("p_a_mw", "p_b_mw", "p_c_mw", "q_a_mvar", "q_b_mvar", "q_c_mvar"), 0),
}
#: Defaults that are applied with no notice, since few files fill these columns. Other blank flags are false.
SILENT_DEFAULTS = {"df": 1, "max_step": 1, "slack_weight": 0, "current_source": True}
#: Defaults that hold in one table only, and there take the place of those above.
TABLE_DEFAULTS: dict[str, dict[str, Any]] = {
    "ext_grid": {"slack_weight": 1},
    **{name: {"controllable": True} for name in ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")},
}

#: The columns, in any table, that hold the index of a bus.
BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
#: The table that a switch's ``element`` refers to, by its element type ``et``.
SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}


@cache
def empty_network() -> pp.pandapowerNet:
    """Return an empty network in which to look things up. It is shared, so it must never be changed."""
    return pp.create_empty_network()


def is_inert(table: str) -> bool:
    """Tell whether a table outside ``TABLES`` is known to play no part in a power flow."""
    return table in empty_network() or bool(_INERT.fullmatch(table))


def column_types(table: str) -> dict[str, Any]:
    """Return the dtype of each standard column of a table."""
    types = dict(empty_network()[table].dtypes) if table in empty_network() else {}
    if table == "vsc":
        types["ref_bus"] = np.dtype(float)  # declared a whole number, yet pandapower itself leaves it blank
    return types
