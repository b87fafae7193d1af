"""This module works out which limits made an optimising controller curtail, and which it gave up.

Both come from the controller's own model and multipliers (`controllers.explanation`), which the recorder adds up in
`cosim.loop.limit_totals`. They say why the controller acted as it did, and are not checked on AC.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from pydantic import TypeAdapter

from cosim.scenario.terms.tolerances import Quantity
from cosim.topics.cause import REACH, broken_checks
from cosim.topics.energy.figures import WORTH_SAYING_PERCENT, Energy
from cosim.topics.run import RunFacts
from cosim.topics.topic import COST, Metric, Remark, Source

#: A limit is named only if it caused this share of the curtailment [%]. Below it, the cause lies elsewhere.
_LEAST_NAMED_PERCENT = 1.0

#: How a sentence names each kind of limit.
_NAMES: dict[Quantity, str] = {
    "highest voltage": "the upper voltage limit of {place}",
    "lowest voltage": "the lower voltage limit of {place}",
    "highest loading": "the rating of {place}",
    "export": "the export limit",
    "import": "the import limit",
}


@dataclass(frozen=True)
class CurtailingLimit:
    """Describe one limit at one place, with the energy that was curtailed for it after the start-up."""

    quantity: Quantity
    place: str
    curtailed_kwh: float
    share_percent: float  #: of all that was curtailed after the start-up


@dataclass(frozen=True)
class GivenUpLimits:
    """Group the limits on one quantity that break with no DER, and that the controller gave up for one reason."""

    quantity: Quantity
    immovable: bool  #: True if the DERs can hardly move them; False if they are out of reach or too costly to meet
    count: int  #: of their buses or branches
    worst_place: str  #: where the excess, summed over time, was largest


@dataclass(frozen=True)
class BindingLimits(Metric):
    """Report what the controller said of its limits. The archive's attribute `limits` has the same fields."""

    curtailing: list[CurtailingLimit]  #: the costliest first
    given_up: list[GivenUpLimits]  #: the group with the worst limit first

    @classmethod
    def of(cls, source: Source) -> Self | None:
        """Read the stored limits, leaving out a negligible curtailment and limits of a kind that held on AC."""
        if "limits" not in source.result.attrs:
            return None
        stored = TypeAdapter(cls).validate_json(source.result.attrs["limits"])
        energy = source.metric(Energy)
        assert energy is not None
        broken_kinds = {check.kind for check in broken_checks(source)}
        broken = {quantity for quantity, limit in source.feeder_limits.limits.items() if limit.kind in broken_kinds}
        is_curtailed = energy.curtailed_percent >= WORTH_SAYING_PERCENT and not energy.nothing_curtailed
        return replace(
            stored,
            curtailing=stored.curtailing if is_curtailed else [],
            given_up=[group for group in stored.given_up if group.quantity in broken],
        )

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        clauses = []
        beyond_reach = self._named(immovable=False)
        if beyond_reach:
            clauses.append(f"{beyond_reach} as beyond the DERs' reach or too costly")
        immovable = self._named(immovable=True)
        if immovable:
            clauses.append(f"{immovable}, which the DERs can hardly move")
        if clauses:
            yield REACH, f"According to its own model, the controller gave up {'; and '.join(clauses)}."
        if self.curtailing and self.curtailing[0].share_percent >= _LEAST_NAMED_PERCENT:
            costliest = self.curtailing[0]
            name = _NAMES[costliest.quantity].format(place=costliest.place)
            share = f"{costliest.share_percent:.0f}% of the curtailed energy"
            yield COST, f"The limit that cost most was {name}, with {share}."

    def _named(self, *, immovable: bool) -> str:
        """Return the name of the worst limit that was given up for one reason, and the number of the others."""
        groups = [group for group in self.given_up if group.immovable == immovable]
        if not groups:
            return ""
        name = _NAMES[groups[0].quantity].format(place=groups[0].worst_place)
        others = sum(group.count for group in groups) - 1
        return f"{name} and {others:,} more" if others else name
