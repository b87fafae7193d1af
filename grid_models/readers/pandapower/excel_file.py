"""Read the sheets of a pandapower workbook, whether saved by ``to_excel`` or typed."""

import difflib
import io
from collections.abc import Sequence
from contextlib import closing
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter

from grid_models.readers.findings import Findings, listing
from grid_models.readers.pandapower.schema import MODEL_OPTIONS, SETTINGS, TABLES, column_types, is_inert

Rows = dict[int, list[Any]]
"""The rows of a sheet that hold anything, by their number."""

_INDEX_HEADINGS = ("", "idx", "index", "id", "unnamed:_0")
# Headings are read in any letter case, and these are SimBench's, whose own case is put back.
_MIXED_CASE = {name.lower(): name for name in ("autoTap", "autoTapSide", "autoTapSetp", "voltLvl")}


def read_excel(data: bytes, findings: Findings) -> dict[str, Any]:
    """Return the workbook's settings and its tables, with their cells as written."""
    sheets, formulas = _load(data, findings, values=True), _load(data, findings, values=False)
    titles = {_key(title): title for title in sheets}
    if "bus" not in titles:
        raise findings.fatal(
            f'there is no sheet "bus" (found {listing(sheets)}); lay the workbook out as pandapower.to_excel does'
        )
    items: dict[str, Any] = {}
    padded = []
    for name, title in titles.items():
        rows = sheets[title]
        if name in (*TABLES, "controller"):
            _check_formulas(title, rows, formulas[title], findings)
            if rows:
                items[name], padding = _table(name, rows, findings)
                padded += [f'{padding} in "{title}"'] if padding else []
        elif name == "parameters":
            items |= {key: value for key, value in _settings(rows, SETTINGS).items() if key in SETTINGS}
        elif name == "user_pf_options":
            items[name] = _settings(rows, MODEL_OPTIONS)
        elif name in ("line_std_types", "trafo_std_types", "trafo3w_std_types") and rows:
            items.setdefault("std_types", {})[name.removesuffix("_std_types")] = _std_types(rows)
        elif name.endswith("_profiles") and rows:
            items.setdefault("profiles", {})[name.removesuffix("_profiles")] = _profiles(rows)
        elif rows and not is_inert(name):
            if near := difflib.get_close_matches(name, sorted(set(TABLES) - set(titles)), n=1, cutoff=0.85):
                findings.error(f'sheet "{title}" is not a pandapower table; did you mean "{near[0]}"?')
            findings.notice(f'sheet "{title}" is not a pandapower table and was left out')
    findings.raise_errors()
    if padded:
        findings.notice(f"blank rows that hold only an index were skipped ({', '.join(padded)})")
    return items


def _load(data: bytes, findings: Findings, *, values: bool) -> dict[str, Rows]:
    """Read every sheet with its formulas' saved values, or else the network's tables with their text."""
    sheets = {}
    try:
        with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)) as book:
            for sheet in book.worksheets:
                if not values and _key(sheet.title) not in (*TABLES, "controller"):
                    continue
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = ([_cell(cell) for cell in row] for row in sheet.values)
                sheets[sheet.title] = {n: row for n, row in enumerate(rows, 1) if any(c is not None for c in row)}
    except Exception as error:  # openpyxl has no one exception for a damaged file
        raise findings.fatal(f"not a readable workbook ({error}); save it again as .xlsx, with no password") from None
    return sheets


def _cell(value: Any) -> Any:
    return (value.strip() or None) if isinstance(value, str) else value


def _key(heading: Any) -> str:
    return "" if heading is None else "_".join(str(heading).lower().split())


def _at(row: Sequence[Any], column: int) -> Any:
    return row[column] if column < len(row) else None


def _check_formulas(title: str, rows: Rows, formulas: Rows, findings: Findings) -> None:
    """Refuse a formula that was never calculated, which would pass for a blank cell."""
    for number, row in formulas.items():
        for column, cell in enumerate(row):
            may_be_blank = '""' in str(cell)
            if str(cell).startswith("=") and not may_be_blank and _at(rows.get(number, ()), column) is None:
                findings.error(
                    f'sheet "{title}", row {number}: the formula in column {get_column_letter(column + 1)} has no '
                    "saved value; open the workbook in a spreadsheet program and save it, or type the value"
                )


def _table(name: str, rows: Rows, findings: Findings) -> tuple[pd.DataFrame, int]:
    """Return a sheet's table and the count of its rows that hold only an index."""
    known = column_types(name)
    top = next((n for n, row in rows.items() if sum(_key(cell) in known for cell in row) > 1), min(rows))
    if top > min(rows):
        findings.notice(f'the rows above row {top} of sheet "{name}" were skipped as a title')
    body = {number: row for number, row in rows.items() if number > top}
    width = max(len(row) for row in (rows[top], *body.values()))
    headings = [_key(_at(rows[top], column)) for column in range(width)]
    first = next(c for c in range(width) if headings[c] or any(_at(row, c) is not None for row in body.values()))
    indexed = headings[first] in _INDEX_HEADINGS or (headings[first] == name and name not in known)
    columns = [column for column in range(first + indexed, width) if headings[column]]
    filled = {n: row for n, row in body.items() if any(_at(row, column) is not None for column in columns)}
    if body and not columns:
        findings.error(f'sheet "{name}", row {top}: there are no column names; add them above the data')
    if filled and not indexed:
        if name == "bus":
            findings.error(f'sheet "bus", row {top}: the first column must hold the bus numbers; name it "index"')
        findings.notice(f'sheet "{name}" has no index column, so its rows were numbered from 0')
    findings.positions[name] = list(filled)
    table = pd.DataFrame(
        [[_at(row, column) for column in columns] for row in filled.values()],
        index=pd.Index([_at(row, first) for row in filled.values()], dtype=object) if indexed else None,
        columns=[_MIXED_CASE.get(headings[column], headings[column]) for column in columns],
        dtype=object,
    )
    return table, len(body) - len(filled)


def _settings(rows: Rows, known: Sequence[str]) -> dict[str, Any]:
    """Read names above their values or, as pandapower 1 wrote them, beside their values."""
    lines = list(rows.values())
    names_in_line = [sum(_key(cell) in known for cell in line) for line in lines]
    if max(names_in_line, default=0) < 2 and any(_key(line[0]) in known for line in lines[1:]):
        return {_key(line[0]): _at(line, 1) for line in lines if line[0] is not None}
    top = next((number for number, count in enumerate(names_in_line) if count), 0)  # below any title
    header, *body = lines[top:] or [[]]
    return {_key(name): _at(body[0], column) for column, name in enumerate(header) if name and body}


def _profiles(rows: Rows) -> pd.DataFrame:
    """Return a sheet of SimBench's profiles under its own headings, without the index."""
    header, *body = rows.values()
    columns = {name: [_at(row, column) for row in body] for column, name in enumerate(header) if name is not None}
    return pd.DataFrame(columns)


def _std_types(rows: Rows) -> dict[str, dict[str, Any]]:
    header, *body = rows.values()
    return {
        row[0]: {_key(key): cell for key, cell in zip(header[1:], row[1:], strict=False) if cell is not None}
        for row in body
    }
