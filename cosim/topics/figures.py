"""This module provides the list of all metrics, and `figures_of`, which computes them for one archive.

`RunMetrics` also combines the metrics' checks into the answer to whether the limits held.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, get_args

from cosim.archive.reader import Archive
from cosim.archive.start_up import with_start_up
from cosim.errors import InputError
from cosim.topics.cause import Cause
from cosim.topics.energy.by_unit import Sharing
from cosim.topics.energy.figures import Energy
from cosim.topics.energy.shedding import Shedding
from cosim.topics.energy.storage import BatteryEnergy
from cosim.topics.exchange import Exchange
from cosim.topics.fieldbus import Fieldbus
from cosim.topics.limits import BindingLimits
from cosim.topics.linear_model.gaps import ModelGaps
from cosim.topics.linear_model.lines import Lines
from cosim.topics.linear_model.network import NetworkGap
from cosim.topics.loading.figures import Loading
from cosim.topics.means.figures import Means
from cosim.topics.no_der import NoDer
from cosim.topics.optimum import Optimum
from cosim.topics.oscillation.figures import Stability
from cosim.topics.run import RunFacts, TickCount
from cosim.topics.samples import Samples
from cosim.topics.settling import Convergence
from cosim.topics.speed import Audit, Solves, Speed
from cosim.topics.state_estimate import StateEstimateError
from cosim.topics.taps import TapMoves
from cosim.topics.topic import Check, Metric, Source
from cosim.topics.tracking import Tracking
from cosim.topics.trips import Trips
from cosim.topics.unbalance import Unbalance
from cosim.topics.voltage.figures import Voltage


@dataclass(frozen=True)
class MetricSet:
    """Every metric is a field here, in the order of the verdict, the table and the report.

    A field's name is the metric's key in `--json`. Its value is None if the metric does not apply to the run.
    """

    settling: Convergence | None
    no_der: NoDer | None
    cause: Cause | None
    fieldbus: Fieldbus | None
    samples: Samples | None
    protection: Trips | None
    means: Means | None
    voltage: Voltage
    gap: ModelGaps
    network_gap: NetworkGap
    unbalance: Unbalance | None
    loading: Loading
    exchange: Exchange | None
    stability: Stability | None
    taps: TapMoves | None
    belief: StateEstimateError | None
    lines: Lines
    tracking: Tracking | None
    energy: Energy
    limits: BindingLimits | None
    sharing: Sharing | None
    shedding: Shedding | None
    storage: BatteryEnergy | None
    ac_optimum: Optimum | None
    speed: Speed
    solves: Solves | None
    audit: Audit | None


#: The class of each metric, by its field's name.
METRICS: dict[str, Any] = {field.name: (*get_args(field.type), field.type)[0] for field in fields(MetricSet)}
#: Every kind of accumulator that some metric needs.
SUMS = [TickCount, *(sums for metric in METRICS.values() for sums in metric.sums)]
FEEDERS_LIMITS = frozenset({"voltage", "loading", "exchange"})  #: the kinds of check that can be judged on means


@dataclass(frozen=True)
class RunMetrics(MetricSet):
    """Hold all the metrics of one run, with the facts of that run."""

    run: RunFacts
    broke_alone: bool = False  #: the limits held only thanks to the longer start-up of a run beside this one

    @property
    def metrics(self) -> list[Metric]:
        """Return the metrics that apply to the run."""
        return [getattr(self, name) for name in METRICS if getattr(self, name)]

    @property
    def checks(self) -> list[Check]:
        """Return the limit checks of all metrics."""
        return [check for metric in self.metrics for check in metric.checks(self.run)]

    @property
    def der_checks(self) -> list[Check]:
        """Return the checks by which `capacity` and `trial` judge: they leave out what exists with no DER."""
        if self.no_der is None:
            return self.checks
        return self.no_der.der_checks + [check for check in self.checks if check.kind not in FEEDERS_LIMITS]

    @property
    def limits_held(self) -> bool | None:
        """Return whether all known limits held.

        It is None if the run ended within its start-up, or before its first averaging window did.
        """
        return self._held(self.checks)

    @property
    def ders_held(self) -> bool | None:
        """Return `limits_held`, leaving out violations that exist with no DER and that the DERs do not worsen."""
        return self._held(self.der_checks)

    @property
    def is_near_miss(self) -> bool:
        """Return whether limits broke, but each only narrowly, in a complete run that does not oscillate."""
        oscillates = self.stability is not None and self.stability.oscillation is not None
        if self.limits_held is not False or self.run.status != "complete" or oscillates:
            return False
        return all(check.is_near_miss for check in self.checks if check.broken)

    def _held(self, checks: list[Check]) -> bool | None:
        broken = {check.kind for check in checks if check.broken}
        if not self.run.judged or (self.run.too_short_for_a_mean and broken <= FEEDERS_LIMITS):
            return None
        return not broken


def figures_of(result: Archive, optimum_rows: int | None = None) -> RunMetrics:
    """Compute all metrics of the archive `result`.

    Limits are judged after `result.start_up_s`, which may be longer than the run's own start-up when runs are compared.
    `optimum_rows` is the number of rows to compare with the AC optimum, or None for the default.
    """
    if result.rows == 0:
        cause = result.attrs.get("failure", "it was interrupted")
        raise InputError(f"{result.path}: the archive is partial, and has no rows: {cause}")
    source = Source(result, SUMS, optimum_rows)
    found: dict[str, Any] = {name: source.metric(metric) for name, metric in METRICS.items()}
    figures = RunMetrics(run=source.run, **found)
    if figures.limits_held and figures.run.own_start_up_s < result.start_up_s:
        alone = figures_of(with_start_up(result, figures.run.own_start_up_s), 0)
        return replace(figures, broke_alone=not alone.limits_held)
    return figures
