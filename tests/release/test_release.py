"""A program or a scenario written against the release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.release import surface

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def released(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text(encoding="utf-8"))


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


def test_public_names_and_signatures():
    today, old = surface.public_names(), released("names")
    assert [name for name in old if name not in today] == []
    changed = {name: breaks(parameters, today[name]) for name, parameters in old.items() if parameters}
    assert {name: found for name, found in changed.items() if found} == {}


def test_commands_and_flags():
    today = surface.commands()
    for command, flags in released("command_line")["commands"].items():
        assert set(flags) <= set(today[command]), command


def test_scenario_keys_defaults_and_choices():
    today, old = surface.scenario_keys(), released("scenario_keys")
    for key, was in old.items():
        assert today[key]["default"] == was["default"], key
        assert set(was["choices"]) <= set(today[key]["choices"]), key
    sections = {key.split(".")[0] for key in old}
    required = {key for key, now in today.items() if now["required"] and key.split(".")[0] in sections}
    assert required <= {key for key, was in old.items() if was["required"]}


def test_the_keys_of_compare_json(cli, tmp_path):
    surface.short_run("events", tmp_path).close()
    status, printed, _ = cli("compare", "events.h5", "--json")
    assert status == 0
    assert set(released("command_line")["compare_json"]) <= set(surface.key_paths(json.loads(printed)))


@pytest.mark.parametrize("name", surface.RUNS)
def test_short_runs_keep_their_numbers(name, tmp_path):
    with surface.short_run(name, tmp_path) as result:
        today = surface.numbers(result)
    for series, values in released("numbers")[name].items():
        tolerance = 1e-8 if series.endswith("_pu") else 1e-3  # a watt
        np.testing.assert_allclose(today[series], values, rtol=0, atol=tolerance, err_msg=series)
