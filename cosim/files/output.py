"""Write results, so that a failed write never costs an earlier file and no two runs write the same one.

A file that is written in one go, such as a report, goes through `replacing`. A run's archive grows while the run lasts,
so the run holds a `Reservation` on its name. `write_csv` also keeps users' text from becoming a spreadsheet's formula.
"""

import contextlib
import csv
import datetime as dt
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from cosim.errors import InputError, RunError, spelled
from cosim.files.decoding import HDF5_SIGNATURE


@contextlib.contextmanager
def replacing(path: Path, *, archive: bool = False) -> Iterator[Path]:
    """Yield a temporary path to write to, which takes the place of `path` if the block ends with no error.

    Args:
        path: The file to write. Its folder is made if need be.
        archive: Whether the new file is an archive. Only an archive may replace another.

    Raises:
        InputError: If the file cannot be written.
        RunError: If a new archive cannot take the place of `path`. It is kept beside it, and the error says where.
    """
    draft = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        if path.is_file() and not archive:
            with path.open("rb") as existing:
                if existing.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE:
                    raise InputError(f"{path}: this is an archive, and will not be overwritten; choose another name")
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        try:
            draft.replace(path)
        except OSError as error:
            if archive:
                raise _not_replaced_error(path, draft.rename(_partial_path(path)), error) from error
            raise InputError(f"{path}: cannot be written: {_why_not_replaced(error)}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_csv(path: Path, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Write a `header` and `rows` to `path` as CSV in UTF-8. None and NaN are empty cells."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(_safe_cell, header))
        writer.writerows(map(_safe_cell, row) for row in rows)


def write_records(path: Path, records: Sequence[Mapping[str, Any]]) -> None:
    """Write a CSV file with a row for each of the `records`, and a column for each key that has a value in any."""
    header = list(dict.fromkeys(key for record in records for key, value in record.items() if value is not None))
    write_csv(path, header, ([record.get(key) for key in header] for record in records))


def _safe_cell(cell: Any) -> Any:
    """Return the cell with an apostrophe before text that a spreadsheet would take for a formula, and None for NaN."""
    if isinstance(cell, str):
        looks_like_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
        return f"'{cell}" if looks_like_formula else cell
    is_nan = cell != cell
    return None if is_nan else cell


class Reservation:
    """A reservation keeps two runs from writing the same archive. It holds a lock file until `release` is called.

    Args:
        target: The archive's path. Its folder is made if need be.
        force: Whether an earlier file may be replaced. It survives until `commit` is called.

    Attributes:
        path: Where to write. It is `target` itself, unless that holds an earlier file.

    Raises:
        InputError: If another run is writing the file, if it exists and `force` is not set, or if it cannot be written.
    """

    def __init__(self, target: Path, *, force: bool = False) -> None:
        self.target = target
        try:
            if target.is_dir():
                raise InputError(f"{target}: this is a folder; name a file, such as {target / 'run.h5'}")
            target.parent.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(_lock_path(target), timeout=0, thread_local=False)
            self._lock.acquire()
        except Timeout:
            raise InputError(f"{target}: another run is writing this file") from None
        except OSError as error:
            raise InputError(f"{target}: cannot be written: {error.strerror}") from None
        if target.exists() and not force:
            self.release()
            option = spelled("force=True", "--force")
            raise InputError(f"{target}: the file exists; pass {option} to replace it, or choose another name")
        self.path = _partial_path(target) if target.exists() else target

    @classmethod
    def fresh(cls, folder: Path, name: str) -> "Reservation":
        """Reserve a new file in `folder`, named after the scenario's `name` and the present time."""
        paths = _numbered_paths(folder / f"{name}_{dt.datetime.now():%Y%m%d_%H%M%S}.h5")
        while True:
            path = next(paths)
            try:
                return cls(path)
            except InputError:
                is_taken = path.exists() or _lock_path(path).exists()
                if not is_taken:
                    raise

    def commit(self) -> None:
        """Put the finished archive in the target's place. If that fails, both files stay, and `RunError` is raised."""
        if self.path == self.target:
            return
        try:
            self.path = self.path.replace(self.target)
        except OSError as error:
            raise _not_replaced_error(self.target, self.path, error) from error

    def release(self) -> None:
        """Give up the right to write, and remove the lock file."""
        with contextlib.suppress(OSError):
            Path(self._lock.lock_file).unlink()
        self._lock.release()


def _lock_path(target: Path) -> Path:
    return target.with_name(f".{target.name}.lock")


def _partial_path(target: Path) -> Path:
    """Return a free name beside an archive, for a new one that cannot take its place yet."""
    paths = _numbered_paths(target.with_name(f"{target.stem}.partial{target.suffix}"))
    return next(path for path in paths if not path.exists())


def _numbered_paths(path: Path) -> Iterator[Path]:
    """Yield the path, and then the same with _2, _3 and so on, without end."""
    yield path
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}_{number}")


def _not_replaced_error(target: Path, kept: Path, error: OSError) -> RunError:
    reason = _why_not_replaced(error)
    failure = RunError(f"{target}: cannot be replaced: {reason}. The new archive is kept whole as {kept}")
    failure.archive = kept
    return failure


def _why_not_replaced(error: OSError) -> str:
    """Say why a file could not take another's place. Windows refuses that while either is open."""
    hint = "; if a program or a Result has it open, close that" if isinstance(error, PermissionError) else ""
    return f"{error.strerror or error}{hint}"
