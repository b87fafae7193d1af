"""Numba compilation for the loops that run at every tick."""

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
_CACHE_FAULTS = (RuntimeError, OSError, EOFError, pickle.UnpicklingError)
#: The wrapper is for passing a kernel as an argument, which none needs, and takes a tenth of the time to compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function for its annotated types, or load it from the disk cache, now and not in the first tick.

    Its arguments are numbers, arrays, tables or their rows, and named tuples of these. From Python, a row or a named
    tuple costs a few microseconds more to pass than a table does.
    """
    if numba.config.DISABLE_JIT:
        return function
    signature = tuple(_numba_type(hint) for hint in _hints(function))
    function.__qualname__ += f"_{_digest(function)}"
    with event.install_listener("numba:compile", _Announcer()):
        try:
            compiled = numba.njit(cache=True, **_OPTIONS)(function)
            compiled.compile(signature)
        except _CACHE_FAULTS:
            _warn_of_no_cache()
            compiled = numba.njit(**_OPTIONS)(function)
            compiled.compile(signature)
    return compiled


def inlined(function: F) -> F:
    """Mark a function that only kernels call. It is compiled into each of them."""
    compiled: Any = numba.njit(forceinline=True, **_OPTIONS)(function)
    return compiled


class _Announcer(event.Listener):
    """Explains the wait, once. Numba calls it only for a kernel that its cache lacks."""

    told = False

    def on_start(self, _: event.Event) -> None:
        log = logging.getLogger(__name__)
        if not _Announcer.told and log.isEnabledFor(logging.WARNING):
            _Announcer.told = True
            log.warning("compiling the numerical kernels for their first use, which takes about 15 s")

    def on_end(self, _: event.Event) -> None:
        pass


def _hints(owner: Any) -> list[Any]:
    return [hint for name, hint in get_type_hints(owner, include_extras=True).items() if name != "return"]


def _numba_type(hint: Any) -> Any:
    if hint in _NUMBA_TYPES:
        return _NUMBA_TYPES[hint]
    if inspect.isclass(hint) and issubclass(hint, Row):
        return numba.from_dtype(hint.dtype)
    if get_origin(hint) is Table:
        return numba.from_dtype(get_args(hint)[0].dtype)[::1]
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in _hints(hint)], hint)


def _digest(function: Any) -> str:
    """Of every file that a kernel draws on. It goes into the cached name, as Numba watches the kernel's own alone."""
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
    return hashlib.sha256(Path(name).read_bytes()).hexdigest() if Path(name).is_file() else name


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "Numba cannot use its cache, so every start compiles the kernels anew, which takes about 15 s. "
        "Set NUMBA_CACHE_DIR to an empty folder that you can write to.",
        stacklevel=1,
    )
