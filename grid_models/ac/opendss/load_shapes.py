"""What a script's loads, generators and sources do over time, asked of the engine in its own time mode.

The network is switched off, and each element is put on a stiff bus at its rated voltage, with a monitor. So no shape,
curve, limit or rule of dispatch is worked out here. Loads that must answer alike share one probe.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.base_case import BaseCase
from grid_models.ac.opendss.consumers import Consumer, Shapes
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.shape_checks import check_shapes
from grid_models.ac.opendss.snapshot import CircuitSnapshot
from grid_models.ac.profiles import OwnProfiles, ProfiledElement, TimeGrid
from grid_models.arrays import Floats, Matrix
from grid_models.errors import FeederError
from grid_models.network.dispatch import Dispatch, Multiples, row_at
from grid_models.network.fleet import SECONDS_PER_HOUR, Fleet

_STIFF_BUS = "cosim_bench"
_ON_STIFF_BUS = f"phases=1 bus1={_STIFF_BUS}.1.0 kv=1 vminpu=0.5 vmaxpu=2"
_VOLTAGE, _STATE, _TOTAL_POWER = 0, 3, 65  # a monitor's modes
_CONSTANT_POWER, _FIXED_Q = 1, 6  # models of a load
_MOST_VALUES, _BLOCK_VALUES = 2e8, 4e6
_ROUND_OFF_KW = 1e-6
_MOST_STEPS = 600_000  # a year of minutes


class PowerColumns(NamedTuple):
    """What an element consumes at its rated voltage: two columns, in multiples of `kva`'s two parts."""

    p: int
    q: int
    kva: complex = 1 + 1j


class BatteryColumns(NamedTuple):
    """Columns."""

    kwh: int  #: as a step begins
    state: int  #: 1 while it discharges, 0 while it idles, and −1 while it charges


@dataclass(frozen=True, eq=False)
class SampledShapes:
    """The engine's answers, by the names of the elements. Of a stretch of equal rows, only the ends are kept."""

    mode: str  #: yearly, daily or duty
    span: TimeGrid  #: the steps that were solved
    time_s: Floats  #: from the run's start
    values: Matrix  #: a row for each time, in the single precision of the engine's monitors
    powers: dict[str, PowerColumns]
    offered: dict[str, int]  #: to an adopted generator, before its inverter's limits, as a share of its rating
    batteries: dict[str, BatteryColumns]
    source_share: dict[str, int]  #: of its voltage in the base case

    def row_at(self, time_s: float) -> int:
        return row_at(self.time_s, time_s)

    def dispatch(self, fleet: Fleet, rating_kw: Mapping[str, float]) -> Dispatch:
        """Of the adopted units, whose ratings in the script are `rating_kw`. A scenario may have scaled them.

        A battery that the scenario gives a `dispatch` follows that instead.
        """
        scripted = [
            (unit, name) for unit, name in enumerate(fleet.name) if name in rating_kw and fleet.dispatch[unit] == "idle"
        ]

        def columns(by_name: Mapping[str, int], factor: float) -> Multiples:
            units = [unit for unit, name in scripted if name in by_name]
            names = [fleet.name[unit] for unit in units]
            per_kw = fleet.rating[units] / np.array([rating_kw[name] for name in names])
            return Multiples(np.array(units, int), np.array([by_name[name] for name in names], int), factor * per_kw)

        p = columns({name: power.p for name, power in self.powers.items()}, -1.0)
        q = columns({name: power.q for name, power in self.powers.items()}, -1.0)
        energy = columns({name: battery.kwh for name, battery in self.batteries.items()}, SECONDS_PER_HOUR)
        return Dispatch(self.time_s, self.values, p, q, energy)


def _time_mode(snapshot: CircuitSnapshot) -> str:
    """The engine's mode that a script is written for. A load's daily shape is its yearly one too, unless it has one."""
    if snapshot.script_qsts and snapshot.script_qsts.is_solved:
        return snapshot.script_qsts.mode
    stated, shapes = snapshot.script.time_mode, snapshot.shapes
    if stated and any(getattr(each, stated) for each in shapes):
        return stated
    names_yearly = any(" yearly=" in text or " tyearly=" in text for text, _ in snapshot.script.commands)
    if names_yearly and any(each.yearly and each.yearly != each.daily for each in shapes):
        return "yearly"
    return "duty" if any(each.duty and not each.daily for each in shapes) else "daily"


def start_before(engine: Engine, time_s: float, step_s: float) -> None:
    """Set the clock so that the next step is solved at a time."""
    hours, seconds = divmod(time_s, SECONDS_PER_HOUR)
    engine.solution.StepSize, engine.solution.Hour, engine.solution.Seconds = step_s, int(hours), seconds - step_s


