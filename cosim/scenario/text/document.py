"""Read a scenario's YAML file or map, and merge in the files that it extends and any overrides.

The resulting `Document` remembers the file and line of each value, so that every message can name its place.
"""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cosim.errors import InputError, spelled
from cosim.files.arguments import argument_error, as_path
from cosim.files.decoding import decode
from cosim.scenario.text.bundle import bundled, is_study, parts
from cosim.scenario.text.python_values import Translator, is_network
from cosim.scenario.text.yaml_text import KeyPath, parse, spell

#: The largest YAML file that is read [bytes]. It is far above what a scenario needs.
LARGEST_FILE_BYTES = 5_000_000
#: The most files that one scenario may extend, directly or not.
_MOST_FILES = 50
#: The name of a scenario that is given as a map, and so has no file name.
_MAP_NAME = "scenario"

Overrides = Mapping[str, Any] | Iterable[str]


def suggest(word: str, known: Iterable[str]) -> str:
    """Return `; did you mean "x"?` if `word` is close to one of `known`, and otherwise an empty text."""
    by_case = {name.lower(): name for name in known}
    near = difflib.get_close_matches(word.lower(), by_case, n=1)
    return f'; did you mean "{by_case[near[0]]}"?' if near else ""


@dataclass(frozen=True)
class Origin:
    """An origin says where a value was written."""

    place: str  #: such as `feeder.yaml:14`
    folder: Path  #: where its relative paths start
    file: Path | None = None

    @property
    def is_bundled(self) -> bool:
        """Return whether the value comes from a bundled scenario or study."""
        return self.file in bundled().values()

    @property
    def is_part(self) -> bool:
        """Return whether the value comes from a bundled part."""
        return self.file in parts().values()


