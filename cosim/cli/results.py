"""This module has the commands that read the archives of finished runs: `compare`, `report` and `export`."""

import contextlib
import glob
import json
from pathlib import Path
from typing import Annotated, Any

import typer

import cosim
from cosim.cli.terminal import show, show_paragraph, show_table, show_topics, warn

Archives = Annotated[
    list[Path], typer.Argument(metavar="FILE.h5", help="Archives from cosim run; * and ? match several.")
]
OptimumRows = Annotated[
    int | None,
    typer.Option(min=0, help="Rows at which to solve for the true AC optimum [default: 12, or 0 over 600 buses]."),
]
Details = Annotated[bool, typer.Option("--details", help="Print the whole verdict, and every figure.")]

#: The colour of a verdict, by whether the limits held. None means that they were not judged.
_COLOURS = {True: "green", False: "red", None: "yellow"}


def compare(
    files: Archives,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list, with an object for each run.")] = False,
    csv: Annotated[Path | None, typer.Option(help="Also write a CSV table, with a row for each run.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Also draw a figure (.png, .svg or .pdf).")] = None,
    optimum_rows: OptimumRows = None,
    details: Details = False,
) -> None:
    """Give each run's verdict, and their figures side by side."""
    from cosim.files.output import write_records
    from cosim.report.summary import flatten, summary_of

    with contextlib.ExitStack() as stack:
        results, runs = _open_all(stack, files, optimum_rows)
        summaries = [summary_of(metrics) for metrics in runs]
        if csv:
            write_records(csv, [flatten(summary) for summary in summaries])
        if plot:
            from cosim.report.plot import plot_comparison

            plot_comparison(results, runs, plot)
    if as_json:
        print(json.dumps(summaries, indent=2, allow_nan=False))
    else:
        show_figures(runs, details=details)


def report(
    files: Archives,
    output: Annotated[Path, typer.Option("--output", "-o", help="The page to write.")] = Path("report.html"),
    optimum_rows: OptimumRows = None,
) -> None:
    """Write the runs' verdicts and charts as one HTML page that works offline."""
    from cosim.report.page import write_report

    with contextlib.ExitStack() as stack:
        write_report(*_open_all(stack, files, optimum_rows), output)
    show(str(output))


def export(
    file: Annotated[Path, typer.Argument(metavar="FILE.h5", help="An archive from cosim run.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")],
    bus: Annotated[
        list[str] | None, typer.Option(help="Keep only this bus's column of the matrices; repeatable.")
    ] = None,
) -> None:
    """Write a run's time series and its sensitivity matrices as CSV tables."""
    from cosim.report import export as exporting
    from cosim.topics.loading.figures import NOT_RECORDED

    with cosim.open_result(file) as result:
        if result.status != "complete":
            warn([f"{file} is partial ({result.status})"], "warning")
        if "line/current_a" not in result.series:
            warn([NOT_RECORDED])
        if not bus and result.feeder.n_buses > exporting.MOST_MATRIX_BUSES:
            warn([f"with over {exporting.MOST_MATRIX_BUSES:,} buses the matrices are left out; --bus picks columns"])
        for path in exporting.export(result, output, bus or ()):
            show(str(path))


def _open_all(stack: contextlib.ExitStack, files: list[Path], optimum_rows: int | None) -> tuple[list[Any], list[Any]]:
    """Open the archives on a `stack`, and return their results and their metrics. Warn of what hinders a comparison."""
    from cosim.archive.start_up import with_common_start_up
    from cosim.report.side_by_side import cautions
    from cosim.topics.figures import figures_of

    opened = [stack.enter_context(cosim.open_result(file)) for pattern in files for file in _matching_files(pattern)]
    results = with_common_start_up(opened)
    runs = [figures_of(result, optimum_rows) for result in results]
    warn(list(cautions(runs)), "warning")
    return results, runs


def _matching_files(pattern: Path) -> list[Path]:
    """Return the files that a pattern with `*` or `?` stands for, since Windows' shells do not expand it.

    The name of a file that exists is never taken as a pattern.
    """
    if not {"*", "?"} & set(str(pattern)) or pattern.exists():
        return [pattern]
    wildcards_only = str(pattern).replace("[", "[[]")
    found = glob.glob(wildcards_only, recursive=True)  # noqa: PTH207 (Path.glob takes no absolute pattern)
    if not found:
        raise cosim.InputError(f"{pattern}: no file matches")
    return sorted(map(Path, found))


def show_figures(runs: list[Any], *, details: bool) -> None:
    """Print each run's verdict, and then a table of the runs side by side.

    Args:
        runs: the `RunMetrics` of each run.
        details: whether to print the whole verdict and every metric, in place of the short forms.
    """
    from cosim.report.side_by_side import titles
    from cosim.report.table import sections, short_table
    from cosim.report.verdict import in_brief

    several = len(runs) > 1
    verdicts, shared = in_brief(runs)
    for title, words in zip(titles(runs), verdicts, strict=True):
        show_paragraph(f"{title}: " * several + words.limits, bold=True, fg=_COLOURS[words.held])
        show_topics(words.details if details else words.notes)
        show("")
    if shared and not details:
        show("Of every run:", bold=True)
        show_topics(shared)
        show("")
    rows = [["", *titles(runs)]] if several else []
    rows += [[label, *cells] for label, cells in short_table(runs)]
    for heading, lines in sections(runs) if details else ():
        rows += [[heading], *([f"  {label}", *cells] for label, cells in lines)]
    show_table(rows, header=several)
