"""The controller's whole step, against dense NumPy and against QP solvers."""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import cosim
from benchmarks.dense import DenseController
from benchmarks.harness import Finding, interleave
from benchmarks.solvers import contenders
from controllers import Observation, PCController
from controllers.estimation.belief import GridBelief
from controllers.optimum import qp
from cosim.loop.field import Plant
from cosim.loop.weather import WeatherSource
from cosim.report.wording import seconds
from grid_models.arrays import Floats
from grid_models.network.devices import Capability

_LOCKED_ON, _TICKS, _ROUNDS = 150, 450, 5
_SOLVER_TICKS, _WARMING = 18, 6
_ACCURACY = 1e-6  # of ‖u‖; or ours, if ours is worse


class Case:
    """A closed-loop run on the linear plant with exact line data, kept for replay."""

    def __init__(self, name: str, overrides: dict[str, Any]) -> None:
        scenario = cosim.load_scenario(name, overrides | {"plant.model": "linear", "grid.reactance_sigma_ohm": 0})
        self.setup = setup = scenario.setup
        plant, weather, controller = Plant(scenario), WeatherSource(scenario, setup.period_s), PCController(setup)
        capability, p = Capability(setup.fleet, setup.period_s), np.zeros(len(setup.fleet))
        self.observations, self.answers, q = [], [], p
        for tick in range(_TICKS):
            now, outlook = weather.at(tick)
            _, told = plant.step(tick, now, p, q)
            ahead = capability.conditions(outlook.load_p, outlook.load_q, outlook.resource, told.energy, told.online)
            self.observations.append(Observation(tick * setup.period_s, told.measurement, told.closed, told.now, ahead))
            p, q = controller.step(self.observations[-1])
            self.answers.append(np.concatenate([p, q]))

    def step_times(self, kind: Any = PCController) -> Floats:
        controller, times = kind(self.setup), []
        for observation in self.observations:
            began = perf_counter()
            controller.step(observation)
            times.append(perf_counter() - began)
        return np.array(times[_LOCKED_ON:])

    def median_step(self, kind: Any = PCController) -> float:
        return float(np.median(self.step_times(kind)))

    def best_solver(self) -> tuple[Callable[[], float], str]:
        """The solver, form and tolerance that are quickest among those as accurate as we are."""
        belief = GridBelief(self.setup, sensitivities="rated", feedback=False)
        problems = [belief.problem(observation.ahead) for observation in self.observations[-_SOLVER_TICKS:]]
        exact = {tick: qp.solve(problems[tick])[0] for tick in range(_WARMING, _SOLVER_TICKS, 3)}
        binding = min(
            np.sum(problems[k].idle + problems[k].rise(u) > self.setup.objective.v_max_pu - 1e-7)
            for k, u in exact.items()
        )

        def error(answers: list[Floats]) -> float:
            return float(np.median([np.linalg.norm(answers[k] - u) / np.linalg.norm(u) for k, u in exact.items()]))

        ours, field = error(self.answers[-_SOLVER_TICKS:]), {}
        for name, (solver, dense) in contenders(self.setup.feeder.n_buses).items():
            for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-10):
                times, answers = solver(problems, tolerance, dense)
                if error(answers) <= max(ours, _ACCURACY):
                    break
            shortfall = "" if error(answers) <= max(ours, _ACCURACY) else ", never as accurate"
            field[name] = (float(np.median(times[_WARMING:])), partial(solver, problems, tolerance, dense), shortfall)
        fastest = min(field.values(), key=lambda entry: entry[0])[1]
        times_of = ", ".join(f"{name} {seconds(time_s)}{note}" for name, (time_s, _, note) in field.items())
        return lambda: float(
            np.median(fastest()[0][_WARMING:])
        ), f"{times_of}; our error {ours:.0e}; limits binding: {binding}"


def _district(n_buses: int) -> Case:
    unit_kw = 140_000 / n_buses
    return Case(
        "large_feeder",
        {"grid.source": f"synthetic:{n_buses}", "ders.PV.rating_kw": unit_kw, "grid.base_mva": 100 / n_buses},
    )


def measure() -> Iterator[Finding]:
    paper = Case("normal", {})
    times = interleave({"ours": paper.median_step, "dense": partial(paper.median_step, DenseController)}, 3 * _ROUNDS)
    detail = f"{seconds(np.median(times['ours']))} against {seconds(np.median(times['dense']))}"
    yield Finding("33 buses: times faster than dense NumPy", times["dense"] / times["ours"], detail, at_least=5)

    cases = {33: Case("overvoltage", {}), 1000: _district(1000), 10_000: _district(10_000)}
    for (n_buses, case), target in zip(cases.items(), (None, 3, 10), strict=True):
        solver, detail = case.best_solver()
        times = interleave({"ours": case.median_step, "solver": solver}, _ROUNDS)
        detail = f"ours {seconds(np.median(times['ours']))}, {detail}"
        yield Finding(
            f"{n_buses:,} buses: times faster than the best QP solver",
            times["solver"] / times["ours"],
            detail,
            at_least=target,
        )

    tails = np.array([np.quantile(cases[10_000].step_times(), 0.99) for _ in range(_ROUNDS)])
    yield Finding("10,000 buses: 99th percentile of a step [ms]", 1000 * tails, at_most=20)
    times = interleave({"small": cases[1000].median_step, "large": cases[10_000].median_step}, _ROUNDS)
    yield Finding("step time at 10,000 buses over that at 1,000", times["large"] / times["small"], at_most=13)
