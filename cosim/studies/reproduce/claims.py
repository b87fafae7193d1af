"""Test each of the paper's claims on the linear plant and on AC, and compare computing times with its Table I."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosim.studies.reproduce.experiments import LOCK_ON_S, Experiment
from cosim.topics.tracking import LOCKED_PU
from cosim.topics.wording import seconds

#: The experiments of one plant, by name.
Experiments = dict[str, Experiment]
#: The result of a test: the measured value as text, and whether the claim holds.
ClaimResult = tuple[str, bool]

#: The control period [s], within which a step must be computed to run in real time.
_STEP_S = 0.02
#: The time within which the setpoints must be back on the reference after an event [s].
_RECOVERY_S = 0.5
#: The largest error in the objective that counts as reaching the optimum.
_OBJECTIVE_ERROR = 1e-4
#: How far a voltage may exceed its limit while the limit still counts as kept [p.u.].
_LIMIT_SLACK_PU = 5e-4
#: A relative error in the line impedances that is below this is round-off, and is reported as exact.
_ROUNDING = 1e-10


class Claim(NamedTuple):
    """A claim of the paper comes with the test that decides it from one plant's experiments."""

    text: str
    test: Callable[[Experiments], ClaimResult]
    #: The experiment that a second test repeats with `sensitivities: ac`, to show if the linear model is the cause.
    retried: str | None = None


def _within(time_s: float | None, bound_s: float) -> ClaimResult:
    """Test that a time is at most `bound_s` [s]. None means that the moment never came."""
    return ("never", False) if time_s is None else (f"{time_s:g} s", time_s <= bound_s)


def _below(value: float, bound: float) -> ClaimResult:
    """Test that a value is below its bound."""
    return f"{value:.1e}", bool(value < bound)


def _mean_error(run: Experiment) -> float:
    """Return the run's mean tracking error [p.u.]."""
    return run.tracking.mean_pu


def _less_than(ours: float, theirs: float, factor: float = 1.0) -> ClaimResult:
    """Test that `ours` is more than `factor` times smaller than `theirs`."""
    return f"{ours:.1e} against {theirs:.1e}", bool(ours * factor < theirs)


def _recovery(run: Experiment) -> ClaimResult:
    """Test that the setpoints recover in time from every event of the run."""
    times = [event.recovery_s for event in run.tracking.events]
    if None in times:
        return _within(None, _RECOVERY_S)
    return _within(max(time_s or 0.0 for time_s in times), _RECOVERY_S)


def _battery_covers_outage(runs: Experiments) -> ClaimResult:
    """Test that the battery, on average, charges before the PV outage, discharges during it, and charges after it."""
    run = runs["outage"]
    power = run.of_unit("der/p_kw", "ESS31")
    periods = np.searchsorted(run.result.array("event/time_s"), run.time_s, side="right")
    before, during, after = (power[(periods == period) & run.after_start_up].mean() for period in range(3))
    flows = ", ".join(f"{'takes' if kw < 0 else 'gives'} {abs(kw):.0f} kW" for kw in (before, during, after))
    return flows, bool(before < 0 < during and after < 0)


def _line_estimates_improve(runs: Experiments) -> ClaimResult:
    """Test that the estimated line impedances are nearer to the true ones than the rated impedances are."""
    errors = runs["pc"].figures.lines.impedance
    estimated = errors.estimated_error or 0.0
    rated = errors.rated_error or 0.0
    off = "exact" if estimated < _ROUNDING else f"{100 * estimated:.2g}% off"
    return f"{off}, rated {100 * rated:.2g}% off", estimated < rated


def _holds_limit(run: Experiment) -> ClaimResult:
    """Test that no bus exceeds the upper voltage limit after the start-up."""
    peak = float(np.nanmax(run.voltage[run.after_start_up]))
    return f"peaks at {peak:.4f} p.u.", peak < run.result.objective.v_max_pu + _LIMIT_SLACK_PU


def _fits_control_period(run: Experiment, *, claimed: bool) -> ClaimResult:
    """Test that 99% of the steps fit in the control period, or that they do not if `claimed` is false."""
    median = run.figures.speed.step_median_s
    tail = run.figures.speed.step_p99_s
    return f"{seconds(median)}, 99% within {seconds(tail)}", (tail < _STEP_S) == claimed


def _quicker(runs: Experiments) -> ClaimResult:
    """Test that the proposed step takes less time than either iterative baseline needs to reach its solution."""
    ours = runs["pc"].solve_time_s()
    theirs = min(runs[name].solve_time_s() for name in ("primal_dual", "discrete_pc"))
    return f"{seconds(ours)} against {seconds(theirs)}", ours < theirs


def _tracks(run: Experiment) -> ClaimResult:
    """Test that the tracking error stays below `LOCKED_PU` after the start-up."""
    return _below(run.error[run.after_start_up].max(), LOCKED_PU)


def _estimation_helps(runs: Experiments) -> ClaimResult:
    """Test that the setpoints are nearer to the true optimum, on average, with estimated lines than with rated."""
    estimated = float(runs["pc"].from_optimum.setpoints_pu.mean())
    rated = float(runs["fixed"].from_optimum.setpoints_pu.mean())
    return _less_than(estimated, rated)


