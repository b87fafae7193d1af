"""A study's answers: as plain data, as a table and in sentences."""

from typing import Any

from cosim.scenario.advice import LONG_STEP_S
from cosim.scenario.clock import calendar_of, duration
from cosim.scenario.controller_schema import kind_of
from cosim.studies.capacity.plan import CapacityPlan, Contender
from cosim.studies.capacity.probe import Probe, is_judged_exactly, lost_percent
from cosim.studies.capacity.study import Study
from cosim.studies.contenders import granted_sentences
from cosim.studies.search import Search
from cosim.topics.wording import amount

_WEEK_S = 7 * 86_400


def records(study: Study) -> list[dict[str, Any]]:
    """What `--json` prints. docs/reference/studies.md defines each key."""
    return [_record(study, contender) for contender in study.plan.contenders]


def _record(study: Study, contender: Contender) -> dict[str, Any]:
    search = study.searches[contender.name]
    held, limiting = search.largest_held, search.limiting
    violation = limiting.violations[0] if limiting else None
    if limiting is None or _failed(search):
        scale = installed_kw = None
    else:
        scale, installed_kw = (held.scale, held.installed_kw) if held else (0.0, 0.0)
    calendar = calendar_of(contender.template.data)
    return {
        "controller": contender.controller,
        "der_scale": scale,
        "installed_kw": installed_kw,
        "limited_by": violation and violation.limit,
        "place": violation and violation.place,
        "time_s": violation and violation.time_s,
        "time": violation and calendar.stamp(violation.time_s),
        "curtailed_percent": _curtailed_percent(held),
        "holds_with_no_unit": study.no_unit.keeps_all_limits,
        "verdict": verdict(search),
        "cautions": cautions(study),
        "set": contender.changes,
        "trials": [
            {
                "der_scale": probe.scale,
                "installed_kw": probe.installed_kw,
                "curtailed_percent": _curtailed_percent(probe),
                "broken": list(dict.fromkeys(violation.limit for violation in probe.violations)),
            }
            for probe in search.probes
        ],
    }


def _curtailed_percent(probe: Probe | None) -> float | None:
    return lost_percent(probe.figures) if probe and probe.figures else None


def _failed(search: Search[Probe]) -> bool:
    return search.limiting is not None and search.limiting.violations[0].limit == "failure"


def failed_controllers(study: Study) -> list[str]:
    """Those whose search ended at a run that failed, and so have no answer."""
    return [controller for controller, search in study.searches.items() if _failed(search)]


def question(study: Study) -> str:
    plan = study.plan
    return (
        f"The most PV and wind, to 1%, at which the limits hold and at most {100 * plan.max_curtailment:g}% of the "
        f"energy is curtailed, {period(plan)}."
    )


def period(plan: CapacityPlan) -> str:
    time = plan.scenario.settings.time
    return f"over {duration(time.ticks * time.step_s)} from {time.start} in steps of {duration(time.step_s)}"


def table(study: Study) -> list[list[str]]:
    rows = [["controller", "installed kW", "limited by", "der_scale", "curtailed"]]
    for controller, search in study.searches.items():
        held, limiting = search.largest_held, search.limiting
        limit = limiting.violations[0].limit if limiting else "nothing"
        if held is None:
            rows.append([controller, "unknown" if _failed(search) else "0", limit, "", ""])
        else:
            at_least = "≥ " if limit in ("nothing", "settling", "controller", "failure") else ""
            size, scale = f"{at_least}{amount(held.installed_kw)}", f"{at_least}{held.scale:g}"
            rows.append([controller, size, limit, scale, f"{_curtailed_percent(held):.2f}%"])
    return rows


def outcome(probe: Probe) -> str:
    """A run in a few words."""
    broken = ", ".join(dict.fromkeys(violation.limit for violation in probe.violations))
    return f"{_size(probe)} {f'does not hold ({broken})' if broken else holds(probe)}"


def holds(probe: Probe | None) -> str:
    """Return the verb for a size that holds. It is not a plain one if a limit is broken all the same."""
    return "holds, but for what exists with no DER" if probe and probe.existing else "holds"


def existing_caution(probe: Probe) -> list[str]:
    """Return a caution on the violations that a run has with no DER too, if it has any."""
    if not probe.existing:
        return []
    return [
        f"The feeder breaks its limits with no unit: {probe.existing}. Such violations do not count against the DERs, "
        "unless the DERs drive them further out."
    ]


def _size(probe: Probe) -> str:
    return f"{amount(probe.installed_kw)} kW"


def _violations(probe: Probe) -> str:
    return "; ".join(violation.text for violation in probe.violations)


