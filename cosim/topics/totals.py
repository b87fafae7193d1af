"""Feed the accumulators of all metrics together, and store them in an archive or restore them from it.

The recorder stores them under `totals/` when not every tick becomes a row, so that the metrics still cover every tick.
Single numbers go into pairs of datasets, `name` and `value`, and each array gets a dataset of its own.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from cosim.archive.reader import Archive
from cosim.topics.sums import Scope, Sums, Ticks

#: A sum is stored under its field's name, but for these.
_STORED_AS = {
    "unseen.value": "unseen_excess_pu",
    "unseen.bus": "unseen_bus",
    "unseen.time_s": "unseen_time_s",
    "belief_gap.value": "belief_gap_pu",
    "belief_gap.bus": "belief_gap_bus",
    "belief_gap.time_s": "belief_gap_time_s",
}


class Totals:
    """Hold the accumulators of all metrics that apply to one run."""

    def __init__(self, kinds: Iterable[type[Sums]], series: Collection[str], scope: Scope) -> None:
        """Make empty sums of those `kinds` that apply to `scope` and need no series beyond those in `series`."""
        self._scope = scope
        possible = [kind for kind in kinds if all(name in series for name in kind.needs)]
        self.sums = {kind: kind.empty(scope) for kind in possible if kind.applies(scope)}

    @classmethod
    def of(cls, kinds: Iterable[type[Sums]], result: Archive, scope: Scope) -> "Totals":
        """Return the sums of the archive `result`: the stored ones where they serve, and else summed from its rows."""
        totals = cls(kinds, result.series, scope)
        if not result.has_every_tick:
            totals._restore(result, list(totals.sums))
            return totals
        as_recorded = result.status == "complete" and result.start_up_s == result.attrs.get("start_up_s")
        stored = [kind for kind in totals.sums if as_recorded and result.has(f"totals/{kind.table}name")]
        totals._restore(result, stored)
        gathered = [sums for kind, sums in totals.sums.items() if kind not in stored]
        wanted = {"time_s", *(name for sums in gathered for name in sums.needs + sums.reads)}
        for block in result.blocks([name for name in result.series if name in wanted]):
            ticks = Ticks(block, scope)
            for sums in gathered:
                sums.add(ticks)
        return totals

    def add(self, block: Mapping[str, np.ndarray]) -> None:
        """Accumulate a block of consecutive ticks, given as series by their names in the archive."""
        ticks = Ticks(block, self._scope)
        for sums in self.sums.values():
            sums.add(ticks)

    def names(self) -> dict[str, list[str]]:
        """Return the datasets that name the single numbers in `datasets`, by their paths."""
        return {f"totals/{table}name": list(numbers) for table, numbers in self._tables().items()}

    def datasets(self) -> dict[str, np.ndarray]:
        """Return the values to store, by their paths: the single numbers in tables, and each array by itself."""
        found = {f"totals/{table}value": np.array([*numbers.values()]) for table, numbers in self._tables().items()}
        for name, owner, field in (each for sums in self.sums.values() for each in _fields(sums)):
            value = getattr(owner, field)
            if isinstance(value, np.ndarray):
                found[_array_path(name)] = value
        return found

    def _tables(self) -> dict[str, dict[str, float]]:
        tables: dict[str, dict[str, float]] = defaultdict(dict)
        for sums in self.sums.values():
            for name, owner, field in _fields(sums):
                value = getattr(owner, field)
                if not isinstance(value, np.ndarray):
                    tables[sums.table][name] = float(value)
        return tables

    def _restore(self, result: Archive, kinds: Iterable[type[Sums]]) -> None:
        """Read the stored sums of the given kinds.

        An older archive may lack some. A missing number keeps its initial value, and a kind whose table or arrays are
        missing is dropped.
        """
        for kind in kinds:
            sums = self.sums[kind]
            arrays = [name for name, owner, field in _fields(sums) if isinstance(getattr(owner, field), np.ndarray)]
            if not all(map(result.has, [f"totals/{kind.table}name", *map(_array_path, arrays)])):
                del self.sums[kind]
                continue
            names, values = (result.array(f"totals/{kind.table}{part}").tolist() for part in ("name", "value"))
            stored = dict(zip(names, values, strict=True))
            for name, owner, field in _fields(sums):
                first = getattr(owner, field)
                setattr(owner, field, result.array(_array_path(name)) if name in arrays else stored.get(name, first))


def _fields(owner: Any, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Yield each number or array in some sums, as its stored name and the object and field that hold it."""
    for field, value in vars(owner).items():
        if field.startswith("_"):
            continue
        path = prefix + field
        if is_dataclass(value):
            yield from _fields(value, f"{path}.")
        else:
            yield _STORED_AS.get(path, path.removesuffix(".value")), owner, field


def _array_path(name: str) -> str:
    """Return the path of an array's dataset. Archives say `settled_` for what follows the start-up."""
    return "totals/" + name.replace(".", "/").replace("late_", "settled_")
