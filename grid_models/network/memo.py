"""A small cache of the least recently used kind, in which a `Feeder` keeps results that are slow to work out."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

#: How many results are kept. It bounds the memory in a run that passes through many switch states.
_MOST_RESULTS = 8


class Memo:
    """The results that were last asked for. Each must follow from its key alone, so that a copy can start empty."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}  # the least recently used first

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()

    def get(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """Return the result that is kept under `key`, or else call `work_out` for it and keep it."""
        if (result := self._results.pop(key, None)) is None:
            result = work_out()
        self._results[key] = result
        for stale in list(self._results)[:-_MOST_RESULTS]:
            self._results.pop(stale, None)
        return result
