"""This module has the commands `reproduce`, `sweep` and `capacity`, which make many runs, and `serve`.

It also has the options and the checks of arguments that `trial.py` shares with them.
"""

import os
from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.progress import StudyDisplay, reading_progress
from cosim.cli.scenarios import Overrides, Quiet, ScenarioName
from cosim.cli.terminal import hush_compiling, progress_bar, say, show, show_paragraph, show_table, warn
from cosim.errors import InputError, RunError

Jobs = Annotated[int | None, typer.Option("--jobs", "-j", min=1, help="Local workers [default: one for each core].")]
NoProgress = Annotated[bool, typer.Option("--quiet", "-q", callback=hush_compiling, help="Show no progress.")]
Options = Annotated[
    list[str] | None,
    typer.Option(
        "--option", metavar="PART_OR_FILE", help="Add a row in which these keys override the scenario's; repeatable."
    ),
]
Scheduler = Annotated[str | None, typer.Option(help="The address of a running Dask scheduler.")]


def reproduce(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path("results/paper"),
    seed: Annotated[int, typer.Option(min=0, help="The random seed of the weather and the line errors.")] = 0,
    quiet: NoProgress = False,
) -> None:
    """Repeat the paper's experiments, and judge its claims.

    Each runs on the linear model, as in the paper, and on AC physics.
    """
    from cosim.studies.reproduce import experiments, publish

    with progress_bar("experiments", len(experiments.RUNS), quiet=quiet) as progress:
        runs = experiments.run_all(output, seed, progress)
    show_table(publish.publish(runs, output))
    show(f"\nFigures, tables and archives: {output}")


def sweep(
    file: Annotated[str, typer.Argument(metavar="SWEEP.yaml", help="A sweep file, or a bundled study.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for archives, table and report.")],
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Run a scenario with every combination of some keys' values. Run it again to resume."""
    from cosim.studies.cluster import require_dask
    from cosim.studies.folder import Folder
    from cosim.studies.sweep.execute import execute
    from cosim.studies.sweep.overview import cautions, start_up_note, write_overview
    from cosim.studies.sweep.plan import plan_sweep
    from cosim.studies.sweep.table import table_of

    check_workers(jobs, scheduler)
    require_dask()  # before the plan, which can take minutes
    with reading_progress(quiet=quiet):
        plan = plan_sweep(file, overrides or [])
    warn(plan.notices)
    with Folder(output) as folder:
        due = [run for run in plan.runs if not folder.is_finished(run)]
        if not quiet:
            say(f"{len(plan.runs)} runs: {len(plan.runs) - len(due)} already finished, {len(due)} to do")
        with StudyDisplay(quiet=quiet) as display:
            failures = execute(due, folder, jobs, scheduler, display.report)
        finished = [None if run.name in failures else folder.figures(run) for run in plan.runs]
        table, page = write_overview(plan, finished, failures, output)
    if not quiet:
        medians = table_of(plan, finished)
        for part in medians.for_terminal():
            show_table(part, header=False)
            show("")
        note = f"{medians.key} {start_up_note(finished)}".strip()
        if note:
            show_paragraph(note)
        warn(cautions(plan, finished), "warning")
    show(str(table) if quiet else f"\nTable: {table}\nReport: {page}")
    if failures:
        warn([f"{name}: {failure}" for name, failure in failures.items()], "failed")
        raise RunError(f"{len(failures)} of {len(plan.runs)} runs; the same command tries them again")


def capacity(
    scenario: ScenarioName,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TYPE",
            help="One to compare; repeatable [default: none, droop, pc, the scenario's own and 'best fixed'].",
        ),
    ] = None,
    options: Options = None,
    max_curtailment: Annotated[
        float, typer.Option(help="The share of the energy that may be curtailed, or with --load shed.")
    ] = 0.05,
    load: Annotated[
        bool, typer.Option("--load", help="Grow the units of type: load, in place of PV and wind.")
    ] = False,
    placements: Annotated[
        int | None,
        typer.Option(min=2, max=10_000, metavar="N", help="Place each spread at random N times, and give percentiles."),
    ] = None,
    by_bus: Annotated[
        bool, typer.Option("--by-bus", help="Find how much can be added at each customer's bus instead.")
    ] = False,
    bus: Annotated[
        list[str] | None, typer.Option("--bus", metavar="BUS", help="With --by-bus, only this bus; repeatable.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print a JSON list, with an object for each controller, and bus.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.html", help="Also write a page; with --by-bus, FILE.csv too."),
    ] = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    overrides: Overrides = None,
    quiet: NoProgress = False,
) -> None:
    """Find the hosting capacity for PV and wind, or for load, under each controller.

    The scenario's units are scaled up together until a limit breaks, or too much is curtailed. Ctrl-C gives the table
    so far.
    """
    from cosim.cli.capacity import capacity_by_bus, capacity_of_all_units
    from cosim.studies.capacity.by_bus.plan import Request

    check_workers(jobs, scheduler)
    if output:
        check_page(output)
    if bus and not by_bus:
        raise InputError("--bus names the buses for --by-bus; give that too")
    if by_bus and scheduler:
        raise InputError("--by-bus works on this machine, and cannot use --scheduler")
    if by_bus and placements:
        raise InputError("--by-bus tries each bus in turn, and cannot use --placements")
    if by_bus and options:
        raise InputError(
            "--by-bus cannot use --option; put the option's keys in the scenario, or name it under extends"
        )
    request = Request(
        scenario,
        tuple(bus or ()),
        tuple(controller or ()),
        max_curtailment,
        tuple(overrides or ()),
        tuple(options or ()),
        load,
    )
    if by_bus:
        capacity_by_bus(request, jobs, as_json=as_json, page=output, quiet=quiet)
    else:
        capacity_of_all_units(request, placements or 0, jobs, scheduler, as_json=as_json, page=output, quiet=quiet)


def check_workers(jobs: int | None, scheduler: str | None) -> None:
    """Raise an `InputError` if both a number of local `jobs` and the address of a `scheduler` are given."""
    if jobs and scheduler:
        raise InputError("--jobs starts local workers and --scheduler uses existing ones; give one of the two")


def check_page(path: Path) -> None:
    """Raise an `InputError` if no page can be written at `path`, so that this is known before a long study."""
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"{path}: expected the name of a page, such as study.html")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{path}: cannot be written: {folder} is not a folder that you may write to")


def serve(
    host: Annotated[
        str, typer.Option(help="The address to listen on. The protocol has no authentication.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")] = 5678,
    controller: Annotated[
        list[str] | None, typer.Option(metavar="FILE.py:CLASS", help="Also offer this controller; repeatable.")
    ] = None,
) -> None:
    """Serve controllers to runs in other processes.

    A run reaches them with --set controller.connect=HOST:PORT.
    """
    from cosim.running.controller_server import serve_controllers

    serve_controllers(host, port, controller or [], ready=lambda address: show(f"listening on {address}"), log=say)
