"""The controller's whole step, against dense NumPy and QP solvers, and with its costlier options."""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

import cosim
from benchmarks.dense import DenseController
from benchmarks.harness import Finding, interleave, time_ratio
from benchmarks.solvers import Ladder, Solves, ladders
from controllers import PCController
from controllers.solvers import qp
from cosim.loop.core import Core
from cosim.topics.wording import seconds
from grid_models.arrays import Floats

_LOCKED_ON, _TICKS, _ROUNDS = 150, 450, 5
_SOLVER_TICKS, _WARMING = 18, 6
_PRACTICAL, _FINE = 1e-4, 1e-6  # errors as shares of ‖u‖; the first is finer than an inverter follows
_EXACT_LINEAR = {"plant.model": "linear", "grid.reactance_sigma_ohm": 0}
_BINDING_LOADING = 0.1  # of each rating, which is below what the busiest lines would carry


class Trial(NamedTuple):
    """One solver at one setting."""

    error: float
    time_s: float
    setting: str
    solve: Callable[[], Solves]

    def repeated(self) -> float:
        return float(np.median(self.solve()[0][_WARMING:]))


class Case:
    """A closed-loop run, kept for replay."""

    def __init__(self, name: str, overrides: dict[str, Any]) -> None:
        scenario = cosim.load_scenario(name, overrides)
        self.setup = setup = scenario.setup
        self._controller = partial(PCController, sensitivities=scenario.settings.controller.sensitivities)
        core, controller = Core(scenario), self._controller(setup)
        self.observations, self.answers = [], []
        core.start()
        for _ in range(_TICKS):
            self.observations.append(core.observation)
            self.loading = core.truth.current / setup.feeder.rating  #: of each branch, at the end
            p, q = controller.step(core.observation)
            self.answers.append(np.concatenate([p, q]))
            core.advance(p, q)
        self.tails: list[float] = []  #: the 99th percentile of a step in each replay so far

    def median_step(self, kind: Any = None) -> float:
        """Replay the run to a new controller: ours, or one of that class."""
        controller, times = (kind or self._controller)(self.setup), []
        for observation in self.observations:
            began = perf_counter()
            controller.step(observation)
            times.append(perf_counter() - began)
        self.tails.append(float(np.quantile(times[_LOCKED_ON:], 0.99)))
        return float(np.median(times[_LOCKED_ON:]))


class Race:
    """Every QP solver at every setting worth trying, on the last problems of a case with exact, linear physics."""

    def __init__(self, case: Case) -> None:
        pipeline = PCController(case.setup, sensitivities="rated", feedback=False).pipeline
        problems = [pipeline.tightened_problem(each.ahead) for each in case.observations[-_SOLVER_TICKS:]]
        self._exact = {tick: qp.solve(problems[tick])[0] for tick in range(_WARMING, _SOLVER_TICKS, 3)}
        v_max = case.setup.objective.v_max_pu
        self.binding = min(
            np.sum(problems[k].idle + problems[k].rise(u) > v_max - 1e-7) for k, u in self._exact.items()
        )
        self.our_error = self._error(case.answers[-_SOLVER_TICKS:])
        self._time_to_beat = np.inf
        self._trials = {name: self._climbed(ladder) for name, ladder in ladders(problems).items()}

    def best(self, accuracy: float) -> tuple[Trial, str]:
        """The quickest trial that is accurate enough, or else the most accurate; and the same of each solver."""

        def rank(trial: Trial) -> tuple[float, float]:
            return max(trial.error, accuracy), trial.time_s

        entries = {name: min(trials, key=rank) for name, trials in self._trials.items()}
        field = ", ".join(
            f"{name} {'over ' if trial.error > accuracy else ''}{seconds(trial.time_s)}"
            f" ({trial.setting}, error {trial.error:.0e})"
            for name, trial in entries.items()
        )
        return min(entries.values(), key=rank), field

    def _climbed(self, ladder: Ladder) -> list[Trial]:
        """The trials up to the rung that meets the finer accuracy, or is slower than a solver that met it."""
        trials = []
        for rung in ladder:
            latest = [self._tried(setting, solve) for setting, solve in rung.items()]
            trials += latest
            fine = [trial.time_s for trial in latest if trial.error <= _FINE]
            self._time_to_beat = min([self._time_to_beat, *fine])
            if fine or min(trial.time_s for trial in latest) > self._time_to_beat:
                break
        return trials

    def _tried(self, setting: str, solve: Callable[[], Solves]) -> Trial:
        times, answers = solve()
        return Trial(self._error(answers), float(np.median(times[_WARMING:])), setting, solve)

    def _error(self, answers: list[Floats]) -> float:
        errors = [np.linalg.norm(answers[k] - u) / np.linalg.norm(u) for k, u in self._exact.items()]
        return float(np.nan_to_num(np.median(errors), nan=np.inf))


