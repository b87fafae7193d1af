"""setup.cfg names everything that a wheel needs. An editable install works without that, and so hides a gap."""

import configparser
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).parents[1]
SETUP = configparser.ConfigParser()
SETUP.read(ROOT / "setup.cfg", encoding="utf-8")


def shipped_files():
    """Each file under the packages' folders, with the package that it belongs to."""
    for line in SETUP["options"]["package_dir"].strip().splitlines():
        package, folder = line.split(" = ")
        for path in (ROOT / folder).rglob("*"):
            if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith("."):
                yield path, ".".join([package, *path.parent.relative_to(ROOT / folder).parts])


def test_every_package_is_listed():
    assert {package for _, package in shipped_files()} == set(SETUP["options"]["packages"].split())


def test_every_data_file_is_listed():
    patterns = ["*.py", *SETUP["options.package_data"]["*"].split(", ")]
    left_out = [path for path, _ in shipped_files() if not any(fnmatch(path.name, pattern) for pattern in patterns)]
    assert left_out == []
