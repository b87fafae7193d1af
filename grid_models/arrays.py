"""This module names the array types that all packages share, and defines tables whose columns have names.

A table is a NumPy structured array. It lets a compiled kernel (see compiled.py) read `edges[k].parent` and NumPy code
read `edges["parent"]`, from the same memory.
"""

from collections.abc import Iterable, Iterator
from typing import Annotated, Any, ClassVar, Protocol, Self, TypeVar, get_type_hints, overload

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Matrix = Annotated[NDArray[np.float64], "two dimensions"]

#: An index into another array. It is unsigned, so that a kernel need not test for a negative index at every access.
Index = Annotated[int, "unsigned"]

#: NumPy's type for each annotation that a `Row` may have.
_FIELD_TYPES: dict[Any, Any] = {float: np.float64, int: np.int64, bool: np.bool_, Index: np.uint32}


class Row:
    """A subclass of `Row` declares the columns of a `Table`, as annotations of type float, int, bool or `Index`."""

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        fields = [(name, _FIELD_TYPES[hint]) for name, hint in hints.items() if name != "dtype"]
        cls.dtype = np.dtype((np.record, np.dtype(fields, align=True)))

    @classmethod
    def table(cls, length: int) -> "Table[Self]":
        """Return a table of `length` rows, filled with zeros."""
        zeros: Any = np.zeros(length, cls.dtype)
        return zeros

    @classmethod
    def table_of(cls, rows: Iterable[Iterable[float]]) -> "Table[Self]":
        """Return a table that holds `rows`, each of which gives its values in the order of the columns."""
        table: Any = np.array([tuple(row) for row in rows], cls.dtype)
        return table


R_co = TypeVar("R_co", bound=Row, covariant=True)


class Table(Protocol[R_co]):
    """A table is a NumPy structured array whose columns are declared by a `Row`.

    A kernel reads one value as `table[j].weight`, and NumPy code reads the whole column as `table["weight"]`.
    """

    @overload
    def __getitem__(self, key: int | np.integer) -> R_co: ...
    @overload
    def __getitem__(self, key: str) -> np.ndarray: ...
    @overload
    def __getitem__(self, key: slice) -> Self: ...
    def __setitem__(self, key: Any, value: Any) -> None: ...
    def __iter__(self) -> Iterator[R_co]: ...
    def __len__(self) -> int: ...
    def copy(self) -> Self: ...
