"""Compute the metric of optimality: the delivered powers against the AC optimal power flow (OPF), at sampled rows.

Each sampled row is solved on the true network by `controllers.solvers.ac`. With f the run's objective and f* the
optimum's, the objective gap is 100·(Σf − Σf*)/Σf* [%], summed over those rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controllers.opf.problem import SetpointBox
from controllers.solvers.ac import PlantOutputs, ac_optimum, objective_value
from controllers.solvers.solution import SolverError
from cosim.archive.reader import Archive
from cosim.scenario.terms.tolerances import FeederLimits
from cosim.topics.energy.figures import WORTH_SAYING_PERCENT
from cosim.topics.run import RunFacts
from cosim.topics.topic import COST, Aside, Measure, Metric, Remark, Score, Source, TableSection
from cosim.topics.wording import amount, counted
from grid_models import Fleet, PowerFlowError, Unit
from grid_models.arrays import Floats, Ints
from grid_models.linear.choice import AcEquations, ac_equations
from grid_models.network.topology import state_key

#: No row is sampled for this long after an event [s], while the controller is still recovering.
_AFTER_EVENT_S = 1.0
#: No percentage is given if the optimum costs less than curtailing this share of each unit's rating.
_NEGLIGIBLE_SHARE = 1e-3
#: The number of rows that are sampled by default.
_DEFAULT_ROWS = 12
#: On a feeder with more buses than this none is sampled by default, since each row takes seconds.
_DEFAULT_MOST_BUSES = 600


@dataclass(frozen=True, eq=False)
class OptimumComparison:
    """Hold the comparison of one row with its AC optimum."""

    optimum: Floats  #: every unit's P, and then its Q [p.u.]
    best_objective: float
    objective: float
    extra_curtailment_kw: float
    distance_pu: float
    violating: bool


def sample_rows(result: Archive, count: int) -> Ints:
    """Return up to `count` rows spread evenly over the run, outside the start-up and the second after each event."""
    time_s = result.array("time_s")
    eligible = time_s >= result.start_up_s
    for at in result.transient_starts_s:
        eligible &= (time_s < at - 1e-9) | (time_s >= at + _AFTER_EVENT_S)
    rows = np.flatnonzero(eligible) if eligible.any() else np.array([result.rows - 1])
    count = min(count, len(rows))
    return rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]


def _fleet(result: Archive) -> Fleet:
    """Rebuild as much of the units' rated data from the archive as the limits need."""
    columns = [result.array(f"der/{name}").tolist() for name in ("name", "type", "bus", "rating_kw")]
    fleet = replace(Fleet.of([Unit(*row) for row in zip(*columns, strict=True)], result.feeder), bus=result.unit_buses)
    if "start_up_s" not in result.attrs:  # the archive is older than circles
        return fleet
    return replace(fleet, circle=result.array("der/circle_kva") / result.feeder.base_kw)


def compare_row(result: Archive, row: int, known: dict[bytes, AcEquations]) -> OptimumComparison:
    """Solve the AC OPF, which is the paper's problem (1), for one `row` of `result`, and compare the run with it.

    A unit with no link keeps the power that it delivered.
    `known` caches the AC equations of each state of the network, and is added to.
    """
    feeder = result.feeder_at(row)
    objective = result.objective
    closed = result.array("line/closed", row)
    key = state_key(closed, result.taps_at(row)) + feeder.fixed_p.tobytes() + feeder.fixed_q.tobytes()
    if key not in known:
        known[key] = ac_equations(result.topology_at(row))
    equations = known[key]
    voltage = result.columns.at_buses(result.array("bus/v_ac_pu", row), np.nan)

    def power(name: str) -> Floats:
        return result.array(name, row) / feeder.base_kw

    q_max = power("der/q_max_kvar")
    u = np.append(power("der/p_kw"), power("der/q_kvar"))
    target = np.append(power("der/available_kw"), 0 * q_max)
    q_min = power("der/q_min_kvar") if "der/q_min_kvar" in result.series else -q_max
    box = SetpointBox(target, np.append(power("der/p_min_kw"), q_min), np.append(power("der/p_max_kw"), q_max))
    if result.has("der/commanded"):  # older archives have no unit without a link
        commanded = np.tile(result.array("der/commanded"), 2)
        box = SetpointBox(target, np.where(commanded, box.lower, u), np.where(commanded, box.upper, u))
    load = result.bus_powers("bus/load_kw", row), result.bus_powers("bus/load_kvar", row)
    measured = PlantOutputs(voltage)
    if objective.limits_flows:
        current_a = np.nan if result.is_unbalanced else result.array("line/current_a", row)  # no phase's is stored
        measured = PlantOutputs(voltage, float(power("grid/source_kw")), current_a / feeder.base_a)
    best = ac_optimum(equations, _fleet(result), objective, load, box, u, measured)
    free = equations.topology.free
    return OptimumComparison(
        optimum=best.u,
        best_objective=objective_value(objective, best.u, target, best.voltage[free]),
        objective=objective_value(objective, u, target, voltage[free]),
        extra_curtailment_kw=float((best.u - u)[target > 0].sum() * feeder.base_kw),
        distance_pu=float(np.linalg.norm(best.u - u)),
        violating=bool(result.array("grid/violation", row)) or _breaks_flow_limit(result, row),
    )


