"""Find the run within a series, and check that the data covers it with no long gap.

The run's *origin* is the instant at which it starts, in the file's time. Its *span* is the samples from the last one at
or before the origin to the first one at or after the run's end. `cosim.profiles` interpolates between them.
"""

from dataclasses import replace

import numpy as np

from cosim.tables.cells import DAY_S, HOUR_S
from cosim.tables.messages import FileMessages, Hint, zone_name
from cosim.tables.spec import FileProfile
from cosim.tables.times.clocks import UNIX_EPOCH, RowTimes, RunPeriod, as_datetime
from cosim.tables.values.samples import TIME_DECIMALS, SortedSamples
from grid_models.arrays import Floats

#: Times this close count as equal [s]. It covers the rounding of two times to `TIME_DECIMALS`.
_TOLERANCE_S = 2e-6
#: The samples that are kept on each side of the span, so that the curve through it is that of the whole series.
_MARGIN_SAMPLES = 2
#: The longest gap that is bridged unless `max_gap_s` is set, in usual steps.
_MAX_GAP_STEPS = 5
#: A longer step than this, in usual steps, lacks a sample and is reported as a gap.
_MIN_GAP_STEPS = 1.5


def complete_days(samples: SortedSamples, times: RowTimes, run: RunPeriod, messages: FileMessages) -> SortedSamples:
    """Add the one midnight that a file of whole days lacks, if the run cannot be covered without it.

    A day's intervals are stamped either at their ends, as from 00:30 to 24:00, or at their starts, as from 00:00 to
    23:30. Either way the file holds the whole day, and the midnight takes the value of the interval that it bounds.

    Args:
        samples: The whole series.
        times: The times that it was sorted from, which say whether it has dates and UTC offsets.
        run: The run's period.
        messages: Takes the notice.
    """
    first_s = samples.clock_s[0]
    last_s = samples.clock_s[-1]
    step_s = samples.step_s
    if step_s >= DAY_S:
        return samples
    if _is_midnight(first_s - step_s) and _is_midnight(last_s):
        rows = np.insert(np.arange(samples.values.size), 0, 0)
        instants = np.insert(samples.instants, 0, samples.instants[0] - step_s)
        notice = "the stamps are at the ends of their intervals, so the first value also stands for 00:00"
    elif _is_midnight(first_s) and _is_midnight(last_s + step_s):
        rows = np.append(np.arange(samples.values.size), -1)
        instants = np.append(samples.instants, samples.instants[-1] + step_s)
        notice = "the stamps are at the starts of their intervals, so the last value also stands for 24:00"
    else:
        return samples
    has_empty_midnight = np.isin(instants[[0, -1]], samples.missing_instants).any()
    if has_empty_midnight or _covering_spans(samples, times, run):
        return samples
    completed = replace(
        samples,
        instants=instants,
        offsets=samples.offsets[rows],
        values=samples.values[rows],
        lines=samples.lines[rows],
        conflicts=samples.conflicts[rows],
    )
    if not _covering_spans(completed, times, run):
        return samples
    messages.note(notice)
    return completed


def find_window(
    samples: SortedSamples, times: RowTimes, run: RunPeriod, spec: FileProfile, messages: FileMessages
) -> tuple[Floats, slice]:
    """Find the samples that the run needs. A run with no date takes the first day that covers it with no long gap.

    Args:
        samples: The whole series.
        times: The times that it was sorted from, which say whether it has dates and UTC offsets.
        run: The run's period.
        spec: The profile's keys, of which `max_gap_s` applies here.
        messages: Takes the notices, and words the errors.

    Returns:
        The times of those samples from the run's start [s], and their places in `samples`.
    """
    max_gap_s = (spec.max_gap_s or _MAX_GAP_STEPS * samples.step_s) + _TOLERANCE_S
    covering = _covering_spans(samples, times, run)
    if not covering:
        raise messages.error(_describe_shortfall(samples, times, run), _other_run_hint(times))
    without_gap = (each for each in covering if np.diff(samples.instants[each[1]]).max(initial=0) <= max_gap_s)
    origin, span = next(without_gap, covering[0])
    _check_span(samples, times, span, max_gap_s, messages)
    _note_placement(samples, times, run, origin + samples.offsets[span.start], spec, messages)

    time_s = np.round(samples.instants - origin, TIME_DECIMALS)
    # Round-off must not leave an end of the run uncovered.
    time_s[span.start] = min(time_s[span.start], 0)
    time_s[span.stop - 1] = max(time_s[span.stop - 1], run.duration_s)

    kept = slice(max(span.start - _MARGIN_SAMPLES, 0), span.stop + _MARGIN_SAMPLES)
    earliest = samples.instants[kept][0] if kept.start else -np.inf
    latest = samples.instants[kept][-1] if kept.stop < len(time_s) else np.inf
    is_near = (samples.missing_instants >= earliest) & (samples.missing_instants <= latest)
    messages.note_repair(samples.missing_lines[is_near], "missing value(s) left out")
    return time_s[kept], kept


def _is_midnight(clock_s: float) -> bool:
    return round(clock_s, 3) % DAY_S == 0


def _other_run_hint(times: RowTimes) -> str:
    """Return the hint to run another period. Elapsed times move with the run's start, so only a shorter run helps."""
    return Hint.SHORTEN_RUN if times.since == "run" else Hint.MOVE_RUN


def _covering_spans(samples: SortedSamples, times: RowTimes, run: RunPeriod) -> list[tuple[float, slice]]:
    """Return each origin from which the data covers the run, with its span, earliest first."""
    covering = []
    for origin in _possible_origins(samples, times, run):
        first = int(np.searchsorted(samples.instants, origin + _TOLERANCE_S, side="right")) - 1
        last = int(np.searchsorted(samples.instants, origin + run.duration_s - _TOLERANCE_S, side="left"))
        if first >= 0 and last < samples.instants.size:
            covering.append((origin, slice(first, max(first, last) + 1)))
    return covering


