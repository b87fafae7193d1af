"""This module gives the capacities by bus as records for JSON and CSV, as a table and in sentences."""

import contextlib
from collections import Counter
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from cosim.errors import InputError
from cosim.files.output import write_csv
from cosim.scenario.clock import calendar_of
from cosim.scenario.schema import ConstantProfile, FlexibleLoad, StochasticProfile
from cosim.studies.capacity import findings
from cosim.studies.capacity.by_bus.plan import ADDED, BusPlan
from cosim.studies.capacity.by_bus.search import Answer
from cosim.studies.capacity.by_bus.study import Answers
from cosim.studies.capacity.growth import Growth
from cosim.studies.capacity.probe import OF_THE_RUN
from cosim.topics.figures import FEEDERS_LIMITS
from cosim.topics.loading.figures import unchecked_branches

#: These fields of a record are maps, which the CSV table leaves out.
_ONLY_JSON = ("unit", "set")
#: A file that begins with this is taken for a table from an earlier study.
_HEADER_BEGINS = b"controller,bus,"


@dataclass(frozen=True)
class BusRecord:
    """A record is the answer of one controller at one bus. docs/reference/studies.md defines each key."""

    controller: str
    bus: int | str
    phases: list[int] | None
    connection: str | None
    added_kw: float | None
    limited_by: str | None
    place: str | None
    time_s: float | None
    time: str | None
    caused_by_controller: bool
    holds_with_nothing_added: bool
    verdict: str
    unit: dict[str, Any] | None
    set: dict[str, Any]


def records(plan: BusPlan, found: list[Answers]) -> list[BusRecord]:
    """Return a record for each controller and bus, given what `run_by_bus` returns."""
    listed = []
    for answers in found:
        case = answers.case
        calendar = calendar_of(case.template.data)
        for answer in answers.by_site:
            site = answer.site
            kw = added_kw(answer)
            violation = answer.violation
            record = BusRecord(
                controller=case.controller,
                bus=site.bus,
                phases=list(site.phases) or None,
                connection=site.connection,
                added_kw=kw,
                limited_by=violation.limit if violation else None,
                place=violation.place if violation else None,
                time_s=violation.time_s if violation else None,
                time=calendar.stamp(violation.time_s) if violation else None,
                caused_by_controller=answer.by_controller,
                holds_with_nothing_added=answers.nothing_added.keeps_all_limits,
                verdict=verdict(answer),
                unit=plan.unit_keys(site, kw) if kw else None,
                set=case.changes,
            )
            listed.append(record)
    return listed


def check_table_path(path: Path) -> None:
    """Raise `InputError` if the file at `path` exists and is not an earlier table.

    The user names only the page, so the table beside it must not replace anything else.
    """
    if path.exists():
        with contextlib.suppress(OSError), path.open("rb") as file:
            if file.read(len(_HEADER_BEGINS)) == _HEADER_BEGINS:
                return
        raise InputError(f"{path}: the table would replace this, which is not an earlier table; choose another name")


def write_table(listed: list[BusRecord], path: Path) -> None:
    """Write the `listed` records as a CSV table at `path`."""
    header = [field.name for field in fields(BusRecord) if field.name not in _ONLY_JSON]
    rows = (asdict(record) | {"phases": " ".join(map(str, record.phases or ()))} for record in listed)
    write_csv(path, header, ([row[key] for key in header] for row in rows))


def added_kw(answer: Answer) -> float | None:
    """Return the capacity in an `answer` [kW], or None if no limit was reached or a run failed."""
    if answer.violation is None or answer.violation.limit == "failure":
        return None
    return answer.held.scale if answer.held else 0.0


def kilowatts(kw: float) -> str:
    """Return a size [kW] with all its digits, since one that is rounded up may not hold."""
    return f"{kw:,.10g}"


def size_words(answer: Answer) -> str:
    """Return an `answer`'s size for the table. "≥" marks one that no limit of the feeder's ended."""
    limit = answer.violation.limit if answer.violation else None
    if answer.held is None:
        return "unknown" if limit in OF_THE_RUN else "0"
    return ("≥ " if limit in (None, *OF_THE_RUN) else "") + kilowatts(answer.held.scale)


def limit_words(answer: Answer, growth: Growth) -> str:
    """Return what limits an `answer` and where, for the table. `growth` gives the word for lost energy."""
    violation = answer.violation
    if violation is None:
        return "nothing"
    parts = (
        findings.limit_word(violation.limit, growth),
        violation.place,
        "by the controller" if answer.by_controller and violation.place else None,
    )
    return ", ".join(part for part in parts if part)


def verdict(answer: Answer) -> str:
    """Return the sentences on one `answer`: the size that holds, and what breaks above it."""
    held = answer.held
    limiting = answer.limiting
    holds = findings.holds(held)
    if limiting is None:
        return f"No limit was reached: the largest size tried, {kilowatts(held.scale if held else 0)} kW, {holds}."
    size = f"{kilowatts(limiting.scale)} kW" if limiting.scale else "nothing added"
    sentences = [f"{kilowatts(held.scale)} kW {holds}."] if held else []
    sentences.append(f"With {size}, {'; '.join(violation.text for violation in limiting.violations)}.")
    if answer.by_controller and limiting.violations[0].limit in FEEDERS_LIMITS:
        sentences.append("The controller causes that: with no control, the limit holds at that time.")
    if limiting.violations[0].limit in OF_THE_RUN:
        sentences.append("Such a run shows nothing of the feeder's limits.")
    return " ".join(sentences)


