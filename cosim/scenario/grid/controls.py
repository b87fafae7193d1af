"""Build the voltage controls of on-load tap changers (OLTC) and switched capacitors.

An OpenDSS feeder brings its own relays. On other feeders, the controls saved with the network are combined with
`grid.regulators` and `grid.capacitors`. Nothing moves unless `grid.controls` is `active`.
"""

from typing import NamedTuple

import numpy as np

from cosim.scenario.checks.checker import Checker
from cosim.scenario.grid.buses import branches_named
from cosim.scenario.schema import Relay
from cosim.scenario.text.yaml_text import KeyPath
from grid_models.ac.plant import OwnRelays, PlantNetwork, TapDevice, VoltageControl
from grid_models.network.feeder import Feeder
from grid_models.network.regulators import Regulator, RelaySettings
from grid_models.network.taps import TAPPED, Taps
from grid_models.network.topology import Topology

#: The dead band [tap steps] of a control that has only a set point. With less than one step, it would hunt.
_BAND_STEPS = 1.2
#: A smaller change of ratio or admittance [p.u.] is round-off.
_LEAST_STEP = 1e-9


class _Request(NamedTuple):
    """A request is a voltage control that the feeder or the scenario asks for, before it is checked."""

    control: VoltageControl
    delay_s: float
    path: KeyPath | None  #: None for the feeder's own


class _Effect(NamedTuple):
    """The effect says how one step up in a device's position changes the voltage that it regulates."""

    sign: int
    #: The largest step [p.u.]. It is 0 for a shunt, whose effect depends on the network.
    step_pu: float
    branch: int


def build_controls(checker: Checker, network: PlantNetwork, feeder: Feeder) -> tuple[Taps, list[Regulator]]:
    """Return the devices that move and their relays, and let those devices move in `network`.

    `feeder` is the model of that network. Mistakes and notices go to `checker`.
    """
    relays = network.own_relays()
    if relays is not None:
        return _own(checker, network, relays)
    own = {control.device: _Request(control, Relay().delay_s, None) for control in network.saved_controls()}
    requests = list((own | _stated(checker, network, feeder)).values())
    if not _may_move(checker, len(requests)):
        return Taps(), []

    requests = [request for request in requests if _is_whole(checker, network, feeder, request)]
    while requests:
        taps = network.tap_table(feeder, [request.control.device for request in requests])
        buses = [feeder.positions()[request.control.bus] for request in requests]
        effects = [_effect(feeder, taps, device, bus) for device, bus in enumerate(buses)]
        if all(effect.sign for effect in effects):
            network.let_move([request.control.device for request in requests])
            return taps, [_regulator(checker, *each) for each in zip(taps.name, requests, buses, effects, strict=True)]
        for request, effect in zip(requests, effects, strict=True):
            if not effect.sign:
                _reject(checker, request, f"has no step that changes the voltage at bus {request.control.bus}")
        requests = [request for request, effect in zip(requests, effects, strict=True) if effect.sign]
    return Taps(), []


def relay_settings(network: PlantNetwork, regulators: list[Regulator]) -> RelaySettings | None:
    """Return the settings of the relays that `build_controls` gave. Only a script's have line drop compensation."""
    if not regulators:
        return None
    own = network.own_relays()
    return RelaySettings.of(regulators, [0j] * len(regulators) if own is None else own.compensation_ohm)


def _may_move(checker: Checker, count: int) -> bool:
    """Return whether any of `count` controls acts, with a notice if `grid.controls` does not match the count."""
    active = checker.settings.grid.controls == "active"
    if active and not count:
        checker.notice("grid.controls is active, but neither the feeder nor grid.regulators has a control")
    if count and not active:
        checker.notice(
            f"{count} tap changer(s) or capacitor(s) have a voltage control, but stay where they are; "
            "grid.controls: active lets them move"
        )
    return active and count > 0


def _own(checker: Checker, network: PlantNetwork, relays: OwnRelays) -> tuple[Taps, list[Regulator]]:
    """Return the devices and relays of an OpenDSS feeder, whose script defines them."""
    if checker.settings.grid.capacitors:
        cause = "an OpenDSS feeder has its capacitors' controls in its script; add a CapControl there"
        checker.refuse(("grid", "capacitors"), cause)
    if not _may_move(checker, len(relays.regulators)):
        return Taps(), []
    if checker.settings.plant.model == "linear":
        checker.refuse(("grid", "controls"), "an OpenDSS feeder's relays read AC phasors, so they need plant.model: ac")
    for notice in relays.notices:
        checker.notice(f"grid.controls: {notice}")
    network.let_own_relays_act()
    return relays.taps, relays.regulators


