"""A program, a scenario or an archive from any release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

import cosim
from tests.release import surface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/names.json"))]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def released(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def values(data, path=""):
    """Each value in a JSON object, by its path."""
    if not isinstance(data, dict | list):
        return {path: data}
    items = data.items() if isinstance(data, dict) else enumerate(data)
    return {inner: value for key, item in items for inner, value in values(item, f"{path}/{key}").items()}


def breaks(old, new):
    """The ways in which a call that suited the old parameters can fail, or change, with the new ones."""
    old_order, new_order = ([p["name"] for p in side if p["kind"] in POSITIONAL] for side in (old, new))
    found = [] if new_order[: len(old_order)] == old_order else ["the order changed"]
    before, after = ({p["name"]: p for p in side} for side in (old, new))
    found += [f"{name} is gone" for name in before if name not in after]
    for name, parameter in after.items():
        if name not in before and parameter["default"] is None and parameter["kind"] not in VARIADIC:
            found.append(f"{name} is newly required")
        if name in before and before[name]["default"] not in (None, parameter["default"]):
            found.append(f"the default of {name} changed")
    return found


def test_a_changed_signature_is_noticed():
    old = surface.parameters(lambda a, b=1: None)
    assert breaks(old, surface.parameters(lambda a, b=1, c=2: None)) == []
    for changed in (lambda b, a: None, lambda a: None, lambda a, b=2: None, lambda a, b=1, *, c: None):
        assert breaks(old, surface.parameters(changed))


@each_release
def test_public_names_and_signatures(release):
    today, old = surface.public_names(), released(release, "names")
    assert [name for name in old if name not in today] == []
    changed = {name: breaks(parameters, today[name]) for name, parameters in old.items() if parameters}
    assert {name: found for name, found in changed.items() if found} == {}


@each_release
def test_commands_and_flags(release):
    today = surface.commands()
    for command, flags in released(release, "command_line")["commands"].items():
        assert set(flags) <= set(today[command]), command


@each_release
def test_scenario_keys_defaults_and_choices(release):
    today, old = surface.scenario_keys(), released(release, "scenario_keys")
    for key, was in old.items():
        assert today[key]["default"] == was["default"], key
        assert set(was["choices"]) <= set(today[key]["choices"]), key
    sections = {key.split(".")[0] for key in old}
    required = {key for key, now in today.items() if now["required"] and key.split(".")[0] in sections}
    assert required <= {key for key, was in old.items() if was["required"]}


@each_release
def test_the_keys_of_compare_json(release, cli, tmp_path):
    surface.short_run("events", tmp_path).close()
    status, printed, _ = cli("compare", "events.h5", "--json")
    assert status == 0
    assert set(released(release, "command_line")["compare_json"]) <= set(surface.key_paths(json.loads(printed)))


@pytest.mark.parametrize("name", [name for name in surface.RUNS if name != "scada"])
def test_short_runs_keep_their_numbers(name, tmp_path):
    with surface.short_run(name, tmp_path) as result:
        today = surface.numbers(result)
    pinned = [numbers[name] for numbers in (released(release, "numbers") for release in RELEASES) if name in numbers]
    assert pinned
    _, overrides = surface.RUNS[name]
    # An optimiser tracks the same optimum, but its estimate of the lines remembers the path that it took at the start.
    optimises = overrides.get("controller.type") not in ("droop", "none")
    for series, rows in (item for numbers in pinned for item in numbers.items()):
        tolerance_pu = 1e-8 if not optimises else 1e-5 if series == "bus/v_estimated_pu" else 1e-6
        tolerance = tolerance_pu if series.endswith("_pu") else 1e5 * tolerance_pu  # in kW, as at a weak bus
        np.testing.assert_allclose(today[series], rows, rtol=0, atol=tolerance, err_msg=series)


def test_pc_under_scada_is_no_worse_than_released(tmp_path):
    """Its caps and margins are its own choice, so its numbers may change where the limits hold with as much energy."""
    with surface.short_run("scada", tmp_path) as result:
        today = surface.numbers(result)
    pinned = released(Path(__file__).parent / "bdfe7b7", "numbers")["scada"]
    assert np.min(today["bus/v_ac_pu"]) > 0.95 and np.max(today["bus/v_ac_pu"]) < 1.05
    assert np.sum(today["der/p_kw"]) > 0.995 * np.sum(pinned["der/p_kw"])


@pytest.mark.parametrize("figures", sorted(Path(__file__).parent.glob("*/*.summary.json")), ids=lambda path: path.name)
def test_a_stored_archive_keeps_its_figures(figures, cli):
    archive = figures.with_name(figures.name.replace(".summary.json", ".h5"))
    old = values(json.loads(figures.read_text(encoding="utf-8")))
    with cosim.open_result(archive) as result:
        today = values(result.summary() | {"file": None})
    for path, value in old.items():
        assert today[path] == (pytest.approx(value, rel=1e-5, abs=1e-8) if isinstance(value, float) else value), path
    assert cli("report", archive, "--optimum-rows", 0)[0] == cli("export", archive, "-o", "out")[0] == 0
