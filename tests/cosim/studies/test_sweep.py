import contextlib
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from distributed import Client

import controllers
import cosim
from cosim.scenario.text.bundle import bundled, is_study
from cosim.studies.folder import Folder
from cosim.studies.runs import source_digest
from cosim.studies.sweep.plan import plan_sweep
from cosim.studies.sweep.validity import CLASSES, classify
from cosim.studies.worker import work
from tests.support import assert_same_numbers

TUTORIAL = Path(__file__).parents[3] / "examples/tutorial"
CRASHING = """
import os
class Mine:
    def __init__(self, setup, fault):
        self.fault = fault
    def step(self, observation):
        if self.fault == "crash":
            os._exit(1)
        assert self.fault != "error"
        return observation.now.available, 0 * observation.now.available
"""
KILLED_BY_ITS_FIRST_RUN = """
import os, sys
sys.addaudithook(lambda event, about: event == "pickle.find_class" and about[0].startswith("cosim") and os._exit(9))
"""


def test_every_run_is_validated_before_any_starts(cli, tmp_path):
    (tmp_path / "s.yaml").write_text("scenario: normal\nvary:\n  seed: [1, -2]\n  controller.type: [pc, drop]\n")
    status, _, err = cli("sweep", "s.yaml", "-o", "out")
    assert status == 2
    assert "s.yaml:3: seed: must be" in err
    assert 's.yaml:4: controller.type: "drop"' in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("seed: [1, 1]", "repeated"),
        ("seed: 3", "expected a list"),
        ("seed: {from: 1, to: 1e9}", "over the limit"),
        ("seed: {to: 3}", "a range is"),
    ],
)
def test_mistakes_in_a_sweep_file(tmp_path, vary, message):
    (tmp_path / "s.yaml").write_text(f"scenario: normal\nvary:\n  {vary}\n")
    with pytest.raises(cosim.InputError, match=message):
        plan_sweep(tmp_path / "s.yaml", [])


@pytest.mark.parametrize("study", [name for name in bundled() if is_study(name)])
@pytest.mark.slow
def test_the_bundled_studies_are_valid(study):
    plan = plan_sweep(study, [])
    combinations = math.prod(map(len, plan.axes.values()))
    assert len({run.name for run in plan.runs}) == len({run.key for run in plan.runs}) == combinations > 1


def test_a_worker_needs_none_of_our_files(run, tmp_path):
    folder = shutil.copytree(TUTORIAL, tmp_path / "inputs")
    (folder / "wrapped.py").write_text("from integral import Integral\n")
    (folder / "s.yaml").write_text(
        "scenario: village.yaml\nset: {time.duration_s: 1, controller.type: 'wrapped.py:Integral'}\nvary: {seed: [5]}\n"
    )
    alone = run(folder / "village.yaml", 1, {"seed": 5, "controller.type": f"{folder}/wrapped.py:Integral"})
    (job,) = plan_sweep(folder / "s.yaml", []).runs
    (folder / "sun.csv").write_text((folder / "sun.csv").read_text().replace("912", "913"))
    assert plan_sweep(folder / "s.yaml", []).runs[0].key != job.key
    shutil.rmtree(folder)
    outcome = work(job, cosim.__version__)
    (tmp_path / "back.h5").write_bytes(outcome.archive)
    with cosim.open_result(tmp_path / "back.h5") as back:
        assert_same_numbers(alone, back)
        assert back.scenario == alone.scenario


