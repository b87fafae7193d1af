"""Tell a table's titles and column names from its data."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from statistics import mode

from cosim.tables.cells import MISSING_WORDS, Kind, Row, kind_of, tidy
from cosim.tables.messages import Hint, Messages, quote
from cosim.tables.opening.formats import Bulk, Contents
from cosim.tables.spec import FileProfile

_SAMPLE_ROWS = 300
#: More rows than this in the shape of the data are data, whatever follows them.
_MAX_LOOKALIKE_TITLES = 2


@dataclass(frozen=True)
class Column:
    """A column, as the first rows show it."""

    index: int
    labels: tuple[str, ...]  #: its name, then what other header rows say, such as a unit
    kind: Kind
    sample: list[str]  #: its first cells that are not missing

    def __str__(self) -> str:
        return quote(self.labels[0]) if self.labels else str(self.index + 1)


@dataclass(frozen=True)
class Table:
    """Columns, and rows that can be read once."""

    columns: list[Column]
    header: list[Row]
    body: Iterator[Row]
    delimiter: str | None
    dates_1904: bool
    first_line: int  #: of the body
    bulk: Bulk | None
    spec: FileProfile  #: the keys that it is read with
    messages: Messages
    time_zone: str | None  #: the file's clock, if the format fixes it


def words(label: str) -> str:
    """A label in lower case, with blanks for its punctuation."""
    return " ".join(re.findall(r"[^\W_]+", label.casefold()))


def is_comment(row: Row) -> bool:
    """Whether the row starts with a comment sign. Excel's #N/A does not count."""
    return row.cells[0].startswith(("#", "//", "%", "!")) and row.cells[0].lower() not in MISSING_WORDS


def find_layout(contents: Contents, spec: FileProfile, messages: Messages) -> Table:
    """Learn from the first rows what each column holds, and where the data begins."""
    rows, delimiter = contents.rows, contents.delimiter
    spec = spec.model_copy(update=contents.keys)
    head: list[Row] = []
    filled: list[Row] = []
    for row in rows:
        head.append(row)
        if any(row.cells) and row.line >= (spec.header or 0):
            filled.append(row)
        if len(filled) == _SAMPLE_ROWS:
            break
    markers = {word.strip().lower() for word in spec.missing}
    shapes: list[list[Kind]] = [
        ["missing" if cell.lower() in markers else kind_of(cell) for cell in row.cells] for row in filled
    ]
    numeric = _main_block(filled, shapes, spec)
    if not numeric:
        raise _no_numbers(filled, spec, messages)
    kinds = _usual_kinds(numeric)
    top = _first_data_row(filled, shapes, kinds, spec)
    data = [(row, shape) for row, shape in zip(filled[top:], shapes[top:], strict=True) if not is_comment(row)]
    width = mode(max(i + 1 for i, cell in enumerate(row.cells) if cell) for row, _ in data)
    header = _header_rows(filled[:top], kinds, width, delimiter, spec, messages)
    named = {row.line for row in header}
    messages.repaired([row.line for row in filled[:top] if row.line not in named], "title row(s) skipped")

    if width == 1 and spec.header is None and header and any(map(str.isdigit, header[0].cells[0])):
        messages.note(
            f"{quote(header[0].cells[0])} on line {header[0].line} was read as the column's name, not a value"
        )
    if len(header) > 1 and kinds[0] == "number" == kind_of((last := max(header)).cells[0]):
        messages.note(f"line {last.line} was read as part of the header, since it has words where numbers belong")

    columns = []
    for index in range(max([len(kinds), *(len(row.cells) for row in header)])):
        labels = tuple(row.cells[index] for row in header if any(row.cells[index : index + 1]))
        sample = [row.cells[index] for row, shape in data if shape[index : index + 1] not in ([], ["missing"])]
        kind = kinds[index] if index < len(kinds) else "missing"
        if kind == "missing" and sample:
            kind = kind_of(sample[0])
        columns.append(Column(index, labels, kind, [tidy(cell) for cell in sample]))
    after = filled[top - 1].line if top else 0
    body = chain((row for row in head if row.line > after), rows)
    return Table(
        columns,
        header,
        body,
        delimiter,
        contents.dates_1904,
        after + 1,
        contents.bulk,
        spec,
        messages,
        contents.time_zone,
    )


def _no_numbers(filled: list[Row], spec: FileProfile, messages: Messages) -> Exception:
    if not filled:
        if spec.header:
            return messages.error(
                f"header: nothing stands on or below line {spec.header}", Hint.REMOVE.format("header")
            )
        return messages.error("it is empty")
    cause = f"no row holds a plain number, such as this one: {quote(' '.join(filled[-1].cells))}"
    undivided = len(filled[-1].cells) == 1 and any(map(str.isdigit, filled[-1].cells[0]))
    return messages.error(cause, *([Hint.DELIMITER] if undivided else []), line=filled[-1].line)


