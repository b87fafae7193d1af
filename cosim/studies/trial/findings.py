"""This module puts a trial's results into sentences, for the terminal, the JSON and the page.

A `cell` is the result of one controller under one set of field conditions.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from cosim.scenario.clock import calendar_of, duration
from cosim.scenario.schema import StochasticProfile
from cosim.studies.trial.ramp import units_with_invented_weather
from cosim.studies.trial.replays import Pairing, Replayed, existing_in, only_near_misses, worst_of
from cosim.studies.trial.study import PairingResult, Trial
from cosim.studies.trial.windows import MOST_EVENTS, STEEPEST_RAMP, event_moments
from cosim.studies.variants import granted_sentences, option_caution, option_sentences
from cosim.topics.no_der import NoDer, added_violations
from cosim.topics.wording import counted

#: A caution is given if the replays' extreme voltage is milder than the long run's by more than this [p.u.].
_MILDER_PU = 0.002
#: This qualifies a pass in which the only violations exist with no DER too.
_BUT_FOR_EXISTING = ", but for the violations that exist with no DER"
#: A window must hold this many periods of an oscillation to show it.
_CYCLES = 5


def _listed(words: Iterable[str]) -> str:
    """Return one or more words as a list in a sentence, such as "a, b and c"."""
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def violations_of(replays: list[Replayed]) -> list[str]:
    """Return each kind of violation in some `replays` once, with those of the worst replay first."""
    ranked = sorted(replays, key=lambda each: each.severity, reverse=True)
    return list(dict.fromkeys(violation for each in ranked for violation in each.violations))


def round_trip_s(cell: PairingResult, ticks: int | None) -> float | None:
    """Return the round trip [s] of a delay of `ticks` each way, at a `cell`'s time step. None gives None."""
    return None if ticks is None else round(2 * ticks * cell.pairing.step_s, 9)


def has_ratings(trial: Trial) -> bool:
    """Return whether any branch of the trial's feeder has a thermal rating."""
    return bool(np.isfinite(trial.plan.scenario.grid.true.rating).any())


def has_only_loads(trial: Trial) -> bool:
    """Tell whether every unit of every row is a load, so that nothing can be curtailed or trip."""
    return all(_has_only_loads(pairing) for pairing in trial.plan.pairings)


def _has_only_loads(pairing: Pairing) -> bool:
    """Return whether every unit of a pairing is a load, and no generator is adopted from the feeder."""
    data = pairing.template.data
    adopts = data["grid"]["adopt_generators"]
    return not adopts and all(der["type"] == "load" for der in data["ders"])


def limits_exchange(trial: Trial) -> bool:
    """Return whether the trial's scenario limits the feeder's export or import."""
    objective = trial.plan.scenario.settings.objective
    return objective.max_export_kw is not None or objective.max_import_kw is not None


def question(trial: Trial) -> str:
    """Return the paragraph above the main table, which says what was replayed and what the columns mean."""
    plan = trial.plan
    played = duration(plan.pairings[0].played_s(trial.windows[0]))
    what = f"{counted(len(trial.windows), 'hard moment')}, {played} each" if plan.long_runs else f"all its {played}"
    apart = existing_in(each for cell in trial.cells for each in cell.replays)
    passed = "the DERs took the voltage past" if apart else "the voltage passed"
    spread = "Each figure is the worst, and then the median, over the seeds. " * (len(plan.seeds) > 1)
    meanings = [f"The excursion is how far {passed} a limit [p.u.]."]
    if has_ratings(trial):
        meanings.append(f"The loading is the highest of any branch{' that is due to the DERs' if apart else ''}.")
    if limits_exchange(trial):
        meanings.append("The excess is how far the export or the import passed its limit.")
    return f"{plan.scenario.name}: {what}, replayed on {counted(len(plan.seeds), 'seed')}. {spread}{' '.join(meanings)}"


def answer(cells: list[PairingResult]) -> str:
    """Return the headline of one controller, given its `cells`: under which conditions it held, and did not."""
    wordings = {True: "held under {}", False: "did not hold under {}", None: "could not be judged under {}"}
    clauses = []
    for held, wording in wordings.items():
        names = [cell.pairing.conditions for cell in cells if cell.held is held]
        if names:
            clauses.append(wording.format(_listed(names)))
    if existing_in(each for cell in cells if cell.held for each in cell.replays):
        clauses[0] += _BUT_FOR_EXISTING
    narrowly = (
        ", though it missed only narrowly" if only_near_misses(each for cell in cells for each in cell.replays) else ""
    )
    sentence = "; ".join(clauses) + f"{narrowly}."
    lost = lost_with_link_down(cells)
    if lost:
        conditions = _listed(cell.pairing.conditions for cell in lost)
        worst = worst_of([each for cell in lost for each in cell.outages or ()])
        sentence += f" But with the link down it did not hold under {conditions}: {of_run(worst, briefly=True)}"
    return sentence


