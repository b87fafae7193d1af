"""This module makes a snapshot of everything that the engine knows of a circuit, in volts, amperes and siemens.

It is plain data, so it outlives the engine that it was read from. `Conversion` makes a `Feeder` of it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.base_case import BRANCH_CLASSES, BaseCase
from grid_models.ac.opendss.consumers import Consumer, Shapes, read_generators, read_loads, shapes_of
from grid_models.ac.opendss.controls import ScriptControl, read_controls
from grid_models.ac.opendss.engine import Engine, Script
from grid_models.arrays import Complexes, Floats
from grid_models.errors import FeederError

#: The length of each of the engine's line units [km], by its code: mi, kft, km, m, ft, in, cm and mm.
_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
#: A node below this voltage is de-energised [V].
_DEAD_V = 1.0
#: The most tap positions of one regulator. The admittance matrix is rebuilt for each.
_MOST_POSITIONS = 10_000


class ElementTerminal(NamedTuple):
    """A terminal, which the code also calls an end, connects an element's conductors to the nodes of one site."""

    site: str
    nodes: list[int]  #: a node number for each conductor; 0 is earth
    rated_a: float  #: the rated current of a conductor; NaN if unknown


@dataclass(eq=False)
class CircuitElement:
    """An element is a line, transformer, reactor, capacitor or source, described by its primitive admittance."""

    name: str  #: with its class
    phases: int
    ends: list[ElementTerminal]
    admittance: Complexes  #: the primitive matrix (Yprim) over all its conductors, when it is closed [S]
    km: float = math.nan
    rated_kv: list[float] = field(default_factory=list)  #: of each winding, or of a source
    open_ends: list[int] = field(default_factory=list)  #: those that the script leaves open
    when_open: Complexes | None = None  #: the admittance then
    by_position: dict[int, Complexes] = field(default_factory=dict)  #: the admittance, if a control moves it

    @property
    def kind(self) -> str:
        """Return the element's OpenDSS class, in lower case."""
        return self.name.partition(".")[0]

    @property
    def has_windings(self) -> bool:
        """Return whether this is a transformer or an autotransformer."""
        return self.kind in ("transformer", "autotrans")


