"""One run at one size, and the limits that it broke."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from cosim.analysis.dates import when
from cosim.analysis.summary import Summary
from cosim.archive.layout import VIOLATION_MARGIN_PU
from cosim.report.wording import amount
from cosim.scenario.controller_schema import kind_of

Limit = Literal["voltage", "loading", "exchange", "curtailment", "settling", "failure"]

_ROUND_OFF = 1e-9  # a substation may be set to the limit itself
_BAND_PU = 0.05  # a voltage this far past its limit weighs as much as a current of twice the rating


@dataclass(frozen=True)
class Fault:
    limit: Limit
    excess: float  #: how far past the limit, on a scale that all limits share
    text: str
    place: str | None = None
    time_s: float | None = None


@dataclass(frozen=True)
class Trial:
    scale: float
    installed_kw: float
    faults: list[Fault]  #: the feeder's limits come first
    summary: Summary | None = field(default=None, repr=False)  #: None if the run did not reach its end

    @property
    def holds(self) -> bool:
        return not self.faults

    @property
    def excess(self) -> float:
        return max((fault.excess for fault in self.faults), default=0.0)


def is_judged_exactly(controller_type: str) -> bool:
    """Whether it gets none of the verdict's margin, as it does not aim at a limit.

    On a feeder with little headroom the margin adds several per cent to the capacity. A controller that rests on a
    limit cannot do without it.
    """
    return not kind_of(controller_type).sees_flows


def faults_of(summary: Summary, max_curtailment: float) -> list[Fault]:
    exact = is_judged_exactly(summary["controller"])
    of_feeder = [*_voltage(summary, exact), *_loading(summary, exact), *_exchange(summary, exact)]
    of_feeder.sort(key=lambda fault: -fault.excess)
    return [*of_feeder, *_curtailment(summary, max_curtailment), *_settling(summary)]


def collapse(time_s: float, moment: str) -> Fault:
    """Past the nose of the voltage curve there is no voltage to check, which breaks any limit on it."""
    return Fault("voltage", math.inf, f"the power flow has no solution at {moment}", time_s=time_s)


def failure(cause: str) -> Fault:
    return Fault("failure", math.inf, f"the run failed: {cause.rstrip('.')}")


def voltage_excess_pu(summary: Summary) -> dict[str, float]:
    """How far the highest and the lowest voltage went past their limits; negative if they stayed inside."""
    voltage = summary["voltage"]
    return {
        "highest": voltage["settled_highest_pu"] - voltage["v_max_pu"],
        "lowest": voltage["v_min_pu"] - voltage["settled_lowest_pu"],
    }


def _voltage(summary: Summary, exact: bool) -> list[Fault]:
    voltage, faults = summary["voltage"], []
    for side, excess_pu in voltage_excess_pu(summary).items():
        if excess_pu > (_ROUND_OFF if exact else VIOLATION_MARGIN_PU):
            name, verb = f"settled_{side}", "rises" if side == "highest" else "falls"
            place = f"bus {voltage[f'{name}_bus']}"
            text = f"{place} {verb} to {voltage[f'{name}_pu']:.5f} p.u. at {when(voltage, f'{name}_time_s')}"
            faults.append(Fault("voltage", excess_pu / _BAND_PU, text, place, voltage[f"{name}_time_s"]))
    return faults


def _loading(summary: Summary, exact: bool) -> list[Fault]:
    loading = summary["loading"]
    if loading["held"] is None:
        return []
    worst = loading["settled_worst"]
    excess = worst["percent"] / loading["limit_percent"] - 1
    if excess <= _ROUND_OFF if exact else loading["held"]:
        return []
    place = f"{worst['kind']} {worst['branch']}"
    text = f"{place} carries {worst['percent']:.2f}% of its rating at {when(worst)}"
    return [Fault("loading", excess, text, place, worst["time_s"])]


def _exchange(summary: Summary, exact: bool) -> list[Fault]:
    faults = []
    for direction in ("export", "import"):
        flow = summary["exchange"][direction]
        if flow["held"] is None:
            continue
        peak_kw, limit_kw = flow["settled_peak_kw"], flow["limit_kw"]
        excess = (peak_kw - limit_kw) / max(limit_kw, 1.0)  # a limit may be zero
        if excess > _ROUND_OFF if exact else not flow["held"]:
            text = (
                f"the {direction} reaches {amount(peak_kw)} kW at {when(flow, 'settled_peak_time_s')}, "
                f"against a limit of {amount(limit_kw)} kW"
            )
            faults.append(Fault("exchange", excess, text, "substations", flow["settled_peak_time_s"]))
    return faults


def _curtailment(summary: Summary, most: float) -> list[Fault]:
    energy = summary["energy"]
    excess = energy["curtailed_percent"] / 100 - most
    if excess <= 1e-6:  # a solver leaves this much where nothing is held back
        return []
    text = f"{energy['curtailed_percent']:.2f}% of the energy is curtailed"
    if (peak := summary["peak_curtailment"]) is None:
        return [Fault("curtailment", excess, text)]
    text += f", with a peak of {amount(peak['kw'])} kW at {when(peak)}, most of all by {peak['unit']}"
    return [Fault("curtailment", excess, text, f"unit {peak['unit']}", peak["time_s"])]


def _settling(summary: Summary) -> list[Fault]:
    settling: dict[str, Any] = summary["settling"] or {}
    if not (unsettled := settling.get("unsettled_rows")):
        return []
    rows, first = round(summary["simulated_s"] / summary["step_s"]), "first_unsettled_time_s"
    text = f"the loop does not settle in {unsettled:,} of {rows:,} rows, the first at {when(settling, first)}"
    return [Fault("settling", unsettled / rows, text, time_s=settling[first])]
