"""Recognise a meter's cumulative register, and turn its readings into the energy of each interval.

A register counts all the energy since the meter was installed, so read as a power it is wrong by orders of magnitude.
That its values only rise does not prove it, because a morning of PV and a test ramp do so too. `classify_readings`
therefore weighs the heading together with the shape of the whole series. The scenario's key `cumulative` overrules it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from cosim.tables.cells import HOUR_S
from cosim.tables.layout.units import names_power, unit_in
from cosim.tables.messages import FileMessages, Hint
from cosim.tables.values.samples import SortedSamples
from grid_models.arrays import Flags, Floats

#: Headings that name a register. 1.8.0 to 4.8.x are the OBIS codes of the energy registers (IEC 62056-61).
_REGISTER_HEADING = re.compile(
    r"[ck]umul|register|counter|odometer|lifetime|z(ä|ae)hlerst|(?<![\d.])[1-4]\.8\.\d(?![\d.])", re.I
)
#: Headings that suggest an energy without naming a unit.
_ENERGY_HEADING = re.compile(r"energ|arbeit|reading|yield", re.I)

#: The share of a register's changes that may be falls. An hourly PV counter that is reset each night has about 8%.
_MAX_FALL_SHARE = 0.1
#: Fewer rises in a row than this come about by chance in any series.
_MIN_RISES = 4
#: No load or PV rises for this long without a fall [h]: a summer morning lasts about 8 h.
_LONG_RISE_H = 16
#: A series that never falls for this long [h] has no daily cycle, so it needs no heading to support it.
_VERY_LONG_RISE_H = 48
#: Ages, as `_Trend.age_h` defines them [h]. A load or PV that is rising would double within hours.
_SUSPECTED_AGE_H = 12
_REGISTER_AGE_H = 48
_CERTAIN_AGE_H = 30 * 24

#: A rise of this many times the meter's peak power is another meter's reading. An EV charger gives about 10.
_JUMP_FACTOR = 50
#: It must also be this many times the usual power: a house on standby at 40 W may use a cooker of 7 kW just once.
_STANDBY_FACTOR = 200
#: An export, or the rise across a rollover, is plausible up to this many times the meter's peak power.
_PLAUSIBLE_FACTOR = 5
#: Where a binary counter starts again from 0. A decimal one does so at a power of ten.
_BINARY_ROLLOVERS = (2.0**16, 2.0**24, 2.0**31, 2.0**32)


class RegisterEvidence(Enum):
    """The evidence says how far a series looks like a meter's cumulative energy register, and not a power."""

    REGISTER = auto()
    SUSPECTED = auto()  #: it may well be one, which is worth a notice
    POSSIBLE = auto()  #: nothing speaks for or against it, as with the constant reading of an empty house
    NOT_REGISTER = auto()


@dataclass(frozen=True)
class _Trend:
    """These features of a series tell a cumulative energy register from a power."""

    rises: int  #: the number of steps that go up
    rarely_falls: bool  #: whether it falls no more often than rollovers and new meters explain
    #: How long it would have taken, at the usual rate of change, to count up to where a rising stretch begins [h].
    age_h: float
    longest_rise_h: float  #: the longest stretch above 0 with no fall [h]
    is_uneven: bool  #: whether the rate of rise goes up and down, as consumption does and a ramp does not


def classify_readings(samples: SortedSamples, labels: Sequence[str], stated: bool | None) -> RegisterEvidence:
    """Judge whether a series is a cumulative register.

    Args:
        samples: All the values of one column or meter, and not only those of the run.
        labels: Its headings, and any other cells that may state its unit.
        stated: The scenario's key `cumulative`, which decides if it is set.
    """
    if stated is not None:
        return RegisterEvidence.REGISTER if stated else RegisterEvidence.NOT_REGISTER
    if samples.values.min() < 0:
        return RegisterEvidence.NOT_REGISTER
    trend = _find_trend(samples)
    heading = " ".join(labels)
    if names_power(labels):
        is_mislabelled = _without_heading(trend) is RegisterEvidence.REGISTER
        return RegisterEvidence.SUSPECTED if is_mislabelled else RegisterEvidence.NOT_REGISTER
    if _REGISTER_HEADING.search(heading) and (trend.rarely_falls or trend.age_h >= _REGISTER_AGE_H):
        return RegisterEvidence.REGISTER
    if any(map(unit_in, labels)) or _ENERGY_HEADING.search(heading):
        return _headed_as_energy(trend)
    return _without_heading(trend)