@dataclass
class Document:
    """A document holds a scenario's plain data, the origin of each value, and the mistakes and notices so far."""

    name: str
    data: dict[str, Any]
    origins: dict[KeyPath, Origin]
    problems: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    #: Whether a value may be a network or a class, which only a run in this process can use.
    takes_objects: bool = False

    def origin(self, path: KeyPath) -> Origin:
        """Return where the value at `path`, or else the nearest map above it, was written."""
        while path not in self.origins:
            path = path[:-1]
        return self.origins[path]

    def refuse(self, path: KeyPath, cause: str) -> None:
        """Record a mistake at the key `path`. `raise_problems` raises it later, with all the others."""
        self.problems.append(f"{self.origin(path).place}: {spell(path) or 'top level'}: {cause}")

    def raise_problems(self) -> None:
        """Raise every mistake found so far, in the order of their lines."""
        if self.problems:
            raise InputError(*sorted(dict.fromkeys(self.problems), key=_line_order))

    def override(self, overrides: Overrides, origin: Origin | None = None) -> None:
        """Apply `key.path=value` texts, or a map of key paths to values."""
        where = origin or Origin(spelled("overrides", "--set"), Path.cwd())
        for key, value in sorted(self._changes(overrides), key=lambda change: not change[0].endswith(".type")):
            try:
                path = self._resolve(key)
                translator = Translator(self.takes_objects)
                data = translator.plain(value, path)
                self.problems += [f"{where.place}: {spell(at)}: {cause}" for at, cause in translator.refusals]
                if not translator.refusals:
                    self._merge(path, data, {(): where}, ())
            except LookupError as error:
                self.problems.append(f"{where.place}: {key}: {error.args[0]}")

    def take(self, later: "Document") -> None:
        """Merge a later document over this one, which takes over its name."""
        for key, value in later.data.items():
            self._merge((key,), value, later.origins, (key,))
        self.name = later.name
        self.origins[()] = later.origins[()]
        self.problems += later.problems
        self.notices += later.notices
        self.files += later.files

    def _changes(self, overrides: Overrides) -> list[tuple[str, Any]]:
        if is_network(overrides) or not isinstance(overrides, Iterable):
            raise argument_error("overrides", 'a map such as {"controller.alpha": 50}', overrides)
        keys = [overrides] if isinstance(overrides, str) else list(overrides)
        expected = 'key paths such as "controller.alpha"' if isinstance(overrides, Mapping) else "a map, or texts"
        for key in keys:
            if not isinstance(key, str):
                raise argument_error("overrides", expected, key)
        return list(overrides.items()) if isinstance(overrides, Mapping) else self._parse_overrides(keys)

    def _parse_overrides(self, texts: Iterable[str]) -> list[tuple[str, Any]]:
        changes = []
        place = spelled("overrides", "--set")
        for text in texts:
            key, equals, value = text.partition("=")
            try:
                if not equals:
                    raise InputError(f"{place} {text}: expected key.path=value")
                data, _, problems = parse(value, f"{place} {key}")
                changes.append((key.strip(), data))
                self.problems += problems
            except InputError as error:
                self.problems += error.problems
        return changes

    def _resolve(self, key: str) -> KeyPath:
        """Return the path of an override's key. `ders[0].bus`, `ders.0.bus` and `ders.PV28.bus` all work."""
        path: list[str | int] = []
        here: Any = self.data
        for part in re.split(r"[.\[]", key.replace("]", "")):
            if not part:
                raise LookupError("expected a key path such as controller.alpha")
            if isinstance(here, list):
                names = [str(item.get("name")) if isinstance(item, dict) else None for item in here]
                by_name = names.index(part) if part in names else len(here)
                index = int(part) if part.isdecimal() else by_name
                if index >= len(here):
                    raise LookupError(f"{spell(tuple(path))} has {len(here)} items, counted from 0, and none is {part}")
                path.append(index)
                here = here[index]
            elif here is None or isinstance(here, dict):
                path.append(part)
                here = (here or {}).get(part)
            else:
                raise LookupError(f"{spell(tuple(path))} is a single value, and has no key {part}")
        return tuple(path)

    def _merge(self, path: KeyPath, value: Any, origins: dict[KeyPath, Origin], source: KeyPath) -> None:
        """Set the value at `path`. Maps are merged, and all else is replaced.

        A profile whose type changes loses its earlier keys. `source` is the value's path in `origins`.
        """
        holder: Any = self.data
        for depth, key in enumerate(path[:-1]):
            if isinstance(holder, dict) and holder.get(key) is None:
                holder[key] = {}
                self.origins[path[: depth + 1]] = origins[()]
            holder = holder[key]
        key = path[-1]
        old = holder[int(key)] if isinstance(holder, list) else holder.get(key)
        if isinstance(value, dict) and isinstance(old, dict):
            for name in sorted(value, key=lambda name: name != "type"):
                self._merge((*path, name), value[name], origins, (*source, name))
            return
        if (
            len(path) == 3
            and path[::2] == ("profiles", "type")
            and str(value).lower() != str(old or "stochastic").lower()
        ):
            holder.clear()
            self.origins[path[:2]] = origins.get(source[:-1], origins[()])
        holder[key] = value
        self.origins = {at: origin for at, origin in self.origins.items() if at[: len(path)] != path}
        self.origins[path] = origins[()]
        self.origins |= {
            path + at[len(source) :]: origin for at, origin in origins.items() if at[: len(source)] == source
        }


def _line_order(problem: str) -> tuple[str, int]:
    place = re.match(r"(.*?):(\d+): ", problem)
    return (place[1], int(place[2])) if place else (problem, 0)


def locate(name: str | Path, folder: Path, unless: Path | None = None, *, as_base: bool = False) -> Path:
    """Return the file at a path, or else the bundled file of that name.

    Args:
        name: a path or a bundled name.
        folder: where a relative path starts.
        unless: a file that gives way to the bundled one of its name, so that it can extend that one.
        as_base: whether the name stands under `extends`, where bundled parts are allowed too.
    """
    path = folder / Path(name).expanduser()
    known = bundled() | (parts() if as_base else {})
    try:
        if path.is_file() and (path.resolve() != unless or str(name) not in known):
            return path
        is_folder = path.is_dir()
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: not a usable path ({error})") from None
    if str(name) in known:
        return known[str(name)]
    if str(name) in parts():
        raise InputError(f"{name}: a part, which has no feeder; name it in a scenario: extends: [mine.yaml, {name}]")
    cause = "a folder, not a file" if is_folder else "no such file or bundled scenario"
    if as_base and "," in str(name):
        raise InputError(f"{name}: {cause}; several go in brackets, as in extends: [{name}]")
    listed = spelled(
        f" (those are {', '.join(name for name in known if not is_study(name))})", " (cosim scenarios lists them)"
    )
    raise InputError(f"{name}: {cause}{suggest(Path(name).stem, known) or listed}")