def question(plan: BusPlan) -> str:
    """Return the sentence above the table, which says what was searched for."""
    growth = plan.plan.growth
    return (
        f"The {'load' if growth.of_load else 'PV'} that can be added at one bus at a time, to 1%, so that the limits "
        f"hold and at most {100 * plan.plan.max_curtailment:g}% of the added energy is {growth.lost}, "
        f"{findings.period(plan.plan)}."
    )


def table(plan: BusPlan, found: list[Answers]) -> list[list[str]]:
    """Return the header and a row for each bus, with a size and a limit for each controller."""
    with_phases = plan.wide.grid.true.phases is not None
    rows = [["bus", *["phases"] * with_phases]]
    rows += [[str(site.bus), *[site.phase_words] * with_phases] for site in plan.sites]
    for answers in found:
        rows[0] += [f"{answers.case.controller} [kW]", "limited by"]
        for row, answer in zip(rows[1:], answers.by_site, strict=True):
            row += [size_words(answer), limit_words(answer, plan.plan.growth)]
    return rows


def summary(answers: Answers) -> str:
    """Return sentences on one controller's `answers`: the range of the sizes, and how often each limit decides."""
    if not answers.nothing_added.holds:
        answer = answers.by_site[0]
        of_feeder = answer.violation and answer.violation.limit in FEEDERS_LIMITS and not answer.by_controller
        lead = "The existing units already break a limit, so no bus was tried." if of_feeder else "No bus was tried."
        return f"{lead} {verdict(answer)}"
    if len(answers.by_site) == 1:
        return verdict(answers.by_site[0])
    sentences = []
    added = [(answer.site.bus, added_kw(answer)) for answer in answers.by_site]
    sizes = {bus: kw for bus, kw in added if kw is not None}
    if sizes:
        ranked = sorted(sizes, key=sizes.__getitem__)
        least, most = (f"{kilowatts(sizes[bus])} kW at bus {bus}" for bus in (ranked[0], ranked[-1]))
        sentences.append(f"From {least} to {most}; the median is {kilowatts(median(sizes.values()))} kW.")
    limits = Counter(
        findings.limit_word(answer.violation.limit, answers.case.growth) if answer.violation else "nothing"
        for answer in answers.by_site
    )
    shares = ", ".join(f"{limit} at {count:,}" for limit, count in limits.most_common())
    sentences.append(f"Of the {len(answers.by_site):,} buses, the limit is {shares}.")
    blamed = sum(answer.by_controller for answer in answers.by_site)
    if blamed:
        sentences.append(f"At {blamed:,} of them, it is the controller that breaks it.")
    return " ".join(sentences)


def failed_controllers(found: list[Answers]) -> list[str]:
    """Return the controllers for which a run that failed left some bus with no answer."""
    return [
        answers.case.controller
        for answers in found
        if any(answer.violation and answer.violation.limit == "failure" for answer in answers.by_site)
    ]


def _added_unit(plan: BusPlan) -> str:
    """Return a sentence on what the added unit is like."""
    der = plan.der
    settings = plan.wide.settings
    if isinstance(der, FlexibleLoad):
        profile = settings.profiles[der.profile]
        is_firm = isinstance(profile, ConstantProfile) and profile.value == 1
        draws = "draws its rating at all times" if is_firm else f'follows the profile "{der.profile}"'
        floor = (
            "cannot be dimmed"
            if der.min_kw is None
            else f"can be dimmed to {der.min_kw / der.rating_kw:.0%} of its rating"
        )
        return (
            f"The added load has a power factor of {der.power_factor:g}, {floor}, and {draws}; "
            f"profiles.{ADDED} gives it another profile."
        )
    inverter = f"an inverter of {(der.inverter_kva or der.rating_kw) / der.rating_kw:.3g} times its rating"
    reactive = inverter if der.capability == "circle" else f"a power factor of down to {der.power_factor:g}"
    weather = "random weather" if isinstance(settings.profiles.get(der.profile), StochasticProfile) else "profile"
    return (
        f'The added unit has {reactive}, and follows the {weather} "{der.profile}"; profiles.{ADDED} gives it another.'
    )


def assumptions(plan: BusPlan) -> list[str]:
    """Return sentences on the added unit, on the keys that the study set, and on how it judged the limits."""
    found = [
        _added_unit(plan),
        "Each answer was checked on every row. Smaller sizes are assumed to hold too. Answers do not add up.",
        *findings.what_was_set(plan.plan),
    ]
    if plan.wide.fleet.limits_export and not plan.plan.growth.of_load:
        found.append(
            "An export limit holds for a whole site, and what it holds back counts as curtailed. So a bus whose units "
            "already reach their limit may get 0, whatever the network could take."
        )
    if plan.wide.settings.objective.mean_s:
        found.append("The limits were judged as objective.mean_s says.")
    return found


def cautions(plan: BusPlan, found: list[Answers]) -> list[str]:
    """Return the warnings that a reader needs before trusting the answers."""
    feeder = plan.wide.grid.true
    rated = np.isfinite(feeder.rating[feeder.lines])
    ideal = feeder.ideal[feeder.lines]
    unchecked = unchecked_branches(int(rated.sum()), int((~rated & ~ideal).sum()))
    texts = [plan.stopped] if plan.stopped else []
    texts += findings.existing_caution(found[0].nothing_added)
    untried = [answers.case.controller for answers in found if not answers.nothing_added.holds]
    if untried:
        texts.append(f"With {', '.join(untried)}, the scenario does not hold with nothing added, so no bus was tried.")
    if all(answer.violation is None for answers in found for answer in answers.by_site):
        need = "draws power" if plan.plan.growth.of_load else "has sun"
        texts.append(f"No limit was reached at any bus. Check that the added unit {need}: time.start and the profiles.")
    return [*texts, *([unchecked] if unchecked else []), *findings.scenario_cautions(plan.plan)]