class CircuitSnapshot:
    """A snapshot copies a circuit's elements, consumers, controls and base voltages out of the engine.

    The arguments are those of `BaseCase`.
    """

    def __init__(self, script: Script, edits: Sequence[str]) -> None:
        case = BaseCase(script, edits)
        engine = case.engine
        self.script = script
        self.notices = case.notices
        self.base_voltages = case.voltages if case.solved else None  #: of the script as it is, by node
        self.script_qsts = case.script_qsts
        self.cutoffs_pu = case.cutoffs_pu
        engine.solve()
        self.stranded = list(engine.stranded)  #: the nodes that have no path to earth, nor to a source
        self.floats = engine.floats  #: whether the engine cannot meet its tolerance, for a bus that nothing earths
        self.frequency_hz = engine.solution.Frequency
        self.nodes = [name.lower() for name in engine.circuit.AllNodeNames]
        self.site_kv = _site_kv(engine)  #: each site's base voltage, line to neutral
        self.sources = [_element(case, name) for name in case.elements["vsource"]]
        self.source_current = {source.name: _source_current(case, source) for source in self.sources}
        self.source_shapes = {source.name: shapes_of(engine, source.name) for source in self.sources}
        self.elements = [_element(case, name) for kind in BRANCH_CLASSES for name in case.elements[kind]]
        #: The elements that the engine leaves out of its losses.
        self.shunts = {each.Name.lower() for each in engine.circuit.PDElements if each.IsShunt}
        self.controls: list[ScriptControl] = read_controls(case)
        loads = read_loads(case)
        generators = read_generators(case)
        self.voltages = engine.voltages_by_node()  #: by node [V]; a dead one gets that with all switches closed
        case.hold_dispatch()

        if self._close_switches(case):
            generators = read_generators(case) | generators
        self._fill_bases(engine)
        self._read_positions(engine)
        self.consumers: list[Consumer] = loads + list(generators.values())
        self._check_consumers(case)
        case.raise_refusals()

    @property
    def shapes(self) -> list[Shapes]:
        """Return the names of the shapes of all consumers and sources."""
        return [each.shapes for each in self.consumers] + list(self.source_shapes.values())

    def _close_switches(self, case: BaseCase) -> bool:
        """Close all open elements, to read their admittances and what lies behind them. Return whether any was open."""
        opened = [element for element in self.elements if element.open_ends]
        for element in opened:
            case.close_element(element.name)
        if opened:
            case.engine.solve()
        for element in opened:
            element.when_open = element.admittance
            element.admittance = _admittance(case.engine, element.name)
        return bool(opened)

    def _fill_bases(self, engine: Engine) -> None:
        """Complete the base voltages, or raise `FeederError` if some are still missing.

        The engine gives a de-energised bus an arbitrary base, and none to a bus that is defined after CalcVoltageBases.
        """
        fed = {name.partition(".")[0] for name, volts in self.voltages.items() if not abs(volts) < _DEAD_V}
        energised = {name: volts for name, volts in self.voltages.items() if abs(volts) > _DEAD_V}
        self.voltages = engine.voltages_by_node() | energised
        unreliable = [site for site, kv in self.site_kv.items() if kv == 0 or site not in fed]
        if unreliable and any(command.text.startswith("set voltagebases") for command in self.script.commands):
            engine.run("calcvoltagebases")
            found = _site_kv(engine)
            self.site_kv |= {site: found[site] for site in unreliable}
        missing = [site for site, kv in self.site_kv.items() if not kv > 0]
        if missing:
            raise FeederError(
                f"{self.script.file}: {len(missing)} bus(es), such as {missing[0]}, have no base voltage; end the "
                "script with Set VoltageBases=[...], in kV line to line, and CalcVoltageBases"
            )

    def _read_positions(self, engine: Engine) -> None:
        """Record the admittance of each regulator and switched capacitor at each of its positions."""
        by_name = {element.name: element for element in self.elements}
        for control in self.controls:
            if control.highest - control.lowest > _MOST_POSITIONS:
                raise FeederError(
                    f"{self.script.place_of(control.element)}: {control.element} is over the limit of "
                    f"{_MOST_POSITIONS:,} tap positions; check its tap, mintap and maxtap"
                )
        for offset in range(max((each.highest - each.lowest + 1 for each in self.controls), default=0)):
            moved = [control for control in self.controls if control.lowest + offset <= control.highest]
            for control in moved:
                control.move(engine, control.lowest + offset)
            engine.rebuild_matrix()
            for control in moved:
                by_name[control.element].by_position[control.lowest + offset] = _admittance(engine, control.element)

    def _check_consumers(self, case: BaseCase) -> None:
        """Refuse the consumers with a leg that is short-circuited, or that ends on a node with no line."""
        wired = {(end.site, n) for element in self.sources + self.elements for end in element.ends for n in end.nodes}
        for consumer in self.consumers:
            for leg in consumer.legs:
                loose = [node for node in leg if node and (consumer.site, node) not in wired]
                if leg[0] == leg[1] or (len(loose) == 1 and 0 not in leg):
                    cause = f"node {consumer.site}.{loose[0]} is on no line" if loose else "both its ends are one node"
                    case.refuse(consumer.name, f"{cause}; check its bus1, phases and conn")
                    break


def _site_kv(engine: Engine) -> dict[str, float]:
    """Return each site's base voltage, line to neutral [kV]."""
    circuit = engine.circuit
    return {name.lower(): circuit.Buses(index).kVBase for index, name in enumerate(circuit.AllBusNames)}


def _admittance(engine: Engine, name: str) -> Complexes:
    """Select an element, and return its primitive admittance matrix [S]."""
    values = engine.select(name).Yprim.view(complex)
    size = math.isqrt(len(values))
    matrix = values.reshape(size, size).T
    if _has_series_winding(engine, name):
        phases = engine.element.NumPhases
        conductors = engine.element.NumConductors
        joint = np.eye(size)
        joint[phases:conductors] = joint[conductors : conductors + phases]
        return joint.T @ matrix @ joint
    return matrix


