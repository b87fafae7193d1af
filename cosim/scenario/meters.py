"""A profile of `type: table`: each bus and unit that follows it takes its own column, in kW."""

import math
import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from cosim.errors import InputError
from cosim.scenario.checker import Checker
from cosim.scenario.schedules import Quantity, Schedule, Term
from cosim.tables.clocks import Run
from cosim.tables.powers import Metered, Owner, read_powers
from cosim.tables.report import Report, as_yaml, listed
from cosim.tables.shares import MAX_SHARE, NIGHT_SHARE, TINY_SHARE
from cosim.tables.spec import TableProfile
from grid_models import Unit
from grid_models.arrays import Floats
from grid_models.network.feeder import Feeder

_BUS = re.compile(r"(?:bus[ _-]*)?([0-9]{1,18})(?:\.0+)?", re.I)  # pandas may write bus 17 as 17.0
_BUS_WORD = re.compile(r"^bus[ _-]*", re.I)


class MeterTable:
    """Turns the columns into schedules. The profile's paths are absolute."""

    def __init__(self, checker: Checker, profile: TableProfile, feeder: Feeder, units: list[Unit]) -> None:
        self._checker, self._profile, self._feeder, self._units = checker, profile, feeder, units
        self._bus_at, self._unit_at = feeder.positions(), {unit.name: index for index, unit in enumerate(units)}
        self._report = Report(Path(profile.path).name, checker.document.notices)
        self._curves: dict[bytes, list[Floats]] = defaultdict(list)  # by their times
        self._terms: dict[bytes, list[Term]] = defaultdict(list)
        self._steady: list[Term] = []

    def schedules(self, run: Run, buses: list[int], units: list[int]) -> list[Schedule]:
        """For the buses and units at these positions. Raises `InputError`."""
        if self._feeder.bus_name and self._profile.columns:
            owners = {key: self._named_owner(str(owner)) for key, owner in self._profile.columns.items()}
            self._profile = self._profile.model_copy(update={"columns": owners})
        bus_ids, names = self._feeder.bus_id[buses].tolist(), [self._units[unit].name for unit in units]
        columns = self._read(self._profile.path, run, {*bus_ids, *names})
        reactive = self._read(self._profile.kvar_path, run, set(bus_ids)) if self._profile.kvar_path else []
        loads = [column for column in columns if isinstance(column.owner, int)]
        self._check_size(loads, reactive)
        self._add_loads(loads, reactive)
        for column in columns:
            if isinstance(column.owner, str):
                self._add_unit(column, self._unit_at[column.owner])
        metered = {column.owner for column in columns}
        self._fill_in([owner for owner in (*bus_ids, *names) if owner not in metered], {c.owner for c in reactive})
        return [
            Schedule(np.frombuffer(times), np.column_stack(curves), self._terms[times])
            for times, curves in self._curves.items()
        ] + [Schedule.constant(self._steady)]

    def _read(self, file: str, run: Run, followers: set[Owner]) -> list[Metered]:
        for key, owner in (self._profile.columns or {}).items():
            if owner not in self._bus_at and owner not in self._unit_at:
                kind = "bus" if isinstance(owner, int) else "unit named"
                raise InputError(f"columns: {as_yaml(key)}: there is no {kind} {as_yaml(owner)}")
        path = Path(file)
        columns, notices = read_powers(self._profile, path, run, self._owner_of)
        self._checker.document.notices += notices
        self._checker.document.files.append(path)
        if others := [column.column for column in columns if column.owner not in followers]:
            self._checker.notice(
                f"{path.name}: column {listed(others)} was left out, since its bus or unit does not follow this table"
            )
        return [column for column in columns if column.owner in followers]

    def _owner_of(self, heading: str) -> Owner | None:
        match = _BUS.fullmatch(heading)
        bus = int(match[1]) if match and int(match[1]) in self._bus_at else None
        if self._feeder.bus_name:
            bus = self._node(heading)
        if heading in self._unit_at and bus is not None:
            raise self._report.error(f'"{heading}" names both a bus and a unit', 'say which under "columns"')
        return heading if heading in self._unit_at else bus

    def _node(self, name: str) -> int | None:
        """On an unbalanced feeder: a node, or the one loaded node of a bus."""
        nodes = self._feeder.named(name) or self._feeder.named(_BUS_WORD.sub("", name))
        loaded = [node for node in nodes if self._feeder.load_p[node]] or nodes
        if len(loaded) > 1 and name not in self._unit_at:
            each = ", ".join(self._feeder.bus_name[node] for node in loaded)
            raise self._report.error(f'"{name}" is a bus with several nodes', f"give a column for each of {each}")
        return loaded[0] if len(loaded) == 1 else None

    def _named_owner(self, name: str) -> Owner:
        if name in self._unit_at:
            return name
        if (node := self._node(name)) is None:
            raise InputError(f"columns: there is no bus or unit named {as_yaml(name)}")
        return node

    def _label(self, bus: Owner) -> int | str:
        return self._feeder.labels[self._bus_at[int(bus)]]

    def _add(self, column: Metered, values: Floats, place: int, factors: dict[Quantity, float]) -> None:
        times = column.time_s.tobytes()
        curve = len(self._curves[times])
        self._curves[times].append(values)
        self._terms[times] += [Term(curve, quantity, place, factor) for quantity, factor in factors.items()]

    def _add_loads(self, active: list[Metered], reactive: list[Metered]) -> None:
        """What a meter feeds in is generation that nobody controls, and no negative load."""
        per_kw, has_kvar = 1 / self._feeder.base_kw, {column.owner for column in reactive}
        for column in active:
            place = self._bus_at[int(column.owner)]
            q_per_p = 0.0 if column.owner in has_kvar else self._q_per_p(place)
            self._add(column, np.maximum(column.power, 0), place, {"load_p": per_kw, "load_q": per_kw * q_per_p})
            if column.power.min() < 0:
                self._add(column, np.maximum(-column.power, 0), place, {"surplus": per_kw})
        for column in reactive:
            self._add(column, column.power, self._bus_at[int(column.owner)], {"load_q": per_kw})
        if feeding := [column.column for column in active if column.power.min() < 0]:
            self._report.note(f"negative values count as uncontrolled generation (in column {listed(feeding)})")
        if self._profile.kvar_path and (lacking := [c.owner for c in active if c.owner not in has_kvar]):
            self._report.note(f"bus {listed(lacking)} has no column in kvar_path, so its Q follows the power factor")

    def _q_per_p(self, place: int) -> float:
        """By the key `power_factor`, or else the bus's nominal load, or else the whole feeder's."""
        feeder = self._feeder
        if self._profile.power_factor:
            return math.tan(math.acos(self._profile.power_factor))
        if feeder.load_p[place] > 0:
            return feeder.load_q[place] / feeder.load_p[place]
        total = feeder.load_p.sum()
        ratio = feeder.load_q.sum() / total if total > 0 else 0.0
        factor = math.cos(math.atan(ratio))
        self._report.note(
            f"a bus with no nominal load takes the feeder's power factor, {factor:.3f}", "set power_factor"
        )
        return ratio

    def _check_size(self, active: list[Metered], reactive: list[Metered]) -> None:
        """One house may take many times its nominal load, so a column is held against the whole feeder's."""
        nominal_kw = abs(self._feeder.load_p).sum() * self._feeder.base_kw
        limit = self._profile.max_share or MAX_SHARE["load"]
        for columns, file in ((active, self._profile.path), (reactive, self._profile.kvar_path)):
            peaks = np.array([abs(column.power).max() for column in columns])
            if not columns or (nominal_kw == 0 and np.isfinite(peaks).all()):
                continue
            share, worst = peaks.sum() / nominal_kw, columns[peaks.argmax()]
            if not share <= limit:
                raise Report(Path(str(file)).name).error(
                    f"the columns' peaks add up to {share:.4g} times the feeder's nominal load "
                    f"of {nominal_kw:,.6g} kW, with {peaks.max():g} in column {worst.column}",
                    "set scale to the factor that gives kW",
                    f"set max_share: {np.ceil(share):g}",
                    line=worst.lines[abs(worst.power).argmax()],
                )
            if columns is active and 0 < share < TINY_SHARE:
                self._report.note(f"the columns never exceed {share:.3g} of the feeder's nominal load; are they in kW?")

    def _add_unit(self, column: Metered, place: int) -> None:
        """The column is for the rating as written, so that `grid.der_scale` scales both."""
        rating_kw = self._units[place].rating_kw / self._checker.settings.grid.der_scale
        shares = column.power / rating_kw
        implausible = (shares > (self._profile.max_share or MAX_SHARE["generation"])) | (shares < NIGHT_SHARE)
        if implausible.any():
            row = implausible.argmax()
            cause = f"{column.power[row]:g} kW in column {column.column} cannot come from a unit of {rating_kw:g} kW"
            hint = "generation counts positive" if shares[row] < 0 else "set scale to the factor that gives kW"
            raise self._report.error(cause, hint, line=column.lines[row])
        clipped = column.lines[shares > 1]
        self._report.repaired(clipped, f"value(s) in column {column.column} will be clipped to {rating_kw:g} kW")
        self._add(column, np.maximum(shares, 0), place, {"offered": 1.0})

    def _fill_in(self, absent: list[Owner], has_kvar: set[Owner]) -> None:
        """Apply `without_column`. A bus with no nominal load needs no column."""
        nominal: dict[Owner, list[Term]] = {}
        for owner in absent:
            if isinstance(owner, str):
                nominal[owner] = [Term(0, "offered", self._unit_at[owner], 1.0)]
                continue
            place = self._bus_at[owner]
            p, q = self._feeder.load_p[place], 0.0 if owner in has_kvar else self._feeder.load_q[place]
            if (p or q) and self._feeder.in_service[place]:
                nominal[owner] = [Term(0, "load_p", place, p), Term(0, "load_q", place, q)]
        if not nominal:
            return
        names = listed(
            [f"bus {self._label(owner)}" if isinstance(owner, int) else f'unit "{owner}"' for owner in nominal]
        )
        rule = self._profile.without_column
        if rule == "refuse":
            hints = "set without_column to zero or nominal", 'give each another profile, for a bus under "loads"'
            raise self._report.error(f"there is no column for {names}", *hints)
        self._report.note(f"there is no column for {names}, so the power there is {rule}")
        if rule == "nominal":
            self._steady += [term for terms in nominal.values() for term in terms]
