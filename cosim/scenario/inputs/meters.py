"""Turn a table of meter data (a profile of `type: table`) into power schedules.

Each bus, load and unit that follows the table takes its own column, in kW. `cosim/tables` reads the file, and
`customers.py` matches its columns to the feeder.
"""

import hashlib
import math
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cosim.scenario.checks.checker import Checker
from cosim.scenario.grid.network import Networks
from cosim.scenario.inputs.customers import Customers
from cosim.scenario.inputs.schedules import PowerSchedule, Quantity, Summand
from cosim.tables.messages import FileMessages, listed
from cosim.tables.powers import MeteredPower, read_powers
from cosim.tables.series import MAX_SHARE, MIN_GENERATION_SHARE, TINY_SHARE
from cosim.tables.spec import TableProfile
from cosim.tables.times.clocks import RunPeriod
from cosim.tables.values.meters import MeterOwner
from grid_models import Unit
from grid_models.ac.plant import LoadPart
from grid_models.arrays import Floats


@dataclass(frozen=True, eq=False)
class _ScheduleDraft:
    """A draft collects the curves that have the same sample times."""

    time_s: Floats
    curves: list[Floats] = field(default_factory=list)
    terms: list[Summand] = field(default_factory=list)

    def schedule(self) -> PowerSchedule:
        """Return the schedule. A single curve is not copied, since each of many meters may have its own times."""
        matrix = np.column_stack(self.curves) if len(self.curves) > 1 else self.curves[0][:, None]
        return PowerSchedule(self.time_s, matrix, self.terms)


