"""This module writes an archive's header: all that is needed, beside the time series, to analyse and repeat a run.

That is its HDF5 attributes, and its *fixed* datasets: the scenario, the network, the DERs and the events. `Recording`
gets them here from the scenario, and hands them to `ArchiveWriter` before the first tick.
"""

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
from cosim.archive.unbalanced import UNIT_BY_DTYPE_KIND, Columns, phase_datasets
from cosim.scenario import plugins
from cosim.scenario.load import Scenario
from cosim.scenario.schema import StochasticProfile
from cosim.scenario.terms.start_up import answer_s
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.fleet import SECONDS_PER_HOUR
from grid_models.network.regulators import Wear

#: Fixed datasets by their names, each as its values and its unit.
FixedDatasets = dict[str, tuple[Any, str]]

#: The libraries that bear on a run's numbers, whose versions are stored.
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
#: The unit of a `Feeder`'s field, by the end of its name. Other fields are per unit, counts or flags.
_UNIT_BY_SUFFIX = {"mva": "MVA", "kv": "kV", "rad": "rad"}
# An id is a hash of values that are rounded to so many decimals, so that round-off does not change it. Sixteen hex
# digits of it are kept, which is enough to tell any two runs apart.
_ID_DECIMALS = 9
_ID_LENGTH = 16


def attributes(scenario: Scenario) -> dict[str, Any]:
    """Return the attributes that are known before a scenario runs. docs/reference/archive.md describes them."""
    settings = scenario.settings
    packages = _PACKAGES if scenario.grid.true.phases is None else (*_PACKAGES, "dss-python")
    versions = {"pc-cosim": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in packages}
    return {
        "name": scenario.name,
        "seed": settings.seed,
        "versions": json.dumps(versions),
        "input_sha256": json.dumps(scenario.inputs),
        "notices": json.dumps(scenario.notices),
        "controller": plugins.short_name(settings.controller.type),
        "controller_base": settings.controller.base or "",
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
        "protected": scenario.fleet.protected and scenario.loop.can_trip,
        **settings.objective.model_dump(exclude_none=True, exclude={"limited_buses"}),
    }


