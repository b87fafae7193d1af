"""Tell a table's titles and column names from its data, and describe each column.

Exports often begin with titles that hold dates and numbers themselves. So the data is found first, as the largest block
of rows with numbers or time stamps. A row's *shape* is the kind of each of its cells. The data begins at the first row
that fits the block's usual shape, and the header is among the rows just above that.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from statistics import mode

from cosim.errors import InputError
from cosim.tables.cells import MISSING_WORDS, CellKind, FileRow, cell_kind, normalise
from cosim.tables.messages import FileMessages, Hint, quote
from cosim.tables.opening.formats import BulkSource, OpenedFile
from cosim.tables.spec import FileProfile

#: The layout is found from this many rows, so that the data outweighs up to 100 rows of titles.
_SAMPLE_ROWS = 300
#: More rows than this in the shape of the data are data, whatever follows them.
_MAX_LOOKALIKE_TITLES = 2
#: Titles tend to begin with a word, so such a row has this weight in the search for the data.
_WORD_ROW_WEIGHT = 0.25
#: A column holds words only if it has this many for each number. Fewer are unknown markers among numbers.
_MIN_WORDS_PER_NUMBER = 3

_RowShape = list[CellKind]


@dataclass(frozen=True)
class TableColumn:
    """A column is known by its headings and its first cells, from which its role is worked out."""

    index: int  #: its place from the left, counted from 0
    labels: tuple[str, ...]  #: its name, and then what other header rows say, such as a unit
    kind: CellKind
    sample: list[str]  #: its first cells that are not missing

    def __str__(self) -> str:
        return quote(self.labels[0]) if self.labels else str(self.index + 1)


@dataclass(frozen=True)
class TableLayout:
    """The layout splits a file into header and body, and carries the profile's keys and messages to later steps."""

    columns: list[TableColumn]
    header: list[FileRow]  #: the rows that label the columns, the one with the names first
    body: Iterator[FileRow]  #: the rows below the header, which can be read once
    first_line: int  #: the line on which the body begins
    delimiter: str | None  #: None for a workbook or a Parquet file
    dates_1904: bool  #: whether it is a workbook that counts its days from 1904
    bulk: BulkSource | None  #: set if the file can be read in bulk
    time_zone: str | None  #: the file's clock, if the format fixes it
    spec: FileProfile  #: the profile's keys, with those that the format fixes
    messages: FileMessages


def label_words(label: str) -> str:
    """Return a label in lower case, with single blanks in place of its punctuation."""
    return " ".join(re.findall(r"[^\W_]+", label.casefold()))


def is_comment(row: FileRow) -> bool:
    """Return whether the row starts with a comment sign. Excel's #N/A does not count."""
    return row.cells[0].startswith(("#", "//", "%", "!")) and row.cells[0].lower() not in MISSING_WORDS


def find_layout(file: OpenedFile, spec: FileProfile, messages: FileMessages) -> TableLayout:
    """Learn from the first rows where the data begins, and what each column holds.

    Args:
        file: The opened file, whose rows are taken over by the result.
        spec: The profile's keys, of which `header` and `missing` apply here.
        messages: Takes the notices, and words the errors.
    """
    spec = spec.model_copy(update=file.keys)
    head, rows = _read_head(file.rows, spec)
    markers = {word.strip().lower() for word in spec.missing}
    shapes: list[_RowShape] = [
        ["missing" if cell.lower() in markers else cell_kind(cell) for cell in row.cells] for row in rows
    ]
    data_shapes = _main_block(rows, shapes, spec)
    if not data_shapes:
        raise _no_numbers_error(rows, spec, messages)
    kinds = _usual_shape(data_shapes)
    first_data = _first_data_row(rows, shapes, kinds, spec)
    above = rows[:first_data]
    data = [pair for pair in zip(rows[first_data:], shapes[first_data:], strict=True) if not is_comment(pair[0])]
    width = mode(max(index + 1 for index, cell in enumerate(row.cells) if cell) for row, _ in data)

    header = _header_rows(above, kinds, width, file.delimiter, spec, messages)
    header_lines = {row.line for row in header}
    messages.note_repair([row.line for row in above if row.line not in header_lines], "title row(s) skipped")
    _note_unclear_header(header, kinds, width, spec, messages)

    first_line = above[-1].line + 1 if above else 1
    return TableLayout(
        columns=_describe_columns(header, data, kinds),
        header=header,
        body=chain((row for row in head if row.line >= first_line), file.rows),
        first_line=first_line,
        delimiter=file.delimiter,
        dates_1904=file.dates_1904,
        bulk=file.bulk,
        time_zone=file.time_zone,
        spec=spec,
        messages=messages,
    )


