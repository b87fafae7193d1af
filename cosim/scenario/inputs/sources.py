"""Decide which profile each DER and each load follows, and read the measured series behind them.

Synthetic profiles are only checked here. `cosim/profiles` generates them during the run.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from cosim.errors import InputError
from cosim.scenario.checks.checker import Checker
from cosim.scenario.clock import Calendar, Start
from cosim.scenario.grid.network import DISPATCH_WORDS, Networks, Placed
from cosim.scenario.inputs.meters import MeterTable
from cosim.scenario.inputs.own_profiles import own_schedules, read_own_profiles
from cosim.scenario.inputs.schedules import PowerSchedule
from cosim.scenario.schema import (
    STOCHASTIC_KEYS,
    ConstantProfile,
    FlexibleLoad,
    Generator,
    StochasticProfile,
    Storage,
)
from cosim.scenario.text.document import suggest
from cosim.scenario.text.yaml_text import KeyPath
from cosim.tables.series import ProfileRole, ProfileSeries, read_series
from cosim.tables.spec import FileProfile, TableProfile
from cosim.tables.times.clocks import RunPeriod
from grid_models.ac.profiles import OwnProfiles
from grid_models.arrays import Ints
from grid_models.network.feeder import Feeder

#: The positions of the units or buses that follow each profile, by its name and use.
_Followers = dict[tuple[str, str], list[int]]
_Sampled = TypeVar("_Sampled", ProfileSeries, PowerSchedule)

#: The use of a profile by units of `type: load`. The use `load` is that by the buses' own loads.
LOAD_UNITS = "load units"
#: The role in which a file is read for each use. For any other use it is generation.
_ROLES: dict[str, ProfileRole] = {"load": "load", "storage": "storage", LOAD_UNITS: "demand"}


@dataclass(frozen=True, eq=False)
class ProfileUse:
    """A use is one profile together with the units of one type, or the buses, that follow it."""

    name: str
    use: str  #: pv, wind, storage, load or `LOAD_UNITS`
    members: Ints  #: the positions of the units, or buses, that follow it
    profile: StochasticProfile | ConstantProfile | FileProfile
    series: ProfileSeries | None

    @property
    def kind(self) -> str:
        """Return what the profile describes: pv, wind, storage or load, whether of buses or of units."""
        return "load" if self.use == LOAD_UNITS else self.use


class Inputs(NamedTuple):
    """The inputs are all time series of a run. Meter tables and the feeder's own profiles are in `schedules`."""

    sources: list[ProfileUse]
    schedules: list[PowerSchedule]


def build_sources(checker: Checker, grid: Networks | None, units: list[Placed]) -> Inputs:
    """Check the profiles that are in use, read their files, and return the run's inputs.

    Args:
        checker: gives the settings, and takes the mistakes and notices.
        grid: the feeder, or None if it could not be read.
        units: the DERs on their buses.
    """
    feeder = grid.rated if grid else None
    adopting = checker.settings.grid.adopt_profiles
    own = read_own_profiles(checker, grid) if grid else None
    own_units = _own_units(checker, own, grid, units) if own and grid else {}
    followers = _unit_followers(checker, own, units, own_units)
    by_bus = _load_profiles(checker, feeder)
    own_buses = set()
    for position in np.flatnonzero(~feeder.terminal).tolist() if feeder else ():
        if adopting and position not in by_bus:
            own_buses.add(position)
        else:
            followers.setdefault((by_bus.get(position, "load"), "load"), []).append(position)
    _check_dispatches(checker)
    _check_uses(checker, followers)

    sources = [
        _source(checker, name, use, np.array(members, dtype=np.int64)) for (name, use), members in followers.items()
    ]
    schedules = own_schedules(checker, own, feeder, own_buses, own_units) if own and feeder else []
    if grid and not checker.broken & {"time", "profiles"}:
        schedules += _table_schedules(checker, sources, grid, units)
    return Inputs(sources, schedules)


def _own_units(checker: Checker, own: OwnProfiles, grid: Networks, units: list[Placed]) -> dict[int, int | None]:
    """Return the shape of each unit that follows the feeder's profiles; None for an adopted one without any."""
    adopted = {unit.name for unit in grid.adopted}
    shapes = dict[int, int | None]()
    for index, placed in enumerate(units):
        if placed.unit.type in ("storage", "load"):
            continue
        if placed.unit.name in adopted:
            shapes[index] = own.units.get(placed.unit.name)
        elif placed.profile in own.generation_shapes and placed.profile not in checker.settings.profiles:
            shapes[index] = own.generation_shapes[placed.profile]
    return shapes


