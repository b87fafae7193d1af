"""Find the run within the file's time, and check that the data covers it."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from cosim.tables.dates import EPOCH
from cosim.tables.report import Floats, Report
from cosim.tables.samples import Samples
from cosim.tables.spec import FileProfile
from cosim.tables.stamps import DAY_S, Times

_TOLERANCE_S = 2e-6
_MARGIN = 2  # samples kept on each side
_GAP_STEPS = 5


@dataclass(frozen=True)
class Run:
    """When the scenario runs."""

    date: dt.date | None
    start_s: float
    utc_offset_s: float | None
    duration_s: float


def find_window(samples: Samples, times: Times, run: Run, spec: FileProfile, report: Report) -> tuple[Floats, slice]:
    """The samples that the run needs: their seconds from its start, and their places."""
    limit = (spec.max_gap_s or _GAP_STEPS * samples.step_s) + _TOLERANCE_S
    origins = _origins(samples, times, run)
    covered = [(origin, span) for origin in origins if (span := _span(samples.instants, origin, run.duration_s))]
    if not covered:
        raise report.error(_not_covered(samples, times, run))
    origin, span = next(
        ((origin, span) for origin, span in covered if np.diff(samples.instants[span]).max(initial=0) <= limit),
        covered[0],
    )
    _check_span(samples, span, limit, report)
    _note_clock(samples, times, run, origin + samples.offsets[span.start], spec, report)

    kept = slice(max(span.start - _MARGIN, 0), span.stop + _MARGIN)
    time_s = np.round(samples.instants - origin, 6)
    time_s[span.start] = min(time_s[span.start], 0)  # round-off must not uncover the run
    time_s[span.stop - 1] = max(time_s[span.stop - 1], run.duration_s)
    low = samples.instants[kept][0] if kept.start else -np.inf
    high = samples.instants[kept][-1] if kept.stop < len(time_s) else np.inf
    near = (samples.missing_instants >= low) & (samples.missing_instants <= high)
    report.repaired(samples.missing_lines[near], "missing value(s) left out")
    return time_s[kept], kept


def _origins(samples: Samples, times: Times, run: Run) -> Floats:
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


def _check_span(samples: Samples, span: slice, limit: float, report: Report) -> None:
    lines, steps = samples.lines[span], np.diff(samples.instants[span])
    if samples.clashes[span].any():
        cause = "this row's time comes again further down with another value"
        fix = "set time_zone (such as Europe/Berlin) if the clock was put back, or keep one series in the file"
        raise report.error(f"{cause}; {fix}", lines[samples.clashes[span].argmax()])
    if steps.max(initial=0) > limit:
        gap = steps.max()
        fix = f"set max_gap_s: {np.ceil(gap):.0f} to bridge it, or move time.start"
        if abs(gap - samples.step_s - 3600) < 1:
            fix += ", or set time_zone if the clock was put forward"
        cause = f"the next value comes {gap:g} s after this one, and the usual step is {samples.step_s:g} s"
        raise report.error(f"{cause}; {fix}", lines[steps.argmax()])
    gaps = lines[:-1][steps > 1.5 * samples.step_s]
    report.repaired(gaps, f"gap(s) of up to {steps.max(initial=0):g} s bridged by interpolation")


def _note_clock(samples: Samples, times: Times, run: Run, wall: float, spec: FileProfile, report: Report) -> None:
    """Say how the run was placed, where the scenario left it open. `wall` is its start on the file's clock."""
    if times.since == "run":
        if spec.step_s and run.start_s:
            report.note("the first row was taken as the start of the run; set start if it has a clock time")
        return
    days = np.unique((samples.instants + samples.offsets) // DAY_S)
    if days.size > 1 and times.since == "midnight":
        report.note(f"the file spans {days.size} days without dates, and day {wall // DAY_S - days[0] + 1:g} was used")
    elif days.size > 1 and not run.date:
        day = _show(wall, "1970")[:10]
        report.note(f"the file spans {days.size} days, and {day} was used; put a date in time.start for another")
    if times.offsets is None and run.utc_offset_s is not None:
        report.note("the file has no UTC offset, so it was read on the clock of time.start; set time_zone otherwise")
    elif times.offsets is not None and run.utc_offset_s is None and not spec.time_zone:
        offsets = " and ".join(_zone_name(offset) for offset in np.unique(samples.offsets)[:3])
        report.note(f"time.start has no UTC offset, so it was read on the file's clock ({offsets})")


def _not_covered(samples: Samples, times: Times, run: Run) -> str:
    first, last = (_show(samples.instants[i] + samples.offsets[i], times.since) for i in (0, -1))
    start, fix = "0 s", "shorten time.duration_s, or check step_s, time_unit and start"
    if times.since != "run":
        start, fix = _show(run.start_s, "midnight"), "change time.start or time.duration_s"
        start = f"{run.date} {start}" if run.date and times.since == "1970" else start
    if times.offsets is not None:
        last += f" {_zone_name(samples.offsets[-1])}"
        start += "" if run.utc_offset_s is None else f" {_zone_name(run.utc_offset_s)}"
    return (
        f"the values go from {first} (line {samples.lines[0]}) to {last} (line {samples.lines[-1]}), "
        f"which does not cover a run of {run.duration_s:g} s from {start}; {fix}"
    )


def _show(seconds: float, since: str) -> str:
    if since == "run":
        return f"{seconds:.10g} s"
    moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=seconds)
    return str(moment if since == "1970" else moment.time())


def _zone_name(offset_s: float) -> str:
    hours, minutes = divmod(round(abs(offset_s) / 60), 60)
    return f"UTC{'-' if offset_s < 0 else '+'}{hours:02}:{minutes:02}"
