"""This module says how far a voltage, a current or an exchange is past its limit, and when that is a violation.

The verdict, the recorder and the studies all ask a `Limit`, so that they cannot disagree.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from controllers import Objective
from grid_models import Feeder
from grid_models.arrays import Flags, Floats, Ints, Matrix
from grid_models.network.feeder import BranchKind

#: A voltage is past its limit when it exceeds it by more than this [p.u.].
VIOLATION_MARGIN_PU = 1e-4
#: A current or a power violates its limit when it exceeds it by more than this share.
FLOW_MARGIN = 0.005
#: A voltage this far past its limit [p.u.] weighs as much as a current of twice the rating.
VOLTAGE_BAND_PU = 0.05
#: An excess this small is none, even where no tolerance applies: a substation may be set to the limit itself.
ROUND_OFF = 1e-9

# A share of a limit of zero is no tolerance. So an exchange passes if it is under this share of the feeder's nominal
# load, which does not grow with the units; or, on a feeder with little load, under this power [kW].
_NO_EXCHANGE_SHARE = 0.001
_NO_EXCHANGE_KW = 0.1

Quantity = Literal["highest voltage", "lowest voltage", "highest loading", "export", "import"]
Value = TypeVar("Value", float, np.ndarray)

#: For each quantity, the kind of its limit, its unit, and its name among the verdict's checks.
_WORDS: dict[Quantity, tuple[str, str, str]] = {
    "highest voltage": ("voltage", "p.u.", "Highest voltage"),
    "lowest voltage": ("voltage", "p.u.", "Lowest voltage"),
    "highest loading": ("loading", "% of its rating", "Most loaded branch"),
    "export": ("exchange", "kW", "Highest export"),
    "import": ("exchange", "kW", "Highest import"),
}


class Compared(NamedTuple):
    """A comparison holds a limited quantity with and without DERs: a row per power flow, a column per place."""

    value: Matrix
    with_no_der: Matrix | None = None  #: NaN in the rows that were not solved so; None if no row was
    explained: Matrix | float = 0.0  #: how much of the difference is the loads' own doing

    def rows(self, rows: slice | Flags) -> "Compared":
        """Return the comparison for some of the rows."""
        with_no_der = None if self.with_no_der is None else self.with_no_der[rows]
        explained = self.explained[rows] if isinstance(self.explained, np.ndarray) else self.explained
        return Compared(self.value[rows], with_no_der, explained)


@dataclass(frozen=True)
class Limit:
    """A limit is one bound on a quantity, in p.u., in per cent of the rating, or in kW. NaN never violates it."""

    quantity: Quantity
    bound: float
    tolerance: float  #: how far past the bound a value still passes
    #: The distance past the bound that counts as an excess of 1, in the quantity's unit.
    scale: float

    @property
    def kind(self) -> str:
        """Return "voltage", "loading" or "exchange", which is export or import at the substations."""
        return _WORDS[self.quantity][0]

    @property
    def unit(self) -> str:
        """Return the unit of the bound, as a report writes it."""
        return _WORDS[self.quantity][1]

    @property
    def name(self) -> str:
        """Return the name of this limit's check in the verdict."""
        return _WORDS[self.quantity][2]

    @property
    def sign(self) -> int:
        """Return 1 for an upper bound, and −1 for a lower one."""
        return -1 if self.quantity == "lowest voltage" else 1

    @property
    def threshold(self) -> float:
        """Return the furthest value that passes."""
        return self.bound + self.sign * self.tolerance

    def past(self, value: Value) -> Value:
        """Return how far a value is past the bound, in its own unit. It is negative inside."""
        return self.sign * (value - self.bound)

    def excess(self, value: Value) -> Value:
        """Return how far a value is past the bound, divided by `scale`, so that different limits can be compared."""
        return self.past(value) / self.scale

    def allowed_excess(self, *, exact: bool = False) -> float:
        """Return the excess that still passes: the tolerance, or with `exact` only round-off."""
        return ROUND_OFF if exact else self.tolerance / self.scale

    def is_broken(self, value: float) -> bool:
        """Return whether a value violates the limit by more than the tolerance."""
        return bool(self.excess(value) > self.allowed_excess())

    def excess_by_ders(self, compared: Compared) -> Matrix:
        """Return the excess that counts against the DERs.

        Where the limit holds with no DER, or that was not solved, the whole excess counts. Where it is broken
        already, only what the DERs add beyond the tolerance counts; if they add no more, the result is −∞.
        """
        excess = np.fmax(self.excess(compared.value), -np.inf)
        if compared.with_no_der is None:
            return excess
        existing = self.excess(compared.with_no_der)
        added = excess - existing - compared.explained / self.scale - self.allowed_excess()
        return np.where(existing > ROUND_OFF, np.where(added > 0, added, -np.inf), excess)


