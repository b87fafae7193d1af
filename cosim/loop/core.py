"""This module offers the closed loop around a controller as one object to step.

Runs, studies and users' own loops all use it.

A tick goes from the exogenous inputs (`weather.py`) through the plant (`plant.py`) and the link (`link.py`) to the
controller (`control.py`), and ends in the recording (`recording.py`).
"""

import copy
import dataclasses
from typing import Protocol

from controllers import Observation
from cosim.loop.control import ControllerAnswer, ControllerHost, ControllerLogger
from cosim.loop.link import Link, Observer
from cosim.loop.messages import Decision, GridState, Telemetry, Weather
from cosim.loop.plant import FeederPlant
from cosim.loop.settling import plant_of
from cosim.loop.weather import WeatherSource
from cosim.scenario.load import Scenario
from grid_models.arrays import Floats


@dataclasses.dataclass(eq=False)
class RunState:
    """This is a run as it waits for the controller's answer.

    The inputs follow from the tick, and the controller is apart.
    """

    plant: FeederPlant
    link: Link
    observer: Observer
    tick: int = 0
    truth: GridState = dataclasses.field(init=False)
    telemetry: Telemetry = dataclasses.field(init=False)
    observation: Observation = dataclasses.field(init=False)

    def copy(self) -> "RunState":
        """Return a copy that can run on by itself."""
        return copy.deepcopy(self, {id(part): part for part in self.plant.unchanging()})


class Recorder(Protocol):
    """This is what the core needs of a `Recording`."""

    ticks: int

    def start_clock(self) -> None:
        """Begin to measure the loop's wall time."""

    def add(self, state: GridState, decision: Decision) -> None:
        """Record one tick, from the plant's true state and the controller's decision."""


class StoredWeather(Protocol):
    """This holds the inputs of a settled run, kept from an earlier one.

    Rows may be left out, but not the first or an event's.
    """

    def at(self, tick: int) -> tuple[Weather, Weather]:
        """Return a row's exogenous inputs twice: as they are, and as the controller is told them."""

    def after(self, tick: int) -> int:
        """Return the next row to solve, or else the run's number of ticks."""


class Core:
    """This holds a scenario's inputs, plant, link and recording. It gives the same numbers as the mosaik simulators.

    Nothing is copied on its way in or out, so no array may be changed afterwards.

    Args:
        scenario: the scenario to run.
        recording: takes each tick. The caller finishes it.
        logger: adds the controller's state to the recording, and tells a settled run when that is at rest.
        rows: stored inputs to use in place of the scenario's profiles.
    """

    def __init__(
        self,
        scenario: Scenario,
        recording: Recorder | None = None,
        logger: ControllerLogger | None = None,
        rows: StoredWeather | None = None,
    ) -> None:
        self._scenario = scenario
        self._recording = recording
        self._rows = rows
        self._logger = logger or ControllerLogger(scenario.setup)
        self._has_own_controller = self._logger.controller is not None
        self._settles = scenario.settings.time.settle
        self._ticks = scenario.settings.time.ticks

    @property
    def observation(self) -> Observation:
        """Return what the controller is to answer next."""
        return self._now.observation

    @property
    def truth(self) -> GridState:
        """Return the last power flow, which no controller sees."""
        return self._now.truth

    @property
    def tick(self) -> int:
        """Return the number of the tick that the controller is to answer."""
        return self._now.tick

    @property
    def done(self) -> bool:
        """Return whether the run has reached its end."""
        return self._now.tick == self._ticks

    def start(self, saved: RunState | None = None) -> None:
        """Start from the beginning, or from a `saved` state of this scenario, which any recording must have reached."""
        scenario = self._scenario
        settings = self._scenario.settings
        tick = saved.tick if saved else 0
        if self._recording and self._recording.ticks != tick:
            raise ValueError(f"a recording of {self._recording.ticks} ticks cannot go on at tick {tick}")
        self._weather = self._rows or WeatherSource(scenario)
        if saved:
            self._now = saved.copy()
            return
        observer = Observer(scenario.setup, settings.controller, settings.time.step_s)
        plant = plant_of(scenario, has_own_controller=self._has_own_controller)
        self._now = RunState(plant, Link(scenario), observer)
        if self._recording:
            self._recording.start_clock()
        self._solve()
        self._observe()

    def advance(self, p: Floats, q: Floats, step_time_s: float = 0.0) -> None:
        """Send setpoints, and run to the next observation: a period later, or with `time.settle` a round later.

        Args:
            p, q: each unit's setpoints [p.u.].
            step_time_s: the wall time that the controller took, for the recording.
        """
        if self.done:
            raise ValueError("the run is at its end")
        now = self._now
        answer: ControllerAnswer | None = ControllerAnswer(p, q, step_time_s)
        while True:
            decision = self._logger.decision(now.tick, now.telemetry, answer)
            now.link.command(decision)
            if not (self._settles and self._solve()):
                now.tick = self._rows.after(now.tick) if self._rows else now.tick + 1
                if self._recording:
                    if answer:
                        decision.limits = self._logger.limit_report()
                    self._recording.add(now.truth, decision)
                if self.done:
                    return
                self._solve()
            if self._observe():
                return
            answer = None

    def save(self) -> RunState:
        """Return the state between two periods. Any number of runs can start from it."""
        return self._now.copy()

    def _solve(self) -> bool:
        """Step the plant, and return whether it sent telemetry. A quasi-static one sends none once its row is over."""
        now = self._now
        weather, self._outlook = self._weather.at(now.tick)
        now.truth, sent = now.plant.step(now.tick, weather, now.link.orders(now.tick))
        if sent:
            now.telemetry = now.link.report(now.tick, sent)
        return sent is not None

    def _observe(self) -> bool:
        """Make the next observation if the controller's step is due, and return whether it is."""
        now = self._now
        observation = now.observer.observe(now.tick, now.telemetry, self._outlook)
        if observation:
            now.observation = observation
        return observation is not None


def step_through(scenario: Scenario, recording: Recorder, rows: StoredWeather | None = None) -> None:
    """Run a scenario with its own controller, in this process."""
    settings = scenario.settings
    host = ControllerHost(scenario.setup, settings.controller, settings.time.step_s, scenario.given.controller_class)
    core = Core(scenario, recording, host.logger, rows)
    core.start()
    while not core.done:
        core.advance(*host.answer(core.tick, core.observation))
