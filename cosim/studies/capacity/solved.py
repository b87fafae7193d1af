"""This module holds a run's violations and energies, before its curtailment is judged.

That is judged later, since for a sample of rows it is an estimate, and for an added unit a difference of two runs.
"""

from dataclasses import dataclass, replace
from typing import Self

from cosim.scenario.schema import Settings
from cosim.studies.capacity.growth import GENERATION, Growth
from cosim.studies.capacity.probe import CURTAILMENT, NO_CURTAILMENT, Probe, Violation, in_order, probe_of
from cosim.studies.worker import Outcome


@dataclass(frozen=True)
class Solved:
    """A solved run has its violations of the limits, and the energy that was available and that was curtailed."""

    violations: list[Violation]
    gaps: dict[str, float]  #: as in a `Probe`
    available_kwh: float = 0.0  #: 0 if the run did not reach its end
    curtailed_kwh: float = 0.0
    existing: str = ""  #: as in a `Probe`
    growth: Growth = GENERATION  #: of loads, the two energies are what they want and what is shed

    @classmethod
    def of(cls, outcome: Outcome, settings: Settings, growth: Growth) -> Self:
        """Return the violations and energies of a run that has an archive.

        Args:
            outcome: what the worker handed back.
            settings: those of the run's scenario.
            growth: the kind of unit whose energy counts.
        """
        probe = probe_of(outcome, settings, scale=0.0, installed_kw=0.0, max_curtailment=1.0, growth=growth)
        metrics = probe.figures
        if metrics is None:
            return cls(probe.violations, {})
        gaps = {name: gap for name, gap in probe.gaps.items() if name != CURTAILMENT}
        return cls(probe.violations, gaps, growth.wanted_kwh(metrics), growth.lost_kwh(metrics), probe.existing, growth)

    def beyond(self, other: "Solved") -> "Solved":
        """Return this result with the energies of an `other` run taken off, which leaves what an added unit changed."""
        available_kwh = self.available_kwh - other.available_kwh
        curtailed_kwh = self.curtailed_kwh - other.curtailed_kwh
        return replace(self, available_kwh=available_kwh, curtailed_kwh=curtailed_kwh)

    def as_probe(self, scale: float, max_curtailment: float | None = None, of: str = "the energy") -> Probe:
        """Return the result as a probe, in which too much curtailment is one more violation.

        Args:
            scale: the size that was run.
            max_curtailment: the share of the available energy that may be lost, or None to leave that unjudged.
            of: what the violation's text calls that energy.
        """
        violations = list(self.violations)
        gaps = dict(self.gaps)
        if max_curtailment is not None and self.available_kwh > 0:
            share = self.curtailed_kwh / self.available_kwh
            gaps[CURTAILMENT] = excess = share - max_curtailment
            if excess > NO_CURTAILMENT:
                violations.append(Violation("curtailment", excess, f"{100 * share:.2f}% of {of} is {self.growth.lost}"))
        return Probe(scale, scale, in_order(violations), gaps=gaps, existing=self.existing)
