"""This module models the on-load tap changers (OLTC) and switched shunts of a pandapower network.

It reads their saved voltage controls, and tabulates how each position changes the `Feeder`. The relays that
move them in a run are in `grid_models.network`.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from grid_models.ac.pandapower.conversion import to_feeder
from grid_models.ac.pandapower.internals import SIDES
from grid_models.ac.pandapower.windings import winding_pairs
from grid_models.ac.plant import TapDevice, VoltageControl
from grid_models.arrays import Floats, Ints
from grid_models.network.feeder import BranchKind, Feeder, told_apart
from grid_models.network.taps import TAPPED, Taps

#: The column that holds a device's position, by table.
_POSITION_COLUMN = {"trafo": "tap_pos", "trafo3w": "tap_pos", "shunt": "step"}
#: The most positions of one device. Each costs a conversion of the network; real tap changers have up to 35.
_MOST_POSITIONS = 201
#: The quantities in `TAPPED` that belong to buses. The others belong to branches.
_BY_BUS = ("shunt_g", "shunt_b")


def saved_controls(net: Any) -> list[VoltageControl]:
    """Return the voltage controls of the devices in service.

    Those in SimBench's `autoTap` columns come first, and then the saved pandapower controllers. A later control of the
    same device overrules an earlier one.
    """
    controls = []
    for table in ("trafo", "trafo3w"):
        columns = net[table].reindex(columns=["autoTap", "autoTapSide", "autoTapSetp"])
        is_automatic = columns.autoTap.astype(str).str.lower().isin(("1", "1.0", "true"))
        for index, row in columns[is_automatic].iterrows():
            side = str(row.autoTapSide).lower()
            set_pu = float(pd.to_numeric(row.autoTapSetp, errors="coerce"))
            bus_column = f"{side}_bus" if f"{side}_bus" in net[table] else "lv_bus"
            bus = net[table].at[index, bus_column]
            controls.append(VoltageControl(TapDevice(table, index), int(bus), set_pu, set_pu))

    saved = net.get("saved_controls")
    for row in saved[saved.in_service].itertuples() if saved is not None else ():
        stepless = row.kind == "ContinuousTapControl"  # its band is a solver's tolerance
        band = (row.vm_set_pu, row.vm_set_pu) if stepless else (row.vm_lower_pu, row.vm_upper_pu)
        controls.append(VoltageControl(TapDevice(row.element, row.element_index), row.bus, *band))
    return [each for each in controls if net[each.device.table].in_service.get(each.device.number, False)]


def transformer_of(net: Any, feeder: Feeder, branch: int) -> TapDevice | None:
    """Return the transformer behind the branch at position `branch` in `feeder`, or None if it is not one."""
    rank = int((feeder.kind[:branch] == feeder.kind[branch]).sum())
    if feeder.kind[branch] == BranchKind.TRANSFORMER:
        return TapDevice("trafo", int(net.trafo.index[rank]))
    if feeder.kind[branch] == BranchKind.WINDING:
        return TapDevice("trafo3w", int(net.trafo3w.index[winding_pairs(net)[rank][0]]))
    return None


def devices_by_name(net: Any) -> dict[str, TapDevice]:
    """Return all transformers and shunts that are in service, by the names that an archive gives them."""
    devices = [
        TapDevice(table, int(number))
        for table in _POSITION_COLUMN
        for number in net[table].index[net[table].in_service]
    ]
    return dict(zip(_names(net, devices), devices, strict=True))


def positions_of(net: Any, device: TapDevice) -> Floats:
    """Return a device's positions: whole steps from its present one, within its range.

    The result is empty if the range is not stated, is too wide, or does not include the present position.
    """
    row = net[device.table].loc[device.number]
    if device.table == "shunt":
        given = [0, row.step, row.get("max_step")]
        by_table = row.get("step_dependency_table")
    else:
        given = [row.get(f"tap_{name}") for name in ("min", "pos", "max")]
        by_table = row.get("tap_dependency_table")
    low, now, high = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float, na_value=np.nan)
    if not (low <= now <= high and high - low < _MOST_POSITIONS):
        return np.zeros(0)
    positions = now + np.arange(np.ceil(low - now), np.floor(high - now) + 1)
    if pd.notna(by_table) and by_table:
        steps = net[f"{device.table.removesuffix('3w')}_characteristic_table"]
        listed = steps.step[steps.id_characteristic == row.id_characteristic_table]
        positions = positions[np.isin(positions, listed) | (positions == now)]
    return positions


def set_positions(net: Any, devices: Sequence[TapDevice], positions: Sequence[float] | Floats) -> None:
    """Write each device's tap position or shunt step into the network."""
    for (table, number), position in zip(devices, positions, strict=True):
        net[table].at[number, _POSITION_COLUMN[table]] = position