def read_file(path: Path) -> Document:
    """Return the document in one YAML file, without following its `extends`."""
    name = path.name if path in (bundled() | parts()).values() else str(path)
    try:
        with path.open("rb") as stream:
            raw = stream.read(LARGEST_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from None
    if len(raw) > LARGEST_FILE_BYTES:
        raise InputError(f"{name}: over the limit of {LARGEST_FILE_BYTES // 10**6} MB for a YAML file")
    text, notice = decode(raw, name)
    document = read_text(text, name, path.parent.resolve(), path)
    document.files.append(path.resolve())
    document.notices += [notice] if notice else []
    return document


def read_text(text: str, name: str, folder: Path, file: Path | None = None) -> Document:
    """Return the document in a YAML text. Messages call it `name`, and its relative paths start in `folder`."""
    data, lines, problems = parse(text, name)
    if not isinstance(data, dict):
        raise InputError(f"{name}:1: expected keys and values, such as `grid: {{source: ieee33}}`")
    origins = {at: Origin(f"{name}:{line}", folder, file) for at, line in lines.items()}
    return Document(name, data, origins, problems)


def read_argument(scenario: Any) -> tuple[Document, str]:
    """Return the document for a caller's map, path or bundled name, and the name of its runs."""
    if isinstance(scenario, Mapping) and not is_network(scenario):
        document = _read_map(scenario)
        name = _MAP_NAME
    else:
        hint = '; a network goes in {"grid": {"source": net}}' if is_network(scenario) else ""
        path = as_path("scenario", scenario, "a map, a path or a bundled name", hint)
        file = locate(scenario if isinstance(scenario, str) else path, Path())
        document = read_scenario(file)
        name = file.stem
    document.takes_objects = True
    return document, name


def _read_map(scenario: Mapping[str, Any]) -> Document:
    translator = Translator(takes_objects=True)
    top = Document(_MAP_NAME, translator.plain(scenario, ()), {(): Origin(_MAP_NAME, Path.cwd())})
    for path, cause in translator.refusals:
        top.refuse(path, cause)
    top.raise_problems()
    return _on_its_bases(top, Path(), (), [])


def read_scenario(path: Path) -> Document:
    """Return the document of a scenario file, merged over the files that it `extends`."""
    return _on_its_bases(read_file(path), path.parent, (path.resolve(),), [path])


def _on_its_bases(top: Document, folder: Path, chain: tuple[Path, ...], read: list[Path]) -> Document:
    """Return a document merged over those that it extends.

    `chain` holds the files that led here, to detect a loop. `read` holds all files so far, to limit their number.
    """
    named = top.data.pop("extends", None)
    if named is None:
        return top
    places: dict[KeyPath, Any] = {("extends",): named}
    if isinstance(named, list):
        places = {("extends", index): name for index, name in enumerate(named)}
    paths = []
    for place, name in places.items():
        try:
            paths.append(_base(name, folder, chain, read))
        except InputError as error:
            top.refuse(place, str(error))
    if len(paths) < len(places):
        raise InputError(*top.problems)
    bases = [_on_its_bases(read_file(path), path.parent, (*chain, path.resolve()), read) for path in paths]
    layers = [*bases, top]
    whole = layers[0]
    for layer in layers[1:]:
        whole.take(layer)
    return whole


def _base(name: Any, folder: Path, chain: tuple[Path, ...], read: list[Path]) -> Path:
    """Return the file that one name under `extends` stands for, and add it to `read`."""
    if not isinstance(name, str):
        raise InputError("expected a path or a bundled name, or one list of them")
    path = locate(name, folder, unless=chain[-1] if chain else None, as_base=True)
    if path.resolve() in chain:
        raise InputError("the files extend each other in a loop: " + " → ".join(p.name for p in (*chain, path)))
    if len(read) >= _MOST_FILES:
        raise InputError(f"over {_MOST_FILES} files extend one another")
    read.append(path)
    return path