def _unit_followers(
    checker: Checker, own: OwnProfiles | None, units: list[Placed], own_units: dict[int, int | None]
) -> _Followers:
    """Return the units that follow each of the scenario's profiles, and refuse unknown profile names."""
    profiles = checker.settings.profiles
    followers = _Followers()
    shapes = list(own.generation_shapes) if own else []
    unread = checker.settings.grid.adopt_profiles and own is None  # the names of its profiles are unknown
    for path, der in checker.items("ders"):
        if isinstance(der, FlexibleLoad) and _is_known(checker, (*path, "profile"), der.profile, []):
            followers[der.profile, LOAD_UNITS] = []
        if not isinstance(der, Generator) or (der.profile not in profiles and (unread or der.profile in shapes)):
            continue
        if _is_known(checker, (*path, "profile"), der.profile, shapes):
            followers[der.profile, der.type] = []
            if shapes and isinstance(profiles[der.profile], StochasticProfile):
                checker.notice(
                    f'"{der.name}" follows random weather and not the feeder\'s; its "profile" may name one of '
                    f"the feeder's ({', '.join(shapes[:12])}{', …' * (len(shapes) > 12)})"
                )
    for index, placed in enumerate(units):
        if placed.unit.type == "storage" and not _is_signed(profiles.get(placed.profile or "")):
            continue
        if placed.profile in profiles and index not in own_units:
            use = LOAD_UNITS if placed.unit.type == "load" else placed.unit.type
            followers.setdefault((placed.profile, use), []).append(index)
    return followers


def _is_signed(profile: object) -> bool:
    """Return whether a profile can be negative, so that a battery can follow it."""
    return isinstance(profile, ConstantProfile | FileProfile) and not isinstance(profile, TableProfile)


def _check_dispatches(checker: Checker) -> None:
    """Refuse each `dispatch` that is neither a built-in rule nor a profile that a battery can follow."""
    settings = checker.settings
    stated: dict[KeyPath, str] = {("plant", "dispatch"): settings.plant.dispatch}
    for path, der in checker.items("ders"):
        if isinstance(der, Storage) and der.dispatch != settings.plant.dispatch:
            stated[*path, "dispatch"] = der.dispatch
    schedules = [name for name, profile in settings.profiles.items() if _is_signed(profile)]
    for path, dispatch in stated.items():
        if dispatch not in (*DISPATCH_WORDS, *schedules) and "profiles" not in checker.broken:
            choices = f"{', '.join(DISPATCH_WORDS)}, or the name of a constant or file profile"
            checker.refuse(
                path, f'must be {choices}, not "{dispatch}"{suggest(dispatch, [*DISPATCH_WORDS, *schedules])}'
            )


def _check_uses(checker: Checker, followers: _Followers) -> None:
    """Check each stochastic profile's keys against its uses, and warn of profiles that nothing follows."""
    for name, profile in checker.settings.profiles.items():
        uses = {"load" if use == LOAD_UNITS else use for other, use in followers if other == name}
        if isinstance(profile, StochasticProfile):
            _check_keys(checker, name, profile, uses or {name} & set(STOCHASTIC_KEYS))
        displaced = checker.settings.grid.adopt_profiles and profile != StochasticProfile()
        if not uses and (name not in STOCHASTIC_KEYS or displaced):
            checker.notice(f'nothing follows the profile "{name}": name it in a unit\'s "profile" or under "loads"')


def _is_known(checker: Checker, path: KeyPath, name: str, others: list[str]) -> bool:
    """Return whether a valid profile has this name. If none was written, record a mistake at `path`."""
    known = checker.settings.profiles
    written = checker.document.data.get("profiles")
    if name not in known and not (isinstance(written, dict) and name in written):
        hint = suggest(name, [*known, *others]) or "; add it under profiles"
        checker.refuse(path, f'no profile is named "{name}"{hint}')
    return name in known


