"""This module models one DER as a SunSpec inverter: its nameplate, its readings and its status.

It has both generations of SunSpec's models, since real clients know one or the other:

    103 readings    120 nameplate    121 settings    122 status    123 controls    124 storage    160 DC inputs
    701 readings    702 nameplate    704 controls    713 storage                   (those of IEEE 1547-2018)

The commands of 123, 124 and 704 are in `controls.py`.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum

from controllers import Conditions, Measurement, Setup
from cosim.fieldbus.controls import InverterControls, InverterRatings, OperatingRange
from cosim.fieldbus.metering import READING_HEADROOM, AcReading, AcTerminals, EnergyCounters
from cosim.fieldbus.registers import LARGEST_UINT16, device_map, scale_for
from grid_models.network.fleet import SECONDS_PER_HOUR

#: Clients store addresses, so a model that is added goes at the end.
_GENERATOR_MODELS = (103, 120, 121, 123, 701, 702, 704, 122, 160)
_BATTERY_MODELS = (103, 120, 121, 123, 124, 701, 702, 704, 713, 122, 160)

#: The DC inputs of model 160. Hybrid inverters show their battery as the third and the fourth, and clients look there.
_GENERATOR_INPUTS = ("string 1", "string 2")
_BATTERY_INPUTS = (*_GENERATOR_INPUTS, "charging", "discharging")

#: Model 103 must have a cabinet temperature [°C], and a run models none.
_CABINET_TEMPERATURE_C = 25.0
#: IEEE 1547-2018 asks a DER of category B to inject and absorb this share of its rated apparent power as Q.
_CATEGORY_B_Q_SHARE = 0.44
#: The range of continuous operation in IEEE 1547-2018 [p.u.].
_LOWEST_RATED_PU = 0.88
_HIGHEST_RATED_PU = 1.10
#: An inverter counts as throttled while it gives at least this share of a setpoint that is below its rating.
_AT_SETPOINT_SHARE = 0.99

# Values of SunSpec's enumerations and bit fields, each group with the point that it belongs to.
_PV = 4  # 120.DERTyp
_PV_WITH_STORAGE = 82
_SINGLE_PHASE = 0  # 701.ACType
_SPLIT_PHASE = 1
_THREE_PHASE = 2
_CATEGORY_A = 0  # 702.NorOpCatRtg
_CATEGORY_B = 1
_CATEGORY_I = 0  # 702.AbnOpCatRtg
_CATEGORY_III = 2
_EMPTY = 2  # 124.ChaSt
_DISCHARGING = 3
_CHARGING = 4
_FULL = 5
_HOLDING = 6
_GRID_DISCONNECT = 1 << 4  # 103.Evt1 and 701.Alrm
_GRID_FOLLOWING = 1  # 701.DERMode
_LIMIT_AND_FIXED_MODES = 0b1111  # 702.CtrlModes: a limit on P, fixed P, fixed Q and fixed power factor
_CONNECTED_AND_OPERATING = 0b111  # 122.PVConn and 122.StorConn: connected, available and operating


class _OperatingState(Enum):
    """An inverter reports its operating state by two codes, one in 103.St and one in 701.InvSt."""

    OFF = (1, 0)
    RUNNING = (4, 3)
    THROTTLED = (5, 4)


class SunSpecInverter:
    """The inverter shows one DER's ratings and readings in its registers, and takes that DER's commands.

    Args:
        setup: the rated feeder and its DERs.
        unit: the DER's position in `setup.fleet`.
        rated: the DERs' limits in full sun and wind [p.u.].
        frequency_hz: the network's rated frequency, from which a run never departs.
        clock: gives the time [s] for the revert timers and the ramps.
    """

    def __init__(
        self, setup: Setup, unit: int, rated: Conditions, frequency_hz: float, clock: Callable[[], float]
    ) -> None:
        fleet = setup.fleet
        self._fleet = fleet
        self._unit = unit
        self._base_w = 1000 * setup.feeder.base_kw
        self._knows_available_power = setup.available_known
        self._terminals = AcTerminals(setup, int(fleet.bus[unit]))
        self._ratings = self._ratings_of(rated)
        self._capacity_wh = self._to_wh(fleet.max_energy[unit])
        self._energy = EnergyCounters()
        self._set_w = 0.0
        self._unshown: tuple[Measurement, Conditions] | None = None

        models = _BATTERY_MODELS if self._ratings.storage else _GENERATOR_MODELS
        self._dc_inputs = _BATTERY_INPUTS if self._ratings.storage else _GENERATOR_INPUTS
        self.points = device_map(models, fleet.type[unit], fleet.name[unit], unit + 1, {160: len(self._dc_inputs)})
        self._set_scale_factors()
        self._show_constants(frequency_hz)
        self._show_older_nameplate()
        self._show_1547_nameplate()
        if self._ratings.storage:
            self._show_battery_nameplate()
        self._controls = InverterControls(self.points, self._ratings, clock)

    def exchange(self, sample: Measurement, now: Conditions) -> tuple[float, float]:
        """Take the newest sample, and return the P and Q setpoints [p.u.] that the clients' commands come to.

        Args:
            sample: the newest that has come over the link. It is put in the registers when a client reads them.
            now: the DERs' present limits, as a controller is told them.
        """
        unit = self._unit
        base_w = self._base_w
        w = base_w * float(sample.p[unit])
        self._energy.add(sample.time_s, w, base_w * float(sample.q[unit]))
        self._unshown = (sample, now)

        present = OperatingRange(
            *(base_w * float(limit[unit]) for limit in (now.p_min, now.p_max, now.q_min, now.q_max))
        )
        if not (self._knows_available_power or self._ratings.storage):  # a fixed power factor must then follow P
            present = present._replace(most_w=min(present.most_w, w))
        self._set_w, set_var = self._controls.setpoints(present)
        return self._set_w / base_w, set_var / base_w

    def write(self, offset: int, words: Sequence[int]) -> None:
        """Take a client's write of some registers, or raise `NotWritable` or `OutOfRange` and change nothing."""
        self._controls.write(offset, words)

    def refresh(self) -> None:
        """Bring the registers up to date, before a client reads them."""
        self._controls.run_timers()
        if self._unshown is None:
            return
        sample, now = self._unshown
        self._unshown = None
        w = self._base_w * float(sample.p[self._unit])
        var = self._base_w * float(sample.q[self._unit])
        ac = self._terminals.read(sample.voltage, w, var)
        self._show_readings(ac)
        self._show_energy(ac)
        self._show_status(ac, now)
        if self._ratings.storage and sample.energy is not None:
            self._show_charge(ac, self._to_wh(sample.energy[self._unit]))

    def _to_wh(self, energy: float) -> float:
        """Convert from p.u. times seconds."""
        return float(energy) * self._base_w / SECONDS_PER_HOUR

    def _ratings_of(self, rated: Conditions) -> InverterRatings:
        fleet = self._fleet
        unit = self._unit
        is_load = bool(fleet.is_load[unit])
        most_q = fleet.rating[unit] * fleet.tan_phi[unit] if is_load else rated.q_max[unit]
        most_taken = fleet.rating[unit] if is_load else fleet.charge[unit]
        stated_va = float(min(fleet.inverter[unit], fleet.circle[unit]))  # infinite for a box that states none
        va = stated_va if stated_va < math.inf else math.hypot(fleet.size[unit], most_q)
        return InverterRatings(
            w=self._base_w * min(float(fleet.rating[unit]), stated_va),
            charge_w=self._base_w * min(float(most_taken), stated_va),
            va=self._base_w * va,
            inject_var=self._base_w * float(rated.q_max[unit]),
            absorb_var=-self._base_w * float(rated.q_min[unit]),
            storage=bool(fleet.storage[unit]),
            is_load=is_load,
        )

    def _set_scale_factors(self) -> None:
        points = self.points
        terminals = self._terminals
        va = self._ratings.va
        rating = scale_for(va)
        power = scale_for(READING_HEADROOM * va)
        current = scale_for(READING_HEADROOM * terminals.n_phases * terminals.rated_amps(va))
        voltage = scale_for(READING_HEADROOM * terminals.rated_volts, LARGEST_UINT16)
        points.update(103, W_SF=power, VAr_SF=power, VA_SF=power, DCW_SF=power, A_SF=current, V_SF=voltage)
        points.update(103, Hz_SF=-2, PF_SF=-2, WH_SF=0, Tmp_SF=-1)
        points.update(120, WRtg_SF=rating, VARtg_SF=rating, VArRtg_SF=rating, ARtg_SF=current, PFRtg_SF=-3)
        points.update(121, WMax_SF=rating, VAMax_SF=rating, VArMax_SF=rating, VRef_SF=voltage, VRefOfs_SF=0)
        points.update(121, ECPNomHz_SF=-2)
        points.update(122, VArAval_SF=power, WAval_SF=power)
        points.update(160, DCW_SF=power, DCWH_SF=0)
        points.update(701, W_SF=power, Var_SF=power, VA_SF=power, A_SF=current, V_SF=voltage)
        points.update(701, Hz_SF=-2, PF_SF=-3, TotWh_SF=0, TotVarh_SF=0, Tmp_SF=-1)
        points.update(702, W_SF=rating, VA_SF=rating, Var_SF=rating, V_SF=voltage, A_SF=current, PF_SF=-3, S_SF=0)
        if self._ratings.storage:
            energy = scale_for(self._capacity_wh, LARGEST_UINT16)
            points.update(120, WHRtg_SF=energy, MaxChaRte_SF=rating, MaxDisChaRte_SF=rating)
            points.update(124, WChaMax_SF=rating, WChaDisChaGra_SF=-2, ChaState_SF=-2, MinRsvPct_SF=-2)
            points.update(713, WH_SF=energy, Pct_SF=-2)

    def _show_constants(self, frequency_hz: float) -> None:
        """Fill in the readings that never change in a run."""
        points = self.points
        if self._terminals.n_phases == 3:
            ac_type = _THREE_PHASE
        else:
            ac_type = _SPLIT_PHASE if self._terminals.is_split_phase else _SINGLE_PHASE
        points.update(103, Hz=frequency_hz, TmpCab=_CABINET_TEMPERATURE_C, Evt2=0)
        points.update(121, ECPNomHz=frequency_hz)
        points.update(701, Hz=frequency_hz, TmpCab=_CABINET_TEMPERATURE_C, ACType=ac_type, DERMode=_GRID_FOLLOWING)
        points.update(160, N=len(self._dc_inputs), Evt=0)
        for number, name in enumerate(self._dc_inputs, start=1):
            points[f"160.module{number}.ID"] = number
            points[f"160.module{number}.IDStr"] = name

    def _show_older_nameplate(self) -> None:
        """Fill in models 120 and 121."""
        points = self.points
        ratings = self._ratings
        points.update(120, DERTyp=_PV_WITH_STORAGE if ratings.storage else _PV, WRtg=ratings.w, VARtg=ratings.va)
        points.update(120, ARtg=self._terminals.rated_amps(ratings.va))
        points.update(121, WMax=ratings.w, VAMax=ratings.va, VRef=self._terminals.rated_phase_volts, VRefOfs=0)
        # Q is positive in quadrants 1 and 2, and in EEI's convention the power factor is negative in 1 and 3.
        for quadrant, var in enumerate([ratings.inject_var] * 2 + [-ratings.absorb_var] * 2, start=1):
            _, power_factor = self._rating_beside(abs(var))
            points[f"120.VArRtgQ{quadrant}"] = var
            points[f"121.VArMaxQ{quadrant}"] = var
            points[f"120.PFRtgQ{quadrant}"] = -power_factor if quadrant in (1, 3) else power_factor

    def _show_1547_nameplate(self) -> None:
        """Fill in model 702, in which each setting equals its rating."""
        points = self.points
        ratings = self._ratings
        volts = self._terminals.rated_volts
        both = {
            "WMax": ratings.w,
            "VAMax": ratings.va,
            "VarMaxInj": ratings.inject_var,
            "VarMaxAbs": ratings.absorb_var,
            "WChaRteMax": ratings.charge_w,
            "WDisChaRteMax": ratings.w if ratings.storage else 0.0,
            "VAChaRteMax": ratings.va if ratings.storage else 0.0,
            "VADisChaRteMax": ratings.va if ratings.storage else 0.0,
            "VNom": volts,
            "VMax": _HIGHEST_RATED_PU * volts,
            "VMin": _LOWEST_RATED_PU * volts,
            "AMax": self._terminals.rated_amps(ratings.va),
        }
        for name, value in both.items():
            points[f"702.{name}"] = value
            points[f"702.{name}Rtg"] = value

        required_var = _CATEGORY_B_Q_SHARE * ratings.va
        for side, var in (("Ovr", ratings.inject_var), ("Und", ratings.absorb_var)):
            w, power_factor = self._rating_beside(min(var, required_var))
            points[f"702.W{side}ExtRtg"] = w
            points[f"702.W{side}ExtRtgPF"] = power_factor
        # A box loses Q with the sun, and the other standards trip sooner than category III allows. SunSpec has no value
        # for "no category", so those show the lowest.
        has_circle = self._fleet.circle[self._unit] < math.inf
        has_full_q = has_circle and round(min(ratings.inject_var, ratings.absorb_var)) >= round(required_var)
        rides_through = self._fleet.protection[self._unit] in ("none", "ieee1547")
        points["702.NorOpCatRtg"] = _CATEGORY_B if has_full_q else _CATEGORY_A
        points["702.AbnOpCatRtg"] = _CATEGORY_III if rides_through else _CATEGORY_I
        points.update(702, CtrlModes=_LIMIT_AND_FIXED_MODES, ReactSusceptRtg=0)

    def _rating_beside(self, var: float) -> tuple[float, float]:
        """Return the most P [W] that the inverter can give beside this Q [var], and the power factor there."""
        w = min(self._ratings.w, math.sqrt(max(self._ratings.va**2 - var**2, 0.0)))
        return w, (w / math.hypot(w, var) if var else 1.0)

    def _show_battery_nameplate(self) -> None:
        points = self.points
        ratings = self._ratings
        ramp_w_per_s = float(self._fleet.ramp_per_s[self._unit] * self._fleet.size[self._unit]) * self._base_w
        ramp_percent = min(100 * ramp_w_per_s / ratings.charge_w, 100.0) if ratings.charge_w else 100.0
        points.update(120, WHRtg=self._capacity_wh, MaxChaRte=ratings.charge_w, MaxDisChaRte=ratings.w)
        points.update(124, WChaMax=ratings.charge_w, WChaGra=ramp_percent, WDisChaGra=ramp_percent)
        points.update(124, MinRsvPct=self._charge_percent(self._to_wh(self._fleet.min_energy[self._unit])))
        points.update(713, WHRtg=self._capacity_wh, SoH=100, Sta=0)

    def _charge_percent(self, stored_wh: float) -> float:
        return 100 * stored_wh / self._capacity_wh if self._capacity_wh else 0.0

    def _show_readings(self, ac: AcReading) -> None:
        points = self.points
        signed_by_p = -ac.power_factor if ac.w < 0 else ac.power_factor
        points.update(103, W=ac.w, VAr=ac.var, VA=ac.va, A=sum(ac.amps), PF=100 * ac.eei_power_factor, DCW=ac.w)
        points.update(701, W=ac.w, Var=ac.var, VA=ac.va, A=sum(ac.amps), PF=signed_by_p)
        points.update(701, LNV=ac.mean_phase_volts, LLV=ac.mean_line_volts)
        for position in range(3):
            following = (position + 1) % 3
            phase = "ABC"[position]
            points[f"103.Aph{phase}"] = ac.amps[position]
            points[f"103.PhVph{phase}"] = ac.phase_volts[position]
            points[f"103.PPVph{phase}{'ABC'[following]}"] = ac.line_volts[position]
            line = f"L{position + 1}"
            points[f"701.A{line}"] = ac.amps[position]
            points[f"701.V{line}"] = ac.phase_volts[position]
            points[f"701.V{line}L{following + 1}"] = ac.line_volts[position]
            points[f"701.W{line}"] = ac.shares[position] * ac.w
            points[f"701.Var{line}"] = ac.shares[position] * ac.var
            points[f"701.VA{line}"] = ac.shares[position] * ac.va
            points[f"701.PF{line}"] = signed_by_p

    def _show_energy(self, ac: AcReading) -> None:
        """Fill in the counters, and the DC inputs. The inverter is taken to have no losses."""
        points = self.points
        energy = self._energy
        points.update(103, WH=energy.positive_wh)
        points.update(122, ActWh=energy.positive_wh, ActVAh=energy.vah)
        points.update(701, TotWhInj=energy.positive_wh, TotWhAbs=energy.negative_wh)
        points.update(701, TotVarhInj=energy.positive_varh, TotVarhAbs=energy.negative_varh)
        unused = (0.0, 0.0)
        given = (max(ac.w, 0.0), energy.positive_wh)
        taken = (max(-ac.w, 0.0), energy.negative_wh)
        dc_inputs = [unused, unused, taken, given] if self._ratings.storage else [given, unused]
        for number, (w, wh) in enumerate(dc_inputs, start=1):
            points[f"160.module{number}.DCW"] = w
            points[f"160.module{number}.DCWH"] = wh

    def _show_status(self, ac: AcReading, now: Conditions) -> None:
        points = self.points
        unit = self._unit
        can_move = now.p_max[unit] > now.p_min[unit]
        is_on = bool(points["123.Conn"] and (can_move or ac.va))
        has_tripped = now.available[unit] > 0 and not can_move
        if not is_on:
            state = _OperatingState.OFF
        elif self._is_held_back(ac.w, can_move):
            state = _OperatingState.THROTTLED
        else:
            state = _OperatingState.RUNNING
        alarms = _GRID_DISCONNECT if has_tripped or ac.mean_phase_volts == 0 else 0
        points.update(103, St=state.value[0], Evt1=alarms)
        points.update(701, St=is_on, ConnSt=is_on, InvSt=state.value[1], Alrm=alarms)

        connection = _CONNECTED_AND_OPERATING if is_on else 0
        points["122.PVConn"] = 0 if self._ratings.storage or self._ratings.is_load else connection
        points["122.StorConn"] = connection if self._ratings.storage else 0
        left_by_p = math.sqrt(max(self._ratings.va**2 - ac.w**2, 0.0))
        points.update(122, ECPConn=is_on, VArAval=min(self._base_w * float(now.q_max[unit]), left_by_p))
        if self._knows_available_power or self._ratings.storage:
            points["122.WAval"] = self._base_w * max(float(now.p_max[unit]), 0.0)
        fixed_p = points["123.WMaxLim_Ena"] or points["704.WMaxLimPctEna"] or points["704.WSetEna"]
        fixed_q = points["123.VArPct_Ena"] or points["704.VarSetEna"]
        fixed_power_factor = points["123.OutPFSet_Ena"] or points["704.PFWInjEna"] or points["704.PFWAbsEna"]
        points["122.StActCtl"] = fixed_p + 2 * fixed_q + 4 * fixed_power_factor  # its bits 0, 1 and 2

    def _is_held_back(self, w: float, can_move: bool) -> bool:
        """Return whether a setpoint below the rating is what keeps the power [W] where it is."""
        if self._ratings.is_load:
            return can_move and -self._set_w < self._ratings.w and w < _AT_SETPOINT_SHARE * self._set_w
        return self._set_w < self._ratings.w and w > _AT_SETPOINT_SHARE * self._set_w

    def _show_charge(self, ac: AcReading, stored_wh: float) -> None:
        percent = self._charge_percent(stored_wh)
        self.points.update(713, SoC=percent, WHAvail=stored_wh)
        self.points["124.ChaState"] = percent
        if ac.w:
            status = _DISCHARGING if ac.w > 0 else _CHARGING
        elif self.points["124.ChaState"] >= 100:
            status = _FULL
        elif self.points["124.ChaState"] <= self.points["124.MinRsvPct"]:
            status = _EMPTY
        else:
            status = _HOLDING
        self.points["124.ChaSt"] = status
