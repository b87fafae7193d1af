"""This module adds up, over a run, what an optimising controller says of its limits.

The controller sends a `LimitReport` from time to time. Here each tick's true curtailment is shared among the limits as
the newest report says. The result is stored in the archive's attribute `limits`, for `cosim.topics.limits`.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from controllers.opf.constraints import LimitKind
from cosim.loop.messages import Decision, LimitReport
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import FeederLimits, Quantity
from cosim.topics.limits import BindingLimits, CurtailingLimit, GivenUpLimits
from grid_models.network.fleet import SECONDS_PER_HOUR

#: The quantity that the verdict names for each kind of limit in a controller's report.
_QUANTITIES: dict[int, Quantity] = {
    LimitKind.OVERVOLTAGE: "highest voltage",
    LimitKind.UNDERVOLTAGE: "lowest voltage",
    LimitKind.LOADING: "highest loading",
    LimitKind.EXPORT: "export",
    LimitKind.IMPORT: "import",
}
#: How many of the limits that caused curtailment are stored. A large feeder has hundreds with a tiny share.
_MOST_STORED = 5


class LimitTotals:
    """The totals say how much energy each limit cost after the start-up, and how far each was given up.

    Ticks are added one by one, so that the totals do not depend on how the recorder divides them into blocks.
    """

    def __init__(self, scenario: Scenario, feeder_limits: FeederLimits) -> None:
        self._feeder_limits = feeder_limits
        self._start_up_s = scenario.start_up_s
        self._step_s = scenario.settings.time.step_s
        self._generates = scenario.fleet.is_generator
        self._curtailed_kw = 0.0  # summed over ticks, as are the values of the two maps
        self._kw_by_limit = defaultdict[tuple[int, int], float](float)  # by kind and element
        self._excess_by_limit = defaultdict[tuple[int, int, bool], float](float)  # and by whether it is immovable
        self._report: LimitReport | None = None
        self._ticks_under_report = 0
        self._kw_under_report = 0.0

    def add(self, series: Mapping[str, np.ndarray], decisions: Sequence[Decision]) -> None:
        """Take a block of consecutive ticks: the archive's series, and the controller's decision at each."""
        by_unit_kw = np.maximum(series["der/available_kw"] - series["der/p_kw"], 0.0) * self._generates
        commanded = ~(series["der/tripped"] | series["der/fallback"])
        curtailed_kw = by_unit_kw.sum(axis=1).tolist()
        commanded_kw = (by_unit_kw * commanded).sum(axis=1).tolist()
        is_judged = (series["time_s"] >= self._start_up_s).tolist()
        for tick, decision in enumerate(decisions):
            if decision.limits is not None:
                self._book_report()
                self._report = decision.limits
            if is_judged[tick]:
                self._curtailed_kw += curtailed_kw[tick]
                self._kw_under_report += commanded_kw[tick]
                self._ticks_under_report += 1

    def result(self) -> BindingLimits | None:
        """Return the totals at the end of a run, or None if no limit caused curtailment or was given up."""
        self._book_report()
        limits = BindingLimits(self._curtailing(), self._given_up())
        return limits if limits.curtailing or limits.given_up else None

    def _book_report(self) -> None:
        """Add the ticks for which the newest report has stood to the totals of its limits."""
        report = self._report
        if report is not None and self._ticks_under_report:
            columns = (report.kind, report.element, report.curtailment_share, report.given_up_by, report.immovable)
            for kind, element, share, excess, immovable in zip(*(each.tolist() for each in columns), strict=True):
                if share and self._kw_under_report:
                    self._kw_by_limit[kind, element] += share * self._kw_under_report
                if excess:
                    self._excess_by_limit[kind, element, immovable] += excess * self._ticks_under_report
        self._ticks_under_report = 0
        self._kw_under_report = 0.0

    def _curtailing(self) -> list[CurtailingLimit]:
        """Return the limits that cost most energy, the dearest first. A line's conductors count as one."""
        kw_by_name = defaultdict[tuple[Quantity, str], float](float)
        for (kind, element), kw in self._kw_by_limit.items():
            kw_by_name[_QUANTITIES[kind], self._place(kind, element)] += kw
        dearest = sorted(kw_by_name.items(), key=lambda item: -item[1])[:_MOST_STORED]
        return [
            CurtailingLimit(quantity, place, kw * self._step_s / SECONDS_PER_HOUR, 100 * kw / self._curtailed_kw)
            for (quantity, place), kw in dearest
        ]

    def _given_up(self) -> list[GivenUpLimits]:
        """Return a group for each quantity and reason, beginning with the one that has the worst limit."""
        places_by_group = defaultdict[tuple[Quantity, bool], list[str]](list)
        for (kind, element, immovable), _ in sorted(self._excess_by_limit.items(), key=lambda item: -item[1]):
            places_by_group[_QUANTITIES[kind], immovable].append(self._place(kind, element))
        return [
            GivenUpLimits(quantity, immovable, count=len(set(places)), worst_place=places[0])
            for (quantity, immovable), places in places_by_group.items()
        ]

    def _place(self, kind: int, element: int) -> str:
        if kind in (LimitKind.OVERVOLTAGE, LimitKind.UNDERVOLTAGE):
            return self._feeder_limits.bus_place(element)
        return self._feeder_limits.branch_place(element) if kind == LimitKind.LOADING else "substations"