def verdict(search: Search[Probe]) -> str:
    held, limiting, probes = search.largest_held, search.limiting, search.probes
    if limiting is None:
        sentences = [f"No limit was reached: the largest size tried, {_size(probes[-1])}, {holds(held)}."]
        if held and held.figures and held.figures.energy.available_kwh == 0:
            sentences.append("The units have no sun or wind in this run; check time.start and the profiles.")
    elif held is None:
        sentences = [
            f"No size holds, of the {len(probes)} tried from {_size(probes[0])} to {_size(probes[-1])}.",
            f"At best, with {_size(limiting)}, {_violations(limiting)}.",
        ]
    else:
        sentences = [f"{_size(held)} {holds(held)}.", f"With {_size(limiting)}, {_violations(limiting)}."]
    if limiting and (figures := limiting.figures) and figures.cause:
        sentences += figures.cause.blame(figures.run)
    limits = {violation.limit for violation in limiting.violations} if limiting else set()
    if limits & {"settling", "controller", "failure"}:
        sentences.append("Such a run shows nothing of the feeder's limits, so the capacity may be higher.")
    if "curtailment" in limits and _weighs_q(limiting):
        sentences.append("A lower objective.cost_q spends more reactive power before curtailing, and may host more.")
    if smaller := [probe for probe in probes if held and probe.scale < held.scale and not probe.holds]:
        sentences.append(f"Not every smaller size holds: with {_size(smaller[-1])}, {_violations(smaller[-1])}.")
    if search.guide_rows:
        sentences.append(
            f"These were runs of every row; sizes further off were tried on {search.guide_rows:,} rows only."
        )
    if (judged := held or limiting) and judged.figures and (text := judged.figures.energy.unforced(judged.figures.run)):
        sentences.append(f"With {_size(judged)}, {text}")
    if held and held.figures and (withheld := held.figures.energy.withheld):
        sentences.append(f"With {_size(held)}, {withheld} of the batteries' dispatch is withheld.")
    return " ".join(sentences)


def _weighs_q(probe: Probe | None) -> bool:
    """Whether the controller minimises the objective, and so curtails before its reactive power runs out."""
    return bool(probe and probe.figures and probe.figures.run.kind.optimises)


def cautions(study: Study) -> list[str]:
    """What a reader must know before trusting the answers."""
    fleet = study.plan.scenario.fleet
    found = [_so_far(name, search) for name, search in study.unfinished.items()]
    found += existing_caution(study.no_unit)
    if not study.no_unit.holds:
        crashed = study.no_unit.violations[0].limit == "failure"
        lead = "With no unit," if crashed else "The feeder breaks its limits with no unit:"
        found.append(f"{lead} {_violations(study.no_unit)}.")
    found += _unrated(study)
    if (fleet.inverter < fleet.rating)[fleet.is_generator].any():
        found.append("What an inverter_kva below the unit's rating clips counts as curtailed, at every size.")
    return found + scenario_cautions(study.plan)


def _so_far(name: str, search: Search[Probe]) -> str:
    """Return a sentence on a row whose search was stopped, with the nearest sizes to either side of its limit."""
    known = [outcome(probe) for probe in (search.largest_held, search.limiting) if probe]
    return f"The study was stopped before {name} had an answer." + f" So far, {', and '.join(known)}." * bool(known)


def scenario_cautions(plan: CapacityPlan) -> list[str]:
    settings = plan.scenario.settings
    found = [plan.load]
    if settings.plant.model == "linear":
        found.append("The limits were checked on the linear model, not on AC physics, because of plant.model.")
    unsettled = [one.name for one in plan.contenders if not one.template.data["time"]["settle"]]
    if unsettled:
        found.append(
            f"The rows of {', '.join(unsettled)} are not settled: a passing violation after the start-up counts, and "
            "so does what is curtailed during it. For the steady state, set time.settle: true."
        )
    if settings.time.duration_s < _WEEK_S:
        found.append(
            f"Only {duration(settings.time.duration_s)} of weather and load were checked. A sunnier hour, or one "
            "with less load, allows less."
        )
    return found


def _unrated(study: Study) -> list[str]:
    probes = [study.no_unit, *(probe for search in study.searches.values() for probe in search.probes)]
    unchecked = next((probe.figures.loading.unchecked for probe in probes if probe.figures), None)
    return [unchecked] if unchecked else []


def assumptions(study: Study) -> list[str]:
    """What the study set, and how it judged."""
    return what_was_set(study.plan) + _how_judged(study)


def what_was_set(plan: CapacityPlan) -> list[str]:
    def given(key: str) -> list[str]:
        return [one.name for one in plan.contenders if key in one.changes]

    found, types = [], {one.name: one.type for one in plan.contenders}
    if settled := [controller for controller in given("time.settle") if kind_of(types[controller]).acts]:
        long_steps = plan.scenario.settings.time.step_s >= LONG_STEP_S
        cause = "The steps are long" if long_steps else f"The run ends within the start-up of {', '.join(settled)}"
        found.append(f"{cause}, so time.settle: true was set: each row is the loop's equilibrium.")
    found += granted_sentences({one.name: one.changes for one in plan.contenders})
    if lenient := [controller for controller in types if not is_judged_exactly(types[controller])]:
        found.append(f"For {', '.join(lenient)}, a limit counts as held to within 0.0001 p.u., or 0.5% of a flow.")
    return found


def _how_judged(study: Study) -> list[str]:
    runs = [probe.figures for search in study.searches.values() for probe in search.probes if probe.figures]
    found = []
    if means := next((figures.means for figures in runs if figures.means), None):
        found.append(f"The limits were judged on {means.words}.")
    if any(figures.run.too_short_for_a_mean for figures in runs):
        found.append("The run is too short for objective.mean_s, so every tick had to keep the limits.")
    for controller, search in study.searches.items():
        stabilities = [probe.figures.stability for probe in search.probes if probe.holds and probe.figures]
        if any(stability and stability.oscillation for stability in stabilities):
            found.append(f"With {controller}, the loop oscillates at a size that holds the limits.")
    return found
