"""Find the run within the file's time, and check that the data covers it."""

from dataclasses import replace

import numpy as np

from cosim.tables.cells import DAY_S
from cosim.tables.messages import Hint, Messages, zone_name
from cosim.tables.spec import FileProfile
from cosim.tables.times.clocks import EPOCH, RunClock, Times, moment_at
from cosim.tables.values.samples import Samples
from grid_models.arrays import Floats

_TOLERANCE_S = 2e-6
_MARGIN = 2  # samples kept on each side
_GAP_STEPS = 5


def complete_days(samples: Samples, times: Times, run: RunClock, messages: Messages) -> Samples:
    """Add the one midnight that a file of whole days lacks, if the run cannot be covered without it.

    A day's intervals are stamped either at their ends, as from 00:30 to 24:00, or at their starts, as from 00:00 to
    23:30. Either way the file holds the whole day, and the midnight takes the value of the interval that it bounds.
    """
    first_s = samples.instants[0] + samples.offsets[0]
    last_s = samples.instants[-1] + samples.offsets[-1]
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
        clashes=samples.clashes[rows],
    )
    if not _covering_spans(completed, times, run):
        return samples
    messages.note(notice)
    return completed


def _is_midnight(clock_s: float) -> bool:
    return round(clock_s, 3) % DAY_S == 0


def _covering_spans(samples: Samples, times: Times, run: RunClock) -> list[tuple[float, slice]]:
    """Return each instant at which the run could start within the data, with the samples that it would span."""
    origins = _origins(samples, times, run)
    return [(origin, span) for origin in origins if (span := _span(samples.instants, origin, run.duration_s))]


def find_window(
    samples: Samples, times: Times, run: RunClock, spec: FileProfile, messages: Messages
) -> tuple[Floats, slice]:
    """The samples that the run needs: their seconds from its start, and their places."""
    limit = (spec.max_gap_s or _GAP_STEPS * samples.step_s) + _TOLERANCE_S
    other_run = Hint.SHORTEN_RUN if times.since == "run" else Hint.MOVE_RUN
    covered = _covering_spans(samples, times, run)
    if not covered:
        raise messages.error(_not_covered(samples, times, run), other_run)
    origin, span = next(
        ((origin, span) for origin, span in covered if np.diff(samples.instants[span]).max(initial=0) <= limit),
        covered[0],
    )
    _check_span(samples, times, span, limit, other_run, messages)
    _note_clock(samples, times, run, origin + samples.offsets[span.start], spec, messages)

    kept = slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN)
    time_s = np.round(samples.instants - origin, 6)
    time_s[span.start] = min(time_s[span.start], 0)  # round-off must not uncover the run
    time_s[span.stop - 1] = max(time_s[span.stop - 1], run.duration_s)
    low = samples.instants[kept][0] if kept.start else -np.inf
    high = samples.instants[kept][-1] if kept.stop < len(time_s) else np.inf
    near = (samples.missing_instants >= low) & (samples.missing_instants <= high)
    messages.repaired(samples.missing_lines[near], "missing value(s) left out")
    return time_s[kept], kept