class MeterTable:
    """A meter table turns one profile's columns into schedules. The profile's paths must be absolute."""

    def __init__(self, checker: Checker, profile: TableProfile, grid: Networks, units: list[Unit]) -> None:
        self._checker = checker
        self._profile = profile
        self._feeder = grid.rated
        self._units = units
        self._unit_at = {unit.name: index for index, unit in enumerate(units)}
        self._messages = FileMessages(Path(profile.path).name, checker.document.notices)
        self._customers = Customers(grid.rated, grid.rated_network.named_loads(), self._unit_at, self._messages)
        self._by_times: dict[bytes, _ScheduleDraft] = {}
        self._steady: list[Summand] = []

    def schedules(self, run: RunPeriod, buses: list[int], units: list[int]) -> list[PowerSchedule]:
        """Read the table and return its schedules. Raises `InputError` if it cannot be used.

        Args:
            run: the period that the data must cover.
            buses: the positions of the buses whose load follows the table.
            units: the positions of the units that follow it.
        """
        following = set(buses)
        generators = [MeterOwner("unit", self._units[unit].name) for unit in units]
        columns = self._read(self._profile.path, run, following, generators)
        kvar_path = self._profile.kvar_path
        reactive = self._read(kvar_path, run, following, [], reactive=True) if kvar_path else []
        loads = [column for column in columns if column.owner.kind != "unit"]
        self._check_size(loads, reactive)
        has_kw = self._replaced(loads)
        has_kvar = self._replaced(reactive)
        self._add_loads(loads, reactive, has_kvar)
        for column in columns:
            if column.owner.kind == "unit":
                self._add_unit(column, self._unit_at[str(column.owner.name)])
        metered = {column.owner for column in columns}
        self._fill_in(buses, [unit for unit in generators if unit not in metered], has_kw, has_kvar)
        return [*(each.schedule() for each in self._by_times.values()), PowerSchedule.constant(self._steady)]

    def _read(
        self, file: str, run: RunPeriod, buses: set[int], units: list[MeterOwner], reactive: bool = False
    ) -> list[MeteredPower]:
        """Return the columns of a file that belong to these buses and units."""
        stated = {key: self._customers.stated(key, name) for key, name in (self._profile.columns or {}).items()}
        path = Path(file)
        columns, notices = read_powers(self._profile, path, run, self._customers.owner_of, stated, reactive)
        self._checker.document.notices += notices
        self._checker.document.files.append(path)
        followers = set(units)
        for column in columns:
            places = [] if column.owner.kind == "unit" else [part.place for part in self._customers.parts(column.owner)]
            if buses.intersection(places):
                if not buses.issuperset(places):
                    cause = f"column {column.column} is for {column.owner}, but only some of its nodes follow the table"
                    raise self._messages.error(cause, 'give them the same profile under "loads"')
                followers.add(column.owner)
        others = [column.column for column in columns if column.owner not in followers]
        if others:
            self._checker.notice(
                f"{path.name}: column {listed(others)} was left out, since its bus or unit does not follow this table"
            )
        return [column for column in columns if column.owner in followers]

    def _replaced(self, columns: list[MeteredPower]) -> set[LoadPart]:
        """Return the nominal loads that the columns replace. Two may share one only if `columns` adds them up."""
        first: dict[LoadPart, MeteredPower] = {}
        for column in columns:
            for part in self._customers.parts(column.owner):
                other = first.setdefault(part, column)
                if other.owner != column.owner and not self._profile.columns:
                    cause = f"columns {other.column} and {column.column} both stand for {self._name(part)}"
                    raise self._messages.error(cause, 'put one under "ignore"', 'both under "columns" to add them up')
        return set(first)

    def _name(self, part: LoadPart) -> MeterOwner:
        return MeterOwner("load", part.load) if part.load else MeterOwner("bus", self._feeder.labels[part.place])

    def _add(self, column: MeteredPower, values: Floats, factors: list[tuple[Quantity, int, float]]) -> None:
        alike = self._by_times.setdefault(
            hashlib.sha256(column.time_s.tobytes()).digest(), _ScheduleDraft(column.time_s)
        )
        alike.terms.extend(Summand(len(alike.curves), quantity, place, factor) for quantity, place, factor in factors)
        alike.curves.append(values)

    def _shared(self, owner: MeterOwner, reactive: bool = False) -> list[tuple[LoadPart, float]]:
        """Return each load of a meter with its p.u. per metered kW or kvar, split by nominal power or else equally."""
        parts = self._customers.parts(owner)
        active, inductive = np.maximum([[part.kva.real for part in parts], [part.kva.imag for part in parts]], 0)
        weights = inductive if reactive and inductive.any() else active
        if not weights.any():
            weights = np.ones(len(parts))
        return list(zip(parts, weights / weights.sum() / self._feeder.base_kw, strict=True))

    def _add_loads(self, active: list[MeteredPower], reactive: list[MeteredPower], has_kvar: set[LoadPart]) -> None:
        """Add the loads' columns. A negative reading counts as uncontrolled generation, and not as load."""
        feeding = []
        lacking = []
        for column in active:
            shared = self._shared(column.owner)
            by_factor = [(part, share) for part, share in shared if part not in has_kvar]
            factors: list[tuple[Quantity, int, float]] = [("load_p", part.place, share) for part, share in shared]
            factors += [("load_q", part.place, share * self._q_per_p(part.place, shared)) for part, share in by_factor]
            if column.power.min() < 0:
                self._add(column, np.maximum(column.power, 0), factors)
                self._add(column, np.maximum(-column.power, 0), [("surplus", p.place, share) for p, share in shared])
                feeding.append(column.column)
            else:
                self._add(column, column.power, factors)
            if by_factor:
                lacking.append(column.owner)
        for column in reactive:
            shared = self._shared(column.owner, reactive=True)
            self._add(column, column.power, [("load_q", part.place, share) for part, share in shared])
        if feeding:
            self._messages.note(f"negative values count as uncontrolled generation (in column {listed(feeding)})")
        if self._profile.kvar_path and lacking:
            self._messages.note(f"{listed(lacking)} has no column in kvar_path, so its Q follows the power factor")

    def _q_per_p(self, place: int, shared: list[tuple[LoadPart, float]]) -> float:
        """Return Q/P from the key `power_factor`, or else the meter's nominal load there, or else the feeder's."""
        feeder = self._feeder
        if self._profile.power_factor:
            return math.tan(math.acos(self._profile.power_factor))
        kva = sum(part.kva for part, _ in shared if part.place == place)
        if kva.real > 0:
            return kva.imag / kva.real
        total = feeder.load_p.sum()
        ratio = feeder.load_q.sum() / total if total > 0 else 0.0
        factor = math.cos(math.atan(ratio))
        self._messages.note(
            f"a bus with no nominal load takes the feeder's power factor, {factor:.3f}", "set power_factor"
        )
        return ratio

    def _check_size(self, active: list[MeteredPower], reactive: list[MeteredPower]) -> None:
        """Check that the columns are plausible in kW. They are compared with the whole feeder's nominal load.

        A comparison by bus would fail, since one house may draw many times its nominal load.
        """
        nominal_kw = abs(self._feeder.load_p).sum() * self._feeder.base_kw
        limit = self._profile.max_share or MAX_SHARE["load"]
        for columns, file in ((active, self._profile.path), (reactive, self._profile.kvar_path)):
            peaks = np.array([abs(column.power).max() for column in columns])
            if not columns or (nominal_kw == 0 and np.isfinite(peaks).all()):
                continue
            share = peaks.sum() / nominal_kw
            worst = columns[peaks.argmax()]
            if not share <= limit:
                raise FileMessages(Path(str(file)).name).error(
                    f"the columns' peaks add up to {share:.4g} times the feeder's nominal load "
                    f"of {nominal_kw:,.6g} kW, with {peaks.max():g} in column {worst.column}",
                    "set scale to the factor that gives kW",
                    f"set max_share: {np.ceil(share):g}",
                    line=worst.lines[abs(worst.power).argmax()],
                )
            if columns is active and 0 < share < TINY_SHARE:
                self._messages.note(
                    f"the columns never exceed {share:.3g} of the feeder's nominal load; are they in kW?"
                )

    def _add_unit(self, column: MeteredPower, place: int) -> None:
        """Add a unit's column as a share of its stated rating, so that a factor on the rating scales it too."""
        unit = self._units[place]
        is_load = unit.type == "load"
        grid = self._checker.settings.grid
        rating_kw = unit.rating_kw / (grid.load_unit_scale if is_load else grid.der_scale)
        shares = column.power / rating_kw
        implausible = (shares > (self._profile.max_share or MAX_SHARE["generation"])) | (shares < MIN_GENERATION_SHARE)
        if implausible.any():
            row = implausible.argmax()
            cause = f"{column.power[row]:g} kW in column {column.column} cannot come from a unit of {rating_kw:g} kW"
            positive = "what a load draws" if is_load else "generation"
            hint = f"{positive} counts positive" if shares[row] < 0 else "set scale to the factor that gives kW"
            raise self._messages.error(cause, hint, line=column.lines[row])
        clipped = column.lines[shares > 1]
        self._messages.note_repair(clipped, f"value(s) in column {column.column} will be clipped to {rating_kw:g} kW")
        self._add(column, np.maximum(shares, 0), [("offered", place, 1.0)])

    def _fill_in(
        self, buses: list[int], units: list[MeterOwner], has_kw: set[LoadPart], has_kvar: set[LoadPart]
    ) -> None:
        """Apply `without_column` to these units, and to the nominal loads at these buses that have no column."""
        nominal: dict[MeterOwner, list[Summand]] = defaultdict(list)
        for part in (part for place in buses for part in self._customers.parts_at(place) if part not in has_kw):
            power = part.kva / self._feeder.base_kw
            p = power.real
            q = 0.0 if part in has_kvar else power.imag
            if (p or q) and self._feeder.in_service[part.place]:
                nominal[self._name(part)] += [Summand(0, "load_p", part.place, p), Summand(0, "load_q", part.place, q)]
        for unit in units:
            nominal[unit] = [Summand(0, "offered", self._unit_at[str(unit.name)], 1.0)]
        if not nominal:
            return
        names = listed(list(nominal))
        rule = self._profile.without_column
        if rule == "refuse":
            hints = "set without_column to zero or nominal", 'give each another profile, for a bus under "loads"'
            raise self._messages.error(f"there is no column for {names}", *hints)
        self._messages.note(f"there is no column for {names}, so the power there is {rule}")
        if rule == "nominal":
            self._steady += [term for terms in nominal.values() for term in terms]
