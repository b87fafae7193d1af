"""This module samples load shapes: it asks the engine what a script's loads, generators and sources do over time.

The network is switched off, and each element is put on a stiff bus at its rated voltage, with a monitor. The engine
then steps through the run in its own time mode, so no shape, curve, limit or dispatch rule is worked out here. Loads
that must behave alike share one monitor.

`sample_shapes` returns the monitors' values, and `read_shapes` turns them into the `OwnProfiles` of a run.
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

#: The name of the stiff bus, which has one phase at 1 kV.
_STIFF_BUS = "cosim_bench"
#: The properties that connect an element to that bus at its rated voltage.
_ON_STIFF_BUS = f"phases=1 bus1={_STIFF_BUS}.1.0 kv=1 vminpu=0.5 vmaxpu=2"
#: The `mode` of a monitor that records voltages and currents.
_VOLTAGE = 0
#: The `mode` that records an element's state variables.
_STATE = 3
#: The `mode` that records an element's total power.
_TOTAL_POWER = 65
#: The `model` of a load with constant P and Q.
_CONSTANT_POWER = 1
#: The `model` of a load whose Q follows no shape.
_FIXED_Q = 6
#: The most values that are kept, which take 800 MB in single precision.
_MOST_VALUES = 2e8
#: The most values that the monitors gather before they are read and reset.
_BLOCK_VALUES = 4e6
#: A PV system with less power than this has cut out [kW].
_ROUND_OFF_KW = 1e-6
#: The most steps that are sampled, which is enough for a year of minutes.
_MOST_STEPS = 600_000


class PowerColumns(NamedTuple):
    """Two columns of `SampledShapes.values` give an element's consumption at rated voltage.

    Its P [kW] is the column `p` times the real part of `kva`, and its Q [kvar] is the column `q` times the imaginary
    part.
    """

    p: int
    q: int
    kva: complex = 1 + 1j


class BatteryColumns(NamedTuple):
    """Two columns of `SampledShapes.values` give a battery's energy and state."""

    kwh: int  #: the stored energy as a step begins
    state: int  #: 1 while it discharges, 0 while it idles, and −1 while it charges


@dataclass(frozen=True, eq=False)
class SampledShapes:
    """The sampled shapes are the monitors' values over a run. An element's columns are found by its name.

    Of a stretch of equal rows, only the first and the last are kept.
    """

    mode: str  #: yearly, daily or duty
    span: TimeGrid  #: the steps that were solved
    time_s: Floats  #: from the run's start
    values: Matrix  #: a row for each time, in the single precision of the engine's monitors
    powers: dict[str, PowerColumns]
    offered: dict[str, int]  #: an adopted generator's available power before inverter limits, over its rating
    batteries: dict[str, BatteryColumns]
    source_share: dict[str, int]  #: a source's voltage over that of the base case

    def row_at(self, time_s: float) -> int:
        """Return the row that applies at a time since the run's start [s]."""
        return row_at(self.time_s, time_s)

    def dispatch(self, fleet: Fleet, rating_kw: Mapping[str, float]) -> Dispatch:
        """Return what the adopted DERs do with no controller.

        A battery to which the scenario gives a `dispatch` is left out, since it follows that instead.

        Parameters
        ----------
        fleet
            The run's DERs, which a scenario may have scaled.
        rating_kw
            The rating in the script of each adopted DER [kW], by name.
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
    """Return the engine's time mode that a script is written for.

    The engine reports a load's daily shape as its yearly one too, unless it has a yearly shape of its own.
    """
    if snapshot.script_qsts and snapshot.script_qsts.is_solved:
        return snapshot.script_qsts.mode
    stated = snapshot.script.time_mode
    shapes = snapshot.shapes
    if stated and any(getattr(each, stated) for each in shapes):
        return stated
    names_yearly = any(" yearly=" in text or " tyearly=" in text for text, _ in snapshot.script.commands)
    if names_yearly and any(each.yearly and each.yearly != each.daily for each in shapes):
        return "yearly"
    return "duty" if any(each.duty and not each.daily for each in shapes) else "daily"


def start_before(engine: Engine, time_s: float, step_s: float) -> None:
    """Set the engine's clock so that its next step, of length `step_s` [s], is solved at `time_s` [s]."""
    hours, seconds = divmod(time_s, SECONDS_PER_HOUR)
    engine.solution.StepSize = step_s
    engine.solution.Hour = int(hours)
    engine.solution.Seconds = seconds - step_s