def _district(n_buses: int, overrides: dict[str, Any]) -> Case:
    size = {
        "grid.source": f"synthetic:{n_buses}",
        "ders.PV.rating_kw": 140_000 / n_buses,
        "grid.base_mva": 100 / n_buses,
    }
    return Case("large_feeder", size | overrides)


def _against_solvers(case: Case, targets: dict[float, float]) -> Iterator[Finding]:
    race, buses = Race(case), f"{case.setup.feeder.n_buses:,} buses"
    yield Finding(
        f"{buses}: our error, of ‖u‖", np.array([race.our_error]), f"limits binding: {race.binding}", at_most=_FINE
    )
    for accuracy in (_PRACTICAL, _FINE):
        solver, field = race.best(accuracy)
        times = interleave({"ours": case.median_step, "solver": solver.repeated}, _ROUNDS)
        what = f"{buses}: times faster than the best QP at {accuracy:.0e}"
        yield time_ratio(what, times["solver"], times["ours"], f"; {field}", at_least=targets.get(accuracy))


def _on_linear_plant() -> Iterator[Finding]:
    paper = Case("normal", _EXACT_LINEAR)
    times = interleave({"ours": paper.median_step, "dense": partial(paper.median_step, DenseController)}, 3 * _ROUNDS)
    yield time_ratio("33 buses: times faster than dense NumPy", times["dense"], times["ours"], at_least=5)

    small, large = _district(1000, _EXACT_LINEAR), _district(10_000, _EXACT_LINEAR)
    yield from _against_solvers(Case("overvoltage", _EXACT_LINEAR), {})
    yield from _against_solvers(small, {_FINE: 3})
    yield from _against_solvers(large, {_FINE: 10})
    times = interleave({"small": small.median_step, "large": large.median_step}, _ROUNDS)
    yield time_ratio("step time at 10,000 buses over that at 1,000", times["large"], times["small"], at_most=13)


def _on_ac_plant() -> Iterator[Finding]:
    """What the AC sensitivities and the limits on loading add to the default step, which uses the linear model."""
    keys: dict[str, dict[str, Any]] = {
        "linear": {},
        "ac": {"controller.sensitivities": "ac"},
        "jacobian": {"controller.sensitivities": "jacobian"},
        "limited": {"objective.max_loading": _BINDING_LOADING},
    }
    cases = {name: _district(10_000, overrides) for name, overrides in keys.items()}
    times = interleave({name: case.median_step for name, case in cases.items()}, _ROUNDS)
    for name in ("ac", "jacobian"):
        yield time_ratio(f"10,000 buses, {name}: step over the linear one", times[name], times["linear"], at_most=4)
    loading = cases["limited"].loading / _BINDING_LOADING
    note = f"; branches within 1% of their limit: {np.sum(loading > 0.99)}, the highest at {loading.max():.4f} of it"
    what = "10,000 buses, every branch limited: step over none"
    yield time_ratio(what, times["limited"], times["linear"], note, at_most=2)
    for name, case in cases.items():
        yield Finding(f"10,000 buses, {name}: 99th percentile of a step [ms]", 1000 * np.array(case.tails), at_most=20)


def measure() -> Iterator[Finding]:
    yield from _on_ac_plant()
    yield from _on_linear_plant()
