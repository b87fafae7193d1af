"""Collect the cells of the chosen columns."""

import re

import numpy as np

from cosim.tables.cells import Row, kind_of, tidy
from cosim.tables.layout import Column, Table, is_comment
from cosim.tables.report import Ints, Report
from cosim.tables.spec import FileProfile

_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|avg|min|minimum|max|maximum)\b.*", re.I)
_MAX_FOOTER_ROWS = 30


def read_body(
    table: Table, time: list[Column], value: Column, spec: FileProfile, report: Report
) -> tuple[Ints, list[list[str]], list[str]]:
    """Line numbers, the cells of each time column, and those of the values."""
    width = len(table.columns)
    wanted = [column.index for column in (*time, value)]
    names = [row.cells for row in table.header]
    keep_empty = not time and "" in spec.missing
    lines: list[int] = []
    cells: list[list[str]] = [[] for _ in wanted]
    empty, skipped, summaries, misfits = [], [], [], []
    for row in table.body:
        found = row.cells
        if not any(found):
            if not keep_empty:
                empty.append(row.line)
                continue
        elif found in names or is_comment(row):
            skipped.append(row.line)
            continue
        elif table.columns[0].kind != "word" and _SUMMARY.fullmatch(found[0]):
            summaries.append(row.line)
            continue
        elif len(found) != width and (any(found[width:]) or table.delimiter == " "):
            misfits.append(row)
        if len(found) < width:
            found = found + [""] * (width - len(found))
        lines.append(row.line)
        for column, index in zip(cells, wanted, strict=True):
            column.append(tidy(found[index]))

    end = _end_of_data(cells[0], bool(time))
    if not end:
        raise report.error("the table has no rows of data; set header or delimiter if it was not recognised")
    if misfits and misfits[0].line <= lines[end - 1]:
        raise _misfit(misfits[0], width, report)
    hint = "" if time else ' without counting as time steps; set missing: [""] if they do'
    report.repaired([line for line in empty if line < lines[end - 1]], f"empty row(s) skipped{hint}")
    report.repaired(skipped, "row(s) of comments or repeated names skipped")
    report.repaired(summaries + lines[end:], "row(s) of totals or closing text skipped")
    return np.array(lines[:end], dtype=np.int64), [column[:end] for column in cells[:-1]], cells[-1][:end]


def _end_of_data(cells: list[str], is_time: bool) -> int:
    """Where closing text begins: the last rows that have no time or, failing a time, no number."""
    for end in range(len(cells), max(len(cells) - _MAX_FOOTER_ROWS, 0), -1):
        kind = kind_of(cells[end - 1])
        if kind in ("number", "stamp") or (kind == "missing" and cells[end - 1] and not is_time):
            return end
    return len(cells)


def _misfit(row: Row, width: int, report: Report) -> Exception:
    return report.error(
        f"this row has {len(row.cells)} cells and the table has {width} columns, so its values cannot be placed; "
        "correct the row, or set delimiter or decimal",
        row.line,
    )
