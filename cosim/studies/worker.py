"""One run of a sweep, on whichever machine takes it."""

import json
import tempfile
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
from cosim.topics.figures import Figures

FIGURES_AS_DATA = TypeAdapter(Figures)


@dataclass(frozen=True)
class Outcome:
    archive: bytes | None
    failure: str | None
    figures: Figures | None = None  #: of a run that reached its end
    diverged_s: float | None = None  #: when the power flow had no solution, if that was the failure
    by_controller: bool = False  #: whether its setpoints caused that


def work(job: Run, version: str) -> Outcome:
    """Lay the inputs out in a scratch folder, run, and hand the archive back.

    A file that the job does not carry is read in place, so that a feeder is parsed once for many runs.
    """
    if version != __version__:
        return Outcome(None, f"a worker has pc-cosim {__version__}, and this sweep needs {version}")
    if job.source != source_digest():
        return Outcome(None, "a worker's pc-cosim has other source code than this study's; update it, and start again")
    with tempfile.TemporaryDirectory(prefix="cosim-") as scratch:
        output = Path(scratch) / "run.h5"
        failure = figures = diverged_s = None
        by_controller = False
        attributes = {"sweep_key": job.key, "input_sha256": json.dumps(job.inputs), "notices": json.dumps(job.notices)}
        try:
            here = _lay_out(job.files, Path(scratch))
            document = read_text(dump(relocated(job.data, lambda path: here.get(path, path))), job.name, Path(scratch))
            scenario = build_scenario(document, job.scenario_name)
            for path, digest in scenario.inputs.items():
                if job.inputs.get(path, digest) != digest:
                    raise InputError(f"{path}: the file changed during the study")
            with run_directly(scenario, output) as result:
                figures = named(result.figures(job.optimum_rows), job)
                attributes["sweep_figures"] = json.dumps(FIGURES_AS_DATA.dump_python(figures))
        except Diverged as error:
            failure, diverged_s, by_controller = str(error), error.time_s, error.by_controller
        except (InputError, RunError) as error:
            failure = str(error)
        if not output.exists():
            return Outcome(None, failure)
        with h5py.File(output, "r+") as file:  # the archive names the user's files, not the scratch copies
            file["scenario"][()] = dump(job.data)
            file.attrs.update(attributes)
        return Outcome(output.read_bytes(), failure, figures, diverged_s, by_controller)


def named(figures: Figures, job: Run) -> Figures:
    """With the archive's name in the study's folder, and without the notices, which a study gives once."""
    return replace(figures, run=replace(figures.run, file=f"{job.name}.h5", notices=[]))


def _lay_out(files: dict[str, bytes], scratch: Path) -> dict[str, str]:
    """Write the files in folders like their own, so that each finds those it names, and return their places."""
    places = {}
    for path, content in files.items():
        original = PureWindowsPath(path)  # it splits at either kind of slash
        below_root = [part for part in original.parent.parts[bool(original.anchor) :] if part != ".."]
        folder = scratch.joinpath("inputs", original.drive.strip(":\\/"), *below_root)
        folder.mkdir(parents=True, exist_ok=True)
        (folder / original.name).write_bytes(content)
        places[path] = str(folder / original.name)
    return places
