import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
INNER = """
from grid_models.compiled import inlined
@inlined
def factor() -> float:
    return {}
"""
OUTER = """
from typing import NamedTuple
from grid_models.arrays import Row, Table
from grid_models.compiled import kernel
from inner import factor
class Line(Row):
    r: float
class Move(NamedTuple):
    by: float
@kernel
def shifted(lines: Table[Line], move: Move) -> float:
    return factor() * (lines[0].r + move.by)
print(shifted(Line.table(1), Move(1.0)), len(shifted.signatures), sum(shifted.stats.cache_hits.values()))
"""


def start(folder, factor, **environment):
    (folder / "inner.py").write_text(INNER.format(factor))
    if not (folder / "outer.py").exists():
        (folder / "outer.py").write_text(OUTER)
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    command, variables = (
        [sys.executable, "-B", "-c", "import outer"],
        inherited | {"PYTHONPATH": str(ROOT), **environment},
    )
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, check=True)


def test_the_cache_follows_every_file_and_may_be_damaged(tmp_path):
    assert start(tmp_path, 2.0).stdout == "2.0 1 0\n"
    assert start(tmp_path, 2.0).stdout == "2.0 1 1\n"
    assert start(tmp_path, 3.0).stdout == "3.0 1 0\n"
    for cached in tmp_path.glob("__pycache__/*.nbi"):
        cached.write_bytes(b"")
    assert start(tmp_path, 3.0).stdout == "3.0 1 0\n"


def test_the_wait_is_explained_once_and_only_when_a_kernel_compiles(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER + "@kernel\ndef doubled(x: float) -> float:\n    return 2 * x\n")
    assert start(tmp_path, 2.0).stderr.count("compiling") == 1
    assert start(tmp_path, 2.0).stderr == ""


def test_kernels_work_with_nowhere_to_cache_them(tmp_path):
    blocked = tmp_path / "__pycache__"  # a file where each folder would be stops root too
    blocked.touch()
    ended = start(tmp_path, 2.0, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert ended.stdout == "2.0 1 0\n"
    assert "NUMBA_CACHE_DIR" in ended.stderr
