"""Find a controller's class: built in, in a user's file, or behind an entry point.

Throughout this module, `kind` is the text of `controller.type`.
"""

import hashlib
import sys
import threading
import traceback
from importlib.metadata import entry_points
from pathlib import Path
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

from cosim.errors import InputError
from cosim.scenario.checks import hints
from cosim.scenario.controller_schema import BUILT_IN
from cosim.scenario.text import given
from cosim.scenario.text.document import suggest

#: The group of entry points in which an installed package can register a controller.
ENTRY_POINT_GROUP = "pc_cosim.controllers"

#: This lets only one thread at a time load a user's file.
_LOADING = threading.Lock()
#: For each user's file that has loaded, by its module's name, the files beside it that it imported.
_HELPERS: dict[str, list[Path]] = {}


def file_of(kind: str) -> str | None:
    """Return the file in `FILE.py:CLASS`, or None for any other type of controller."""
    file = kind.rpartition(":")[0]
    return file if file.lower().endswith(".py") else None


def short_name(kind: str) -> str:
    """Return a controller's type without its file's folder."""
    return Path(kind).name if file_of(kind) else kind


def controller_class(kind: str) -> Any:
    """Return the class that `controller.type` names. For a file or an entry point, this runs the user's code."""
    if kind in BUILT_IN:
        return resolve_name(BUILT_IN[kind].path)
    if kind.startswith(given.PREFIX):
        raise InputError(given.missing_class(kind))
    installed = entry_points(group=ENTRY_POINT_GROUP)
    file = file_of(kind)
    if file:
        module = _run_file(Path(file))
        name = kind.rpartition(":")[2]
        if not hasattr(module, name):
            classes = [key for key, value in vars(module).items() if isinstance(value, type)]
            raise InputError(f'{file} has no class "{name}"{suggest(name, classes)}')
        found = getattr(module, name)
    elif kind in installed.names:
        try:
            found = installed[kind].load()
        except Exception as error:
            raise InputError(f'the entry point "{kind}" failed to load: {describe(error)}') from error
    else:
        known = [*BUILT_IN, *sorted(installed.names)]
        raise InputError(f'"{kind}" is not one of {", ".join(known)} or FILE.py:CLASS{hints.for_word(kind, known)}')
    return _with_step(found, kind)


def given_class(controller: given.GivenClass, address: str | None) -> Any:
    """Check and return a class that was given as an object. `address` is the scenario's `controller.connect`."""
    name = controller.controller.__name__
    if address:
        raise InputError(
            f"the class {name} lives in this process, so the server at {address} cannot run it; leave out "
            f"controller.connect, or put it in a file and name FILE.py:{name} here and to cosim serve"
        )
    return _with_step(controller.controller, name)


def _with_step(found: Any, name: str) -> Any:
    if not callable(getattr(found, "step", None)):
        raise InputError(f"{name} has no method step(observation)")
    return found


def code_file(kind: str, controller: type | None) -> str | None:
    """Return the file or notebook cell that holds a user's controller."""
    code = getattr(getattr(controller, "step", None), "__code__", None)
    return code.co_filename if code else file_of(kind)


def files_of(path: Path) -> list[Path]:
    """Return a controller's file, and the modules beside it that it imports as it loads."""
    return [path, *_HELPERS[_run_file(path).__name__]]


def describe(error: BaseException, file: str | None = None) -> str:
    """Return an exception as one line, with the last line of the user's `file` in its traceback."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"{type(error).__name__}: {error}" + (f" ({file}:{lines[-1]})" if lines else "")


def _run_file(path: Path) -> ModuleType:
    """Run a user's file as a module, once for each path and content, and return the module."""
    try:
        code = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    name = "cosim_plugin_" + hashlib.sha256(bytes(path) + code).hexdigest()[:16]
    with _LOADING:
        if name in _HELPERS:
            return sys.modules[name]
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        before = set(sys.modules)
        sys.path.append(str(path.parent))  # so that it can import the files beside it
        try:
            exec(compile(code, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise InputError(f"{path} failed to load: {describe(error, str(path))}") from error
        finally:
            sys.path.remove(str(path.parent))
        beside = {key: path.with_name(f"{key}.py") for key in set(sys.modules) - before if key.isidentifier()}
        beside = {key: file for key, file in beside.items() if getattr(sys.modules[key], "__file__", None) == str(file)}
        for key in beside:  # another controller may have a helper of the same name
            del sys.modules[key]
        _HELPERS[name] = sorted(beside.values())
        return module