def voltage_limits(v_min_pu: float, v_max_pu: float) -> tuple[Limit, Limit]:
    """Return the upper limit, and then the lower one."""
    return (
        Limit("highest voltage", v_max_pu, VIOLATION_MARGIN_PU, VOLTAGE_BAND_PU),
        Limit("lowest voltage", v_min_pu, VIOLATION_MARGIN_PU, VOLTAGE_BAND_PU),
    )


def loading_limit(percent: float) -> Limit:
    """Return the limit on branch current, given in per cent of the rating."""
    return Limit("highest loading", percent, FLOW_MARGIN * percent, percent)


def exchange_limit(way: Quantity, limit_kw: float, tolerance_kw: float) -> Limit:
    """Return the limit on "export" or "import", as `way` says, with its bound and its tolerance [kW]."""
    return Limit(way, limit_kw, tolerance_kw, max(limit_kw, 1.0))  # a limit may be zero


def past_voltage_limits(voltage: Value, v_min_pu: float, v_max_pu: float) -> Value:
    """Return how far voltages are past the nearer limit [p.u.]. It is negative inside them."""
    upper, lower = voltage_limits(v_min_pu, v_max_pu)
    past = np.maximum(upper.past(voltage), lower.past(voltage))
    return past if isinstance(voltage, np.ndarray) else float(past)


def outside_limits(voltage: Matrix, objective: Objective) -> Flags:
    """Return which voltages [p.u.] violate their limits beyond the tolerance. The last axis is the buses."""
    upper, lower = voltage_limits(objective.v_min_pu, objective.v_max_pu)
    return ((voltage > upper.threshold) | (voltage < lower.threshold)) & objective.limited(voltage.shape[-1])


def export_and_import(source_kw: Floats) -> Matrix:
    """Return two columns, export and import [kW], from the power that the substations supply [kW]."""
    return np.column_stack([-source_kw, source_kw])


class Flows(NamedTuple):
    """`Flows` has the voltages, currents and substation power [p.u.] of several power flows, with a row for each."""

    ticks: Ints
    voltage: Matrix
    current: Matrix
    source_p: Floats