def _possible_origins(samples: SortedSamples, times: RowTimes, run: RunPeriod) -> Floats:
    """Return the instants [s] at which the run could start: one, or with no date one on each day."""
    if times.since == "run":
        return np.zeros(1)
    clock_s = samples.clock_s
    if run.date and times.since == "1970":
        days = np.array([(run.date - UNIX_EPOCH).days])
    else:  # on the run's own clock, it may be the day before or after
        days = np.unique(np.unique(clock_s // DAY_S)[:, None] + [-1, 0, 1])
    starts_s = DAY_S * days + float(run.start_s)
    if run.utc_offset_s is not None and times.offsets is not None:
        return starts_s - run.utc_offset_s
    # The run is on the file's clock. It takes the offset of a sample at its start, or else of the one before.
    following = np.searchsorted(np.maximum.accumulate(clock_s), starts_s, side="left")
    at_or_after = np.minimum(following, clock_s.size - 1)
    before = np.maximum(following - 1, 0)
    return starts_s - samples.offsets[np.where(clock_s[at_or_after] == starts_s, at_or_after, before)]


def _check_span(samples: SortedSamples, times: RowTimes, span: slice, max_gap_s: float, messages: FileMessages) -> None:
    """Refuse conflicting values and long gaps within the span, and report the short gaps."""
    lines = samples.lines[span]
    steps_s = np.diff(samples.instants[span])
    clock_may_change = times.since == "1970" and times.offsets is None
    if samples.conflicts[span].any():
        cause = "this row's time comes again further down with another value"
        hints: list[str] = [Hint.TIME_ZONE, Hint.CORRECT] if clock_may_change else [Hint.CORRECT]
        raise messages.error(cause, *hints, line=lines[samples.conflicts[span].argmax()])
    gap_s = steps_s.max(initial=0)
    if gap_s > max_gap_s:
        hints = []
        if clock_may_change and abs(gap_s - samples.step_s - HOUR_S) < 1:  # as when summer time begins
            hints.append(Hint.TIME_ZONE)
        if gap_s <= max(DAY_S, 2 * max_gap_s):  # a straight line across days would be no profile
            hints.append(Hint.MAX_GAP.format(np.ceil(gap_s)))
        cause = f"the next value comes {gap_s:g} s after this one, and the usual step is {samples.step_s:g} s"
        raise messages.error(cause, *hints, _other_run_hint(times), line=lines[steps_s.argmax()])
    gap_lines = lines[:-1][steps_s > _MIN_GAP_STEPS * samples.step_s]
    messages.note_repair(gap_lines, f"gap(s) of up to {gap_s:g} s bridged by interpolation")


def _note_placement(
    samples: SortedSamples, times: RowTimes, run: RunPeriod, start_s: float, spec: FileProfile, messages: FileMessages
) -> None:
    """Say how the run was placed, where the scenario left that open. `start_s` is its start on the file's clock."""
    if times.since == "run":
        if spec.step_s and run.start_s:
            messages.note("the first row was taken as the start of the run", Hint.START)
        return
    clock_s = samples.clock_s
    days = np.unique((clock_s[:-1] if _is_midnight(clock_s[-1]) else clock_s) // DAY_S)  # 24:00 begins no new day
    if days.size > 1 and times.since == "midnight":
        number = start_s // DAY_S - days[0] + 1
        messages.note(f"the file spans {days.size} days without dates, and day {number:g} was used")
    elif days.size > 1 and not run.date:
        messages.note(f"the file spans {days.size} days, and {as_datetime(start_s).date()} was used", Hint.RUN_DATE)
    if times.offsets is None and run.utc_offset_s is not None:
        messages.note("the file has no UTC offset, so it was read on the clock of time.start", Hint.OFFSET)
    elif times.offsets is not None and run.utc_offset_s is None and not spec.time_zone:
        offsets = " and ".join(zone_name(offset) for offset in np.unique(samples.offsets)[:3])
        messages.note(f"time.start has no UTC offset, so it was read on the file's clock ({offsets})")


def _describe_shortfall(samples: SortedSamples, times: RowTimes, run: RunPeriod) -> str:
    """Say which period the data covers, and which the run needs."""
    first_s = samples.clock_s[0]
    last_s = samples.clock_s[-1]
    first = _format_time(first_s, times.since)
    last = _format_time(last_s, times.since)
    if times.since == "midnight":
        day_count = last_s // DAY_S - first_s // DAY_S + 1
        if last == "00:00:00":
            last = "24:00:00"
            day_count -= 1
        if day_count > 1:
            last += f" of day {day_count:g}"
    start = "0 s" if times.since == "run" else _format_time(run.start_s, "midnight")
    if run.date and times.since == "1970":
        start = f"{run.date} {start}"
    if times.offsets is not None:
        last += f" {zone_name(samples.offsets[-1])}"
        start += "" if run.utc_offset_s is None else f" {zone_name(run.utc_offset_s)}"
    return (
        f"the values go from {first} (line {samples.lines[0]}) to {last} (line {samples.lines[-1]}), "
        f"which does not cover a run of {run.duration_s:g} s from {start}"
    )


def _format_time(seconds: float, since: str) -> str:
    """Write a time for a message. `since` is as in `RowTimes`."""
    if since == "run":
        return f"{seconds:.10g} s"
    moment = as_datetime(seconds)
    return str(moment if since == "1970" else moment.time())