def lost_with_link_down(cells: list[PairingResult]) -> list[PairingResult]:
    """Return the cells that held in every replay, but not in some outage of the link."""
    return [cell for cell in cells if cell.held and any(each.held is False for each in cell.outages or ())]


def of_outages(cells: list[PairingResult]) -> Iterator[str]:
    """Yield a sentence on the worst outage of the link, if one broke what otherwise held."""
    lost = lost_with_link_down(cells)
    if lost:
        worst = worst_of([each for cell in lost for each in cell.outages or ()])
        yield f"Under {worst.pairing.conditions}, it did not hold with the link down: {of_run(worst, briefly=True)}"


def of_loads(cells: list[PairingResult]) -> Iterator[str]:
    """Yield a sentence for each way in which the load units behave while the link is down."""
    conditions: dict[str, list[str]] = {}
    for cell in cells:
        worst = worst_of(cell.outages) if cell.outages else None
        if worst and worst.figures and worst.figures.shedding:
            behaviour = "keep the last limits that they were sent, however the load changes"
            if _times_out(worst):
                behaviour = f"draw their full demand after {duration(worst.pairing.timeout_s or 0.0)}"
            conditions.setdefault(behaviour, []).append(cell.pairing.conditions)
    for behaviour, names in conditions.items():
        yield f"With the link down under {_listed(names)}, the loads {behaviour}."


def reasons(cells: list[PairingResult]) -> list[str]:
    """Return the sentences that explain the `cells` of one controller.

    They say why it did not hold, once for each kind of violation, what happened with the link down, and what is unusual
    about its delays.
    """
    by_violation = dict[str | None, PairingResult]()
    for cell in cells:
        if not cell.held:
            by_violation.setdefault(next(iter(cell.worst.violations), None), cell)
    delays = [sentence for cell in cells for sentence in of_delays(cell)]
    return [*map(of_cell, by_violation.values()), *of_loads(cells), *of_outages(cells), *delays]


def of_cell(cell: PairingResult) -> str:
    """Return the verdict on one `cell`. If it did not hold, the text says what happened in the worst replay."""
    under = f"Under {cell.pairing.conditions}"
    if cell.held is None:
        return f"{under}, the scenario is too short for objective.mean_s, so it was not judged."
    if cell.held:
        runs = "its one run" if len(cell.replays) == 1 else f"all {len(cell.replays)} runs"
        return f"{under}, it held in {runs}{_BUT_FOR_EXISTING if existing_in(cell.replays) else ''}."
    worst = cell.worst
    broken = sum(each.held is False for each in cell.replays)
    where = f", at {_listed(worst.case.window.reasons)}" if worst.case.window.reasons else ""
    if len(cell.replays) == 1:
        return f"{under}{where}, {of_run(worst)}"
    return f"{under}, {broken} of {len(cell.replays)} runs broke. In the worst{where}, {of_run(worst)}"


def of_run(replayed: Replayed, *, briefly: bool = False) -> str:
    """Return what went wrong in a replay, or else which limit came nearest. The text begins in mid-sentence.

    Args:
        replayed: the replay.
        briefly: whether to leave out the causes.
    """
    metrics = replayed.figures
    outcome = replayed.outcome
    if metrics is None:
        if outcome.diverged_s is None or outcome.at_load_jump:
            return f"the run failed: {str(outcome.failure).rstrip('.')}."
        when = calendar_of(replayed.pairing.scenario(replayed.case)).moment(outcome.diverged_s)
        if outcome.by_controller:
            return f"its setpoints leave the power flow with no solution at {when}; with no control it has one."
        return f"the power flow has no solution at {when}."
    clauses = [check.text for check in replayed.checks if check.broken] or [check.text for check in replayed.checks[:1]]
    oscillation = metrics.stability.oscillation if metrics.stability else None
    if oscillation:
        period = duration(float(f"{oscillation.period_s:.3g}"))
        clauses.insert(0, f"the loop oscillates by {oscillation.swing_pu:.2g} p.u. with a period of {period}")
    clauses = clauses or ["every limit is broken with no DER too"]
    if briefly:
        return "; ".join(clauses) + "."
    sentences = ["; ".join(clauses) + ".", *(metrics.cause.blame(metrics.run) if metrics.cause else ())]
    if "voltage" in replayed.violations and metrics.taps and metrics.taps.excursion_s:
        by_taps = duration(metrics.taps.excursion_s)
        outside = duration(metrics.voltage.violation_after_start_s)
        sentences.append(f"Tap moves alone account for {by_taps} of the {outside} outside the limits.")
    if (
        replayed.violations
        and metrics.run.kind.acts
        and not (metrics.energy.available_kwh or metrics.energy.demand_kwh)
    ):
        sentences.append("The units have no sun or wind then.")
    return " ".join(sentences)


