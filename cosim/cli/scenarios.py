"""Commands that take a scenario."""

from pathlib import Path
from typing import Annotated

import typer

import cosim
from cosim.cli.preload import preload
from cosim.cli.results import show_summaries
from cosim.cli.terminal import hush_compiling, progress_bar, say, show, show_table, warn
from cosim.scenario.bundle import bundled, description, is_study, scripts_of

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A YAML file, or a bundled name.")]
Overrides = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key; repeatable.")]
Force = Annotated[bool, typer.Option("--force", help="Replace an existing file.")]
Quiet = Annotated[
    bool,
    typer.Option("--quiet", "-q", callback=hush_compiling, help="Show no progress, and print only the path written."),
]


def run(
    scenario: ScenarioName,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The archive [default: a new name in results/].")
    ] = None,
    overrides: Overrides = None,
    force: Force = False,
    quiet: Quiet = False,
    real_time: Annotated[bool, typer.Option("--real-time", help="Pace the run by the wall clock.")] = False,
) -> None:
    """Run a scenario, archive it, and print how it went."""
    preload()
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
            show_summaries([result.summary()], brief=True)
        show(str(result.path) if quiet else f"\nArchive: {result.path}")


def check(scenario: ScenarioName, overrides: Overrides = None) -> None:
    """Validate a scenario and describe it, without running it."""
    from cosim.scenario.describe import describe

    loaded = cosim.load_scenario(scenario, overrides)
    warn(loaded.notices)
    show(f"{scenario} is valid", bold=True)
    show_table(describe(loaded), header=False)


def scenarios() -> None:
    """List the bundled scenarios and studies."""
    rows = [("Scenarios, for cosim run",), ("Studies, for cosim sweep",)]
    by_kind = [
        [(f"  {name}", description(path)) for name, path in bundled().items() if is_study(name) == study]
        for study in (False, True)
    ]
    show_table([rows[0], *by_kind[0], rows[1], *by_kind[1]])


def init(
    name: Annotated[str, typer.Argument(metavar="NAME", help="One that cosim scenarios lists.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="The copy [default: NAME.yaml].")] = None,
    force: Force = False,
) -> None:
    """Copy a bundled scenario or study out, to edit."""
    from cosim.files.output import replacing

    if name not in bundled():
        raise cosim.InputError(f"{name}: no such bundled scenario; choose from {', '.join(bundled())}")
    output = output or Path(f"{name}.yaml")
    scripts = {output.with_name(script.name): script.read_bytes() for script in scripts_of(bundled()[name])}
    copies = {output: bundled()[name].read_bytes()}
    copies |= {path: text for path, text in scripts.items() if not (path.is_file() and path.read_bytes() == text)}
    for path in copies:
        if path.exists() and not force:
            raise cosim.InputError(f"{path}: the file exists; pass --force to replace it, or -o for another name")
    for path, content in copies.items():
        with replacing(path) as draft:
            draft.write_bytes(content)
        show(str(path))
