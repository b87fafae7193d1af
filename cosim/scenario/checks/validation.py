"""Validate a document against a pydantic schema, and reword pydantic's errors so that a person can act on them."""

import copy
import re
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from cosim.scenario.checks import hints
from cosim.scenario.schema import Settings
from cosim.scenario.text.document import Document
from cosim.scenario.text.yaml_text import KeyPath, spell
from grid_models.readers import is_script

#: How a message names each expected type, by the first word of pydantic's error type.
_EXPECTED = {
    "float": "a number",
    "int": "a whole number",
    "bool": "true or false",
    "string": "text (put it in quotes)",
    "list": "a list, such as [1, 2]",
    "dict": "keys and values",
    "model": "keys and values",
}
#: The key whose value users may write in place of its section, as in `grid: ieee33`.
_MAIN_KEYS = {"grid": "source", "controller": "type", "plant": "model"}


def report(document: Document, schema: type[BaseModel], error: ValidationError) -> list[KeyPath]:
    """Add each of pydantic's findings to the document's problems, and return where they are."""
    paths = []
    for finding in _findings(error):
        path = _path(document.data, finding)
        paths.append(path)
        document.refuse(path, _explain(finding, schema))
    return paths


def validate(document: Document) -> tuple[Settings | None, dict[str, list[int]], set[str | int]]:
    """Return the settings, the original position of each list item in them, and the sections with a mistake.

    Mistakes are added to the document. What is wrong is then left out, so that the checks that need the feeder can
    still run on the rest. The settings are None if nothing valid is left.
    """
    data = copy.deepcopy(document.data)
    kept = {key: list(range(len(value))) for key, value in data.items() if isinstance(value, list)}
    broken: set[str | int] = set()
    source = data["grid"].get("source") if isinstance(data.get("grid"), dict) else None
    context = {"numbered_buses": not is_script(str(source), document.origin(("grid", "source")).folder)}
    for attempt in range(5):
        try:
            return Settings.model_validate(data, context=context), kept, broken
        except ValidationError as error:
            paths = report(document, Settings, error) if attempt == 0 else [_path(data, f) for f in _findings(error)]
        broken |= {path[0] for path in paths if path}
        if ("grid", "source") in paths or ("grid",) in paths:
            break
        for path in sorted({path[: 3 if attempt == 0 else 2] for path in paths if path}, key=_last_first, reverse=True):
            _remove(data, path, kept)
        data.setdefault("ders", [])
    return None, kept, broken


def _findings(error: ValidationError) -> list[ErrorDetails]:
    """Return pydantic's errors, except for defaults that could not be worked out because of another mistake."""
    return [finding for finding in error.errors() if finding["type"] != "default_factory_not_called"]


def _last_first(path: KeyPath) -> list[tuple[int, str]]:
    """Return a sort key by which, in reverse, later list items are removed before earlier ones."""
    return [(key, "") if isinstance(key, int) else (-1, key) for key in path]


def _remove(data: Any, path: KeyPath, kept: dict[str, list[int]]) -> None:
    """Remove an invalid key or list item from the data, and keep `kept` in step."""
    for key in path[:-1]:
        data = data[key]
    if isinstance(data, dict):
        data.pop(path[-1], None)
    elif len(path) == 2:
        del data[path[-1]], kept[str(path[0])][int(path[-1])]


def _path(data: Any, finding: ErrorDetails) -> KeyPath:
    """Return an error's key path, without the names that pydantic gives to the members of a union."""
    path: list[str | int] = []
    for key in finding["loc"]:
        children = dict(enumerate(data)) if isinstance(data, list) else data
        if isinstance(children, dict) and key in children:
            path.append(key)
            data = children[key]
    missing = [finding["loc"][-1]] if finding["type"] == "missing" else []
    return (*path, *missing, *(["type"] if finding["type"] == "union_tag_invalid" else []))