def _read_head(rows: Iterator[FileRow], spec: FileProfile) -> tuple[list[FileRow], list[FileRow]]:
    """Return the first rows, and those among them that are neither empty nor above the line `spec.header`."""
    head = []
    filled = []
    for row in rows:
        head.append(row)
        if any(row.cells) and row.line >= (spec.header or 0):
            filled.append(row)
        if len(filled) == _SAMPLE_ROWS:
            break
    return head, filled


def _describe_columns(
    header: list[FileRow], data: list[tuple[FileRow, _RowShape]], kinds: _RowShape
) -> list[TableColumn]:
    columns = []
    for index in range(max([len(kinds), *(len(row.cells) for row in header)])):
        labels = tuple(row.cells[index] for row in header if index < len(row.cells) and row.cells[index])
        sample = [row.cells[index] for row, shape in data if _kind_at(shape, index) != "missing"]
        kind = _kind_at(kinds, index)
        if kind == "missing" and sample:
            kind = cell_kind(sample[0])
        columns.append(TableColumn(index, labels, kind, [normalise(cell) for cell in sample]))
    return columns


def _kind_at(shape: _RowShape, index: int) -> CellKind:
    """Return the kind of a cell. One beyond the end of its row is missing."""
    return shape[index] if index < len(shape) else "missing"


def _no_numbers_error(rows: list[FileRow], spec: FileProfile, messages: FileMessages) -> InputError:
    if not rows and spec.header:
        return messages.error(f"header: nothing stands on or below line {spec.header}", Hint.REMOVE.format("header"))
    if not rows:
        return messages.error("the file is empty")
    last = rows[-1]
    cause = f"no row holds a plain number, such as this one: {quote(' '.join(last.cells))}"
    is_undivided = len(last.cells) == 1 and any(map(str.isdigit, last.cells[0]))
    return messages.error(cause, *([Hint.DELIMITER] if is_undivided else []), line=last.line)


