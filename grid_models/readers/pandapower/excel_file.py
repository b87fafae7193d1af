"""Read the sheets of a pandapower workbook, whether saved by ``to_excel`` or typed."""

import difflib
import io
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.pandapower.schema import MODEL_OPTIONS, SETTINGS, TABLES, column_types, is_inert

SheetRows = dict[int, list[Any]]
"""The rows of a sheet that hold anything, by their number."""

#: The headings that mark a sheet's first column as the index, in the form that `_normalised` gives them.
_INDEX_HEADINGS = ("", "idx", "index", "id", "unnamed:_0")
#: Headings are compared in lower case. These SimBench columns get their own spelling back afterwards.
_MIXED_CASE = {name.lower(): name for name in ("autoTap", "autoTapSide", "autoTapSetp", "voltLvl")}


def read_excel(data: bytes, diagnostics: Diagnostics) -> dict[str, Any]:
    """Return the settings and tables in the workbook's bytes ``data`` by name, with the tables' cells as written."""
    sheets = _load(data, diagnostics, values=True)
    formulas = _load(data, diagnostics, values=False)
    titles = {_normalised(title): title for title in sheets}
    if "bus" not in titles:
        raise diagnostics.fatal(
            f'there is no sheet "bus" (found {listing(sheets)}); lay the workbook out as pandapower.to_excel does'
        )
    items: dict[str, Any] = {}
    padded = []
    for name, title in titles.items():
        rows = sheets[title]
        if name in (*TABLES, "controller"):
            _check_formulas(title, rows, formulas[title], diagnostics)
            if rows:
                items[name], padding = _table(name, rows, diagnostics)
                if padding:
                    padded.append(f'{padding} in "{title}"')
        elif name == "parameters":
            items |= {key: value for key, value in _settings(rows, SETTINGS).items() if key in SETTINGS}
        elif name == "user_pf_options":
            items[name] = _settings(rows, MODEL_OPTIONS)
        elif name in ("line_std_types", "trafo_std_types", "trafo3w_std_types") and rows:
            items.setdefault("std_types", {})[name.removesuffix("_std_types")] = _std_types(rows)
        elif name.endswith("_profiles") and rows:
            items.setdefault("profiles", {})[name.removesuffix("_profiles")] = _profiles(rows)
        elif rows and not is_inert(name):
            near = difflib.get_close_matches(name, sorted(set(TABLES) - set(titles)), n=1, cutoff=0.85)
            if near:
                diagnostics.error(f'sheet "{title}" is not a pandapower table; did you mean "{near[0]}"?')
            diagnostics.notice(f'sheet "{title}" is not a pandapower table and was left out')
    diagnostics.raise_errors()
    if padded:
        diagnostics.notice(f"blank rows that hold only an index were skipped ({', '.join(padded)})")
    return items


def _load(data: bytes, diagnostics: Diagnostics, *, values: bool) -> dict[str, SheetRows]:
    """Return the sheets by title.

    With ``values``, every sheet is read, and a formula gives its saved value. Without it, only the network's tables are
    read, and a formula gives its text.
    """
    sheets = {}
    try:
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)) as book:
            for sheet in book.worksheets:
                if not values and _normalised(sheet.title) not in (*TABLES, "controller"):
                    continue
                sheet.reset_dimensions()  # some programs state them wrongly
                filled: SheetRows = {}
                for number, row in enumerate(sheet.values, 1):
                    cells = [_stripped(cell) for cell in row]
                    if any(cell is not None for cell in cells):
                        filled[number] = cells
                sheets[sheet.title] = filled
    except Exception as error:  # openpyxl has no one exception for a damaged file
        raise diagnostics.fatal(
            f"not a readable workbook ({error}); save it again as .xlsx, with no password"
        ) from None
    return sheets


def _stripped(value: Any) -> Any:
    """Return a cell's value. Text is stripped of blanks, and becomes None if nothing is left."""
    return (value.strip() or None) if isinstance(value, str) else value


def _normalised(heading: Any) -> str:
    """Return a heading or a sheet's title in lower case, with underscores between its words."""
    return "" if heading is None else "_".join(str(heading).lower().split())


