"""This module opens an HDF5 file for reading, even while others have it open and a run is still writing it.

`Archive` does all its reading through this module. A read counts only if the file did not change while it was made, and
is otherwise made again.

HDF5 shares one handle, with its cache, among all who open a path in a process, and refuses those whose locking differs.
So it is given a Python file object instead, with which it shares nothing and takes no lock.
"""

import io
import os
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import h5py

from cosim.errors import InputError

T = TypeVar("T")

#: A file's time of last change [ns] and its size [bytes]. While these stay the same, so does its content.
_FileVersion = tuple[int, int]

#: What h5py raises for a file that is damaged, or in the middle of a write.
_HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError)
#: The first bytes of every HDF5 file.
_SIGNATURE = b"\x89HDF"
#: The pause before a read that failed is made again [s]. It is about as long as a run takes for one write.
_RETRY_S = 0.02
#: A file that cannot be read and has not changed for this long is damaged [s]. No run pauses so long within a write.
_UNCHANGED_S = 0.5
#: How long a file that keeps changing is tried [s]. A run writes about once a second, so this gives many chances.
_GIVE_UP_S = 10.0


class LiveFile:
    """A `LiveFile` reads an HDF5 file that a run may still be writing. It closes at `close()`, or when it is dropped.

    Raises:
        InputError: if `path` is no file, or cannot be opened.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        if not path.is_file():
            raise InputError(f"{path}: {'a folder, not an archive' if path.is_dir() else 'no such file'}")
        try:
            self._raw = _ForkSafeFile(path) if hasattr(os, "preadv") else io.FileIO(path)
        except PermissionError:
            raise InputError(f"{path}: no permission to read it") from None
        except OSError as error:
            raise InputError(f"{path}: cannot be opened: {error.strerror}") from None
        self._handles: dict[_FileVersion, h5py.File] = {}  # at most one, by the version that it was opened on
        self.close = weakref.finalize(self, _close, self._handles, self._raw)

    def read(self, reader: Callable[[h5py.File], T]) -> T:
        """Return what the function `reader` takes from the open file. It is called again if the file changed meanwhile.

        Raises:
            InputError: if the file is closed, is damaged, or never stays unchanged for long enough.
        """
        if self._raw.closed:
            raise InputError(f"{self._path}: the archive has been closed; cosim.open_result opens it again")
        began = time.monotonic()
        changed = began
        while time.monotonic() - began < _GIVE_UP_S:
            version = self._version()
            try:
                value = reader(self._handle(version))
                if self._version() == version:
                    return value
            except InputError:
                raise
            except _HDF5_ERRORS as error:
                _close_handles(self._handles)
                time.sleep(_RETRY_S)
                if self._version() != version:
                    changed = time.monotonic()
                elif time.monotonic() - changed > _UNCHANGED_S:
                    raise InputError(f"{self._path}: {self._diagnosis(error)}") from None
        raise InputError(f"{self._path}: the file is being written; try again when that has finished")

    def _version(self) -> _FileVersion:
        status = os.fstat(self._raw.fileno())
        return status.st_mtime_ns, status.st_size

    def _handle(self, version: _FileVersion) -> h5py.File:
        """Return an HDF5 handle that was opened on this version of the file.

        HDF5 caches the file's index. With a stale one it would fail, or give zeros for rows that it cannot find.
        """
        if version not in self._handles:
            _close_handles(self._handles)
            self._handles[version] = h5py.File(self._raw, "r", rdcc_nbytes=0)
        return self._handles[version]

    def _diagnosis(self, error: Exception) -> str:
        """Return the reason, for users, why a file that is not being written cannot be read."""
        start = bytearray(len(_SIGNATURE))
        self._raw.seek(0)
        self._raw.readinto(start)
        if not any(start):
            return "not an HDF5 file: it is blank, as when a run has yet to write to it"
        if start != _SIGNATURE:
            return "not an HDF5 file; cosim run writes the archives that this reads"
        if "truncated" in str(error):
            return "the file is truncated, perhaps by an unfinished copy"
        return f"the archive is damaged or incomplete ({error})"


class MemoryFile(LiveFile):
    """A `MemoryFile` reads a finished HDF5 file from memory, where a `Simulation` with no `output` leaves it."""

    def __init__(self, content: io.BytesIO) -> None:
        self._file = h5py.File(content, "r")
        self.close: Any = self._file.close

    def read(self, reader: Callable[[h5py.File], T]) -> T:
        if not self._file:
            raise InputError("the archive has been closed")
        return reader(self._file)


class _ForkSafeFile(io.FileIO):
    """The file keeps its own read position, so that it can be read after a fork.

    Forked processes share the position that the operating system keeps, and would read each other's bytes.
    """

    _position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset if whence == os.SEEK_SET else super().seek(offset, whence)
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self.fileno(), [buffer], self._position)
        self._position += count
        return count


def _close_handles(handles: dict[_FileVersion, h5py.File]) -> None:
    while handles:
        handles.popitem()[1].close()


def _close(handles: dict[_FileVersion, h5py.File], raw: io.FileIO) -> None:
    _close_handles(handles)
    raw.close()
