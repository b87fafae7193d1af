"""Load a scenario, check it in full, and return it ready to run.

This is the entry to the package. `load_scenario` reads the YAML (`text/`), and `build_scenario` checks it against the
schema (`checks/`), builds the feeder and its DERs (`grid/`), reads the profiles (`inputs/`), plays the events through
(`timeline.py`), and works out the start-up time (`terms/`). Mistakes are collected and raised together.
"""

import copy
import hashlib
import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from controllers import Setup
from cosim.errors import InputError
from cosim.scenario import plugins
from cosim.scenario.advice import check_periods, check_together
from cosim.scenario.checks.checker import Checker
from cosim.scenario.checks.validation import validate
from cosim.scenario.controller_schema import BUILT_IN, ControllerSettings
from cosim.scenario.grid.agreement import check_agreement
from cosim.scenario.grid.network import Networks, Placed, build_grid, connect_units, place_units
from cosim.scenario.grid.replay import first_taps, with_stored_energy
from cosim.scenario.inputs.schedules import PowerSchedule
from cosim.scenario.inputs.sources import ProfileUse, build_sources
from cosim.scenario.schema import STOCHASTIC_KEYS, Settings, StochasticProfile
from cosim.scenario.terms.controller_setup import build_setup, limited_buses
from cosim.scenario.terms.loop_terms import LinkTerms, LoopTerms
from cosim.scenario.terms.start_up import start_up_s, stated_need_s
from cosim.scenario.terms.volts import curves_in_volts, note_protection_in_pu, objective_in_volts
from cosim.scenario.text.document import Document, Overrides, read_argument
from cosim.scenario.text.given import PREFIX, Given
from cosim.scenario.text.yaml_text import dump
from cosim.scenario.timeline import Timeline, build_timeline
from grid_models import Fleet
from grid_models.arrays import Floats

#: A run with more time steps is refused, as are those over the next two limits.
MOST_TICKS = 100_000_000
#: The longest simulated time [s], which leaves room for a whole year.
LONGEST_RUN_S = 400 * 86_400
#: The largest estimated size of an archive [bytes].
LARGEST_ARCHIVE_BYTES = 500e9
#: The largest feeder [buses] for the paper's window estimator, which uses dense matrices.
MOST_WINDOW_BUSES = 1000

#: A unit's keys that are written out only where they differ from the plant's, so that a part can still set them all.
_LEFT_TO_THE_PLANT = ("ramp_per_s", "resolution", "protection", "export_limit_kw", "export_limit_share", "commanded")


@dataclass(frozen=True, eq=False)
class Scenario:
    """A checked scenario is what `load_scenario` returns.

    `name`, `settings`, `notices` and `to_yaml` are public; the rest may change.
    """

    name: str
    settings: Settings  #: every key, with defaults filled in and paths made absolute
    notices: tuple[str, ...]  #: what was repaired or assumed
    inputs: dict[str, str]  #: the SHA-256 of each file that was read, by path
    grid: Networks
    fleet: Fleet
    sources: list[ProfileUse]
    timeline: Timeline
    start_up_s: float  #: `time.start_up_s`, or else what the loop needs
    schedules: Sequence[PowerSchedule] = ()
    given: Given = field(default_factory=Given)
    document: Document | None = None  #: what it was built from
    #: The initial tap positions, if `replay` sets them.
    first_taps: Floats | None = None

    def __repr__(self) -> str:
        sizes = f"{self.grid.true.n_buses} buses, {len(self.fleet)} units, {self.settings.time.ticks} ticks"
        return f"<Scenario {self.name}: {self.settings.controller.type}, {sizes}>"

    @property
    def setup(self) -> Setup:
        """Return what the controller is told before the run."""
        return build_setup(self.settings, self.grid.rated, self.fleet, self.grid.relay_settings)

    @property
    def loop(self) -> LoopTerms:
        """Return the timing, communication and protection that apply in this run."""
        return LoopTerms.of(self.settings)

    @property
    def link(self) -> LinkTerms:
        """Return the delays and losses of communication that apply in this run."""
        return self.loop.link

    @property
    def falls_back(self) -> bool:
        """Return whether any unit may follow `link.fallback` during the run."""
        return bool(self.link.timeout_s) or not self.fleet.commanded.all()

    def to_yaml(self) -> str:
        """Return the scenario as YAML, with every default in effect written out. Running it gives the same numbers.

        A network or a class that was given as an object must be given again, and a comment at the top says so.
        """
        return self.given.preface() + dump(self.to_data())

    def to_data(self) -> dict[str, Any]:
        """Return the keys that are in effect as plain data, without unused profiles and other controllers' keys."""
        data = self.settings.model_dump(mode="json", exclude_none=True)
        data["controller"] = self.settings.controller.in_effect()
        fallback = self.settings.link.fallback
        if self.falls_back and isinstance(fallback, str):
            data["controller"] |= self.settings.controller.model_dump(mode="json", include=set(BUILT_IN[fallback].keys))
        for der, written in zip(self.settings.ders, data["ders"], strict=True):
            for key in _LEFT_TO_THE_PLANT:
                written[key] = getattr(der, key)
                if written[key] == getattr(self.settings.plant, key):
                    del written[key]
        for name, profile in self.settings.profiles.items():
            uses = [source.kind for source in self.sources if source.name == name]
            if not uses:
                del data["profiles"][name]
            elif isinstance(profile, StochasticProfile):
                keys = {"type", *(key for use in uses for key in STOCHASTIC_KEYS[use])}
                data["profiles"][name] = profile.model_dump(include=keys)
        for event in data["events"]:
            if "close" in event:
                event["close"] = [line if "x_ohm" in line else line["buses"] for line in event["close"]]
        return data


