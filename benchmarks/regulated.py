"""Settled rows on unbalanced feeders whose regulators move, against OpenDSS's own yearly mode.

Both sides read one script, with its PV and with shapes for sun and load. The engine has an InvControl on the droop's
volt-var curve, at the loosest tolerances that give our voltages, and keeps no results. Times are CPU times.
"""

import json
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import process_time
from typing import NamedTuple

import numpy as np
from dss import DSSException

import cosim
from benchmarks.feeders import script
from benchmarks.harness import SEEDS, Finding, interleave, time_ratio
from cosim.loop.core import step_through
from cosim.loop.recording import Recording
from cosim.running.runner import loop_for
from cosim.scenario.load import Scenario
from tests.opendss_support import PlainEngine

_STEP_S, _DAY_ROWS, YEAR_DAYS = 900, 96, 365
_DAYS, _ROUNDS = {"IEEE 123": 7, "EPRI J1": 2}, {"IEEE 123": 3, "EPRI J1": 2}
_UNITS, _UNIT_KW = 20, 200  # added to IEEE 123
_VAR_SHARE = 0.44
#: The most that a row may take over the engine's: the droop in a run, the droop stepped directly, and pc in a run.
_TARGETS = {"IEEE 123": (2, 1, 3), "EPRI J1": (2, 0.5, 3)}
DROOP = {"controller.type": "droop", "controller.volt_watt_pu": [1.5, 1.6]}  # the InvControl has no volt-watt
_PC = {"controller.type": "pc", "controller.sensitivities": "jacobian"}
_AGREEMENT_PU = 1e-4  # the least violation that counts


class _Setting(NamedTuple):
    """The engine's tolerances, and the share of the way to its curve that an inverter goes in one iteration."""

    var: float
    voltage: float
    power_flow: float
    share: float


_OWN_SHARE = -1  # the engine then chooses it
#: Ever tighter. On J1 the engine's own share hunts, and no setting was found that agrees in every row.
_SETTINGS = {
    "IEEE 123": [_Setting(var, 1e-4, 1e-4, _OWN_SHARE) for var in (0.025, 1e-2, 3e-3, 1e-3)],
    "EPRI J1": [_Setting(3e-3, 1e-4, 1e-4, 0.4)],
}


def _shapes() -> tuple[np.ndarray, np.ndarray]:
    """A year of load with two peaks a day, and of sun with clouds."""
    random, hour = np.random.default_rng(SEEDS[0]), np.arange(1, YEAR_DAYS * _DAY_ROWS + 1) * _STEP_S / 3600 % 24

    def weather() -> np.ndarray:
        return np.convolve(random.standard_normal(len(hour)), np.ones(8) / np.sqrt(8), "same")

    load = 0.45 + 0.2 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.45 * np.exp(-(((hour - 19) / 3) ** 2)) + 0.03 * weather()
    return load, np.sin(np.pi * (hour - 6) / 12).clip(0) * (0.8 + 0.25 * weather()).clip(0.2, 1)


def _added_pv(feeder: str) -> list[str]:
    circuit = PlainEngine(script(feeder)).circuit
    if circuit.PVSystems.Count:
        return []
    sites = [(bus.Name, bus.kVBase * np.sqrt(3)) for bus in circuit.Buses if bus.NumNodes == 3 and bus.kVBase > 1]
    chosen = np.random.default_rng(SEEDS[0]).choice(len(sites), _UNITS, replace=False)
    return [
        f"new pvsystem.pv{k} bus1={sites[k][0]} kv={sites[k][1]} pmpp={_UNIT_KW} kva={1.1 * _UNIT_KW}" for k in chosen
    ]


def write_scenario(feeder: str, folder: Path) -> Path:
    """With its script beside it, as `year.dss`."""
    lines = [f'redirect "{script(feeder)}"', *_added_pv(feeder)]
    for name, values in zip(("demand", "sun"), _shapes(), strict=True):
        np.savetxt(folder / f"{name}.csv", values, fmt="%.4f")
        lines.append(f"new loadshape.{name} npts={len(values)} sinterval={_STEP_S} mult=(file={name}.csv)")
    lines += [
        "batchedit load..* yearly=demand",
        "batchedit load..* vminpu=0.85 vmaxpu=1.15",  # J1's jump at these edges, and some rows have no solution
        "batchedit pvsystem..* yearly=sun %cutin=0.1 %cutout=0.1 varfollowinverter=yes vminpu=0.5 vmaxpu=1.5",
    ]
    (folder / "year.dss").write_text("\n".join(lines), encoding="utf-8")
    keys = {
        "time": {"start": "2025-01-01 00:00", "duration_s": _DAYS[feeder] * 86_400, "step_s": _STEP_S, "settle": True},
        "grid": {"source": "year.dss", "adopt_generators": True, "adopt_profiles": True, "controls": "active"},
        "objective": {"gamma": 0},
    }
    (folder / "year.yaml").write_text(json.dumps(keys), encoding="utf-8")
    return folder / "year.yaml"


