"""Numba compilation for the loops that run at every tick."""

from collections.abc import Callable
from typing import Any, TypeVar, get_type_hints

import numba

from grid_models.arrays import Complexes, Flags, Floats, Ints, Matrix

F = TypeVar("F", bound=Callable[..., Any])

_NUMBA_TYPES: dict[Any, Any] = {
    float: numba.float64,
    int: numba.int64,
    Floats: numba.float64[::1],
    Ints: numba.int64[::1],
    Flags: numba.boolean[::1],
    Complexes: numba.complex128[::1],
    Matrix: numba.float64[:, ::1],
}


def kernel(function: F) -> F:
    """Compile a function for its annotated types, or load it from the disk cache, now and not in the first tick.

    Numba's cache follows one file only, so a kernel calls no kernel of another module.
    """
    hints = get_type_hints(function, include_extras=True)
    compiled = numba.njit(cache=True, error_model="numpy")(function)
    if not numba.config.DISABLE_JIT:
        compiled.compile(tuple(_NUMBA_TYPES[hint] for name, hint in hints.items() if name != "return"))
    return compiled
