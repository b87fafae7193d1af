"""A settled row on SimBench's rural medium-voltage grid, against pandapower's own time series with a Q(V) control.

The targets are set against a DERController at its defaults, with a plain `runpp` in each of its rounds. pandapower is
also timed at the quickest setting that gives our voltages.
"""

import copy
import importlib.util
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import ConstControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import cosim
from benchmarks.harness import COSIM, Finding, interleave, peak_memory, time_ratio
from cosim.scenario.load import Scenario

_CODE = "1-MV-rural--0-sw"
_STEP_S, _DAY_ROWS = 900, 96
_FIRST_ROW = 122 * _DAY_ROWS - 4  # 2 May 2016, after the clocks went forward by four rows
_SCENARIO = f"""
time: {{start: "2016-05-02 00:00", duration_s: {7 * 86_400}, step_s: {_STEP_S}, settle: true}}
grid: {{source: "simbench:{_CODE}", adopt_generators: true, adopt_profiles: true, base_mva: 1}}
"""
_DROOP = {"controller.type": "droop", "controller.volt_watt_pu": [1.5, 1.6]}  # a DERController has no volt-watt
_YEAR = ["time.start=2016-01-01 00:00", f"time.duration_s={366 * 86_400}"]

_AGREEMENT_PU = 1e-4  # the least violation that counts
_DAMPINGS, _TOLERANCES_MVAR = (1.0, 1.2, 1.5), (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)


class _Setting(NamedTuple):
    damping: float
    tolerance_mvar: float
    recycles: bool = True


_DEFAULTS = _Setting(damping=2.0, tolerance_mvar=1e-6, recycles=False)


class _CurveWithinPowerFactor(QModelQVCurve):
    """Our units give no more Q than their power factor allows at the available power."""

    def __init__(self, curve: dict[str, Any], tan_phi: np.ndarray) -> None:
        super().__init__(curve)
        self._tan_phi = tan_phi

    def step(self, vm_pu: Any, p_pu: Any = None) -> Any:
        most = self._tan_phi * np.asarray(p_pu)
        return np.clip(super().step(vm_pu), -most, most)


def _recycled_power_flow(net: Any, **_: Any) -> None:
    """Keeps the network's matrices. `run_timeseries`'s own recycling would hide the voltages from a DERController."""
    pp.runpp(net, recycle={"trafo": False, "gen": False, "bus_pq": True})


class _Peer:
    """The scenario's first day in pandapower."""

    def __init__(self, scenario: Scenario) -> None:
        import simbench

        self._scenario, self._net = scenario, simbench.get_simbench_net(_CODE)
        values = simbench.get_absolute_values(self._net, profiles_instead_of_study_cases=True)
        day = slice(_FIRST_ROW, _FIRST_ROW + _DAY_ROWS)
        self._values = {key: table.iloc[day].reset_index(drop=True) for key, table in values.items() if table.size}
        del self._net["profiles"]
        self._net.trafo["tap_changer_type"] = "Ratio"  # or pandapower ignores the tap's position
        self._units = [int(name.removeprefix("sgen")) for name in scenario.fleet.name]
        self._net.sgen.loc[self._units, "sn_mva"] = scenario.fleet.rating * scenario.settings.grid.base_mva

    def run(self, setting: _Setting) -> tuple[float, pd.DataFrame]:
        """The time for a row [s], and the voltages."""
        net, droop = copy.deepcopy(self._net), self._scenario.settings.controller
        for (element, column), table in self._values.items():
            ConstControl(net, element, column, table.columns, profile_name=table.columns, data_source=DFData(table))
        curve = {"vm_points_pu": droop.volt_var_pu, "q_points_pu": droop.volt_var_share * np.array([1, 0, 0, -1])}
        control = DERController(
            net,
            self._units,
            q_model=_CurveWithinPowerFactor(curve, self._scenario.fleet.tan_phi),
            damping_coef=setting.damping,
            max_q_error=setting.tolerance_mvar,
            data_source=DFData(self._values["sgen", "p_mw"].clip(lower=0)),
            p_profile=self._units,
        )
        control.saturate_sn_mva_activated = False  # with no inverter's limit, this step only takes time
        writer = OutputWriter(net, range(_DAY_ROWS), output_path=None, log_variables=[("res_bus", "vm_pu")])
        pp.runpp(net)
        power_flow: dict[str, Any] = {"run": _recycled_power_flow} if setting.recycles else {"recycle": False}
        began = perf_counter()
        run_timeseries(net, range(_DAY_ROWS), verbose=False, **power_flow)
        return (perf_counter() - began) / _DAY_ROWS, writer.output["res_bus.vm_pu"]

    def best_setting(self, ours: pd.DataFrame) -> tuple[_Setting, float]:
        """The quickest setting that gives our voltages, and how far from them it is [p.u.]."""
        agreeing = []
        for damping in _DAMPINGS:
            for setting in (_Setting(damping, tolerance) for tolerance in _TOLERANCES_MVAR):
                try:
                    row_s, theirs = self.run(setting)
                except pp.ControllerNotConverged:
                    break
                if (gap_pu := _gap_pu(ours, theirs)) <= _AGREEMENT_PU:
                    agreeing.append((row_s, setting, gap_pu))
                    break
        if not agreeing:
            raise RuntimeError(f"no setting of pandapower's gives our voltages to {_AGREEMENT_PU:g} p.u.")
        return min(agreeing)[1:]


