"""This module defines a pandapower network with profiles in SimBench's form.

The tables under `net.profiles` have a column of times and a column for each shape. A load, generator or storage names
its shape in its own column `profile`.
"""

import copy
import datetime as dt
from collections import Counter
from collections.abc import Collection
from typing import Any, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from grid_models.ac.pandapower.network import PandapowerNetwork
from grid_models.ac.profiles import OwnProfiles, ProfiledElement, ProfiledNetwork, TimeGrid
from grid_models.arrays import Floats
from grid_models.errors import FeederError

#: The time zone of SimBench's time stamps, which skip an hour in March and repeat one in October.
_ZONE = ZoneInfo("Europe/Berlin")
#: The format of those stamps.
_STAMP = "%d.%m.%Y %H:%M"
#: The tables that hold the shapes of generators.
_GENERATION = ("powerplants", "renewables")
#: The tables in which each kind of element finds its profile.
_TABLES = {"load": ("load",), "sgen": _GENERATION, "gen": _GENERATION, "storage": ("storage",)}


def has_profiles(net: Any) -> bool:
    """Return whether the network has a table of profiles with at least one shape in it."""
    tables = net.get("profiles")
    return isinstance(tables, dict) and any(_holds_shapes(table) for table in tables.values())


def _holds_shapes(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and not table.columns.difference(["time"]).empty and len(table) > 0


class SimbenchNetwork(PandapowerNetwork, ProfiledNetwork):
    """A SimBench network is a pandapower network that brings time series for its loads and generators.

    The profiles never change, so they are kept outside `net`, and all copies share them.
    """

    def __init__(self, net: Any) -> None:
        bare = copy.copy(net)
        self._tables = {name: table for name, table in bare.pop("profiles").items() if _holds_shapes(table)}
        super().__init__(bare)

    def copy(self) -> Self:
        return copy.deepcopy(self, {id(self._tables): self._tables})

    def own_profiles(self, adopted: Collection[str], span: TimeGrid, *, checked: bool = True) -> OwnProfiles:
        shapes = _ShapeColumns(self._tables)
        load_p = []
        load_q = []
        generation = []
        units = {}
        constant = Counter[str]()
        for kind in _TABLES:
            for index, row in self._net[kind].iterrows():
                name = f"{kind}{index}"
                profile = row.get("profile")
                is_slack = kind == "gen" and row["slack"]  # its power is a result
                if name not in adopted and (not row["in_service"] or is_slack):
                    continue
                if pd.isna(profile) or profile == "":
                    constant[kind] += 1
                    continue
                element = f"{kind} {index}"
                bus = int(row["bus"])
                kw_per_mw = 1000 * float(row["scaling"])
                kw = kw_per_mw * row["p_mw"]
                if kind == "load":
                    kvar = kw_per_mw * row["q_mvar"]
                    load_p.append(ProfiledElement(shapes.column(kind, f"{profile}_pload", element), bus, kw))
                    load_q.append(ProfiledElement(shapes.column(kind, f"{profile}_qload", element), bus, kvar))
                elif name in adopted:
                    units[name] = shapes.column(kind, str(profile), element)
                else:
                    fed_kw = -kw if kind == "storage" else kw  # pandapower counts a storage's charging
                    generation.append(ProfiledElement(shapes.column(kind, str(profile), element), bus, fed_kw))

        notices = [
            f'{count} element(s) of "{kind}" name no profile, and keep their nominal power'
            for kind, count in constant.items()
        ]
        start, time_s = _times(self._tables)
        named = shapes.of_generation()
        return OwnProfiles(start, time_s, shapes.matrix(), named, load_p, load_q, generation, units, notices)


class _ShapeColumns:
    """The shapes that elements follow are gathered into one matrix, in the order in which they are asked for."""

    def __init__(self, tables: dict[str, pd.DataFrame]) -> None:
        self._tables = tables
        self._columns = dict[tuple[str, str], int]()

    def column(self, kind: str, name: str, element: str) -> int:
        """Return the matrix column of the shape `name`, for an `element` of the table `kind`."""
        for table in _TABLES[kind]:
            if name in self._tables.get(table, ()):
                return self._columns.setdefault((table, name), len(self._columns))
        places = " or ".join(f'"{table}"' for table in _TABLES[kind])
        raise FeederError(f'{element} follows "{name}", which is no column of the profiles\' table {places}')

    def of_generation(self) -> dict[str, int]:
        """Return the matrix column of every generation shape, by name."""
        names = [name for table in _GENERATION for name in self._tables.get(table, ()) if name != "time"]
        return {name: self.column("sgen", name, "") for name in names if isinstance(name, str)}

    def matrix(self) -> np.ndarray:
        """Return the values of all shapes asked for so far. Raises `FeederError` if one is missing or ambiguous."""
        rows = len(next(iter(self._tables.values())))
        shapes = np.empty((rows, len(self._columns)))
        for (table, name), column in self._columns.items():
            cells = self._tables[table][name]
            if cells.ndim > 1:
                raise FeederError(f'the profiles\' table "{table}" has several columns named "{name}"')
            shapes[:, column] = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            missing = np.flatnonzero(~np.isfinite(shapes[:, column]))
            if len(missing):
                when = self._tables[table]["time"].iloc[missing[0]]
                raise FeederError(f'the profile "{name}" in the table "{table}" has no number at {when}')
        return shapes


def _times(tables: dict[str, pd.DataFrame]) -> tuple[dt.datetime, Floats]:
    """Return the first sample's date and time, and the seconds from it to each sample. The steps must be even."""
    first = next(iter(tables))
    for name, table in tables.items():
        if "time" not in table:
            raise FeederError(f'the profiles\' table "{name}" has no column "time"')
        if not np.array_equal(table["time"], tables[first]["time"]):
            raise FeederError(f'the profiles\' tables "{first}" and "{name}" have different times')
    written = tables[first]["time"]
    stamps = _stamps(written)
    # A table that was made with no clock changes has even steps only when it is read with none.
    readings = [stamps] if stamps.tz else [stamps.tz_localize(_ZONE, _first_pass(stamps), nonexistent="NaT"), stamps]
    for reading in readings:
        time_s = (reading - reading[0]).total_seconds().to_numpy()
        steps = np.diff(time_s)
        if len(steps) and steps[0] > 0 and (steps == steps[0]).all():
            return reading[0].to_pydatetime(), time_s
    if len(stamps) < 2:
        raise FeederError("the profiles have only one row")
    steps = np.diff((readings[0] - readings[0][0]).total_seconds())
    row = int(np.argmax((steps != np.nanmedian(steps)) | (steps <= 0)))
    raise FeederError(f"the profiles' times do not rise evenly: {written.iloc[row + 1]} follows {written.iloc[row]}")


def _stamps(written: pd.Series) -> pd.DatetimeIndex:
    """Parse the time stamps, in SimBench's format or else in ISO 8601."""
    stamps = pd.to_datetime(written, format=_STAMP, errors="coerce")
    if stamps.isna().all():
        stamps = pd.to_datetime(written.astype(str), format="ISO8601", errors="coerce")
    if stamps.isna().any():
        cell = written[stamps.isna()].iloc[0]
        raise FeederError(f'the profiles\' time "{cell}" is not a date and time such as 31.12.2016 23:45')
    return pd.DatetimeIndex(stamps)


def _first_pass(stamps: pd.DatetimeIndex) -> np.ndarray:
    """Return which stamps occur for the first time. Of a stamp that occurs twice, the first is in summer time."""
    return ~stamps.duplicated()
