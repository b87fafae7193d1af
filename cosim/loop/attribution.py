"""This module sorts a run's violations into those that exist with no DER and those that count against the DERs.

Each *place*, which is a bus, a branch or the substations together, is compared with itself at the same moment with
every unit at zero. So an overload in one place hides nothing in another. `no_der_flows.py` solves those power flows,
and `Limit.excess_by_ders` has the rule for what counts. An *excess* is the distance past a limit, on a scale that all
limits share.

Limits are judged on each tick, or on *means* over time, such as the 10-minute means of EN 50160. A *row* here is one
tick or one mean. The recording feeds this module every tick, and stores its findings for the metric `NoDer`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosim.loop.messages import GridState
from cosim.loop.no_der_flows import NoDerFlows
from cosim.scenario.clock import first_tick_at
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import ROUND_OFF, Compared, FeederLimits, Flows, Limit, Quantity, voltage_limits
from cosim.topics.no_der import Findings, NoDerComparison
from cosim.topics.sums import Terms
from grid_models.arrays import Floats, Matrix

#: How many of the places that are past a limit with no DER are stored by name. The rest are only counted.
_MOST_NAMED_PLACES = 5


class _Peaks:
    """For one limit, `_Peaks` keeps each place's highest excess so far, with its time and its values."""

    def __init__(self, places: int) -> None:
        self.excess = np.full(places, -np.inf)
        self.time_s = np.zeros(places)
        self.value = np.zeros(places)
        self.with_no_der = np.full(places, np.nan)

    def add(self, time_s: Floats, excess: Matrix, compared: Compared) -> None:
        places = np.flatnonzero(excess.max(axis=0) > self.excess)
        rows = excess[:, places].argmax(axis=0)
        self.excess[places] = excess[rows, places]
        self.time_s[places] = time_s[rows]
        self.value[places] = compared.value[rows, places]
        self.with_no_der[places] = np.nan if compared.with_no_der is None else compared.with_no_der[rows, places]


class _Ledger:
    """A ledger keeps one limit's worst violations: those `existing` with no DER, and those `by_ders`.

    With an `allowed_share`, a bus is in violation only if more than that share of its means is past the limits. With
    `exact`, a pre-existing violation is noted even where the run passes by the limit's tolerance.
    """

    def __init__(self, limit: Limit, places: int, *, exact: bool, allowed_share: float = 0.0) -> None:
        self.limit = limit
        self.allowed_share = allowed_share
        self.existing = _Peaks(places)
        self.by_ders = _Peaks(places)
        self.rows_broken_by_ders = 0
        self.rows_outside = np.zeros(places)
        self.rows_live = np.zeros(places)
        self._exact = exact

    def add(self, time_s: Floats, compared: Compared) -> None:
        limit = self.limit
        value, with_no_der, _ = compared
        by_ders = limit.excess_by_ders(compared)
        self.by_ders.add(time_s, by_ders, compared)
        self.rows_broken_by_ders += int((by_ders > limit.allowed_excess()).any(axis=1).sum())
        if self.allowed_share:
            self.rows_outside += (limit.excess(value) > limit.allowed_excess()).sum(axis=0)
            self.rows_live += np.isfinite(value).sum(axis=0)
        if with_no_der is not None:
            existing = limit.excess(with_no_der)
            in_both = (existing > ROUND_OFF) & (limit.excess(value) > limit.allowed_excess(exact=self._exact))
            self.existing.add(time_s, np.where(in_both, existing, -np.inf), compared)


class _Window:
    """A window adds up the ticks of one averaging interval, to give a quantity's mean with and without the DERs."""

    def __init__(self, time_s: float, places: int) -> None:
        self.time_s = time_s
        self.ticks = 0
        self._totals = np.zeros((len(Compared._fields), places))
        self._live = np.zeros(places)

    def add(self, compared: Compared) -> None:
        """Add ticks to the sums. Where a tick has no solution with no DER, the run's own value is used for both.

        That is mostly because the tick broke no limit, and so was not solved again.
        """
        value, with_no_der, explained = compared
        stand_in = value if with_no_der is None else np.where(np.isnan(with_no_der), value, with_no_der)
        self._totals += np.nansum([value, stand_in, np.broadcast_to(explained, value.shape)], axis=1)
        self._live += np.isfinite(value).sum(axis=0)
        self.ticks += len(value)

    def enter_in(self, ledger: _Ledger) -> None:
        means = self._totals / np.where(self._live > 0, self._live, np.nan)
        ledger.add(np.array([self.time_s]), Compared(*means[:, None]))


