"""Reading archives, old and damaged ones too."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import cosim


def test_files_that_are_not_archives(cli, eventful, tmp_path):
    (tmp_path / "text.h5").write_text("hello")
    (tmp_path / "cut.h5").write_bytes(eventful.path.read_bytes()[:200_000])
    h5py.File(tmp_path / "foreign.h5", "w").close()
    for name in ("newer", "gutted"):
        shutil.copy(eventful.path, tmp_path / f"{name}.h5")
    with h5py.File("newer.h5", "r+") as newer, h5py.File("gutted.h5", "r+") as gutted:
        newer.attrs["format_version"] = 2
        del gutted["der/p_kw"]
    causes = {
        "text": "not an HDF5",
        "cut": "truncated",
        "foreign": "not a pc-cosim",
        "newer": "format 2",
        "gutted": "damaged",
        "absent": "no such file",
    }
    for name, cause in causes.items():
        status, _, err = cli("compare", f"{name}.h5")
        assert status == 2
        assert err.startswith(f"{name}.h5: ")
        assert cause in err


def test_a_stored_format_1_archive_opens_whole_and_its_scenario_runs_again(cli, run, tmp_path):
    stored = Path(__file__).parents[2] / "release/fcd83ee/format1.h5"
    with cosim.open_result(stored) as result:
        assert {len(result[name]) for name in result.series} == {10}
        assert result.summary()["voltage"]["lowest_pu"] == result["bus/v_ac_pu"].min().min()
        (tmp_path / "stored.yaml").write_text(result.scenario, encoding="utf-8")
        again = run(tmp_path / "stored.yaml", 2)
        np.testing.assert_allclose(again.array("bus/v_ac_pu", -1), result.array("bus/v_ac_pu", -1), atol=1e-4)
    assert cli("report", stored)[0] == cli("export", stored, "-o", "out")[0] == 0


@pytest.mark.parametrize("name", ["bus/v_pu", "bus", "totals/value"])
def test_a_wrong_name_is_not_the_archives_fault(eventful, name):
    with pytest.raises(cosim.InputError, match=f"has no dataset named {name}$"):
        eventful.array(name)


@pytest.mark.parametrize("rows", [-1, slice(None, None, -7), slice(9, 3), slice(3, 9, -1), slice(-20, 999, 3)])
def test_rows_are_picked_as_numpy_picks_them(eventful, rows):
    np.testing.assert_array_equal(eventful.array("der/p_kw", rows), eventful.array("der/p_kw")[rows], strict=True)
