"""A pandapower network that is handed over as an object. It is saved to text, and read as any saved one is."""

import copy
from functools import lru_cache
from pathlib import Path

import pandapower as pp
import pandas as pd

from grid_models.errors import FeederError
from grid_models.readers import Network
from grid_models.readers.feeder_file import FeederFile
from grid_models.readers.findings import Findings
from grid_models.readers.formats import read_content
from grid_models.readers.quiet_libraries import quiet

_NAME = "the network"


def to_text(net: pp.pandapowerNet) -> str:
    """The network as pandapower's JSON, with its tables of results empty."""
    saved = copy.copy(net)
    for name, table in net.items():
        if str(name).startswith("res_") and isinstance(table, pd.DataFrame):
            saved[name] = table.iloc[:0]
    try:
        with quiet():
            return pp.to_json(saved, indent=None)
    except Exception as error:  # a network can hold any object, and each saves itself in its own way
        raise FeederError(
            f"pandapower.to_json cannot save the network ({type(error).__name__}: {error}); "
            "remove what was added to it beside pandapower's own tables"
        ) from error


@lru_cache(maxsize=2)
def read_text(text: str, base_kv: float | None) -> Network:
    """Check and repair what `to_text` gave. The runs of a notebook often share their network."""
    findings = Findings(_NAME)
    with quiet():
        net = read_content(FeederFile(Path("network.json"), text.encode(), base_kv), findings)
    return Network(net, tuple(findings.notices), None)
