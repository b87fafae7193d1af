"""The limits, held against power flows as they come, with no archive in between."""

import numpy as np

from cosim.scenario.load import Scenario
from cosim.scenario.terms.pass_marks import ROUND_OFF, Flows, PassMarks, Quantity
from cosim.studies.capacity.probe import Fault, is_judged_exactly
from cosim.topics.wording import against_limit
from grid_models.arrays import Flags


class Limits(PassMarks):
    """A scenario's limits, as `capacity` holds its controller to them."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario.setup.objective, scenario.grid.true)
        self.settings = scenario.settings
        self.exact = is_judged_exactly(scenario.settings.controller.type)


class Worst:
    """The furthest that the DERs have taken each quantity past its limit, or the nearest that they have come to it."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._excess = dict.fromkeys(limits.limits, -np.inf)
        self._faults: dict[Quantity, Fault] = {}
        self._existing: dict[Quantity, Fault] = {}
        self._broken: list[tuple[float, int]] = []  # the excess and the tick of each row that breaks a limit

    def add(self, flows: Flows, with_no_der: Flows | None = None) -> None:
        """Take some rows, and the same rows with no DER as far as they have been solved."""
        no_der_values = self._limits.values(with_no_der) if with_no_der else {}
        broken_by = np.full(len(flows.ticks), -np.inf)
        for quantity, values in self._limits.values(flows).items():
            limit = self._limits.limits[quantity]
            allowed = limit.allowed_excess(exact=self._limits.exact)
            alone = no_der_values.get(quantity)
            excess = limit.excess_by_ders(values, alone)
            by_row = excess.max(axis=1)
            if by_row.max() > max(self._excess[quantity], allowed):
                self._faults[quantity] = self._fault(quantity, flows, excess, values, alone)
            self._excess[quantity] = max(self._excess[quantity], float(by_row.max()))
            broken_by = np.maximum(broken_by, np.where(by_row > allowed, by_row, -np.inf))
            if alone is not None:
                self._add_existing(quantity, flows, alone, limit.excess(values) > allowed)
        broken = np.isfinite(broken_by)
        self._broken += zip(broken_by[broken].tolist(), flows.ticks[broken].tolist(), strict=True)

    def _add_existing(self, quantity: Quantity, flows: Flows, alone: np.ndarray, broken: Flags) -> None:
        excess = np.where(broken, self._limits.limits[quantity].excess_by_ders(alone, None), -np.inf)
        if excess.max() > (self._existing[quantity].excess if quantity in self._existing else ROUND_OFF):
            self._existing[quantity] = self._fault(quantity, flows, excess, alone, None)

    def _fault(
        self, quantity: Quantity, flows: Flows, excess: np.ndarray, values: np.ndarray, alone: np.ndarray | None
    ) -> Fault:
        """Return the highest of `excess`, with its place and moment."""
        limit = self._limits.limits[quantity]
        settings = self._limits.settings
        row, column = divmod(int(excess.argmax()), excess.shape[1])
        time_s = round(float(flows.ticks[row] * settings.time.step_s), 9)
        place = self._limits.place(limit, column)
        existing = alone is not None and limit.excess(alone[row, column]) > ROUND_OFF
        with_no_der = float(alone[row, column]) if alone is not None and existing else None
        text = against_limit(limit, place, float(values[row, column]), settings.moment(time_s), with_no_der)
        return Fault(limit.kind, float(excess[row, column]), text, place, time_s, limit.name)

    @property
    def faults(self) -> list[Fault]:
        return sorted(self._faults.values(), key=lambda fault: -fault.excess)

    @property
    def existing(self) -> str:
        """As in a `Probe`."""
        return "; ".join(fault.text for fault in self._existing.values())

    @property
    def gaps(self) -> dict[str, float]:
        """As in a `Probe`."""
        telling = {quantity: excess for quantity, excess in self._excess.items() if np.isfinite(excess)}
        return {
            self._limits.limits[quantity].name: excess for quantity, excess in telling.items() if self._limits.exact
        }

    def broken_ticks(self, most: int) -> list[int]:
        """The worst first."""
        return [tick for _, tick in sorted(self._broken, reverse=True)[:most]]