def _cell_at(row: Sequence[Any], column: int) -> Any:
    """Return a row's cell, or None if the row ends before that column."""
    return row[column] if column < len(row) else None


def _check_formulas(title: str, rows: SheetRows, formulas: SheetRows, diagnostics: Diagnostics) -> None:
    """Refuse a formula that was never calculated, which would pass for a blank cell."""
    for number, row in formulas.items():
        for column, cell in enumerate(row):
            may_be_blank = '""' in str(cell)
            if str(cell).startswith("=") and not may_be_blank and _cell_at(rows.get(number, ()), column) is None:
                diagnostics.error(
                    f'sheet "{title}", row {number}: the formula in column {get_column_letter(column + 1)} has no '
                    "saved value; open the workbook in a spreadsheet program and save it, or type the value"
                )


def _table(name: str, rows: SheetRows, diagnostics: Diagnostics) -> tuple[pd.DataFrame, int]:
    """Return a sheet's table and the count of its rows that hold only an index."""
    known = column_types(name)
    # The header is the first row with at least two known column names.
    header_row = next((n for n, row in rows.items() if sum(_normalised(cell) in known for cell in row) > 1), min(rows))
    if header_row > min(rows):
        diagnostics.notice(f'the rows above row {header_row} of sheet "{name}" were skipped as a title')
    body = {number: row for number, row in rows.items() if number > header_row}
    width = max(len(row) for row in (rows[header_row], *body.values()))
    headings = [_normalised(_cell_at(rows[header_row], column)) for column in range(width)]
    # The first column that holds anything may be the index.
    first = next(c for c in range(width) if headings[c] or any(_cell_at(row, c) is not None for row in body.values()))
    indexed = headings[first] in _INDEX_HEADINGS or (headings[first] == name and name not in known)
    first_data_column = first + 1 if indexed else first
    columns = [column for column in range(first_data_column, width) if headings[column]]
    filled = {n: row for n, row in body.items() if any(_cell_at(row, column) is not None for column in columns)}
    if body and not columns:
        diagnostics.error(f'sheet "{name}", row {header_row}: there are no column names; add them above the data')
    if filled and not indexed:
        if name == "bus":
            diagnostics.error(
                f'sheet "bus", row {header_row}: the first column must hold the bus numbers; name it "index"'
            )
        diagnostics.notice(f'sheet "{name}" has no index column, so its rows were numbered from 0')
    diagnostics.positions[name] = list(filled)
    table = pd.DataFrame(
        [[_cell_at(row, column) for column in columns] for row in filled.values()],
        index=pd.Index([_cell_at(row, first) for row in filled.values()], dtype=object) if indexed else None,
        columns=[_MIXED_CASE.get(headings[column], headings[column]) for column in columns],
        dtype=object,
    )
    return table, len(body) - len(filled)


def _settings(rows: SheetRows, known: Sequence[str]) -> dict[str, Any]:
    """Return a sheet's settings. Their names stand above their values or, from pandapower 1, beside them."""
    lines = list(rows.values())
    names_in_line = [sum(_normalised(cell) in known for cell in line) for line in lines]
    if max(names_in_line, default=0) < 2 and any(_normalised(line[0]) in known for line in lines[1:]):
        return {_normalised(line[0]): _cell_at(line, 1) for line in lines if line[0] is not None}
    header_row = next((number for number, count in enumerate(names_in_line) if count), 0)  # below any title
    header, *body = lines[header_row:] or [[]]
    return {_normalised(name): _cell_at(body[0], column) for column, name in enumerate(header) if name and body}


def _profiles(rows: SheetRows) -> pd.DataFrame:
    """Return a sheet of SimBench's profiles under its own headings, without the index."""
    header, *body = rows.values()
    columns = {name: [_cell_at(row, column) for row in body] for column, name in enumerate(header) if name is not None}
    return pd.DataFrame(columns)


def _std_types(rows: SheetRows) -> dict[str, dict[str, Any]]:
    """Return a sheet of standard types: for each type's name, its values by column."""
    header, *body = rows.values()
    return {
        row[0]: {_normalised(key): cell for key, cell in zip(header[1:], row[1:], strict=False) if cell is not None}
        for row in body
    }
