"""What differs on Windows: the shell expands no pattern, and an open file cannot be replaced."""

import errno
import json
import shutil
from pathlib import Path

import pytest

import cosim
from cosim.studies.folder import Folder
from cosim.studies.runs import pack
from cosim.studies.worker import Outcome

STORED = Path(__file__).parents[2] / "release/fcd83ee/format1.h5"


@pytest.fixture
def held_open(monkeypatch, tmp_path):
    """Makes a file that holds b"earlier", and that cannot be replaced."""
    held, replace = set(), Path.replace

    def refuse_if_held(source, target):
        if Path(target).resolve() in held:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    def hold(name):
        held.add(path := (tmp_path / name).resolve())
        path.write_bytes(b"earlier")
        return path

    monkeypatch.setattr(Path, "replace", refuse_if_held)
    return hold


def test_patterns_are_expanded_by_every_command_that_takes_several_files(cli, tmp_path):
    folder = tmp_path / "runs [1]"
    folder.mkdir()
    for name in ("b.h5", "a.h5", ".draft.h5"):
        shutil.copy(STORED, folder / name)
    for pattern in (folder / "*.h5", "runs [1]/?.h5", "**/*.h5"):
        out = cli("compare", pattern, "--json", "--optimum-rows", 0)[1]
        assert [Path(summary["file"]).name for summary in json.loads(out)] == ["a.h5", "b.h5"]
    assert cli("report", folder / "*.h5", "--optimum-rows", 0)[0] == 0
    assert cli("compare", "*.hdf") == (2, "", "*.hdf: no file matches\n")


def test_a_run_that_cannot_replace_an_open_archive_keeps_both(cli, held_open):
    earlier = held_open("r.h5")
    status, _, err = cli("run", "normal", "-o", "r.h5", "--force", "--set", "time.duration_s=0.1")
    assert status == 1
    assert "r.h5: cannot be replaced: Access is denied; if a program or a Result has it open" in err
    assert "kept whole as r.partial.h5" in err
    assert earlier.read_bytes() == b"earlier"
    with cosim.open_result("r.partial.h5") as result:
        assert (result.status, result.rows) == ("complete", 5)


def test_a_sweep_keeps_both_too_and_goes_on(held_open, tmp_path):
    earlier, run = held_open("seed=1.h5"), pack(cosim.load_scenario("normal"), {"seed": 1}, {})
    with Folder(tmp_path) as folder:
        assert "cannot be replaced" in folder.store(run, Outcome(b"later", None))
    assert earlier.read_bytes() == b"earlier"
    assert (tmp_path / "seed=1.partial.h5").read_bytes() == b"later"


def test_a_table_that_a_spreadsheet_has_open(cli, held_open, tmp_path):
    earlier = held_open("t.csv")
    status, _, err = cli("compare", STORED, "--csv", "t.csv", "--optimum-rows", 0)
    assert status == 2
    assert "has it open, close that" in err
    assert (list(tmp_path.iterdir()), earlier.read_bytes()) == ([tmp_path / "t.csv"], b"earlier")
