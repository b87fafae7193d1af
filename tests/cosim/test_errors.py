"""A user's file that has the name of one of our packages."""

import subprocess
import sys

import pytest


def python(folder, *arguments):
    return subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.parametrize("file", ["controllers.py", "controllers/__init__.py", "grid_models.py"])
@pytest.mark.parametrize("imported", [False, True])
def test_it_is_named(tmp_path, file, imported):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("class Mine: ...", encoding="utf-8")
    own = file.partition("/")[0]
    first = f"import {own.removesuffix('.py')}; " * imported
    last_line = python(tmp_path, "-c", f"{first}import cosim; cosim.run('normal')").stderr.splitlines()[-1]
    assert f"{tmp_path / own} hides the package" in last_line


def test_the_command_line_says_so_without_a_traceback(tmp_path):
    (tmp_path / "controllers.py").touch()
    ended = python(tmp_path, "-m", "cosim", "run", "normal")
    assert ended.returncode == 2
    assert "my_controllers.py" in ended.stderr and "Traceback" not in ended.stderr