def tap_table(net: Any, feeder: Feeder, devices: Sequence[TapDevice]) -> Taps:
    """Return how each position of each of the `devices` changes the `feeder`.

    The network is converted anew at each position, so the table has every effect that pandapower gives to a tap.
    """
    start = np.array([net[table].at[number, _POSITION_COLUMN[table]] for table, number in devices], dtype=float)
    positions = [positions_of(net, device) for device in devices]
    trial = copy.deepcopy(net)
    trial.pop("profiles", None)  # SimBench's are large, and each conversion copies the network
    places = [_places(net, feeder, device) for device in devices]
    effects = []
    for group in _disjoint_groups([set(buses.tolist()) for _, buses in places]):
        for step in range(max(len(positions[k]) for k in group)):
            moved = [k for k in group if step < len(positions[k])]
            now = start.copy()
            now[moved] = [positions[k][step] for k in moved]
            set_positions(trial, devices, now)
            there = to_feeder(trial, feeder.base_mva)
            effects += [(k, now[k], *effect) for k in moved for effect in _effects(feeder, there, *places[k])]
    device, setting, quantity, place, change = np.array(effects).T.copy()
    indices = {"device": device, "quantity": quantity, "place": place}
    return Taps(
        name=_names(net, devices),
        position=start,
        setting=setting,
        change=change,
        **{name: column.astype(np.int64) for name, column in indices.items()},
    )


def _effects(start: Feeder, moved: Feeder, branches: Ints, buses: Ints) -> list[tuple[int, int, float]]:
    """Return the quantity, the place and the change from `start` to `moved`, on one device's branches and buses."""
    effects = []
    for quantity, name in enumerate(TAPPED):
        change = getattr(moved, name) - getattr(start, name)
        effects += [(quantity, place, change[place]) for place in (buses if name in _BY_BUS else branches)]
    return effects


def _places(net: Any, feeder: Feeder, device: TapDevice) -> tuple[Ints, Ints]:
    """Return the device's branches, and the buses whose admittance to earth it changes."""
    row = net[device.table].index.get_loc(device.number)
    branches = np.zeros(0, dtype=np.int64)
    buses = _buses(net, device)
    if device.table == "trafo":
        branches = np.flatnonzero(feeder.kind == BranchKind.TRANSFORMER)[[row]]
        buses = []
    elif device.table == "trafo3w":
        own = np.array([unit == row for unit, _, _ in winding_pairs(net)], dtype=bool)
        branches = np.flatnonzero(feeder.kind == BranchKind.WINDING)[own]
    return branches, net.bus.index.get_indexer(buses)


def _buses(net: Any, device: TapDevice) -> list[int]:
    """Return the numbers of the buses that a device is connected to."""
    row = net[device.table].loc[device.number]
    return [int(row[column]) for column in ("bus", *(f"{side}_bus" for side in SIDES)) if column in row]


def _disjoint_groups(buses: list[set[int]]) -> list[list[int]]:
    """Return groups of devices that share no bus, so that one conversion shows each one's effect separately."""
    groups: list[list[int]] = []
    for device, own in enumerate(buses):
        group = next((group for group in groups if not any(own & buses[other] for other in group)), None)
        if group is None:
            groups.append([device])
        else:
            group.append(device)
    return groups


def _names(net: Any, devices: Sequence[TapDevice]) -> tuple[str, ...]:
    """Return names such as `transformer 0-1` and `shunt 17`, after the buses, with `#2` on a parallel device."""
    plain = [
        f"{'shunt' if device.table == 'shunt' else 'transformer'} {'-'.join(map(str, _buses(net, device)))}"
        for device in devices
    ]
    return tuple(told_apart(plain))
