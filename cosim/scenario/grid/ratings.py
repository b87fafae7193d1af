"""Apply `grid.ratings`, and find the branches that a scenario names by their two buses."""

from cosim.scenario.checks.checker import Checker
from cosim.scenario.text.yaml_text import KeyPath
from grid_models.arrays import Floats, Ints
from grid_models.network.feeder import Feeder


def stated_ratings(checker: Checker, feeder: Feeder) -> Floats:
    """Return each branch's rated current [p.u.]: that of `grid.ratings`, or else the feeder's own."""
    rating = feeder.rating.copy()
    seen = set[frozenset[int | str]]()
    for index, entry in enumerate(checker.settings.grid.ratings):
        path = ("grid", "ratings", index, "buses")
        branches = branches_named(checker, feeder, path, entry.buses)
        if frozenset(entry.buses) in seen:
            checker.refuse(path, "an earlier entry rates the same branch")
        elif len(branches) and feeder.ideal[branches].all():
            checker.refuse(path, "only a switch without impedance joins these buses, and its current is not known")
        seen.add(frozenset(entry.buses))
        branches = branches[~feeder.ideal[branches]]
        rating[branches] = entry.max_a / feeder.base_a[branches]
    return rating


def branches_named(checker: Checker, feeder: Feeder, path: KeyPath, buses: list[int | str]) -> Ints:
    """Return the branches between two `buses`. If there is none, note a mistake at the key `path`."""
    if not all(checker.has_bus(feeder, path, bus) for bus in buses):
        return feeder.from_bus[:0]
    branches = feeder.branches_between(*buses)
    if len(branches) == 0:
        checker.refuse(path, f"no branch joins buses {buses[0]} and {buses[1]}")
    return branches
