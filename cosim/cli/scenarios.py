"""This module has the commands that run, check, list and start scenarios: `run`, `check`, `scenarios` and `init`."""

import gc
import sys
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.cli.progress import reading_progress
from cosim.cli.results import Details, show_figures
from cosim.cli.terminal import hush_compiling, progress_bar, say, show, show_table, warn
from cosim.scenario.text.bundle import bundled, description, files_beside, is_study, parts

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A YAML file, or a bundled name.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key; repeatable.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing file.")]
Quiet = Annotated[
    bool,
    typer.Option("--quiet", "-q", callback=hush_compiling, help="Show no progress, and print only the path written."),
]

#: The modules that import all the libraries that a run needs.
_MODULES = ("cosim.scenario.load", "cosim.running.runner")


def run(
    scenario: ScenarioName,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The archive [default: a new name in results/].")
    ] = None,
    overrides: Overrides = None,
    force: Force = False,
    quiet: Quiet = False,
    real_time: Annotated[bool, typer.Option("--real-time", help="Pace the run by the wall clock.")] = False,
    details: Details = False,
) -> None:
    """Run a scenario, archive it, and print whether the limits held on AC."""
    preload()
    with reading_progress(quiet=quiet):
        loaded = cosim.load_scenario(scenario, overrides)
    warn(loaded.notices)
    try:
        with progress_bar(loaded.name, loaded.settings.time.ticks, quiet=quiet) as progress:
            result = cosim.run(loaded, output, force=force, real_time=real_time, progress=progress)
    except cosim.Interrupted as interrupted:
        say(f"{interrupted}; the rows so far are in {interrupted.archive}", "yellow")
        raise
    with result:
        if not quiet:
            show_figures([result.figures()], details=details)
        show(str(result.path) if quiet else f"\nArchive: {result.path}")


def check(scenario: ScenarioName, overrides: Overrides = None) -> None:
    """Validate a scenario and describe it, after trying its first step."""
    from cosim.loop.first_step import try_first_step
    from cosim.scenario.describe import base_case_standing, describe

    with reading_progress():
        loaded = cosim.load_scenario(scenario, overrides)
    warn(loaded.notices)
    try_first_step(loaded)
    standing = base_case_standing(loaded)
    understood = describe(loaded)
    show(f"{scenario} {standing}", bold=True)
    show_table(understood, header=False)


def scenarios() -> None:
    """List the bundled scenarios, parts and studies."""
    groups = {
        "Scenarios, for cosim run": {name: path for name, path in bundled().items() if not is_study(name)},
        "Parts, for extends": parts(),
        "Studies, for cosim sweep": {name: path for name, path in bundled().items() if is_study(name)},
    }
    rows: list[tuple[str, ...]] = []
    for heading, files in groups.items():
        rows += [(heading,), *((f"  {name}", description(path)) for name, path in files.items())]
    show_table(rows)


def init(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A bundled name, as cosim scenarios lists.")
    ] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The new file [default: NAME.yaml].")] = None,
    force: Force = False,
    feeder: Annotated[
        str | None, typer.Option("--feeder", metavar="FILE_OR_NAME", help="Write a first scenario for this feeder.")
    ] = None,
) -> None:
    """Copy a bundled scenario, part or study to a file that you can edit, or write a first scenario for your feeder."""
    from cosim.files.output import replacing

    if name is not None and feeder is None:
        files = _bundled_files_to_copy(name, output or Path(f"{name}.yaml"))
    elif name is None and feeder is not None:
        from cosim.scenario.starter import starter, starter_name

        output = output or starter_name(feeder)
        with reading_progress():
            files = {output: starter(feeder, output).encode()}
    else:
        raise cosim.InputError("give either a NAME that cosim scenarios lists, or --feeder FILE_OR_NAME")
    for path in files:
        if path.exists() and not force:
            raise cosim.InputError(f"{path}: the file exists; pass --force to replace it, or -o for another name")
    for path, content in files.items():
        with replacing(path) as draft:
            draft.write_bytes(content)
        show(str(path))


def _bundled_files_to_copy(name: str, output: Path) -> dict[Path, bytes]:
    """Return the content of each file to write: a bundled file, and the scripts that it needs beside it.

    A script that is already there with the same content is left out.
    """
    known = bundled() | parts()
    if name not in known:
        raise cosim.InputError(
            f"{name}: no such bundled scenario; choose from {', '.join(known)}. A feeder goes after --feeder"
        )
    needed = {output.with_name(file.name): file.read_bytes() for file in files_beside(known[name])}
    missing = {path: text for path, text in needed.items() if not (path.is_file() and path.read_bytes() == text)}
    return {output: known[name].read_bytes()} | missing


def preload() -> None:
    """Import all that a run needs, and exempt it from garbage collection.

    The libraries make half a million objects that live as long as the process. Searching them for garbage, while they
    load, during the run and at exit, takes over a second. What is made later, as by a user's controller, is collected
    as usual.
    """
    if all(name in sys.modules for name in _MODULES) or not gc.isenabled():
        return
    gc.disable()
    try:
        for name in _MODULES:
            import_module(name)
        gc.freeze()
    finally:
        gc.enable()
