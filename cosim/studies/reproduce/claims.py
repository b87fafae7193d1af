"""The paper's claims, each as a test that is computed for one plant."""

from collections.abc import Callable

import numpy as np

from cosim.analysis.tracking import LOCKED_PU
from cosim.report.wording import seconds
from cosim.studies.reproduce.experiments import Experiment

Plant = dict[str, Experiment]
Finding = tuple[str, bool]

_STEP_S, _LOCK_ON_S, _RECOVERY_S, _OBJECTIVE_ERROR, _LIMIT_SLACK_PU = 0.02, 1.5, 0.5, 1e-4, 5e-4


def _within(time_s: float | None, bound_s: float) -> Finding:
    return ("never", False) if time_s is None else (f"{time_s:g} s", time_s <= bound_s)


def _below(value: float, bound: float) -> Finding:
    return f"{value:.1e}", bool(value < bound)


def _mean_error(run: Experiment) -> float:
    return run.summary["tracking"]["mean_pu"]


def _less_than(ours: float, theirs: float, factor: float = 1.0) -> Finding:
    return f"{ours:.1e} against {theirs:.1e}", bool(ours * factor < theirs)


def _recovery(run: Experiment) -> Finding:
    times = [event["recovery_s"] for event in run.summary["tracking"]["events"]]
    return _within(None if None in times else max(times), _RECOVERY_S)


def _battery(runs: Plant) -> Finding:
    run = runs["outage"]
    power = run.result.array("der/p_kw")[:, run.result.labels("der").index("ESS31")]
    phases = np.searchsorted(run.result.array("event/time_s"), run.time_s, side="right")
    before, during, after = (power[(phases == phase) & run.settled].mean() for phase in range(3))
    return f"gives {before:.0f}, {during:.0f}, {after:.0f} kW", bool(before < 0 < during and after < 0)


def _reactances(runs: Plant) -> Finding:
    errors = runs["pc"].summary["reactance"]
    return _less_than(errors["estimated_error"], errors["rated_error"])


def _holds_limit(run: Experiment) -> Finding:
    peak = float(np.nanmax(run.voltage[run.settled]))
    return f"{peak:.4f} p.u.", peak < run.result.objective.v_max_pu + _LIMIT_SLACK_PU


def _step_time(run: Experiment) -> float:
    return run.summary["speed"]["step_p99_s"]


def _quicker(runs: Plant) -> Finding:
    ours, theirs = runs["pc"].solve_time_s(), min(runs[name].solve_time_s() for name in ("primal_dual", "discrete_pc"))
    return f"{seconds(ours)} against {seconds(theirs)}", ours < theirs


CLAIMS: list[tuple[str, Callable[[Plant], Finding]]] = [
    ("Locks on within 1.5 s", lambda runs: _within(runs["pc"].summary["tracking"]["lock_on_s"], _LOCK_ON_S)),
    (
        "Then stays within 1e-3 of the reference",
        lambda runs: _below(runs["pc"].summary["tracking"]["worst_pu"], LOCKED_PU),
    ),
    (
        "So does equation (8) with estimator (19)",
        lambda runs: _below(runs["barrier"].summary["tracking"]["worst_pu"], LOCKED_PU),
    ),
    ("Setpoints within 1e-3 of the true optimum", lambda runs: _below(runs["pc"].from_optimum[1].max(), LOCKED_PU)),
    (
        "Objective within 1e-4 of the true optimum",
        lambda runs: _below(runs["pc"].from_optimum[2].max(), _OBJECTIVE_ERROR),
    ),
    (
        "Mean error 100 times below discrete PC's",
        lambda runs: _less_than(_mean_error(runs["pc"]), _mean_error(runs["discrete_pc"]), 100),
    ),
    (
        "Discrete PC's is below primal-dual's",
        lambda runs: _less_than(_mean_error(runs["discrete_pc"]), _mean_error(runs["primal_dual"])),
    ),
    (
        "Estimated sensitivities beat fixed ones",
        lambda runs: _less_than(*(float(runs[name].from_optimum[1].mean()) for name in ("pc", "fixed"))),
    ),
    ("The estimate is nearer the true lines", _reactances),
    ("The battery charges, discharges, charges", _battery),
    ("Recovers from the outage within 0.5 s", lambda runs: _recovery(runs["outage"])),
    ("Recovers from reconfiguration within 0.5 s", lambda runs: _recovery(runs["reconfiguration"])),
    ("Keeps a binding voltage limit", lambda runs: _holds_limit(runs["binding"])),
    ("So does equation (8)", lambda runs: _holds_limit(runs["binding_barrier"])),
    ("A step fits in 20 ms", lambda runs: (seconds(_step_time(runs["pc"])), _step_time(runs["pc"]) < _STEP_S)),
    ("It is quicker than iterating", _quicker),
    (
        "A QP solver does not fit in 20 ms",
        lambda runs: (seconds(_step_time(runs["exact"])), _step_time(runs["exact"]) > _STEP_S),
    ),
]

_VERDICTS = {
    (True, True): "holds",
    (True, False): "fails on AC",
    (False, True): "fails on the linear plant",
    (False, False): "fails",
}


def judge(linear: Plant, ac: Plant) -> list[list[str]]:
    """A header, then a row for each claim."""
    rows = [["The paper's claim", "Linear plant", "AC plant", "Verdict"]]
    for claim, test in CLAIMS:
        (on_linear, holds_on_linear), (on_ac, holds_on_ac) = test(linear), test(ac)
        rows.append([claim, on_linear, on_ac, _VERDICTS[holds_on_linear, holds_on_ac]])
    return rows


def timing_table(runs: Plant) -> list[list[str]]:
    """The paper's Table I beside ours. Both of our iterative rivals use the same iteration."""
    iteration, pc = (runs[name].summary["speed"]["step_median_s"] for name in ("one_iteration", "pc"))
    solving = [
        runs["primal_dual"].solve_time_s(),
        runs["discrete_pc"].solve_time_s(),
        pc,
        runs["exact"].summary["speed"]["step_median_s"],
    ]
    return [
        ["", "Primal-dual", "Discrete-time PC", "Proposed", "QP solver"],
        ["Each iteration, paper", "395 µs", "367 µs", "11.7 ms", "–"],
        ["Each iteration, here", seconds(iteration), seconds(iteration), seconds(pc), "–"],
        ["To the solution, paper", "790 ms", "661 ms", "11.7 ms", "419 ms"],
        ["To the solution, here", *map(seconds, solving)],
    ]
