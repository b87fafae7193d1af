"""This module gives a capacity study's answers as records for `--json`, as a table and in sentences."""

from typing import Any

from cosim.scenario.advice import LONG_STEP_S
from cosim.scenario.clock import calendar_of, duration
from cosim.studies.capacity import comparison
from cosim.studies.capacity.best_fixed import LOWEST_POWER_FACTOR
from cosim.studies.capacity.growth import Growth
from cosim.studies.capacity.plan import OPEN_LOOP, CapacityCase, CapacityPlan
from cosim.studies.capacity.probe import OF_THE_RUN, Probe
from cosim.studies.capacity.study import Study
from cosim.studies.search import Search
from cosim.studies.variants import granted_sentences, option_caution, option_sentences
from cosim.topics.energy.figures import WORTH_SAYING_PERCENT
from cosim.topics.wording import amount

#: A scenario shorter than this [s] gets a caution, since it may well miss the hardest hour.
_WEEK_S = 7 * 86_400


def records(study: Study) -> list[dict[str, Any]]:
    """Return what `--json` prints, with a record for each row. docs/reference/studies.md defines each key."""
    return [_record(study, case) for case in study.plan.cases]


def _record(study: Study, case: CapacityCase) -> dict[str, Any]:
    search = study.searches[case.name]
    held = search.largest_held
    limiting = search.limiting
    violation = limiting.violations[0] if limiting else None
    growth = case.growth
    installed_kw = comparison.installed_kw(search)
    calendar = calendar_of(case.template.data)
    return {
        "controller": case.controller,
        "option": case.variant.option,
        **({"settings": case.chosen} if case.chosen else {}),
        "der_scale": case.settings.grid.der_scale,
        growth.scale_key: held.scale if held and installed_kw else installed_kw,
        "installed_kw": installed_kw,
        **({"placements": comparison.placements_kw(study, case.name)} if study.placements else {}),
        "limited_by": violation and violation.limit,
        "place": violation and violation.place,
        "time_s": violation and violation.time_s,
        "time": violation and calendar.stamp(violation.time_s),
        "curtailed_percent": _lost_percent(held, growth),
        "holds_with_no_unit": study.no_unit.keeps_all_limits and not comparison.broken_by_option(study, case),
        "comparison": comparison.headline(study) or None,
        "verdict": verdicts(study)[case.name],
        "cautions": cautions(study),
        "set": case.changes,
        "trials": [
            {
                growth.scale_key: probe.scale,
                "installed_kw": probe.installed_kw,
                "curtailed_percent": _lost_percent(probe, growth),
                "broken": list(dict.fromkeys(violation.limit for violation in probe.violations)),
            }
            for probe in search.probes
        ],
    }


def _lost_percent(probe: Probe | None, growth: Growth) -> float | None:
    """Return the energy that a probe curtailed or shed [%], or None if it has no metrics."""
    return growth.lost_percent(probe.figures) if probe and probe.figures else None


def _failed(search: Search[Probe]) -> bool:
    """Return whether a search ended at a run that failed."""
    return search.limiting is not None and search.limiting.violations[0].limit == "failure"


def failed_controllers(study: Study) -> list[str]:
    """Return the names of the rows that have no answer, because their search ended at a run that failed."""
    return [controller for controller, search in study.searches.items() if _failed(search)]


def question(study: Study) -> str:
    """Return the sentence above the table, which says what was searched for."""
    plan = study.plan
    return (
        f"The most {plan.growth.noun}, to 1%, at which the limits hold and at most {100 * plan.max_curtailment:g}% of "
        f"the energy is {plan.growth.lost}, {period(plan)}."
    )


def period(plan: CapacityPlan) -> str:
    """Return a clause on the time that a `plan` simulates: its length, its start and its step."""
    time = plan.scenario.settings.time
    return f"over {duration(time.ticks * time.step_s)} from {time.start} in steps of {duration(time.step_s)}"


def table(study: Study) -> list[list[str]]:
    """Return the header, and each row's capacity and limit. "≥" marks a size that no limit of the feeder's ended."""
    growth = study.plan.growth
    rows = [["controller", "installed kW", "limited by", growth.scale_key, growth.lost]]
    for controller, search in study.searches.items():
        held = search.largest_held
        limiting = search.limiting
        limit = limit_word(limiting.violations[0].limit, growth) if limiting else "nothing"
        if held is None:
            rows.append([controller, "unknown" if _failed(search) else "0", limit, "", ""])
        else:
            at_least = "≥ " if limit in ("nothing", *OF_THE_RUN) else ""
            size = f"{at_least}{amount(held.installed_kw)}"
            scale = f"{at_least}{held.scale:g}"
            rows.append([controller, size, limit, scale, f"{_lost_percent(held, growth):.2f}%"])
    return rows


def limit_word(limit: str, growth: Growth) -> str:
    """Return what a table calls a kind of limit."""
    return "shed energy" if limit == "curtailment" and growth.of_load else limit