def test_no_run_is_reused_or_made_after_the_products_source_was_edited(tmp_path, monkeypatch, request):
    source = shutil.copytree(controllers.__path__[0], tmp_path / "controllers", ignore=shutil.ignore_patterns("*.nb?"))
    (tmp_path / "s.yaml").write_text("scenario: normal\nset: {time.duration_s: 0.1}\nvary: {seed: [5]}\n")
    request.addfinalizer(source_digest.cache_clear)

    def planned_in_a_new_process():
        source_digest.cache_clear()
        with monkeypatch.context() as patch:
            patch.setattr(controllers, "__path__", [str(source)])
            source_digest()
        return plan_sweep(tmp_path / "s.yaml", []).runs[0]

    before = planned_in_a_new_process()
    with Folder(tmp_path / "out") as folder:
        assert folder.store(before, work(before, cosim.__version__)) is None
        assert folder.is_finished(planned_in_a_new_process())
        with (source / "protocol.py").open("a") as edited:
            edited.write("EDITED = True\n")
        assert not folder.is_finished(planned_in_a_new_process())
    assert "other source code" in work(before, cosim.__version__).failure


def test_a_local_sweep_survives_failed_runs_and_resumes(cli, tmp_path):
    (tmp_path / "mine.py").write_text(CRASHING)

    def sweep(faults):
        (tmp_path / "s.yaml").write_text(
            "scenario: normal\nset: {time.duration_s: 0.2, controller.type: 'mine.py:Mine'}\n"
            f"vary: {{controller.options.fault: {faults}}}\n"
        )
        return cli("sweep", "s.yaml", "-o", "out", "-j", "1")

    status, _, err = sweep(["crash", "none", "error", "other"])
    assert status == 1, err
    assert "fault=crash: its worker died" in err
    assert pd.read_csv(tmp_path / "out/summary.csv").status.tolist() == ["failed", "complete", "failed", "complete"]
    assert "fault=error failed" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert (tmp_path / "out/controller.options.fault=error.failed.h5").exists()
    finished = tmp_path / "out/controller.options.fault=none.h5"
    written = finished.stat().st_mtime_ns
    status, _, err = sweep(["none", "other"])
    assert status == 0
    assert "2 already finished, 0 to do" in err
    assert finished.stat().st_mtime_ns == written


def test_on_a_scheduler_without_pc_cosim_and_with_one_of_two_workers_killed(cli, run, tmp_path):
    (tmp_path / "s.yaml").write_text("scenario: normal\nset: {time.duration_s: 1}\nvary: {seed: [1, 2, 3]}\n")
    contact = tmp_path / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact]
    with contextlib.ExitStack() as stack:

        def start(before, *arguments):
            command = [sys.executable, "-c", f"{before}\nfrom dask.__main__ import main; main()", *arguments, *local]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("import sys; sys.modules['cosim'] = None", "scheduler", "--port", "0")
        worker = ["worker", "--no-nanny", "--nthreads", "1"]
        start("", *worker)
        victim = start(KILLED_BY_ITS_FIRST_RUN, *worker)
        client = stack.enter_context(Client(scheduler_file=str(contact), timeout=100))
        client.wait_for_workers(2, timeout=100)
        assert cli("sweep", "s.yaml", "-o", "out", "--scheduler", client.scheduler.address)[0] == 0
        assert victim.wait(timeout=10) == 9
    assert pd.read_csv(tmp_path / "out/summary.csv").status.tolist() == ["complete"] * 3
    assert_same_numbers(run("normal", 1, {"seed": 2}), cosim.open_result(tmp_path / "out/seed=2.h5"))


@pytest.mark.parametrize(
    ("der_scale", "load_scale", "expected"),
    [
        (0.5, 0.5, "the linear model is safe"),
        (2.5, 0.4, "safe, but wasteful"),
        (0.5, 1.25, "only feedback saves it"),
        (0.1, 2, "limits break anyway"),
    ],
)
def test_the_classes_of_the_validity_map(run, der_scale, load_scale, expected):
    grid = {"der_scale": der_scale, "load_scale": load_scale, "base_mva": 1, "reactance_sigma_ohm": 0}
    finished = [
        [run("normal", 3, {"grid": grid, "controller": {"sensitivities": "rated", "feedback": on}}).figures()]
        for on in (False, True)
    ]
    assert CLASSES[classify(*finished)[0]][0] == expected
