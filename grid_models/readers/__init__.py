"""Read a feeder from a file, or build one that is known by name.

`read_network` is the entry point. It returns a pandapower network for a balanced feeder, and an OpenDSS circuit for a
script. Each file format has a folder here, and `formats` chooses between the balanced ones. Every reader reports what
it repaired or refused through `diagnostics`.

Importing this package is quick, because pandapower is loaded only on the first read.
"""

from __future__ import annotations

import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from grid_models.errors import FeederError
from grid_models.progress import begin_reading_step
from grid_models.readers.diagnostics import Diagnostics, quiet
from grid_models.readers.feeder_file import load_file, reads_as_script

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from grid_models.ac.plant import PlantNetwork

__all__ = ["Network", "is_file_source", "is_script", "read_network"]

#: The usual suffix of an OpenDSS script.
SCRIPT_SUFFIX = ".dss"
#: The suffixes of the other formats. A file that has one is never taken for a script.
_OTHER_SUFFIXES = (".json", ".xlsx", ".xlsm", ".m", ".mat")
#: The words that can stand before the colon in the name of a built-in network.
_KEYWORDS = ("pandapower", "simbench", "synthetic")


@dataclass(frozen=True)
class Network:
    """A `Network` is what a reader returns: the feeder in its engine's form, with notices of what was assumed.

    ``net`` is ready for ``pandapower.runpp``, and keeps its source's bus numbers.
    """

    net: pandapowerNet
    notices: tuple[str, ...]
    """Every repair or assumption, one sentence each."""
    path: Path | None
    """The file read, if any."""
    unbalanced: PlantNetwork | None = None
    """An OpenDSS feeder, which stands in the place of ``net``."""
    other_files: tuple[Path, ...] = ()
    """The further files that an OpenDSS script reads."""


def is_file_source(source: str) -> bool:
    """Tell whether ``source`` names a file rather than a built-in network."""
    return _split_built_in_name(source) is None


def is_script(source: str, folder: Path = Path()) -> bool:
    """Tell whether ``source`` names an OpenDSS script, whose buses have names and not numbers.

    A file whose suffix belongs to no format is recognised by its text.

    Parameters
    ----------
    source
        A file's path, or the name of a built-in network.
    folder
        The folder at which a relative path starts.
    """
    path = folder / os.path.expanduser(source.strip())  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if path.suffix.lower() == SCRIPT_SUFFIX:
        return True
    return is_file_source(source) and path.suffix.lower() not in _OTHER_SUFFIXES and reads_as_script(path)


def read_network(source: str, folder: Path, *, seed: int = 0, base_kv: float | None = None) -> Network:
    """Read or build a feeder, and check it. Any bad input raises ``FeederError``.

    Parameters
    ----------
    source
        ``ieee33``, ``pandapower:FUNCTION``, ``simbench:CODE``, ``synthetic:N`` or a file's path.
    folder
        The folder at which a relative path starts.
    seed
        The seed of the built-in networks that are drawn at random.
    base_kv
        The line-to-line voltage [kV] that replaces a base voltage of 0 in a MATPOWER case.
    """
    begin_reading_step(f"reading the feeder {Path(source).name}")
    with quiet():
        named = _split_built_in_name(source)
        if named:
            from grid_models.readers.built_in import build_named

            diagnostics = Diagnostics(source)
            return Network(build_named(*named, seed, diagnostics), tuple(diagnostics.notices), None)

        from grid_models.readers.formats import locate, read_content

        path = locate(source, folder)
        diagnostics = Diagnostics(str(path))
        if not is_script(source, folder):
            net = read_content(load_file(path, base_kv, diagnostics), diagnostics)
            return Network(net, tuple(diagnostics.notices), path)

    if importlib.util.find_spec("dss") is None:  # checked first, as the import below may compile for a while
        raise FeederError('an OpenDSS feeder needs the extra "opendss": pip install "pc-cosim[opendss]"')
    from grid_models.readers.opendss import read_opendss  # outside quiet(), so a compile is announced

    with quiet():
        network, (_, *others) = read_opendss(path, diagnostics)
    return Network(None, tuple(diagnostics.notices), path, network, tuple(others))


def _split_built_in_name(source: str) -> tuple[str, str] | None:
    """Return a built-in source's lower-case keyword and its argument, or None for a file."""
    keyword, colon, argument = source.partition(":")
    keyword = keyword.strip().lower()
    is_built_in = keyword in _KEYWORDS if colon else keyword == "ieee33"
    if is_built_in:
        return keyword, argument.strip()
    return None