def outcome(probe: Probe) -> str:
    """Return a `probe`'s size and whether it holds, in a few words."""
    broken = ", ".join(dict.fromkeys(violation.limit for violation in probe.violations))
    return f"{_size_text(probe)} {f'does not hold ({broken})' if broken else holds(probe)}"


def holds(probe: Probe | None) -> str:
    """Return the verb for a size that holds. It is not a plain one if a limit is broken all the same."""
    return "holds, but for what exists with no DER" if probe and probe.existing else "holds"


def existing_caution(probe: Probe) -> list[str]:
    """Return a caution on the violations that a run has with no DER too, if it has any."""
    if not probe.existing:
        return []
    return [
        f"The feeder breaks its limits with no unit: {probe.existing}. Such violations do not count against the DERs, "
        "unless the DERs make them worse."
    ]


def _size_text(probe: Probe) -> str:
    return f"{amount(probe.installed_kw)} kW"


def _violations_text(probe: Probe) -> str:
    return "; ".join(violation.text for violation in probe.violations)


def verdicts(study: Study) -> dict[str, str]:
    """Return the sentences on each row, by its name."""
    return {row.name: _chosen(row) + _verdict(study.searches[row.name], row.growth) for row in study.plan.cases}


def _chosen(case: CapacityCase) -> str:
    """Return a sentence on the settings of the best fixed row, with their keys; for other rows, nothing."""
    keys = case.chosen
    if not keys:
        return ""
    share = keys.get("plant.export_limit_share")
    limit = "no further export limit" if share is None else f"an export limit of {100 * share:g}% of the rating"
    listed = ", ".join(f"{key}={value}" for key, value in keys.items())
    return f"A power factor of {keys['controller.power_factor']:g}, with {limit} ({listed}). "


def _verdict(search: Search[Probe], growth: Growth) -> str:
    """Return the sentences on one search: the size that holds, what breaks above it, and what qualifies that."""
    held = search.largest_held
    limiting = search.limiting
    probes = search.probes
    if limiting is None:
        sentences = [f"No limit was reached: the largest size tried, {_size_text(probes[-1])}, {holds(held)}."]
        if held and held.figures and growth.wanted_kwh(held.figures) == 0:
            lack = "draw nothing" if growth.of_load else "have no sun or wind"
            sentences.append(f"The units {lack} in this run; check time.start and the profiles.")
    elif held is None:
        sentences = [
            f"No size holds, of the {len(probes)} tried from {_size_text(probes[0])} to {_size_text(probes[-1])}.",
            f"At best, with {_size_text(limiting)}, {_violations_text(limiting)}.",
        ]
    else:
        sentences = [
            f"{_size_text(held)} {holds(held)}.",
            f"With {_size_text(limiting)}, {_violations_text(limiting)}.",
        ]
    metrics = limiting.figures if limiting else None
    if metrics and metrics.cause:
        sentences += metrics.cause.blame(metrics.run)
    limits = {violation.limit for violation in limiting.violations} if limiting else set()
    if limits.intersection(OF_THE_RUN):
        sentences.append("Such a run shows nothing of the feeder's limits, so the capacity may be higher.")
    if "curtailment" in limits and _weighs_q(limiting) and not growth.of_load:
        sentences.append("A lower objective.cost_q spends more reactive power before curtailing, and may host more.")
    smaller = [probe for probe in probes if held and probe.scale < held.scale and not probe.holds]
    if smaller:
        sentences.append(
            f"Not every smaller size holds: with {_size_text(smaller[-1])}, {_violations_text(smaller[-1])}."
        )
    if growth.of_load and held and held.figures and held.figures.energy.curtailed_percent >= WORTH_SAYING_PERCENT:
        percent = held.figures.energy.curtailed_percent
        sentences.append(
            f"With {_size_text(held)}, {percent:.2f}% of the PV and wind energy is curtailed, with no limit on that."
        )
    if not growth.of_load and held and held.figures and held.figures.energy.shed_percent >= WORTH_SAYING_PERCENT:
        percent = held.figures.energy.shed_percent
        sentences.append(
            f"With {_size_text(held)}, {percent:.2f}% of the load units' energy is shed, with no limit on that."
        )
    if search.guide_rows:
        sentences.append(
            f"These were runs of every row; sizes further off were tried on {search.guide_rows:,} rows only."
        )
    judged = held or limiting
    if judged and judged.figures:
        unforced = judged.figures.energy.unforced(judged.figures.run)
        if unforced:
            sentences.append(f"With {_size_text(judged)}, {unforced}")
    if held and held.figures and held.figures.energy.withheld:
        withheld = held.figures.energy.withheld
        sentences.append(f"With {_size_text(held)}, {withheld} of the batteries' dispatch is withheld.")
    return " ".join(sentences)


def _weighs_q(probe: Probe | None) -> bool:
    """Return whether the controller minimises the objective, and so curtails before its reactive power runs out."""
    return bool(probe and probe.figures and probe.figures.run.kind.optimises)