def _load_profiles(checker: Checker, feeder: Feeder | None) -> dict[int, str]:
    """Return the profile of each bus that is listed under `loads`, by the bus's position."""
    by_bus: dict[int, str] = {}
    for path, group in checker.items("loads"):
        known = _is_known(checker, (*path, "profile"), group.profile, [])
        for index, bus in enumerate(group.buses):
            positions = checker.buses(feeder, (*path, "buses", index), bus) if feeder else []
            earlier = [by_bus[position] for position in positions if position in by_bus]
            if earlier:
                checker.refuse((*path, "buses", index), f'bus {bus} already follows "{earlier[0]}"')
            elif known:
                by_bus |= dict.fromkeys(positions, group.profile)
    return by_bus


def _check_keys(checker: Checker, name: str, profile: StochasticProfile, uses: set[str]) -> None:
    applicable = [key for use in sorted(uses) for key in STOCHASTIC_KEYS[use]]
    for key in profile.model_dump(exclude_defaults=True) if uses else ():
        if key not in applicable:
            cause = f"does not apply to {' or '.join(sorted(uses))}, whose keys are {', '.join(applicable)}"
            checker.refuse(("profiles", name, key), cause)


def _run(checker: Checker) -> RunPeriod:
    """Return the period that files must cover. It begins at `time.start`, even in a replay."""
    time = checker.settings.time
    timing = checker.settings.timing
    start = Start.parse(time.start)
    first = Calendar.of(time.start, time.time_zone).start
    offset_s = start.utc_offset_s
    offset = first.utcoffset() if first else None
    if offset_s is None and offset is not None:
        offset_s = offset.total_seconds()
    return RunPeriod(
        start.date, start.seconds, offset_s, timing.from_s + timing.played_s((time.ticks - 1) * time.step_s)
    )


def _from_replay(checker: Checker, samples: _Sampled) -> _Sampled:
    """Return the samples with their times counted from `replay.from_s`."""
    return replace(samples, time_s=samples.time_s - checker.settings.timing.from_s)


def _source(checker: Checker, name: str, use: str, members: Ints) -> ProfileUse:
    """Check one use of a profile, and read its file if it has one."""
    profile = checker.settings.profiles[name]
    series = None
    if isinstance(profile, ConstantProfile) and use != "load" and abs(profile.value) > 1:
        checker.refuse(("profiles", name, "value"), f"a share of a unit's rating is at most 1, not {profile.value:g}")
    elif isinstance(profile, ConstantProfile) and use != "storage" and profile.value < 0:
        checker.refuse(("profiles", name, "value"), f"must be at least 0 for {use}, not {profile.value:g}")
    if not isinstance(profile, FileProfile) or checker.broken & {"time", "profiles"}:
        return ProfileUse(name, use, members, profile, None)
    files = {key: getattr(profile, key, None) for key in ("path", "kvar_path")}
    paths = {key: checker.file(("profiles", name, key), file) for key, file in files.items() if file}
    profile = profile.model_copy(update={key: str(path) for key, path in paths.items()})
    if not isinstance(profile, TableProfile):
        role = _ROLES.get(use, "generation")
        try:
            series = _from_replay(checker, read_series(profile, paths["path"], _run(checker), role, solar=use == "pv"))
            checker.document.notices += series.notices
            checker.document.files.append(paths["path"])
        except InputError as error:
            _refuse(checker, name, error)
    return ProfileUse(name, use, members, profile, series)


def _table_schedules(
    checker: Checker, sources: list[ProfileUse], grid: Networks, units: list[Placed]
) -> list[PowerSchedule]:
    """Return the schedules of all meter tables. Each is read once, for all its uses."""
    tables = {source.name: source.profile for source in sources if isinstance(source.profile, TableProfile)}
    schedules = []
    for name, profile in tables.items():
        buses = list[int]()
        followers = list[int]()
        for source in sources:
            if source.name == name:
                (buses if source.use == "load" else followers).extend(source.members.tolist())
        table = MeterTable(checker, profile, grid, [placed.unit for placed in units])
        try:
            schedules += [_from_replay(checker, each) for each in table.schedules(_run(checker), buses, followers)]
        except InputError as error:
            _refuse(checker, name, error)
    return schedules


def _refuse(checker: Checker, name: str, error: InputError) -> None:
    for problem in error.problems:
        checker.refuse(("profiles", name), problem)
