"""Write the figures and tables of the reproduction to files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from matplotlib.figure import Figure

from cosim.files.output import write_csv
from cosim.report.figure_style import drawing
from cosim.studies.reproduce import figures
from cosim.studies.reproduce.claims import TIMING_NOTE, judge, timing_table
from cosim.studies.reproduce.experiments import Runs

#: The notes in the titles of the figures that show the reference.
_REFERENCE_NOTE = "The reference is what the controller aims at. On AC it is not the true optimum."
_TRAJECTORY_NOTE = (
    f". The broad pale lines are the reference, and the scales leave out the start-up.\n{_REFERENCE_NOTE}"
)


def publish(runs: Runs, folder: Path) -> list[list[str]]:
    """Write each figure as PNG and SVG and each table as CSV, and return the table of claims.

    Parameters
    ----------
    runs
        The experiments, as `run_all` returns them.
    folder
        The folder to write into.
    """
    linear = runs["linear"]
    timing = timing_table(linear)

    @contextlib.contextmanager
    def page(name: str, title: str, height: float) -> Iterator[Figure]:
        """Open a figure that is `height` inches tall, and save it under `name` when the block ends."""
        with drawing(folder / f"{name}.png", folder / f"{name}.svg", size=(10, height)) as figure:
            figure.suptitle(title, x=0.01, horizontalalignment="left")
            yield figure

    with page("fig02_topology", "Fig. 2. The IEEE 33-bus feeder and its units", 3.5) as figure:
        figures.topology(figure, linear["pc"])
    with page("fig03_profiles", "Fig. 3. Available power and load", 5.5) as figure:
        figures.profiles(figure, linear["pc"])
    with page("fig04_trajectories", "Fig. 4. Normal conditions" + _TRAJECTORY_NOTE, 8.5) as figure:
        figures.trajectories(figure, runs, "pc")
    with page("fig05_errors", f"Fig. 5. Errors against the reference\n{_REFERENCE_NOTE}", 5.5) as figure:
        figures.errors(figure, runs)
    with page("fig06_algorithms", f"Fig. 6. Non-iterative and iterative algorithms\n{_REFERENCE_NOTE}", 5.5) as figure:
        figures.algorithms(figure, runs)
    title = "Fig. 7. Estimated and fixed sensitivities, against each plant's true optimum. The panels' scales differ."
    with page("fig07_sensitivities", title, 5.5) as figure:
        figures.sensitivities(figure, runs)
    with page("fig08_outage", "Fig. 8. The outage of PV28" + _TRAJECTORY_NOTE, 8.5) as figure:
        figures.trajectories(figure, runs, "outage")
    with page("fig09_reconfigured", "Fig. 9. The feeder after reconfiguration", 3.5) as figure:
        figures.topology(figure, linear["reconfiguration"])
    with page("fig10_reconfiguration", "Fig. 10. Reconfiguration" + _TRAJECTORY_NOTE, 8.5) as figure:
        figures.trajectories(figure, runs, "reconfiguration")
    with page("table1_times", "Table I. Computation time", 2.6) as figure:
        figures.table(figure, timing, TIMING_NOTE)
    title = "Where the upper voltage limit binds: the paper's step, equation (8), against the default one"
    with page("lost_limit", title, 5.5) as figure:
        figures.lost_limit(figure, runs)
    with page("linear_model_cost", "", 3.4) as figure:
        figures.linear_model_cost(figure, runs)

    claims = judge(linear, runs["ac"])
    for name, rows in (("claims", claims), ("table1_times", timing)):
        write_csv(folder / f"{name}.csv", rows[0], rows[1:])
    return claims
