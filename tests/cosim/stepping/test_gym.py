import copy
import pickle
import runpy
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import cosim
from tests.support import constant

FULL = np.append(np.ones(9), np.full(9, 0.5))  # all P, and no Q


def environment(name, keys, **options):
    return cosim.make_env(cosim.load_scenario(name, keys), **options)


def episode(env, action, seed=1):
    env.reset(seed=seed)
    steps = [env.step(action)]
    while not any(steps[-1][2:4]):
        steps.append(env.step(action))
    return steps


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["field", "summer_day", "unbalanced"])
def test_it_passes_gymnasiums_checks(name):
    check_env(cosim.make_env(name), skip_render_check=True)


def test_vector_environments_go_on_past_an_episodes_end():
    scenario = cosim.load_scenario("field", {"time.duration_s": 6})
    both = gymnasium.vector.SyncVectorEnv([lambda: cosim.make_env(scenario)] * 2)
    both.reset(seed=5)
    steps = [both.step(np.array([FULL, FULL])) for _ in range(5)]
    assert [bool(truncated[0]) for *_, truncated, _ in steps] == [False, False, True, False, False]
    assert steps[2][1][1] == episode(cosim.make_env(scenario), FULL, seed=6)[-1][1] != steps[2][1][0]


@pytest.mark.parametrize(
    ("name", "keys", "step_s", "duration_s"),
    [
        ("normal", {}, 1, 5),
        ("normal", {"controller.period_s": 2}, 1, 5),  # the run ends in the middle of a period
        ("summer_day", {"time.start": "2025-06-21 11:00"}, 900, 1800),
    ],
)
def test_the_last_step_is_that_of_a_longer_episode(name, keys, step_s, duration_s):
    short, long = (
        environment(name, keys | {"time.step_s": step_s, "time.duration_s": length})
        for length in (duration_s, 3 * duration_s)
    )
    short.action_space.seed(0)
    short.reset(seed=1)
    long.reset(seed=1)
    truncated = False
    while not truncated:
        action = short.action_space.sample()
        observation, reward, _, truncated, info = short.step(action)
        expected = long.step(action)
        np.testing.assert_array_equal(observation, expected[0])
        assert (reward, info["time_s"]) == (expected[1], expected[4]["time_s"])
    assert not expected[3]


def test_without_a_seed_copies_differ_unless_they_were_given_equal_generators():
    scenario = cosim.load_scenario("normal", {"time.duration_s": 1})
    envs = [cosim.make_env(scenario) for _ in range(4)]
    envs[2].np_random = np.random.default_rng(3)
    envs[3].np_random = np.random.default_rng(3)
    first, second, third, fourth = (env.reset()[0].tolist() for env in envs)
    assert first != second and third == fourth
    assert envs[3].reset()[0].tolist() != fourth


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("field", {"events": [{"at_s": 1, "type": "reconfigure", "close": [[17, 32]]}]}),  # it has sparse LU factors
        ("unbalanced", {}),  # it has an OpenDSS engine
        ("normal", {"profiles.pv": {"type": "file", "path": "sun.csv"}, "replay": {"from_s": 0, "clouds": True}}),
    ],
)
def test_a_pickled_or_copied_episode_goes_on_alike(name, keys, in_scratch):
    Path("sun.csv").write_text("time_s,sun\n0,0.5\n600,0.7\n1200,0.6\n")
    env = environment(name, keys)
    action = np.full(env.action_space.shape, 0.5)
    env.reset(seed=1)
    env.step(action)
    twins = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    for _ in range(3):
        expected = env.step(action)[0]
        for twin in twins:
            np.testing.assert_allclose(twin.step(action)[0], expected, atol=1e-6)


def test_it_can_be_made_from_a_spec_and_its_actions_are_in_their_space():
    spec = gymnasium.envs.registration.EnvSpec("Feeder-v0", "cosim:make_env", kwargs={"scenario": "field"})
    env = gymnasium.make(spec, render_mode=None).unwrapped
    assert env.action_space.contains(env.action_for([0] * 9, [0] * 9))
    with pytest.raises(cosim.InputError, match="render_mode"):
        cosim.make_env("field", render_mode="human")


def test_the_reward_is_the_objective_and_a_penalty_over_every_tick(run):
    keys = {"time.duration_s": 2.5, "time.step_s": 0.5, "controller.period_s": 1, "ders.ESS31.charge_kw": 0}
    keys |= {"events": [{"at_s": 0.5, "type": "load_step", "factor": 0, "duration_s": 0.5}], "controller.type": "none"}
    env, result = environment("overvoltage", keys), run("overvoltage", 3.5, keys | {"time.duration_s": 3.5})
    all_power = env.action_for(env.setup.fleet.rating * ~env.setup.fleet.storage, np.zeros(10))
    steps = episode(env, all_power, seed=result.attrs["seed"])
    voltage = result.array("bus/v_ac_pu")
    by_tick = -(((voltage - 1) ** 2).sum(axis=1) / 2 + 1000 * np.maximum(voltage.max(axis=1) - 1.05, 0))
    assert voltage[1].max() > 1.06
    assert [step[1] for step in steps] == pytest.approx([by_tick[1:3].mean(), by_tick[3:5].mean(), by_tick[5:7].mean()])
    np.testing.assert_allclose(steps[0][4]["voltage"], voltage[2], atol=1e-12)
    own = environment("overvoltage", keys, reward=lambda truth: truth.time_s)
    assert episode(own, env.action_space.sample())[0][1] == 0.75


def test_the_observation_hides_what_the_info_tells():
    capped = np.append(np.full(9, 0.1), np.full(9, 0.5))
    keys = {"time.duration_s": 20, "link.timeout_s": None}
    bright, hazy = (episode(environment("field", keys | constant(sun, 0, 1)), capped) for sun in (0.9, 0.5))
    np.testing.assert_array_equal([step[0] for step in bright], [step[0] for step in hazy])
    assert (bright[-1][4]["available"] > hazy[-1][4]["available"]).all()


def test_a_lost_power_flow_ends_the_episode_and_never_pays():
    ders = [{"name": "PV", "type": "pv", "bus": 17, "rating_kw": 9000, "capability": "circle"}]
    env = environment("normal", {"ders": ders, "time.duration_s": 0.1})
    ((_, reward, terminated, truncated, info),) = episode(env, [0, 0])
    assert (terminated, truncated) == (True, False) and "setpoints" in info["failure"]
    assert reward < sum(step[1] for step in episode(env, [1, 0.5]))


def test_in_the_baselines_pc_beats_no_control():
    mean_return = runpy.run_path(str(Path(__file__).parents[3] / "examples/gym_baselines.py"))["mean_return"]
    pc, none = (mean_return("overvoltage", kind, {"time": {"duration_s": 6, "step_s": 0.1}}) for kind in ("pc", "none"))
    assert none < pc < 0
