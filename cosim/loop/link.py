"""Step 5 of a tick: the link. All that a controller learns of the field passes through it, and all that it commands.

`Link` is the field's end. `Observer` is the controller's, which may be in another process.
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
    """Call `orders` before the field's step, `report` after it, and `command` with the controller's decision."""

    def __init__(self, scenario: Scenario) -> None:
        settings, terms, count = scenario.settings, scenario.link, len(scenario.fleet)
        self._step_s, self._timeout_s = settings.time.step_s, terms.timeout_s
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
        self._decision = decision

    def orders(self, tick: int) -> Orders:
        """What the units have by this tick. Over a perfect link, that is the last tick's decision."""
        decision, commands, before = self._decision, self._commands, self._state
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
        """Turn what the field has just sent into what reaches the controller."""
        if self._samples is None:
            return telemetry
        newest = self._samples.send(tick, telemetry, up=self._state.samples_pass)
        if self._before_any:
            return newest or self._before_any
        return replace(telemetry, measurement=newest.measurement if newest else None)


def _rated_telemetry(scenario: Scenario) -> Telemetry:
    """What a controller with samples only can take the feeder to be, until the first arrives."""
    setup = scenario.setup
    feeder, fleet, online = setup.feeder, setup.fleet, np.ones(len(setup.fleet), dtype=bool)
    resource = fleet.rating * (not setup.available_known)
    capability = Capability(fleet, scenario.settings.time.step_s)
    now = capability.conditions(feeder.load_p, feeder.load_q, resource, fleet.initial_energy, online)
    taps = feeder.taps.position if feeder.taps else None
    return Telemetry(None, feeder.closed, now, online, fleet.initial_energy, taps=taps)


def looks_ahead(setup: Setup) -> bool:
    """Whether the controller may be told the profiles' outlook."""
    return setup.available_known and not (setup.samples_only or setup.settle)


class Observer:
    """Makes an observation, with its forecast, of what has arrived when the controller's step is due."""

    def __init__(self, setup: Setup, settings: ControllerSettings, step_s: float) -> None:
        self._settles, self._step_s = setup.settle, step_s
        self._every = 1 if setup.settle else round(setup.period_s / step_s)
        barred = setup.settle or (settings.forecast == "lookahead" and not looks_ahead(setup))
        self._forecast = "none" if barred else settings.forecast
        self._capability = Capability(setup.fleet, step_s)
        limits_show = setup.fleet.limits_export and setup.available_known
        self._export_limits = ExportLimits(setup.fleet, setup.feeder) if limits_show else None
        self._loads_metered = setup.load_error == 0
        self._is_load = setup.fleet.is_load
        self._trends = [Extrapolator() for _ in range(3)]
        self._periods_ahead = settings.horizon_s(step_s) / setup.period_s

    def observe(self, tick: int, telemetry: Telemetry, outlook: Weather | None) -> Observation | None:
        """None at a tick between the controller's steps."""
        if tick % self._every:
            return None
        ahead, sample = self._ahead(telemetry, outlook), telemetry.measurement
        time_s = sample.time_s if self._settles and sample else tick * self._step_s
        return Observation(time_s, sample, telemetry.closed, telemetry.now, ahead, telemetry.round, telemetry.taps)

    def _ahead(self, telemetry: Telemetry, outlook: Weather | None) -> Conditions:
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