def _origins(samples: Samples, times: Times, run: RunClock) -> Floats:
    """The instants at which the run could start, earliest first."""
    if times.since == "run":
        return np.zeros(1)
    wall = samples.instants + samples.offsets
    if run.date and times.since == "1970":
        days = np.array([(run.date - EPOCH).days])
    else:
        days = np.unique(np.unique(wall // DAY_S)[:, None] + [-1, 0, 1])
    starts = DAY_S * days + float(run.start_s)
    if run.utc_offset_s is not None and times.offsets is not None:
        return starts - run.utc_offset_s
    last_before = np.searchsorted(np.maximum.accumulate(wall), starts, side="left")
    exact = np.minimum(last_before, wall.size - 1)
    return starts - samples.offsets[np.where(wall[exact] == starts, exact, np.maximum(last_before - 1, 0))]


def _span(instants: Floats, origin: float, duration_s: float) -> slice | None:
    first = int(np.searchsorted(instants, origin + _TOLERANCE_S, side="right")) - 1
    last = int(np.searchsorted(instants, origin + duration_s - _TOLERANCE_S, side="left"))
    return slice(first, max(first, last) + 1) if first >= 0 and last < instants.size else None


def _check_span(samples: Samples, times: Times, span: slice, limit: float, other_run: str, messages: Messages) -> None:
    lines, steps = samples.lines[span], np.diff(samples.instants[span])
    clock_may_change = times.since == "1970" and times.offsets is None
    if samples.clashes[span].any():
        cause = "this row's time comes again further down with another value"
        hints = [Hint.TIME_ZONE, Hint.CORRECT] if clock_may_change else [Hint.CORRECT]
        raise messages.error(cause, *hints, line=lines[samples.clashes[span].argmax()])
    if (gap := steps.max(initial=0)) > limit:
        cause = f"the next value comes {gap:g} s after this one, and the usual step is {samples.step_s:g} s"
        remedies = [other_run]
        if gap <= max(DAY_S, 2 * limit):  # a line across days is no profile
            remedies.insert(0, Hint.MAX_GAP.format(np.ceil(gap)))
        if clock_may_change and abs(gap - samples.step_s - 3600) < 1:
            remedies.insert(0, Hint.TIME_ZONE)
        raise messages.error(cause, *remedies, line=lines[steps.argmax()])
    gaps = lines[:-1][steps > 1.5 * samples.step_s]
    messages.repaired(gaps, f"gap(s) of up to {steps.max(initial=0):g} s bridged by interpolation")


def _note_clock(
    samples: Samples, times: Times, run: RunClock, wall: float, spec: FileProfile, messages: Messages
) -> None:
    """Say how the run was placed, where the scenario left it open. `wall` is its start on the file's clock."""
    if times.since == "run":
        if spec.step_s and run.start_s:
            messages.note("the first row was taken as the start of the run", Hint.START)
        return
    clock_s = samples.instants + samples.offsets
    days = np.unique((clock_s[:-1] if _is_midnight(clock_s[-1]) else clock_s) // DAY_S)  # 24:00 begins no new day
    if days.size > 1 and times.since == "midnight":
        messages.note(
            f"the file spans {days.size} days without dates, and day {wall // DAY_S - days[0] + 1:g} was used"
        )
    elif days.size > 1 and not run.date:
        day = _show(wall, "1970")[:10]
        messages.note(f"the file spans {days.size} days, and {day} was used", Hint.RUN_DATE)
    if times.offsets is None and run.utc_offset_s is not None:
        messages.note("the file has no UTC offset, so it was read on the clock of time.start", Hint.OFFSET)
    elif times.offsets is not None and run.utc_offset_s is None and not spec.time_zone:
        offsets = " and ".join(zone_name(offset) for offset in np.unique(samples.offsets)[:3])
        messages.note(f"time.start has no UTC offset, so it was read on the file's clock ({offsets})")


def _not_covered(samples: Samples, times: Times, run: RunClock) -> str:
    first, last = (_show(samples.instants[i] + samples.offsets[i], times.since) for i in (0, -1))
    if times.since == "midnight":
        first_day, last_day = (samples.instants[[0, -1]] + samples.offsets[[0, -1]]) // DAY_S
        if last == "00:00:00":
            last = "24:00:00"
            last_day -= 1
        if last_day > first_day:
            last += f" of day {last_day - first_day + 1:g}"
    start = "0 s"
    if times.since != "run":
        start = _show(run.start_s, "midnight")
        start = f"{run.date} {start}" if run.date and times.since == "1970" else start
    if times.offsets is not None:
        last += f" {zone_name(samples.offsets[-1])}"
        start += "" if run.utc_offset_s is None else f" {zone_name(run.utc_offset_s)}"
    return (
        f"the values go from {first} (line {samples.lines[0]}) to {last} (line {samples.lines[-1]}), "
        f"which does not cover a run of {run.duration_s:g} s from {start}"
    )


def _show(seconds: float, since: str) -> str:
    if since == "run":
        return f"{seconds:.10g} s"
    moment = moment_at(seconds)
    return str(moment if since == "1970" else moment.time())
