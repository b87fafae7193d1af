"""Turn the cells of a pandapower table into numbers and flags, and fill in the blank ones.

`parse_cells` runs before an old format is converted, and `complete` after it.
"""

import difflib
import re
from typing import Any

import numpy as np
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.pandapower.schema import (
    BUS_COLUMNS,
    DEFAULTS,
    LOOKUP_TABLES,
    REQUIRED,
    SILENT_DEFAULTS,
    TABLE_DEFAULTS,
    column_types,
)

#: The highest index of a row. pandapower allocates arrays as long as the highest index.
_MAX_INDEX = 100_000_000
#: The ways in which a cell may say true or false, in lower case.
_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}
#: The names of numeric columns that an empty network lacks: optional ones, and those of older formats.
_OTHER_NUMBERS = re.compile(
    r"_(kw|kvar|kva|kwh|mw|mvar|mva|ka|pu|percent|degree|celsius)$|^(tp|tap2)_(pos|mid|neutral|min|max)$"
    r"|^leakage_.*_ratio_hv$|^(alpha|emissivity|solar_absorptivity)$|_(m_per_s|per_sq_m|diameter_m|per_m_k)$"
)
#: The names of such columns that hold flags.
_OTHER_FLAGS = re.compile(r"_phase_shifter$|^(tap_dependent_impedance|tdpf)$")
#: The numeric columns of the characteristic tables which the pattern above does not match.
_LOOKUP_NUMBERS = ("id_characteristic", "id_q_capability_curve", "step", "voltage_ratio", "angle_deg")


def refuse(name: str, table: pd.DataFrame, wrong: Any, message: str, diagnostics: Diagnostics) -> None:
    """Record an error for each wrong row, with its place in the file.

    Parameters
    ----------
    name, table
        The table's name, such as ``line``, and its rows.
    wrong
        One flag for each row.
    message
        The error. A column's name in braces is replaced by the row's value.
    diagnostics
        Collects the errors.
    """
    sheet_rows = diagnostics.positions.get(name)
    for at in np.flatnonzero(wrong):
        place = f'sheet "{name}", row {sheet_rows[at]}' if sheet_rows else f'table "{name}", index {table.index[at]}'
        diagnostics.error(f"{place}: {message.format_map(table.iloc[at])}")


def parse_cells(name: str, table: pd.DataFrame, diagnostics: Diagnostics) -> pd.DataFrame:
    """Return a copy of the table ``name`` in which the index and every known column have their type.

    Blank numbers become NaN, and blank flags take their default. A cell that cannot be read is recorded as an error in
    ``diagnostics``.
    """
    if table.columns.has_duplicates:
        column = table.columns[table.columns.duplicated()][0]
        raise diagnostics.fatal(f'"{name}" has the column {column} twice; remove one of them')
    table = table.reset_index(drop=True) if name in LOOKUP_TABLES else table.copy()
    index = _numbers(pd.Series(table.index, dtype=object))
    whole = _is_whole(index)
    refuse(name, table, ~whole, f"the index must be a whole number from 0 to {_MAX_INDEX:,}", diagnostics)
    refuse(name, table, whole & index.duplicated(), "the index is repeated; give each row its own", diagnostics)
    if whole.all():
        table.index = pd.Index(index.to_numpy(np.int64))

    types = column_types(name)
    for column, cells in table.items():
        # NumPy's code for the column's type: b is a flag, f a float, and i or u a whole number.
        kind = types[column].kind if column in types else ""
        if name in LOOKUP_TABLES and column in _LOOKUP_NUMBERS:
            kind = "f"
        if kind == "b" or _OTHER_FLAGS.search(column):
            flags = cells.map(lambda cell: _FLAGS.get(str(cell).strip().lower()))
            message = f"{column} is {{{column}!r}}; write true or false"
            refuse(name, table, cells.notna() & flags.isna(), message, diagnostics)
            table[column] = flags
        elif kind in ("f", "i", "u") or (not kind and column.isidentifier() and _OTHER_NUMBERS.search(column)):
            numbers = _numbers(cells)
            message = f'{column} is "{{{column}}}"; write a number, with a decimal point and no unit'
            refuse(name, table, cells.notna() & numbers.isna(), message, diagnostics)
            if kind in ("i", "u"):
                message = f"{column} is {{{column}}}; write a whole number from 0 to {_MAX_INDEX:,}"
                refuse(name, table, numbers.notna() & ~_is_whole(numbers), message, diagnostics)
            table[column] = numbers
        elif column in ("et", "tap_side", "tap2_side", "tp_side", "loss_side"):
            table[column] = cells.map(lambda cell: cell.strip().lower() or None if isinstance(cell, str) else cell)
        elif column in ("tap_changer_type", "tap2_changer_type"):
            table[column] = cells.map(lambda cell: cell.strip().title() or None if isinstance(cell, str) else cell)
        elif not kind:
            table[column] = cells.infer_objects()
    # Flags are filled now because pandapower's format converter would cast a blank one to a value.
    _fill_defaults(
        name, table, [column for column in table if column in types and types[column].kind == "b"], diagnostics
    )
    return table