#: The claims, in the order of the table that `judge` makes.
CLAIMS = [
    Claim(
        "Setpoints reach the reference within 1.5 s",
        lambda runs: _within(runs["pc"].tracking.lock_on_s, LOCK_ON_S),
    ),
    Claim("Setpoints then stay within 1e-3 p.u. of it", lambda runs: _tracks(runs["pc"])),
    Claim("Equation (8) stays within 1e-3 p.u. of it", lambda runs: _tracks(runs["barrier"]), retried="barrier"),
    Claim(
        "Setpoints are within 1e-3 p.u. of the true optimum",
        lambda runs: _below(runs["pc"].from_optimum.setpoints_pu.max(), LOCKED_PU),
        retried="pc",
    ),
    Claim(
        "The objective is within 1e-4 of the true optimum",
        lambda runs: _below(runs["pc"].from_optimum.objective.max(), _OBJECTIVE_ERROR),
    ),
    Claim(
        "Mean error is 100 times below discrete PC's",
        lambda runs: _less_than(_mean_error(runs["pc"]), _mean_error(runs["discrete_pc"]), 100),
    ),
    Claim(
        "Discrete PC's mean error is below primal-dual's",
        lambda runs: _less_than(_mean_error(runs["discrete_pc"]), _mean_error(runs["primal_dual"])),
    ),
    Claim(
        "Estimated lines give better setpoints than rated",
        _estimation_helps,
        retried="pc",
    ),
    Claim("Estimated lines are nearer the truth than rated", _line_estimates_improve, retried="pc"),
    Claim("The battery charges, covers a PV outage, charges", _battery_covers_outage),
    Claim("Recovers from that outage within 0.5 s", lambda runs: _recovery(runs["outage"])),
    Claim("Recovers from a reconfiguration within 0.5 s", lambda runs: _recovery(runs["reconfiguration"])),
    Claim("Keeps a binding voltage limit of 1.05 p.u.", lambda runs: _holds_limit(runs["binding"])),
    Claim(
        "Equation (8) keeps that limit", lambda runs: _holds_limit(runs["binding_barrier"]), retried="binding_barrier"
    ),
    Claim("A step fits in 20 ms", lambda runs: _fits_control_period(runs["pc"], claimed=True)),
    Claim("A step is quicker than iterating to the solution", _quicker),
    Claim("A QP solver does not fit in 20 ms", lambda runs: _fits_control_period(runs["exact"], claimed=False)),
]

#: The verdict, by whether a claim holds on the linear plant and whether it holds on AC.
_VERDICTS = {
    (True, True): "holds",
    (True, False): "fails on AC",
    (False, True): "fails on the linear plant",
    (False, False): "fails",
}


def judge(linear: Experiments, ac: Experiments) -> list[list[str]]:
    """Return the table of claims: a header, then a row for each claim with its values and its verdict.

    Some claims are followed by a row for the same test with `sensitivities: ac`.

    Parameters
    ----------
    linear, ac
        The experiments on the linear plant, and those on the AC plant.
    """
    rows = [["The paper's claim", "Linear plant", "AC plant", "Verdict"]]
    for claim in CLAIMS:
        on_linear, holds_on_linear = claim.test(linear)
        on_ac, holds_on_ac = claim.test(ac)
        rows.append([claim.text, on_linear, on_ac, _VERDICTS[holds_on_linear, holds_on_ac]])
        if claim.retried:
            figure, holds = claim.test(ac | {claim.retried: ac[f"{claim.retried}_ac"]})
            rows.append(["… with sensitivities: ac", "–", figure, "holds on AC" if holds else "fails on AC"])
    return rows


#: The note under the table of computing times.
TIMING_NOTE = (
    "Each time here is the median of a controller's whole step on 33 buses, estimation included. The QP solver's\n"
    "includes setting its problem up anew from each estimate. The benchmarks time a solver's call alone, warm and on\n"
    "a matrix that never changes. That favours the solver, and on a feeder this small it then beats the proposed step."
)


def timing_table(runs: Experiments) -> list[list[str]]:
    """Return the paper's Table I, with the times of one plant's `runs` under the paper's own.

    The two iterative baselines share one iteration here, so they have the same time for it.
    """
    iteration = runs["one_iteration"].figures.speed.step_median_s
    pc = runs["pc"].figures.speed.step_median_s
    solving = [
        runs["primal_dual"].solve_time_s(),
        runs["discrete_pc"].solve_time_s(),
        pc,
        runs["exact"].figures.speed.step_median_s,
    ]
    return [
        ["", "Primal-dual", "Discrete-time PC", "Proposed", "QP solver"],
        ["Each iteration, paper", "395 µs", "367 µs", "11.7 ms", "–"],
        ["Each iteration, here", seconds(iteration), seconds(iteration), seconds(pc), "–"],
        ["To the solution, paper", "790 ms", "661 ms", "11.7 ms", "419 ms"],
        ["To the solution, here", *map(seconds, solving)],
    ]
