"""Run the paper's experiments on both plants, and compute the errors that the figures and the claims share."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controllers.solvers.ac import objective_value
from cosim.result import Result
from cosim.running.runner import run
from cosim.scenario.load import load_scenario
from cosim.scenario.text.bundle import bundled
from cosim.topics.optimum import OptimumComparison, compare_row, sample_rows
from cosim.topics.tracking import Tracking, tracking_error
from grid_models.arrays import Floats
from grid_models.linear.choice import AcEquations, linear_model
from grid_models.network.topology import Topology

#: The title of each plant, by its value of `plant.model`. The linear plant is the paper's LinDistFlow model.
PLANTS = {"linear": "linear plant", "ac": "AC plant"}
#: The time within which the paper claims that the setpoints converge [s]. Errors are counted from then on.
LOCK_ON_S = 1.5

#: The bundled scenario and the controller settings of each experiment, by its name.
_EXPERIMENTS: dict[str, tuple[str, dict[str, Any]]] = {
    "pc": ("normal", {}),
    "barrier": ("normal", {"form": "barrier", "estimator": "window"}),
    "fixed": ("normal", {"sensitivities": "rated"}),
    "primal_dual": ("normal", {"type": "primal_dual"}),
    "one_iteration": ("normal", {"type": "primal_dual", "iterations": 1}),
    "discrete_pc": ("normal", {"type": "discrete_pc"}),
    "exact": ("normal", {"type": "exact"}),
    "outage": ("pv_outage", {}),
    "reconfiguration": ("reconfiguration", {}),
    "binding": ("overvoltage", {}),
    "binding_barrier": ("overvoltage", {"form": "barrier", "estimator": "window"}),
    "binding_open_loop": ("overvoltage", {"feedback": False, "sensitivities": "rated"}),
    "pc_ac": ("normal", {"sensitivities": "ac"}),
    "barrier_ac": ("normal", {"form": "barrier", "sensitivities": "ac"}),
    "binding_ac": ("overvoltage", {"sensitivities": "ac"}),
    "binding_barrier_ac": ("overvoltage", {"form": "barrier", "sensitivities": "ac"}),
}
#: The experiments that are about the difference between the linear model and AC, and so need the AC plant.
_AC_ONLY = ("binding_open_loop", "pc_ac", "barrier_ac", "binding_ac", "binding_barrier_ac")
#: The plant and the experiment of every run.
RUNS = [(plant, name) for plant in PLANTS for name in _EXPERIMENTS if plant == "ac" or name not in _AC_ONLY]
#: How many rows of a run are compared with the AC optimum. Each needs an AC optimal power flow.
_OPTIMUM_ROWS = 60


class OptimumErrors(NamedTuple):
    """The errors give a run's distance from the true optimum, at some of its times."""

    time_s: Floats
    setpoints_pu: Floats  #: the error in the DERs' P and Q
    objective: Floats  #: the absolute error in the objective


