"""Split the MATLAB source of a case file into tokens, for the parser in `expressions` and `m_file`."""

import re
from collections.abc import Iterator
from typing import NamedTuple


class MatlabError(Exception):
    """The MATLAB text of a case file cannot be read.

    ``line`` is given only if the error is not on the line that the parser has reached.
    """

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


class Token(NamedTuple):
    """A token's kind is ``number``, ``row``, ``name``, ``string``, ``symbol``, ``newline`` or ``eof``."""

    kind: str
    text: str
    line: int
    spaced: bool
    """Whether a blank comes before it, which tells ``[1 -2]`` from ``[1 - 2]``."""


#: A number without its sign. A dot that starts an operator, as in ``2.*x``, is not part of it.
_NUMBER = r"(?:[0-9]+(?:\.(?![*/^]|\.\.)[0-9]*)?|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?"
#: Any one token. Comments and ``...`` continuations count as blanks, and a quote after a value is a transpose.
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
    position = 0
    line = 1
    spaced = False
    kind = "newline"
    while True:
        match = _ROW.match(source, position) if kind == "newline" else None
        match = match or _TOKEN.match(source, position)
        if not match:
            break
        kind = str(match.lastgroup)
        if kind != "blank":
            yield Token(kind, match[kind], line, spaced)
        position = match.end()
        spaced = kind == "blank"
        if match[0].endswith("\n"):
            line += 1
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
