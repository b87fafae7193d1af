"""A probe is one run at one size, with the limits that it broke. It is what a capacity's `Search` goes by."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from cosim.scenario.schema import Settings
from cosim.scenario.terms.tolerances import ROUND_OFF
from cosim.studies.capacity.growth import GENERATION, Growth
from cosim.studies.worker import Outcome
from cosim.topics.energy.figures import WORTH_SAYING_PERCENT
from cosim.topics.figures import FEEDERS_LIMITS, RunMetrics
from cosim.topics.wording import amount

#: A solver's tolerance leaves this share of the energy curtailed where nothing is held back, so it is not counted.
NO_CURTAILMENT = 1e-6
#: The name of the curtailment among a probe's gaps.
CURTAILMENT = "Curtailment"
#: These kinds of violation come from the run itself, and say nothing of the feeder's limits: a row that does not
#: converge, a power flow that the controller's setpoints or a jump in a load's model leave with no solution, and a
#: run that fails.
OF_THE_RUN = ("settling", "controller", "load model", "failure")


class Violation(NamedTuple):
    """A violation is one reason why a size does not hold, with its place and time if they are known."""

    limit: str  #: the kind of a `Check`, or else curtailment or one of `OF_THE_RUN`
    excess: float  #: how far past the limit, on a scale that all limits share
    text: str
    place: str | None = None
    time_s: float | None = None
    name: str | None = None  #: of the `Check`
    by_controller: bool = False  #: whether its setpoints are known to be the cause


@dataclass(frozen=True)
class Probe:
    """A probe is the verdict on one size, which it gives both as a scale and as the installed power [kW]."""

    scale: float
    installed_kw: float
    violations: list[Violation]  #: the feeder's limits come first
    figures: RunMetrics | None = field(default=None, repr=False)  #: None if the run did not reach its end
    #: Each limit's excess by its name, negative while it holds. A central controller rests on the feeder's limits over
    #: a range of sizes, so their excess tells nothing of how near the capacity is, and they are left out for it.
    gaps: dict[str, float] = field(default_factory=dict, repr=False)
    #: Clauses on the worst violations that exist with no DER too, and so are not in `violations`.
    existing: str = ""

    @property
    def holds(self) -> bool:
        """Return whether the size holds, leaving aside the violations that exist with no DER."""
        return not self.violations

    @property
    def keeps_all_limits(self) -> bool:
        """Tell whether the size holds, and no limit is broken with no DER either."""
        return self.holds and not self.existing

    @property
    def excess(self) -> float:
        """Return the largest excess of any violation, or 0 if the size holds."""
        return max((violation.excess for violation in self.violations), default=0.0)

    @property
    def excess_is_convex(self) -> bool:
        """Return whether only the feeder's own limits are broken, whose excess is close to convex in the size."""
        return all(violation.limit in FEEDERS_LIMITS for violation in self.violations)


def probe_of(
    outcome: Outcome,
    settings: Settings,
    scale: float,
    installed_kw: float,
    max_curtailment: float,
    growth: Growth = GENERATION,
) -> Probe:
    """Return the probe of a run that has an archive.

    Args:
        outcome: what the worker handed back.
        settings: those of the run's scenario, for naming its moments.
        scale: the factor on the ratings of the units that grow.
        installed_kw: their total rating at that scale [kW].
        max_curtailment: the share of the available energy that may be lost.
        growth: the kind of unit that grows.
    """
    figures = outcome.figures
    if figures is not None:
        gaps = {}
        lost_percent = growth.lost_percent(figures)
        if lost_percent >= WORTH_SAYING_PERCENT:  # until a limit binds, it is flat and would mislead a secant
            gaps[CURTAILMENT] = lost_percent / 100 - max_curtailment
        if figures.run.kind.is_judged_exactly:
            gaps |= {check.name: check.excess for check in figures.der_checks if check.kind in FEEDERS_LIMITS}
        existing = figures.no_der.listed if figures.no_der else ""
        return Probe(scale, installed_kw, violations_of(figures, max_curtailment, growth), figures, gaps, existing)
    time_s = outcome.diverged_s
    if time_s is not None:
        violation = collapse(time_s, settings.moment(time_s), outcome.by_controller, outcome.at_load_jump)
        return Probe(scale, installed_kw, [violation])
    return Probe(scale, installed_kw, [failure(str(outcome.failure))])


def violations_of(figures: RunMetrics, max_curtailment: float, growth: Growth) -> list[Violation]:
    """Return the violations in a run's metrics, as `in_order` sorts them. The other arguments are as for `probe_of`."""
    exact = figures.run.kind.is_judged_exactly
    blamed = bool(figures.cause and any(each.caused for each in figures.cause.counterfactuals))
    violations = [
        Violation(check.kind, check.excess, check.text, check.place, check.time_s, check.name, blamed)
        for check in figures.der_checks
        if check.broken or (exact and check.excess > ROUND_OFF)
    ]
    return in_order(violations + _curtailment_violations(figures, max_curtailment, growth))


def in_order(violations: list[Violation]) -> list[Violation]:
    """Return `violations` with the largest excess first, except that curtailment and then settling come last."""
    return sorted(
        violations,
        key=lambda violation: (violation.limit == "settling", violation.limit == "curtailment", -violation.excess),
    )


def collapse(time_s: float, moment: str, by_controller: bool, at_load_jump: bool = False) -> Violation:
    """Return the violation for a power flow with no solution.

    Unless a load's model or the controller is the cause, it is taken as a voltage collapse. Past the nose of the P-V
    curve there is no voltage to check, which breaks any limit on it.

    Args:
        time_s: when it happened [s].
        moment: that time in words.
        by_controller: whether the power flow has a solution with no control.
        at_load_jump: whether the voltages are ordinary, and a load is near a jump in its model that the solver could
            not hold it at.
    """
    if at_load_jump:
        text = (
            f"the power flow has no solution at {moment}, where a load's power jumps at the edge of its voltage band; "
            "widen the loads' vminpu and vmaxpu in the script"
        )
        return Violation("load model", math.inf, text, time_s=time_s)
    if by_controller:
        text = (
            f"the controller's setpoints leave the power flow with no solution at {moment}; with no control it has one"
        )
        return Violation("controller", math.inf, text, time_s=time_s, by_controller=True)
    return Violation("voltage", math.inf, f"the power flow has no solution at {moment}", time_s=time_s)


def failure(cause: str) -> Violation:
    """Return the violation for a run that failed, with the `cause` in its text."""
    return Violation("failure", math.inf, f"the run failed: {cause.rstrip('.')}")


def _curtailment_violations(figures: RunMetrics, most: float, growth: Growth) -> list[Violation]:
    """Return one violation if more than the share `most` of the energy is lost, and otherwise none."""
    energy = figures.energy
    percent = growth.lost_percent(figures)
    excess = percent / 100 - most
    if excess <= NO_CURTAILMENT:
        return []
    text = f"{percent:.2f}% of the energy is {growth.lost}"
    if growth.of_load:
        return [Violation("curtailment", excess, text)]
    if percent - energy.curtailed_percent >= WORTH_SAYING_PERCENT:
        text += " or still in a battery at the end"
    peak = energy.peak_curtailment
    if peak is None:
        return [Violation("curtailment", excess, text)]
    text += f", with a peak of {amount(peak.kw)} kW at {figures.run.when(peak.time_s)}, most of all by {peak.unit}"
    return [Violation("curtailment", excess, text, f"unit {peak.unit}", peak.time_s)]
