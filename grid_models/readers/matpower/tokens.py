"""Split MATLAB source into tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple


class MatlabError(Exception):
    """Source that is not understood, with its line where the parser's own position would mislead."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class Token(NamedTuple):
    """A ``number``, ``row`` of numbers, ``name``, ``string``, ``symbol``, ``newline`` or the final ``eof``."""

    kind: str
    text: str
    line: int
    spaced: bool
    """Whether a blank comes before it, which tells ``[1 -2]`` from ``[1 - 2]``."""


_NUMBER = r"(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"(?P<blank>[^\S\n]+|[%#].*|\.\.\..*\n?)|(?P<newline>\n)|(?P<number>{_NUMBER})|(?P<name>[A-Za-z]\w*)"
    r"""|(?P<string>(?<![\w)\]}'.])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+")|(?P<symbol>\.[*/^]|[=~<>]=|.)"""
)
# Nearly all of a case file is whole lines of plain numbers. One token for each is ten times faster.
_PLAIN = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
_ROW = re.compile(rf"[ \t]*+(?P<row>{_PLAIN}(?:[ \t]++{_PLAIN})++)[ \t]*+(?=[;%\n])")


def tokenize(source: str) -> Iterator[Token]:
    """Yield the tokens, without comments and continuations, and then ``eof`` for ever."""
    source = _without_block_comments(source)
    position, line, spaced, kind = 0, 1, False, "newline"
    while match := (kind == "newline" and _ROW.match(source, position)) or _TOKEN.match(source, position):
        kind = str(match.lastgroup)
        if kind != "blank":
            yield Token(kind, match[kind], line, spaced)
        position, spaced = match.end(), kind == "blank"
        line += match[0].endswith("\n")
    while True:
        yield Token("eof", "", line, spaced)


def _without_block_comments(source: str) -> str:
    """Blank out the lines from ``%{`` to ``%}``, which may nest."""
    lines = source.split("\n")
    opened: list[int] = []
    for index, line in enumerate(lines):
        if line.strip() in ("%{", "#{"):
            opened.append(index + 1)
        if opened:
            lines[index] = ""
            if line.strip() in ("%}", "#}"):
                opened.pop()
    if opened:
        raise MatlabError('this block comment is never closed; end it with "%}" on a line of its own', opened[0])
    return "\n".join(lines)
