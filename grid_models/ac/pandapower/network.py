"""This module makes a pandapower network into a `PlantNetwork`, which is all that a scenario sees of it.

The methods are described in that base class. Most of them hand the work to another module of this folder.
"""

import copy
import json
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandapower as pp

from grid_models.ac.pandapower import taps
from grid_models.ac.pandapower.adoption import adopt_generators
from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.ac.pandapower.demand import demand_notices
from grid_models.ac.pandapower.plant import RUNPP_TOLERANCE, FastPandapowerPlant, PandapowerPlant
from grid_models.ac.plant import (
    LEAST_LINE_SCALE,
    AcPlant,
    Adoption,
    PlantNetwork,
    SolverChoice,
    TapDevice,
    VoltageControl,
)
from grid_models.arrays import Complexes, Floats
from grid_models.network.feeder import Feeder
from grid_models.network.taps import Taps

#: The tables of elements with controls of their own, which only a plain runpp models.
_CONTROLLED_ELEMENTS = ("svc", "tcsc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar", "dcline", "xward")
#: The saved power flow options that only a plain runpp models.
_ITERATED_OPTIONS = ("distributed_slack", "enforce_q_lims", "tdpf")

#: The temperature at which pandapower leaves a line's resistance as it is given [°C].
_RATED_TEMPERATURE_C = 20.0

#: The `tolerance_mva` for checks. runpp's default can leave an error of 1e-6 p.u. on a weak low-voltage network.
_TIGHT_TOLERANCE = 1e-11
#: runpp can reach a mismatch of this times the largest branch admittance, in spite of round-off.
_ROUND_OFF = 200 * np.finfo(float).eps


