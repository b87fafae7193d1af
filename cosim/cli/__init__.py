"""This package is the `cosim` command. This module registers its subcommands, and turns errors into exit statuses.

Each command imports what it needs when it runs, so that the others start quickly. A command's docstring is its `--help`
text, and its parameters are described by their own `help`.
"""

import os
import sys
from typing import Annotated

import typer

from cosim import InputError, RunError, __version__
from cosim.cli import results, scenarios, studies, trial
from cosim.cli.terminal import say
from cosim.errors import ON_COMMAND_LINE, check_packages

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (scenarios.run, trial.trial, results.compare, scenarios.check, scenarios.scenarios, scenarios.init):
    app.command()(command)
for other in (results.report, results.export, studies.reproduce, studies.sweep, studies.capacity, studies.serve):
    app.command()(other)


def _show_version(asked: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if asked:
        print(f"pc-cosim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Show tracebacks. Works after a command too.")] = False,
) -> None:
    """Does a DER controller designed on a linear grid model hold up on AC physics?

    Start with `cosim run pv_outage`. Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted.
    """


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit with its status. An error is printed without a traceback, unless `--debug` is given.

    Args:
        arguments: the words after `cosim`. By default they are those of this process.
    """
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console that lacks a character is no reason to fail
    before = ON_COMMAND_LINE.set(True)
    try:
        check_packages()
        app([argument for argument in arguments if argument != "--debug"], prog_name="cosim")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (Exception, KeyboardInterrupt) as error:
        if "--debug" in arguments:
            import traceback

            traceback.print_exc()
        sys.exit(_report_error(error))
    finally:
        ON_COMMAND_LINE.reset(before)


def _report_error(error: BaseException) -> int:
    """Say what went wrong, and return the exit status."""
    if isinstance(error, InputError):
        say(str(error), "red")
        return 2
    if isinstance(error, RunError):
        say(f"failed: {error}", "red")
        if error.archive and str(error.archive) not in str(error):
            say(f"the rows so far are in {error.archive}")
        return 1
    if isinstance(error, KeyboardInterrupt):
        return 130
    say(f"unexpected {type(error).__name__}: {error} (--debug shows where)", "red")
    return 1
