"""Rewrite a user's OpenDSS script as a list of commands that are safe to run.

The engine never sees the user's text. Each line is parsed here, and written again with every command, class and
property under its full name. No abbreviation, position or variable can then mean something else to the engine than it
did to the checks. `vocabulary` lists what is passed on, and `limits` bounds its size.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path

from grid_models.ac.opendss.engine import Script, ScriptCommand, language
from grid_models.errors import FeederError
from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.feeder_file import MAX_FILE_MB, FeederFile, load_file
from grid_models.readers.opendss import paths, vocabulary
from grid_models.readers.opendss.limits import MAX_REDIRECT_DEPTH, ScriptLimits
from grid_models.readers.opendss.syntax import LineError, Word, curve_arrays, full_name, lines, read_coordinates, words
from grid_models.readers.opendss.variables import Variables

#: Characters that no word of a script holds. They show that a file is binary or damaged.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f]")
#: Padding, page breaks, and the marks left where files were joined. They are dropped between words only.
_STRAY = re.compile(r"(?<!\S)[\x00\x0b\x0c\x1a\ufeff]+|(?<![\x00\x1a])[\x00\x0b\x0c\x1a]+(?![^\s,)\]!])")
#: A plain time step: a number, with h, m or s for its unit or with none.
_STEP_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?[hms]?", re.ASCII)
#: The most phases that the engine gives a fuse.
_FUSE_PHASES = 6


class ScriptReader:
    """The reader goes through one script and the files that it names, which `files` lists in the order of reading.

    It tracks what the engine would: the current folder, the active object and the variables. The handler of a command
    takes `rest`, the words that follow the command's name.
    """

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.files: dict[Path, None] = {}
        self._diagnostics = diagnostics
        self._language = language()
        self._script = Script(diagnostics.file)
        self._variables = Variables()
        self._limits = ScriptLimits()
        # These two are cached, because a script may name the same file very often.
        self._found = cache(paths.find)
        self._resolved = cache(Path.resolve)
        self._copies: dict[Path, str] = {}  # the name under which the engine gets each data file
        self._left_out: dict[str, list[str]] = defaultdict(list)
        self._repairs: dict[str, list[str]] = defaultdict(list)
        self._open_files: list[Path] = []  # the files that are being read, resolved
        self._folder = Path()
        self._place = str(diagnostics.file)
        self._class = ""  # the class of the active object, which `~` continues
        self._name = ""  # its name
        self._copied = False  # whether that object was last given `like`
        self._curve_sizes: dict[str, int] = {}  # the `npts` of each XYCurve that has stated it
        self._commands: dict[str, Callable[[list[Word]], None]] = {
            "new": lambda rest: self._define("new", rest),
            "edit": lambda rest: self._define("edit", rest),
            "batchedit": self._batch_edit,
            **dict.fromkeys(("more", "m", "~"), self._continue),
            "select": lambda rest: self._select(_first_value(rest, "an object")),
            "set": self._set,
            "solve": self._solve,
            "redirect": lambda rest: self._include(rest, stay=False),
            "compile": lambda rest: self._include(rest, stay=True),
            "cd": lambda rest: self._change_folder(_first_value(rest, "a folder")),
            "buscoords": lambda rest: self._read_coordinates_file(rest, latitude_first=False),
            "latlongcoords": lambda rest: self._read_coordinates_file(rest, latitude_first=True),
            "setbusxy": self._set_coordinates,
            **dict.fromkeys(("clear", "clearall"), lambda rest: self._clear()),
        }

    def read(self, path: Path) -> Script:
        """Return the checked commands of the script at `path`, or raise its errors together."""
        self._read(path)
        self._diagnostics.raise_errors()
        left_out = [f"{what} ({listing(places)})" for what, places in self._left_out.items()]
        if left_out:
            self._diagnostics.notice(f"these do not build the circuit, and were left out: {', '.join(left_out)}")
        for repair, places in self._repairs.items():
            self._diagnostics.notice(f"{repair} ({listing(places)})")
        return self._script

    def _read(self, path: Path) -> None:
        """Read one script file. An error in a line is recorded, and reading goes on with the next line."""
        self._open_files.append(self._resolved(path))
        self._folder = path.parent
        text = self._text(path)
        for number, line in lines(text):
            self._place = f"{path}:{number}"
            try:
                self._read_line(line)
            except LineError as error:
                self._diagnostics.errors.append(f"{path}:{number}: {error}")
                self._class = ""
                self._name = ""
        self._open_files.pop()

    def _text(self, path: Path) -> str:
        """Return a file's text, and count it against the limits. Only the main script must not be empty."""
        self.files[path] = None
        own = Diagnostics(str(path), self._diagnostics.notices)
        if len(self.files) > 1 and path.stat().st_size < MAX_FILE_MB * 1e6 and not path.read_bytes().strip():
            return ""
        file: FeederFile = load_file(path, None, own)
        text = file.text(own)
        self._limits.count_file(self._resolved(path), self._place)
        self._limits.count("lines", text.count("\n") + 1, self._place)
        return text

    def _read_line(self, line: str) -> None:
        """Parse one line, and handle its command, pass it on, leave it out or refuse it."""
        found = words(line)
        cleaned = _STRAY.sub("", line)
        if cleaned != line and words(cleaned) != found:
            self._note_repair("a NUL byte or another stray control character was dropped")
            found = words(cleaned)
        if any(_CONTROL_CHARACTERS.search(word.name + word.value) for word in found):
            raise FeederError(f"{self._place}: this is not the text of an OpenDSS script")
        if not found:
            return None
        first, *rest = found
        if first.name:
            return self._assign([self._variables.substituted(word) for word in found])
        command = full_name(self._variables.substituted(first).value, self._language.commands)
        if command is None:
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
            self._select(_first_value(rest, "an object"))
            rest[0] = Word("", f"{self._class}.{self._name}", '"')
        return self._emit(command, [_without_assignment(word) for word in rest])

    def _emit(self, command: str, arguments: list[Word] | None = None) -> None:
        """Add a command to those that the engine will run."""
        parts = [command]
        for word in arguments or []:
            written = f"{word.name}={word.written}" if word.name else word.written
            if words(written) != [word] and word.value:  # the engine must split it just as it was checked
                raise LineError(f"the quotes of {written[:60]} cannot be read")
            parts.append(written)
        self._script.commands.append(ScriptCommand(" ".join(parts), self._place))

    def _leave_out(self, what: str) -> None:
        """Record that a command or option on this line is not passed on, for one notice at the end."""
        self._left_out[what].append(Path(self._place).name)

    def _note_repair(self, repair: str) -> None:
        """Record a repair on this line. Equal repairs share one notice."""
        self._repairs[repair].append(Path(self._place).name)

    def _select(self, target: str) -> None:
        """Make `Class.name` the active object. A name alone keeps the active class."""
        kind, dot, name = target.partition(".")
        if dot:
            kind = kind.lower()
        else:
            kind = self._class
            name = target
        if kind != "circuit" and kind not in self._language.properties:
            raise LineError(f'"{target}" names no class that this engine has; write Class.name, as in Line.{name}')
        self._class = kind
        self._name = name.lower()
        self._copied = False

    def _define(self, verb: str, rest: list[Word]) -> None:
        """Handle New or Edit, as `verb` says. The properties of a new circuit belong to its `Vsource.source`."""
        self._select(_first_value(rest, "an object"))
        target = Word("", f"{self._class}.{self._name}", '"')
        if self._class != "circuit":
            self._emit(verb, [target, *self._properties(rest[1:])])
            return
        self._class = "vsource"
        self._name = "source"
        if verb == "new":
            self._emit(verb, [target])
            self._emit("edit", [Word("", "vsource.source", '"'), *self._properties(rest[1:], after="bus1")])
        else:
            self._note_repair("Edit Circuit does nothing in OpenDSS, and was left out; write Edit Vsource.source")

    def _batch_edit(self, rest: list[Word]) -> None:
        """Handle BatchEdit. Its name is a regular expression, so the case of its letters is kept."""
        target = _first_value(rest, "an object")
        self._select(target)
        if self._class == "circuit":
            raise LineError("BatchEdit cannot edit a circuit; write Edit Vsource.source")
        pattern = target.split(".", 1)[-1]
        self._emit("batchedit", [Word("", f"{self._class}.{pattern}", '"'), *self._properties(rest[1:])])
        self._name = ""

    def _continue(self, rest: list[Word]) -> None:
        """Handle More or `~`, which set further properties of the active object."""
        if not self._class:
            if not self._diagnostics.errors:
                raise LineError("there is no object for this line to continue")
        elif not self._name:  # after BatchEdit it is the last of its class, which the engine knows
            self._emit("more", self._properties(rest))
        else:
            if self._copied and rest:
                self._note_repair(
                    "a line that continues one with like= was applied to the new object; the OpenDSS engine applies "
                    "it to the one that was copied, so its results differ. Join the lines to make them agree"
                )
            self._define("edit", [Word("", f"{self._class}.{self._name}"), *rest])

    def _assign(self, found: list[Word]) -> None:
        """Handle `Class.name.property=value`. A class or a name that is left out is that of the active object."""
        target, _, name = found[0].name.rpartition(".")
        if target:
            self._select(target)
        self._continue([found[0]._replace(name=name), *found[1:]])

    def _properties(self, given: list[Word], after: str = "") -> list[Word]:
        """Return the active object's properties that the engine may be given, each under its full name.

        Parameters
        ----------
        given
            The words as written. A value with no name belongs to the property that follows the previous one.
        after
            The property that counts as the previous one for the first word.
        """
        names = self._language.properties[self._class]
        kept = []
        ended = False  # whether an empty value has been met, at which the engine stops reading the line
        position = names.index(after) if after else -1
        for word in given:
            if not word.value and not word.name:
                ended = True
                continue
            if word.name:
                name = full_name(word.name, names)
            else:
                name = names[position + 1] if position + 1 < len(names) else None
            if name is None and word.name:
                raise LineError(f'{self._class} has no property "{word.name}"')
            if name is None:
                raise LineError(f'{self._class} has no property left for the value "{word.value[:40]}"')
            position = names.index(name)
            writes_file = name == "action" and self._class in vocabulary.WRITING_CLASSES
            ended = ended or not word.value
            if ended and word.value:
                self._note_repair(
                    f"OpenDSS reads a line only up to an empty value or a stray comma, so {name} was left out"
                )
            elif name in vocabulary.UNSAFE_PROPERTIES or (writes_file and not self._normalises(word)):
                self._note_repair(f"the property {name} was left out, as it could load a library or write a file")
            elif (self._class, name) == ("fuse", "action") and word.value:
                kept.append(_fuse_state(word))
            elif (self._class, name) == ("xycurve", "points") and word.value.strip():
                arrays = curve_arrays(word, self._curve_sizes.get(self._name))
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
            self._note_repair(f"OpenDSS rates a transformer by its normhkva, so its {word.name} has no effect")

    def _clear(self) -> None:
        """Handle Clear, which also discards what was remembered of the circuit's objects."""
        self._script.line_amps.clear()
        self._curve_sizes.clear()
        self._emit("clear")

    def _normalises(self, action: Word) -> bool:
        """Tell whether an `action` normalises a load shape, and so writes no file."""
        return self._class == "loadshape" and action.value.lower().startswith("n")

    def _for_engine(self, word: Word) -> Word:
        """Return the word with any size checked, and any file name replaced by that of the engine's copy."""
        word = self._limits.checked(word, self._place)
        if word.name in vocabulary.FILE_PROPERTIES:
            return Word(word.name, self._copy_data_file(word.value))
        inner = words(word.value) if "=" in word.value else []
        if not inner:
            return word
        first, *rest = inner
        kind = full_name(first.name, vocabulary.ARRAY_FILES)
        if not kind:
            return word
        # The value is an array that comes from a file, as in mult=(file=day.csv column=2).
        options = [f"{option.name}={option.value}" for option in rest if option.value.isalnum()]
        copy = self._copy_data_file(self._variables.substituted(first).value)
        return Word(word.name, " ".join([f"{kind}={copy}", *options]), "(")

    def _copy_data_file(self, name: str) -> str:
        """Store a data file's bytes with the script, once, and return the name under which the engine finds them."""
        path = self._find(name)
        if path not in self._copies:
            if path.stat().st_size > MAX_FILE_MB * 1e6:
                raise LineError(f"{path} is over the limit of {MAX_FILE_MB} MB")
            self._limits.count_file(self._resolved(path), self._place)
            self.files[path] = None
            self._copies[path] = f"data{len(self._copies)}"
            self._script.data[self._copies[path]] = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        return self._copies[path]

    def _find(self, name: str, *suffixes: str) -> Path:
        """Return the file that the script names, trying the name as it is and then with each of `suffixes`."""
        for suffix in ("", *suffixes):
            path = self._found(name + suffix, self._folder)
            if path and path.is_file():
                if paths.is_foreign(name):
                    self._note_repair("a path from another computer was looked for beside the script")
                return path
        raise LineError(f'there is no file "{name}" in {self._folder}')

    def _set(self, rest: list[Word]) -> None:
        """Handle Set. The options that bear on a power flow are passed on."""
        for word in rest:
            if not word.name and word is not rest[0]:  # as in `Set hour=0 ' a remark`, which Windows lets pass
                self._leave_out(f"the value {word.value.strip()[:20]!r}")
                continue
            option = full_name(word.name, self._language.options)
            if option is None:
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
        """Record the solution mode. Any mode in which elements do not follow their load shapes counts as a snapshot."""
        mode = vocabulary.time_mode(written)
        self._script.time_mode = mode or self._script.time_mode
        self._note_clock(f"mode={mode or 'snapshot'}")
        if not written.lower().startswith("s"):
            self._leave_out("set mode")

    def _note_clock(self, setting: str) -> None:
        """Record a setting of the time-series mode or step, with its position among the commands."""
        script = self._script
        script.clock_commands.setdefault(len(script.commands), []).append(ScriptCommand(f"set {setting}", self._place))

    def _solve(self, rest: list[Word]) -> None:
        """Handle Solve as a snapshot power flow, so that regulators and capacitors act at this point of the script."""
        self._set(rest)
        self._emit("solve")

    def _include(self, rest: list[Word], stay: bool) -> None:
        """Read another script. Compile stays in that script's folder (`stay`), whereas Redirect returns."""
        path = self._find(_first_value(rest, "a file"), ".dss")
        folder = self._folder
        if self._resolved(path) in self._open_files:
            raise LineError(f"{path.name} is already being read, so the script would never end")
        if len(self._open_files) > MAX_REDIRECT_DEPTH:
            raise FeederError(f"{self._place}: the redirects are over the limit of {MAX_REDIRECT_DEPTH} deep")
        self._limits.count("redirects", 1, self._place)
        self._read(path)
        self._folder = path.parent if stay else folder

    def _change_folder(self, name: str) -> None:
        """Handle CD and `Set datapath=`, which change the folder in which files are looked for."""
        folder = self._found(name, self._folder)
        if folder and folder.is_dir():
            self._folder = folder
        else:
            self._note_repair("a folder that does not exist here was skipped")

    def _read_coordinates_file(self, rest: list[Word], latitude_first: bool) -> None:
        """Handle BusCoords, or LatLongCoords if `latitude_first`. Coordinates are stored as (x, y)."""
        try:
            path = self._find(_first_value(rest, "a file"))
        except LineError:
            return self._note_repair("a file of coordinates is missing, and was skipped")
        places, unread = read_coordinates(self._text(path))
        if unread:
            self._diagnostics.notice(f"line(s) {listing(unread)} of {path.name} hold no bus with two coordinates")
        for bus, (first, second) in places.items():
            self._script.coordinates[bus] = (second, first) if latitude_first else (first, second)
        return None

    def _set_coordinates(self, rest: list[Word]) -> None:
        """Handle SetBusXY, whose bus, x and y may be given by name or by position."""
        given = {word.name[:1].lower() or key: word.value for key, word in zip("bxy", rest, strict=False)}
        places, _ = read_coordinates(" ".join(given.get(key, "") for key in "bxy"))
        self._script.coordinates.update(places)


def _first_value(rest: list[Word], what: str) -> str:
    """Return the value of a command's first word. `what` says in the error what is missing."""
    if not rest or not rest[0].value:
        raise LineError(f"the command needs {what}")
    return rest[0].value


def _fuse_state(action: Word) -> Word:
    """Return the `state` that equals a fuse's `action`. The engine corrupts its memory when given `action`."""
    if not action.value.lower().startswith(("o", "c")):
        raise LineError(f'a fuse\'s action is open or close, not "{action.value[:40]}"')
    return Word("state", " ".join(action.value[0] * _FUSE_PHASES), "[")


def _without_assignment(word: Word) -> Word:
    """Return a word whose value holds no equals sign, which the engine could read as a further property."""
    if "=" in word.value:
        raise LineError(f"{word.written[:60]} cannot stand here, because it holds an equals sign")
    return word