def cautions(study: Study) -> list[str]:
    """Return the warnings that a reader needs before trusting the answers."""
    fleet = study.plan.scenario.fleet
    found = [_stopped_sentence(name, search) for name, search in study.unfinished.items()]
    found += comparison.placement_cautions(study)
    found += existing_caution(study.no_unit)
    for row in study.plan.cases:
        broken = comparison.broken_by_option(study, row)
        if broken:
            found.append(option_caution(row.name, broken))
    if not study.no_unit.holds:
        crashed = study.no_unit.violations[0].limit == "failure"
        unit = "load unit" if study.plan.growth.of_load else "unit"
        lead = f"With no {unit}," if crashed else f"The feeder breaks its limits with no {unit}:"
        found.append(f"{lead} {_violations_text(study.no_unit)}.")
    found += _unrated(study)
    if (fleet.inverter < fleet.rating)[fleet.is_generator].any() and not study.plan.growth.of_load:
        found.append("Clipping by an inverter_kva below the unit's rating counts as curtailment, at every size.")
    return found + scenario_cautions(study.plan)


def _stopped_sentence(name: str, search: Search[Probe]) -> str:
    """Return a sentence on a row whose search was stopped, with the nearest sizes to either side of its limit."""
    known = [outcome(probe) for probe in (search.largest_held, search.limiting) if probe]
    return f"The study was stopped before {name} had an answer." + f" So far, {', and '.join(known)}." * bool(known)


def scenario_cautions(plan: CapacityPlan) -> list[str]:
    """Return the warnings that follow from the `plan` alone, such as the load assumed or too short a period."""
    settings = plan.scenario.settings
    found = [plan.load]
    if plan.growth.of_load and not any(case.fleet.dimmable.any() for case in plan.cases):
        found.append("No load unit has a min_kw below its rating, so no controller can dim one.")
    if settings.plant.model == "linear":
        found.append("The limits were checked on the linear model, not on AC physics, because of plant.model.")
    unsettled = [one.name for one in plan.cases if not one.template.data["time"]["settle"]]
    if unsettled:
        found.append(
            f"The rows of {', '.join(unsettled)} are not settled: a transient violation after the start-up counts, and "
            "so does what is curtailed during it. For the steady state, set time.settle: true."
        )
    if settings.time.duration_s < _WEEK_S:
        harder = "An hour with more load" if plan.growth.of_load else "A sunnier hour, or one with less load,"
        found.append(
            f"Only {duration(settings.time.duration_s)} of weather and load were checked. {harder} allows less."
        )
    return found


def _unrated(study: Study) -> list[str]:
    """Return a caution on the branches whose loading was not checked, if there are any."""
    probes = [study.no_unit, *(probe for search in study.searches.values() for probe in search.probes)]
    unchecked = next((probe.figures.loading.unchecked for probe in probes if probe.figures), None)
    return [unchecked] if unchecked else []


def assumptions(study: Study) -> list[str]:
    """Return sentences on the keys that the study set, and on how it judged the limits."""
    return what_was_set(study.plan) + _how_judged(study)


def what_was_set(plan: CapacityPlan) -> list[str]:
    """Return sentences on the keys that a `plan` sets beyond the scenario's, and on the tolerance of the limits."""

    def given(key: str) -> list[str]:
        return [one.name for one in plan.cases if key in one.changes]

    found = []
    types = {one.name: one.type for one in plan.cases}
    settled = [controller for controller in given("time.settle") if types[controller] not in OPEN_LOOP]
    if settled:
        long_steps = plan.scenario.settings.time.step_s >= LONG_STEP_S
        cause = "The steps are long" if long_steps else f"The run ends within the start-up of {', '.join(settled)}"
        found.append(f"{cause}, so time.settle: true was set: each row is the loop's equilibrium.")
    found += option_sentences(one.variant for one in plan.cases)
    if any(one.is_best_fixed for one in plan.cases):
        again = ", for each placement anew" if plan.placements else ""
        found.append(
            f"For best fixed, one power factor from {LOWEST_POWER_FACTOR:g} to 1 and one export limit were chosen "
            f"for all units, on the hardest rows{again}. Check that your grid code allows them."
        )
    found += granted_sentences({one.name: one.changes for one in plan.cases})
    lenient = [case.name for case in plan.cases if not case.settings.controller.kind.is_judged_exactly]
    if lenient:
        found.append(f"For {', '.join(lenient)}, a limit counts as held to within 0.0001 p.u., or 0.5% of a flow.")
    return found


def _how_judged(study: Study) -> list[str]:
    """Return sentences on any means by which the limits were judged, and on loops that oscillate but hold."""
    runs = [probe.figures for search in study.searches.values() for probe in search.probes if probe.figures]
    found = []
    means = next((metrics.means for metrics in runs if metrics.means), None)
    if means:
        found.append(f"The limits were judged on {means.words}.")
    if any(metrics.run.too_short_for_a_mean for metrics in runs):
        found.append("The run is too short for objective.mean_s, so every tick had to keep the limits.")
    for controller, search in study.searches.items():
        stabilities = [probe.figures.stability for probe in search.probes if probe.holds and probe.figures]
        if any(stability and stability.oscillation for stability in stabilities):
            found.append(f"With {controller}, the loop oscillates at a size that holds the limits.")
    return found
