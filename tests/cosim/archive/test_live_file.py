"""An archive can be read whoever else has it open, and a healthy one is never called damaged."""

import multiprocessing
import shutil
import subprocess
import sys
import threading

import h5py
import numpy as np
import pytest

import cosim

# Grows a copy of an archive as a run does, a batch for each line of input. Short chunks make HDF5 rebuild its index.
WRITER = """
import sys, h5py, numpy as np
from pathlib import Path
from cosim.archive.layout import SERIES
from cosim.archive.writer import ArchiveWriter
with h5py.File(sys.argv[1]) as model:
    attributes = {key: value for key, value in model.attrs.items() if key not in ("rows", "status")}
widths = {axis: 1 for axis, _ in SERIES.values()}
writer = ArchiveWriter(Path(sys.argv[2]), attributes, {}, widths, list(SERIES), 1)
for batch, _ in enumerate(sys.stdin):
    ticks = 1.0 + np.arange(120 * batch, 120 * (batch + 1))
    rows = {name: ticks[:, None] if axis else ticks for name, (axis, _) in SERIES.items()}
    writer.append({name: values > 0 if SERIES[name][1] == "flag" else values for name, values in rows.items()}, {}, {})
    print(flush=True)
"""


@pytest.fixture
def path(eventful, tmp_path):
    return shutil.copy(eventful.path, tmp_path / "r.h5")


@pytest.mark.parametrize("options", [{}, {"locking": False}, {"locking": True}, {"mode": "r+"}])
def test_a_result_and_plain_h5py_in_either_order(path, options):
    with cosim.open_result(path) as result, h5py.File(path, **options) as file:
        np.testing.assert_array_equal(result.array("bus/v_ac_pu"), file["bus/v_ac_pu"])
    with h5py.File(path, **options) as file:
        with cosim.open_result(path) as result:
            voltages = result.array("bus/v_ac_pu")
        np.testing.assert_array_equal(voltages, file["bus/v_ac_pu"])


def test_while_another_process_writes(path, tmp_path):
    live = tmp_path / "live.h5"
    command = [sys.executable, "-c", WRITER, path, live]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0) as writer:
        results = []
        for _ in range(5):
            writer.stdin.write(b"\n")
            assert writer.stdout.readline()
            with h5py.File(live) as file:
                results.append(cosim.open_result(live))
                assert results[-1].rows == file.attrs["rows"] == 120 * len(results)
            results[-1].array("time_s", 0)  # HDF5 has seen a part of the index, which the next batch outdates
        for result in results:
            with result, h5py.File(live):
                np.testing.assert_array_equal(result.array("time_s"), 1 + np.arange(result.rows))
                np.testing.assert_array_equal(result.array("der/p_kw")[:, 0], 1 + np.arange(result.rows))


def test_a_file_caught_in_the_middle_of_a_write_is_waited_for(path):
    whole = path.read_bytes()
    with path.open("wb", buffering=0) as stream:
        stream.write(whole[:5000])
        rest = threading.Timer(0.05, stream.write, [whole[5000:]])
        rest.start()
        with cosim.open_result(path) as result:
            assert result.rows == 300
        rest.join()


@pytest.mark.parametrize("use", [lambda r: r["time_s"], lambda r: r.buses, lambda r: r.scenario, lambda r: r.summary()])
def test_a_closed_archive_is_called_closed(path, use):
    with cosim.open_result(path) as result:
        result.close()
    with pytest.raises(cosim.InputError, match="has been closed"):
        use(result)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_processes_can_share_a_result(eventful):
    expected = eventful.array("bus/v_ac_pu")

    def read():
        for _ in range(200):
            np.testing.assert_array_equal(eventful.array("bus/v_ac_pu"), expected)

    children = [multiprocessing.get_context("fork").Process(target=read) for _ in range(3)]
    for child in children:
        child.start()
    for child in children:
        child.join()
    assert [child.exitcode for child in children] == [0, 0, 0]