def _headed_as_energy(trend: _Trend) -> RegisterEvidence:
    """Tell a register from the energies of single intervals."""
    if not trend.rarely_falls:  # a net register falls while the site exports
        return RegisterEvidence.SUSPECTED if trend.age_h >= _CERTAIN_AGE_H else RegisterEvidence.NOT_REGISTER
    if trend.rises < _MIN_RISES:
        if trend.rises > 1 and trend.age_h >= _CERTAIN_AGE_H:
            return RegisterEvidence.REGISTER
        return RegisterEvidence.SUSPECTED if trend.age_h >= _REGISTER_AGE_H else RegisterEvidence.POSSIBLE
    is_long = trend.longest_rise_h >= _LONG_RISE_H
    if trend.age_h >= _REGISTER_AGE_H or (is_long and trend.is_uneven):
        return RegisterEvidence.REGISTER
    return RegisterEvidence.SUSPECTED if is_long or trend.age_h >= _SUSPECTED_AGE_H else RegisterEvidence.POSSIBLE


def _without_heading(trend: _Trend) -> RegisterEvidence:
    """Tell a register from a power or a share by its shape alone, which takes more evidence."""
    if not trend.rarely_falls:
        return RegisterEvidence.NOT_REGISTER
    if trend.rises < _MIN_RISES:
        return RegisterEvidence.POSSIBLE
    if not trend.is_uneven:
        return RegisterEvidence.SUSPECTED if trend.age_h >= _CERTAIN_AGE_H else RegisterEvidence.POSSIBLE
    is_long = trend.longest_rise_h >= _LONG_RISE_H
    is_old = trend.age_h >= _REGISTER_AGE_H
    if (is_long and is_old) or trend.age_h >= _CERTAIN_AGE_H or trend.longest_rise_h >= _VERY_LONG_RISE_H:
        return RegisterEvidence.REGISTER
    return RegisterEvidence.SUSPECTED if is_long or is_old else RegisterEvidence.POSSIBLE


