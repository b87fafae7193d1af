"""Substitute the variables of an OpenDSS script, such as `var @p=700`, so that their values can be checked."""

import re

from grid_models.readers.opendss.syntax import LineError, Word, quoted

#: A variable's name at the start of a value. It ends at a caret, or else at a dot.
_NAME = re.compile(r"@[^^]*(?=\^)|@[^.]*")
#: A variable that is one item of an array or of in-line maths.
_IN_A_LIST = re.compile(r"""(?<![^\s,=|(\[{"'])@[^\s,=|)\]}"']+""")
#: The greatest depth to which variables may refer to one another. It stops one that refers to itself.
_MAX_DEPTH = 5
#: The most characters that variables may put into one value, as nesting can multiply its length.
_MAX_CHARACTERS = 10_000_000


class Variables:
    """`Variables` keeps the variables that a script has defined so far, and puts their values into its commands.

    As in the engine, a variable inside another one's array or in-line maths is looked up when that other one is used,
    and not when it is defined.
    """

    def __init__(self) -> None:
        self._values: dict[str, Word] = {}
        self._characters = 0

    def define(self, given: list[Word]) -> None:
        """Store each `@name=value` of a Var command."""
        for word in given:
            if word.name:
                self._values[word.name.lower()] = self._replace_leading(word)

    def substituted(self, word: Word) -> Word:
        """Return `word` with its variables replaced. A value that starts with an unknown one raises `LineError`."""
        if "@" not in word.value:
            return word
        self._characters = 0
        word = self._expanded(word, depth=0)
        if word.value.startswith("@"):
            raise LineError(f"the variable {re.split(r'[ ,.^]', word.value)[0]} has no value")
        return word

    def _replace_leading(self, word: Word) -> Word:
        """Replace the variable that the value starts with, if it is known. `@bus.1` keeps its `.1`."""
        name = _NAME.match(word.value)
        if not name:
            return word
        known = self._values.get(name.group().lower())
        if known is None:
            return word
        self._characters += len(known.value)
        return Word(word.name, known.value + word.value[name.end() :], known.quote or word.quote)

    def _expanded(self, word: Word, depth: int) -> Word:
        """Replace the leading variable and those inside quotes. `depth` counts the variables that enclose this one."""

        def item(match: re.Match[str]) -> str:
            bare = Word("", match.group())
            if bare == self._replace_leading(bare):
                return bare.value
            inner = self._expanded(bare, depth + 1).value
            return quoted(inner).written if len(inner.split()) > 1 else inner

        word = self._replace_leading(word)
        if depth > _MAX_DEPTH:
            raise LineError(f"variables are nested over the limit of {_MAX_DEPTH} deep")
        if self._characters > _MAX_CHARACTERS:
            raise LineError(f"the variables make a value that is over the limit of {_MAX_CHARACTERS:,} characters")
        value = _IN_A_LIST.sub(item, word.value) if word.quote else word.value
        return word if value == word.value else quoted(value)._replace(name=word.name)
