"""Writing users' files: tables whose text stays text, and no half-written result."""

import contextlib
import csv
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from cosim.errors import InputError
from cosim.files.reservation import not_replaced, refusal, spare_name

_HDF5_SIGNATURE = b"\x89HDF"


@contextlib.contextmanager
def replacing(path: Path, *, archive: bool = False) -> Iterator[Path]:
    """A path to write to, which takes the given one's place when all went well. Only an archive replaces one.

    An archive that is refused its place is kept beside it, and `RunError` says where.
    """
    draft = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        if path.is_file() and not archive:
            with path.open("rb") as existing:
                if existing.read(4) == _HDF5_SIGNATURE:
                    raise InputError(f"{path}: this is an archive, and will not be overwritten; choose another name")
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        try:
            draft.replace(path)
        except OSError as error:
            if archive:
                raise not_replaced(path, draft.rename(spare_name(path)), error) from error
            raise InputError(f"{path}: cannot be written: {refusal(error)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def as_text(cell: Any) -> Any:
    """A cell that a spreadsheet will not take for a formula. NaN is an empty cell."""
    if isinstance(cell, str):
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r")) else cell
    return None if cell != cell else cell


def write_csv(path: Path, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(as_text, header))
        writer.writerows(map(as_text, row) for row in rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """A row for each record, and a column for each key that any of them gives a value."""
    header = list(dict.fromkeys(key for record in records for key, value in record.items() if value is not None))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))