def _find_trend(samples: SortedSamples) -> _Trend:
    """Measure the features of a series whose values are at least 0."""
    values = samples.values
    hours = samples.instants / HOUR_S
    rates = np.diff(values) / np.diff(hours)
    falls = np.flatnonzero(rates < 0)
    rises = int(np.count_nonzero(rates > 0))
    # Two falls are allowed in any series of some length: a rollover and a new meter.
    rarely_falls = falls.size <= max(min(rises // 2, 2), _MAX_FALL_SHARE * (rises + falls.size))
    if not rarely_falls:
        return _Trend(rises, False, float(np.median(values) / np.abs(rates).mean()), 0.0, False)
    if not rises:
        return _Trend(0, True, 0.0, 0.0, False)

    steady = rates[(rates >= 0) & (rates <= _JUMP_FACTOR * _peak_rate(rates))]
    starts = np.concatenate([[0], falls + 1])
    ends = np.concatenate([falls, [values.size - 1]])
    above_zero = np.append(np.flatnonzero(values > 0), values.size - 1)
    longest_rise_h = (hours[ends] - hours[above_zero[np.searchsorted(above_zero, starts)]]).max()
    # Rounding gives a straight ramp two rates, so it takes a third to be uneven.
    levels = np.round(steady / steady.max(), 3)
    changes = np.diff(levels)
    is_uneven = np.unique(levels).size > 2 and changes.min() < 0 < changes.max()
    return _Trend(rises, True, float(values[starts].max() / steady.mean()), float(longest_rise_h), bool(is_uneven))


def _peak_rate(rates: Floats) -> float:
    """Return the highest rate of rise that the meter's own consumption explains, in the unit of `rates`.

    The very highest are left out, since a new meter or a reading that drops out and returns gives a jump.
    """
    rising = np.sort(rates[rates > 0])
    if not rising.size:
        return float(np.median(np.abs(rates)))
    left_out = 1 + int(np.count_nonzero(rates < 0)) + rising.size // 100
    return float(rising[max(rising.size - 1 - left_out, (rising.size - 1) // 2)])


def to_interval_energies(samples: SortedSamples, messages: FileMessages) -> SortedSamples:
    """Return the samples with each reading replaced by the energy of the interval that starts there.

    For readings E at times t, that is (E[k+1] − E[k]) / (t[k+1] − t[k]) · `samples.step_s`, in the register's unit. So
    a gap gets its mean power. The last reading starts no interval, and repeats the value before it.

    A rollover is added back. Across a new meter or a reset the energy is unknown, and is interpolated. Both
    are noted in `messages`.
    """
    readings = samples.values
    steps = np.diff(samples.instants) / samples.step_s
    energies = np.diff(readings) / steps
    peak = _peak_rate(energies)
    lines = samples.lines[1:]

    across_rollover = (np.diff(readings) + _rollover_above(readings[:-1])) / steps
    restarts = (energies < 0) & (readings[1:] < readings[:-1] / 2)
    rolls_over = restarts & (across_rollover <= _PLAUSIBLE_FACTOR * peak) & _may_roll_over(readings, peak)
    energies[rolls_over] = across_rollover[rolls_over]
    messages.note_repair(lines[rolls_over], "rollover(s) of the register corrected")

    falls = energies < 0
    falls_on = np.append(falls[1:], False) | np.insert(falls[:-1], 0, False)  # as a net register does at midday
    is_export = ~restarts & (falls_on | (energies >= -_PLAUSIBLE_FACTOR * peak))
    unknown = (falls & ~is_export) | (np.abs(energies) > _largest_own_rise(energies, peak))
    if unknown.all():
        raise messages.error("the values do not count up like a register", Hint.NOT_CUMULATIVE, line=lines[0])
    starts = samples.instants[:-1]
    energies[unknown] = np.interp(starts[unknown], starts[~unknown], energies[~unknown])
    messages.note_repair(lines[unknown], "jump(s) of the register taken for a new meter or a reset, and interpolated")
    messages.note_repair(lines[falls & ~unknown], "fall(s) of the register read as export")
    return replace(samples, values=np.append(energies, energies[-1]))


def _largest_own_rise(energies: Floats, peak: float) -> float:
    """Return the largest energy of one interval that is taken for the meter's own, in the unit of `energies`."""
    rising = energies[energies > 0]
    usual = float(np.median(rising)) if rising.size else 0.0
    return max(_JUMP_FACTOR * peak, _STANDBY_FACTOR * usual)


def _rollover_above(readings: Floats) -> Floats:
    """Return the next value above each reading at which a counter could start again from 0."""
    rollovers = 10 ** (np.floor(np.log10(np.maximum(readings, 1))) + 1)
    for binary in _BINARY_ROLLOVERS:
        rollovers = np.where(readings < binary, np.minimum(rollovers, binary), rollovers)
    return rollovers


def _may_roll_over(readings: Floats, peak: float) -> Flags:
    """Return, for each interval, whether the register is high enough to be full, and not one that is reset daily."""
    return (readings[:-1] > _JUMP_FACTOR * peak) & (_rollover_above(readings[:-1]) > readings.max())


def note_register(columns: str, scaled: str, messages: FileMessages) -> None:
    """Tell the user that `columns` were differenced. `scaled` says how the differences became the profile."""
    text = f"column {columns} was read as a cumulative register, from the differences between its readings: {scaled}"
    messages.note(text, Hint.NOT_CUMULATIVE)


def note_suspected_register(columns: str, messages: FileMessages) -> None:
    """Tell the user that `columns` might be registers, and were read as they stand."""
    messages.note(f"column {columns} looks like a meter's running total, but was read as it stands", Hint.CUMULATIVE)