def _main_block(rows: list[Row], shapes: list[list[Kind]], spec: FileProfile) -> list[list[Kind]]:
    """The shapes of rows that are surely data. Where rows of names divide the file, the part with the most digits."""
    blocks: list[list[list[Kind]]] = [[]]
    sizes = [0.0]
    for row, shape in zip(rows, shapes, strict=True):
        if is_comment(row) or row.line == spec.header:
            continue
        if size := sum(len(cell) for cell, kind in zip(row.cells, shape, strict=True) if kind in ("number", "stamp")):
            blocks[-1].append(shape)
            sizes[-1] += size / 4 if shape[0] == "word" else size  # titles tend to begin with a word
        elif shape.count("word") >= 2:
            blocks.append([])
            sizes.append(0)
    main = blocks[sizes.index(max(sizes))]
    return main[len(main) // 3 :] if main is blocks[0] else main  # with no names above, titles may lead it


def _usual_kinds(shapes: list[list[Kind]]) -> list[Kind]:
    kinds: list[Kind] = []
    for index in range(mode(map(len, reversed(shapes)))):
        counts = Counter(
            shape[index] for shape in reversed(shapes) if shape[index : index + 1] not in ([], ["missing"])
        )
        if counts["word"] < 3 * counts["number"]:  # a column of numbers with unknown markers
            del counts["word"]
        kinds.append(counts.most_common(1)[0][0] if counts.total() else "missing")
    return kinds


def _first_data_row(rows: list[Row], shapes: list[list[Kind]], kinds: list[Kind], spec: FileProfile) -> int:
    """The first row that could be data, unless the names follow: a title with a date or a number looks like data."""
    usable = [index for index, row in enumerate(rows) if not is_comment(row) and row.line != spec.header]
    used = [column for column, kind in enumerate(kinds) if kind != "missing"]
    cell_counts = Counter(cell for row in rows for cell in set(row.cells))

    def could_be_data(index: int) -> bool:
        cells, shape = rows[index].cells, shapes[index]
        pairs = list(zip(shape, kinds, strict=False))
        if "stamp" in kinds:
            has_key = shape[0] == "word" and cell_counts[cells[0]] == 1  # as in "Exported,2024-03-14"
            lacks_values = not any(cells[used[-1] :]) or "number" not in shape
            return ("stamp", "stamp") in pairs and not (has_key and lacks_values)
        if index == 0 and not cells[0] and kinds[0] == "number" and spec.header is None:
            return False  # pandas leaves its index unnamed
        if ("word", "number") in pairs:
            return False
        # A row with no number is data if it has no words either, or only those of other rows, such as a status.
        labels = [cell for cell, kind in zip(cells, shape, strict=True) if kind == "word"]
        return ("number", "number") in pairs or all(cell_counts[cell] > 2 for cell in labels)

    def is_complete(index: int) -> bool:
        return all(shapes[index][column : column + 1] == [kinds[column]] for column in used)

    def could_be_names(index: int, after_data: bool) -> bool:
        cells, shape = rows[index].cells, shapes[index]
        if spec.header is not None or any(cells == earlier.cells for earlier in rows[:index]):
            return False
        if shape.count("word") >= max(2, len(used)):
            return True
        # Columns may be named by numbers, such as those of buses.
        over_stamps = {found for found, kind in zip(shape, kinds, strict=False) if kind == "stamp"}
        return not after_data and over_stamps == {"word"} and sum(map(bool, cells)) >= len(used)

    top, complete, below_names = None, 0, False
    for index in usable:
        if could_be_data(index):
            if top is None or below_names:
                top, complete, below_names = index, 0, False
            complete += is_complete(index)
            if complete > _MAX_LOOKALIKE_TITLES:
                break
        elif could_be_names(index, after_data=complete > 0):
            below_names = True
    return usable[0] if top is None else top


def _header_rows(
    above: list[Row], kinds: list[Kind], width: int, delimiter: str | None, spec: FileProfile, messages: Messages
) -> list[Row]:
    """The rows that label the columns, the one with the names first."""
    if spec.header == 0:
        return []
    if spec.header and (not above or above[0].line != spec.header):
        raise messages.error("header: this line is empty", Hint.HEADER, line=spec.header)
    header = []
    for line, cells in above:
        cells = [tidy(cells[0].lstrip("#%!/ ")), *map(tidy, cells[1:])]
        if delimiter == " ":
            cells = _align(cells, kinds)
        if line == spec.header and len(cells) < width:
            cause = f"header: this line has {len(cells)} names, but the data has {width} columns"
            raise messages.error(cause, Hint.HEADER, line=line)
        if len(cells) >= width and (delimiter != " " or len(cells) == width):
            header.append(Row(line, cells))
    if not header and above and delimiter == "," and len(above[-1].cells) > 1 and not is_comment(above[-1]):
        cause = f"this line has {len(above[-1].cells)} names, but the data has {width} columns"
        raise messages.error(cause, Hint.SEMICOLONS, Hint.NO_HEADER, line=above[-1].line)
    if spec.header or not header:
        return header
    # Names and units stand together, just above the data. A title that a spreadsheet padded has few cells.
    most = max(sum(map(bool, row.cells[:width])) for row in header)
    header = [row for row in header if row is header[-1] or 2 * sum(map(bool, row.cells[:width])) > most]
    header = [row for row in header if header[-1].line - row.line < (3 if width > 1 else 2)]
    if width == 1:
        return header[::-1]
    # A row of figures, such as a site's latitude, ends the titles. Below it, the names are the row with the most words.
    figures = [row.line for row in header[:-1] if {"number", "stamp"} & set(map(kind_of, row.cells))]

    def rank(row: Row) -> tuple[bool, int]:
        names = {cell for cell in row.cells[:width] if kind_of(cell) == "word"}
        return row.line > max(figures, default=0) and len(names) == width, len(names)

    return sorted(header, key=rank, reverse=True)


def _align(names: list[str], kinds: list[Kind]) -> list[str]:
    """Between blanks, one name may stand over a date and a time, and a unit in brackets follows its name."""
    joined: list[str] = []
    for name in filter(None, names):
        if joined and name[0] in "([":
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    if joined and len(joined) == len(kinds) - 1 and kinds[:2] == ["stamp", "stamp"]:
        joined.insert(0, joined[0])
    return joined
