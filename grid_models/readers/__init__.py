"""Turn a feeder's name or file into a pandapower network, or an OpenDSS script into a network of its own.

Importing this package is cheap: pandapower loads on the first read.
"""

from __future__ import annotations

import importlib.util
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from grid_models.errors import FeederError
from grid_models.readers.feeder_file import load_file, reads_as_script
from grid_models.readers.findings import Findings
from grid_models.readers.quiet_libraries import quiet

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from grid_models.ac.plant import PlantNetwork

__all__ = ["Network", "is_file_source", "is_script", "read_network"]

SCRIPT_SUFFIX = ".dss"
_OTHER_SUFFIXES = (".json", ".xlsx", ".xlsm", ".m", ".mat")
_KEYWORDS = ("pandapower", "simbench", "synthetic")


@dataclass(frozen=True)
class Network:
    """A network ready for ``pandapower.runpp``, indexed by its source's own bus numbers."""

    net: pandapowerNet
    notices: tuple[str, ...]
    """Every repair or assumption, one sentence each."""
    path: Path | None
    """The file read, if any."""
    unbalanced: PlantNetwork | None = None
    """An OpenDSS feeder, which stands in the place of ``net``."""
    other_files: tuple[Path, ...] = ()
    """Those that a script names."""


def is_file_source(source: str) -> bool:
    """Tell whether ``source`` names a file rather than a built-in network."""
    return _split(source) is None


def is_script(source: str, folder: Path = Path()) -> bool:
    """Tell whether ``source`` names an OpenDSS script, whose buses have names and not numbers.

    A script under a suffix that is no format's is known by its text. A relative path starts at ``folder``.
    """
    path = folder / os.path.expanduser(source.strip())  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    if path.suffix.lower() == SCRIPT_SUFFIX:
        return True
    return is_file_source(source) and path.suffix.lower() not in _OTHER_SUFFIXES and reads_as_script(path)


def read_network(source: str, folder: Path, *, seed: int = 0, base_kv: float | None = None) -> Network:
    """Read ``ieee33``, ``pandapower:FUNCTION``, ``simbench:CODE``, ``synthetic:N`` or a file.

    A relative path starts at ``folder``. ``seed`` picks the synthetic feeder, and ``base_kv`` [kV] stands in
    for a MATPOWER base voltage of 0. Any bad input raises ``FeederError``.
    """
    with quiet():
        if named := _split(source):
            from grid_models.readers.built_in import build_named

            findings = Findings(source)
            return Network(build_named(*named, seed, findings), tuple(findings.notices), None)

        from grid_models.readers.formats import locate, read_content

        path = locate(source, folder)
        findings = Findings(str(path))
        if not is_script(source, folder):
            net = read_content(load_file(path, base_kv, findings), findings)
            return Network(net, tuple(findings.notices), path)

    if importlib.util.find_spec("dss") is None:  # said before the wait for its kernels
        raise FeederError('an OpenDSS feeder needs the extra "opendss": pip install "pc-cosim[opendss]"')
    from grid_models.readers.opendss import read_opendss  # not quietly, as it may say that its kernels compile

    with quiet():
        network, (_, *others) = read_opendss(path, findings)
    return Network(None, tuple(findings.notices), path, network, tuple(others))


def _split(source: str) -> tuple[str, str] | None:
    """Return a built-in source's lower-case keyword and its argument, or None for a file."""
    keyword, colon, argument = source.partition(":")
    keyword = keyword.strip().lower()
    if (keyword in _KEYWORDS) if colon else (keyword == "ieee33"):
        return keyword, argument.strip()
    return None
