"""This module runs the hosting capacity studies of `cosim capacity`, and prints and writes their answers.

The command itself is in `studies.py`, which checks the arguments and imports this module only when it is needed.
"""

import json
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from cosim.cli.progress import StudyDisplay, reading_progress
from cosim.cli.terminal import say, show, show_paragraph, show_table, warn
from cosim.errors import RunError
from cosim.studies.capacity import comparison, findings
from cosim.studies.capacity.by_bus import findings as bus_findings
from cosim.studies.capacity.by_bus.page import write_bus_page
from cosim.studies.capacity.by_bus.plan import Request, plan_by_bus
from cosim.studies.capacity.by_bus.search import Answer
from cosim.studies.capacity.by_bus.study import run_by_bus, useful_workers
from cosim.studies.capacity.page import write_capacity_page
from cosim.studies.capacity.plan import plan_capacity
from cosim.studies.capacity.probe import Probe
from cosim.studies.capacity.study import Study, run_study
from cosim.studies.driver import StudyDriver


def capacity_of_all_units(
    request: Request,
    placements: int,
    jobs: int | None,
    scheduler: str | None,
    *,
    as_json: bool,
    page: Path | None,
    quiet: bool,
) -> None:
    """Find how far the scenario's units can grow together, and print the answers.

    Args:
        request: the scenario, the controllers and the options that were asked for.
        placements: how many times each spread of units is drawn, or 0 without `--placements`.
        jobs: the number of local workers, or None for the default.
        scheduler: the address of a Dask scheduler to use instead, if any.
        as_json: whether to print JSON in place of the tables.
        page: where to write an HTML page, if anywhere.
        quiet: whether to hide the progress.
    """
    with reading_progress(quiet=quiet):
        plan = plan_capacity(
            request.scenario,
            request.controllers,
            request.max_curtailment,
            request.overrides,
            options=request.options,
            placements=placements,
            load=request.load,
        )
    warn(plan.notices)
    display = StudyDisplay(quiet=quiet)
    runs = Counter[str]()

    def show_probe(name: str, probe: Probe) -> None:
        runs[name] += 1
        display.detail(f"{name}, run {runs[name]}: {findings.outcome(probe)}")

    def show_row(row: Study) -> None:
        display.answer_row(findings.table(row), naming_columns=1)

    most_at_once = len(plan.cases) * max(placements - 1, 1)
    with display, StudyDriver(jobs, scheduler, most_at_once, report=display.report) as driver:
        study = run_study(plan, driver, show_probe, show_row)
    warn(findings.assumptions(study))
    if as_json:
        print(json.dumps(findings.records(study), indent=2, allow_nan=False))
    else:
        headline = comparison.headline(study)
        if headline:
            show_paragraph(headline)
            show("")
        show_paragraph(findings.question(study))
        show("")
        show_table(findings.table(study))
        placements_table = comparison.placements_table(study)
        if placements_table:
            show("")
            show_paragraph(comparison.placements_key(study))
            show("")
            show_table(placements_table)
        for name, verdict in findings.verdicts(study).items():
            show("")
            show_paragraph(f"{name}: {verdict}")
    warn(findings.cautions(study), "warning")
    if page:
        write_capacity_page(study, page)
        (say if as_json else show)(f"\nReport: {page}")
    if driver.interrupted:
        raise KeyboardInterrupt
    failed = findings.failed_controllers(study)
    if failed:
        raise RunError(f"no capacity was found for {', '.join(failed)}, since a run failed")


def capacity_by_bus(request: Request, jobs: int | None, *, as_json: bool, page: Path | None, quiet: bool) -> None:
    """Find how much can be added at each bus, and print the answers.

    The arguments are as for `capacity_of_all_units`. With a `page`, a CSV table is written beside it.
    """
    if page:
        bus_findings.check_table_path(page.with_suffix(".csv"))
    with reading_progress(quiet=quiet):
        plan = plan_by_bus(request)
    warn(plan.plan.notices)
    display = StudyDisplay(quiet=quiet)

    def show_answer(answer: Answer) -> None:
        size = bus_findings.size_words(answer)
        display.answer(
            f"bus {answer.site.bus}: added kW {size}; limited by {bus_findings.limit_words(answer, plan.plan.growth)}"
        )

    with display, StudyDriver(jobs, None, useful_workers(plan, jobs), report=display.report) as driver:
        plan, found = run_by_bus(plan, driver, show_answer)
    records = bus_findings.records(plan, found)
    warn(bus_findings.assumptions(plan))
    if as_json:
        print(json.dumps(list(map(asdict, records)), indent=2, allow_nan=False))
    else:
        show_paragraph(bus_findings.question(plan))
        show("")
        show_table(bus_findings.table(plan, found))
        for answers in found:
            show("")
            show_paragraph(f"{answers.case.name}: {bus_findings.summary(answers)}")
    warn(bus_findings.cautions(plan, found), "warning")
    if page:
        table = page.with_suffix(".csv")
        bus_findings.write_table(records, table)
        write_bus_page(plan, found, page)
        (say if as_json else show)(f"\nTable: {table}\nReport: {page}")
    if driver.interrupted:
        raise KeyboardInterrupt
    failed = bus_findings.failed_controllers(found)
    if failed:
        raise RunError(f"some buses have no answer for {', '.join(failed)}, since a run failed")
