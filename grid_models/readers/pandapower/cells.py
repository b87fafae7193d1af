"""Turn the cells of a pandapower table into numbers and flags, and fill in the blank ones."""

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from grid_models.readers.findings import Findings, listing
from grid_models.readers.pandapower.schema import (
    BUS_COLUMNS,
    DEFAULTS,
    LOOKUP_TABLES,
    REQUIRED,
    SILENT_DEFAULTS,
    TABLE_DEFAULTS,
    column_types,
)

_MAX_INDEX = 100_000_000  # pandapower allocates arrays as long as the highest index
_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}
# Columns of older formats and optional ones, which an empty network lacks.
_OTHER_NUMBERS = re.compile(
    r"_(kw|kvar|kva|kwh|mw|mvar|mva|ka|pu|percent|degree|celsius)$|^(tp|tap2)_(pos|mid|neutral|min|max)$"
    r"|^leakage_.*_ratio_hv$|^(alpha|emissivity|solar_absorptivity)$|_(m_per_s|per_sq_m|diameter_m|per_m_k)$"
)
_OTHER_FLAGS = re.compile(r"_phase_shifter$|^(tap_dependent_impedance|tdpf)$")
_LOOKUP_NUMBERS = ("id_characteristic", "id_q_capability_curve", "step", "voltage_ratio", "angle_deg")


def refuse(name: str, table: pd.DataFrame, wrong: Any, message: str, findings: Findings) -> None:
    """Record an error for each wrong row. ``message`` may name the row's cells in braces."""
    sheet_rows = findings.positions.get(name)
    for at in np.flatnonzero(wrong):
        place = f'sheet "{name}", row {sheet_rows[at]}' if sheet_rows else f'table "{name}", index {table.index[at]}'
        findings.error(f"{place}: {message.format_map(table.iloc[at])}")


