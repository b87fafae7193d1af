"""Read a pandapower network that a Python program passes as an object.

The network is first saved as JSON text. It then goes through the same checks and repairs as a file does.
"""

import copy
from functools import lru_cache
from pathlib import Path

import pandapower as pp
import pandas as pd

from grid_models.errors import FeederError
from grid_models.readers import Network
from grid_models.readers.diagnostics import Diagnostics, quiet
from grid_models.readers.feeder_file import FeederFile
from grid_models.readers.formats import read_content

#: What messages call the network, in place of a file name.
_NAME = "the network"


def to_text(net: pp.pandapowerNet) -> str:
    """Return ``net`` as pandapower's JSON, with its result tables empty. ``net`` itself is not changed."""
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
    """Return the checked and repaired network. It is cached, as a notebook's runs often share their network.

    Parameters
    ----------
    text
        The JSON that `to_text` returned.
    base_kv
        The scenario's ``grid.base_kv`` [kV]. It does not apply to this format, so a value only gives a notice.
    """
    diagnostics = Diagnostics(_NAME)
    with quiet():
        net = read_content(FeederFile(Path("network.json"), text.encode(), base_kv), diagnostics)
    return Network(net, tuple(diagnostics.notices), None)