def _gap_pu(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    return float(abs(theirs[ours.columns].to_numpy() - ours.to_numpy()).max())


def _row_time(scenario: Scenario, archive: Path) -> float:
    with cosim.run(scenario, archive, force=True) as result:
        if not result.array("grid/settled").all():
            raise RuntimeError(f"{scenario.settings.controller.type} left rows unsettled")
        return result.attrs["loop_time_s"] / result.rows


def _speed(file: Path, archive: Path) -> Iterator[Finding]:
    day = {"time.duration_s": _DAY_ROWS * _STEP_S}
    droop, pc = cosim.load_scenario(file, _DROOP), cosim.load_scenario(file)
    _row_time(cosim.load_scenario(file, day), archive)  # loads the kernels
    with cosim.run(cosim.load_scenario(file, _DROOP | day), archive, force=True) as result:
        voltages = result["bus/v_ac_pu"]
    peer = _Peer(droop)
    default_s, theirs = peer.run(_DEFAULTS)  # once, since it takes most of a minute
    gap = np.array([_gap_pu(voltages, theirs)])
    yield Finding("droop's voltages against pandapower's [p.u.]", gap, at_most=_AGREEMENT_PU)
    tuned, gap_pu = peer.best_setting(voltages)
    tuning = f"recycled runpp, damping_coef {tuned.damping:g}, max_q_error {tuned.tolerance_mvar:g}"
    yield Finding("the same, with pandapower tuned for speed [p.u.]", np.array([gap_pu]), tuning)

    contenders = {"droop": partial(_row_time, droop, archive), "pc": partial(_row_time, pc, archive)}
    times = interleave({**contenders, "tuned": lambda: peer.run(tuned)[0]}, 3)
    for name, target in (("droop", 100), ("pc", 50)):
        what = f"{name}: times faster a row than run_timeseries"
        yield time_ratio(what, np.array([default_s]), times[name], at_least=target)
        yield time_ratio(f"{name}: the same, with pandapower tuned for speed", times["tuned"], times[name])


def _memory(file: Path, archive: Path) -> Finding:
    command = [*COSIM, "run", str(file), "-qo", str(archive), "--force"]
    week, year = peak_memory(command), peak_memory([*command, *(f"--set={text}" for text in _YEAR)])
    detail = f"{year:.0f} MB against {week:.0f} MB"
    return Finding("peak memory of a settled year over a week", np.array([year / week]), detail, at_most=1.2)


def measure() -> Iterator[Finding]:
    if importlib.util.find_spec("simbench") is None:
        raise SystemExit("this benchmark needs SimBench; install it with: pip install 'pc-cosim[simbench]'")
    with tempfile.TemporaryDirectory() as scratch:
        file, archive = Path(scratch) / "rural.yaml", Path(scratch) / "run.h5"
        file.write_text(_SCENARIO, encoding="utf-8")
        yield from _speed(file, archive)
        yield _memory(file, archive)
