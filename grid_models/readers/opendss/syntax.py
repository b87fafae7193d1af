"""The words of an OpenDSS script, split as the engine splits them."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

_CLOSERS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_BARE = re.compile(r"(?:[^\s,=!/]|/(?!/))*", re.ASCII)
_BLANKS = " \t"


class Word(NamedTuple):
    """`name=value`, or a value alone, whose name is then empty."""

    name: str
    value: str
    quote: str = ""  #: the character that opened the value, if any

    @property
    def written(self) -> str:
        """The value in its quotes."""
        return self.quote + self.value + _CLOSERS.get(self.quote, "")


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is outside a block comment, with its number."""
    commented = False
    for number, line in enumerate(text.split("\n"), start=1):
        commented = commented or line.lstrip().startswith("/*")
        if not commented:
            yield number, line
        commented = commented and "*/" not in line


def words(line: str) -> list[Word]:
    """The words before any comment."""
    found, name, rest = [], "", line.strip()
    while rest and not rest.startswith(("!", "//")):
        quote = rest[0] if rest[0] in _CLOSERS else ""
        if quote:
            value, _, rest = rest[1:].partition(_CLOSERS[quote])
        else:
            bare = _BARE.match(rest)
            assert bare is not None
            value, rest = bare.group(), rest[bare.end() :]
        rest = rest.lstrip(_BLANKS)
        if rest.startswith("=") and not name:
            name = value
        else:
            found.append(Word(name, value, quote))
            name = ""
        rest = rest[rest.startswith((",", "=")) :].lstrip()
    return [*found, Word(name, "")] if name else found


def completed(short: str, names: Sequence[str]) -> str | None:
    """The name that a word stands for: itself, or else the first that starts with it. `names` are in lower case."""
    short = short.lower()
    return short if short in names else next((name for name in names if short and name.startswith(short)), None)
