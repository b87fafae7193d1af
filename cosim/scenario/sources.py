"""Which profile each unit and load follows, and the measured series behind them."""

from dataclasses import dataclass

import numpy as np

from cosim.errors import InputError
from cosim.scenario.checker import Checker
from cosim.scenario.clock import Start
from cosim.scenario.document import suggest
from cosim.scenario.network import Placed
from cosim.scenario.schema import STOCHASTIC_KEYS, ConstantProfile, Generator, StochasticProfile
from cosim.scenario.yaml_text import KeyPath
from cosim.tables.series import Series, read_series
from cosim.tables.spec import FileProfile
from grid_models.arrays import Ints
from grid_models.network.feeder import Feeder


@dataclass(frozen=True, eq=False)
class Source:
    """One profile in one use."""

    name: str
    use: str  #: pv, wind or load
    members: Ints  #: the positions of the units, or buses, that follow it
    profile: StochasticProfile | ConstantProfile | FileProfile
    series: Series | None


def build_sources(checker: Checker, feeder: Feeder | None, units: list[Placed]) -> list[Source]:
    """Check the profiles that are in use, and read their files."""
    followers: dict[tuple[str, str], list[int]] = {}
    for path, der in checker.items("ders"):
        if isinstance(der, Generator) and _is_known(checker, (*path, "profile"), der.profile):
            followers[der.profile, der.type] = []
    for index, placed in enumerate(units):
        if placed.profile in checker.settings.profiles:
            followers.setdefault((placed.profile, placed.unit.type), []).append(index)
    by_bus = _load_profiles(checker, feeder)
    for bus, position in feeder.positions().items() if feeder else ():
        followers.setdefault((by_bus.get(bus, "load"), "load"), []).append(position)

    for name, profile in checker.settings.profiles.items():
        uses = {use for other, use in followers if other == name}
        if isinstance(profile, StochasticProfile):
            _check_keys(checker, name, profile, uses or {name} & set(STOCHASTIC_KEYS))
        if not uses and name not in STOCHASTIC_KEYS:
            checker.notice(f'nothing follows the profile "{name}": name it in a unit\'s "profile" or under "loads"')
    return [
        _source(checker, name, use, np.array(members, dtype=np.int64)) for (name, use), members in followers.items()
    ]


def _is_known(checker: Checker, path: KeyPath, name: str) -> bool:
    known, written = checker.settings.profiles, checker.document.data.get("profiles")
    if name not in known and not (isinstance(written, dict) and name in written):
        checker.refuse(path, f'no profile is named "{name}"{suggest(name, known) or "; add it under profiles"}')
    return name in known


def _load_profiles(checker: Checker, feeder: Feeder | None) -> dict[int, str]:
    by_bus: dict[int, str] = {}
    for path, group in checker.items("loads"):
        known = _is_known(checker, (*path, "profile"), group.profile)
        for index, bus in enumerate(group.buses):
            if bus in by_bus:
                checker.refuse((*path, "buses", index), f'bus {bus} already follows "{by_bus[bus]}"')
            elif feeder and checker.has_bus(feeder, (*path, "buses", index), bus) and known:
                by_bus[bus] = group.profile
    return by_bus


def _check_keys(checker: Checker, name: str, profile: StochasticProfile, uses: set[str]) -> None:
    applicable = [key for use in sorted(uses) for key in STOCHASTIC_KEYS[use]]
    for key in profile.model_dump(exclude_defaults=True) if uses else ():
        if key not in applicable:
            cause = f"does not apply to {' or '.join(sorted(uses))}, whose keys are {', '.join(applicable)}"
            checker.refuse(("profiles", name, key), cause)


def _source(checker: Checker, name: str, use: str, members: Ints) -> Source:
    profile, time, series = checker.settings.profiles[name], checker.settings.time, None
    if isinstance(profile, ConstantProfile) and use != "load" and profile.value > 1:
        checker.refuse(("profiles", name, "value"), f"a share of a unit's rating is at most 1, not {profile.value:g}")
    if isinstance(profile, FileProfile) and not checker.broken & {"time", "profiles"}:
        path, start = checker.file(("profiles", name, "path"), profile.path), Start.parse(time.start)
        profile = profile.model_copy(update={"path": str(path)})
        try:
            series = read_series(
                profile,
                path,
                start_date=start.date,
                start_s=start.seconds,
                utc_offset_s=start.utc_offset_s,
                duration_s=(time.ticks - 1) * time.step_s,
                role="load" if use == "load" else "generation",
                solar=use == "pv",
            )
            checker.document.notices += series.notices
            checker.document.files.append(path)
        except InputError as error:
            for problem in error.problems:
                checker.refuse(("profiles", name), problem)
    return Source(name, use, members, profile, series)
