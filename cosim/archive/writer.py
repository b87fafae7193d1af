"""This module writes a run's rows to an HDF5 file that stays readable whatever ends the run.

`Recording` is its only user.

Each batch is written and flushed before the attribute `rows` counts it, and the file says `interrupted` until it is
closed. Disk space is secured before HDF5 asks for it, because a failed write would leave the file's index broken.
"""

import errno
import io
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cosim.archive.layout import FORMAT, FORMAT_VERSION, SERIES

# A series is stored in HDF5 chunks of at most this size and so many rows. A flush writes each open chunk again, so
# they are small.
_CHUNK_BYTES = 32_768
_CHUNK_ROWS = 500
#: The disk space that is secured beyond the data, for HDF5's own structures and the closing attributes [bytes].
_INDEX_BYTES = 131_072
#: The index grows with the data, so one more part in so many of their size is secured as well.
_DATA_PER_INDEX = 20
# A bound on the size of a stored text [bytes]: UTF-8's longest character, and HDF5's record of each string.
_BYTES_PER_CHARACTER = 4
_BYTES_PER_STRING = 64


class ArchiveWriter:
    """The writer creates an archive with its header and no rows. `append` then adds the rows as the run goes on.

    Args:
        path: a file that does not exist yet, or a buffer in memory.
        attributes: the archive's HDF5 attributes.
        fixed: the datasets that do not grow, by name, each as its values and its unit.
        widths: the number of columns of a series of each kind: `bus`, `der`, `line` and `tap`.
        series: the names of the time series, out of `layout.SERIES`.
        expected_rows: the number of rows of the whole run, which no chunk need exceed.

    Raises:
        OSError: if the file cannot be created, or the disk has no room for the fixed datasets.
    """

    def __init__(
        self,
        path: Path | io.BytesIO,
        attributes: Mapping[str, Any],
        fixed: Mapping[str, tuple[Any, str]],
        widths: Mapping[str, int],
        series: list[str],
        expected_rows: int,
    ) -> None:
        self._path = path
        self._rows = 0
        if isinstance(path, Path):
            path.touch(exist_ok=False)
            try:
                self._reserve(sum(_bytes_of(value) for value, _ in fixed.values()) + _INDEX_BYTES)
            except OSError:
                path.unlink()
                raise
        self._file = h5py.File(path, "w", locking=False, rdcc_nbytes=0)
        self._file.attrs.update(
            {"format": FORMAT, "format_version": FORMAT_VERSION, "status": "interrupted", "rows": 0, **attributes}
        )
        for name, (value, unit) in fixed.items():
            dtype = h5py.string_dtype() if isinstance(value, str | list) else None
            self._file.create_dataset(name, data=value, dtype=dtype).attrs["units"] = unit
        self._series = {name: self._create_series(name, widths, expected_rows) for name in series}
        # Any append may begin a new chunk of every series.
        self._chunk_bytes = sum(int(np.prod(each.chunks)) * each.dtype.itemsize for each in self._series.values())
        self._file.flush()

    def _create_series(self, name: str, widths: Mapping[str, int], expected_rows: int) -> h5py.Dataset:
        axis, unit = SERIES[name]
        row_shape = () if axis is None else (widths[axis],)
        dtype = np.dtype(bool if unit == "flag" else float)
        # HDF5 allows no chunk of width 0, and no chunk that is wider than its dataset may become.
        chunk_columns = tuple(max(width, 1) for width in row_shape)
        largest_shape = (None, *(width or None for width in row_shape))
        row_bytes = dtype.itemsize * np.prod(chunk_columns)
        chunk_rows = int(np.clip(_CHUNK_BYTES // row_bytes, 1, min(_CHUNK_ROWS, expected_rows)))
        dataset = self._file.create_dataset(
            name, (0, *row_shape), dtype, maxshape=largest_shape, chunks=(chunk_rows, *chunk_columns)
        )
        dataset.attrs["units"] = unit
        return dataset

    def append(self, rows: Mapping[str, np.ndarray], updates: Mapping[str, Any], attributes: Mapping[str, Any]) -> None:
        """Add rows to every series, and flush them to the disk.

        Args:
            rows: the new rows of each series, by its name.
            updates: new values for some of the fixed datasets, such as the running totals.
            attributes: new values for some numeric attributes.

        Raises:
            OSError: if the disk cannot take all the rows. As many as it can take are written first.
        """
        try:
            self._reserve(sum(values.nbytes for values in rows.values()) + self._chunk_bytes)
        except OSError:
            half = len(rows["time_s"]) // 2
            if half == 0:
                raise
            for part in (slice(half), slice(half, None)):
                self.append({name: values[part] for name, values in rows.items()}, updates, attributes)
            return
        start = self._rows
        stop = start + len(rows["time_s"])
        for name, dataset in self._series.items():
            _extend(dataset, start, rows[name])
        self._file.flush()
        for name, values in updates.items():
            self._file[name][...] = values
        for name, value in {**attributes, "rows": stop}.items():
            self._file.attrs.modify(name, value)
        self._file.flush()
        self._rows = stop

    def close(self, attributes: Mapping[str, Any]) -> None:
        """Set the last attributes, such as `status`, and close the file."""
        for dataset in self._series.values():  # an append that was cut short may have left some longer
            dataset.resize(self._rows, axis=0)
        self._file.attrs.update(attributes)
        self._file.close()

    def _reserve(self, size: int) -> None:
        """Raise OSError unless the file can grow by `size` bytes. HDF5 gives back what it does not use."""
        if not isinstance(self._path, Path):
            return
        size += size // _DATA_PER_INDEX + _INDEX_BYTES
        if not hasattr(os, "posix_fallocate"):
            if shutil.disk_usage(self._path).free < size:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return
        with self._path.open("r+b") as raw:
            used = self._file.id.get_filesize() if hasattr(self, "_file") else 0
            os.posix_fallocate(raw.fileno(), used, size)


def _extend(dataset: h5py.Dataset, start: int, values: np.ndarray) -> None:
    """Write rows from the row `start` on. h5py's `resize` and slicing take several times as long for a few rows."""
    dataset.id.set_extent((start + len(values), *values.shape[1:]))
    if values.size:
        place = dataset.id.get_space()
        place.select_hyperslab((start, 0)[: values.ndim], values.shape)
        dataset.id.write(h5py.h5s.create_simple(values.shape), place, np.ascontiguousarray(values, dataset.dtype))


def _bytes_of(value: Any) -> int:
    """Return a bound on the disk space of a fixed dataset [bytes]."""
    if isinstance(value, str | list):
        texts = [value] if isinstance(value, str) else value
        return sum(_BYTES_PER_CHARACTER * len(text) + _BYTES_PER_STRING for text in texts)
    return np.asarray(value).nbytes