def sample_shapes(snapshot: CircuitSnapshot, rating_kw: Mapping[str, float], span: TimeGrid) -> SampledShapes:
    """Step the bench through a run, and one step further. `rating_kw` has the adopted units."""
    case, mode = BaseCase(snapshot.script, ()), _time_mode(snapshot)
    check_shapes(case.engine, snapshot, mode, span.first_s + span.steps * span.step_s)
    sampler = _ShapeSampler(case)
    powers = {consumer.name: sampler.add_consumer(consumer) for consumer in snapshot.consumers}
    panels = {name: sampler.watch(name, _STATE, ["PanelkW", "Efficiency"]) for name in _of_class("pvsystem", rating_kw)}
    offered = {name: sampler.watch(name, _TOTAL_POWER, ["P1 (kW)"])[0] for name in _of_class("generator", rating_kw)}
    batteries = {
        name: BatteryColumns(*sampler.watch(name, _STATE, ["kWh", "State"])) for name in _of_class("storage", powers)
    }
    sources = {name: sampler.add_source(name) for name, shapes in snapshot.source_shapes.items() if any(shapes)}
    base_volts = sampler.volts_at_rest(sources)

    time_s, values = sampler.run(mode, span)
    if not np.isfinite(values).all():
        raise FeederError(f"{snapshot.script.file}: some power is not finite in {mode} mode; check the shapes' values")
    for name, fed_kw in offered.items():
        values[:, fed_kw] = np.maximum(values[:, fed_kw] / -rating_kw[name], 0)  # one that is off takes a trickle
    for name, (panel_kw, efficiency) in panels.items():
        is_cut_in = abs(values[:, powers[name].p]) > _ROUND_OFF_KW
        values[:, panel_kw] *= values[:, efficiency] * is_cut_in / rating_kw[name]
        offered[name] = panel_kw
    for name, volts in sources.items():
        values[:, volts] /= base_volts[name]
    return SampledShapes(mode, span, time_s, values, powers, offered, batteries, sources)


def _of_class(kind: str, names: Collection[str]) -> list[str]:
    return [name for name in names if name.startswith(f"{kind}.")]


class _ShapeSampler:
    def __init__(self, case: BaseCase) -> None:
        self._engine = engine = case.engine
        self._channels: dict[str, list[str]] = {}  # those that are kept, by monitor
        self._width = 0
        self._shared: dict[tuple[Shapes, int, str], tuple[int, int]] = {}
        for elements in case.elements.values():
            for element in elements:
                engine.select(element).Enabled = False
        engine.run(f"new vsource.{_STIFF_BUS} bus1={_STIFF_BUS} phases=1 basekv=1 z1=[0 1e-9] z0=[0 1e-9]")

    def add_consumer(self, consumer: Consumer) -> PowerColumns:
        if consumer.is_load:
            return self._add_load(consumer)
        # It keeps its model, and one phase in delta stays so: the engine gives an impedance there a third of its power.
        return PowerColumns(*self._probe(consumer.name, "conn=wye" if len(consumer.legs) > 1 else ""))

    def _add_load(self, load: Consumer) -> PowerColumns:
        """Loads with the same shapes and status are multiples of one load of 1 kW and 1 kvar.

        Not so with a shape in kW, where Q depends on how the script came to state the load's power factor.
        """
        loads = self._engine.circuit.Loads
        model = f"conn=wye model={_FIXED_Q if load.model.has_fixed_q else _CONSTANT_POWER}"
        if any(self._is_in_kw(shape) for shape in load.shapes if shape):
            return PowerColumns(*self._probe(load.name, model))
        loads.Name = load.name.partition(".")[2]
        kva, kind = complex(loads.kW, loads.kvar), (load.shapes, int(loads.Status), model)
        if kind not in self._shared:
            self._shared[kind] = self._probe(load.name, f"{model} kw=1 kvar=1")
        p, q = self._shared[kind]
        return PowerColumns(p, q, kva)

    def _is_in_kw(self, shape: str) -> bool:
        shapes = self._engine.circuit.LoadShapes
        shapes.Name = shape
        return bool(shapes.UseActual)

    def _probe(self, element: str, properties: str) -> tuple[int, int]:
        self._engine.run(f'edit "{element}" enabled=yes {_ON_STIFF_BUS} {properties}')
        p, q = self.watch(element, _TOTAL_POWER, ["P1 (kW)", "Q1 (kvar)"])
        return p, q

    def add_source(self, element: str) -> int:
        self._engine.run(f'edit "{element}" enabled=yes bus1={_STIFF_BUS}_{self._width}')
        return self.watch(element, _VOLTAGE, ["V1"])[0]

    def watch(self, element: str, mode: int, channels: Sequence[str]) -> list[int]:
        """The columns that will hold some channels of a new monitor."""
        name, first = f"{_STIFF_BUS}_{self._width}", self._width
        self._engine.run(f'new monitor.{name} element="{element}" mode={mode} ppolar=no')
        self._channels[name] = list(channels)
        self._width += len(channels)
        return list(range(first, self._width))

    def volts_at_rest(self, sources: Collection[str]) -> dict[str, float]:
        self._engine.solve()
        return {name: abs(self._engine.select(name).Voltages.view(complex)[0]) for name in sources}

    def run(self, mode: str, span: TimeGrid) -> tuple[Floats, Matrix]:
        self._engine.run(f"set mode={mode} controlmode=off")
        start_before(self._engine, span.first_s, span.step_s)
        steps, blocks, done = [], [], 0
        for block in self._blocks(span.steps + 1):
            changes = (block[1:] != block[:-1]).any(axis=1)
            kept = np.flatnonzero(np.append(True, changes) | np.append(changes, True))
            steps.append(done + kept)
            blocks.append(block[kept])
            done += len(block)
            if sum(each.size for each in blocks) > _MOST_VALUES:
                raise FeederError("the load shapes have too many points for a run this long; raise time.step_s")
        return np.concatenate(steps).astype(float) * span.step_s, np.concatenate(blocks)

    def _blocks(self, steps: int) -> Iterator[Matrix]:
        solution, monitors = self._engine.solution, self._engine.circuit.Monitors
        most = max(1, int(_BLOCK_VALUES / max(self._width, 1)))
        for first in range(0, steps, most):
            solution.Number = min(most, steps - first)
            monitors.ResetAll()
            try:
                self._engine.run("solve")
            except self._engine.error as error:
                raise FeederError(f"the engine cannot follow the shapes: {error}") from None
            yield np.hstack([self._read(name, channels) for name, channels in self._channels.items()])

    def _read(self, name: str, channels: Sequence[str]) -> Matrix:
        monitors = self._engine.circuit.Monitors
        monitors.Name = name
        header = ["hour", "second", *(each.strip() for each in monitors.Header)]
        return monitors.AsMatrix()[:, [header.index(channel) for channel in channels]]


