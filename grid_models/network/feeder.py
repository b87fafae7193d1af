"""This module defines the network model: a feeder's buses and branches as plain arrays in p.u.

Every reader makes a `Feeder`, and the linear models, the AC solvers and the controllers all work from one.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.phases import Phases
from grid_models.network.taps import TAPPED, Taps

T = TypeVar("T")

#: The default of an array that is filled with zeros.
_ZEROS: Any = None
#: The default of an array that is filled with NaN.
_UNKNOWN: Any = None
#: The arrays that most feeders leave at zero: the ZIP shares of loads, and impedances that differ by direction.
_OPTIONAL_BY_BUS = ("load_z_p", "load_i_p", "load_z_q", "load_i_q")
_OPTIONAL_BY_BRANCH = ("r_asym", "x_asym", "g_asym", "b_asym")

#: The arrays that have an entry for each bus, and those with one for each branch.
BY_BUS = (
    *("bus_id", "bus_kv", "in_service", "load_p", "load_q", "fixed_p", "fixed_q", "shunt_g", "shunt_b"),
    *("source", "held_pu", "source_rad", *_OPTIONAL_BY_BUS),
)
BY_BRANCH = (
    *("from_bus", "to_bus", "kind", "r", "x", "g", "b", "ratio", "shift_rad", "closed", "hangs_on", "rating"),
    *_OPTIONAL_BY_BRANCH,
)
#: How many results a `Memo` keeps. It bounds the memory in a run that passes through many switch states.
_MOST_RESULTS = 8


class Memo:
    """A `Memo` caches a feeder's results that are slow to work out, and drops the least recently used.

    Each result must follow from its key alone, so that a copy can start empty.
    """

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}  # the least recently used first

    def __reduce__(self) -> tuple[type["Memo"], tuple[()]]:
        return Memo, ()

    def get(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """Return the result that is kept under `key`, or else call `work_out` for it and keep it."""
        result = self._results.pop(key, None)
        if result is None:
            result = work_out()
        self._results[key] = result
        for stale in list(self._results)[:-_MOST_RESULTS]:
            self._results.pop(stale, None)
        return result


class BranchKind(IntEnum):
    """A branch's kind is the sort of equipment that it stands for, such as a line or a transformer.

    A three-winding transformer is three branches, one between each pair of windings.
    """

    LINE = 0
    TRANSFORMER = 1
    IMPEDANCE = 2
    SWITCH = 3
    WINDING = 4


@dataclass(frozen=True, eq=False)
class Feeder:
    """A `Feeder` is a network of N buses and L branches, per unit of `base_mva` and of each bus's rated voltage.

    Arrays refer to buses by position; `bus_id` has the numbers that people use. A branch is an ideal transformer
    at its from end, then a π section. On an unbalanced feeder a bus is one voltage, such as `675.1`, a branch is one
    conductor, and the network's equations are in `phases`.
    """

    base_mva: float
    bus_id: Ints
    bus_kv: Floats
    in_service: Flags
    load_p: Floats  #: nominal consumption, at a voltage of 1 p.u.
    load_q: Floats
    fixed_p: Floats  #: generation that nobody controls
    fixed_q: Floats
    shunt_g: Floats
    shunt_b: Floats
    source: Flags  #: substations
    held_pu: Floats  #: the voltage that a substation or generator holds; NaN elsewhere
    source_rad: Floats
    from_bus: Ints
    to_bus: Ints
    kind: Ints
    r: Floats
    x: Floats
    g: Floats  #: a branch's whole shunt admittance, half at each end
    b: Floats
    ratio: Floats
    shift_rad: Floats
    closed: Flags  #: the state at the start
    hangs_on: Ints  #: the bus that still charges a branch that is open at its other end only; else -1
    load_z_p: Floats = _ZEROS  #: the share of `load_p` that is a constant impedance
    load_i_p: Floats = _ZEROS  #: the share that is a constant current; the rest is constant power
    load_z_q: Floats = _ZEROS
    load_i_q: Floats = _ZEROS
    r_asym: Floats = _ZEROS  #: by how much r, as the to end sees it, exceeds `r`, which the from end sees
    x_asym: Floats = _ZEROS
    g_asym: Floats = _ZEROS  #: the half at the to end is (`g` + `g_asym`) / 2
    b_asym: Floats = _ZEROS
    rating: Floats = _UNKNOWN  #: the rated current, per unit of `base_a`; NaN where it is unknown
    taps: Taps = field(default_factory=Taps)  #: the tap changers and capacitors that move
    bus_name: tuple[str, ...] = ()  #: if people know the buses by name; `bus_id` then has their positions
    phases: Phases | None = None

    def __post_init__(self) -> None:
        for names, size in ((_OPTIONAL_BY_BUS, self.n_buses), (_OPTIONAL_BY_BRANCH, self.n_branches)):
            for name in names:
                if not np.any(getattr(self, name)):  # zeros too, so that `replace` may change the feeder's size
                    object.__setattr__(self, name, np.zeros(size))
        if self.rating is None or np.isnan(self.rating).all():
            object.__setattr__(self, "rating", np.full(self.n_branches, np.nan))

    @classmethod
    def from_lines(cls, lines: Sequence[tuple[int, int, float, float]], *, kv: float, base_mva: float) -> "Feeder":
        """Return an unloaded feeder with buses 0 to N − 1, which is fed at bus 0.

        Args:
            lines: a row `(from bus, to bus, r [Ω], x [Ω])` for each line.
            kv: the rated voltage between phases.
            base_mva: the base of the per-unit system.
        """
        start, end, r_ohm, x_ohm = np.array(lines, dtype=float).T
        n = int(max(start.max(), end.max())) + 1
        count = len(lines)
        source = np.arange(n) == 0
        zeros: dict[str, Any] = {name: np.zeros(count) for name in ("g", "b", "shift_rad")}
        zeros |= {name: np.zeros(n) for name in ("load_p", "load_q", "fixed_p", "fixed_q", "shunt_g", "shunt_b")}
        return cls(
            base_mva=base_mva,
            bus_id=np.arange(n),
            bus_kv=np.full(n, float(kv)),
            in_service=np.ones(n, dtype=bool),
            source=source,
            held_pu=np.where(source, 1.0, np.nan),
            from_bus=start.astype(np.int64),
            to_bus=end.astype(np.int64),
            kind=np.full(count, BranchKind.LINE.value),
            r=r_ohm * base_mva / kv**2,
            x=x_ohm * base_mva / kv**2,
            ratio=np.ones(count),
            closed=np.ones(count, dtype=bool),
            hangs_on=np.full(count, -1),
            taps=Taps(),
            source_rad=np.zeros(n),
            **zeros,
        )

    @property
    def n_buses(self) -> int:
        """Return the number of buses, N."""
        return len(self.bus_id)

    @property
    def n_branches(self) -> int:
        """Return the number of branches, L."""
        return len(self.from_bus)

    @property
    def base_kw(self) -> float:
        """Return the base power [kW], which turns a power in p.u. into kW or kvar."""
        return 1000.0 * self.base_mva

    @property
    def base_ohm(self) -> Floats:
        """Return each branch's base impedance [Ω]. A transformer's is that of its to side."""
        return self.bus_kv[np.where(self.kind == BranchKind.LINE, self.from_bus, self.to_bus)] ** 2 / self.base_mva

    @property
    def base_a(self) -> Floats:
        """Return each branch's base current [A], which is that of its to side."""
        return self.base_kw / (np.sqrt(3) * self.bus_kv[self.to_bus])

    @property
    def ideal(self) -> Flags:
        """Return the branches that have no impedance, and so fuse their buses when closed."""
        return (self.r == 0) & (self.x == 0)

    @property
    def tap_changer(self) -> Ints:
        """Return for each branch, the device among `taps` that changes its ratio, or −1."""
        taps = self.taps
        if self.phases is not None:
            devices = {name: device for device, name in enumerate(taps.name)}
            return np.array([devices.get(name, -1) for name in self.phases.element_name])[self.phases.element]
        device = np.full(self.n_branches, -1)
        of_ratio = taps.quantity == TAPPED.index("ratio")
        device[taps.place[of_ratio]] = taps.device[of_ratio]
        return device

    def at_taps(self, positions: Floats | Sequence[float] | None) -> "Feeder":
        """Return the feeder with its `taps` at these positions. None leaves them where they are."""
        if positions is None:
            return self
        positions = np.array(positions, dtype=float)
        self.taps.check(positions)
        taps = _with(self.taps, position=positions)
        if self.phases is not None:  # its arrays are the same at any taps, and so is what is in its memo
            phases = _with(self.phases, position=positions.astype(np.int64)) if taps else self.phases
            return _with(self, taps=taps, phases=phases, memo=self.memo)
        moved: dict[str, Any] = {}
        for name in TAPPED:
            values = getattr(self, name)
            moved[name] = values + self.taps.changes(positions, name, len(values))
        return replace(self, taps=taps, **moved)

    @cached_property
    def memo(self) -> Memo:
        """Return the cache for an unbalanced feeder's structure, which is slow to work out and the same at any taps."""
        return Memo()

    def with_generation(self, p: Floats, q: Floats) -> "Feeder":
        """Return the feeder with another uncontrolled generation `p` and `q` at each bus [p.u.].

        On an unbalanced feeder, a bus's change goes to its generators' legs, or to its loads' if it has none.
        """
        changed = replace(self, fixed_p=p, fixed_q=q)
        if self.phases is None:
            return changed
        legs = self.phases.legs
        change = p - self.fixed_p + 1j * (q - self.fixed_q)
        total = np.bincount(legs.bus, abs(legs.fixed), self.n_buses)[legs.bus]
        share = np.divide(abs(legs.fixed), total, out=legs.share_p.copy(), where=total > 0)
        legs = replace(legs, fixed=legs.fixed + share * change[legs.bus])
        return replace(changed, phases=replace(self.phases, legs=legs))

    @property
    def terminal(self) -> Flags:
        """Return the buses that only stand for units on several nodes of an unbalanced feeder. They come last."""
        return np.zeros(self.n_buses, dtype=bool) if self.phases is None else self.phases.terminal

    @property
    def lines(self) -> Ints:
        """Return the branch that stands for each line or transformer: on an unbalanced feeder, its first conductor."""
        return np.arange(self.n_branches) if self.phases is None else self.phases.first_branches

    @property
    def line_of(self) -> Ints:
        """Return the position in `lines` of each branch's line."""
        return np.arange(self.n_branches) if self.phases is None else self.phases.element

    @property
    def site_of(self) -> Ints:
        """Return a number for each bus, which the nodes of one bus of a script share."""
        return np.arange(self.n_buses) if self.phases is None else self.phases.bus_site

    @property
    def anchor(self) -> Ints:
        """Return each bus itself; for a terminal, the bus of its first phase."""
        return np.arange(self.n_buses) if self.phases is None else self.phases.bus_anchor

    def positions(self) -> dict[int, int]:
        """Return the position of each bus number."""
        return {bus: position for position, bus in enumerate(self.bus_id.tolist())}

    @cached_property
    def labels(self) -> list[int | str]:
        """Return what people call each bus: its name, or else its number."""
        return list(self.bus_name or self.bus_id.tolist())

    @property
    def line_labels(self) -> list[str]:
        """Return what people call each of `lines`: its name in a script, or else `from-to`."""
        if self.phases is not None:
            return told_apart(name.partition(".")[2] for name in self.phases.element_name)
        return told_apart(map("{}-{}".format, self.bus_id[self.from_bus], self.bus_id[self.to_bus]))

    def site_label(self, bus: int | np.integer) -> int | str:
        """Return what people call the bus at a position, without its node."""
        return self.bus_name[bus].partition(".")[0] if self.bus_name else int(self.bus_id[bus])

    def named(self, bus: int | str) -> list[int]:
        """Return the positions that a bus's name stands for. On an unbalanced feeder, `675` is all of its nodes."""
        return self._named.get(str(bus).strip().lower(), [])

    @cached_property
    def _named(self) -> dict[str, list[int]]:
        named: dict[str, list[int]] = {}
        for position in np.flatnonzero(~self.terminal).tolist():
            label = str(self.labels[position])
            for name in {label, label.partition(".")[0]}:
                named.setdefault(name, []).append(position)
        return named

    def branches_between(self, one: int | str, other: int | str) -> Ints:
        """Return the branches that join two buses, in either direction, with all conductors of their lines."""
        ends = np.array([self.from_bus, self.to_bus])
        at_one = np.isin(ends, self.named(one))
        at_other = np.isin(ends, self.named(other))
        return self.whole_lines(np.flatnonzero((at_one & at_other[::-1]).any(axis=0)))

    def whole_lines(self, branches: Ints | list[int]) -> Ints:
        """Return some branches together with the other conductors of their lines."""
        line_of = self.line_of
        return np.flatnonzero(np.isin(line_of, line_of[np.array(branches, dtype=np.int64)]))


def _with(frozen: T, **changes: Any) -> T:
    """Do as `dataclasses.replace` in a tenth of the time: nothing is checked, and cached properties stay."""
    twin = object.__new__(type(frozen))
    vars(twin).update(vars(frozen), **changes)
    return twin


def told_apart(names: Iterable[str]) -> list[str]:
    """Return the names, with `#2` on the second of a kind, such as a parallel line."""
    seen = Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name}#{seen[name]}" if seen[name] > 1 else name)
    return distinct
