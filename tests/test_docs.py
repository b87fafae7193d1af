"""The docs' examples run, and their tables name everything."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.archive.layout import SERIES
from cosim.files.fields import Section
from cosim.studies.sweep.plan import plan_sweep

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "results/README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", text(page), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/tutorial", tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.h5"))
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_every_page_is_linked_from_the_readme():
    readme = prose(ROOT / "README.md")
    assert [
        page.name for page in (ROOT / "docs").rglob("*.md") if f"({page.relative_to(ROOT).as_posix()}" not in readme
    ] == []


def test_the_pages_that_the_code_names_exist():
    folders = ("cosim", "controllers", "grid_models", "benchmarks", "examples", "scenarios")
    files = [
        file for folder in folders for file in (ROOT / folder).rglob("*") if file.suffix in (".py", ".yaml", ".ipynb")
    ]
    named = {page for file in files for page in re.findall(r"docs/[\w/-]+\.md", file.read_text(encoding="utf-8"))}
    assert named and [page for page in named if not (ROOT / page).exists()] == []


@pytest.fixture(scope="module")
def make_keys():
    return runpy.run_path(ROOT / "docs/reference/make_keys.py")


def test_the_page_of_keys_is_up_to_date(make_keys):
    assert text("reference/keys.md") == make_keys["page"](), "run python docs/reference/make_keys.py"


def test_every_scenario_key_is_documented(make_keys):
    def keys(section):
        own = section.model_fields if section.__module__.startswith(("cosim.scenario", "cosim.tables")) else ()
        return {(section, key) for key in own}.union(*map(keys, section.__subclasses__()))

    page = text("reference/keys.md")
    assert len(keys(Section)) > 100
    for section, key in keys(Section):
        description = make_keys["description"](section, key).replace("|", r"\|")
        assert description, f"{section.__name__}.{key} needs a #: comment"
        assert re.search(rf"`{key}`|## {key}\b", page), key
        assert description in page or section.__name__.startswith("_"), key  # a private base shows in its heirs


def test_every_series_is_documented():
    assert [name for name in SERIES if f"`{name}`" not in text("reference/archive.md")] == []


@pytest.mark.parametrize("page", ["scenario.md", "controllers.md", "field.md", "batteries.md", "loads.md"])
def test_scenarios_in_the_docs_are_valid(tutorial, page):
    for block in blocks(page, "yaml"):
        Path("example.yaml").write_text(block, encoding="utf-8")
        assert len(cosim.load_scenario("example.yaml").fleet) > 0


def test_the_sweep_in_the_docs_is_valid(tutorial):
    Path("sweep.yaml").write_text(blocks("sweeps.md", "yaml")[0], encoding="utf-8")
    assert len(plan_sweep("sweep.yaml", []).runs) == 9


def test_the_python_examples(tutorial):
    exec("".join(blocks("python.md", "python")), {})
    assert cosim.open_result("outage.h5").rows == 150
    assert cosim.open_result("half.h5").summary(0)["energy"]["curtailed_percent"] == pytest.approx(50, abs=1)


@pytest.mark.slow
def test_the_notebook_runs_and_is_stored_without_outputs(tmp_path):
    notebook = nbformat.read(ROOT / "examples/notebook.ipynb", as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.execute(notebook, cwd=str(tmp_path))
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 2
    assert sum("voltage limits" in data.get("text/html", "") for data in shown) == 2
    pc, mine = (cosim.open_result(tmp_path / f"results/notebook_{name}.h5") for name in ("pc", "mine"))
    assert 0 < pc["grid/violation"].loc[5:5.1].sum() == pc["grid/violation"].loc[2:].sum()
    assert mine["grid/violation"].loc[5:].all() and not mine["grid/violation"].loc[3:4.9].any()


@pytest.mark.slow
def test_the_tutorial_does_what_it_says(cli, tutorial):
    printed = []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text("tutorial.md"), re.DOTALL):
        if language == "yaml":
            name = re.match(r"# (\S+)", block)
            file = Path(name[1] if name else "example.yaml")
            file.write_text(block, encoding="utf-8")
            assert len(cosim.load_scenario(file).fleet) > 0
        elif language == "sh":
            printed = []
            for line in block.splitlines():
                _, command, *arguments = shlex.split(line)
                status, out, _ = cli(command, *arguments, *["--jobs=1"] * (command in ("capacity", "trial")))
                assert status == 0, line
                printed += out.split()
        else:
            assert " ".join(block.split()) in " ".join(printed)
    none, pc, fast, mine = (cosim.open_result(f"{name}.h5").summary(0) for name in ("none", "pc", "fast", "mine"))
    assert pc["limits_held"] and pc["energy"]["curtailed_percent"] == pytest.approx(3.2, abs=0.05)
    assert pc["energy"]["loss_kwh"] / none["energy"]["loss_kwh"] == pytest.approx(4 / 3, abs=0.05)
    assert fast["voltage"]["violation_s"] == 0.04
    assert fast["energy"]["curtailed_percent"] == pytest.approx(12, abs=0.5)
    assert mine["voltage"]["violation_after_start_s"] == pytest.approx(8.8, abs=0.05)
    assert mine["energy"]["curtailed_percent"] < 0.1


def test_the_controller_stands_alone():
    script = (
        "import runpy, sys; runpy.run_path(sys.argv[1]); print({'mosaik', 'pandapower', 'cosim'} & set(sys.modules))"
    )
    ended = subprocess.run(
        [sys.executable, "-c", script, ROOT / "examples/standalone.py"], capture_output=True, text=True, check=True
    )
    assert ended.stdout.endswith("highest voltage 1.0500 p.u.\nset()\n")


def test_the_loop_in_a_mosaik_script_with_mosaik_csv(tmp_path):
    subprocess.run([sys.executable, ROOT / "examples/with_mosaik_csv.py", tmp_path], check=True)
    with cosim.open_result(tmp_path / "run.h5") as result:
        assert result.status == "complete"
        np.testing.assert_allclose(result["der/available_kw"]["PV28"].iloc[::50], [600, 500, 400, 300, 200])
        log = pd.read_csv(tmp_path / "log.csv")
        np.testing.assert_allclose(log.filter(like="p_kw").squeeze(), result["der/p_kw"]["PV28"])
