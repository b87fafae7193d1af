"""Sparse matrices by rows, and their products. At these sizes SciPy's checks take longer than the arithmetic."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from grid_models.arrays import Complexes, Floats, Ints, Matrix
from grid_models.compiled import kernel


class Rows(NamedTuple):
    """A real matrix."""

    start: Ints
    column: Ints
    value: Floats

    def to_sparse(self, width: int) -> sparse.csr_array:
        matrix = sparse.csr_array((self.value, self.column, self.start), (len(self.start) - 1, width), copy=True)
        matrix.sum_duplicates()
        return matrix


class ComplexRows:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._parts = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(complex)

    def __matmul__(self, vector: Complexes) -> Complexes:
        return _complex_times(*self._parts, vector)


@kernel
def times(matrix: Rows, vector: Floats) -> Floats:
    product = np.empty(len(matrix.start) - 1)
    for row in range(len(product)):
        total = 0.0
        for k in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
            total += matrix.value[k] * vector[np.uint64(matrix.column[k])]
        product[row] = total
    return product


@kernel
def times_transposed(matrix: Rows, vector: Floats, size: int) -> Floats:
    product = np.zeros(size)
    for row in range(len(vector)):
        if vector[row] != 0:
            for k in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
                product[np.uint64(matrix.column[k])] += matrix.value[k] * vector[row]
    return product


@kernel
def times_columns(matrix: Rows, columns: Matrix) -> Matrix:
    product = np.zeros((len(matrix.start) - 1, columns.shape[1]))
    for row in range(len(product)):
        for k in range(np.uint64(matrix.start[row]), np.uint64(matrix.start[row + 1])):
            value, source = matrix.value[k], np.uint64(matrix.column[k])
            for c in range(columns.shape[1]):
                product[row, c] += value * columns[source, c]
    return product


@kernel
def as_columns(matrix: Rows, rows: Ints, size: int) -> Matrix:
    """Some rows, as the columns of a dense matrix."""
    columns = np.zeros((size, len(rows)))
    for c, row in enumerate(rows):
        for k in range(matrix.start[row], matrix.start[row + 1]):
            columns[matrix.column[k], c] += matrix.value[k]
    return columns


@kernel
def _complex_times(start: Ints, column: Ints, value: Complexes, vector: Complexes) -> Complexes:
    product = np.empty(len(start) - 1, dtype=np.complex128)
    for row in range(len(product)):
        total = 0j
        for k in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            total += value[k] * vector[np.uint64(column[k])]
        product[row] = total
    return product
