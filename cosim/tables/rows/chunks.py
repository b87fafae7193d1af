"""Read the rows of a Parquet file or a large text file in bulk, a chunk at a time.

A year of meter data has tens of millions of rows, which is too many for `data_rows`. Here pandas and PyArrow do the
reading, and each distinct text is looked at only once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.tables.cells import (
    MISSING_WORDS,
    NUMBER_PATTERNS,
    FileRow,
    StoredNumber,
    StoredTime,
    matching_cells,
    normalise,
)
from cosim.tables.layout.roles import ColumnRoles
from cosim.tables.layout.table import TableColumn, TableLayout, is_comment
from cosim.tables.messages import Hint
from cosim.tables.opening import formats
from cosim.tables.opening.formats import BulkSource
from cosim.tables.rows.data_rows import (
    MIN_IDENTIFIER_COLUMNS,
    SUMMARY_LABEL,
    DataRows,
    identifier_columns,
    identifier_limit,
    read_data_rows,
    selected_cells,
)
from cosim.tables.rows.numbers import find_decimal_mark, read_numbers
from grid_models.arrays import Flags, Floats, Ints, Matrix

#: The size of a chunk [cells]. It keeps the time spent between chunks small, and a chunk's memory too.
CHUNK_CELLS = 3_000_000


@dataclass(frozen=True, eq=False)
class RowChunk:
    """A chunk is as many rows of a large file as are read at once, with their values already as numbers."""

    lines: Ints  #: the line of each row
    cells: pd.DataFrame  #: the text of all columns but the values', as categories, by the column's index
    values: Matrix  #: a row for each column of values, with NaN where one is missing
    identifiers: list[TableColumn]  #: the identifier columns among `cells`

    def as_data_rows(self, rows: Ints | slice = slice(None)) -> DataRows:
        """Return the text of the `rows` at these places, by default of all."""
        cells = {index: list(map(clean_cell, column.iloc[rows].tolist())) for index, column in self.cells.items()}
        return DataRows(self.lines[rows], cells, self.identifiers)


def clean_cell(cell: str) -> str:
    """Return a chunk's cell as `DataRows` would have it."""
    return cell if isinstance(cell, StoredNumber | StoredTime) else normalise(cell.strip())


def read_chunks(table: TableLayout, roles: ColumnRoles) -> Iterator[RowChunk]:
    """Yield the rows of the `table` that `where` selects. A small text file or a workbook is a single chunk."""
    if table.bulk:
        yield from _read_in_bulk(table.bulk, table, roles)
        return
    rows = read_data_rows(table, roles)
    values = [read_numbers(rows.cells.pop(column.index), rows.lines, column, table) for column in roles.values]
    yield RowChunk(rows.lines, pd.DataFrame(rows.cells, dtype="category"), np.array(values), rows.identifiers)