def fixed_datasets(scenario: Scenario) -> FixedDatasets:
    """Return the datasets of a scenario's archive that have no row for each tick."""
    network = scenario.grid.true
    fleet = scenario.fleet
    events = scenario.timeline.events
    columns = Columns(network)
    true = columns.feeder()
    rated = columns.feeder(scenario.grid.rated)
    datasets: FixedDatasets = {
        "scenario": (scenario.to_yaml(), "text"),
        **scenario.given.datasets(),
        "bus/id": (true.bus_id, "number"),
        "der/name": (list(fleet.name), "text"),
        "der/type": (list(fleet.type), "text"),
        "der/bus": (true.bus_id[columns.of_buses(fleet.bus)], "number"),
        "der/rating_kw": (fleet.rating * true.base_kw, "kW"),
        "der/commanded": (fleet.commanded, "flag"),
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
    datasets |= _network_datasets(network)
    places = scenario.grid.network.coordinates()  # those of an unbalanced feeder are stored with its phases
    if places is not None and np.isfinite(places).any():
        datasets["bus/x"] = (places.real, "number")
        datasets["bus/y"] = (places.imag, "number")
    setup = scenario.setup
    if not setup.reads_all:
        has_voltmeter = np.ones(true.n_buses, dtype=bool) if setup.measured is None else setup.measured[: true.n_buses]
        datasets["bus/voltmeter"] = (has_voltmeter, "flag")
    if fleet.storage.any():
        datasets["der/dispatch"] = (list(fleet.dispatch), "text")
        datasets["der/charge_efficiency"] = (fleet.charge_efficiency, "number")
        datasets["der/discharge_efficiency"] = (fleet.discharge_efficiency, "number")
    if setup.objective.limited_buses is not None:
        datasets["bus/limited"] = (setup.objective.limited(true.n_buses), "flag")
    if true.taps:
        datasets |= _tap_datasets(scenario)
    return datasets | phase_datasets(network, scenario.grid.rated, fleet.bus)


def _network_datasets(network: Feeder) -> FixedDatasets:
    """Return each plain field of the true network, from which `Archive.network` builds it again."""
    datasets = {}
    for field in dataclasses.fields(Feeder):
        if field.name not in NESTED_FIELDS:
            value = getattr(network, field.name)
            suffix = field.name.rpartition("_")[2]
            unit = _UNIT_BY_SUFFIX.get(suffix, UNIT_BY_DTYPE_KIND[np.asarray(value).dtype.kind])
            datasets[f"network/{field.name}"] = (value, unit)
    return datasets


def _tap_datasets(scenario: Scenario) -> FixedDatasets:
    """Return the settings of the on-load tap changers (OLTC) and switched capacitors, with no operations yet."""
    feeder = scenario.grid.true
    regulators = scenario.grid.regulators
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
    """Return what each tap changer and capacitor has done so far, as datasets. They are overwritten as a run goes."""
    names = [field.name for field in dataclasses.fields(Wear)] if wear else []
    return {f"tap/{name}": np.array([getattr(each, name) for each in wear]) for name in names}


def _digest(*parts: Any) -> str:
    """Return a short hash of arrays and plain values. Adding 0 turns flags into numbers, and −0.0 into 0.0."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update((part + 0).round(_ID_DECIMALS).tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
    return digest.hexdigest()[:_ID_LENGTH]


def _weather_id(scenario: Scenario) -> str:
    """Return an id that two runs share if their DERs and loads follow the same profiles."""
    settings = scenario.settings
    parts: list[Any] = []
    for source in scenario.sources:
        parts += [source.use, source.members]
        if source.series is not None:
            parts += [source.series.time_s, source.series.values]
        elif source.profile.type != "table":
            keys = source.profile.model_dump()
            if keys.get("noon") == StochasticProfile().noon:
                del keys["noon"]  # so that stored ids still match
            parts += [keys]
            if source.profile.type == "stochastic":
                parts += [settings.seed, settings.time.start, scenario.fleet.name]
    for schedule in scenario.schedules:
        parts += [schedule.time_s, schedule.curves, *schedule.in_kw(scenario.grid.true.base_kw)]
    replay = settings.replay
    if replay:
        parts += [replay.from_s, replay.lead_in_s, settings.seed if replay.clouds else None]
        parts += ["same weather"] if replay.same_weather else []
    return _digest(settings.grid.load_scale, *parts)


def _grid_id(scenario: Scenario) -> str:
    """Return an id that two runs share if they have the same true network, DERs and events, on any per-unit base."""
    true = scenario.grid.true
    fleet = scenario.fleet
    step_s = scenario.settings.time.step_s
    lines = (true.from_bus, true.to_bus, true.r * true.base_ohm, true.x * true.base_ohm, true.ratio, true.closed)
    powers = (true.load_p, true.load_q, true.fixed_p, fleet.rating, fleet.inverter, fleet.max_energy / SECONDS_PER_HOUR)
    events = [(round(tick * step_s, 6), label) for tick, _, label in scenario.timeline.events]
    # These count only where a feeder has them, so that the ids in archives that are older than they are still match.
    zip_shares = (true.load_z_p, true.load_i_p, true.load_z_q, true.load_i_q)
    asymmetry = (true.r_asym * true.base_ohm, true.x_asym * true.base_ohm)
    optional = [part for group in (zip_shares, asymmetry) if np.any(group) for part in group]
    return _digest(
        true.bus_id,
        true.held_pu,
        *lines,
        fleet.bus,
        fleet.tan_phi,
        *(power * true.base_mva for power in powers),
        events,
        *optional,
        *scenario.grid.regulators,
        *([] if true.phases is None else [true.bus_name, true.phases.position]),
    )
