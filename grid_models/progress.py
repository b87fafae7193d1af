"""This module tells a caller which step of reading a feeder is under way, since that can take many seconds."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: The function that is told of each step, if a caller has set one.
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("reading_listener", default=None)


def begin_reading_step(text: str) -> None:
    """Tell the listener, if there is one, what is about to be done, as in "reading the load shapes"."""
    listener = _LISTENER.get()
    if listener:
        listener(text)


@contextlib.contextmanager
def reading_steps_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Within the `with` block, call `listener` with the text of each step as it begins."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)
