"""This module models the meter at the feeder's head, as a SunSpec three-phase meter (model 203).

It is the last device on the Modbus gateway, and it is what a client reads to hold a limit on export.
"""

from collections.abc import Sequence

import numpy as np

from controllers import Measurement
from cosim.fieldbus.metering import READING_HEADROOM, ROOT_3, AcTerminals, EnergyCounters
from cosim.fieldbus.registers import NotWritable, device_map, scale_for
from cosim.scenario.inputs.sources import ProfileUse
from cosim.scenario.load import Scenario
from cosim.scenario.schema import ConstantProfile, StochasticProfile

#: The range of the powers over the feeder's peak flow. It is twice an inverter's, to allow for losses, for line
#: charging, and for loads that grow with the voltage.
_POWER_HEADROOM = 2 * READING_HEADROOM


class SunSpecMeter:
    """The meter reads all substations together, at the voltage of the first. Power into the feeder is positive.

    Args:
        scenario: gives the feeder, and the loads from which the scale factors are chosen.
    """

    def __init__(self, scenario: Scenario) -> None:
        setup = scenario.setup
        self._base_w = 1000 * setup.feeder.base_kw
        self._terminals = AcTerminals(setup, int(np.flatnonzero(setup.feeder.source)[0]), all_phases=True)
        self._energy = EnergyCounters()
        self._unshown: Measurement | None = None

        largest_va = _POWER_HEADROOM * self._base_w * _peak_flow_pu(scenario)
        phase_volts = self._terminals.rated_phase_volts
        power = scale_for(largest_va)
        self.points = device_map([203], "meter", "substations", len(setup.fleet) + 1)
        self.points.update(203, W_SF=power, VAR_SF=power, VA_SF=power, PF_SF=-2, TotWh_SF=0, Hz_SF=-2)
        self.points.update(203, A_SF=scale_for(largest_va / phase_volts))
        self.points.update(203, V_SF=scale_for(READING_HEADROOM * ROOT_3 * phase_volts))
        self.points.update(203, Hz=scenario.grid.network.frequency_hz(), Evt=0)

    def take_sample(self, sample: Measurement) -> None:
        """Count a sample's energy, and keep it for the next client that reads."""
        self._energy.add(sample.time_s, self._base_w * sample.source_p, self._base_w * _source_q(sample))
        self._unshown = sample

    def refresh(self) -> None:
        """Bring the registers up to date, before a client reads them."""
        sample = self._unshown
        if sample is None:
            return
        self._unshown = None
        ac = self._terminals.read(sample.voltage, self._base_w * sample.source_p, self._base_w * _source_q(sample))
        points = self.points
        percent = 100 * ac.eei_power_factor
        points.update(203, W=ac.w, VAR=ac.var, VA=ac.va, PF=percent, A=sum(ac.amps))
        points.update(203, PhV=ac.mean_phase_volts, PPV=ac.mean_line_volts)
        points.update(203, TotWhImp=self._energy.positive_wh, TotWhExp=self._energy.negative_wh)
        for position, (phase, pair) in enumerate(zip("ABC", ("AB", "BC", "CA"), strict=True)):
            share = ac.shares[position]
            points[f"203.Aph{phase}"] = ac.amps[position]
            points[f"203.PhVph{phase}"] = ac.phase_volts[position]
            points[f"203.PhVph{pair}"] = ac.line_volts[position]
            points[f"203.Wph{phase}"] = share * ac.w
            points[f"203.VARph{phase}"] = share * ac.var
            points[f"203.VAph{phase}"] = share * ac.va
            points[f"203.PFph{phase}"] = percent
        if np.isnan(sample.source_q):
            for name in ("VAR", "VARphA", "VARphB", "VARphC"):
                points[f"203.{name}"] = np.nan

    def write(self, offset: int, words: Sequence[int]) -> None:
        """Refuse a client's write, since the meter takes no commands."""
        raise NotWritable


def _source_q(sample: Measurement) -> float:
    """Return the substations' Q [p.u.]. A linear plant gives none, and the currents are then those of P alone."""
    return float(np.nan_to_num(sample.source_q))


def _peak_flow_pu(scenario: Scenario) -> float:
    """Return a bound on the apparent power at the substations [p.u.]: every load, generator and shunt at its peak.

    Clients read a scale factor once, so it must suit the whole run. The nominal loads alone do not say enough: a load
    of 1 kW may follow a profile that is in kW.
    """
    feeder = scenario.grid.true
    nominal = np.hypot(feeder.load_p, feeder.load_q)
    load = sum(_peak_share(each) * nominal[each.members].sum() for each in scenario.sources if each.use == "load")
    generation = np.hypot(feeder.fixed_p, feeder.fixed_q).sum() + scenario.fleet.size.sum()
    for schedule in scenario.schedules:
        peaks = abs(schedule.curves).max(axis=0)
        for term in schedule.terms:
            if term.quantity in ("load_p", "load_q"):
                load += abs(term.factor) * peaks[term.curve]
            elif term.quantity in ("surplus", "surplus_q"):
                generation += abs(term.factor) * peaks[term.curve]
    load_step = max(np.max(state.load_factor) for state in scenario.timeline.states.values())
    shunts = np.hypot(feeder.shunt_g, feeder.shunt_b).sum()
    return float(scenario.settings.grid.load_scale * load_step * load + generation + shunts)


def _peak_share(source: ProfileUse) -> float:
    """Return the largest share of their nominal loads that a profile gives its buses."""
    if source.series is not None:
        return float(abs(source.series.values).max())
    if isinstance(source.profile, ConstantProfile):
        return abs(source.profile.value)
    if isinstance(source.profile, StochasticProfile):
        return max(source.profile.noon, 1.0) * (1 + source.profile.noise)
    return 0.0  # a table's powers are in the schedules