def sample_shapes(snapshot: CircuitSnapshot, rating_kw: Mapping[str, float], span: TimeGrid) -> SampledShapes:
    """Sample every consumer, and every source with a shape, at each step of a run and one step beyond.

    Parameters
    ----------
    snapshot
        The circuit before any generator was adopted.
    rating_kw
        The rating of each adopted DER [kW], by name.
    span
        The steps of the run.
    """
    case = BaseCase(snapshot.script, ())
    mode = _time_mode(snapshot)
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
    """Return those of the element names that belong to the OpenDSS class `kind`."""
    return [name for name in names if name.startswith(f"{kind}.")]


class _ShapeSampler:
    """The sampler disables an engine's circuit, and monitors chosen elements on a stiff bus through the run."""

    def __init__(self, case: BaseCase) -> None:
        engine = case.engine
        self._engine = engine
        self._channels: dict[str, list[str]] = {}  # those that are kept, by monitor
        self._width = 0
        self._shared: dict[tuple[Shapes, int, str], tuple[int, int]] = {}
        for elements in case.elements.values():
            for element in elements:
                engine.select(element).Enabled = False
        engine.run(f"new vsource.{_STIFF_BUS} bus1={_STIFF_BUS} phases=1 basekv=1 z1=[0 1e-9] z0=[0 1e-9]")

    def add_consumer(self, consumer: Consumer) -> PowerColumns:
        """Monitor a load or generator, and return the columns of its power."""
        if consumer.is_load:
            return self._add_load(consumer)
        # It keeps its model, and one phase in delta stays so: the engine gives an impedance there a third of its power.
        return PowerColumns(*self._probe(consumer.name, "conn=wye" if len(consumer.legs) > 1 else ""))

    def _add_load(self, load: Consumer) -> PowerColumns:
        """Monitor a load. Loads with the same shapes and status are multiples of one load of 1 kW and 1 kvar.

        That does not hold for a shape in kW, where Q depends on how the script stated the load's power factor.
        """
        loads = self._engine.circuit.Loads
        model = f"conn=wye model={_FIXED_Q if load.model.has_fixed_q else _CONSTANT_POWER}"
        if any(self._is_in_kw(shape) for shape in load.shapes if shape):
            return PowerColumns(*self._probe(load.name, model))
        loads.Name = load.name.partition(".")[2]
        kva = complex(loads.kW, loads.kvar)
        kind = (load.shapes, int(loads.Status), model)
        if kind not in self._shared:
            self._shared[kind] = self._probe(load.name, f"{model} kw=1 kvar=1")
        p, q = self._shared[kind]
        return PowerColumns(p, q, kva)

    def _is_in_kw(self, shape: str) -> bool:
        shapes = self._engine.circuit.LoadShapes
        shapes.Name = shape
        return bool(shapes.UseActual)

    def _probe(self, element: str, properties: str) -> tuple[int, int]:
        """Put an element on the stiff bus with some more `properties`, and return the columns of its P and Q."""
        self._engine.run(f'edit "{element}" enabled=yes {_ON_STIFF_BUS} {properties}')
        p, q = self.watch(element, _TOTAL_POWER, ["P1 (kW)", "Q1 (kvar)"])
        return p, q

    def add_source(self, element: str) -> int:
        """Put a source on a bus of its own, and return the column of its voltage."""
        self._engine.run(f'edit "{element}" enabled=yes bus1={_STIFF_BUS}_{self._width}')
        return self.watch(element, _VOLTAGE, ["V1"])[0]

    def watch(self, element: str, mode: int, channels: Sequence[str]) -> list[int]:
        """Add a monitor to an element, and return the columns that will hold the named `channels`."""
        name = f"{_STIFF_BUS}_{self._width}"
        first = self._width
        self._engine.run(f'new monitor.{name} element="{element}" mode={mode} ppolar=no')
        self._channels[name] = list(channels)
        self._width += len(channels)
        return list(range(first, self._width))

    def volts_at_rest(self, sources: Collection[str]) -> dict[str, float]:
        """Return each source's voltage before any shape applies [V]."""
        self._engine.solve()
        return {name: abs(self._engine.select(name).Voltages.view(complex)[0]) for name in sources}

    def run(self, mode: str, span: TimeGrid) -> tuple[Floats, Matrix]:
        """Step the engine through a run, and return the times [s] and the values of the rows that are kept."""
        self._engine.run(f"set mode={mode} controlmode=off")
        start_before(self._engine, span.first_s, span.step_s)
        steps = []
        blocks = []
        done = 0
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
        """Solve a number of steps, and yield the monitors' values a block of rows at a time."""
        solution = self._engine.solution
        monitors = self._engine.circuit.Monitors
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
        """Return some channels of one monitor."""
        monitors = self._engine.circuit.Monitors
        monitors.Name = name
        header = ["hour", "second", *(each.strip() for each in monitors.Header)]
        return monitors.AsMatrix()[:, [header.index(channel) for channel in channels]]


