"""Commands that make many runs, or serve them."""

from pathlib import Path
from typing import Annotated

import typer

from cosim.cli.scenarios import Overrides, Quiet
from cosim.cli.terminal import progress_bar, say, show, show_table, warn
from cosim.errors import InputError, RunError


def reproduce(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path("results/paper"),
    seed: Annotated[int, typer.Option(min=0, help="Draws the weather and the line errors.")] = 0,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Repeat the paper's experiments on the linear plant and on AC, and judge its claims."""
    from cosim.studies.reproduce import experiments, publish

    with progress_bar("experiments", len(experiments.RUNS), quiet=quiet) as progress:
        runs = experiments.run_all(output, seed, progress)
    show_table(publish.publish(runs, output))
    show(f"\nFigures, tables and archives: {output}")


def sweep(
    file: Annotated[str, typer.Argument(metavar="SWEEP.yaml", help="A sweep file, or a bundled study.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for archives, table and report.")],
    jobs: Annotated[
        int | None, typer.Option("--jobs", "-j", min=1, help="Local workers [default: one a usable core].")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="The address of a running Dask scheduler.")] = None,
    overrides: Overrides = None,
    quiet: Quiet = False,
) -> None:
    """Run every combination of the values given. Run it again to resume."""
    from cosim.studies.sweep.execute import Folder, execute
    from cosim.studies.sweep.overview import loading_cautions, overview, write_overview
    from cosim.studies.sweep.plan import plan_sweep

    if jobs and scheduler:
        raise InputError("--jobs starts local workers and --scheduler uses existing ones; give one of the two")
    plan = plan_sweep(file, overrides or [])
    warn(plan.notices)
    with Folder(output) as folder:
        due = [run for run in plan.runs if not folder.is_finished(run)]
        if not quiet:
            say(f"{len(plan.runs)} runs: {len(plan.runs) - len(due)} already finished, {len(due)} to do")
        with progress_bar(plan.name, len(due), quiet=quiet or not due) as progress:
            failures = execute(due, folder, jobs, scheduler, progress)
        summaries = [folder.summary(run, failures.get(run.name)) for run in plan.runs]
        table, page = write_overview(plan, summaries, output)
    if not quiet:
        show_table(overview(plan, summaries))
        warn(loading_cautions(plan, summaries), "warning")
    show(str(table) if quiet else f"\nTable: {table}\nReport: {page}")
    if failures:
        warn([f"{name}: {failure}" for name, failure in failures.items()], "failed")
        raise RunError(f"{len(failures)} of {len(plan.runs)} runs; the same command tries them again")


def serve(
    host: Annotated[
        str, typer.Option(help="The address to listen on. The protocol has no authentication.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free port.")] = 5678,
    controller: Annotated[
        list[str] | None, typer.Option(metavar="FILE.py:CLASS", help="Also offer this controller; repeatable.")
    ] = None,
) -> None:
    """Run controllers as a remote mosaik simulator, for `controller.connect`."""
    from cosim.running.server import serve_controllers

    serve_controllers(host, port, controller or [], ready=lambda address: show(f"listening on {address}"), log=say)