class Experiment:
    """An experiment is one finished run, with the errors that are computed from it."""

    def __init__(self, result: Result) -> None:
        self.result = result
        self.figures = result.figures()
        self.time_s = result.array("time_s")
        self.linear = result.attrs["plant_model"] == "linear"
        self.after_start_up = self.time_s >= LOCK_ON_S  #: a flag for each row

    @property
    def tracking(self) -> Tracking:
        """Return the run's tracking metrics."""
        assert self.figures.tracking is not None
        return self.figures.tracking

    @cached_property
    def error(self) -> Floats:
        """Return each row's tracking error: the 2-norm of the delivered P and Q minus the reference [p.u.]."""
        return tracking_error(self.result)

    @property
    def voltage(self) -> np.ndarray:
        """Return the bus voltages [p.u.] of the plant that was run, linear or AC, for each row."""
        return self.result.array("bus/v_linear_pu" if self.linear else "bus/v_ac_pu")

    @cached_property
    def reference_voltage(self) -> np.ndarray:
        """Return the bus voltages [p.u.] that the reference setpoints would give, for each row.

            v_ref = v + S (u_ref − u)

        u is the delivered P and Q [p.u.], and S is the linear model's voltage sensitivity for the true lines, in the
        row's switching state.
        """
        result = self.result
        closed = self.result.array("line/closed")
        move = self._powers("reference") - self._powers("der")
        shift = np.zeros_like(self.voltage)
        for state in np.unique(closed, axis=0):
            rows = (closed == state).all(axis=1)
            sensitivity = linear_model(Topology(result.feeder, state)).columns(result.unit_positions)
            shift[rows] = move[rows] @ sensitivity.T
        return self.voltage + shift

    @cached_property
    def objective_error(self) -> Floats:
        """Return |f(u) − f(u_ref)| for each row, where f is the objective of the paper's equation (1a)."""
        reached = self._objective("der", self.voltage)
        at_reference = self._objective("reference", self.reference_voltage)
        return abs(reached - at_reference)

    @cached_property
    def from_optimum(self) -> OptimumErrors:
        """Return the errors against the plant's true optimum, after the start-up.

        On the linear plant that optimum is the reference. On AC it is an AC optimal power flow, at a sample of rows.
        """
        if self.linear:
            counted = self.after_start_up
            return OptimumErrors(self.time_s[counted], self.error[counted], self.objective_error[counted])
        rows = sample_rows(self.result, _OPTIMUM_ROWS)
        known = dict[bytes, AcEquations]()
        samples: list[OptimumComparison] = [compare_row(self.result, row, known) for row in rows.tolist()]
        objective = np.array([abs(sample.objective - sample.best_objective) for sample in samples])
        setpoints_pu = np.array([sample.distance_pu for sample in samples])
        return OptimumErrors(self.time_s[rows], setpoints_pu, objective)

    def of_unit(self, series: str, unit: str) -> Floats:
        """Return the column of the archive's `series` that belongs to the DER named `unit`."""
        return self.result.array(series)[:, self.result.labels("der").index(unit)]

    def solve_time_s(self) -> float:
        """Return the median computing time [s] of the steps at whole seconds, at which every controller solves."""
        at_whole_seconds = np.isclose(self.time_s, self.time_s.round())
        return float(np.median(self.result.array("controller/step_time_s")[at_whole_seconds]))

    def _powers(self, group: str) -> np.ndarray:
        """Return each row's P and then Q [p.u.], as delivered (`der`) or as in the `reference`."""
        p_kw = self.result.array(f"{group}/p_kw")
        q_kvar = self.result.array(f"{group}/q_kvar")
        return np.hstack([p_kw, q_kvar]) / self.result.feeder.base_kw

    def _objective(self, group: str, voltage: np.ndarray) -> Floats:
        """Return each row's objective, for the powers of `group` and the bus voltages `voltage` [p.u.]."""
        result = self.result
        # The objective prefers all the available active power, and no reactive power.
        target = np.hstack([result.array("der/available_kw"), 0 * result.array("der/q_kvar")]) / result.feeder.base_kw
        rows = zip(self._powers(group), target, voltage[:, ~result.feeder.source], strict=True)
        return np.array([objective_value(result.objective, *row) for row in rows])


#: The experiments of each plant, by name.
Runs = dict[str, dict[str, Experiment]]


def run_all(folder: Path, seed: int, progress: Callable[[int], None]) -> Runs:
    """Run every experiment, and return them by plant and by name.

    Parameters
    ----------
    folder
        The output folder. The archives go into its `archives`, and replace any that are there.
    seed
        The seed of every scenario.
    progress
        A function that is called after each run, with the number of runs done.
    """
    runs: Runs = {plant: {} for plant in PLANTS}
    for done, (plant, name) in enumerate(RUNS, 1):
        scenario, controller = _EXPERIMENTS[name]
        overrides = {"seed": seed, "plant.model": plant, "controller": controller}
        archive = folder / "archives" / f"{plant}_{name}.h5"
        result = run(load_scenario(bundled()[scenario], overrides), archive, force=True)
        runs[plant][name] = Experiment(result)
        progress(done)
    return runs