def _has_series_winding(engine: Engine, name: str) -> bool:
    """Return whether the selected element is an autotransformer whose first winding is in series.

    The engine lists the far ends of that winding with its own terminal, but they lie on the next one. The callers move
    them there.
    """
    return name.startswith("autotrans.") and engine.value("conns").lower().lstrip("[ ").startswith("s")


def _element(case: BaseCase, name: str) -> CircuitElement:
    """Read one element from the engine."""
    engine = case.engine
    admittance = _admittance(engine, name)
    selected = engine.element
    sites = [bus.partition(".")[0].lower() for bus in selected.BusNames]
    phases = selected.NumPhases
    nodes = selected.NodeOrder.reshape(len(sites), -1).tolist()
    if _has_series_winding(engine, name):
        nodes[0][phases:] = [0] * phases
    open_ends = [end for end in range(len(sites)) if selected.IsOpen(end + 1, 0)]
    is_shunt = len(set(sites)) == 1
    if not is_shunt and not all(selected.IsOpen(end + 1, phase + 1) for end in open_ends for phase in range(phases)):
        case.refuse(name, "some of its phases are open and some closed, which is not modelled")
    element = CircuitElement(name, phases, [], admittance, open_ends=[] if is_shunt else open_ends)
    amps = _winding_amps(engine, element) if element.has_windings else [_stated_amps(case, name)] * len(sites)
    element.ends = [ElementTerminal(*end) for end in zip(sites, nodes, amps, strict=True)]
    if element.has_windings or element.kind == "vsource":
        element.rated_kv = _numbers(engine, "kvs" if element.has_windings else "basekv").tolist()
    if element.kind == "line":
        engine.circuit.Lines.Name = name.partition(".")[2]
        element.km = engine.circuit.Lines.Length * _KM.get(int(engine.circuit.Lines.Units), math.nan)
    return element


def _stated_amps(case: BaseCase, name: str) -> float:
    """Return the selected element's rating [A], or NaN if the script states none.

    A reactor's or a capacitor's may come from its kvar. A line that the engine leaves unrated may have stated a rating
    before it named a code or wires that have none, or it may have only seasonal ratings, of which the lowest counts.
    """
    engine = case.engine
    amps = engine.element.NormalAmps
    if not name.startswith("line."):
        is_stated = bool({"normamps", "kvar"}.intersection(engine.stated()))
        return amps if is_stated and amps > 0 else math.nan
    if not amps > 0:
        amps = case.script.line_amps.get(name, 0.0)
    if amps > 0:
        return amps
    return min((seasonal for seasonal in _numbers(engine, "ratings").tolist() if seasonal > 0), default=math.nan)


def _winding_amps(engine: Engine, element: CircuitElement) -> list[float]:
    """Return the rated current of each winding's conductors [A].

    The engine rates the first winding, at `normhkva`. The others follow by the ratio of rated voltages.
    """
    kv = _numbers(engine, "kvs")
    kva = _numbers(engine, "kvas")
    nameplate_a = kva[0] / kv[0] / (1.0 if element.phases == 1 else element.phases / math.sqrt(3))
    return ((engine.element.NormalAmps or nameplate_a) * kv[0] / kv).tolist()


def _numbers(engine: Engine, name: str) -> Floats:
    """Return an array property of the selected element."""
    return np.array(engine.value(name).strip("[] ,").replace(",", " ").split(), float)


def _source_current(case: BaseCase, source: CircuitElement) -> Complexes:
    """Return the current of a source's Norton equivalent, Y·V − I, for each phase of its first terminal [A]."""
    if any(source.ends[1].nodes):
        case.refuse(source.name, "a source whose bus2 is not earth is not modelled")
    element = case.engine.select(source.name)
    current = source.admittance @ element.Voltages.view(complex) - element.Currents.view(complex)
    return current[: source.phases]
