"""Writing the figures and tables of the reproduction."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from cosim.files.output import write_csv
from cosim.report.figure_style import drawing
from cosim.studies.reproduce import figures
from cosim.studies.reproduce.claims import judge, timing_table
from cosim.studies.reproduce.experiments import Runs

_PALE = " (the broad pale lines are the optimum)"


def publish(runs: Runs, folder: Path) -> list[list[str]]:
    """Write everything as PNG and SVG, or CSV, and return the table of claims."""
    linear, timing = runs["linear"], timing_table(runs["linear"])
    pages: list[tuple[str, str, float, Callable[[Figure], None]]] = [
        (
            "fig02_topology",
            "Fig. 2. The IEEE 33-bus feeder and its units",
            3.5,
            lambda f: figures.topology(f, linear["pc"]),
        ),
        ("fig03_profiles", "Fig. 3. Available power and load", 5.5, lambda f: figures.profiles(f, linear["pc"])),
        ("fig04_trajectories", "Fig. 4. Normal conditions" + _PALE, 8.5, lambda f: figures.trajectories(f, runs, "pc")),
        ("fig05_errors", "Fig. 5. Errors against the reference", 5.5, lambda f: figures.errors(f, runs)),
        (
            "fig06_algorithms",
            "Fig. 6. Non-iterative and iterative algorithms",
            5.5,
            lambda f: figures.algorithms(f, runs),
        ),
        (
            "fig07_sensitivities",
            "Fig. 7. Estimated and fixed sensitivities, against each plant's true optimum",
            5.5,
            lambda f: figures.sensitivities(f, runs),
        ),
        ("fig08_outage", "Fig. 8. The outage of PV28" + _PALE, 8.5, lambda f: figures.trajectories(f, runs, "outage")),
        (
            "fig09_reconfigured",
            "Fig. 9. The feeder after reconfiguration",
            3.5,
            lambda f: figures.topology(f, linear["reconfiguration"]),
        ),
        (
            "fig10_reconfiguration",
            "Fig. 10. Reconfiguration" + _PALE,
            8.5,
            lambda f: figures.trajectories(f, runs, "reconfiguration"),
        ),
        (
            "table1_times",
            "Table I. Computation time (ours includes estimation)",
            2.0,
            lambda f: figures.table(f, timing),
        ),
        ("linear_model_cost", "", 3.4, lambda f: figures.story(f, runs)),
    ]
    for name, title, height, draw in pages:
        with drawing(folder / f"{name}.png", folder / f"{name}.svg", size=(10, height)) as figure:
            figure.suptitle(title, x=0.01, horizontalalignment="left")
            draw(figure)
    claims = judge(linear, runs["ac"])
    for name, rows in (("claims", claims), ("table1_times", timing)):
        write_csv(folder / f"{name}.csv", rows[0], rows[1:])
    return claims