def _explain(finding: ErrorDetails, schema: type[BaseModel]) -> str:
    """Return one of pydantic's errors in plain words, with a hint if there is one."""
    kind = finding["type"]
    value = finding["input"]
    context = finding.get("ctx", {})
    shown = _show(value)
    key = next((key for key in reversed(finding["loc"]) if isinstance(key, str)), "")
    if kind == "extra_forbidden":
        known = _keys_at(schema, finding["loc"][:-1])
        return "unknown key" + hints.for_key(key, known, _places_in_words(key, schema))
    if kind == "missing":
        return "this key is required"
    if kind == "value_error":
        return str(context["error"])
    if kind == "union_tag_not_found":
        return 'the key "type" is required' if isinstance(value, dict) else f"expected keys and values, not {shown}"
    if kind in ("literal_error", "union_tag_invalid"):
        choices = re.findall(r"\b(?!or\b)\w+", context.get("expected") or context["expected_tags"])
        word = value["type"] if kind == "union_tag_invalid" else value
        return f"{_show(word)} is not one of {', '.join(choices)}{hints.for_word(str(word), choices)}"
    if kind == "finite_number":
        return f"expected a finite number, not {shown}"
    if kind.endswith(("_parsing", "_type", "_from_float")) and kind.split("_")[0] in _EXPECTED:
        return f"expected {_EXPECTED[kind.split('_')[0]]}, not {shown}{_hint_at_type(kind, key, value)}"
    if kind == "string_pattern_mismatch":
        return "a name cannot hold control characters"
    message = re.sub(r"^(Input|String|List|Value) should", "must", finding["msg"]).replace(" after validation", "")
    if kind == "less_than_equal":
        return f"{message}, not {shown}{hints.for_large_number(key, float(value), context['le'])}"
    return message if kind.startswith("too_") else f"{message}, not {shown}"


def _hint_at_type(kind: str, key: str, value: Any) -> str:
    if not isinstance(value, str):
        return ""
    if kind.startswith("model") and key in _MAIN_KEYS:
        return f"; write {key}: {{{_MAIN_KEYS[key]}: {_show(value)}}}"
    return hints.for_number_as_text(key, value) if kind.startswith(("float", "int")) else ""


def _places_in_words(key: str, schema: type[BaseModel]) -> list[str]:
    """Return each section that has a key. Its types are named if only some of them have the key."""
    sections = list(_all_sections(schema))
    places = []
    for path in dict.fromkeys(path for path, section in sections if key in section.model_fields):
        here = [section for at, section in sections if at == path]
        having = [section for section in here if key in section.model_fields]
        place = f"under {spell(path)}" if path else "at the top level"
        if len(having) < len(here):
            kinds = [kind for section in having for kind in get_args(section.model_fields["type"].annotation)]
            place += f", with type {' or '.join(kinds)}"
        places.append(place)
    return places


def _all_sections(section: type[BaseModel], path: KeyPath = ()) -> Iterator[tuple[KeyPath, type[BaseModel]]]:
    """Yield a section and all that are below it, each with its place."""
    yield path, section
    for name, field in section.model_fields.items():
        for inner in _sections(field.annotation):
            yield from _all_sections(inner, (*path, name))


def _show(value: Any) -> str:
    """Return a value as a message quotes it, in at most 60 characters."""
    if value is None:
        return "an empty value"
    if isinstance(value, bool):
        return str(value).lower()
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _keys_at(schema: type[BaseModel], location: KeyPath) -> list[str]:
    """Return the keys of the section at one of pydantic's locations."""
    models = [schema]
    for key in location:
        if isinstance(key, str) and key.startswith("="):
            kinds = set(key[1:].split(" or "))
            models = [
                model for model in models if kinds & set(get_args(model.model_fields["type"].annotation))
            ] or models
        elif len(models) == 1 and key in models[0].model_fields:
            models = list(_sections(models[0].model_fields[str(key)].annotation))
    return list(dict.fromkeys(key for model in models for key in model.model_fields))


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections(argument)
