"""What an archive holds besides its rows: enough to analyse the run, and to repeat it."""

import dataclasses
import hashlib
import json
import platform
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from cosim import __version__
from cosim.archive.layout import NESTED_FIELDS
from cosim.archive.unbalanced import Columns, phase_datasets
from cosim.scenario import plugins
from cosim.scenario.load import Scenario
from cosim.scenario.schema import StochasticProfile
from cosim.scenario.terms.start_up import answer_s
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.regulators import Wear

_PACKAGES = (
    "mosaik",
    "mosaik-api-v3",
    "pandapower",
    "numpy",
    "scipy",
    "numba",
    "daqp",
    "clarabel",
    "h5py",
)


def attributes(scenario: Scenario) -> dict[str, Any]:
    settings = scenario.settings
    versions = {"pc-cosim": __version__, "python": platform.python_version()} | {
        name: version(name) for name in _PACKAGES + ("dss-python",) * (scenario.grid.true.phases is not None)
    }
    return {
        "name": scenario.name,
        "seed": settings.seed,
        "versions": json.dumps(versions),
        "input_sha256": json.dumps(scenario.inputs),
        "notices": json.dumps(scenario.notices),
        "controller": plugins.short_name(settings.controller.type),
        "plant_model": settings.plant.model,
        "solver": scenario.grid.solver,
        "step_s": settings.time.step_s,
        "duration_s": settings.time.duration_s,
        "record_every": settings.record.every,
        "weather_id": _weather_id(scenario),
        "grid_id": _grid_id(scenario),
        "start_up_s": scenario.start_up_s,
        "lead_in_s": settings.timing.lead_in_s,
        "answer_s": answer_s(settings, scenario.fleet),
        "samples_only": settings.measurement.samples_only,
        "protected": scenario.fleet.protected and not settings.time.settle,
        **settings.objective.model_dump(exclude_none=True, exclude={"limited_buses"}),
    }


def fixed_datasets(scenario: Scenario) -> dict[str, tuple[Any, str]]:
    """Each with its unit."""
    network, fleet, events = scenario.grid.true, scenario.fleet, scenario.timeline.events
    columns, objective = Columns(network), scenario.setup.objective
    true, rated = columns.feeder(), columns.feeder(scenario.grid.rated)
    datasets: dict[str, tuple[Any, str]] = {
        "scenario": (scenario.to_yaml(), "text"),
        **scenario.given.datasets(),
        "bus/id": (true.bus_id, "number"),
        "der/name": (list(fleet.name), "text"),
        "der/type": (list(fleet.type), "text"),
        "der/bus": (true.bus_id[columns.of_buses(fleet.bus)], "number"),
        "der/rating_kw": (fleet.rating * true.base_kw, "kW"),
        "der/circle_kva": (fleet.circle * true.base_kw, "kVA"),
        "line/from_bus": (true.bus_id[true.from_bus], "number"),
        "line/to_bus": (true.bus_id[true.to_bus], "number"),
        "line/kind": ([BranchKind(kind).name.lower() for kind in true.kind], "text"),
        "line/r_ohm": (true.r * true.base_ohm, "ohm"),
        "line/x_ohm": (true.x * true.base_ohm, "ohm"),
        "line/r_rated_ohm": (rated.r * rated.base_ohm, "ohm"),
        "line/x_rated_ohm": (rated.x * rated.base_ohm, "ohm"),
        "line/rating_a": (true.rating * true.base_a, "A"),
        "event/time_s": (np.array([tick for tick, _, _ in events]) * scenario.settings.time.step_s, "s"),
        "event/type": ([kind for _, kind, _ in events], "text"),
        "event/label": ([label for _, _, label in events], "text"),
    }
    for name in (field.name for field in dataclasses.fields(Feeder) if field.name not in NESTED_FIELDS):
        value = getattr(network, name)
        by_type = {"f": "p.u.", "i": "number", "b": "flag"}[np.asarray(value).dtype.kind]
        unit = {"mva": "MVA", "kv": "kV", "rad": "rad"}.get(name.rpartition("_")[2], by_type)
        datasets[f"network/{name}"] = (value, unit)
    if not scenario.setup.reads_all:
        measured = scenario.setup.measured
        datasets["bus/voltmeter"] = (
            np.ones(true.n_buses, dtype=bool) if measured is None else measured[: true.n_buses],
            "flag",
        )
    if fleet.storage.any():
        datasets["der/dispatch"] = (list(fleet.dispatch), "text")
        datasets["der/charge_efficiency"] = (fleet.charge_efficiency, "number")
        datasets["der/discharge_efficiency"] = (fleet.discharge_efficiency, "number")
    if objective.limited_buses is not None:
        datasets["bus/limited"] = (objective.limited(true.n_buses), "flag")
    of_phases = phase_datasets(network, scenario.grid.rated, fleet.bus)
    return datasets | (_tap_datasets(scenario) if true.taps else {}) | of_phases