def load_scenario(path: Mapping[str, Any] | str | Path, overrides: Overrides | None = None) -> Scenario:
    """Read and check a scenario. Raises `InputError` with every mistake found.

    In a map of keys or of overrides, `grid.source` can be a pandapower network, and `controller.type` a class.

    Args:
        path: a YAML file, the name of a bundled scenario, or a map with a file's keys.
        overrides: a map such as `{"controller.alpha": 50}`, or a list of texts such as `"controller.alpha=50"`.
    """
    document, name = read_argument(path)
    if "vary" in document.data:
        raise InputError(f"{document.name}: this is a sweep, not a scenario; run it with cosim sweep")
    document.override({} if overrides is None else overrides)
    return build_scenario(document, name)


def as_scenario(scenario: Scenario | Mapping[str, Any] | str | Path) -> Scenario:
    """Return a loaded scenario as it is, and load anything else."""
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)


def reseeded(scenario: Scenario, seed: int) -> Scenario:
    """Return the scenario with another random seed, but the same rated feeder and the same units.

    If the old seed drew a synthetic feeder or a `spread`, it is kept for those as `grid.seed`.
    """
    settings = scenario.settings
    grid = scenario.settings.grid
    draws_the_rated = grid.source.lower().startswith("synthetic") or any(der.spread for der in settings.ders)
    if grid.seed is None and draws_the_rated:
        grid = grid.model_copy(update={"seed": settings.seed})
    if seed == settings.seed or grid.seed is not None or not (grid.reactance_sigma_ohm or grid.ratio_sigma):
        return replace(scenario, settings=settings.model_copy(update={"seed": seed, "grid": grid}))
    document = copy.deepcopy(scenario.document)  # to draw the true lines anew; the feeder's reading is remembered
    assert document is not None
    document.override({"seed": seed})
    return build_scenario(document, scenario.name)


