"""Apply the changes that a planner tries on a feeder: the source's voltage, set points, tap positions and ratings.

All but the ratings are made in the engine's own network, before anything is derived from it. `controls.py` then builds
the relays.
"""

from cosim.scenario.checks.checker import Checker
from cosim.scenario.grid.buses import branches_named
from cosim.scenario.grid.controls import far_side
from cosim.scenario.text.document import suggest
from grid_models import FeederError
from grid_models.ac.plant import PlantNetwork, RelaySettings
from grid_models.arrays import Floats
from grid_models.network.feeder import Feeder

#: The most names of devices that a message lists.
_MOST_LISTED = 4


def changed_network(checker: Checker, network: PlantNetwork) -> PlantNetwork:
    """Return the network with `grid.source_pu`, `grid.taps` and, if it has relays of its own, `grid.regulators`."""
    settings = checker.settings.grid
    if settings.source_pu is not None:
        try:
            network = network.with_source_voltage(settings.source_pu)
        except FeederError as error:
            checker.refuse(("grid", "source_pu"), str(error))
    if settings.regulators and network.own_relays() is not None:
        try:
            network = network.with_relay_settings(_relay_settings(checker, network))
        except FeederError as error:
            checker.refuse(("grid", "regulators"), str(error))
    if settings.taps:
        network.set_taps(_tap_positions(checker, network))
    return network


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


def _relay_settings(checker: Checker, network: PlantNetwork) -> dict[str, RelaySettings]:
    """Return the settings of `grid.regulators` by the name of each transformer. Mistakes are noted and left out."""
    feeder = network.to_feeder(checker.settings.grid.base_mva)
    by_transformer: dict[str, RelaySettings] = {}
    for index, entry in enumerate(checker.settings.grid.regulators):
        path = ("grid", "regulators", index)
        branches = branches_named(checker, feeder, (*path, "buses"), entry.buses).tolist()
        names = {branch: network.transformer_name(branch) for branch in branches}
        transformers = {name: branch for branch, name in names.items() if name}
        if branches and not transformers:
            checker.refuse((*path, "buses"), "the branch between these buses is not a transformer")
        if transformers.keys() & by_transformer.keys():
            checker.refuse(path, "an earlier entry controls the same device")
        for name, branch in transformers.items():
            by_transformer[name] = RelaySettings(far_side(feeder, branch), entry.v_pu, entry.band_pu, entry.delay_s)
    return by_transformer


def _tap_positions(checker: Checker, network: PlantNetwork) -> dict[str, float]:
    """Return the positions of `grid.taps` by each device's own name. Mistakes are noted and left out."""
    ranges = network.tap_ranges()
    positions = {}
    for stated_name, position in checker.settings.grid.taps.items():
        path = ("grid", "taps", stated_name)
        name = stated_name.strip().lower()
        known = ranges.get(name)
        if known is None:
            checker.refuse(path, f'no transformer or capacitor is named "{stated_name}"{_hint(name, list(ranges))}')
        elif len(known) == 0:
            checker.refuse(path, "the feeder gives it no range of positions (tap_min to tap_max, or max_step)")
        elif position not in known:
            checker.refuse(
                path, f"there is no position {position:g}; they are whole steps from {known[0]:g} to {known[-1]:g}"
            )
        else:
            positions[name] = position
    return positions


def _hint(name: str, names: list[str]) -> str:
    if not names:
        return "; the feeder has none"
    return suggest(name, names) or f"; they have names such as {', '.join(names[:_MOST_LISTED])}"