def read_shapes(
    original: Conversion, rating_kw: Mapping[str, float], span: TimeGrid
) -> tuple[OwnProfiles, SampledShapes]:
    """Return a script's time series as profiles for a run, and the samples that they were made from.

    Parameters
    ----------
    original
        The circuit before any generator was adopted.
    rating_kw
        The rating of each adopted DER [kW], by name.
    span
        The ticks of the run.
    """
    notices = []
    stride = math.ceil(span.steps / _MOST_STEPS)
    if stride > 1:
        span = span._replace(step_s=stride * span.step_s, steps=math.ceil(span.steps / stride))
        notices.append(f"the run has so many ticks that the shapes are read only every {span.step_s:g} s")
    series = sample_shapes(original.snapshot, rating_kw, span)
    notices += _unfollowed(original, series)
    notices += [
        f"the voltage of {name} follows its shape, of which the linear model and the AC optimum know nothing"
        for name in series.source_share
    ]

    load_p = []
    load_q = []
    generation_p = []
    generation_q = []
    for leg in original.consumer_legs:
        power = series.powers[leg.consumer.name]
        kva = power.kva / len(leg.consumer.legs)
        if leg.consumer.is_load:
            load_p.append(ProfiledElement(power.p, leg.bus, leg.kva.real, kva.real))
            load_q.append(ProfiledElement(power.q, leg.bus, leg.kva.imag, kva.imag))
        elif leg.consumer.name not in rating_kw:
            generation_p.append(ProfiledElement(power.p, leg.bus, -leg.kva.real, -kva.real))
            generation_q.append(ProfiledElement(power.q, leg.bus, -leg.kva.imag, -kva.imag))
    generation_shapes = {}
    for consumer in original.snapshot.consumers:
        shape = getattr(consumer.shapes, series.mode) or consumer.shapes.daily
        if shape and consumer.name in series.offered:
            generation_shapes[shape] = series.offered[consumer.name]
    own = OwnProfiles(
        start=None,
        time_s=series.time_s,
        shapes=series.values,
        generation_shapes=generation_shapes,
        load_p=load_p,
        load_q=load_q,
        generation=generation_p,
        generation_q=generation_q,
        units=series.offered,
        notices=notices,
    )
    return own, series


def _unfollowed(original: Conversion, series: SampledShapes) -> Iterator[str]:
    """Yield a notice about the elements that keep one power because their shapes are all for other modes."""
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