def _stated(checker: Checker, network: PlantNetwork, feeder: Feeder) -> dict[TapDevice, _Request]:
    """Return the controls of `grid.regulators` and `grid.capacitors`, by device."""
    settings = checker.settings.grid
    requests = dict[TapDevice, _Request]()

    def request(path: KeyPath, relay: Relay, device: TapDevice, bus: int) -> None:
        if device in requests:
            checker.refuse(path, "an earlier entry controls the same device")
        control = VoltageControl(device, bus, relay.v_pu - relay.band_pu / 2, relay.v_pu + relay.band_pu / 2)
        requests[device] = _Request(control, relay.delay_s, path)

    for index, regulator in enumerate(settings.regulators):
        path = ("grid", "regulators", index)
        branches = branches_named(checker, feeder, (*path, "buses"), regulator.buses).tolist()
        by_branch = {branch: network.transformer_of(feeder, branch) for branch in branches}
        transformers = {branch: device for branch, device in by_branch.items() if device}
        if branches and not transformers:
            checker.refuse((*path, "buses"), "the branch between these buses is not a transformer")
        for branch, device in transformers.items():
            request(path, regulator, device, far_side(feeder, branch))
    for index, capacitor in enumerate(settings.capacitors):
        path = ("grid", "capacitors", index)
        if not checker.has_bus(feeder, (*path, "bus"), capacitor.bus):
            continue
        shunts = network.shunts_at(int(capacitor.bus))
        if not shunts:
            checker.refuse((*path, "bus"), f"the feeder has no shunt in service at bus {capacitor.bus}")
        for device in shunts:
            request(path, capacitor, device, int(capacitor.bus))
    return requests


def far_side(feeder: Feeder, branch: int) -> int:
    """Return the number of the bus on the side of the transformer `branch` that is away from the substation."""
    high = feeder.from_bus[branch]
    low = feeder.to_bus[branch]
    steps_up = Topology(feeder, feeder.closed).parent[high] == low
    return int(feeder.bus_id[high if steps_up else low])


def _is_whole(checker: Checker, network: PlantNetwork, feeder: Feeder, request: _Request) -> bool:
    """Return whether a control has a range of positions, a valid band and a bus. If not, reject it."""
    control = request.control
    if len(network.positions_of(control.device)) < 2:
        _reject(checker, request, "has no range of positions around its present one (tap_min to tap_max, or max_step)")
    elif not 0 < control.low_pu <= control.high_pu < np.inf or control.bus not in feeder.bus_id:
        _reject(checker, request, "has a control without a valid band or bus")
    else:
        return True
    return False


def _reject(checker: Checker, request: _Request, cause: str) -> None:
    """Refuse a control that the scenario states. For one of the feeder's own, only add a notice."""
    table, number = request.control.device
    if request.path is None:
        checker.notice(f"grid.controls: {table} {number} {cause}, so it stays where it is")
    else:
        checker.refuse(request.path, f"{table} {number} {cause}")


def _effect(feeder: Feeder, taps: Taps, device: int, bus: int) -> _Effect:
    """Return the effect of a device's step on the voltage at `bus`. Its sign is 0 if there is none.

    The voltage on a transformer's to side falls as its ratio rises, and that at a shunt rises with its susceptance.
    """
    ratio = (taps.device == device) & (taps.quantity == TAPPED.index("ratio"))
    susceptance = (taps.device == device) & (taps.quantity == TAPPED.index("shunt_b"))
    if not ratio.any():
        change = taps.change[susceptance]
        rise = change[-1] - change[0]
        return _Effect(int(np.sign(rise)) if abs(rise) > _LEAST_STEP else 0, 0.0, -1)
    for branch in np.unique(taps.place[ratio]).tolist():  # of three windings, the pairs with the high side come first
        steps = np.diff(np.log(feeder.ratio[branch] + taps.change[ratio & (taps.place == branch)]))
        side = int(feeder.from_bus[branch] == bus) - int(feeder.to_bus[branch] == bus)
        if side and abs(steps.sum()) > _LEAST_STEP:
            return _Effect(side * int(np.sign(steps.sum())), float(abs(steps).max()), branch)
    return _Effect(0, 0.0, -1)


def _regulator(checker: Checker, name: str, request: _Request, bus: int, effect: _Effect) -> Regulator:
    """Return the relay for a request, and warn if its band is narrower than one step."""
    low_pu = request.control.low_pu
    high_pu = request.control.high_pu
    if low_pu == high_pu:
        half = _BAND_STEPS * effect.step_pu / 2
        low_pu = low_pu - half
        high_pu = high_pu + half
    elif high_pu - low_pu < effect.step_pu:
        checker.notice(
            f"grid.controls: the band of {name} ({high_pu - low_pu:.3g} p.u.) is narrower than its largest step "
            f"({effect.step_pu:.3g} p.u.), so it may hunt even with no controller"
        )
    return Regulator(bus, low_pu, high_pu, request.delay_s, effect.sign, effect.branch)
