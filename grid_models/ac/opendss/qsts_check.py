"""This module compares a run with no controller against the engine's own quasi-static time series (QSTS).

It is made as a scenario loads, and gives a notice if the run does not reproduce the script. Both sides go through the
run's steps in order, each with its own taps, batteries and fuel. Where that would take more than a second or two, the
rest of the run is compared only at the steps where load, generation or source voltage is extreme.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.base_case import CONTROLS
from grid_models.ac.opendss.controls import ScriptControl
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.load_shapes import SampledShapes
from grid_models.ac.opendss.qsts_causes import causes_at, fallback_cause, standing_causes
from grid_models.ac.opendss.qsts_reference import ReferenceQsts
from grid_models.ac.opendss.uncontrolled_run import UncontrolledRun
from grid_models.ac.plant import voltage_gaps
from grid_models.arrays import Complexes, Floats
from grid_models.reuse import reused

#: The largest voltage difference from the engine's series that gets no notice [p.u.].
SERIES_AGREEMENT_PU = 1e-5

#: The work to spend on steps in order, in nodes times iterations of a power flow. It is about two seconds' worth, and
#: is counted and not timed, so that a scenario always gets the same notices.
_MOST_WORK = 4e6
#: The factor on that work while looking for a difference that the script gives reason to expect.
_EXTRA_WORK_FACTOR = 10
#: What an iteration costs beside its nodes, in nodes.
_OVERHEAD_NODES = 250
#: What a power flow of the run's side costs, in iterations of the engine.
_ITERATIONS_PER_FLOW = 2


class QstsCheck(NamedTuple):
    """The comparison returns its notices, and the controls from which a run is to start."""

    notices: list[str]
    controls: list[ScriptControl]  #: the script's, with their relays as its series starts


class _StepDifference(NamedTuple):
    """A `_StepDifference` says where the run's voltage is furthest from the engine's in one step, and how far."""

    size_pu: float
    node: str
    time_s: float
    phasors: Complexes  #: of the run's nodes [p.u.]
    positions_differ: bool  #: those of the taps and capacitors


def check_qsts(original: Conversion, series: SampledShapes, adopted: Collection[str], taps_move: bool) -> QstsCheck:
    """Compare the two, and return a notice with the size of any difference.

    Parameters
    ----------
    original
        The circuit before any generator was adopted.
    series
        What its loads, generators and sources do in the run.
    adopted
        The names of the generators that are units, and so keep their power at any voltage.
    taps_move
        Whether the run lets regulators and capacitors move. The engine always does.
    """
    comparison = _Comparison(original, series, adopted, taps_move)
    comparison.run()
    return QstsCheck(list(comparison.notices()), comparison.reference.controls)


def unchecked_qsts(original: Conversion, series: SampledShapes) -> QstsCheck:
    """Return the controls that `check_qsts` gives, without making the comparison."""
    if original.snapshot.script_qsts is None:
        return QstsCheck([], original.snapshot.controls)
    return QstsCheck([], reused("relays", (original, series.mode), lambda: ReferenceQsts(original, series).controls))


def _extreme_steps(series: SampledShapes) -> set[int]:
    """Return the run's ends and middle, and where load, generation, their sum and each source's voltage are extreme."""
    span = series.span
    values = series.values[:-1]
    weights = np.zeros((values.shape[1], 2), dtype=values.dtype)
    for name, power in series.powers.items():
        weights[power.p, int(name.startswith("load."))] += power.kva.real
    generation, load = (values @ weights).T
    net_load = load + generation
    rows = [extreme(total) for total in (load, generation, net_load) for extreme in (np.argmin, np.argmax)]
    for column in series.source_share.values():
        by_voltage = np.lexsort((-net_load, values[:, column]))  # a high source with a light load is the highest
        rows += [by_voltage[0], by_voltage[-1]]
    found = np.minimum(np.rint(series.time_s[rows] / span.step_s).astype(int), span.steps - 1)
    return {0, span.steps // 2, span.steps - 1, *found.tolist()}


class _Comparison:
    """The comparison steps the run and the engine's series side by side. It takes the arguments of `check_qsts`."""

    def __init__(self, original: Conversion, series: SampledShapes, adopted: Collection[str], taps_move: bool) -> None:
        self._original = original
        self._series = series
        self._adopted = adopted
        self.reference = ReferenceQsts(original, series)
        self._run = UncontrolledRun(original, series, adopted, self.reference.controls if taps_move else [])
        self._expected = standing_causes(original, self.reference)
        self._extremes = _extreme_steps(series)
        self._worst: _StepDifference | None = None  # of those that are over the agreement
        self._apart_pu = 0.0  # the furthest that two solutions of one power flow were seen from each other
        self._tried = 0  # steps
        self._unsolved = 0
        self._engine_iterations = 0
        self._unchecked_from_s: float | None = None

    def run(self) -> None:
        """Compare step after step until the work is used up, and after that only the extreme steps."""
        for step in self._steps_in_order():
            if self._is_over_budget():
                self._unchecked_from_s = step * self._series.span.step_s
                for later in sorted(each for each in self._extremes if each >= step):
                    self.reference.skip_to(later)
                    self._compare(later, has_skipped=True)
                return
            self._compare(step, has_skipped=False)

    def _steps_in_order(self) -> Sequence[int]:
        """Return all steps; or, where nothing carries over from one to the next, those at which some power changes."""
        span = self._series.span
        reference = self.reference
        has_memory = reference.fuelled or any(reference.elements[kind] for kind in (*CONTROLS, "storage"))
        if has_memory or any(" cvrcurve=" in text for text, _ in self._original.snapshot.script.commands):
            return range(span.steps)
        steps = np.rint(self._series.time_s / span.step_s).astype(int)
        return [step for step in steps.tolist() if step < span.steps]

    def _is_over_budget(self) -> bool:
        """Return whether the work allowed for steps in order is used up."""
        iterations = self._engine_iterations + _ITERATIONS_PER_FLOW * self._run.power_flows
        work = iterations * (len(self._original.nodes.names) + _OVERHEAD_NODES)
        is_searching = self._expected and self._worst is None
        return work > _MOST_WORK * (_EXTRA_WORK_FACTOR if is_searching else 1)

    def _compare(self, step: int, has_skipped: bool) -> None:
        """Solve one step on both sides, and keep the difference if it is the largest so far.

        After skipped steps the run takes the engine's tap positions, since it cannot know its own.
        """
        run = self._run
        time_s = step * self._series.span.step_s
        phasors = self.reference.solve(step)
        self._engine_iterations += self.reference.engine.iterations()
        self._tried += 1
        if has_skipped:
            run.hold_taps(self.reference.positions())
        if not run.solve(time_s, phasors) or phasors is None:
            self._unsolved += 1
            return

        theirs = run.magnitudes_of(phasors)
        gaps = voltage_gaps(run.voltage, theirs)
        if step in self._extremes:
            self._note_other_solution(run.solution_from(None))
        if gaps.max() > SERIES_AGREEMENT_PU:
            nearest = run.solution_from(phasors)
            self._note_other_solution(nearest)
            gaps = voltage_gaps(nearest, theirs)
        if gaps.max() > (self._worst.size_pu if self._worst else SERIES_AGREEMENT_PU):
            node = run.feeder.bus_name[gaps.argmax()]
            positions_differ = self.reference.positions() != run.positions()
            self._worst = _StepDifference(float(gaps.max()), node, time_s, run.phasors(), positions_differ)

    def _note_other_solution(self, voltage: Floats) -> None:
        """Record how far another solution of the same power flow is from the run's [p.u.]."""
        self._apart_pu = max(self._apart_pu, float(voltage_gaps(self._run.voltage, voltage).max()))

    def notices(self) -> Iterator[str]:
        """Yield what the comparison found, and what it could not check."""
        engines = f"the engine's own {self._series.mode} mode"
        own = self._original.snapshot.script_qsts
        if own and own.changed_at:
            yield (
                f"the script changes the circuit or its clock after a time series has begun ({own.changed_at}); the "
                "run is one series of the circuit as the script leaves it, and is compared with that"
            )
        if self._unsolved:
            yield (
                f"{self._unsolved} of {self._tried} moments could not be compared with {engines}, because no "
                "solution of the power flow was found with the controls at rest"
            )
        worst = self._worst
        if worst:
            among = ""
            if self._unchecked_from_s is not None:
                among = f" (the most in the {self._tried} of {self._series.span.steps} steps that were compared)"
            yield (
                f"with no controller, the run differs from {engines} by {worst.size_pu:.2g} p.u., at {worst.node} "
                f"after {worst.time_s:.10g} s{among}: {' and '.join(self._causes(worst))}"
            )
        elif self._expected and self._unchecked_from_s is not None:
            yield (
                f"the run was compared with {engines} for its first {self._unchecked_from_s:.10g} s and at a few "
                f"moments after that, and may differ at others: {' and '.join(self._expected)}"
            )
        if self._apart_pu > SERIES_AGREEMENT_PU:
            yield (
                f"at some moments the power flow has two solutions, seen {self._apart_pu:.2g} p.u. apart, as where a "
                f"load's power jumps at its vminpu or vmaxpu; the run and {engines} may each take a different one"
            )

    def _causes(self, gap: _StepDifference) -> list[str]:
        """Return the likely causes of a difference, as clauses for its notice."""
        causes = self._expected + causes_at(self._original, self.reference, self._adopted, gap.phasors)
        queue = self._run.queue
        if not gap.positions_differ:
            return causes or [fallback_cause(self.reference)]
        if queue is None:
            return ["its taps and capacitors stay as in the base case, unless grid.controls is active", *causes]
        if queue.mode != self.reference.control_mode:
            modes = f"in the control mode {queue.mode}, and the script's in {self.reference.control_mode}"
            return [f"in these steps its taps and capacitors move {modes}", *causes]
        return [*causes, "its taps or capacitors come to other positions"]
