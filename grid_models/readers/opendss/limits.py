"""Limit the memory and time that an OpenDSS script can ask for. Each limit is far above a real feeder's need."""

import re
from functools import cached_property
from pathlib import Path

from grid_models.ac.opendss.engine import Calculator
from grid_models.errors import FeederError
from grid_models.readers.opendss.syntax import Word

#: The largest value of each property or option by which the engine sizes an array or a loop.
MAX_SIZES = {
    "npts": 40_000_000,  # a year of seconds
    **dict.fromkeys(("phases", "nphases", "nconds", "ndc", "windings"), 50),
    **dict.fromkeys(("numsteps", "seasons", "shots", "nvariables", "miniterations", "numallociterations"), 1_000),
    **dict.fromkeys(("numtaps", "numharm", "year"), 10_000),
    **dict.fromkeys(("maxiterations", "maxcontroliter"), 1_000_000),
}

#: The largest totals over a script and all the files that it names. The keys are the words of the error.
MAX_TOTALS = {
    "points in its shapes and curves": 250_000_000,
    "lines": 5_000_000,
    "redirects": 10_000,
    "files": 100_000,
    "bytes in its files": 2_000_000_000,
    "bytes in files that it reads again": 10_000_000,
}

#: The greatest depth to which scripts may include one another with Redirect or Compile.
MAX_REDIRECT_DEPTH = 50

#: A plain whole number, which can be read without the engine's in-line maths.
_DIGITS = re.compile(r"[0-9]{1,18}")


class ScriptLimits:
    """`ScriptLimits` counts what one script uses, such as files and bytes, and refuses a script that is too large.

    Each method raises `FeederError` when a limit is exceeded. Its `place` is the "file:line" that the error names.
    """

    def __init__(self) -> None:
        self._used = dict.fromkeys(MAX_TOTALS, 0)
        self._read: set[Path] = set()

    def count(self, what: str, amount: int, place: str) -> None:
        """Add `amount` to the total `what`, which is a key of `MAX_TOTALS`."""
        self._used[what] += amount
        if self._used[what] > MAX_TOTALS[what]:
            raise FeederError(f"{place}: the script is over the limit of {MAX_TOTALS[what]:,} {what}")

    def count_file(self, path: Path, place: str) -> None:
        """Count a file and its bytes. `path` must be resolved, so that a file that is read again is recognised."""
        size = path.stat().st_size
        if path in self._read:
            self.count("bytes in files that it reads again", size, place)
        else:
            self._read.add(path)
            self.count("files", 1, place)
            self.count("bytes in its files", size, place)

    def checked(self, word: Word, place: str) -> Word:
        """Check a word that sets a size, and return it as a plain whole number. Any other word is returned as it is."""
        if word.name not in MAX_SIZES:
            return word
        size = int(word.value) if _DIGITS.fullmatch(word.value) else self._calculator.value(word.written, place)
        if size > MAX_SIZES[word.name]:
            raise FeederError(f"{place}: {word.name} is {size:,.0f}, over the limit of {MAX_SIZES[word.name]:,}")
        if not size >= 0:
            raise FeederError(f"{place}: {word.name} is {size:g}; give a number from 0 to {MAX_SIZES[word.name]:,}")
        if word.name == "npts":
            self.count("points in its shapes and curves", round(size), place)
        return Word(word.name, str(round(size)))

    @cached_property
    def _calculator(self) -> Calculator:
        """Return the evaluator of in-line maths, which is made only when a size needs it."""
        return Calculator()
