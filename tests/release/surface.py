"""What programs and stored scenarios rely on, as plain data.

`python -m tests.release.surface FOLDER`, run in a release's checkout, writes the files that the tests hold later
releases to. They are kept in a folder named for that release's commit.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import tempfile
from pathlib import Path

import typer

import cosim
from cosim.cli import app
from cosim.scenario.schema import Settings

PACKAGES = ("cosim", "cosim.simulators", "controllers", "grid_models", "grid_models.readers")

#: Classes that users get from a function, and of which only the documented members are public.
DOCUMENTED = {
    "Scenario": ["name", "settings", "notices", "to_yaml"],
    "Result": [
        *("__getitem__", "array", "summary", "plot", "close", "scenario", "dates"),
        *("buses", "units", "lines", "taps", "events"),
    ],
}

EVENTS = [
    {"at_s": 2, "type": "der_outage", "der": "PV28", "duration_s": 0.4},
    {"at_s": 2.6, "type": "reconfigure", "open": [[5, 25]], "close": [{"buses": [8, 29], "r_ohm": 0.5, "x_ohm": 0.5}]},
    {"at_s": 2.8, "type": "load_step", "factor": 1.2},
]
TIE = [{"at_s": 2, "type": "reconfigure", "close": [[17, 32]]}]
POOR_SENSORS = {"noise_pu": 1e-3, "delay_s": 0.1, "loss_rate": 0.05}
RATING = {"buses": [0, 1], "max_a": 100}
TWO_HOURS = {"start": "2025-06-21 11:00", "duration_s": 7200, "step_s": 1800}
SCADA = {"time.duration_s": 150}
HALF_A_DAY = {"time.duration_s": 45_000, "time.step_s": 300, "time.start": "2025-06-21 02:00"}
RUNS = {
    "events": ("normal", {"events": EVENTS}),
    "linear_plant": ("normal", {"plant.model": "linear", "events": EVENTS}),
    "binding_limit": ("overvoltage", {}),
    "poor_sensors": ("overvoltage", {"measurement": POOR_SENSORS, "controller.forecast": "extrapolate"}),
    "meshed": ("overvoltage", {"events": TIE}),
    "jacobian": ("overvoltage", {"controller.sensitivities": "jacobian"}),
    "barrier": ("normal", {"plant.model": "linear", "controller.form": "barrier", "controller.estimator": "window"}),
    "exact": ("overvoltage", {"controller.type": "exact"}),
    "primal_dual": ("overvoltage", {"controller.type": "primal_dual", "controller.iterations": 5}),
    "discrete_pc": ("normal", {"controller.type": "discrete_pc"}),
    "droop": ("overvoltage", {"controller.type": "droop"}),
    "none": ("overvoltage", {"controller.type": "none", "plant.response_s": 0.5}),
    "congestion": ("congestion", {}),
    "export_limit": ("overvoltage", {"objective.max_export_kw": 3000}),
    "few_sensors": ("few_sensors", {}),
    "unbalanced": ("unbalanced", {"events": []}),
    "settled": ("summer_day", HALF_A_DAY),
    "utility": ("field_day", HALF_A_DAY),
    "utility_droop": ("field_day", {**HALF_A_DAY, "controller.type": "droop"}),
    "scada": ("field", SCADA),
    "scada_droop": ("field", {**SCADA, "controller.type": "droop"}),
    "scada_none": ("field", {**SCADA, "controller.type": "none"}),
}
#: Archives to keep, with their figures: one with totals in place of most ticks, one of nodes, taps and dates, and one
#: under field conditions.
STORED = {
    "thinned": ("few_sensors", {"time.duration_s": 3, "record.every": 50, "grid.ratings": [RATING], "events": EVENTS}),
    "unbalanced": ("unbalanced", {"events": [], "time": {**TWO_HOURS, "settle": True}}),
    "scada": ("field", {"time.duration_s": 60}),
}
PINNED_SERIES = ("bus/v_ac_pu", "bus/v_linear_pu", "bus/v_estimated_pu", "der/p_kw", "der/q_kvar", "reference/p_kw")
PINNED_ROWS = (60, 110, 149)


def parameters(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": None if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def _members(name, kind):
    if name in DOCUMENTED:
        return DOCUMENTED[name]
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return ["__init__", *fields, *(member for member in vars(kind) if not member.startswith("_"))]


def public_names():
    """Each public name and member, with its parameters if it is a function."""
    found = {}
    for package in PACKAGES:
        module = importlib.import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = parameters(value) if inspect.isfunction(value) else None
            for member in _members(name, value) if inspect.isclass(value) else ():
                held = getattr(value, member, None)
                is_function = inspect.isfunction(held) or inspect.ismethod(held)
                found[f"{package}.{name}.{member}"] = parameters(held) if is_function else None
    return found


def commands():
    """Each command's arguments and flags."""
    group = typer.main.get_command(app)
    return {
        name: sorted(flag for parameter in command.params for flag in parameter.opts)
        for name, command in {"": group, **group.commands}.items()
    }


def _choices(schema):
    own = schema.get("enum", [schema["const"]] if "const" in schema else [])
    return [*own, *(choice for option in schema.get("anyOf", []) for choice in _choices(option))]


def scenario_keys():
    """Each key by its section, with its default, the words that it takes, and whether it must be given."""
    whole = Settings.model_json_schema()
    return {
        f"{section}.{key}": {
            "default": None if isinstance(schema.get("default"), dict) else schema.get("default"),
            "choices": _choices(schema),
            "required": key in model.get("required", []),
        }
        for section, model in {"Settings": whole, **whole["$defs"]}.items()
        for key, schema in model["properties"].items()
    }


def key_paths(data, prefix=""):
    """The dotted path of each value in a JSON object. Of a list, the first item stands for all."""
    if isinstance(data, list) and data and isinstance(data[0], dict):
        data = data[0]
    if not isinstance(data, dict):
        return [prefix.rstrip(".")]
    return [path for key, value in data.items() for path in key_paths(value, f"{prefix}{key}.")]


def short_run(name, folder):
    scenario, overrides = RUNS[name]
    loaded = cosim.load_scenario(scenario, {"time.duration_s": 3, "seed": 7, **overrides})
    return cosim.run(loaded, Path(folder) / f"{name}.h5")


def numbers(result):
    return {name: result.array(name)[list(PINNED_ROWS)].round(9).tolist() for name in PINNED_SERIES}


def _write(path, entries):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def _pin(folder):
    with tempfile.TemporaryDirectory() as scratch:
        results = {name: short_run(name, scratch) for name in RUNS}
        _write(folder / "numbers.json", {name: numbers(result) for name, result in results.items()})
        summary_keys = key_paths(results["events"].summary())
    for name, (scenario, overrides) in STORED.items():
        with cosim.run(cosim.load_scenario(scenario, overrides), folder / f"{name}.h5") as stored:
            _write(folder / f"{name}.summary.json", stored.summary() | {"file": None})
    _write(folder / "names.json", public_names())
    _write(folder / "scenario_keys.json", scenario_keys())
    _write(folder / "command_line.json", {"commands": commands(), "compare_json": summary_keys})


if __name__ == "__main__":
    _pin(Path(sys.argv[1]))
