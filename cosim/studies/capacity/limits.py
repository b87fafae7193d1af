"""This module checks power flows against a scenario's limits as they are solved, for runs that keep no archive."""

import numpy as np

from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import ROUND_OFF, Compared, FeederLimits, Flows, Limit, Quantity
from cosim.studies.capacity.probe import Violation
from cosim.topics.wording import against_limit
from grid_models.arrays import Ints, Matrix


class Limits(FeederLimits):
    """A capacity study applies a scenario's limits with their tolerances, or with none if `exact` is true."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.setup.objective, scenario.grid.true)
        self.settings = scenario.settings
        self.exact = scenario.settings.controller.kind.is_judged_exactly


class Worst:
    """For each limit, `Worst` keeps how far the DERs have gone past it, or how near they have come to it."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._excess = dict.fromkeys(limits.limits, -np.inf)
        self._violations: dict[Quantity, Violation] = {}
        self._existing: dict[Quantity, Violation] = {}
        self._broken: list[tuple[float, int]] = []  # the excess and the tick of each row that breaks a limit

    def add(self, flows: Flows, with_no_der: Flows | None = None) -> None:
        """Check some rows against the limits, and keep what is worse than before.

        Args:
            flows: the power flows of the rows.
            with_no_der: those of the same rows with no DER, as far as they have been solved.
        """
        broken_by = np.full(len(flows.ticks), -np.inf)
        for quantity, compared in self._limits.compare(flows, with_no_der).items():
            limit = self._limits.limits[quantity]
            allowed = limit.allowed_excess(exact=self._limits.exact)
            excess = limit.excess_by_ders(compared)
            by_row = excess.max(axis=1)
            if by_row.max() > max(self._excess[quantity], allowed):
                self._violations[quantity] = self._violation(limit, flows.ticks, excess, compared)
            self._excess[quantity] = max(self._excess[quantity], float(by_row.max()))
            broken_by = np.maximum(broken_by, np.where(by_row > allowed, by_row, -np.inf))
            if compared.with_no_der is not None:
                alone = np.where(limit.excess(compared.value) > allowed, compared.with_no_der, np.nan)
                self._add_existing(limit, flows.ticks, Compared(alone))
        broken = np.isfinite(broken_by)
        self._broken += zip(broken_by[broken].tolist(), flows.ticks[broken].tolist(), strict=True)

    def _add_existing(self, limit: Limit, ticks: Ints, alone: Compared) -> None:
        """Take the values with no DER, at the places and moments that break the limit in the run."""
        excess = np.fmax(limit.excess(alone.value), -np.inf)
        earlier = self._existing.get(limit.quantity)
        if excess.max() > (earlier.excess if earlier else ROUND_OFF):
            self._existing[limit.quantity] = self._violation(limit, ticks, excess, alone)

    def _violation(self, limit: Limit, ticks: Ints, excess: Matrix, compared: Compared) -> Violation:
        """Return the highest of `excess`, with its place and moment."""
        settings = self._limits.settings
        row, column = divmod(int(excess.argmax()), excess.shape[1])
        time_s = round(float(ticks[row] * settings.time.step_s), 9)
        place = self._limits.place(limit, column)
        alone = np.nan if compared.with_no_der is None else float(compared.with_no_der[row, column])
        with_no_der = alone if limit.excess(alone) > ROUND_OFF else None
        text = against_limit(limit, place, float(compared.value[row, column]), settings.moment(time_s), with_no_der)
        return Violation(limit.kind, float(excess[row, column]), text, place, time_s, limit.name)

    @property
    def violations(self) -> list[Violation]:
        """Return the worst violation of each limit that the DERs broke, with the largest excess first."""
        return sorted(self._violations.values(), key=lambda violation: -violation.excess)

    @property
    def existing(self) -> str:
        """Return clauses on the worst violations that exist with no DER too, as `Probe.existing` has them."""
        return "; ".join(violation.text for violation in self._existing.values())

    @property
    def gaps(self) -> dict[str, float]:
        """Return each limit's excess by its name, as `Probe.gaps` has it. It is empty unless the limits are `exact`."""
        telling = {quantity: excess for quantity, excess in self._excess.items() if np.isfinite(excess)}
        return {
            self._limits.limits[quantity].name: excess for quantity, excess in telling.items() if self._limits.exact
        }

    def broken_ticks(self, most: int) -> list[int]:
        """Return the ticks of the rows that break a limit, the worst first, and no more than `most`."""
        return [tick for _, tick in sorted(self._broken, reverse=True)[:most]]
