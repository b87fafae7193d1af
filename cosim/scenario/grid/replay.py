"""Set the initial tap positions and battery energies with which a `replay` continues a longer run."""

from dataclasses import replace

from cosim.scenario.checks.checker import Checker
from cosim.scenario.grid.network import Placed
from cosim.scenario.text.document import suggest
from grid_models.arrays import Floats
from grid_models.network.taps import Taps

#: A stated energy may lie this far outside a battery's range [kWh], and is then clipped to it.
_ROUND_OFF_KWH = 1e-5


def with_stored_energy(checker: Checker, units: list[Placed]) -> list[Placed]:
    """Return the units with the initial energies of `replay.stored_kwh`.

    Batteries are found by their own names, so that adopted ones and those of a `spread` can be set too.
    """
    stored_kwh = checker.settings.timing.stored_kwh
    batteries = {placed.unit.name: placed.unit for placed in units if placed.unit.type == "storage"}
    for name, kwh in stored_kwh.items():
        path = ("replay", "stored_kwh", name)
        battery = batteries.get(name)
        if battery is None:
            checker.refuse(path, f'no battery is named "{name}"{suggest(name, batteries)}')
        elif not battery.min_kwh - _ROUND_OFF_KWH <= kwh <= battery.max_kwh + _ROUND_OFF_KWH:
            checker.refuse(path, f"must be from min_kwh ({battery.min_kwh:g}) to max_kwh ({battery.max_kwh:g})")
        else:
            within_kwh = min(max(kwh, battery.min_kwh), battery.max_kwh)
            batteries[name] = replace(battery, initial_kwh=within_kwh, reserve_kwh=battery.initial_kwh)
    return [replace(placed, unit=batteries.get(placed.unit.name, placed.unit)) for placed in units]


def first_taps(checker: Checker, taps: Taps) -> Floats | None:
    """Return the initial positions of `taps`, with `replay.taps` applied, or None if that sets none."""
    stated = checker.settings.timing.taps
    positions = taps.position.copy()
    for name, position in stated.items():
        path = ("replay", "taps", name)
        if name not in taps.name:
            hint = suggest(name, taps.name) or "; cosim check lists those that are"
            checker.refuse(path, f'no tap changer or capacitor named "{name}" is free to move{hint}')
            continue
        device = taps.name.index(name)
        known = taps.settings(device)
        if position not in known:
            checker.refuse(path, f"there is no position {position:g}; they go from {known[0]:g} to {known[-1]:g}")
        positions[device] = position
    return positions if stated else None
