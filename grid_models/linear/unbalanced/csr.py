"""This module holds sparse matrices in compressed sparse row (CSR) form, and the kernels for their products.

SciPy has the same, but at a feeder's size its checks take longer than the arithmetic.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Index, Ints, Matrix, Row, Table
from grid_models.compiled import kernel
from grid_models.network.phases import NONE


class RealCsr(NamedTuple):
    """A real CSR matrix stores the entries of row i from `start[i]` up to `start[i + 1]`."""

    start: Ints
    column: Ints
    value: Floats

    def to_sparse(self, width: int) -> sparse.csr_array:
        """Return a copy as a SciPy matrix with `width` columns."""
        matrix = sparse.csr_array((self.value, self.column, self.start), (len(self.start) - 1, width), copy=True)
        matrix.sum_duplicates()
        return matrix


class ComplexCsr(NamedTuple):
    """A complex CSR matrix is stored like a `RealCsr`."""

    start: Ints
    column: Ints
    value: Complexes

    def __matmul__(self, vector: Complexes) -> Complexes:
        return complex_times(self.start, self.column, self.value, vector)


class _TapEntry(Row):
    """An entry is what a tap changer or capacitor adds to one value of a matrix while it stands at `position`."""

    slot: Index
    control: Index
    position: int
    real: float
    imag: float


class TappedRows:
    """The values of this complex sparse matrix depend on the tap positions, while its pattern does not."""

    def __init__(self, count: int, row: Ints, column: Ints, value: Complexes, control: Ints, position: Ints) -> None:
        """Build a matrix of `count` rows from its entries. Entries at the same place are summed.

        An entry whose `control` is not NONE counts only while that control is at the entry's `position`.
        """
        width = column.max(initial=0) + 1
        places, slot = np.unique(row * width + column, return_inverse=True)
        self.row, self.column = np.divmod(places, width)
        self._start = np.searchsorted(self.row, np.arange(count + 1))
        self._fixed = np.zeros(len(places), dtype=complex)
        moves = control != NONE
        np.add.at(self._fixed, slot[~moves], value[~moves])
        tapped = _TapEntry.table(moves.sum())
        self._tapped = tapped
        tapped["slot"] = slot[moves]
        tapped["control"] = control[moves]
        tapped["position"] = position[moves]
        tapped["real"] = value[moves].real
        tapped["imag"] = value[moves].imag

    def at(self, positions: Ints) -> ComplexCsr:
        """Return the matrix with each control at its entry of `positions`."""
        return ComplexCsr(self._start, self.column, _values_at(self._fixed, self._tapped, positions))


@kernel
def _values_at(fixed: Complexes, tapped: Table[_TapEntry], positions: Ints) -> Complexes:
    """Return the fixed values, plus the entries that hold at these positions."""
    values = fixed.copy()
    for entry in tapped:
        if positions[entry.control] == entry.position:
            values[entry.slot] += complex(entry.real, entry.imag)
    return values


@kernel
def times(matrix: RealCsr, vector: Floats) -> Floats:
    """Return matrix·vector."""
    product = np.empty(len(matrix.start) - 1)
    for row in range(len(product)):
        total = 0.0
        for k in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
            total += matrix.value[k] * vector[np.uint64(matrix.column[k])]
        product[row] = total
    return product


@kernel
def times_transposed(matrix: RealCsr, vector: Floats, size: int) -> Floats:
    """Return matrixᵀ·vector, for a matrix with `size` columns."""
    product = np.zeros(size)
    for row in range(len(vector)):
        if vector[row] != 0:
            for k in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
                product[np.uint64(matrix.column[k])] += matrix.value[k] * vector[row]
    return product


@kernel
def times_columns(matrix: RealCsr, columns: Matrix) -> Matrix:
    """Return matrix·columns, where `columns` is dense."""
    product = np.zeros((len(matrix.start) - 1, columns.shape[1]))
    for row in range(len(product)):
        for k in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
            value = matrix.value[k]
            source = np.uint64(matrix.column[k])
            for c in range(columns.shape[1]):
                product[row, c] += value * columns[source, c]
    return product


@kernel
def as_columns(matrix: RealCsr, rows: Ints, size: int) -> Matrix:
    """Return some `rows` of a matrix with `size` columns, transposed and dense."""
    columns = np.zeros((size, len(rows)))
    for c, row in enumerate(rows):
        for k in range(matrix.start[row], matrix.start[row + 1]):
            columns[matrix.column[k], c] += matrix.value[k]
    return columns


@kernel
def complex_times(start: Ints, column: Ints, value: Complexes, vector: Complexes) -> Complexes:
    """Return matrix·vector, for a matrix that is given as the three arrays of a `ComplexCsr`."""
    product = np.empty(len(start) - 1, dtype=np.complex128)
    for row in range(len(product)):
        total = 0j
        for k in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            total += value[k] * vector[np.uint64(column[k])]
        product[row] = total
    return product


@kernel
def larger_magnitudes(one: Complexes, other: Complexes) -> Floats:
    """Return the larger of the magnitudes of `one` and `other`, entry by entry."""
    sizes = np.empty(len(one))
    for k in range(len(one)):
        sizes[k] = np.sqrt(max(one[k].real ** 2 + one[k].imag ** 2, other[k].real ** 2 + other[k].imag ** 2))
    return sizes
