"""The published OpenDSS feeders, which are not part of the project, and scenarios on them."""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tests.opendss_support import PlainEngine
from tests.support import constant

#: Each feeder's master script, and a file that lies beside it.
_FILES = {
    "IEEE 13": ("ieee13nodeckt.dss", "ieee13nodeckt.dss"),
    "IEEE 37": ("ieee37.dss", "ieee37.dss"),
    "IEEE 123": ("ieee123master.dss", "ieee123loads.dss"),
    "European LV": ("master.dss", "loadshapes.txt"),
    "8500-node": ("master.dss", "triplex_lines.dss"),
}
FEEDERS = tuple(_FILES)
#: The utilities' feeders, which serve other benchmarks than that of the power flow.
_FILES |= {
    "EPRI J1": ("master_withpv.dss", "existingpv.dss"),
    "EPRI M1": ("master_nopv.dss", "xfmr_only.dss"),
    "EPRI ckt7": ("master_ckt7.dss", "loads_ckt7.dss"),
    "URBANopt": ("master.dss", "cndata.dss"),
    "CSIRO J": ("master.dss", "linecodes.dss"),
}
DATA_FEEDERS = tuple(_FILES)


class Outlet(NamedTuple):
    """Where a single-phase unit can go: one leg of a load, or across both halves of a split-phase service."""

    bus: str
    phases: tuple[int, ...]

    def unit(self, name: str, rating_kw: float) -> dict[str, Any]:
        where = {"bus": self.bus, "phases": list(self.phases), "connection": self._connection}
        return {"name": name, "type": "pv", "rating_kw": rating_kw, **where}

    def generator(self, name: str, kw: float, kvar: float, kv: float) -> str:
        """The same as a command for the engine."""
        where = f"bus1={self.bus}.{'.'.join(map(str, self.phases))} phases=1 conn={self._connection}"
        return f"new generator.{name} {where} kv={kv} kw={kw} kvar={kvar} vminpu=0.1 vmaxpu=3"

    @property
    def _connection(self) -> str:
        return "wye" if len(self.phases) == 1 else "delta"


@cache
def script(feeder: str) -> Path:
    """It is looked for below the folder that OPENDSS_FEEDERS names."""
    if not (folder := os.environ.get("OPENDSS_FEEDERS")):
        sys.exit("set OPENDSS_FEEDERS to a folder that holds the IEEE test cases of OpenDSS")
    master, neighbour = _FILES[feeder]
    for path in sorted(Path(folder).resolve().rglob("*")):
        if path.name.lower() == master and neighbour in (each.name.lower() for each in path.parent.iterdir()):
            return path
    sys.exit(f"{folder} does not hold the {feeder} feeder ({master})")


@cache
def _loads(feeder: str) -> tuple[dict[Outlet, float], float]:
    """The outlets with their rated kV, and the load [kW]."""
    circuit, outlets, total_kw = PlainEngine(script(feeder)).circuit, {}, 0.0
    for load in circuit.Loads:
        element, total_kw = circuit.ActiveCktElement, total_kw + load.kW
        if element.NumPhases < 3:
            phases = tuple(int(node) for node in element.NodeOrder if node)
            outlets[Outlet(element.BusNames[0].partition(".")[0], phases)] = load.kV
    return outlets, total_kw


def rated_kv(feeder: str, outlet: Outlet) -> float:
    return _loads(feeder)[0][outlet]


def drawn_outlets(feeder: str, seed: int, count: int) -> list[Outlet]:
    """No outlet is drawn twice, unless there are too few."""
    outlets = list(_loads(feeder)[0])
    return [outlets[k] for k in np.random.default_rng(seed).choice(len(outlets), count, replace=count > len(outlets))]


def with_pv(feeder: str, seed: int, count: int = 20, times_load: float = 2.5) -> dict[str, Any]:
    """A scenario at nominal load, with single-phase PV in a steady full sun."""
    rating_kw = times_load * _loads(feeder)[1] / count
    return {
        "seed": seed,
        "time": {"start": "12:00:00", "duration_s": 5},
        "grid": {"source": str(script(feeder)), "base_mva": 1},
        "ders": [outlet.unit(f"pv{k}", rating_kw) for k, outlet in enumerate(drawn_outlets(feeder, seed, count))],
        "objective": {"gamma": 0},
        "controller": {"sensitivities": "jacobian"},
        "record": {"reference": False},
        **constant(1, 1, 1),
    }
