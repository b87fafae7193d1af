"""This module prepares a circuit in the OpenDSS engine, so that a plant can have it solve any state of its feeder.

Compiling a utility's feeder takes as long as several hundred power flows. So this object holds no state of a run: each
solution is told the switches, the taps and the powers, and one circuit can serve all the plants of a study.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from grid_models.ac.opendss.base_case import POWER_CLASSES, BaseCase
from grid_models.ac.opendss.consumers import CONSTANT_POWER, VoltageModel
from grid_models.ac.opendss.conversion import Conversion
from grid_models.arrays import Complexes, Flags, Floats, Ints
from grid_models.errors import PowerFlowError
from grid_models.network.feeder import Feeder
from grid_models.network.phases import EARTH

#: The engine's code for its usual algorithm, a fixed-point iteration on current injections.
_FIXED_POINT = 0
#: The engine's code for its Newton algorithm.
_NEWTON = 1
#: The power of a de-energised leg [kW]. It is not zero, so that its nodes keep an admittance.
_DEAD_KW = 1e-9
#: The most iterations from a start near the solution. That is about twice what a utility's feeder takes.
_ITERATIONS_FROM_NEARBY = 40


class CompiledCircuit:
    """The engine holds the script's network, with a load for each leg in place of its loads and generators.

    Each such load is single-phase and has its consumer's dependence on voltage, so that the leg can have a power of its
    own. A leg that DERs feed gets one more load, of constant power.

    Parameters
    ----------
    conversion, feeder
        The circuit's numbering, and the feeder that was made from it, with its taps where the script leaves them.
    edits
        The commands that have changed the circuit since its script.
    """

    def __init__(self, conversion: Conversion, edits: Sequence[str], feeder: Feeder) -> None:
        assert feeder.phases is not None
        self._conversion = conversion
        self._feeder = feeder
        self._phases = feeder.phases
        case = BaseCase(conversion.snapshot.script, edits)
        self._case = case
        self.engine = case.engine
        case.hold_dispatch()
        for element in (element for kind in POWER_CLASSES for element in case.elements[kind]):
            self.engine.select(element).Enabled = False
        self.engine.solution.LoadMult = 1.0
        self.engine.solution.Year = 0
        self._closed = feeder.closed
        self._taps = [control.start for control in conversion.snapshot.controls]
        self._source_pu = {f"vsource.{source.Name.lower()}": source.pu for source in self.engine.circuit.Vsources}
        self._source_share: dict[str, float] = {}
        self._order: Ints | None = None
        self._first_load = self.engine.circuit.Loads.Count + 1
        self._kva = np.zeros(0, dtype=complex)  # as each of our loads is set
        self._fed_legs = np.zeros(0, dtype=np.int64)
        for leg, each in enumerate(conversion.consumer_legs):
            self._add_load(leg, each.consumer.leg_kv, each.consumer.model)

    def set_network(self, closed: Flags, taps: Floats, source_share: Mapping[str, float]) -> None:
        """Bring the engine's network to a state, by changing only what differs from its last.

        Parameters
        ----------
        closed
            A flag for each branch. One that the script leaves open at one end only is opened there again.
        taps
            The position of each regulator and switched capacitor. If it is empty, they stand as in the script.
        source_share
            A source's voltage over that of the base case, by its name. It is 1 for a source that is not named.
        """
        controls = self._conversion.snapshot.controls
        positions = taps.astype(int).tolist() or [control.start for control in controls]
        for control, was, now in zip(controls, self._taps, positions, strict=True):
            if now != was:
                control.move(self.engine, now)
        self._taps = positions

        if closed is not self._closed:
            first = self._phases.first_branches
            for index in np.flatnonzero(closed[first] != self._closed[first]).tolist():
                element = self._conversion.elements[index]
                if closed[first[index]]:
                    self._case.close_element(element.name)
                else:
                    self._case.open_element(element.name, element.open_ends if element.when_open is not None else None)
            self._closed = closed

        sources = self.engine.circuit.Vsources
        for source, base_pu in self._source_pu.items():
            share = source_share.get(source, 1.0)
            if share != self._source_share.get(source, 1.0):
                sources.Name = source.partition(".")[2]
                sources.pu = share * base_pu
        self._source_share = dict(source_share)

    def set_powers(self, consumed_kva: Complexes, fed_kva: Complexes, live: Flags) -> None:
        """Set those of the engine's loads that have changed.

        Parameters
        ----------
        consumed_kva
            The P + jQ that each leg of the script's consumers draws at its rated voltage [kW, kvar].
        fed_kva
            The constant P + jQ that is fed into each of the feeder's legs [kW, kvar].
        live
            Which of the feeder's legs are energised.
        """
        if np.count_nonzero(fed_kva) > np.count_nonzero(fed_kva[self._fed_legs]):
            for leg in np.setdiff1d(np.flatnonzero(fed_kva), self._fed_legs).tolist():
                rated_kv = float(self._feeder.bus_kv[self._phases.legs.bus[leg]])
                self._add_load(leg, rated_kv, CONSTANT_POWER)
                self._fed_legs = np.append(self._fed_legs, leg)

        kva = np.append(consumed_kva, -fed_kva[self._fed_legs])
        kva[~np.append(live[: len(consumed_kva)], live[self._fed_legs])] = _DEAD_KW
        engine_loads = self.engine.circuit.Loads
        changed = np.flatnonzero(kva != self._kva)
        for index, power in zip((self._first_load + changed).tolist(), kva[changed].tolist(), strict=True):
            engine_loads.idx = index
            engine_loads.kW = power.real  # first, since it rescales kvar
            engine_loads.kvar = power.imag
        self._kva = kva

    def solve(self, start: Complexes | None, *, is_near: bool = False) -> Complexes:
        """Return the voltage of each of the feeder's nodes [p.u.]. Raises `PowerFlowError` if it does not converge.

        The engine starts from the node voltages `start` [p.u.], or else from its last solution. `is_near` says that
        any solution lies close to `start`. The engine is then given few iterations, and no second try from no load.
        """
        base_v = self._conversion.nodes.base_v
        if start is not None:
            if self._order is None:  # after a new element, the engine numbers its nodes anew as it next solves
                self.engine.solve()
            volts = np.append(self.engine.voltages(), 0.0)
            volts[self._node_order()] = start * base_v
            self.engine.voltages()[:] = volts[:-1]
        if is_near:
            if not self.engine.solve(_ITERATIONS_FROM_NEARBY):
                raise PowerFlowError("the AC power flow did not converge")
        elif not (self.engine.solve() or self._solve_from_no_load()):
            raise PowerFlowError("the AC power flow did not converge, with either of the engine's algorithms")
        return np.append(self.engine.voltages(), 0.0)[self._node_order()] / base_v

    def _add_load(self, leg: int, kv: float, model: VoltageModel) -> None:
        """Add a single-phase load to the engine, across a leg and rated at `kv`."""
        phases = self._phases
        ends = int(phases.legs.one[leg]), int(phases.legs.other[leg])
        numbers = [0 if node == EARTH else phases.node_number[node] for node in ends]
        bus = f"{phases.site_name[phases.node_site[max(ends)]]}.{numbers[0]}.{numbers[1]}"
        # In delta, a single-phase load is just what lies between its two nodes: in wye the second gets a leak to earth.
        connection = "wye" if ends[1] == EARTH else "delta"
        name = f"load.cosim_leg_{len(self._kva)}"
        self.engine.run(
            f'new {name} phases=1 bus1="{bus}" conn={connection} kv={kv} kw={_DEAD_KW} {model.properties()}'
        )
        self._kva = np.append(self._kva, np.nan)
        self._order = None

    def _solve_from_no_load(self) -> bool:
        """Solve again from no load, with each of the engine's algorithms in turn, and return whether one converged.

        The engine's matrix is first rebuilt with the present loads in it.
        """
        for algorithm in (_FIXED_POINT, _NEWTON):
            self.engine.solution.Algorithm = algorithm
            self.engine.rebuild_matrix()
            self.engine.run("init")
            converged = self.engine.solve()
            if converged:
                break
        self.engine.solution.Algorithm = _FIXED_POINT
        return converged

    def _node_order(self) -> Ints:
        """Return the engine's position of each of the feeder's nodes, or -1 if it has dropped an unconnected one."""
        if self._order is None:
            place = {name: index for index, name in enumerate(self.engine.node_names())}
            self._order = np.array([place.get(name, -1) for name in self._conversion.nodes.names])
        return self._order
