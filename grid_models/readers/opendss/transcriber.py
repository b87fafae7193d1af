"""From a user's script to commands that are safe to run.

The engine never sees the user's text. Each line is taken apart here, and written again with every command, class and
property under its full name, so that no abbreviation, position or variable can mean something else to the engine.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path

from grid_models.ac.opendss.engine import Script, ScriptCommand, language
from grid_models.errors import FeederError
from grid_models.readers.feeder_file import MAX_FILE_MB, FeederFile, load_file
from grid_models.readers.findings import Findings, listing
from grid_models.readers.opendss import paths, vocabulary
from grid_models.readers.opendss.coordinates import read_coordinates
from grid_models.readers.opendss.curve_points import as_arrays
from grid_models.readers.opendss.limits import MOST_NESTED, ScriptLimits
from grid_models.readers.opendss.syntax import LineError, Word, completed, lines, words
from grid_models.readers.opendss.variables import Variables

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
# Padding, page breaks, and the marks of files that were joined. Inside a word, such a character is damage.
_STRAY = re.compile(r"(?<!\S)[\x00\x0b\x0c\x1a\ufeff]+|(?<![\x00\x1a])[\x00\x0b\x0c\x1a]+(?![^\s,)\]!])")
_STEP_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?[hms]?", re.ASCII)
_FUSE_PHASES = 6  # the most that the engine gives one


class Transcriber:
    """Reads a script and the files that it names. `files` lists them all."""

    def __init__(self, findings: Findings) -> None:
        self.files: dict[Path, None] = {}
        self._findings, self._language = findings, language()
        self._script = Script(findings.file)
        self._variables, self._limits = Variables(), ScriptLimits()
        self._found, self._resolved = cache(paths.find), cache(Path.resolve)  # a file may be named very often
        self._copies: dict[Path, str] = {}
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._repairs: dict[str, list[str]] = defaultdict(list)
        self._open: list[Path] = []  # the files that are being read, resolved
        self._folder, self._place = Path(), str(findings.file)
        self._class = self._name = ""  # of the object that `~` continues
        self._copied = False  # whether that object was last given `like`
        self._curve_sizes: dict[str, int] = {}  # the `npts` of each XYCurve that has stated it
        self._commands: dict[str, Callable[[list[Word]], None]] = {
            "new": lambda rest: self._define("new", rest),
            "edit": lambda rest: self._define("edit", rest),
            "batchedit": self._batch_edit,
            **dict.fromkeys(("more", "m", "~"), self._continue),
            "select": lambda rest: self._select(_first(rest, "an object")),
            "set": self._set,
            "solve": self._solve,
            "redirect": lambda rest: self._include(rest, stay=False),
            "compile": lambda rest: self._include(rest, stay=True),
            "cd": lambda rest: self._change_folder(_first(rest, "a folder")),
            "buscoords": lambda rest: self._coordinates(rest, latitude_first=False),
            "latlongcoords": lambda rest: self._coordinates(rest, latitude_first=True),
            "setbusxy": self._set_coordinates,
            **dict.fromkeys(("clear", "clearall"), lambda rest: self._clear()),
        }

    def transcribe(self, path: Path) -> Script:
        self._read(path)
        self._findings.raise_errors()
        if left_out := [f"{what} ({listing(places)})" for what, places in self._left_out.items()]:
            self._findings.notice(f"these build no circuit, and were left out: {', '.join(left_out)}")
        for repair, places in self._repairs.items():
            self._findings.notice(f"{repair} ({listing(places)})")
        return self._script

    def _read(self, path: Path) -> None:
        self._open.append(self._resolved(path))
        self._folder, text = path.parent, self._text(path)
        for number, line in lines(text):
            self._place = f"{path}:{number}"
            try:
                self._line(line)
            except LineError as error:
                self._findings.errors.append(f"{path}:{number}: {error}")
                self._class = self._name = ""
        self._open.pop()

    def _text(self, path: Path) -> str:
        self.files[path] = None
        own = Findings(str(path), self._findings.notices)
        if len(self.files) > 1 and path.stat().st_size < MAX_FILE_MB * 1e6 and not path.read_bytes().strip():
            return ""
        file: FeederFile = load_file(path, None, own)
        text = file.text(own)
        self._limits.count_file(self._resolved(path), self._place)
        self._limits.count("lines", text.count("\n") + 1, self._place)
        return text

    def _line(self, line: str) -> None:
        found = words(line)
        if (cleaned := _STRAY.sub("", line)) != line and words(cleaned) != found:
            self._note("a NUL byte or another stray control character was dropped")
            found = words(cleaned)
        if any(_CONTROL_CHARACTERS.search(word.name + word.value) for word in found):
            raise FeederError(f"{self._place}: this is not the text of an OpenDSS script")
        if not found:
            return None
        first, *rest = found
        if first.name:
            return self._assign([self._variables.substituted(word) for word in found])
        if (command := completed(self._variables.substituted(first).value, self._language.commands)) is None:
            raise LineError(f'"{first.value[:40]}" is no OpenDSS command')
        if command in vocabulary.REFUSED:
            raise LineError(f"{command} is not supported; run it in OpenDSS, and open what Save Circuit writes")
        if command == "var":
            return self._variables.define(rest)
        if command in self._commands:
            return self._commands[command]([self._variables.substituted(word) for word in rest])
        if command not in vocabulary.RUN:
            return self._leave_out(command)
        rest = [self._variables.substituted(word) for word in rest]
        if command in ("open", "close", "enable", "disable"):
            self._select(_first(rest, "an object"))
            rest[0] = Word("", f"{self._class}.{self._name}", '"')
        return self._emit(command, [_plain(word) for word in rest])

    def _emit(self, command: str, arguments: list[Word] | None = None) -> None:
        parts = [command]
        for word in arguments or []:
            written = f"{word.name}={word.written}" if word.name else word.written
            if words(written) != [word] and word.value:  # the engine must split it just as it was checked
                raise LineError(f"the quotes of {written[:60]} cannot be read")
            parts.append(written)
        self._script.commands.append(ScriptCommand(" ".join(parts), self._place))

    def _leave_out(self, what: str) -> None:
        self._left_out[what].append(Path(self._place).name)

    def _note(self, repair: str) -> None:
        self._repairs[repair].append(Path(self._place).name)

    def _select(self, target: str) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._class, target)
        if kind != "circuit" and kind not in self._language.properties:
            raise LineError(f'"{target}" names no class that this engine has; write Class.name, as in Line.{name}')
        self._class, self._name, self._copied = kind, name.lower(), False

    def _define(self, verb: str, rest: list[Word]) -> None:
        self._select(_first(rest, "an object"))
        target = Word("", f"{self._class}.{self._name}", '"')
        if self._class != "circuit":
            self._emit(verb, [target, *self._properties(rest[1:])])
            return
        self._class, self._name = "vsource", "source"
        if verb == "new":
            self._emit(verb, [target])
            self._emit("edit", [Word("", "vsource.source", '"'), *self._properties(rest[1:], after="bus1")])
        else:
            self._note("Edit Circuit does nothing in OpenDSS, and was left out; write Edit Vsource.source")

    def _batch_edit(self, rest: list[Word]) -> None:
        """The name is a regular expression, in which the case of a letter can matter."""
        self._select(target := _first(rest, "an object"))
        if self._class == "circuit":
            raise LineError("BatchEdit cannot edit a circuit; write Edit Vsource.source")
        pattern = target.split(".", 1)[-1]
        self._emit("batchedit", [Word("", f"{self._class}.{pattern}", '"'), *self._properties(rest[1:])])
        self._name = ""

    def _continue(self, rest: list[Word]) -> None:
        if not self._class:
            if not self._findings.errors:
                raise LineError("there is no object for this line to continue")
        elif not self._name:  # after BatchEdit it is the last of its class, which the engine knows
            self._emit("more", self._properties(rest))
        else:
            if self._copied and rest:
                self._note(
                    "a line that continues one with like= was applied to the new object; the OpenDSS engine applies "
                    "it to the one that was copied, so its results differ. Join the lines to make them agree"
                )
            self._define("edit", [Word("", f"{self._class}.{self._name}"), *rest])

    def _assign(self, found: list[Word]) -> None:
        """`Class.name.property=value`, where the class, or the class and the name, may be those of the last object."""
        target, _, name = found[0].name.rpartition(".")
        if target:
            self._select(target)
        self._continue([found[0]._replace(name=name), *found[1:]])

    def _properties(self, given: list[Word], after: str = "") -> list[Word]:
        """Each under its full name. A first value with no name is for the property that follows `after`."""
        names, kept, ended = self._language.properties[self._class], [], False
        position = names.index(after) if after else -1
        for word in given:
            if not word.value and not word.name:
                ended = True
                continue
            name = completed(word.name, names) if word.name else next(iter(names[position + 1 :]), None)
            if name is None and word.name:
                raise LineError(f'{self._class} has no property "{word.name}"')
            if name is None:
                raise LineError(f'{self._class} has no property left for the value "{word.value[:40]}"')
            position = names.index(name)
            writes = name == "action" and self._class in vocabulary.WRITING_CLASSES
            ended = ended or not word.value
            if ended and word.value:
                self._note(f"OpenDSS reads a line only up to an empty value or a stray comma, so {name} was left out")
            elif name in vocabulary.UNSAFE_PROPERTIES or (writes and not self._normalises(word)):
                self._note(f"the property {name} was left out, as it could load a library or write a file")
            elif (self._class, name) == ("fuse", "action") and word.value:
                kept.append(_fuse_state(word))
            elif (self._class, name) == ("xycurve", "points") and word.value.strip():
                arrays = as_arrays(word, self._curve_sizes.get(self._name))
                kept += [self._for_engine(array) for array in arrays]
            elif word.value.strip():
                kept.append(self._for_engine(word._replace(name=name)))
                self._remember(kept[-1])
        return kept

    def _remember(self, word: Word) -> None:
        """Keep what a property of the present object means for later lines, or for the object's rating."""
        if word.name == "like":
            self._copied = True
        elif (self._class, word.name) == ("xycurve", "npts"):
            self._curve_sizes[self._name] = int(word.value)
        elif (self._class, word.name) == ("line", "normamps"):
            with contextlib.suppress(ValueError):  # in-line maths is left to the engine
                self._script.line_amps[f"line.{self._name}"] = float(word.value)
        elif self._class in ("transformer", "autotrans") and word.name in ("normamps", "ratings"):
            self._note(f"OpenDSS rates a transformer by its normhkva, so its {word.name} has no effect")

    def _clear(self) -> None:
        self._script.line_amps.clear()
        self._curve_sizes.clear()
        self._emit("clear")

    def _normalises(self, action: Word) -> bool:
        return self._class == "loadshape" and action.value.lower().startswith("n")

    def _for_engine(self, word: Word) -> Word:
        """The word, with a size checked, and a file that it names replaced by the copy that the engine will have."""
        word = self._limits.checked(word, self._place)
        if word.name in vocabulary.FILE_PROPERTIES:
            return Word(word.name, self._copy(word.value))
        first, *rest = (words(word.value) if "=" in word.value else []) or [Word("", "")]
        if kind := completed(first.name, vocabulary.ARRAY_FILES):
            options = [f"{option.name}={option.value}" for option in rest if option.value.isalnum()]
            return Word(
                word.name, " ".join([f"{kind}={self._copy(self._variables.substituted(first).value)}", *options]), "("
            )
        return word

    def _copy(self, name: str) -> str:
        path = self._find(name)
        if path not in self._copies:
            if path.stat().st_size > MAX_FILE_MB * 1e6:
                raise LineError(f"{path} is over the limit of {MAX_FILE_MB} MB")
            self._limits.count_file(self._resolved(path), self._place)
            self.files[path], self._copies[path] = None, f"data{len(self._copies)}"
            self._script.data[self._copies[path]] = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        return self._copies[path]

    def _find(self, name: str, *suffixes: str) -> Path:
        for suffix in ("", *suffixes):
            if (path := self._found(name + suffix, self._folder)) and path.is_file():
                if paths.is_foreign(name):
                    self._note("a path from another computer was looked for beside the script")
                return path
        raise LineError(f'there is no file "{name}" in {self._folder}')

    def _set(self, rest: list[Word]) -> None:
        for word in rest:
            if not word.name and word is not rest[0]:  # as in `Set hour=0 ' a remark`, which Windows lets pass
                self._leave_out(f"the value {word.value.strip()[:20]!r}")
                continue
            if (option := completed(word.name, self._language.options)) is None:
                raise LineError(f'Set has no option "{word.name or word.value}"')
            if option in vocabulary.OPTIONS:
                self._emit("set", [self._for_engine(word._replace(name=option))])
            elif option in ("object", "element"):
                self._select(word.value)
            elif option in ("class", "type"):
                self._select(f"{word.value}.")
            elif option == "datapath":
                self._change_folder(word.value)
            elif option == "mode":
                self._set_mode(word.value)
            else:
                if option in ("stepsize", "h") and _STEP_SIZE.fullmatch(word.value.strip()):
                    self._note_clock(f"stepsize={word.value.strip()}")
                self._leave_out(f"set {option}")

    def _set_mode(self, written: str) -> None:
        """A mode in which elements do not follow their shapes counts as a snapshot."""
        mode = vocabulary.time_mode(written)
        self._script.time_mode = mode or self._script.time_mode
        self._note_clock(f"mode={mode or 'snapshot'}")
        if not written.lower().startswith("s"):
            self._leave_out("set mode")

    def _note_clock(self, setting: str) -> None:
        script = self._script
        script.clock_commands.setdefault(len(script.commands), []).append(ScriptCommand(f"set {setting}", self._place))

    def _solve(self, rest: list[Word]) -> None:
        """Always a snapshot, as the mode is never set. It lets the controls settle where the script has them settle."""
        self._set(rest)
        self._emit("solve")

    def _include(self, rest: list[Word], stay: bool) -> None:
        path, folder = self._find(_first(rest, "a file"), ".dss"), self._folder
        if self._resolved(path) in self._open:
            raise LineError(f"{path.name} is already being read, so the script would never end")
        if len(self._open) > MOST_NESTED:
            raise FeederError(f"{self._place}: the redirects are over the limit of {MOST_NESTED} deep")
        self._limits.count("redirects", 1, self._place)
        self._read(path)
        self._folder = path.parent if stay else folder

    def _change_folder(self, name: str) -> None:
        if (folder := self._found(name, self._folder)) and folder.is_dir():
            self._folder = folder
        else:
            self._note("a folder that does not exist here was passed over")

    def _coordinates(self, rest: list[Word], latitude_first: bool) -> None:
        try:
            path = self._find(_first(rest, "a file"))
        except LineError:
            return self._note("a file of coordinates is missing, and was passed over")
        places, unread = read_coordinates(self._text(path))
        if unread:
            self._findings.notice(f"line(s) {listing(unread)} of {path.name} hold no bus with two coordinates")
        self._script.coordinates.update({bus: (b, a) if latitude_first else (a, b) for bus, (a, b) in places.items()})
        return None

    def _set_coordinates(self, rest: list[Word]) -> None:
        given = {word.name[:1].lower() or key: word.value for key, word in zip("bxy", rest, strict=False)}
        places, _ = read_coordinates(" ".join(given.get(key, "") for key in "bxy"))
        self._script.coordinates.update(places)


def _first(rest: list[Word], what: str) -> str:
    if not rest or not rest[0].value:
        raise LineError(f"the command needs {what}")
    return rest[0].value


def _fuse_state(action: Word) -> Word:
    """What a fuse's `action` means. The engine damages its own memory when it is given that property."""
    if not action.value.lower().startswith(("o", "c")):
        raise LineError(f'a fuse\'s action is open or close, not "{action.value[:40]}"')
    return Word("state", " ".join(action.value[0] * _FUSE_PHASES), "[")


def _plain(word: Word) -> Word:
    if "=" in word.value:
        raise LineError(f"{word.written[:60]} cannot stand here")
    return word