class Attribution:
    """An `Attribution` finds which of a run's violations the DERs answer for.

    Give it the ticks in order, and then ask for its `findings`.

    Args:
        scenario: the scenario that is run.
        feeder_limits: its limits, and the tolerances on them.
        terms: whether it is judged on ticks or on means, and what share of those may be outside.
    """

    def __init__(self, scenario: Scenario, feeder_limits: FeederLimits, terms: Terms) -> None:
        time = scenario.settings.time
        self._feeder_limits = feeder_limits
        self._terms = terms
        self._first_judged = first_tick_at(scenario.start_up_s, time.step_s)
        self._on_means = terms.asks_for_means and time.ticks - self._first_judged >= terms.mean_ticks
        # No tolerance applies on means, nor to a controller that `capacity` gives none.
        self._exact = self._on_means or scenario.settings.controller.kind.is_judged_exactly
        self._no_der = NoDerFlows(scenario, feeder_limits, exact=self._exact)
        self._windows: dict[Quantity, _Window] = {}
        self._excursion_pu = 0.0
        self._ledgers = list(self._new_ledgers())

    def _new_ledgers(self) -> Iterator[_Ledger]:
        share = self._terms.allowed_share if self._on_means else 0.0
        for limit in self._feeder_limits.limits.values():
            places = self._feeder_limits.places(limit)
            yield _Ledger(limit, places, exact=self._exact, allowed_share=share if limit.kind == "voltage" else 0.0)
        if share and self._terms.outer_limits_pu:
            for limit in voltage_limits(*self._terms.outer_limits_pu):
                yield _Ledger(limit, self._feeder_limits.places(limit), exact=self._exact)

    def add(self, flows: Flows, states: Sequence[GridState]) -> dict[Quantity, Matrix]:
        """Take the next ticks, and return the excess that counts against the DERs at each of them and each place."""
        judged = flows.ticks >= self._first_judged
        compared = self._feeder_limits.compare(flows, self._no_der.behind(flows, states, judged))
        by_ders = {
            quantity: limit.excess_by_ders(compared[quantity]) for quantity, limit in self._feeder_limits.limits.items()
        }
        if not judged.any():
            return by_ders
        time_s = flows.ticks[judged].astype(float) * self._terms.step_s
        for quantity, limit in self._feeder_limits.limits.items():
            if limit.kind == "voltage":
                self._excursion_pu = max(self._excursion_pu, limit.scale * float(by_ders[quantity][judged].max()))
            after_start_up = compared[quantity].rows(judged)
            if self._on_means:
                self._add_to_means(quantity, time_s, after_start_up)
            else:
                for ledger in self._ledgers_of(quantity):
                    ledger.add(time_s, after_start_up)
        return by_ders

    def _ledgers_of(self, quantity: Quantity) -> list[_Ledger]:
        return [ledger for ledger in self._ledgers if ledger.limit.quantity == quantity]

    def _add_to_means(self, quantity: Quantity, time_s: Floats, compared: Compared) -> None:
        first = 0
        while first < len(time_s):
            window = self._windows.setdefault(quantity, _Window(float(time_s[first]), compared.value.shape[1]))
            rows = slice(first, first + self._terms.mean_ticks - window.ticks)
            window.add(compared.rows(rows))
            if window.ticks == self._terms.mean_ticks:
                self._close_window(quantity)
            first = rows.stop

    def _close_window(self, quantity: Quantity) -> None:
        window = self._windows.pop(quantity)
        for ledger in self._ledgers_of(quantity):
            window.enter_in(ledger)

    def findings(self) -> Findings | None:
        """Return the pre-existing violations, and the worst that count against the DERs. Call it after the last tick.

        The result is None if no violation exists with no DER. All of them, if there are any, then count against the
        DERs.
        """
        for quantity, window in list(self._windows.items()):
            if 2 * window.ticks >= self._terms.mean_ticks:  # as the verdict counts a last mean
                self._close_window(quantity)
        existing: dict[tuple[str, str], NoDerComparison] = {}
        by_ders = []
        for ledger in self._ledgers:
            in_violation = self._in_violation(ledger)
            for column in np.flatnonzero(in_violation & np.isfinite(ledger.existing.excess)).tolist():
                found = self._finding(ledger, ledger.existing, column)
                key = (found.quantity, found.place)  # a line has a column for each conductor
                if key not in existing or found.excess > existing[key].excess:
                    existing[key] = found
            excess = np.where(in_violation, ledger.by_ders.excess, -np.inf)
            if np.isfinite(excess.max()):
                row_s = self._terms.step_s * (self._terms.mean_ticks if self._on_means else 1)
                found = self._finding(ledger, ledger.by_ders, int(excess.argmax()))
                by_ders.append(replace(found, broken_s=round(ledger.rows_broken_by_ders * row_s, 9)))
        if not existing:
            return None
        ranked = sorted(existing.values(), key=lambda found: -found.excess)
        worst_of_each = {found.quantity: found for found in reversed(ranked)}
        listed = sorted(ranked, key=lambda found: found is not worst_of_each[found.quantity])[:_MOST_NAMED_PLACES]
        return Findings(len(existing), listed, by_ders, self._excursion_pu)

    def _in_violation(self, ledger: _Ledger) -> np.ndarray:
        """Flag the places that can count: with an allowed share, the buses that have more of their means outside."""
        if not ledger.allowed_share:
            return np.ones(len(ledger.rows_live), dtype=bool)
        outside = sum(each.rows_outside for each in self._ledgers if each.allowed_share)
        return outside > ledger.allowed_share * ledger.rows_live

    def _finding(self, ledger: _Ledger, peaks: _Peaks, column: int) -> NoDerComparison:
        limit = ledger.limit
        with_no_der = float(peaks.with_no_der[column])
        return NoDerComparison(
            quantity=limit.quantity,
            limit=limit.bound,
            place=self._feeder_limits.place(limit, column),
            time_s=round(float(peaks.time_s[column]), 9),
            value=float(peaks.value[column]),
            with_no_der=with_no_der if limit.excess(with_no_der) > ROUND_OFF else None,
            excess=float(peaks.excess[column]),
        )
