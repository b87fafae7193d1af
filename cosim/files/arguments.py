"""Check the arguments of the public Python functions, such as `cosim.run`.

A wrong type then gives an `InputError` that names the argument, and not a traceback from deep within the run. In each
function here, `argument` is that name and `value` is what the caller passed.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from cosim.errors import InputError

#: A value is shown up to this many characters, so that the message stays readable.
_MAX_SHOWN = 60
#: A seed is stored in the archive as a signed integer of 64 bits.
_SEED_LIMIT = 2**63


def describe_value(value: Any) -> str:
    """Say what a value is, in words that can follow "expected a path, not"."""
    if value is None:
        return "None"
    if isinstance(value, type):
        return f"the class {value.__name__}"
    if isinstance(value, str | int | float):
        return repr(value)[:_MAX_SHOWN]
    return f"an object of type {type(value).__name__}"


def argument_error(argument: str, expected: str, value: Any, hint: str = "") -> InputError:
    """Return the error for a wrong argument.

    Args:
        argument: Its name.
        expected: What it should be, such as "a path".
        value: What it is.
        hint: Text to append, with its own punctuation.
    """
    return InputError(f"{argument}: expected {expected}, not {describe_value(value)}{hint}")


def as_path(argument: str, value: Any, expected: str = "a path", hint: str = "") -> Path:
    """Return text or a path-like object as a path. `expected` and `hint` are as in `argument_error`."""
    if not isinstance(value, str | os.PathLike):
        raise argument_error(argument, expected, value, hint)
    text = os.fsdecode(value)
    if "\0" in text:
        raise argument_error(argument, expected, text)
    return Path(text)


def as_flag(argument: str, value: Any) -> bool:
    """Return a truth value, a whole number or None as a bool. Text is refused, since "no" would count as true."""
    if value is not None and not isinstance(value, int | np.integer | np.bool_):
        raise argument_error(argument, "True or False", value)
    return bool(value)


def as_seed(argument: str, value: Any) -> int:
    """Return the seed of a random generator: a whole number from 0 up that the archive can store."""
    if as_count(argument, value) >= _SEED_LIMIT:
        raise argument_error(argument, "a whole number below 2**63", value)
    return int(value)


def as_count(argument: str, value: Any) -> int:
    """Return a whole number from 0 up. True and False are refused."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise argument_error(argument, "a whole number from 0 up", value)
    return int(value)