def _breaks_flow_limit(result: Archive, row: int) -> bool:
    """Return whether a row breaks a limit on loading or exchange, if the objective has such limits."""
    if not result.objective.limits_flows:
        return False
    feeder_limits = FeederLimits(result.objective, result.feeder)
    flows = {name: result.array(name, slice(row, row + 1)) for name in ("line/current_a", "grid/source_kw")}
    return bool(feeder_limits.flow_is_broken(flows)[0])


@dataclass(frozen=True)
class Optimum(Metric):
    """Report the gap to the AC optimum, over the sampled rows. Curtailment and distance are means over those rows."""

    solved_rows: int
    unsolved_rows: int
    violating_rows: int
    objective_gap_percent: float | None
    extra_curtailment_kw: float | None
    distance_pu: float | None

    @classmethod
    def of(cls, source: Source) -> Self | None:
        result = source.result
        count = source.optimum_rows
        if count is None:
            count = _DEFAULT_ROWS * (result.feeder.n_buses <= _DEFAULT_MOST_BUSES)
        # Fairness and battery dispatch couple the rows in time, so that no row has an optimum of its own.
        has_memory = result.objective.fairness or "der/dispatch_kw" in result.series
        # This comparison does not model the power factors and the costs of load units.
        has_loads = result.is_load.any()
        if count == 0 or has_memory or has_loads or not source.has_row_after_start_up:
            return None
        samples = []
        known = dict[bytes, AcEquations]()
        rows = sample_rows(result, count)
        for row in rows.tolist():
            try:
                samples.append(compare_row(result, row, known))
            except (PowerFlowError, SolverError):
                continue  # counted below, as unsolved
        best = sum(each.best_objective for each in samples)
        reached = sum(each.objective for each in samples)
        rating = result.array("der/rating_kw") / result.feeder.base_kw
        negligible = result.objective.cost_p * np.sum((_NEGLIGIBLE_SHARE * rating) ** 2)
        return cls(
            solved_rows=len(samples),
            unsolved_rows=len(rows) - len(samples),
            violating_rows=sum(each.violating for each in samples),
            objective_gap_percent=100 * (reached - best) / best if best > negligible * len(samples) else None,
            extra_curtailment_kw=float(np.mean([each.extra_curtailment_kw for each in samples])) if samples else None,
            distance_pu=float(np.mean([each.distance_pu for each in samples])) if samples else None,
        )

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        """Yield a sentence on the gap. It is an aside unless the controller is central and there is a gap to tell."""
        if self.extra_curtailment_kw is not None:
            sentence = self._sentence(self.objective_gap_percent, self.extra_curtailment_kw)
            has_news = self.objective_gap_percent is not None or round(self.extra_curtailment_kw, 1) != 0
            yield (COST, sentence) if run.kind.is_central and has_news else Aside(COST, sentence)

    def _sentence(self, percent: float | None, extra_kw: float) -> str:
        """Return the sentence for an objective gap [%] and an extra curtailment [kW]."""
        if percent is None:
            return f"The true AC optimum costs next to nothing; the run curtailed {extra_kw:z,.1f} kW more."
        sentence = f"The objective was within {WORTH_SAYING_PERCENT:g}% of the true AC optimum"
        if abs(percent) >= WORTH_SAYING_PERCENT:
            side = "above" if percent > 0 else "below"
            more = "more" if extra_kw >= 0 else "less"
            sentence = f"The objective was {amount(abs(percent))}% {side} the true AC optimum"
            sentence += f", with {amount(abs(extra_kw))} kW {more} curtailment"
        if self.violating_rows:
            sentence += ", but that is no real gain:" if percent <= -WORTH_SAYING_PERCENT else ";"
            sentence += f" {self.violating_rows} of the {self.solved_rows} rows sampled broke a limit"
        return f"{sentence}."

    def rows(self, run: RunFacts) -> Iterator[TableSection]:
        percent = self.objective_gap_percent
        counts = {"violating": self.violating_rows, "unsolved": self.unsolved_rows}
        among = counted(self.solved_rows, "row") + "".join(f", {n} {kind}" for kind, n in counts.items() if n)
        cells = {
            "objective gap": None if percent is None else f"{percent:z,.2f}% ({among})",
            "extra curtailment": f"{self.extra_curtailment_kw:z,.1f} kW" if self.solved_rows else None,
            "rows with no solution": None if self.solved_rows else f"all {self.unsolved_rows}",
        }
        if run.judged:
            yield TableSection("Against the true AC optimum", cells)

    def measures(self, run: RunFacts) -> Iterator[Score]:
        if self.objective_gap_percent is not None:
            yield Measure("objective gap", "%", is_cost=True), self.objective_gap_percent