def of_delays(cell: PairingResult) -> Iterator[str]:
    """Yield a sentence if no limit on a `cell`'s delay was found, and for each sign that it is not monotonic."""
    delays = cell.delays
    if delays is None:
        return

    def words(ticks: int | None) -> str:
        return duration(round_trip_s(cell, ticks) or 0.0)

    under = f"Under {cell.pairing.conditions}"
    if delays.breaks_at is None:
        yield f"{under}, no limit on the delay was found: the longest round trip tried, {words(delays.longest)}, holds."
    irregular = f"{under}, the delay is not monotonic:"
    if delays.shorter_breaks is not None:
        yield f"{irregular} {words(delays.longest)} holds, but {words(delays.shorter_breaks)} does not."
    if delays.longer_holds is not None:
        yield f"{irregular} {words(delays.breaks_at)} does not hold, but {words(delays.longer_holds)} does."


def _times_out(replayed: Replayed) -> bool:
    """Tell whether an outage of the link lasts until the units go to their fallback."""
    timeout_s = replayed.pairing.timeout_s
    outage = replayed.case.outage
    return timeout_s is not None and outage is not None and outage.length_s > timeout_s


def while_down(replayed: Replayed) -> str:
    """Return what the units did in a replay's outage of the link: keep the last command, or go to a fallback."""
    if not _times_out(replayed):
        return "last command"
    fallback = replayed.pairing.template.data["link"]["fallback"]
    law = {"droop": "droop", "fixed": "fixed power factor", "none": "no control"}.get(fallback)
    law = law or f"{100 * fallback:g}% cap"
    if _has_only_loads(replayed.pairing):
        law = "no dimming"
    return f"{law} after {duration(replayed.pairing.timeout_s or 0.0)}"


#: The text that explains the table of the link.
LINK_KEY = (
    "The longest round trip at which every run still holds, to 10% or two ticks; and the outcome with the link "
    "dropped at the worst moments. droop, fixed and none use no link."
)


def cautions(trial: Trial) -> list[str]:
    """Return the warnings that a reader needs before trusting the table."""
    found = [trial.stopped] if trial.stopped else []
    plain = [cell for cell in trial.cells if trial.plan.variants[cell.pairing.controller].option is None]
    existing = existing_in(each for cell in plain for each in cell.replays)
    if existing:
        found.append(
            f"The feeder breaks its limits with no DER: {existing.listed}. Such violations do not count against a "
            'controller, unless the DERs make them worse; "as with no DER" says that there was no other.'
        )
    for name, cells in trial.by_controller.items():
        broken = added_violations(_with_no_der(cells), _with_no_der(plain))
        if broken:
            found.append(option_caution(name, broken))
    for keys in dict.fromkeys(map(tuple, filter(None, trial.plan.kept.values()))):
        names = [name for name, kept in trial.plan.kept.items() if tuple(kept) == keys]
        found.append(f"The scenario states {_listed(keys)}, which also applies under {_listed(names)}.")
    if trial.plan.scenario.settings.plant.model == "linear":
        found.append("The loop was closed on the linear model, not on AC physics, because of plant.model.")
    return [*found, *_worse_than_none(trial), *_of_long_runs(trial)]


def _with_no_der(cells: list[PairingResult]) -> list[NoDer | None]:
    """Return the violations that exist with no DER too, for each replay of some `cells` that reached its end."""
    return [each.figures.no_der for cell in cells for each in cell.replays if each.figures]


def _worse_than_none(trial: Trial) -> Iterator[str]:
    """Yield a sentence for each controller that did not hold where no control does, so the feeder is not the cause."""
    controllers = trial.by_controller
    for controller, cells in controllers.items():
        if trial.plan.variants[controller].option:
            continue  # it may have another feeder or other units, so its controller need not be the cause
        harmful = [
            cell.pairing.conditions
            for cell, alone in zip(cells, controllers["none"], strict=False)  # a stopped trial lacks some
            if any(one.held is False and other.held for one, other in zip(cell.replays, alone.replays, strict=True))
        ]
        if harmful:
            yield f"Under {_listed(harmful)}, {controller} did not hold in a run that holds with no control."