def complete(name: str, table: pd.DataFrame, std_types: dict[str, Any], diagnostics: Diagnostics) -> pd.DataFrame:
    """Add a table's missing columns, fill its blank cells, and refuse required cells that stay blank.

    Parameters
    ----------
    name, table
        The table's name and its rows, which are changed in place and returned.
    std_types
        The standard types of this kind of element, by name. Their values are used before the defaults.
    diagnostics
        Collects the errors, and the notices of what was filled in.
    """
    types = column_types(name)
    required = [*(column for column in BUS_COLUMNS if column in types), *REQUIRED.get(name, ())]
    # Zero-sequence columns, such as g0_us_per_km, are not misspellings.
    unknown = [column for column in table if column not in types and "0" not in column]
    absent = [column for column in types if column not in table]
    for column in absent:
        matters = column in required or column in DEFAULTS
        near = difflib.get_close_matches(column, unknown, n=1, cutoff=0.8) if matters else []
        if near:
            old = ", or state the version if pandapower 1 wrote the file" if "_k" in near[0] else ""
            diagnostics.error(f'"{name}" has a column {near[0]} but no {column}; rename it, and check its unit{old}')
            required = [other for other in required if other != column]
        table[column] = pd.Series(index=table.index, dtype=float if types[column].kind in "fiu" else object)
    _fill_from_std_types(name, table, std_types, diagnostics)
    if name == "sgen" and "p_mw" not in absent and table.p_mw.isna().all():  # units whose output is left to profiles
        required.remove("p_mw")
    _fill_defaults(name, table, [column for column in types if column not in required], diagnostics)
    for column in required:
        if column in absent and table[column].isna().all():
            diagnostics.error(f'"{name}" has no column {column}; add it')
        else:
            refuse(name, table, table[column].isna(), f"{column} is blank or NaN; fill it in", diagnostics)
    for column in (*required, *DEFAULTS):
        if column in types and types[column].kind == "f":
            refuse(name, table, np.isinf(table[column]), f"{column} is infinite; write a finite number", diagnostics)
    return table


def _is_whole(numbers: pd.Series) -> pd.Series:
    """Tell for each number whether it can be an index."""
    return (numbers % 1 == 0) & numbers.between(0, _MAX_INDEX)


def _numbers(cells: pd.Series) -> pd.Series:
    """Convert cells to floats, with NaN for a cell that is not a number.

    ``pandas.to_numeric`` is not used, because it takes flags for numbers and refuses full-width digits.
    """

    def number(cell: Any) -> float:
        try:
            return np.nan if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError):
            return np.nan

    return cells.map(number).astype(float)


def _fill_defaults(name: str, table: pd.DataFrame, columns: list[str], diagnostics: Diagnostics) -> None:
    """Put the defaults into the blank cells of ``columns``, and give a notice of those in ``DEFAULTS``."""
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
        diagnostics.notice(f'blank values in "{name}" were taken as {"; ".join(filled)}')


def _fill_from_std_types(name: str, table: pd.DataFrame, std_types: dict[str, Any], diagnostics: Diagnostics) -> None:
    """Complete the rows that name a standard type in place of their electrical values."""
    if "std_type" not in table or name not in REQUIRED:
        return
    rows = table.index[table[list(REQUIRED[name])].isna().any(axis=1) & table.std_type.isin(list(std_types))]
    for row in rows:
        for column, value in std_types[table.std_type[row]].items():
            if column in table and pd.isna(table.at[row, column]):
                table.at[row, column] = value
    if len(rows):
        diagnostics.notice(f'blank values in "{name}" at index {listing(rows)} were taken from their std_type')