def _yearly_engine(file: Path, setting: _Setting) -> PlainEngine:
    """Each inverter is rated at its bus's base voltage, so that both sides mean the same by 1 p.u."""
    engine = PlainEngine(file.with_suffix(".dss"))
    circuit = engine.circuit
    for unit in circuit.PVSystems:
        most_kvar, element = _VAR_SHARE * unit.kVArated, circuit.ActiveCktElement
        name, span = element.Name, np.sqrt(3) if element.NumPhases > 1 else 1.0
        circuit.SetActiveBus(element.BusNames[0])
        engine.run(f"edit {name} kvarmax={most_kvar} kvarmaxabs={most_kvar} kv={span * circuit.ActiveBus.kVBase}")
    engine.run(
        "new xycurve.droop npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]",
        "new invcontrol.droop mode=voltvar vvc_curve1=droop voltage_curvex_ref=rated refreactivepower=varmax",
        f"~ varchangetolerance={setting.var} voltagechangetolerance={setting.voltage} deltaq_factor={setting.share}",
        f"set mode=yearly stepsize={_STEP_S} number=1 controlmode=static tolerance={setting.power_flow}",
        f"set maxcontroliter=100 hour=0 sec={-_STEP_S}",
    )
    return engine


def _step(engine: PlainEngine, rows: int) -> None:
    """The engine stops at a row whose controls have not come to rest, and is then sent on."""
    solution = engine.circuit.Solution
    end_h = solution.dblHour + rows * _STEP_S / 3600
    while left := round((end_h - solution.dblHour) * 3600 / _STEP_S):
        before_h = solution.dblHour
        try:
            engine.run(f"solve number={left}")
        except DSSException as error:
            if "Max Control Iterations" not in str(error) or solution.dblHour == before_h:
                raise


def engine_row(file: Path, setting: _Setting, rows: int) -> float:
    engine = _yearly_engine(file, setting)
    _step(engine, 1)
    began = process_time()
    _step(engine, rows - 1)
    return (process_time() - began) / (rows - 1)


def _engine_gaps(engine: PlainEngine, ours: cosim.Result) -> np.ndarray:
    """In each row [p.u.]."""
    place = {name: index for index, name in enumerate(engine.circuit.AllNodeNames)}
    nodes = {column: place[name] for column, name in enumerate(ours.array("bus/name")) if name in place}
    gaps = []
    for voltage in ours.array("bus/v_ac_pu")[:, list(nodes)]:
        _step(engine, 1)
        gaps.append(abs(engine.circuit.AllBusVmagPu[list(nodes.values())] - voltage).max())
    return np.array(gaps)


def _loosest(file: Path, settings: list[_Setting]) -> tuple[_Setting, np.ndarray]:
    """The first that gives our voltages for a day, or else the last; and its gaps."""
    day = cosim.load_scenario(file, DROOP | {"time.duration_s": 86_400})
    with cosim.run(day, file.with_suffix(".h5"), force=True) as ours:
        for setting in settings:
            if (gaps := _engine_gaps(_yearly_engine(file, setting), ours)).max() <= _AGREEMENT_PU:
                break
    return setting, gaps


def our_row(loop: Callable[[Scenario, Recording], None], scenario: Scenario) -> float:
    """From the end of the first row, as for the engine, until the last is in the archive."""
    with tempfile.TemporaryDirectory() as scratch:
        recording, times = Recording(scenario, Path(scratch) / "run.h5"), []
        recording.after_tick = lambda ticks: times.append(process_time())
        loop(scenario, recording)
        recording.finish()
    return (times[-1] - times[0]) / (len(times) - 1)


def _speed(feeder: str, file: Path) -> Iterator[Finding]:
    setting, gaps = _loosest(file, _SETTINGS[feeder])
    detail = f"varchangetolerance {setting.var:g}, deltaq_factor {setting.share:g}, tolerance {setting.power_flow:g}"
    detail += f"; {(gaps > _AGREEMENT_PU).sum()} rows over"
    what = f"{feeder}: droop's voltages against the engine's [p.u.]"
    yield Finding(what, gaps, detail, at_most=_AGREEMENT_PU, every_round=True)
    droop, pc = cosim.load_scenario(file, DROOP), cosim.load_scenario(file, _PC)
    contenders = {
        "droop in a run": partial(our_row, loop_for(droop), droop),
        "droop stepped directly": partial(our_row, step_through, droop),
        "pc in a run": partial(our_row, loop_for(pc), pc),
    }
    engine = partial(engine_row, file, setting, droop.settings.time.ticks)
    times = interleave({**contenders, "engine": engine}, _ROUNDS[feeder])
    for name, target in zip(contenders, _TARGETS[feeder], strict=True):
        yield time_ratio(f"{feeder}, {name}: a row over the engine's", times[name], times["engine"], at_most=target)


def measure() -> Iterator[Finding]:
    for feeder in _DAYS:
        with tempfile.TemporaryDirectory() as scratch:
            yield from _speed(feeder, write_scenario(feeder, Path(scratch)))
