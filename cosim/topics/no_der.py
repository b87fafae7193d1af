"""Compute the metric of pre-existing violations: those that the feeder has with no DER, and what the DERs add to them.

The recorder solves each violating tick again with no DER (`cosim.loop.attribution`), and stores its findings in the
archive. `capacity` and `trial` judge by the checks made here, which count only what is due to the DERs.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Self

from pydantic import TypeAdapter

from cosim.scenario.terms.tolerances import Limit, Quantity
from cosim.topics.run import RunFacts
from cosim.topics.topic import Check, Metric, Remark, Source, TableSection
from cosim.topics.wording import against_limit, first_few

#: The verdict's heading for the violations that exist with no DER.
HEADING = "With no DER"
#: A changed feeder is said to break a limit further only if its excess is over this multiple of the unchanged one's.
_FURTHER_SHARE = 1.1


@dataclass(frozen=True)
class NoDerComparison:
    """Describe one limit at one place and moment, in the run and with no DER.

    Values are in p.u., in per cent of the rating, or in kW.
    """

    quantity: Quantity
    limit: float
    place: str
    time_s: float
    value: float  #: in the run
    with_no_der: float | None  #: None if the limit holds there with no DER
    excess: float
    broken_s: float = 0.0  #: for how long the DERs broke this limit, at any place


@dataclass(frozen=True)
class Findings:
    """Describe what the recorder stores, as the attribute `no_der`."""

    count: int  #: of the places that are past a limit both in the run and with no DER, at the same moment
    existing: list[NoDerComparison]  #: the worst of them, with the worst of each limit first
    by_ders: list[NoDerComparison]  #: for each limit, the highest excess that counts against the DERs
    excursion_pu: float  #: how far the DERs took a voltage past its limit, or further past it, tick by tick


#: This converts the findings to and from the archive's attribute `no_der`.
FINDINGS_AS_JSON = TypeAdapter(Findings)


@dataclass(frozen=True)
class ExistingViolation:
    """Describe a violation that exists with no DER, with its value in that case and a clause that describes it."""

    quantity: Quantity
    place: str
    value: float
    time_s: float
    text: str
    excess: float  #: how far past the limit, on a scale that all limits share


@dataclass(frozen=True)
class NoDer(Metric):
    """Report the pre-existing violations. It applies if some violation of the run exists with no DER too."""

    count: int
    violations: list[ExistingViolation]
    ders_held: bool  #: whether the DERs broke no limit of voltage, loading or exchange, and made no violation worse
    der_excursion_pu: float
    der_checks: list[Check]  #: of those limits, without the violations that do not count against the DERs

    @classmethod
    def of(cls, source: Source) -> Self | None:
        if "no_der" not in source.result.attrs:
            return None
        run = source.run
        found = FINDINGS_AS_JSON.validate_json(source.result.attrs["no_der"])

        def limit_of(finding: NoDerComparison) -> Limit:
            return replace(source.feeder_limits.limits[finding.quantity], bound=finding.limit)

        violations = []
        for each in found.existing:
            assert each.with_no_der is not None
            text = against_limit(limit_of(each), each.place, each.with_no_der, _when(run, each))
            violations.append(
                ExistingViolation(each.quantity, each.place, each.with_no_der, each.time_s, text, each.excess)
            )
        checks = [_check(run, limit_of(each), each) for each in found.by_ders]
        return cls(found.count, violations, not any(check.broken for check in checks), found.excursion_pu, checks)

    @property
    def listed(self) -> str:
        """Return clauses on the worst few violations."""
        return first_few([violation.text for violation in self.violations], self.count)

    def remark(self) -> Remark:
        """Return the verdict's paragraph, for a run that broke a limit."""
        existing = f"{'This violation exists' if self.count == 1 else 'These violations exist'} with no DER too"
        if self.ders_held:
            return HEADING, f"{existing}: {self.listed}. The DERs caused no violation, and made none worse."
        caused = "; ".join(check.text for check in self.der_checks if check.broken)
        return HEADING, f"{existing}: {self.listed}. But it is due to the DERs that {caused}."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        cells = {"places past a limit": f"{self.count:,}", "the DERs add to that": "no" if self.ders_held else "yes"}
        yield TableSection(HEADING, cells)


def added_violations(changed: Iterable[NoDer | None], unchanged: Iterable[NoDer | None]) -> str:
    """Return a clause on each limit that a change, such as a lower tap, breaks by itself or clearly further.

    Only the worst place of each limit is compared. The text is empty if there is no such limit.

    Args:
        changed: the violations with no DER of some runs on the changed feeder.
        unchanged: the same, on the feeder as it was.
    """
    before = {quantity: violation.excess for quantity, violation in _worst_of_each_limit(unchanged).items()}
    return "; ".join(
        violation.text
        for quantity, violation in _worst_of_each_limit(changed).items()
        if violation.excess > _FURTHER_SHARE * before.get(quantity, 0.0)
    )


def _worst_of_each_limit(runs: Iterable[NoDer | None]) -> dict[Quantity, ExistingViolation]:
    violations = [violation for no_der in runs if no_der for violation in no_der.violations]
    return {violation.quantity: violation for violation in sorted(violations, key=lambda each: each.excess)}


def _when(run: RunFacts, finding: NoDerComparison) -> str:
    """Return the moment of a finding in words, with the averaging time if it is a mean."""
    return run.when(finding.time_s) + f", as a mean over {run.duration(run.mean_s)}" * bool(run.on_means and run.mean_s)


def _check(run: RunFacts, limit: Limit, finding: NoDerComparison) -> Check:
    """Return the check of one limit, in which only the excess that is due to the DERs counts."""
    name = limit.name
    if run.on_means:
        name = f"{'Highest' if limit.sign > 0 else 'Lowest'} mean {finding.quantity.split()[-1]}"
    return Check(
        kind=limit.kind,
        name=name,
        unit=limit.unit,
        value=finding.value,
        limit=limit.bound,
        excess=finding.excess,
        broken=finding.excess > limit.allowed_excess(),
        broken_s=finding.broken_s,
        text=against_limit(limit, finding.place, finding.value, _when(run, finding), finding.with_no_der),
        place=finding.place,
        time_s=finding.time_s,
    )