class PandapowerNetwork(PlantNetwork):
    """A balanced network is kept in pandapower's form. Edits go to a copy, and never to the `net` that was given."""

    def __init__(self, net: Any) -> None:
        self._net = copy.deepcopy(net)
        self._blank_temperatures = self._fill_temperatures()
        self._moving: Sequence[TapDevice] = ()

    def copy(self) -> Self:
        return copy.deepcopy(self)

    def bus_kv(self) -> dict[int, float]:
        return self._net.bus.vn_kv.to_dict()

    def frequency_hz(self) -> float:
        return float(self._net.f_hz)

    def coordinates(self) -> Complexes:
        return np.array([_point(geo) for geo in self._net.bus.reindex(columns=["geo"]).geo], dtype=complex)

    def adopt_generators(self) -> Adoption:
        return adopt_generators(self._net)

    def add_open_line(self, from_bus: int, to_bus: int, r_ohm: float, x_ohm: float) -> int:
        net = self._net
        pp.create_line_from_parameters(
            net, from_bus, to_bus, 1.0, r_ohm, x_ohm, c_nf_per_km=0.0, max_i_ka=np.nan, in_service=False
        )
        self._fill_temperatures()
        return len(net.line) - 1

    def perturb_lines(self, reactance_sigma_ohm: float, ratio_sigma: float, seed: np.random.SeedSequence) -> None:
        """Perturb the lines, with a Gaussian error in each reactance and a log-normal one in each r/x ratio."""
        lines = self._net.line
        reactance_error, ratio_error = np.random.default_rng(seed).standard_normal((len(lines), 2)).T
        rated = (lines.x_ohm_per_km * lines.length_km / lines.parallel).to_numpy(float)
        share = np.divide(reactance_sigma_ohm * reactance_error, rated, out=np.zeros(len(lines)), where=rated != 0)
        scale = np.maximum(1 + share, LEAST_LINE_SCALE)
        lines["x_ohm_per_km"] *= scale
        lines["r_ohm_per_km"] *= scale * np.exp(ratio_sigma * ratio_error)

    def with_source_voltage(self, v_pu: float) -> Self:
        changed = self.copy()
        net = changed._net
        substations = {*net.ext_grid.bus, *net.gen.bus[net.gen.slack.astype(bool)]}
        net.ext_grid["vm_pu"] = v_pu
        net.gen.loc[net.gen.bus.isin(substations), "vm_pu"] = v_pu  # pandapower refuses two voltages at one bus
        return changed

    def tap_ranges(self) -> dict[str, Floats]:
        return {name: self.positions_of(device) for name, device in taps.devices_by_name(self._net).items()}

    def set_taps(self, positions: Mapping[str, float]) -> None:
        devices = taps.devices_by_name(self._net)
        taps.set_positions(self._net, [devices[name] for name in positions], list(positions.values()))

    def to_feeder(self, base_mva: float) -> Feeder:
        return to_feeder(self._net, base_mva)

    def notices(self) -> list[str]:
        notices = demand_notices(self._net)
        count = self._blank_temperatures
        if count:
            notices.append(f"{count} line(s) state no temperature, and were taken at {_RATED_TEMPERATURE_C:g} °C")
        controlled = self._controlled_elements()
        if controlled:
            notices.append(f"the linear model leaves out the controls of the network's {', '.join(controlled)}")
        return notices

    def beyond_feeder(self) -> list[str]:
        return self._controlled_elements() + [name for name in _ITERATED_OPTIONS if self._net.user_pf_options.get(name)]

    def choose_solver(self, wanted: str) -> SolverChoice:
        if wanted == "opendss":
            return SolverChoice("pandapower", ["OpenDSS solves only its own scripts, so plant.solver is pandapower"])
        beyond = self.beyond_feeder() if wanted == "fast" else None
        if beyond:
            notice = f"the fast solver cannot model {', '.join(beyond)}, so plant.solver falls back to pandapower"
            return SolverChoice("pandapower", [notice])
        return SolverChoice(wanted, [])

    def plant(self, feeder: Feeder, solver: str, audit_every: int) -> AcPlant:
        if solver == "fast":
            return FastPandapowerPlant(self._net, feeder, audit_every, self._moving)
        return PandapowerPlant(self._net, feeder, self._moving)

    def checking_plant(self, feeder: Feeder) -> AcPlant:
        impedance = np.hypot(feeder.r, feeder.x) * self._net.sn_mva / feeder.base_mva
        reachable = _ROUND_OFF / impedance[impedance > 0].min(initial=np.inf)
        tolerance = float(np.clip(reachable, _TIGHT_TOLERANCE, RUNPP_TOLERANCE))
        return PandapowerPlant(
            self._net, feeder, self._moving, numba=False, lightsim2grid=False, tolerance_mva=tolerance
        )

    def saved_controls(self) -> list[VoltageControl]:
        return taps.saved_controls(self._net)

    def transformer_of(self, feeder: Feeder, branch: int) -> TapDevice | None:
        return taps.transformer_of(self._net, feeder, branch)

    def shunts_at(self, bus: int) -> list[TapDevice]:
        shunts = self._net.shunt
        return [TapDevice("shunt", int(index)) for index in shunts.index[(shunts.bus == bus) & shunts.in_service]]

    def positions_of(self, device: TapDevice) -> Floats:
        return taps.positions_of(self._net, device)

    def tap_table(self, feeder: Feeder, devices: Sequence[TapDevice]) -> Taps:
        return taps.tap_table(self._net, feeder, devices)

    def let_move(self, devices: Sequence[TapDevice]) -> None:
        self._moving = devices

    def _fill_temperatures(self) -> int:
        """Fill in and count the missing line temperatures, for which pandapower gives a resistance of NaN."""
        lines = self._net.line
        column = "temperature_degree_celsius"
        if column not in lines or not self._net.user_pf_options.get("consider_line_temperature"):
            return 0
        blank = lines[column].isna()
        lines.loc[blank, column] = _RATED_TEMPERATURE_C
        return int(blank.sum())

    def _controlled_elements(self) -> list[str]:
        """Return the tables in `_CONTROLLED_ELEMENTS` that have an element in service."""
        return [name for name in _CONTROLLED_ELEMENTS if name in self._net and self._net[name].in_service.any()]


def _point(geo: Any) -> complex:
    """Return x + jy of a GeoJSON point. One that cannot be read gives NaN, since it plays no part in a power flow."""
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return complex(float(x), float(y))
    except (TypeError, ValueError, KeyError, OverflowError, RecursionError):
        return complex(np.nan)
