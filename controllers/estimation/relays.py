"""What the relays of tap changers and regulators see, and how they will answer a change.

A relay keeps its voltage, less its line drop compensation (LDC), within a band. The band and the LDC come from the
utility's records in `Setup.relays`. Where those do not describe a relay, its band is taken to be the usual one, around
the voltage that it was last sampled at.
"""

import numpy as np

from controllers import parameters
from controllers.protocol import Setup
from grid_models.arrays import Floats, Ints
from grid_models.linear.model import LinearModel
from grid_models.network.topology import Topology


class RelayModel:
    """A `RelayModel` predicts the regulators' tap moves. Call `learn` with each sample, and then `answer`.

    Its arrays have an entry for each device among the feeder's `taps`.
    """

    def __init__(self, setup: Setup) -> None:
        taps = setup.feeder.taps
        self._settings = setup.relays
        self._ends = np.array([taps.settings(device)[[0, -1]] for device in range(len(taps))])
        self._topology: Topology | None = None
        self._positions = np.full(len(taps), np.nan)
        self._error = np.zeros(len(taps))  # of the estimate of each relay's voltage [p.u.]
        self._moved_s = np.zeros(len(taps))  # when each device was first seen at its present position

    def learn(self, model: LinearModel, outputs: Floats, time_s: float) -> None:
        """Take in the estimated `outputs` of a model, which has the tap positions of the sample at `time_s`."""
        if model.topology is not self._topology:
            self._locate(model)
        positions = model.topology.feeder.taps.position
        self._moved_s[positions != self._positions] = time_s
        self._positions = positions

        seen = self._seen_in(outputs)
        low = seen - parameters.DEAD_BAND_PU
        high = seen + parameters.DEAD_BAND_PU
        if self._settings is not None:
            low = np.where(self._is_known, self._settings.low_pu, low)
            high = np.where(self._is_known, self._settings.high_pu, high)
        is_at_end = (positions[:, None] == self._ends).any(axis=1)
        # A relay that rests is in its band. So it shows the error of the estimate, which is kept while the tap moves.
        rests = (time_s - self._moved_s > parameters.TAP_RESPONSE_S) & ~is_at_end
        self._error = np.where(rests, np.clip(self._error, seen - high, seen - low), self._error)
        seen = seen - self._error
        self._room_below = np.where(is_at_end, np.inf, seen - low)
        self._room_above = np.where(is_at_end, np.inf, high - seen)

    def answer(self, change: Floats) -> Floats:
        """Return what the taps will add to each bus's voltage [p.u.], if the outputs `change` from the sample's.

        The taps first end what they had left to do in the sample, and then answer the change. They take a while, so
        they are counted on for no more of a rise than the feeder can bear in the meantime.
        """
        by_units = self._seen_in(change)
        before = np.zeros(len(by_units) + 1)  # what each device and those upstream add; the last entry is for none
        after = np.zeros(len(before))
        for device in self._downward:
            upstream = self._upstream[device]
            lowest = -self._room_below[device]
            highest = self._room_above[device]
            before[device] = np.clip(before[upstream], lowest, highest)
            if_own_tap_stays = before[device] - before[upstream] + after[upstream] + by_units[device]
            after[device] = np.clip(if_own_tap_stays, lowest, highest) - by_units[device]
            after[device] = max(after[device], before[device] - parameters.LEFT_TO_TAPS_PU)
        return after[self._device_above]

    def _seen_in(self, outputs: Floats) -> Floats:
        """Return each relay's compensated voltage [p.u.], or its change, for some outputs or a change of them."""
        seen = outputs[self._bus]
        if self._outputs.flows:  # the model's currents are positive toward the substation
            active, reactive = outputs[self._outputs.currents].reshape(2, -1)[:, self._branch]
            seen = seen + self._r * active + self._x * reactive
        return seen

    def _locate(self, model: LinearModel) -> None:
        """Work out which device regulates each bus, and where each relay measures."""
        topology = model.topology
        feeder = topology.feeder
        self._topology = topology
        self._outputs = model.outputs
        feeding = np.where(topology.branch >= 0, feeder.tap_changer[topology.branch], -1)
        regulated = feeding >= 0
        nearest = np.where(regulated, np.arange(feeder.n_buses), topology.next_above(regulated))
        self._device_above: Ints = np.append(feeding, -1)[nearest]

        count = len(feeder.taps)
        in_order = topology.order[regulated[topology.order]]
        self._downward = list(dict.fromkeys(feeding[in_order].tolist()))  # each device after those upstream
        self._bus = np.zeros(count, dtype=np.int64)
        self._bus[feeding[in_order[::-1]]] = in_order[::-1]
        self._r = np.zeros(count)
        self._x = np.zeros(count)
        settings = self._settings
        if settings is not None:
            base_ohm = feeder.bus_kv[settings.bus] ** 2 / feeder.base_mva
            has_no_ldc = (settings.r_ohm == 0) & (settings.x_ohm == 0)
            faces_away = feeder.to_bus[topology.branch[settings.bus]] == settings.bus
            has_current = np.isfinite(settings.r_ohm) & faces_away & model.outputs.flows
            self._is_known = (feeding[settings.bus] == np.arange(count)) & (has_no_ldc | has_current)
            self._bus = np.where(self._is_known, settings.bus, self._bus)
            self._r = np.where(self._is_known, settings.r_ohm / base_ohm, 0.0)
            self._x = np.where(self._is_known, settings.x_ohm / base_ohm, 0.0)
        self._branch = topology.branch[self._bus]
        self._upstream = self._device_above[topology.parent[self._bus]]


def capacitor_relays(setup: Setup) -> tuple[Ints, Ints]:
    """Return the device and the bus for each voltage by which a capacitor may be switched.

    On an unbalanced feeder a relay has an entry for each phase at its site, as the records do not say which it reads.
    """
    feeder = setup.feeder
    phases = feeder.phases
    settings = setup.relays
    pairs = []
    if settings is not None:
        is_capacitor = ~np.isin(np.arange(len(feeder.taps)), feeder.tap_changer)
        for device in np.flatnonzero(is_capacitor & np.isfinite(settings.high_pu)):
            buses = settings.bus[[device]]
            if phases is not None:
                site = phases.node_site[phases.bus_anchor[buses[0]]]
                buses = phases.node_bus[(phases.node_site == site) & (phases.node_bus >= 0)]
            pairs += [(device, bus) for bus in buses]
    devices, buses = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return devices, buses