class FeederLimits:
    """`FeederLimits` lists the limits that a scenario sets, and picks the values to compare with them from `Flows`."""

    def __init__(self, objective: Objective, feeder: Feeder) -> None:
        self._feeder = feeder
        self._limits_loading = objective.max_loading is not None
        self.buses = np.flatnonzero(objective.limited(feeder.n_buses) & ~feeder.terminal)
        self._branches = np.flatnonzero(np.isfinite(feeder.rating))
        self.loading = loading_limit(100 * (objective.max_loading or 1.0))
        self.rating_a = feeder.rating * feeder.base_a

        #: The limits that apply to at least one bus, branch or substation.
        self.limits = {limit.quantity: limit for limit in voltage_limits(objective.v_min_pu, objective.v_max_pu)}
        if len(self._branches):
            self.limits["highest loading"] = self.loading
        no_exchange_kw = max(_NO_EXCHANGE_SHARE * float(abs(feeder.load_p).sum()) * feeder.base_kw, _NO_EXCHANGE_KW)
        stated: dict[Quantity, float | None] = {"export": objective.max_export_kw, "import": objective.max_import_kw}
        for way, limit_kw in stated.items():
            if limit_kw is not None:
                self.limits[way] = exchange_limit(way, limit_kw, max(FLOW_MARGIN * limit_kw, no_exchange_kw - limit_kw))

        #: The highest currents, and the highest export and import, that pass. NaN where there is no limit.
        self.current_a = self.rating_a * self.loading.threshold / 100
        self.exchange_kw = np.array([self.limits[way].threshold if way in self.limits else np.nan for way in stated])

    def values(self, flows: Flows) -> dict[Quantity, Matrix]:
        """Return each limited quantity, with a row for each flow and a column for each place where it is limited."""
        voltage = flows.voltage[:, self.buses]
        import_kw = flows.source_p[:, None] * self._feeder.base_kw
        values: dict[Quantity, Matrix] = {
            "highest voltage": voltage,
            "lowest voltage": voltage,
            "highest loading": 100 * flows.current[:, self._branches] / self._feeder.rating[self._branches],
            "export": -import_kw,
            "import": import_kw,
        }
        return {quantity: values[quantity] for quantity in self.limits}

    def compare(self, flows: Flows, with_no_der: Flows | None) -> dict[Quantity, Compared]:
        """Return each limited quantity beside its value with no DER.

        DERs raise the voltage, and a load of constant impedance then draws more current in proportion. That much of
        an overload is the load's. The rise is taken at the end of the branch where it is less, so that it leaves out
        what the DERs' own current through the branch adds.
        """
        values = self.values(flows)
        if with_no_der is None:
            return {quantity: Compared(value) for quantity, value in values.items()}
        alone = self.values(with_no_der)
        compared = {quantity: Compared(value, alone[quantity]) for quantity, value in values.items()}
        loading = compared.get("highest loading")
        if loading:
            rise = flows.voltage / np.where(with_no_der.voltage > 0, with_no_der.voltage, np.nan) - 1
            ends = [rise[:, buses[self._branches]] for buses in (self._feeder.from_bus, self._feeder.to_bus)]
            share = np.fmax(np.minimum(*ends), 0.0)
            compared["highest loading"] = loading._replace(explained=share * np.nan_to_num(alone["highest loading"]))
        return compared

    def places(self, limit: Limit) -> int:
        """Return the number of columns that a limit has in `values`."""
        return {"voltage": len(self.buses), "loading": len(self._branches), "exchange": 1}[limit.kind]

    def place(self, limit: Limit, column: int) -> str:
        """Return what people call a column of `values`, such as "bus 17" or "transformer t1"."""
        if limit.kind == "voltage":
            return self.bus_place(self.buses[column])
        if limit.kind == "exchange":
            return "substations"
        return self.branch_place(self._branches[column])

    def bus_place(self, bus: int) -> str:
        """Return what people call the bus at a position."""
        return f"bus {self._bus_labels[bus]}"

    def branch_place(self, branch: int) -> str:
        """Return what people call the branch at a position. A conductor has the name of its line."""
        return f"{BranchKind(self._feeder.kind[branch]).name.lower()} {self._branch_labels[branch]}"

    @cached_property
    def _bus_labels(self) -> list[int | str]:
        return self._feeder.labels

    @cached_property
    def _branch_labels(self) -> list[str]:
        labels = self._feeder.line_labels
        return [labels[line] for line in self._feeder.line_of]

    def flow_is_broken(self, rows: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return, for each of an archive's rows, whether a limit that the objective sets on a flow is broken."""
        overloaded = (rows["line/current_a"] > self.current_a).any(axis=1) & self._limits_loading
        return np.asarray(overloaded | (export_and_import(rows["grid/source_kw"]) > self.exchange_kw).any(axis=1))
