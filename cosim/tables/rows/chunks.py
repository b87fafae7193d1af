"""Collect the chosen rows with pandas, many at a time: those of a Parquet file, or of a large text file."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cosim.tables.cells import MISSING_WORDS, NUMBER, Row, Stored, StoredTime, same_cells, tidy
from cosim.tables.layout.choice import Choice
from cosim.tables.layout.table import Column, Table, is_comment
from cosim.tables.messages import Hint
from cosim.tables.opening import formats
from cosim.tables.opening.formats import Bulk
from cosim.tables.rows.body import MIN_TAG_COLUMNS, SUMMARY, Body, read_body, selected_cells, tag_limit, tags_of
from cosim.tables.rows.numbers import decimal_mark, read_numbers
from grid_models.arrays import Flags, Floats, Ints

CHUNK_CELLS = 3_000_000


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows of data."""

    lines: Ints
    cells: pd.DataFrame  #: text as categories, by the column's index, of all columns but the values'
    values: np.ndarray  #: a row for each column of values
    tags: list[Column]

    def body(self, rows: Ints | slice = slice(None)) -> Body:
        """The text of some rows."""
        cells = {index: [clean(cell) for cell in column.iloc[rows].tolist()] for index, column in self.cells.items()}
        return Body(self.lines[rows], cells, self.tags)


def clean(cell: str) -> str:
    """A cell as a `Body` has it."""
    return cell if isinstance(cell, Stored | StoredTime) else tidy(cell.strip())


def read_chunks(table: Table, choice: Choice) -> Iterator[Chunk]:
    """The rows that `where` selects. A small text file or a workbook is one chunk."""
    if table.bulk:
        yield from _in_bulk(table.bulk, table, choice)
        return
    body = read_body(table, choice)
    values = [read_numbers(body.cells.pop(c.index), body.lines, c, table) for c in choice.values]
    yield Chunk(body.lines, pd.DataFrame(body.cells, dtype="category"), np.array(values), body.tags)


def _in_bulk(bulk: Bulk, table: Table, choice: Choice) -> Iterator[Chunk]:
    # A column that differs in every row, such as a running number, tells no series apart and is costly as text.
    tags = [tag for tag in tags_of(table, choice) if 2 * len(set(tag.sample)) <= len(tag.sample)]
    reader = bulk.parquet_reader
    tags = tags[: tag_limit(reader.row_count) if reader else MIN_TAG_COLUMNS]
    keys = [*choice.time, *choice.meters, *(column for column, _ in choice.where)]
    texts, numbers = sorted({column.index for column in keys + tags}), [column.index for column in choice.values]
    sample = [cell for column in choice.values for cell in column.sample]
    mark = table.spec.decimal or decimal_mark(sample, table)
    table = replace(table, spec=table.spec.model_copy(update={"decimal": mark}))
    count = max(CHUNK_CELLS // len(table.columns), 1)
    too_many = table.messages.error(f"the file has over {formats.MAX_VALUES:,} values", Hint.CUT)
    if reader:
        if not choice.where and reader.row_count * len(numbers) > formats.MAX_VALUES:
            raise too_many
        frames = reader.frames(texts, numbers, count)
    else:
        frames = _text_frames(bulk, table, texts, numbers, count)

    present: dict[int, dict[str, None]] = {column.index: {} for column, _ in choice.where}
    line, total, skipped = table.first_line, 0, list[int]()
    for frame in frames:
        lines = line + np.arange(len(frame))
        line += len(frame)
        no_data = _no_data(frame, keys, numbers)
        skipped += lines[no_data].tolist()
        kept = ~no_data
        for column, wanted in choice.where:
            cells = {cell: clean(cell) for cell in frame[column.index][kept].unique()}
            present[column.index] |= dict.fromkeys(cells.values())
            matching = {cell for each in wanted for cell in same_cells(present[column.index], each)}
            kept &= frame[column.index].isin([cell for cell in cells if cells[cell] in matching]).to_numpy()
        frame, lines = frame[kept], lines[kept]
        if (total := total + len(frame) * len(numbers)) > formats.MAX_VALUES:
            raise too_many
        if len(frame):
            values = [_numbers(frame[column.index], lines, column, table) for column in choice.values]
            yield Chunk(lines, frame[texts], np.array(values), tags)
    for column, wanted in choice.where:
        selected_cells(present[column.index], wanted, column, table.messages)
    if not total:
        raise table.messages.error("the table has no rows of data")
    table.messages.repaired(skipped, "row(s) that are empty or hold comments, totals or repeated names skipped")


def _text_frames(bulk: Bulk, table: Table, texts: list[int], numbers: list[int], count: int) -> Iterator[pd.DataFrame]:
    """A column of values comes as numbers if all its cells are plain ones, and else as text."""
    spare = len(table.columns)  # catches the rows that have too many cells
    types = {index: "category" if index in texts else "S1" for index in range(spare + 1) if index not in numbers}
    if table.spec.decimal is None:
        types |= dict.fromkeys(numbers, "category")
    words = MISSING_WORDS | {word for word in table.spec.missing if not NUMBER["."].fullmatch(word)}
    missing = [spelled for word in words for spelled in (word, word.upper())] + ["NaN"]
    line = table.first_line
    try:
        with pd.read_csv(
            bulk.path,
            sep=r"\s+" if table.delimiter == " " else table.delimiter,
            encoding=bulk.encoding,
            compression=None,
            skiprows=line - 1,
            names=range(spare + 1),
            dtype=types,
            decimal=table.spec.decimal or ".",
            na_values=dict.fromkeys(numbers, missing),
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=count,
        ) as frames:
            for frame in frames:
                if (too_long := frame[spare].to_numpy() != b"").any():
                    cause = f"this row has more cells than the table's {spare} columns, so its values cannot be placed"
                    raise table.messages.error(cause, Hint.CORRECT, line=line + too_long.argmax())
                line += len(frame)
                yield frame
    except UnicodeDecodeError:
        raise table.messages.error(f"the text after line {line} is not {bulk.encoding}", Hint.ENCODING) from None
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip().replace(f"Expected {spare + 1} ", f"Expected {spare} ")
        raise table.messages.error(f"a row does not fit the table ({cause})", Hint.CORRECT) from None


def _no_data(frame: pd.DataFrame, keys: list[Column], numbers: list[int]) -> Flags:
    """The rows that are empty, or hold the names again, a comment or a total."""
    if not keys:
        return np.zeros(len(frame), dtype=bool)
    time, first = keys[0], min(keys, key=lambda column: column.index)
    found = frame[time.index].isin(time.labels).to_numpy(copy=True)
    if (no_time := frame[time.index].isin([""]).to_numpy()).any():
        values = frame[numbers]
        found |= no_time & (values.isna() | values.isin([""])).all(axis=1).to_numpy()
    if first.index == 0 and first.kind != "word":
        words = [cell for cell in frame[0].cat.categories.tolist() if not cell[:1].isdigit()]
        others = [cell for cell in words if is_comment(Row(0, [cell])) or SUMMARY.fullmatch(cell)]
        found |= frame[0].isin(others).to_numpy()
    return found


def _numbers(cells: pd.Series, lines: Ints, column: Column, table: Table) -> Floats:
    if cells.dtype.kind in "iuf":
        numbers = cells.to_numpy(dtype=float)
        return np.where(np.isinf(numbers), np.nan, numbers)
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    first_lines = lines[np.unique(codes, return_index=True)[1]]
    texts = [clean(str(cell)) for cell in distinct]
    return read_numbers(texts, first_lines, column, table)[codes]