def _of_long_runs(trial: Trial) -> Iterator[str]:
    """Yield a sentence where a long run failed, broke a limit although replays held, or was more severe than they."""
    for controller, outcome in trial.long_runs.items():
        cells = trial.by_controller[controller]
        metrics = outcome.figures
        if metrics is None:
            yield f"The long run with {controller} failed, and was searched only that far: {outcome.failure}"
        elif metrics.ders_held is False and any(cell.held for cell in cells):
            broken = next(check for check in metrics.der_checks if check.broken)
            yield f"Although replays held, the long run with {controller} did not: {broken.text}."
    alone = trial.long_runs.get("none")
    replays = [each.figures.voltage for cell in trial.by_controller["none"] for each in cell.replays if each.figures]
    if alone and alone.figures and replays:
        for side, sign in (("highest", 1), ("lowest", -1)):
            long_pu = getattr(alone.figures.voltage, side).pu
            replayed_pu = sign * max(sign * getattr(voltage, side).pu for voltage in replays)
            if sign * (long_pu - replayed_pu) > _MILDER_PU:
                yield (
                    f"The replays were milder than the long run: with no control, the {side} voltage was "
                    f"{replayed_pu:.4f} p.u. in them and {long_pu:.4f} in it. More --seeds may come nearer."
                )


def not_tried(trial: Trial) -> list[str]:
    """Return a sentence on each thing that the trial did not test, so that its verdict is not taken too far."""
    plan = trial.plan
    settings = trial.plan.scenario.settings
    span = duration(settings.time.duration_s)
    found = []
    found.append(f"The rest of the {span}, and any other day." if plan.long_runs else f"Anything but these {span}.")
    more = len(event_moments(settings)) - MOST_EVENTS
    if plan.long_runs and more > 0:
        found.append(f"The last {more} of the events and their ends.")
    ramps = [window for window in trial.windows if STEEPEST_RAMP in window.reasons]
    if units_with_invented_weather(plan.scenario) and any(window.weather_seed is None for window in ramps):
        found.append("The clouds of the steepest ramp, which lie too far into the scenario to be drawn again.")
    runs = [each.figures for cell in trial.cells for each in cell.replays if each.figures]
    if runs and runs[0].loading.held is None:
        found.append("Loading, since no branch has a rating.")
    elif runs and runs[0].loading.unrated_branches:
        unrated = runs[0].loading.unrated_branches
        found.append(f"The loading of {unrated:,} of the branches, which have no rating.")
    worst_runs = [(cell.pairing.conditions, cell.worst.figures) for cell in trial.cells]
    armed = {conditions for conditions, run in worst_runs if run and run.protection}
    unarmed = [name for name in plan.meanings if name not in armed]
    if unarmed and not has_only_loads(trial):
        found.append(f"Trips under {_listed(unarmed)}, where the units have no protection.")
    slowest = duration(float(f"{plan.window_s / _CYCLES:.3g}"))
    found.append(f"Oscillations with a period over {slowest}, which a window is too short to show.")
    return [*found, "Short circuits, frequency, and an inverter's dynamics within a tick."]


def assumptions(trial: Trial) -> list[str]:
    """Return sentences on the moments that the trial chose, the keys that it set, and how it judged the limits."""
    plan = trial.plan
    settings = trial.plan.scenario.settings
    found = []
    if plan.long_runs:
        found.append(f"The moments are {'; '.join(window.name for window in trial.windows)}.")
        if plan.long_runs["none"].data["time"]["settle"] and not settings.time.settle:
            found.append("The steps are long, so time.settle: true was set for the long runs.")
        if any(isinstance(source.profile, StochasticProfile) for source in plan.scenario.sources):
            kept = any(window.weather_seed is not None for window in trial.windows)
            exception = f" Only the steepest ramp has them, on seed {settings.seed}." if kept else ""
            found.append(
                "A stochastic profile is drawn anew for a replay: it has that hour, but not the long run's clouds."
                + exception
            )
    if any(pairing.clouds for pairing in plan.pairings):
        found.append(
            "The data are coarser than the ticks, so seeded clouds and load noise were added, which keep their means."
        )
    steps = []
    for conditions in plan.meanings:  # a row with no link has no delays that call for a shorter step
        steps_s = sorted({pairing.step_s for pairing in plan.pairings if pairing.conditions == conditions})
        steps.append(f"{' or '.join(f'{step_s:.4g}' for step_s in steps_s)} s under {conditions}")
    found.append(
        f"The replays have time.step_s: {_listed(steps)}; a lead-in that is not judged; and one grid.seed. "
        "--json lists all that was set."
    )
    found += option_sentences(plan.variants.values())
    found += granted_sentences(plan.granted)
    if settings.objective.mean_s or settings.objective.allowed_share:
        found.append("The limits were judged on the means within each window alone; the excursion is tick by tick.")
    return found
