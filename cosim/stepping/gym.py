"""This module makes a scenario a Gymnasium environment, in which a learning agent takes the controller's place.

`FeederEnv` steps the same `Core` as any other run, and translates at its edges: an action becomes each DER's P and Q
setpoints, the controller's `Observation` becomes one vector, and the true state of the feeder becomes the reward.
Users get it from `cosim.make_env`. docs/reference/python.md describes the spaces.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray

from controllers import Observation, Setup
from cosim.errors import Diverged, InputError
from cosim.loop.control import ControllerLogger
from cosim.loop.core import Core
from cosim.loop.messages import Decision, GridState
from cosim.scenario.load import Scenario, reseeded
from cosim.stepping.reward import VIOLATION_PENALTY, DefaultReward
from cosim.stepping.truth import Truth, truth_of
from grid_models.arrays import Floats
from grid_models.compiled import kernel
from grid_models.network.devices import nameplate_limits

#: An action or an observation.
GymVector = NDArray[np.float32]
#: What `step` returns: the observation, the reward, `terminated`, `truncated` and `info`.
Transition = tuple[GymVector, float, bool, bool, dict[str, Any]]

#: The bound of every observed value [p.u., or s]. No real value comes near it, and Gymnasium asks for a finite one.
_OBSERVATION_BOUND = 1e6
#: When the power flow has no solution, each step that is left costs as much as a violation of this size [p.u.]. No
#: solvable step costs that much, so an agent never gains by ending the episode early.
_COLLAPSE_VIOLATION_PU = 1.0
#: The `sample_age_s` that is observed until the first sample arrives. No real age is negative.
_NO_SAMPLE_AGE_S = -1.0


class _StateBuffer:
    """The buffer replaces the core's recording, and keeps only the true states of the step that is under way."""

    def __init__(self) -> None:
        self.ticks = 0
        self.states: dict[int, GridState] = {}  #: by tick

    def start_clock(self) -> None:
        """Do nothing, since an episode is not timed."""

    def add(self, state: GridState, decision: Decision) -> None:
        """Keep the state of a tick that has ended."""
        self.states[self.ticks] = state
        self.ticks += 1


