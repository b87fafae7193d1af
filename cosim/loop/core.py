"""This module steps the closed loop around a controller, without mosaik. The caller supplies the setpoints.

Studies and users' own loops run on it. `cosim run` usually steps the same parts through `cosim.simulators` instead.

A *tick* is one time step. It goes from the exogenous inputs (`weather.py`, which has the load too) through the plant
(`plant.py`) and the link (`link.py`) to the controller (`control.py`), and ends in the recording (`recording.py`). The
controller answers once a *period*, which is one tick or several. In a *settled* run (`time.settle`), which is a
quasi-static time series, a tick is called a *row*. There plant and controller take turns, or *rounds*, until they are
at equilibrium, and only then does time move on.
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
    """A `RunState` is all that is needed to resume a run at a moment when it waits for the controller's answer.

    It has no exogenous inputs, since they follow from `tick`. Nor has it the controller, whose state the caller keeps.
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
    """The core hands each finished tick to a recorder, such as the `Recording` that writes the archive."""

    ticks: int

    def start_clock(self) -> None:
        """Begin to measure the loop's wall time."""

    def add(self, state: GridState, decision: Decision) -> None:
        """Record one tick, from the plant's true state and the controller's decision."""


class StoredWeather(Protocol):
    """Stored weather lets a settled run solve only chosen rows, with the inputs that an earlier run had in them.

    `capacity` guides its search with such runs. The first row, and each row with an event, must be among those chosen.
    """

    def at(self, tick: int) -> tuple[Weather, Weather]:
        """Return a row's exogenous inputs twice: as they are, and as the controller is told them."""

    def after(self, tick: int) -> int:
        """Return the next row to solve, or else the run's number of ticks."""


class Core:
    """The core is the whole loop but the controller: a scenario's exogenous inputs, plant, link and recording.

    Call `start`, and then answer each `observation` with `advance` until it is `done`, as `step_through` does. The
    numbers are the same as with the mosaik simulators. Arrays are not copied on their way in or out, so the caller must
    not change one that it has passed or been given.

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
        return self._state.observation

    @property
    def truth(self) -> GridState:
        """Return the last power flow, which no controller sees."""
        return self._state.truth

    @property
    def tick(self) -> int:
        """Return the number of the tick that the controller is to answer."""
        return self._state.tick

    @property
    def done(self) -> bool:
        """Return whether the run has reached its end."""
        return self._state.tick == self._ticks

    def start(self, saved: RunState | None = None) -> None:
        """Start from the beginning, or from a `saved` state of this scenario, which any recording must have reached."""
        scenario = self._scenario
        settings = self._scenario.settings
        tick = saved.tick if saved else 0
        if self._recording and self._recording.ticks != tick:
            raise ValueError(f"a recording of {self._recording.ticks} ticks cannot go on at tick {tick}")
        self._weather = self._rows or WeatherSource(scenario)
        if saved:
            self._state = saved.copy()
            return
        observer = Observer(scenario.setup, settings.controller, settings.time.step_s)
        plant = plant_of(scenario, has_own_controller=self._has_own_controller)
        self._state = RunState(plant, Link(scenario), observer)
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
        state = self._state
        answer: ControllerAnswer | None = ControllerAnswer(p, q, step_time_s)
        while True:
            decision = self._logger.decision(state.tick, state.telemetry, answer)
            state.link.command(decision)
            # A settled run tries the answer in the same row. Time moves on only once that row is over.
            if not (self._settles and self._solve()):
                state.tick = self._rows.after(state.tick) if self._rows else state.tick + 1
                if self._recording:
                    if answer:
                        decision.limits = self._logger.limit_report()
                    self._recording.add(state.truth, decision)
                if self.done:
                    return
                self._solve()
            if self._observe():
                return
            answer = None  # the controller is not due at this tick, so its last setpoints hold

    def save(self) -> RunState:
        """Return the state between two periods. Any number of runs can start from it."""
        return self._state.copy()

    def _solve(self) -> bool:
        """Step the plant, and return whether it sent telemetry, which it always does in a time-stepped run.

        In a settled run, False means that the row is over: the loop is at equilibrium, or has used up its rounds.
        """
        state = self._state
        weather, self._outlook = self._weather.at(state.tick)
        state.truth, sent = state.plant.step(state.tick, weather, state.link.orders(state.tick))
        if sent:
            state.telemetry = state.link.report(state.tick, sent)
        return sent is not None

    def _observe(self) -> bool:
        """Make the next observation if the controller's step is due, and return whether it is."""
        state = self._state
        observation = state.observer.observe(state.tick, state.telemetry, self._outlook)
        if observation:
            state.observation = observation
        return observation is not None


def step_through(scenario: Scenario, recording: Recorder, rows: StoredWeather | None = None) -> None:
    """Run a scenario with its own controller, in this process."""
    settings = scenario.settings
    host = ControllerHost(scenario.setup, settings.controller, settings.time.step_s, scenario.given.controller_class)
    core = Core(scenario, recording, host.logger, rows)
    core.start()
    while not core.done:
        core.advance(*host.answer(core.tick, core.observation))