def read_shapes(
    original: Conversion, rating_kw: Mapping[str, float], span: TimeGrid
) -> tuple[OwnProfiles, SampledShapes]:
    """`original` is the circuit before any generator was adopted, and `rating_kw` has those that were."""
    notices, stride = [], math.ceil(span.steps / _MOST_STEPS)
    if stride > 1:
        span = span._replace(step_s=stride * span.step_s, steps=math.ceil(span.steps / stride))
        notices.append(f"the run has so many ticks that the shapes are read only every {span.step_s:g} s")
    series = sample_shapes(original.snapshot, rating_kw, span)
    notices += _unfollowed(original, series)
    notices += [
        f"the voltage of {name} follows its shape, of which the linear model and the AC optimum know nothing"
        for name in series.source_share
    ]

    load_p, load_q, generation_p, generation_q = [], [], [], []
    for leg in original.consumer_legs:
        power = series.powers[leg.consumer.name]
        kva = power.kva / len(leg.consumer.legs)
        if leg.consumer.is_load:
            load_p.append(ProfiledElement(power.p, leg.bus, leg.kva.real, kva.real))
            load_q.append(ProfiledElement(power.q, leg.bus, leg.kva.imag, kva.imag))
        elif leg.consumer.name not in rating_kw:
            generation_p.append(ProfiledElement(power.p, leg.bus, -leg.kva.real, -kva.real))
            generation_q.append(ProfiledElement(power.q, leg.bus, -leg.kva.imag, -kva.imag))
    by_shape = {
        shape: series.offered[each.name]
        for each in original.snapshot.consumers
        if each.name in series.offered and (shape := getattr(each.shapes, series.mode) or each.shapes.daily)
    }
    followers = load_p, load_q, generation_p
    own = OwnProfiles(None, series.time_s, series.values, by_shape, *followers, series.offered, notices, generation_q)
    return own, series


def _unfollowed(original: Conversion, series: SampledShapes) -> Iterator[str]:
    """Of the elements whose shapes are all for other modes, those that the engine does not move."""
    still = (series.values == series.values[0]).all(axis=0)
    names = [
        each.name
        for each in original.snapshot.consumers
        if any(each.shapes) and not getattr(each.shapes, series.mode) and still[series.powers[each.name].p]
    ]
    if names:
        yield (
            f"the run is the engine's {series.mode} mode, in which {len(names)} element(s), such as {names[0]}, keep "
            f"one power throughout; to have them follow their shapes, name those as {series.mode}= too"
        )