class FeederEnv(gymnasium.Env[GymVector, GymVector]):
    """An agent controls the feeder's DERs. A step is one control period; with `time.settle`, one row of the series.

    Beside Gymnasium's own members, `setup`, `observation`, `parts` and `action_for` are public.

    Args:
        scenario: the feeder, its DERs and the length of an episode.
        reward: a function of one tick's `Truth`, or None for the default reward.
    """

    def __init__(self, scenario: Scenario, reward: Callable[[Truth], float] | None) -> None:
        self._given_scenario = scenario
        self._scenario = scenario  # with the seed of the present episode
        self.setup: Setup = scenario.setup
        self._reward = reward or DefaultReward(self.setup)
        self._core: Core | None = None
        self._ended = True

        self._ticks_per_step = scenario.loop.ticks_per_step
        self._setpoints_lag = scenario.loop.setpoints_lag

        fleet = scenario.fleet
        rated = nameplate_limits(fleet)
        lowest_p = np.where(fleet.is_load, rated.p_min, -np.minimum(fleet.charge, fleet.inverter))
        highest_p = np.where(fleet.is_load, rated.p_max, np.minimum(fleet.rating, fleet.inverter))
        self._lowest_setpoints = np.append(lowest_p, rated.q_min)
        highest_setpoints = np.append(highest_p, rated.q_max)
        self._setpoint_ranges = highest_setpoints - self._lowest_setpoints
        self.action_space = gymnasium.spaces.Box(0.0, 1.0, (2 * len(fleet),))

        feeder = self.setup.feeder
        self._rated_branches = np.flatnonzero(np.isfinite(feeder.rating))
        self._branch_ratings = feeder.rating[self._rated_branches]
        #: The slice of an observation that holds each quantity.
        self.parts = _observation_parts(feeder.n_buses, len(self._rated_branches), len(fleet))
        self._before_any_sample = np.append(np.zeros(self.parts["sample_age_s"].start), _NO_SAMPLE_AGE_S)
        length = max(part.stop for part in self.parts.values())
        self.observation_space = gymnasium.spaces.Box(-_OBSERVATION_BOUND, _OBSERVATION_BOUND, (length,))

    @property
    def observation(self) -> Observation:
        """Return the last observation in the form that a controller's class gets. Do not change its arrays."""
        if self._core is None:
            raise InputError("there is no observation yet; call reset")
        return self._core.observation

    def action_for(self, p: ArrayLike, q: ArrayLike) -> GymVector:
        """Return the action that sends these setpoints, as far as they are within the DERs' ratings.

        Args:
            p: each DER's active power [p.u.].
            q: each DER's reactive power [p.u.].
        """
        above_lowest = np.append(p, q) - self._lowest_setpoints
        ranges = self._setpoint_ranges
        shares = np.divide(above_lowest, ranges, np.zeros(len(ranges)), where=ranges > 0)
        return shares.clip(0, 1).astype(np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[GymVector, dict[str, Any]]:
        """Begin an episode, and return its first observation and `info`.

        Args:
            seed: takes the place of the scenario's `seed`. Without it, one is drawn from `np_random`, which Gymnasium
                seeds from the operating system unless an earlier call or the caller has seeded it.
            options: not used.
        """
        super().reset(seed=seed)
        if seed is None:
            seed = int(self.np_random.integers(2**63))
        self._scenario = reseeded(self._given_scenario, seed)
        self.setup = self._scenario.setup
        self._buffer = _StateBuffer()
        # The last action must be followed by an observation too, so the core's run goes on past the episode's end.
        longer = _lengthened(self._scenario, self._ticks_per_step)
        self._core = Core(longer, self._buffer, ControllerLogger(self.setup, at_rest=True))
        self._core.start()
        self._ended = False
        return self._observation_vector(), _info(self._truth(0, self._core.truth))

    def step(self, action: GymVector) -> Transition:
        """Send an action, and run to the controller's next step.

        Args:
            action: from 0 to 1, a share of each DER's rated range of P, and then of Q.

        Returns:
            The observation that follows the action, the mean reward of the ticks in between, whether the power flow
            lost its solution, whether the scenario's time is over, and the last tick's `Truth` as a dictionary.
        """
        core = self._core
        if core is None or self._ended:
            raise InputError("no episode is under way; call reset")
        p, q = self._setpoints_of(action)
        first_tick = core.tick
        try:
            while core.tick == first_tick:  # with `time.settle`, a row takes rounds until the taps too are at rest
                core.advance(p, q)
        except Diverged as error:
            return self._end_by_collapse(first_tick, error)

        states = self._buffer.states
        if self._setpoints_lag:  # the action acted from the second of these ticks on
            del states[first_tick]
            states[core.tick] = core.truth
        truths = [self._truth(tick, state) for tick, state in states.items()]
        states.clear()
        reward = sum(map(self._reward, truths)) / len(truths)
        self._ended = core.tick >= self._scenario.settings.time.ticks
        return self._observation_vector(), reward, False, self._ended, _info(truths[-1])

    def _setpoints_of(self, action: ArrayLike) -> tuple[Floats, Floats]:
        """Return the P and Q [p.u.] that an action stands for."""
        shares = np.asarray(action, dtype=float)
        ranges = self._setpoint_ranges
        if shares.shape != ranges.shape or not np.isfinite(shares.sum()):
            raise InputError(f"an action is {len(ranges)} finite numbers: a share for each P, then for each Q")
        setpoints = self._lowest_setpoints + ranges * shares
        n_units = len(setpoints) // 2
        return setpoints[:n_units], setpoints[n_units:]

    def _end_by_collapse(self, tick: int, error: Diverged) -> Transition:
        """End the episode in the step that began at `tick`, in which the power flow had no solution."""
        self._ended = True
        steps_left = math.ceil((self._scenario.settings.time.ticks - tick) / self._ticks_per_step)
        reward = -VIOLATION_PENALTY * _COLLAPSE_VIOLATION_PU * steps_left
        return self._observation_vector(), reward, True, False, {"failure": str(error)}

    def _truth(self, tick: int, state: GridState) -> Truth:
        return truth_of(state, tick * self._scenario.settings.time.step_s, self._scenario.grid.true)

    def _observation_vector(self) -> GymVector:
        """Return the present observation, laid out as `parts` says."""
        observation = self.observation
        sample = observation.measurement
        if sample and sample.current is not None:
            loading = sample.current[self._rated_branches] / self._branch_ratings
            age_s = observation.time_s - sample.time_s
            measured = [sample.voltage, loading, sample.p, sample.q, np.array([sample.source_p, age_s])]
        else:
            measured = [self._before_any_sample]
        now = observation.now
        values = np.concatenate([*measured, now.load_p, now.load_q, now.available, now.p_min, now.p_max])
        return _clip_without_nan(values, _OBSERVATION_BOUND).astype(np.float32)


def _observation_parts(n_buses: int, n_rated_branches: int, n_units: int) -> dict[str, slice]:
    """Return each quantity's slice of an observation: first what was measured, then the loads and the DERs' limits."""
    lengths = {
        "voltage": n_buses,
        "loading": n_rated_branches,
        "p": n_units,
        "q": n_units,
        "source_p": 1,
        "sample_age_s": 1,
        "load_p": n_buses,
        "load_q": n_buses,
        "available": n_units,
        "p_min": n_units,
        "p_max": n_units,
    }
    parts = {}
    start = 0
    for name, length in lengths.items():
        parts[name] = slice(start, start + length)
        start += length
    return parts


def _lengthened(scenario: Scenario, ticks: int) -> Scenario:
    """Return a scenario that lasts so many ticks longer. A profile that has ended by then keeps its last value."""
    time = scenario.settings.time
    longer = time.model_copy(update={"duration_s": (time.ticks + ticks) * time.step_s})
    return replace(scenario, settings=scenario.settings.model_copy(update={"time": longer}))


def _info(truth: Truth) -> dict[str, Any]:
    """Return a tick's truth as an `info`. It holds no NaN, because Gymnasium's checks compare two for equality."""
    info = truth._asdict()
    info["voltage"] = _clip_without_nan(truth.voltage, np.inf)
    info["loading"] = _clip_without_nan(truth.loading, np.inf)
    return info


@kernel
def _clip_without_nan(values: Floats, bound: float) -> Floats:
    """Return the values clipped to ±`bound`, with 0 in place of NaN."""
    clipped = np.empty(len(values))
    for j in range(len(values)):
        clipped[j] = 0.0 if np.isnan(values[j]) else min(max(values[j], -bound), bound)
    return clipped
