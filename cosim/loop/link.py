"""This module models the communication link between plant and controller. This is step 5 of a tick.

All that a controller learns of the plant passes through the link, and so does all that it commands. `Link` is the
plant's end. `Observer` is the controller's end, which may be in another process.
"""

from dataclasses import replace

import numpy as np

from controllers import Observation, Setup
from controllers.estimation.forecast import Extrapolator
from cosim.loop.channels import CommandChannel, SampleChannel
from cosim.loop.messages import Decision, Orders, Telemetry, Weather
from cosim.scenario.clock import first_tick_at
from cosim.scenario.controller_schema import ControllerSettings
from cosim.scenario.load import Scenario
from grid_models.network.devices import Capability, Conditions
from grid_models.network.export_limits import ExportLimits


class Link:
    """`Link` is the plant's end of the communication, which applies delays, losses, outages and the units' timeout.

    In each tick, call `orders` before the plant's step, `report` after it, and `command` with the controller's
    decision.
    """

    def __init__(self, scenario: Scenario) -> None:
        settings = scenario.settings
        terms = scenario.link
        count = len(scenario.fleet)
        self._step_s = settings.time.step_s
        self._timeout_s = terms.timeout_s
        self._states = scenario.timeline.states if terms.can_fail else {}
        self._state = replace(scenario.timeline.states[0], commands_pass=np.ones(count, dtype=bool), samples_pass=True)
        fails = not all(state.commands_pass.all() and state.samples_pass for state in self._states.values())
        self._samples = self._commands = None
        if fails or any(terms.samples):
            self._samples = SampleChannel[Telemetry](terms.samples, self._step_s, settings.seed)
        if fails or any(terms.commands) or terms.timeout_s:
            self._commands = CommandChannel(terms.commands, self._step_s, settings.seed, count)
        self._before_any = _rated_telemetry(scenario) if self._samples and scenario.setup.samples_only else None
        self._decision = Decision(np.zeros(count), np.zeros(count), sent=False)

    def command(self, decision: Decision) -> None:
        """Take the controller's decision, which `orders` sends at the next tick."""
        self._decision = decision

    def orders(self, tick: int) -> Orders:
        """Return the commands that the units have by this tick. Over a perfect link, that is the last decision."""
        decision = self._decision
        commands = self._commands
        before = self._state
        self._state = self._states.get(tick, before)
        if commands is None:
            return Orders(decision.p, decision.q, decision.at_rest)
        if decision.sent:
            commands.send(tick, decision.p, decision.q, before.commands_pass)
        commands.receive(tick, self._state.commands_pass)
        if self._timeout_s is None:
            return Orders(commands.p, commands.q)
        timed_out = tick - commands.heard_tick >= first_tick_at(self._timeout_s, self._step_s)
        return Orders(commands.p, commands.q, timed_out=timed_out, alone=timed_out | (commands.sent_tick < 0))

    def report(self, tick: int, telemetry: Telemetry) -> Telemetry:
        """Send the plant's telemetry of this tick, and return what has reached the controller by now."""
        if self._samples is None:
            return telemetry
        newest = self._samples.send(tick, telemetry, up=self._state.samples_pass)
        if self._before_any:
            return newest or self._before_any
        return replace(telemetry, measurement=newest.measurement if newest else None)


def _rated_telemetry(scenario: Scenario) -> Telemetry:
    """Return the feeder at its rated data, which a controller with samples only assumes until the first arrives."""
    setup = scenario.setup
    feeder = setup.feeder
    fleet = setup.fleet
    online = np.ones(len(setup.fleet), dtype=bool)
    resource = fleet.rating * (not setup.available_known)
    capability = Capability(fleet, scenario.settings.time.step_s)
    now = capability.conditions(feeder.load_p, feeder.load_q, resource, fleet.initial_energy, online)
    taps = feeder.taps.position if feeder.taps else None
    return Telemetry(None, feeder.closed, now, online, fleet.initial_energy, taps=taps)


def looks_ahead(setup: Setup) -> bool:
    """Return whether the controller may be told the profiles' future values."""
    return setup.available_known and not (setup.samples_only or setup.settle)


class Observer:
    """The observer is the controller's end of the link. It turns what has arrived into an `Observation` and forecast.

    Args:
        setup: what the controller is told before the run.
        settings: the scenario's section `controller`, which chooses the forecast.
        step_s: the length of a tick.
    """

    def __init__(self, setup: Setup, settings: ControllerSettings, step_s: float) -> None:
        self._settles = setup.settle
        self._step_s = step_s
        if self._settles:  # every round is a step, and the conditions stand still
            self._ticks_per_period = 1
            self._forecast = "none"
        else:
            self._ticks_per_period = round(setup.period_s / step_s)
            barred = settings.forecast == "lookahead" and not looks_ahead(setup)
            self._forecast = "none" if barred else settings.forecast
        self._capability = Capability(setup.fleet, step_s)
        limits_show = setup.fleet.limits_export and setup.available_known
        self._export_limits = ExportLimits(setup.fleet, setup.feeder) if limits_show else None
        self._loads_metered = setup.load_error == 0
        self._is_load = setup.fleet.is_load
        self._trends = [Extrapolator() for _ in range(3)]
        self._periods_ahead = settings.horizon_s(step_s) / setup.period_s

    def observe(self, tick: int, telemetry: Telemetry, outlook: Weather | None) -> Observation | None:
        """Return what the controller is to answer, or None at a tick between its steps.

        Args:
            tick: the number of the tick.
            telemetry: what has reached the controller.
            outlook: the profiles' values at the forecast's horizon, if they are known.
        """
        if tick % self._ticks_per_period:
            return None
        ahead = self._ahead(telemetry, outlook)
        sample = telemetry.measurement
        time_s = sample.time_s if self._settles and sample else tick * self._step_s
        return Observation(time_s, sample, telemetry.closed, telemetry.now, ahead, telemetry.round, telemetry.taps)

    def _ahead(self, telemetry: Telemetry, outlook: Weather | None) -> Conditions:
        """Return the forecast of the conditions in which the new setpoints will act."""
        now = telemetry.now
        if self._forecast == "extrapolate":
            present = (np.where(self._is_load, -now.p_min, now.available), now.load_p, now.load_q)
            resource, load_p, load_q = (
                x + self._periods_ahead * trend.slope(x) for x, trend in zip(present, self._trends, strict=True)
            )
            outlook = Weather(resource, load_p, load_q)
        if self._forecast == "none" or outlook is None:
            return now
        ahead = self._capability.conditions(
            outlook.net_load_p, outlook.net_load_q, outlook.resource, telemetry.energy, telemetry.online
        )
        if now.dispatch is not None:
            ahead.dispatch = np.where(self._is_load, ahead.p_min, np.clip(now.dispatch, ahead.p_min, ahead.p_max))
        if self._export_limits is None:
            return ahead
        if self._loads_metered:
            return self._export_limits.restricted(ahead, outlook.load_p)
        return self._export_limits.held(ahead, now)
