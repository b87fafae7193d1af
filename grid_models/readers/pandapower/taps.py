"""Complete the data of tap changers, so that each tap position takes effect, or give a notice of why it cannot."""

import pandapower as pp
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.pandapower.schema import TAP_CHANGERS

#: A tap changer's columns, without their prefix ``tap_`` or ``tap2_``.
_FIELDS = ("pos", "neutral", "side", "step_percent", "step_degree", "changer_type", "dependency_table")


def complete_tap_changers(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Give a type to each tap changer of ``net`` that lacks only that, in place.

    pandapower silently ignores the position of a tap changer that has no type. "Ratio" is assumed if it has a voltage
    step, and "Ideal", a phase shifter, if it has only an angle step. ``diagnostics`` gets a notice wherever the
    position is off neutral.
    """
    for name, tap in TAP_CHANGERS:
        if len(net[name]) and f"{tap}_pos" in net[name]:
            _complete(net[name], name, tap, diagnostics)
    for name in ("trafo", "trafo3w"):
        _note_missing_steps(net, name, diagnostics)


def _complete(table: pd.DataFrame, name: str, tap: str, diagnostics: Diagnostics) -> None:
    """Complete the tap changers whose columns start with ``tap``, in the transformer table ``name``."""
    changer = table.reindex(columns=[f"{tap}_{field}" for field in _FIELDS]).set_axis(_FIELDS, axis="columns")
    by_table = changer.dependency_table.eq(True)
    has_side = changer.side.isin(("hv", "mv", "lv"))
    placed = has_side & changer.pos.notna() & changer.neutral.notna()
    steps_voltage = changer.step_percent.fillna(0) != 0
    steps_angle = changer.step_degree.fillna(0) != 0
    off_neutral = changer.pos.notna() & (changer.pos != changer.neutral.fillna(0))

    kind = changer.changer_type.astype(object)
    untyped = placed & ~by_table & ~kind.isin(("Ratio", "Symmetrical", "Ideal", "Tabular"))
    for assumed, rows in (("Ratio", untyped & steps_voltage), ("Ideal", untyped & steps_angle & ~steps_voltage)):
        kind = kind.mask(rows, assumed)
        affected = rows & off_neutral
        if affected.any():
            diagnostics.notice(
                f"{name} {listing(table.index[affected])} has a {tap}_pos off neutral but no {tap}_changer_type; "
                f'"{assumed}" was assumed so that the position acts, where pandapower alone would ignore it'
            )
    table[f"{tap}_changer_type"] = kind

    stepping = (kind.isin(("Ratio", "Symmetrical", "Ideal")) & steps_voltage) | (kind.eq("Ideal") & steps_angle)
    ignored = off_neutral & ~(placed & stepping) & ~(has_side & by_table)
    if ignored.any():
        diagnostics.notice(
            f"{tap}_pos has no effect on {name} {listing(table.index[ignored])}, "
            f"because {tap}_side, {tap}_neutral, or the step or table that its type needs is missing"
        )


def _note_missing_steps(net: pp.pandapowerNet, name: str, diagnostics: Diagnostics) -> None:
    """Give a notice of transformers whose characteristic table has no row for their tap position."""
    if "trafo_characteristic_table" not in net or "tap_dependency_table" not in net[name]:
        return
    steps = net.trafo_characteristic_table
    listed = set(zip(steps.id_characteristic, steps.step, strict=True))
    by_table = net[name][net[name].tap_dependency_table.eq(True)]
    missing = [row.Index for row in by_table.itertuples() if (row.id_characteristic_table, row.tap_pos) not in listed]
    if missing:
        diagnostics.notice(
            f"trafo_characteristic_table has no row for the tap_pos of {name} {listing(missing)}, so pandapower takes "
            "1 for its ratio, angle and short-circuit voltages; add the row"
        )
