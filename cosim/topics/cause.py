"""This metric says why a limit broke: because of the controller, or because even the optimum breaks it.

It solves nothing itself. For the first cause it reads the archive's attribute `second_looks`, in which
`cosim.loop.counterfactual` stored the worst moment of each broken limit, solved again with *no control*: the DERs are
still there, and PV and wind give all that they have. For the second it reads the *reference*, the exact optimum of each
row by the linear model. Violations that exist with no DER at all are the subject of `no_der.py`.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from cosim.scenario.terms.tolerances import Limit, Quantity
from cosim.topics.exchange import Exchange
from cosim.topics.loading.figures import Loading
from cosim.topics.means.figures import Means
from cosim.topics.run import RunFacts
from cosim.topics.topic import Check, Metric, Remark, Source
from cosim.topics.tracking import Tracking
from cosim.topics.voltage.figures import Voltage

#: The verdict's heading for limits that are out of the DERs' reach, or that the controller gave up as too costly.
REACH = "Reach"

#: The controller is said to worsen a violation only if the excess is over this multiple of that with no control.
_WORSE_FACTOR = 1.1
#: The verdict's sentence on an avoidable overload in a run with no `objective.max_loading`.
_NOT_TOLD = (
    "Other setpoints would have avoided the worst overload, but the controller was not told to keep the ratings; "
    "objective.max_loading: 1 tells it."
)


def broken_checks(source: Source) -> list[Check]:
    """Return the checks of voltage, loading and exchange that a run failed."""
    metrics = [source.metric(Means), source.metric(Voltage), source.metric(Loading), source.metric(Exchange)]
    return [check for metric in metrics if metric for check in metric.checks(source.run) if check.broken]


@dataclass(frozen=True)
class Counterfactual:
    """Compare the worst moment of one broken limit under the controller's setpoints and with no control.

    Values are in p.u., in per cent of the rating, or in kW, as the quantity has it.
    """

    quantity: Quantity
    time_s: float
    mark: float  #: the limit with its tolerance, which is `Limit.threshold`; archives store it under this name
    controlled: float  #: under the controller's setpoints, with the taps at rest
    uncontrolled: float | None  #: likewise with no control; None if that has no solution
    best: float | None  #: for an overload, the lowest loading of three tries: all units at least P, zero and most P
    place: str | None = None  #: the one bus or branch that these values are of; None for the worst of all

    def excess(self, value: float) -> float:
        """Return how far a value is past the furthest one that passes, in its own unit."""
        return Limit(self.quantity, self.mark, tolerance=0.0, scale=1.0).past(value)

    @property
    def caused(self) -> bool:
        """Return whether the limit holds with no control, and breaks under the controller's setpoints."""
        return self.uncontrolled is not None and self.excess(self.uncontrolled) <= 0 < self.excess(self.controlled)

    @property
    def worsened(self) -> bool:
        """Return whether the limit breaks with no control too, but clearly further under the controller."""
        if self.uncontrolled is None:
            return False
        return 0 < _WORSE_FACTOR * self.excess(self.uncontrolled) < self.excess(self.controlled)

    def without_control(self, run: RunFacts) -> str:
        """Return a clause that gives the value with no control."""
        value = self.uncontrolled
        shown = f"{value:.4f} p.u." if "voltage" in self.quantity else f"{value:,.1f} kW"
        if self.quantity == "highest loading":
            shown = f"{value:,.2f}%"  # as exact as the loading that it is compared with
        what = f"{self.quantity.split()[-1]} of {self.place}" if self.place else self.quantity
        return f"the {what} at {run.when(self.time_s)} would have been {shown}"


@dataclass(frozen=True)
class Cause(Metric):
    """Report the evidence on why limits broke. It applies if a limit on voltage, loading or exchange did."""

    counterfactuals: list[Counterfactual]
    told_ratings: bool  #: whether the controller was asked to keep the branches' ratings
    #: The time in which even the reference breaks a limit. It is 0 if the run broke only ratings that the reference
    #: was not asked to keep.
    out_of_reach_s: float
    reach_depends_on: list[str]  #: "taps" and "batteries", if present: the reference takes their state as given

    @classmethod
    def of(cls, source: Source) -> Self | None:
        result = source.result
        run = source.run
        means = source.metric(Means)
        broken = {check.kind for check in broken_checks(source)}
        if not (broken and run.judged):
            return None
        solved = [Counterfactual(**each) for each in json.loads(result.attrs.get("second_looks", "[]"))]
        solved = [each for each in solved if not means or means.breaks(run, each.quantity)]
        told_ratings = result.objective.max_loading is not None
        tracking = source.metric(Tracking)
        moved = {"taps": bool(result.feeder.taps), "batteries": bool(result.storage.any())}
        return cls(
            counterfactuals=[each for each in solved if each.time_s >= run.start_up_s],
            told_ratings=told_ratings,
            out_of_reach_s=tracking.infeasible_s if tracking and (told_ratings or broken != {"loading"}) else 0.0,
            reach_depends_on=[name for name, present in moved.items() if present],
        )

    def blame(self, run: RunFacts) -> list[str]:
        """Return sentences on the violations that the controller's setpoints caused or made worse, if any."""
        caused = [each.without_control(run) for each in self.counterfactuals if each.caused]
        worsened = [each.without_control(run) for each in self.counterfactuals if each.worsened]
        setting = "with no control" + (" and the taps at rest" if "taps" in self.reach_depends_on else "")
        whose = "At the worst tick, the controller's" if run.on_means else "The controller's"
        sentences = [
            f"{whose} setpoints {did}: {setting}, {', and '.join(clauses)}".rstrip(".") + "."
            for did, clauses in (("broke a limit", caused), ("made a violation worse", worsened))
            if clauses
        ]
        if sentences and run.kind.optimises and run.gamma:
            sentences.append(
                f"Its weights use the DERs to keep voltages near nominal (objective.gamma: {run.gamma:g}); "
                "with 0, it acts for the limits only."
            )
        return sentences

    def remarks(self, run: RunFacts) -> Iterator[Remark]:
        blame = self.blame(run)
        yield from (("Cause", sentence) for sentence in blame)
        avoidable = any(each.best is not None and each.excess(each.best) <= 0 for each in self.counterfactuals)
        if avoidable and run.kind.is_central and not self.told_ratings:
            yield "Cause", _NOT_TOLD
        if self.out_of_reach_s and not blame:
            given = " and ".join(self.reach_depends_on)
            given = f", with the {given} as the run had left them" if given else ""
            length = run.duration(self.out_of_reach_s)
            yield REACH, f"By the linear model, for {length} of the run even the exact optimum breaks a limit{given}."
