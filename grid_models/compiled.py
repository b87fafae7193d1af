"""This module compiles the loops that run at every tick, with Numba.

A function marked `@kernel` is compiled when its module is imported, for the types that it is annotated with, and is
cached on disk. A function marked `@inlined` is a helper of kernels. Set NUMBA_DISABLE_JIT=1 to run both as Python.
"""

import hashlib
import inspect
import logging
import pickle
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numba
from numba.core import event

from grid_models.arrays import Complexes, Flags, Floats, Ints, Matrix, Row, Table

F = TypeVar("F", bound=Callable[..., Any])

#: Numba's type for each annotation that a kernel may have.
_NUMBA_TYPES: dict[Any, Any] = {
    float: numba.float64,
    int: numba.int64,
    bool: numba.boolean,
    Floats: numba.float64[::1],
    Ints: numba.int64[::1],
    Flags: numba.boolean[::1],
    Complexes: numba.complex128[::1],
    Matrix: numba.float64[:, ::1],
}

#: What Numba raises when it has no folder to write to, the disk is full, or a cached file is cut short.
_CACHE_ERRORS = (RuntimeError, OSError, EOFError, pickle.UnpicklingError)
#: Division by zero gives inf or NaN, as in NumPy. The C wrapper is left out: it only serves to pass a kernel as an
#: argument, which we never do, and it takes a tenth of the time to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Return `function` compiled for its annotated types, or loaded from the disk cache.

    This happens at once, so that the first tick of a run does not wait for it. The function's arguments may be numbers,
    arrays, tables, rows of tables, and named tuples of these. Passing a row or a named tuple from Python costs a few
    microseconds more than passing a table.
    """
    if numba.config.DISABLE_JIT:
        return function
    signature = tuple(_numba_type(hint) for hint in _hints(function))
    function.__qualname__ += f"_{_digest(function)}"
    with event.install_listener("numba:compile", _CompileNotice()):
        try:
            compiled = numba.njit(cache=True, **_OPTIONS)(function)
            compiled.compile(signature)
        except _CACHE_ERRORS:
            _warn_of_no_cache()
            compiled = numba.njit(**_OPTIONS)(function)
            compiled.compile(signature)
    return compiled


def inlined(function: F) -> F:
    """Return `function` marked as a helper that only kernels call. It is compiled into each of them."""
    compiled: Any = numba.njit(forceinline=True, **_OPTIONS)(function)
    return compiled


class _CompileNotice(event.Listener):
    """The notice tells the user, once, why the start is slow. Numba calls it only when it has to compile."""

    told = False

    def on_start(self, _: event.Event) -> None:
        log = logging.getLogger(__name__)
        if not _CompileNotice.told and log.isEnabledFor(logging.WARNING):
            _CompileNotice.told = True
            log.warning("compiling the numerical kernels for their first use, which takes about 15 s")

    def on_end(self, _: event.Event) -> None:
        pass


def _hints(owner: Any) -> list[Any]:
    """Return the annotated types of a function's arguments, or of a named tuple's fields."""
    return [hint for name, hint in get_type_hints(owner, include_extras=True).items() if name != "return"]


def _numba_type(hint: Any) -> Any:
    """Return the Numba type for an annotation: a number, an array, a row, a table or a named tuple."""
    if hint in _NUMBA_TYPES:
        return _NUMBA_TYPES[hint]
    if inspect.isclass(hint) and issubclass(hint, Row):
        return numba.from_dtype(hint.dtype)
    if get_origin(hint) is Table:
        return numba.from_dtype(get_args(hint)[0].dtype)[::1]
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in _hints(hint)], hint)


def _digest(function: Any) -> str:
    """Return a hash of everything that a kernel depends on: source files, table layouts and constants.

    The hash goes into the kernel's cached name. Numba itself watches only the kernel's own file, and would keep stale
    code after a change to a helper or a constant in another file.
    """
    names = function.__code__.co_names
    used = [function.__globals__.get(name) for name in names] + _hints(function)
    used += [vars(module).get(name) for module in used if inspect.ismodule(module) for name in names]
    parts = [_file_digest(function.__code__.co_filename)]
    for thing in used:
        if numba.extending.is_jitted(thing):
            parts.append(_digest(thing.py_func))
        elif inspect.isclass(thing) and issubclass(thing, tuple | Row):
            parts.append(repr(thing.__annotations__))
        elif isinstance(thing, float | int):
            parts.append(repr(thing))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


@cache
def _file_digest(name: str) -> str:
    """Return a hash of a file's contents, or the name itself if there is no such file."""
    return hashlib.sha256(Path(name).read_bytes()).hexdigest() if Path(name).is_file() else name


@cache
def _warn_of_no_cache() -> None:
    """Warn, once in a process, that the kernels cannot be cached."""
    warnings.warn(
        "Numba cannot use its cache, so every start compiles the kernels anew, which takes about 15 s. "
        "Set NUMBA_CACHE_DIR to an empty folder that you can write to.",
        stacklevel=1,
    )