def _read_in_bulk(bulk: BulkSource, table: TableLayout, roles: ColumnRoles) -> Iterator[RowChunk]:
    messages = table.messages
    reader = bulk.parquet_reader
    # A column that differs in every row, such as a running number, tells no series apart and is costly as text.
    identifiers = [each for each in identifier_columns(table, roles) if 2 * len(set(each.sample)) <= len(each.sample)]
    identifiers = identifiers[: identifier_limit(reader.row_count) if reader else MIN_IDENTIFIER_COLUMNS]
    key_columns = [*roles.time, *roles.meters, *(column for column, _ in roles.where)]
    text_indices = sorted({column.index for column in key_columns + identifiers})
    value_indices = [column.index for column in roles.values]

    sample = [cell for column in roles.values for cell in column.sample]
    decimal = table.spec.decimal or find_decimal_mark(sample, table)
    table = replace(table, spec=table.spec.model_copy(update={"decimal": decimal}))
    chunk_rows = max(CHUNK_CELLS // len(table.columns), 1)
    too_many_values = messages.error(f"the file has over {formats.MAX_VALUES:,} values", Hint.CUT)
    if reader:
        if not roles.where and reader.row_count * len(value_indices) > formats.MAX_VALUES:
            raise too_many_values
        frames = reader.frames(text_indices, value_indices, chunk_rows)
    else:
        frames = _text_frames(bulk, table, text_indices, value_indices, chunk_rows)

    # The distinct cells so far of each column of `where`, in the order of the file.
    present: dict[int, dict[str, None]] = {column.index: {} for column, _ in roles.where}
    next_line = table.first_line
    value_count = 0
    skipped_lines: list[int] = []
    for frame in frames:
        lines = next_line + np.arange(len(frame))
        next_line += len(frame)
        kept = ~_rows_without_data(frame, key_columns, value_indices)
        skipped_lines += lines[~kept].tolist()
        for column, wanted in roles.where:
            cleaned = {cell: clean_cell(cell) for cell in frame[column.index][kept].unique()}
            present[column.index] |= dict.fromkeys(cleaned.values())
            selected = {cell for each in wanted for cell in matching_cells(present[column.index], each)}
            kept &= frame[column.index].isin([cell for cell in cleaned if cleaned[cell] in selected]).to_numpy()
        frame = frame[kept]
        lines = lines[kept]
        value_count += len(frame) * len(value_indices)
        if value_count > formats.MAX_VALUES:
            raise too_many_values
        if len(frame):
            values = [_as_numbers(frame[column.index], lines, column, table) for column in roles.values]
            yield RowChunk(lines, frame[text_indices], np.array(values), identifiers)

    for column, wanted in roles.where:
        selected_cells(present[column.index], wanted, column, messages)  # refuses a cell that no chunk had
    if not value_count:
        raise messages.error("the table has no rows of data")
    messages.note_repair(skipped_lines, "row(s) that are empty or hold comments, totals or repeated names skipped")


def _text_frames(
    bulk: BulkSource, table: TableLayout, text_indices: list[int], value_indices: list[int], chunk_rows: int
) -> Iterator[pd.DataFrame]:
    """Yield a text file's rows. A column of values comes as numbers if all its cells are plain, and else as text."""
    spec = table.spec
    width = len(table.columns)
    # One more column than the table has catches the rows with too many cells. Unused ones are cut to a byte.
    indices = range(width + 1)
    types = {index: "category" if index in text_indices else "S1" for index in indices if index not in value_indices}
    if spec.decimal is None:
        types |= dict.fromkeys(value_indices, "category")
    missing_words = MISSING_WORDS | {word for word in spec.missing if not NUMBER_PATTERNS["."].fullmatch(word)}
    missing = [spelling for word in missing_words for spelling in (word, word.upper())] + ["NaN"]
    line = table.first_line
    try:
        with pd.read_csv(
            bulk.path,
            sep=r"\s+" if table.delimiter == " " else table.delimiter,
            encoding=bulk.encoding,
            compression=None,
            skiprows=line - 1,
            names=indices,
            dtype=types,
            decimal=spec.decimal or ".",
            na_values=dict.fromkeys(value_indices, missing),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=chunk_rows,
        ) as frames:
            for frame in frames:
                too_long = frame[width].to_numpy() != b""
                if too_long.any():
                    cause = f"this row has more cells than the table's {width} columns, so its values cannot be placed"
                    raise table.messages.error(cause, Hint.CORRECT, line=line + too_long.argmax())
                line += len(frame)
                yield frame
    except UnicodeDecodeError:
        raise table.messages.error(f"the text after line {line} is not {bulk.encoding}", Hint.ENCODING) from None
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip().replace(f"Expected {width + 1} ", f"Expected {width} ")
        raise table.messages.error(f"a row does not fit the table ({cause})", Hint.CORRECT) from None


def _rows_without_data(frame: pd.DataFrame, key_columns: list[TableColumn], value_indices: list[int]) -> Flags:
    """Return which rows are empty, or hold the names again, a comment or a total. The time leads the `key_columns`."""
    if not key_columns:
        return np.zeros(len(frame), dtype=bool)
    time = key_columns[0]
    found = frame[time.index].isin(time.labels).to_numpy(copy=True)
    has_no_time = frame[time.index].isin([""]).to_numpy()
    if has_no_time.any():
        values = frame[value_indices]
        found |= has_no_time & (values.isna() | values.isin([""])).all(axis=1).to_numpy()
    leftmost = min(key_columns, key=lambda column: column.index)
    if leftmost.index == 0 and leftmost.kind != "word":
        words = [cell for cell in frame[0].cat.categories.tolist() if not cell[:1].isdigit()]
        remarks = [cell for cell in words if is_comment(FileRow(0, [cell])) or SUMMARY_LABEL.fullmatch(cell)]
        found |= frame[0].isin(remarks).to_numpy()
    return found


def _as_numbers(cells: pd.Series, lines: Ints, column: TableColumn, table: TableLayout) -> Floats:
    """Return a column's numbers, with NaN where one is missing. Each distinct text is read once."""
    if cells.dtype.kind in "iuf":
        numbers = cells.to_numpy(dtype=float)
        return np.where(np.isinf(numbers), np.nan, numbers)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    first_lines = lines[np.unique(codes, return_index=True)[1]]
    texts = [clean_cell(str(cell)) for cell in distinct]
    return read_numbers(texts, first_lines, column, table)[codes]
