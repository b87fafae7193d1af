"""Keep libraries off the terminal while a feeder is read."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def quiet() -> Iterator[None]:
    """Silence warnings and logs, and put both back afterwards. What matters is reported as a notice instead."""
    disabled = logging.root.manager.disable
    logging.disable(logging.CRITICAL)  # many pandapower modules set their own logger's level
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled)
