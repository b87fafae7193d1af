"""This module has the command `cosim trial`, which runs the study in `cosim.studies.trial` and prints its answers."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cosim.cli.progress import StudyDisplay, reading_progress
from cosim.cli.scenarios import Overrides, ScenarioName
from cosim.cli.studies import Jobs, NoProgress, Options, Scheduler, check_page, check_workers
from cosim.cli.terminal import say, show, show_paragraph, show_table, show_topics, warn
from cosim.errors import RunError

if TYPE_CHECKING:
    from cosim.studies.trial.study import Trial


def trial(
    scenario: ScenarioName,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TYPE", help="One to try beside none; repeatable [default: droop, pc and the scenario's own]."
        ),
    ] = None,
    options: Options = None,
    conditions: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_FILE", help="Field conditions; repeatable [default: perfect, lab, scada and meters]."
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, max=1000, help="How many random seeds of weather, noise and lost messages.")
    ] = 3,
    no_delay_search: Annotated[
        bool, typer.Option("--no-delay-search", help="Do not search for the longest delay, which takes most runs.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON list, with an object for each controller and conditions.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.html", help="Also write a page with charts.")
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    quiet: NoProgress = False,
) -> None:
    """Find whether each controller will survive the field.

    The scenario's hardest moments are replayed in short time steps, with delayed and inaccurate measurements. Ctrl-C
    gives the table so far, and the same command then resumes.
    """
    from cosim.studies.driver import StudyDriver
    from cosim.studies.folder import folder_until_done
    from cosim.studies.trial import findings, tables
    from cosim.studies.trial.page import write_trial_page
    from cosim.studies.trial.plan import plan_trial
    from cosim.studies.trial.study import run_trial

    check_workers(jobs, scheduler)
    if output:
        check_page(output)
    with reading_progress(quiet=quiet):
        plan = plan_trial(scenario, controller or [], conditions or [], seeds, overrides or [], options or [])
    warn(plan.notices)
    most_at_once = len(plan.pairings) * len(plan.seeds)
    with (
        StudyDisplay(quiet=quiet) as display,
        folder_until_done("trial", [pairing.template for pairing in plan.pairings]) as folder,
        StudyDriver(jobs, scheduler, most_at_once, folder=folder, report=display.report) as driver,
    ):

        def show_main_table(so_far: "Trial") -> None:
            display.hide()
            if not as_json:
                _show_main_table(so_far)

        found = run_trial(
            plan,
            driver,
            delay_search=not no_delay_search,
            on_cell=lambda row: display.answer_row(tables.main_table(row), naming_columns=2),
            on_main_table=show_main_table,
        )
        display.hide()
        if as_json:
            print(json.dumps(tables.records(found), indent=2, allow_nan=False))
        else:
            _show_link_and_reasons(found)
        if driver.reused:
            warn([f"{driver.reused} run(s) were taken from a trial that was stopped."])
        warn(findings.assumptions(found))
        warn(findings.cautions(found), "warning")
        if output:
            write_trial_page(found, driver, output)
            (say if as_json else show)(f"\nReport: {output}")
        if driver.interrupted:
            raise KeyboardInterrupt  # within the block, so that the folder stays
    if all(each.violations == ["failure"] for cell in found.cells for each in cell.replays):
        raise RunError("nothing was tried, since every run failed")


def _show_main_table(found: "Trial") -> None:
    """Print what was tried, and the table of each controller under each of the field conditions."""
    from cosim.studies.trial import findings, tables

    show_paragraph(findings.question(found))
    show("")
    show_table(tables.main_table(found))


def _show_link_and_reasons(found: "Trial") -> None:
    """Print the table of the link's delays and outages, why each controller did not hold, and what was not tried."""
    from cosim.studies.trial import findings, tables

    link_table = tables.link_table(found)
    if link_table:
        show("")
        show_paragraph(findings.LINK_KEY)
        show("")
        show_table(link_table)
    show("")
    paragraphs = {name: " ".join(findings.reasons(cells)) for name, cells in found.by_controller.items()}
    show_topics(
        {name: text for name, text in paragraphs.items() if text} | {"Not tried": " ".join(findings.not_tried(found))}
    )