def build_scenario(document: Document, name: str, *, compares: bool = True) -> Scenario:
    """Check a document against the schema, the feeder and the files that it names, and return the scenario.

    Args:
        document: the scenario's keys, with bases and overrides merged in.
        name: the name of the scenario's runs.
        compares: whether to make the slow comparisons with the power flow engine. They only give notices, which a study
            already has from its plan.
    """
    settings, kept, broken = validate(document)
    if settings is None:
        document.raise_problems()
    assert settings is not None
    checker = Checker(document, settings, kept, broken, compares=compares)
    check_periods(checker)
    controller, controller_class = _check_controller(checker)
    settings = checker.settings = settings.model_copy(update={"controller": controller})
    grid = build_grid(checker)
    units: list[Placed] = []
    taps = None
    if grid:
        grid, units = connect_units(grid, place_units(checker, grid))
        units = with_stored_energy(checker, units)
        taps = first_taps(checker, grid.true.taps)
    _check_size(checker, grid.rated.n_buses if grid else 0, len(units))
    sources, schedules = build_sources(checker, grid, units)
    timeline = build_timeline(checker, grid, units) if grid else None
    fleet = Fleet.of([placed.unit for placed in units], grid.rated) if grid else None
    if grid and fleet is not None:
        settings = settings.model_copy(update={"objective": objective_in_volts(checker, grid.rated, fleet)})
        controller = settings.controller.model_copy(update=curves_in_volts(checker, grid.rated, fleet))
        settings = settings.model_copy(update={"controller": controller})
        note_protection_in_pu(checker, grid.rated, fleet)
        check_together(checker, build_setup(settings, grid.rated, fleet))
    document.raise_problems()
    assert grid is not None and timeline is not None and fleet is not None
    if compares:
        switchings = {tick: state.closed for tick, state in timeline.states.items()}
        check_agreement(checker, grid.network, grid.true, switchings)

    resolved = {
        "time": checker.settings.time,
        "objective": settings.objective.model_copy(update={"limited_buses": limited_buses(settings, grid.rated)}),
        "grid": settings.grid.model_copy(update={"source": grid.source}),
        "profiles": settings.profiles | {source.name: source.profile for source in sources},
    }
    inputs = {str(file): _sha256(file) for file in document.files}
    notices = tuple(dict.fromkeys(document.notices))
    settings = settings.model_copy(update=resolved)
    given = Given.among(document.data)
    start_s = start_up_s(settings, fleet, controller_class, regulated=bool(grid.regulators))
    return Scenario(
        name, settings, notices, inputs, grid, fleet, sources, timeline, start_s, schedules, given, document, taps
    )


def _check_size(checker: Checker, n_buses: int, n_units: int) -> None:
    """Refuse a run that is too long, an archive that is too large, or a feeder too large for the estimator."""
    settings = checker.settings
    ticks = checker.settings.time.ticks
    # A row has about 7 numbers for each bus and 11 for each unit, of 8 bytes each.
    size = 8 * (7 * n_buses + 11 * n_units) * ticks / settings.record.every
    if ticks > MOST_TICKS:
        checker.refuse(("time", "duration_s"), f"{ticks:.3g} ticks are over the limit of {MOST_TICKS:,}; raise step_s")
    elif settings.time.duration_s > LONGEST_RUN_S:
        checker.refuse(("time", "duration_s"), f"over the limit of {LONGEST_RUN_S // 86_400} days")
    elif size > LARGEST_ARCHIVE_BYTES:
        limit = f"{LARGEST_ARCHIVE_BYTES / 1e9:.0f} GB"
        checker.refuse(("record", "every"), f"the archive would take {size / 1e9:.0f} GB, over {limit}; raise this key")
    used = settings.controller.arguments()
    if (used.get("estimator"), used.get("sensitivities")) == ("window", "estimated") and n_buses > MOST_WINDOW_BUSES:
        cause = f"the window estimator is dense, and limited to {MOST_WINDOW_BUSES:,} buses; use guarded"
        checker.refuse(("controller", "estimator"), cause)


def _check_controller(checker: Checker) -> tuple[ControllerSettings, type | None]:
    """Check the controller's class.

    Returns its settings, with its file's path made absolute, and its class if that is a user's and runs in this
    process.
    """
    controller = checker.settings.controller
    if controller.type in BUILT_IN:
        return controller, None
    kind = controller.type
    found = None
    try:
        file = plugins.file_of(kind)
        if file:
            path = checker.file(("controller", "type"), file)
            kind = str(path) + kind.removeprefix(file)
        given = Given.among(checker.document.data).controller
        if given:
            found = plugins.given_class(given, controller.connect)
        elif controller.connect is None or kind.startswith(PREFIX):  # otherwise the class lives with the server
            found = plugins.controller_class(kind)
            checker.document.files += plugins.files_of(path) if file else []
        if found is not None:
            notice = controller.keys_lost_on(found)
            if notice:
                checker.notice(notice)
            controller = controller.for_class(found)
            inspect.signature(found).bind(None, **controller.arguments())
            stated_need_s(found)
    except InputError as error:
        checker.refuse(("controller", "type"), str(error))
    except TypeError as error:
        checker.refuse(("controller", "options"), f"the class is built as Class(setup, **options): {error}")
    return controller.model_copy(update={"type": kind}), found


def _sha256(path: Path) -> str:
    with path.open("rb") as file:  # meter data may be larger than the memory
        return hashlib.file_digest(file, "sha256").hexdigest()