def _main_block(rows: list[FileRow], shapes: list[_RowShape], spec: FileProfile) -> list[_RowShape]:
    """Return the shapes of rows that are surely data.

    Rows of names may divide the file into blocks. The data is the block with the most text in numbers and time stamps.
    """
    blocks: list[list[_RowShape]] = [[]]
    sizes = [0.0]
    for row, shape in zip(rows, shapes, strict=True):
        if is_comment(row) or row.line == spec.header:
            continue
        size = sum(len(cell) for cell, kind in zip(row.cells, shape, strict=True) if kind in ("number", "stamp"))
        if size:
            blocks[-1].append(shape)
            sizes[-1] += size * _WORD_ROW_WEIGHT if shape[0] == "word" else size
        elif shape.count("word") >= 2:
            blocks.append([])
            sizes.append(0)
    main = blocks[sizes.index(max(sizes))]
    # The first block has no names above it, so it may begin with titles.
    return main[len(main) // 3 :] if main is blocks[0] else main


def _usual_shape(shapes: list[_RowShape]) -> _RowShape:
    """Return the most common kind of each column. In a tie, the later rows decide."""
    kinds: _RowShape = []
    for index in range(mode(map(len, reversed(shapes)))):
        counts = Counter(_kind_at(shape, index) for shape in reversed(shapes))
        del counts["missing"]
        if counts["word"] < _MIN_WORDS_PER_NUMBER * counts["number"]:
            del counts["word"]
        kinds.append(counts.most_common(1)[0][0] if counts.total() else "missing")
    return kinds


def _first_data_row(rows: list[FileRow], shapes: list[_RowShape], kinds: _RowShape, spec: FileProfile) -> int:
    """Return the place in `rows` at which the data begins. `kinds` is the data's usual shape.

    That is the first row that could be data, unless the names follow it: a title with a date looks like data too.
    """
    usable = [index for index, row in enumerate(rows) if not is_comment(row) and row.line != spec.header]
    filled_columns = [column for column, kind in enumerate(kinds) if kind != "missing"]
    cell_counts = Counter(cell for row in rows for cell in set(row.cells))

    def could_be_data(index: int) -> bool:
        cells = rows[index].cells
        shape = shapes[index]
        found_and_usual = list(zip(shape, kinds, strict=False))
        if "stamp" in kinds:
            has_caption = shape[0] == "word" and cell_counts[cells[0]] == 1  # as in "Exported,2024-03-14"
            lacks_values = not any(cells[filled_columns[-1] :]) or "number" not in shape
            return ("stamp", "stamp") in found_and_usual and not (has_caption and lacks_values)
        if index == 0 and not cells[0] and kinds[0] == "number" and spec.header is None:
            return False  # pandas leaves its index unnamed
        if ("word", "number") in found_and_usual:
            return False
        # A row with no number is data if it has no words either, or only those of other rows, such as a status.
        words = [cell for cell, kind in zip(cells, shape, strict=True) if kind == "word"]
        return ("number", "number") in found_and_usual or all(cell_counts[word] > 2 for word in words)

    def is_complete(index: int) -> bool:
        return all(_kind_at(shapes[index], column) == kinds[column] for column in filled_columns)

    def could_be_names(index: int, after_data: bool) -> bool:
        cells = rows[index].cells
        shape = shapes[index]
        if spec.header is not None or any(cells == earlier.cells for earlier in rows[:index]):
            return False
        if shape.count("word") >= max(2, len(filled_columns)):
            return True
        # Columns may be named by numbers, such as those of buses. The time's column still has a word.
        above_stamps = {found for found, usual in zip(shape, kinds, strict=False) if usual == "stamp"}
        return not after_data and above_stamps == {"word"} and sum(map(bool, cells)) >= len(filled_columns)

    first_data = None
    complete_rows = 0
    is_below_names = False
    for index in usable:
        if could_be_data(index):
            if first_data is None or is_below_names:
                first_data = index
                complete_rows = 0
                is_below_names = False
            complete_rows += is_complete(index)
            if complete_rows > _MAX_LOOKALIKE_TITLES:
                break
        elif could_be_names(index, after_data=complete_rows > 0):
            is_below_names = True
    return usable[0] if first_data is None else first_data


def _header_rows(
    above: list[FileRow], kinds: _RowShape, width: int, delimiter: str | None, spec: FileProfile, messages: FileMessages
) -> list[FileRow]:
    """Return those rows `above` the data that label its `width` columns, the one with the names first."""
    if spec.header == 0:
        return []
    if spec.header and (not above or above[0].line != spec.header):
        raise messages.error("header: this line is empty", Hint.HEADER, line=spec.header)
    wide_rows = []
    for line, cells in above:
        cells = [normalise(cells[0].lstrip("#%!/ ")), *map(normalise, cells[1:])]
        if delimiter == " ":
            cells = _align_names(cells, kinds)
        if line == spec.header and len(cells) < width:
            cause = f"header: this line has {len(cells)} names, but the data has {width} columns"
            raise messages.error(cause, Hint.HEADER, line=line)
        if len(cells) >= width and (delimiter != " " or len(cells) == width):
            wide_rows.append(FileRow(line, cells))
    if not wide_rows and above and delimiter == "," and len(above[-1].cells) > 1 and not is_comment(above[-1]):
        cause = f"this line has {len(above[-1].cells)} names, but the data has {width} columns"
        raise messages.error(cause, Hint.SEMICOLONS, Hint.NO_HEADER, line=above[-1].line)
    if spec.header or not wide_rows:
        return wide_rows
    return _without_titles(wide_rows, width)


def _without_titles(rows: list[FileRow], width: int) -> list[FileRow]:
    """Return the header among `rows` that are all as wide as the data, with the row of the names first."""

    def filled_cells(row: FileRow) -> int:
        return sum(map(bool, row.cells[:width]))

    # A title that a spreadsheet has padded has few filled cells.
    most = max(map(filled_cells, rows))
    rows = [row for row in rows if row is rows[-1] or 2 * filled_cells(row) > most]
    # Names and units stand together, in the lines just above the data.
    max_lines = 3 if width > 1 else 2
    rows = [row for row in rows if rows[-1].line - row.line < max_lines]
    if width == 1:
        return rows[::-1]
    # A row of figures, such as a site's latitude, ends the titles. Below it, the names are the row with the most words.
    lines_of_figures = [row.line for row in rows[:-1] if {"number", "stamp"} & set(map(cell_kind, row.cells))]

    def rank(row: FileRow) -> tuple[bool, int]:
        names = {cell for cell in row.cells[:width] if cell_kind(cell) == "word"}
        return row.line > max(lines_of_figures, default=0) and len(names) == width, len(names)

    return sorted(rows, key=rank, reverse=True)


def _align_names(names: list[str], kinds: _RowShape) -> list[str]:
    """Return a name for each column of a blank-separated file.

    A unit in brackets belongs to the name before it, and one name may stand over both a date and a clock time.
    """
    joined: list[str] = []
    for name in filter(None, names):
        if joined and name[0] in "([":
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    if joined and len(joined) == len(kinds) - 1 and kinds[:2] == ["stamp", "stamp"]:
        joined.insert(0, joined[0])
    return joined


def _note_unclear_header(
    header: list[FileRow], kinds: _RowShape, width: int, spec: FileProfile, messages: FileMessages
) -> None:
    """Tell the user of a header row that could also be the first row of data."""
    if not header:
        return
    first = header[0]
    if width == 1 and spec.header is None and any(map(str.isdigit, first.cells[0])):
        messages.note(f"{quote(first.cells[0])} on line {first.line} was read as the column's name, not a value")
    lowest = max(header)
    if len(header) > 1 and kinds[0] == "number" and cell_kind(lowest.cells[0]) == "number":
        messages.note(f"line {lowest.line} was read as part of the header, since it has words where numbers belong")