def _tap_datasets(scenario: Scenario) -> dict[str, tuple[Any, str]]:
    feeder, regulators = scenario.grid.true, scenario.grid.regulators
    unworn = wear_datasets([Wear(position, position) for position in feeder.taps.position])
    table = {name: column for name, column in dataclasses.asdict(feeder.taps).items() if name != "name"}
    return {
        "tap/name": (list(feeder.taps.name), "text"),
        "tap/bus": (feeder.bus_id[[each.bus for each in regulators]], "number"),
        "tap/low_pu": (np.array([each.low_pu for each in regulators]), "p.u."),
        "tap/high_pu": (np.array([each.high_pu for each in regulators]), "p.u."),
        "tap/delay_s": (np.array([each.delay_s for each in regulators]), "s"),
        **{name: (values, "s" if name.endswith("_s") else "number") for name, values in unworn.items()},
        **{
            f"network/taps/{name}": (column, "p.u." if name == "change" else "number") for name, column in table.items()
        },
    }


def wear_datasets(wear: Sequence[Wear]) -> dict[str, np.ndarray]:
    """What each tap changer and capacitor has done so far. The recorder overwrites these as the run goes."""
    names = [field.name for field in dataclasses.fields(Wear)] if wear else []
    return {f"tap/{name}": np.array([getattr(each, name) for each in wear]) for name in names}


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update((part + 0).round(9).tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:16]


def _weather_id(scenario: Scenario) -> str:
    """Equal for two runs whose units and loads follow the same curves."""
    settings, parts = scenario.settings, list[Any]()
    for source in scenario.sources:
        parts += [source.use, source.members]
        if source.series is not None:
            parts += [source.series.time_s, source.series.values]
        elif source.profile.type != "table":
            keys = source.profile.model_dump()
            if keys.get("noon") == StochasticProfile().noon:
                del keys["noon"]  # so that stored ids still match
            parts += [keys]
            parts += [settings.seed, settings.time.start, scenario.fleet.name] * (source.profile.type == "stochastic")
    for schedule in scenario.schedules:
        parts += [schedule.time_s, schedule.curves, *schedule.in_kw(scenario.grid.true.base_kw)]
    if replay := settings.replay:
        parts += [replay.from_s, replay.lead_in_s, settings.seed if replay.clouds else None]
    return _digest(settings.grid.load_scale, *parts)


def _grid_id(scenario: Scenario) -> str:
    """Equal for two runs with the same true network, units and events, whatever their per-unit base."""
    true, fleet, step_s = scenario.grid.true, scenario.fleet, scenario.settings.time.step_s
    lines = (true.from_bus, true.to_bus, true.r * true.base_ohm, true.x * true.base_ohm, true.ratio, true.closed)
    powers = (true.load_p, true.load_q, true.fixed_p, fleet.rating, fleet.inverter, fleet.max_energy / 3600)
    events = [(round(tick * step_s, 6), label) for tick, _, label in scenario.timeline.events]
    shares = (true.load_z_p, true.load_i_p, true.load_z_q, true.load_i_q)
    two_way = (true.r_asym * true.base_ohm, true.x_asym * true.base_ohm)
    rare = [part for group in (shares, two_way) if np.any(group) for part in group]  # so that stored ids still match
    return _digest(
        true.bus_id,
        true.held_pu,
        *lines,
        fleet.bus,
        fleet.tan_phi,
        *(power * true.base_mva for power in powers),
        events,
        *rare,
        *scenario.grid.regulators,
        *([] if true.phases is None else [true.bus_name, true.phases.position]),
    )
