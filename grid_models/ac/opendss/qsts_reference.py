"""This module has the engine solve its own quasi-static time series (QSTS) of a whole script, step by step.

It is the reference with which `qsts_check` compares a run that has no controller.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from grid_models.ac.opendss.base_case import METERS
from grid_models.ac.opendss.control_queue import control_mode
from grid_models.ac.opendss.controls import ScriptControl
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.load_shapes import SampledShapes, start_before
from grid_models.ac.opendss.relays import is_on
from grid_models.arrays import Complexes, Ints
from grid_models.network.regulators import Timing

#: A battery's `state` property, by the value that its monitor records.
_STATES = {-1: "charging", 0: "idling", 1: "discharging"}
#: A generator with less power than this is off [kW]. Even then the engine gives it a trickle.
_NO_KW = 1e-3


class ReferenceQsts:
    """The reference is an engine that runs the script with all its controls and protection, on the run's clock.

    It starts as the script's own series does. A script that has none starts from its base case.

    Parameters
    ----------
    original
        The circuit before any generator was adopted.
    series
        The sampled shapes, which give the time mode and the steps.
    """

    def __init__(self, original: Conversion, series: SampledShapes) -> None:
        snapshot = original.snapshot
        own = snapshot.script_qsts
        self._original = original
        self._series = series
        engine = Engine()
        self.engine = engine
        engine.load(own.start if own else snapshot.script)
        engine.earth(snapshot.stranded)
        engine.floats = snapshot.floats
        self.elements: dict[str, list[str]] = defaultdict(list)  #: those that are enabled, by class
        for index, name in enumerate(engine.circuit.AllElementNames):
            if engine.circuit.CktElements(index).Enabled:
                self.elements[name.partition(".")[0].lower()].append(name.lower())
        for meter in (name for kind in METERS for name in self.elements[kind]):
            engine.select(meter).Enabled = False
        self.fuelled = [name for name in self.elements["generator"] if self._uses_fuel(name)]

        self.control_mode = own.control_mode if own else engine.control_mode()
        if own is None:
            engine.settle()
            if self.control_mode == "static":  # the default, so the script leaves the choice to the run
                self.control_mode = control_mode("static", None, timing_of(series))
        engine.run(f"set mode={series.mode} number=1 controlmode={self.control_mode}")
        #: The script's regulators and capacitors, with their relays as the series finds them.
        self.controls: list[ScriptControl] = snapshot.controls
        if own is not None:
            was_solved = own.start.has("solve")
            self.controls = [replace(each, relay=each.relay_in(engine, was_solved)) for each in snapshot.controls]
        self._order: Ints | None = None

    def _uses_fuel(self, generator: str) -> bool:
        self.engine.select(generator)
        return is_on(self.engine, "usefuel")

    def solve(self, step: int) -> Complexes | None:
        """Return the voltage of each of the feeder's nodes in a step [p.u.], or None if the engine finds none."""
        span = self._series.span
        nodes = self._original.nodes
        start_before(self.engine, span.first_s + step * span.step_s, span.step_s)
        if not self.engine.solve_step():
            return None
        if self._order is None:
            place = {name: index for index, name in enumerate(self.engine.node_names())}
            self._order = np.array([place.get(name, -1) for name in nodes.names])
        return np.append(self.engine.voltages(), 0.0)[self._order] / nodes.base_v

    def skip_to(self, step: int) -> None:
        """Prepare for a step without those before it.

        Batteries and fuel are taken from the run, and the controls come to rest at once.
        """
        engine = self.engine
        series = self._series
        now = series.values[series.row_at(step * series.span.step_s)]
        for name, battery in series.batteries.items():
            engine.run(f'edit "{name}" kwhstored={now[battery.kwh]} state={_STATES[int(now[battery.state])]}')
        for name in self.fuelled:
            if name in series.powers:
                is_running = abs(now[series.powers[name].p]) > _NO_KW
                engine.run(f'edit "{name}" refuel=yes enabled={"yes" if is_running else "no"}')
                self._order = None  # the engine numbers its nodes by the elements that are enabled
        if self.control_mode != "off":
            engine.run("set controlmode=static")

    def positions(self) -> list[int]:
        """Return where the taps and capacitors stand."""
        return [control.position_in(self.engine) for control in self.controls]


def timing_of(series: SampledShapes) -> Timing:
    """Return the timing of the rows that a series was recorded for."""
    return Timing(series.span.first_s, series.span.step_s, series.span.settle)
