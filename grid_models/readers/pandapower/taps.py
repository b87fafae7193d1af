"""Make every tap position act, or say why it cannot."""

import pandapower as pp
import pandas as pd

from grid_models.readers.findings import Findings, listing
from grid_models.readers.pandapower.schema import TAP_CHANGERS

_FIELDS = ("pos", "neutral", "side", "step_percent", "step_degree", "changer_type", "dependency_table")


def complete_tap_changers(net: pp.pandapowerNet, findings: Findings) -> None:
    """Give a type to each tap changer that lacks only that. pandapower ignores the position of such a changer."""
    for name, tap in TAP_CHANGERS:
        if len(net[name]) and f"{tap}_pos" in net[name]:
            _complete(net[name], name, tap, findings)
    for name in ("trafo", "trafo3w"):
        _note_missing_steps(net, name, findings)


def _complete(table: pd.DataFrame, name: str, tap: str, findings: Findings) -> None:
    changer = table.reindex(columns=[f"{tap}_{field}" for field in _FIELDS]).set_axis(_FIELDS, axis="columns")
    by_table = changer.dependency_table.eq(True)
    has_side = changer.side.isin(("hv", "mv", "lv"))
    placed = has_side & changer.pos.notna() & changer.neutral.notna()
    steps_voltage = changer.step_percent.fillna(0) != 0
    steps_angle = changer.step_degree.fillna(0) != 0
    moved = changer.pos.notna() & (changer.pos != changer.neutral.fillna(0))

    kind = changer.changer_type.astype(object)
    untyped = placed & ~by_table & ~kind.isin(("Ratio", "Symmetrical", "Ideal", "Tabular"))
    for assumed, rows in (("Ratio", untyped & steps_voltage), ("Ideal", untyped & steps_angle & ~steps_voltage)):
        kind = kind.mask(rows, assumed)
        if (rows & moved).any():
            findings.notice(
                f"{name} {listing(table.index[rows & moved])} has a {tap}_pos off neutral but no {tap}_changer_type; "
                f'"{assumed}" was assumed so that the position acts, where pandapower alone would ignore it'
            )
    table[f"{tap}_changer_type"] = kind

    stepping = (kind.isin(("Ratio", "Symmetrical", "Ideal")) & steps_voltage) | (kind.eq("Ideal") & steps_angle)
    if (idle := moved & ~(placed & stepping) & ~(has_side & by_table)).any():
        findings.notice(
            f"{tap}_pos has no effect on {name} {listing(table.index[idle])}, "
            f"because {tap}_side, {tap}_neutral, or the step or table that its type needs is missing"
        )


def _note_missing_steps(net: pp.pandapowerNet, name: str, findings: Findings) -> None:
    if "trafo_characteristic_table" not in net or "tap_dependency_table" not in net[name]:
        return
    steps = net.trafo_characteristic_table
    listed = set(zip(steps.id_characteristic, steps.step, strict=True))
    by_table = net[name][net[name].tap_dependency_table.eq(True)]
    if missing := [
        row.Index for row in by_table.itertuples() if (row.id_characteristic_table, row.tap_pos) not in listed
    ]:
        findings.notice(
            f"trafo_characteristic_table has no row for the tap_pos of {name} {listing(missing)}, so pandapower takes "
            "1 for its ratio, angle and short-circuit voltages; add the row"
        )
