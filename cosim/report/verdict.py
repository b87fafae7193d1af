"""A run's verdict: were the limits held on AC, what was not checked, how wrong was the linear model, at what cost?"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from cosim.topics.figures import FEEDERS_LIMITS, Figures
from cosim.topics.topic import CAVEATS, CLOSING_HEADINGS, LINEAR_MODEL, START_UP, Aside, Remark

_IF_UNJUDGED = ("Supply", "Real time", CAVEATS, LINEAR_MODEL)  # the headings that are left, with the start-up's


@dataclass(frozen=True)
class Verdict:
    held: bool | None  #: None if nothing was judged, or if what was judged held and yet does not tell
    limits: str  #: the answer itself
    details: dict[str, str]  #: a paragraph under each heading that applies
    notes: dict[str, str]  #: as much of them as bears on the answer


def verdict(figures: Figures) -> Verdict:
    run, remarks = figures.run, list(_remarks(figures))
    details, notes = _paragraphs(remarks), _paragraphs([each for each in remarks if not isinstance(each, Aside)])
    if not run.judged:
        limits = f"Nothing was judged: the run of {run.duration(run.simulated_s)} ends within its start-up of "
        limits += f"{run.duration(run.start_up_s)}."
        limits += " Raise time.duration_s, or lower time.start_up_s." if run.status == "complete" else ""
        return Verdict(None, limits, details, notes)
    sentences = [sentence for topic in figures.topics for sentence in topic.faults(run)]
    doubtful = figures.limits_held and (sentences or figures.broke_alone or run.status != "complete")
    if not any(check.broken for check in figures.checks if check.kind == "voltage"):
        sentences.append((figures.means or figures.voltage).assurance(run, all_held=bool(figures.limits_held)))
    if run.on_means:
        sentences.append(figures.voltage.tick_by_tick(run))
    if run.too_short_for_a_mean:
        too_short = f"The {run.duration(run.judged_s)}{run.after_start_up} are too short for one mean"
        sentences.insert(0, f"{too_short} over {run.duration(run.mean_s)}, so what follows is of single ticks only.")
    if figures.broke_alone:
        own = run.duration(run.own_start_up_s)
        sentences.append(f"But that start-up is another run's: after its own, of {own}, this run broke a limit.")
    return Verdict(None if doubtful else figures.limits_held, " ".join(sentences), details, notes)


def in_brief(runs: Sequence[Figures]) -> tuple[list[Verdict], dict[str, str]]:
    """The verdicts, and apart from them the notes that all of several runs have."""
    first, *others = verdicts = list(map(verdict, runs))
    shared = dict(note for note in first.notes.items() if others and all(note in each.notes.items() for each in others))
    own = [{heading: text for heading, text in each.notes.items() if heading not in shared} for each in verdicts]
    return [replace(each, notes=notes) for each, notes in zip(verdicts, own, strict=True)], shared


def _remarks(figures: Figures) -> Iterator[Remark]:
    run, during = figures.run, []
    if run.status != "complete":
        yield CAVEATS, f"The run ended after {run.duration(run.simulated_s)} of {run.duration(run.planned_s)}."
    if figures.no_der and any(check.broken for check in figures.checks if check.kind in FEEDERS_LIMITS):
        yield figures.no_der.remark()
    for remark in (remark for topic in figures.topics for remark in topic.remarks(run)):
        heading, text = remark
        if heading == START_UP:
            during.append(text)
        elif run.judged or heading in _IF_UNJUDGED:
            yield Aside(*remark) if heading == LINEAR_MODEL and not run.kind.sees_flows else remark
    if during:
        sentence = f"During it, {'; '.join(during)}."
        yield Aside(START_UP, sentence) if run.judged else (START_UP, sentence)
    if run.judged:
        yield from ((START_UP, sentence) for sentence in _too_short(figures))


def _paragraphs(remarks: Sequence[Remark]) -> dict[str, str]:
    said = defaultdict[str, list[str]](list)
    for heading, text in remarks:
        said[heading].append(text)
    headings = [*(heading for heading in said if heading not in CLOSING_HEADINGS), *CLOSING_HEADINGS]
    return {heading: " ".join(said[heading]) for heading in headings if said[heading]}


def _too_short(figures: Figures) -> Iterator[str]:
    """Signs that the controller was judged before it had started."""
    run, voltage = figures.run, figures.voltage
    peak_times_s = [check.time_s or 0.0 for check in voltage.checks(run) if check.broken]
    peaks_at_once = bool(peak_times_s) and max(peak_times_s) < run.start_up_s + run.step_s
    if run.start_up_s < run.own_start_up_s:
        yield (
            f"This controller needs {run.duration(run.own_start_up_s)}, but the archive does not hold every tick, "
            "and so cannot be judged after that. Run it again."
        )
    elif peaks_at_once and voltage.violation_after_start_s < run.judged_s and run.start_up_s and run.kind.acts:
        yield "The worst voltage came as it ended. If the controller needs longer, set time.start_up_s."
