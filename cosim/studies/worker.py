"""This module makes one run of a study, on whichever machine takes it. The pools of `pool.py` call `work`."""

import contextlib
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import h5py
from pydantic import TypeAdapter

from cosim import __version__
from cosim.errors import Diverged, InputError, RunError
from cosim.running.runner import run_directly
from cosim.scenario.load import build_scenario
from cosim.scenario.text.document import read_text
from cosim.scenario.text.yaml_text import dump
from cosim.studies.runs import Run, relocated, source_digest
from cosim.topics.figures import RunMetrics
from grid_models.reuse import reused, reusing

#: This converts a run's metrics to and from the plain data that its archive stores.
FIGURES_AS_DATA = TypeAdapter(RunMetrics)

#: Each copy of an input gets this time of change [s since 1970], since the readers tell a changed file by its time.
_FILE_TIME_S = 1_000_000_000


@dataclass(frozen=True)
class Outcome:
    """An outcome is what a worker hands back from a run: its archive, and its metrics or why it failed."""

    archive: bytes | None  #: the whole file, as far as the run came
    failure: str | None  #: why it did not reach its end
    figures: RunMetrics | None = None  #: of a run that reached its end
    diverged_s: float | None = None  #: when the power flow had no solution, if that was the failure
    by_controller: bool = False  #: whether its setpoints caused that
    at_load_jump: bool = False  #: whether a jump in a load's model caused it instead


@reusing()
def work(job: Run, version: str) -> Outcome:
    """Make a run in a scratch folder, and hand its archive back. A file that the job does not carry is read in place.

    Args:
        job: the run to make.
        version: that of the pc-cosim that planned it.
    """
    if version != __version__:
        return Outcome(None, f"a worker has pc-cosim {__version__}, and this study needs {version}")
    if job.source != source_digest():
        return Outcome(None, "a worker's pc-cosim has other source code than this study's; update it, and start again")
    as_written = dump(job.data)
    with tempfile.TemporaryDirectory(prefix="cosim-") as scratch, _folder_for_inputs(job) as inputs:
        output = Path(scratch) / "run.h5"
        failure = metrics = diverged_s = None
        by_controller = False
        at_load_jump = False
        attributes = {"sweep_key": job.key, "input_sha256": json.dumps(job.inputs), "notices": json.dumps(job.notices)}
        try:
            here = _lay_out(job.files, inputs)
            text = dump(relocated(job.data, lambda path: here.get(path, path))) if here else as_written
            document = read_text(text, job.name, Path(scratch))
            scenario = build_scenario(document, job.scenario_name, compares=False)
            for path, digest in scenario.inputs.items():
                if job.inputs.get(path, digest) != digest:
                    raise InputError(f"{path}: the file changed during the study")
            with run_directly(scenario, output) as result:
                metrics = named(result.figures(job.optimum_rows), job)
                attributes["sweep_figures"] = json.dumps(FIGURES_AS_DATA.dump_python(metrics))
        except Diverged as error:
            failure = str(error)
            diverged_s = error.time_s
            by_controller = error.by_controller
            at_load_jump = error.at_load_jump
        except (InputError, RunError) as error:
            failure = str(error)
        if not output.exists():
            return Outcome(None, failure)
        with h5py.File(output, "r+") as file:  # the archive names the user's files, not the scratch copies
            file["scenario"][()] = as_written
            file.attrs.update(attributes)
        return Outcome(output.read_bytes(), failure, metrics, diverged_s, by_controller, at_load_jump)


def named(metrics: RunMetrics, job: Run) -> RunMetrics:
    """Return a run's `metrics` under the name that the archive of the `job` has in the study's folder.

    The notices are removed, since a study gives them only once.
    """
    return replace(metrics, run=replace(metrics.run, file=f"{job.name}.h5", notices=[]))


@contextlib.contextmanager
def _folder_for_inputs(job: Run) -> Iterator[Path]:
    """Provide an empty folder for one run. Runs with the same inputs get the same path, so a feeder is read once."""
    name = reused("inputs' folder", tuple(job.inputs.items()), lambda: f"cosim-{uuid.uuid4().hex}")
    folder = Path(tempfile.gettempdir(), name)
    try:
        folder.mkdir(mode=0o700)
    except FileExistsError:  # it could not be removed after the last run
        folder = Path(tempfile.mkdtemp(prefix="cosim-"))
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _lay_out(files: dict[str, bytes], scratch: Path) -> dict[str, str]:
    """Write the files in folders like their own, so that each finds those it names, and return their places."""
    places = {}
    for path, content in files.items():
        original = PureWindowsPath(path)  # it splits at either kind of slash
        below_root = [part for part in original.parent.parts[bool(original.anchor) :] if part != ".."]
        folder = scratch.joinpath(original.drive.strip(":\\/"), *below_root)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / original.name).write_bytes(content)
        os.utime(folder / original.name, (_FILE_TIME_S, _FILE_TIME_S))
        places[path] = str(folder / original.name)
    return places
