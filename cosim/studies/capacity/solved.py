"""What a run came to, before its curtailment is judged: a sample's is an estimate, and an added unit's a difference."""

from dataclasses import dataclass, replace
from typing import Self

from cosim.scenario.schema import Settings
from cosim.studies.capacity.growth import GENERATION, Growth
from cosim.studies.capacity.probe import CURTAILMENT, NO_CURTAILMENT, Probe, Violation, in_order, probe_of
from cosim.studies.worker import Outcome


@dataclass(frozen=True)
class Solved:
    violations: list[Violation]
    gaps: dict[str, float]  #: as in a `Probe`
    available_kwh: float = 0.0  #: 0 if the run did not reach its end
    curtailed_kwh: float = 0.0
    existing: str = ""  #: as in a `Probe`
    growth: Growth = GENERATION  #: of loads, the two energies are what they want and what is shed

    @classmethod
    def of(cls, outcome: Outcome, settings: Settings, growth: Growth) -> Self:
        probe = probe_of(outcome, settings, scale=0.0, installed_kw=0.0, max_curtailment=1.0, growth=growth)
        if (figures := probe.figures) is None:
            return cls(probe.violations, {})
        gaps = {name: gap for name, gap in probe.gaps.items() if name != CURTAILMENT}
        return cls(probe.violations, gaps, growth.wanted_kwh(figures), growth.lost_kwh(figures), probe.existing, growth)

    def beyond(self, other: "Solved") -> "Solved":
        """With the energies that it has over another's."""
        available_kwh, curtailed_kwh = (
            self.available_kwh - other.available_kwh,
            self.curtailed_kwh - other.curtailed_kwh,
        )
        return replace(self, available_kwh=available_kwh, curtailed_kwh=curtailed_kwh)

    def as_probe(self, scale: float, max_curtailment: float | None = None, of: str = "the energy") -> Probe:
        violations, gaps = list(self.violations), dict(self.gaps)
        if max_curtailment is not None and self.available_kwh > 0:
            share = self.curtailed_kwh / self.available_kwh
            gaps[CURTAILMENT] = excess = share - max_curtailment
            if excess > NO_CURTAILMENT:
                violations.append(Violation("curtailment", excess, f"{100 * share:.2f}% of {of} is {self.growth.lost}"))
        return Probe(scale, scale, in_order(violations), gaps=gaps, existing=self.existing)