def parse_cells(name: str, table: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Give the index and every known column its type. Blank numbers become NaN and blank flags their default."""
    if table.columns.has_duplicates:
        column = table.columns[table.columns.duplicated()][0]
        raise findings.fatal(f'"{name}" has the column {column} twice; remove one of them')
    table = table.reset_index(drop=True) if name in LOOKUP_TABLES else table.copy()
    index = _numbers(pd.Series(table.index, dtype=object))
    whole = _is_whole(index)
    refuse(name, table, ~whole, f"the index must be a whole number from 0 to {_MAX_INDEX:,}", findings)
    refuse(name, table, whole & index.duplicated(), "the index is repeated; give each row its own", findings)
    if whole.all():
        table.index = pd.Index(index.to_numpy(np.int64))

    types = column_types(name)
    for column, cells in table.items():
        kind = types[column].kind if column in types else ""
        if name in LOOKUP_TABLES and column in _LOOKUP_NUMBERS:
            kind = "f"
        if kind == "b" or _OTHER_FLAGS.search(column):
            flags = cells.map(lambda cell: _FLAGS.get(str(cell).strip().lower()))
            message = f"{column} is {{{column}!r}}; write true or false"
            refuse(name, table, cells.notna() & flags.isna(), message, findings)
            table[column] = flags
        elif kind in ("f", "i", "u") or (not kind and column.isidentifier() and _OTHER_NUMBERS.search(column)):
            numbers = _numbers(cells)
            message = f'{column} is "{{{column}}}"; write a number, with a decimal point and no unit'
            refuse(name, table, cells.notna() & numbers.isna(), message, findings)
            if kind in ("i", "u"):
                message = f"{column} is {{{column}}}; write a whole number from 0 to {_MAX_INDEX:,}"
                refuse(name, table, numbers.notna() & ~_is_whole(numbers), message, findings)
            table[column] = numbers
        elif column in ("et", "tap_side", "tap2_side", "tp_side", "loss_side"):
            table[column] = cells.map(lambda cell: cell.strip().lower() or None if isinstance(cell, str) else cell)
        elif column in ("tap_changer_type", "tap2_changer_type"):
            table[column] = cells.map(lambda cell: cell.strip().title() or None if isinstance(cell, str) else cell)
        elif not kind:
            table[column] = cells.infer_objects()
    # Flags are filled now because pandapower's format converter would cast a blank one to a value.
    _fill(name, table, [column for column in table if column in types and types[column].kind == "b"], findings)
    return table


def complete(name: str, table: pd.DataFrame, std_types: dict[str, Any], findings: Findings) -> pd.DataFrame:
    """Add missing columns, fill blank cells from standard types and defaults, and refuse those that stay blank."""
    types = column_types(name)
    required = [*(column for column in BUS_COLUMNS if column in types), *REQUIRED.get(name, ())]
    # Zero-sequence columns, such as g0_us_per_km, are no misspellings.
    unknown = [column for column in table if column not in types and "0" not in column]
    absent = [column for column in types if column not in table]
    for column in absent:
        if (column in required or column in DEFAULTS) and (near := difflib.get_close_matches(column, unknown, 1, 0.8)):
            old = ", or state the version if pandapower 1 wrote the file" if "_k" in near[0] else ""
            findings.error(f'"{name}" has a column {near[0]} but no {column}; rename it, and check its unit{old}')
            required = [other for other in required if other != column]
        table[column] = pd.Series(index=table.index, dtype=float if types[column].kind in "fiu" else object)
    _fill_from_std_types(name, table, std_types, findings)
    if name == "sgen" and "p_mw" not in absent and table.p_mw.isna().all():  # units whose output is left to profiles
        required.remove("p_mw")
    _fill(name, table, [column for column in types if column not in required], findings)
    for column in required:
        if column in absent and table[column].isna().all():
            findings.error(f'"{name}" has no column {column}; add it')
        else:
            refuse(name, table, table[column].isna(), f"{column} is blank or NaN; fill it in", findings)
    for column in (*required, *DEFAULTS):
        if column in types and types[column].kind == "f":
            refuse(name, table, np.isinf(table[column]), f"{column} is infinite; write a finite number", findings)
    return table


def _is_whole(numbers: pd.Series) -> pd.Series:
    return (numbers % 1 == 0) & numbers.between(0, _MAX_INDEX)


def _numbers(cells: pd.Series) -> pd.Series:
    """Convert cell by cell, since ``pandas.to_numeric`` takes flags for numbers and refuses full-width digits."""

    def number(cell: Any) -> float:
        try:
            return np.nan if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError):
            return np.nan

    return cells.map(number).astype(float)


def _fill(name: str, table: pd.DataFrame, columns: list[str], findings: Findings) -> None:
    defaults = DEFAULTS | SILENT_DEFAULTS | TABLE_DEFAULTS.get(name, {})
    filled = []
    for column in columns:
        is_flag = column_types(name)[column].kind == "b"
        default = defaults.get(column, False if is_flag else None)
        blank = table[column].isna()
        if default is not None and blank.any():
            table[column] = table[column].mask(blank, default)
            if column in DEFAULTS:
                where = "" if blank.all() else f" at index {listing(table.index[blank])}"
                filled.append(f"{column} = {str(default).lower()}{where}")
    if filled:
        findings.notice(f'blank values in "{name}" were taken as {"; ".join(filled)}')


def _fill_from_std_types(name: str, table: pd.DataFrame, std_types: dict[str, Any], findings: Findings) -> None:
    """Complete the rows that name a standard type in place of their electrical values."""
    if "std_type" not in table or name not in REQUIRED:
        return
    rows = table.index[table[list(REQUIRED[name])].isna().any(axis=1) & table.std_type.isin(list(std_types))]
    for row in rows:
        for column, value in std_types[table.std_type[row]].items():
            if column in table and pd.isna(table.at[row, column]):
                table.at[row, column] = value
    if len(rows):
        findings.notice(f'blank values in "{name}" at index {listing(rows)} were taken from their std_type')
