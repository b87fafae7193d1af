"""Work that a study's runs have in common, kept so that each process does it once.

A study runs one feeder at many sizes and in many replays. Converting the feeder, compiling it in its engine and drawing
its weather take far longer than the power flows, and are the same each time. Code that does such work wraps it in
`reused`. That keeps the result only within a `reusing` block, so a single run holds no memory afterwards, and never
depends on what the process did before.
"""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


class _Kept(threading.local):
    """Each thread keeps its own results for reuse, because an engine cannot serve two threads at once."""

    def __init__(self) -> None:
        self.depth = 0  #: of the `reusing` blocks that are open
        self.results: dict[str, dict[Hashable, Any]] = {}  #: by kind and key, the least recently used first


#: The results that are kept, separately in each thread.
_KEPT = _Kept()


@contextlib.contextmanager
def reusing() -> Iterator[None]:
    """Let `reused` keep results within a `with` block or a decorated function, and give those of earlier blocks."""
    _KEPT.depth += 1
    try:
        yield
    except BaseException:
        _KEPT.results.clear()  # Ctrl-C may have left an engine half-way between two states
        raise
    finally:
        _KEPT.depth -= 1


def is_reusing() -> bool:
    """Tell whether a `reusing` block is open."""
    return _KEPT.depth > 0


def reused(kind: str, key: Hashable, work_out: Callable[[], T], most: int = 1) -> T:
    """Return what `work_out` gives; or, within a `reusing` block, what it gave before for the same key.

    Parameters
    ----------
    kind
        Names the work. Each kind has its own results.
    key
        All that the result depends on.
    work_out
        Does the work.
    most
        How many results of this kind are kept. The least recently used goes before a new one is made.
    """
    if not is_reusing():
        return work_out()
    results = _KEPT.results.setdefault(kind, {})
    if key in results:
        result = results.pop(key)
    else:
        while len(results) >= most:
            del results[next(iter(results))]
        result = work_out()
    results[key] = result
    return result
