"""This module makes a run's verdict: whether the limits held on AC, what was not checked, and what the control cost.

The metrics in `cosim.topics` do the checking and write most of the sentences. Their `violation_sentences` go into the
*answer*, which is the first paragraph. Their `remarks` go into the paragraphs after it, each under a heading. This
module puts them in order, and decides how sure the answer may sound. The terminal, the report and a notebook all show
it.

A run is *judged* only after its start-up, in which the controller is still converging. Runs that are compared are all
judged after the longest of their start-ups, which may thus be longer than a run's *own*.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from cosim.topics.figures import FEEDERS_LIMITS, RunMetrics
from cosim.topics.run import RunFacts
from cosim.topics.topic import CAVEATS, CLOSING_HEADINGS, LINEAR_MODEL, START_UP, Aside, Remark

#: The headings that are still given for a run that ends within its start-up, besides that of the start-up itself.
_HEADINGS_IF_NOT_JUDGED = ("Supply", "Real time", CAVEATS, LINEAR_MODEL)


@dataclass(frozen=True)
class Verdict:
    """A verdict says whether one run kept its limits: as a flag, in words, and with paragraphs that explain it."""

    held: bool | None  #: None if nothing was judged, or if the limits held but something puts that in doubt
    limits: str  #: the answer in words, which is the first paragraph
    details: dict[str, str]  #: by heading, the paragraphs in full, as `--details` shows them
    notes: dict[str, str]  #: the same without each `Aside`, which leaves what bears on the answer


def verdict(figures: RunMetrics) -> Verdict:
    """Return the verdict on a run, from the figures that `figures_of` gives."""
    run = figures.run
    remarks = list(_remarks(figures))
    details = _paragraphs(remarks)
    notes = _paragraphs([remark for remark in remarks if not isinstance(remark, Aside)])
    if not run.judged:
        return Verdict(None, _why_not_judged(run), details, notes)

    # A metric may also report what breaks no limit and yet is not right, such as an oscillation.
    # `broke_alone` means that the limits held only because another run's longer start-up hid a violation.
    problems = [sentence for metric in figures.metrics for sentence in metric.violation_sentences(run)]
    is_in_doubt = figures.limits_held and (problems or figures.broke_alone or run.status != "complete")
    return Verdict(None if is_in_doubt else figures.limits_held, _answer(figures, problems), details, notes)


def in_brief(runs: Sequence[RunMetrics]) -> tuple[list[Verdict], dict[str, str]]:
    """Return the verdicts of runs that are shown together, and the notes that they all share, by heading.

    A shared note is taken out of each verdict's `notes`, so that it is said once. A single run shares none.
    """
    verdicts = [verdict(figures) for figures in runs]
    shared = {}
    if len(verdicts) > 1:
        for heading, text in verdicts[0].notes.items():
            if all(each.notes.get(heading) == text for each in verdicts):
                shared[heading] = text
    shortened = []
    for each in verdicts:
        own_notes = {heading: text for heading, text in each.notes.items() if heading not in shared}
        shortened.append(replace(each, notes=own_notes))
    return shortened, shared


def _why_not_judged(run: RunFacts) -> str:
    """Return the answer for a run that has no tick after its start-up."""
    length = run.duration(run.simulated_s)
    start_up = run.duration(run.start_up_s)
    remedy = " Raise time.duration_s, or lower time.start_up_s." if run.status == "complete" else ""
    return f"Nothing was judged: the run of {length} ends within its start-up of {start_up}.{remedy}"


def _answer(figures: RunMetrics, problems: list[str]) -> str:
    """Return the verdict's first paragraph: the metrics' sentences on what went wrong, and then on what held."""
    run = figures.run
    sentences = []
    if run.too_short_for_a_mean:
        sentences.append(
            f"The {run.duration(run.judged_s)}{run.after_start_up} are too short for one mean over "
            f"{run.duration(run.mean_s)}, so what follows refers to single ticks."
        )
    sentences += problems
    if not any(check.broken for check in figures.checks if check.kind == "voltage"):
        judged_voltage = figures.means or figures.voltage
        sentences.append(judged_voltage.assurance(run, all_held=bool(figures.limits_held)))
    if run.on_means:
        sentences.append(figures.voltage.tick_by_tick(run))
    if figures.broke_alone:
        own = run.duration(run.own_start_up_s)
        sentences.append(
            f"But that start-up is another run's. After its own start-up of {own}, this run broke a limit."
        )
    return " ".join(sentences)


def _remarks(figures: RunMetrics) -> Iterator[Remark]:
    """Yield each sentence that follows the answer, with its heading. One that only the details give is an `Aside`."""
    run = figures.run
    if run.status != "complete":
        yield CAVEATS, f"The run ended after {run.duration(run.simulated_s)} of {run.duration(run.planned_s)}."
    if figures.no_der and any(check.broken for check in figures.checks if check.kind in FEEDERS_LIMITS):
        yield figures.no_der.remark()

    start_up_clauses = []
    for metric in figures.metrics:
        for remark in metric.remarks(run):
            heading, text = remark
            if heading == START_UP:
                start_up_clauses.append(text)
            elif heading == LINEAR_MODEL and not run.kind.is_central:  # a local law uses no model
                yield Aside(heading, text)
            elif run.judged or heading in _HEADINGS_IF_NOT_JUDGED:
                yield remark

    if start_up_clauses:
        sentence = f"During it, {'; '.join(start_up_clauses)}."
        yield Aside(START_UP, sentence) if run.judged else (START_UP, sentence)
    warning = _start_up_warning(figures) if run.judged else None
    if warning:
        yield START_UP, warning


def _paragraphs(remarks: Sequence[Remark]) -> dict[str, str]:
    """Join the sentences under each heading. The headings keep their order, but the `CLOSING_HEADINGS` come last."""
    sentences = defaultdict[str, list[str]](list)
    for heading, text in remarks:
        sentences[heading].append(text)
    opening = [heading for heading in sentences if heading not in CLOSING_HEADINGS]
    closing = [heading for heading in CLOSING_HEADINGS if heading in sentences]
    return {heading: " ".join(sentences[heading]) for heading in opening + closing}


def _start_up_warning(figures: RunMetrics) -> str | None:
    """Return a warning if there is a sign that the controller was judged before it had converged."""
    run = figures.run
    voltage = figures.voltage
    if run.start_up_s < run.own_start_up_s:
        return (
            f"This controller needs {run.duration(run.own_start_up_s)}, but the archive does not hold every tick, "
            "and so cannot be judged after that. Run it again."
        )
    peak_times_s = [check.time_s or 0.0 for check in voltage.checks(run) if check.broken]
    peaks_at_first_tick = bool(peak_times_s) and max(peak_times_s) < run.start_up_s + run.step_s
    recovers = voltage.violation_after_start_s < run.judged_s
    if peaks_at_first_tick and recovers and run.start_up_s and run.kind.acts:
        return "The worst voltage came just as the start-up ended. If the controller needs longer, set time.start_up_s."
    return None
