"""Split the lines of a text file into cells, and find the delimiter between them.

`csv.Sniffer` is not used, because it cannot tell a decimal comma from a delimiter and does not say when it is unsure.
"""

import csv
import re
from collections.abc import Iterator
from itertools import islice, pairwise
from statistics import mode

from cosim.tables.cells import FileRow, cell_kind
from cosim.tables.messages import FileMessages, Hint, quote
from cosim.tables.spec import FileProfile

#: Stands for the delimiter of a file with one column. Decoded text never holds this character.
_ONE_COLUMN = "\x01"
#: The delimiters that are tried, in order of preference.
_DELIMITERS = ("\t", ";", "|", ",", " ", _ONE_COLUMN)
#: They are tried on this many lines, and on this many characters of each, which is enough to pass any titles.
_SAMPLE_LINES = 200
_SAMPLE_LENGTH = 2000
#: A delimiter that reaches this share of the best score is as good as the best.
_TIE_SHARE = 0.9
#: A heading may be wrapped over a few lines. A quoted cell of more lines than this lacks its closing mark.
_MAX_CELL_LINES = 10


def split_rows(lines: list[str], delimiter: str, messages: FileMessages) -> Iterator[FileRow]:
    """Yield every row of the `lines`, the empty ones included. The `delimiter` " " stands for any run of blanks."""
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num - start > _MAX_CELL_LINES:
                raise messages.error("a quotation mark opens here and is not closed", Hint.CORRECT, line=start)
            yield FileRow(start, [cell.strip() for cell in cells])
            start = reader.line_num + 1
    except csv.Error:
        raise messages.error("a cell is too long for a table; is a quotation mark not closed?", line=start) from None


def find_delimiter(lines: list[str], spec: FileProfile, messages: FileMessages) -> str:
    """Return the delimiter that leaves the most digits in cells that are numbers or time stamps.

    The key `delimiter` of `spec` comes first, and then a first line such as `sep=;`, which Excel understands.
    """
    if spec.delimiter:
        return spec.delimiter
    declared = re.fullmatch(r'"?sep=([^"])"?', lines[0], re.I)
    if declared:
        return declared[1]
    from_header = lines[max((spec.header or 0) - 1, 0) :]
    sample = list(islice((line[:_SAMPLE_LENGTH] for line in from_header if line.strip()), _SAMPLE_LINES))
    splits = {delimiter: [_split_line(line, delimiter) for line in sample] for delimiter in _DELIMITERS}
    digits = {delimiter: [_count_valid_digits(row) for row in rows] for delimiter, rows in splits.items()}
    # Titles may hold numbers too, so the later half of the lines with numbers decides.
    numeric = [index for index in range(len(sample)) if any(counts[index] for counts in digits.values())]
    later = numeric[len(numeric) // 2 :]
    scores = {
        delimiter: sum(digits[delimiter][index] for index in later)
        for delimiter, rows in splits.items()
        if delimiter == _ONE_COLUMN or any(len(rows[index]) > 1 and digits[delimiter][index] for index in later)
    }
    best = [delimiter for delimiter, score in scores.items() if score >= _TIE_SHARE * max(scores.values())]
    if len(best) == 1 or best[0] in "\t;|":
        return best[0]
    return _break_tie({delimiter: splits[delimiter] for delimiter in best}, spec, messages)


def _split_line(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _count_valid_digits(cells: list[str]) -> int:
    """Count the digits in a row's numbers and time stamps. A row with no number counts as 0."""
    kinds = [cell_kind(cell) for cell in cells]
    valid = "".join(cell for cell, kind in zip(cells, kinds, strict=True) if kind in ("number", "stamp"))
    return sum(map(str.isdigit, valid)) if "number" in kinds else 0


def _break_tie(splits: dict[str, list[list[str]]], spec: FileProfile, messages: FileMessages) -> str:
    """Decide whether a comma or a blank is the delimiter or part of a number: `0,5` could be one cell or two."""
    delimiter = next(iter(splits))
    if _ONE_COLUMN not in splits:
        return delimiter
    rows = splits[delimiter]
    lines = [row[0] for row in splits[_ONE_COLUMN]]
    first_data = next(index for index, line in enumerate(lines) if cell_kind(line) == "number")
    if delimiter == "," and spec.decimal == ",":
        return _ONE_COLUMN
    widths = [len(row) for row in rows[first_data:] if _count_valid_digits(row)]
    if first_data:  # the line above the data shows how many names there are
        return delimiter if len(rows[first_data - 1]) >= mode(widths) > 1 else _ONE_COLUMN
    if min(widths) == 1:
        return _ONE_COLUMN
    if delimiter == " " or spec.decimal == "." or spec.time_column or spec.column not in (None, 1):
        return delimiter
    # A first column that does not count up is no time, and digits such as ",05" are decimals.
    leading = [int(row[0]) for row in rows if row[0].isdecimal()]
    counts_up = all(earlier < later for earlier, later in pairwise(leading))
    if not counts_up and (spec.column is None or any(re.search(r",0\d", line) for line in lines)):
        messages.note(f"lines such as {quote(lines[0])} were read as one number", Hint.TWO_COLUMNS)
        return _ONE_COLUMN
    cause = f"{quote(lines[0])} could be one number or two columns"
    raise messages.error(cause, Hint.DECIMAL.format(",", "one number"), Hint.TWO_COLUMNS, line=1)
