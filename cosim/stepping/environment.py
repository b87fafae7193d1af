"""This module provides `make_env`, the public way to a Gymnasium environment.

The environment itself is in `gym.py`. That is imported only when `make_env` is called, so that pc-cosim works
without the extra `gym`.
"""

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import InputError
from cosim.files.arguments import argument_error
from cosim.scenario.load import Scenario, as_scenario
from cosim.stepping.truth import Truth

if TYPE_CHECKING:
    from cosim.stepping.gym import FeederEnv


def make_env(
    scenario: Scenario | Mapping[str, Any] | str | Path,
    reward: Callable[[Truth], float] | None = None,
    render_mode: None = None,
) -> "FeederEnv":
    """Return a `gymnasium.Env` in which the agent is the controller.

    Args:
        scenario: anything that `run` takes.
        reward: a function of one tick's `Truth`, in place of the default. A step's reward is the mean over its ticks.
        render_mode: must be None, since the environment draws nothing. `gymnasium.make` passes it on.
    """
    if find_spec("gymnasium") is None:
        raise InputError("make_env needs Gymnasium; install it with: pip install 'pc-cosim[gym]'")
    if reward is not None and not callable(reward):
        raise argument_error("reward", "a function that takes a tick's truth", reward)
    if render_mode is not None:
        raise argument_error("render_mode", "None, since the environment draws nothing", render_mode)
    from cosim.stepping.gym import FeederEnv

    return FeederEnv(as_scenario(scenario), reward)
