"""This module checks a circuit that was read from a script. `OpenDssNetwork` runs these checks once.

They solve the converted feeder and compare it with the engine's solution. They also look for mistakes that the engine
lets pass, such as a base voltage that does not fit the transformers of its level.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.nodes import Nodes
from grid_models.ac.opendss.snapshot import CircuitElement, CircuitSnapshot, ElementTerminal
from grid_models.ac.plant import AGREEMENT_PU, voltage_gaps
from grid_models.arrays import Floats
from grid_models.errors import FeederError, PowerFlowError
from grid_models.linear.unbalanced.equations import PhaseEquations, Point
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.phases import EARTH, NONE
from grid_models.network.topology import Topology

#: A voltage outside this range points to a wrong base voltage [p.u.].
_LIKELY_PU = 0.7, 1.3
#: The plausible range of a transformer's per-unit ratio at no load. Taps reach 10%, and a base of 208 V for 240 V is
#: 13% off.
_LIKELY_RATIO = 0.88, 1.13
#: The plausible range of a rated voltage over its base. Windings are rated up to 10% above their system's voltage, and
#: seldom below it.
_LIKELY_RATING_PU = 0.945, 1.11
#: The narrower range for a base that is the engine's default, and not the script's choice.
_MATCHING_RATING_PU = 0.975, 1.025


def check_base_case(conversion: Conversion) -> list[str]:
    """Return the notices about a circuit. Raises `FeederError` if it has no feeder, or a wrong default base."""
    snapshot = conversion.snapshot
    nodes = conversion.nodes
    feeder = conversion.to_feeder(1.0)
    if feeder.n_branches == 0:
        raise FeederError(f"{snapshot.script.file}: the circuit has no line or transformer")
    if not (feeder.source[feeder.from_bus] | feeder.source[feeder.to_bus]).any():
        source = snapshot.sources[0]
        raise FeederError(
            f"{snapshot.script.place_of(source.name)}: {source.name}: no line or transformer is joined to its bus, "
            f"{source.ends[0].site}, so the feeder is dead; check its bus1"
        )
    misfits = check_bases(snapshot, nodes)
    if snapshot.base_voltages is None:
        return misfits
    equations = PhaseEquations(Topology(feeder, feeder.closed))
    volts = np.array([snapshot.base_voltages.get(name, 0.0) for name in nodes.names])
    theirs = Point(np.append((volts / nodes.base_v)[equations.nodes], 0.0), -feeder.load_p, -feeder.load_q)
    return [
        *(list(_wrong_bases(equations, equations.magnitudes(theirs))) or misfits),
        *_floating_stars(conversion),
        *_disagreement(equations, theirs),
    ]


def _wrong_bases(equations: PhaseEquations, voltage: Floats) -> Iterator[str]:
    """Yield a notice if the buses' `voltage` [p.u.] or a transformer's ratio points to a wrong base voltage."""
    feeder = equations.topology.feeder
    odd = np.append(np.flatnonzero(_outside(voltage, _LIKELY_PU)), _behind_odd_ratios(equations, feeder))
    if len(odd):
        yield (
            f"some nodes are far from their base voltage, such as {feeder.bus_name[odd[0]]} at {voltage[odd[0]]:.2f} "
            "p.u.; check that Set VoltageBases lists every level, line to line (0.208 for 120 V to neutral)"
        )


def _behind_odd_ratios(equations: PhaseEquations, feeder: Feeder) -> np.ndarray:
    """Return, for each transformer with an implausible ratio at no load, its bus that is further from 1 p.u."""
    try:
        voltage = equations.magnitudes(equations.no_load_point)
    except PowerFlowError:
        return feeder.to_bus[:0]
    windings = (feeder.kind == BranchKind.TRANSFORMER) & feeder.closed
    start = feeder.from_bus[windings]
    end = feeder.to_bus[windings]
    further = np.where(abs(voltage[end] - 1) > abs(voltage[start] - 1), end, start)
    return further[_outside(voltage[end] / voltage[start], _LIKELY_RATIO)]


def _outside(values: Floats, band: tuple[float, float]) -> np.ndarray:
    return (values < band[0]) | (values > band[1])


def _floating_stars(conversion: Conversion) -> Iterator[str]:
    """Yield a notice about elements in wye at an unearthed site, which give the power flow several solutions."""
    nodes = conversion.nodes
    voltages = conversion.snapshot.base_voltages or {}
    floating = {
        leg.consumer.name: leg.consumer
        for leg in conversion.consumer_legs
        if leg.other == EARTH and not nodes.earthed[nodes.site[leg.consumer.site]] and leg.consumer.model.model != 2
        if voltages.get(nodes.names[leg.one])
    }
    for name, consumer in list(floating.items())[:1]:
        yield (
            f"{len(floating)} element(s), such as {name}, are in wye where nothing earths the bus ({consumer.site}), "
            "so the power flow may have several solutions; give them conn=delta"
        )


def _disagreement(equations: PhaseEquations, theirs: Point) -> Iterator[str]:
    """Yield a notice if the converted feeder's solution differs from the engine's, which is `theirs`."""
    feeder = equations.topology.feeder
    try:
        ours = equations.solve(theirs.p, theirs.q, theirs, (feeder.load_p, feeder.load_q))
    except PowerFlowError:
        yield "the circuit as it was read has no solution, though the engine finds one for the script"
        return
    gaps = voltage_gaps(equations.magnitudes(ours), equations.magnitudes(theirs))
    if gaps.max() > AGREEMENT_PU:
        yield (
            f"the circuit as it was read is {gaps.max():.2g} p.u. from the engine's solution of the script, at "
            f"{feeder.bus_name[gaps.argmax()]}; a load or generator near it has a setting that is not modelled"
        )


class BaseMismatch(NamedTuple):
    """A mismatch is a site whose base voltage fits no rating on its level. It names the element that comes nearest."""

    site: str
    base_kv: float  #: both line to line
    rated_kv: float
    element: str

    def __str__(self) -> str:
        return (
            f"bus {self.site} has a base voltage of {self.base_kv:.4g} kV, "
            f"where {self.element} is rated for {self.rated_kv:.4g} kV"
        )


def check_bases(snapshot: CircuitSnapshot, nodes: Nodes) -> list[str]:
    """Return a notice if a stated base voltage is unlikely. Raises `FeederError` if a default base is wrong."""
    stated = snapshot.script.has("set voltagebases") or snapshot.script.has("setkvbase")
    misfits = [] if stated else list(_misfits(snapshot, nodes, _MATCHING_RATING_PU))
    if misfits:
        raise FeederError(
            f"{snapshot.script.file}: the script sets no VoltageBases, so with the engine's defaults {misfits[0]}; "
            "put Set VoltageBases=[...] before CalcVoltageBases, with each level's nominal kV, line to line"
        )
    misfits = list(_misfits(snapshot, nodes, _LIKELY_RATING_PU))
    return [
        f"{misfit}, so its rated voltage reads {misfit.rated_kv / misfit.base_kv:.2f} p.u., and a verdict on "
        f"{len(misfits)} bus(es) may be wrong; list every level in Set VoltageBases, before CalcVoltageBases"
        for misfit in misfits[:1]
    ]


def _misfits(snapshot: CircuitSnapshot, nodes: Nodes, band: tuple[float, float]) -> Iterator[BaseMismatch]:
    """Yield the sites at which no rated voltage of their level, divided by their base, lies within `band`."""
    ratings: dict[int, dict[float, str]] = defaultdict(dict)
    for element in snapshot.sources + snapshot.elements:
        for end, rated_kv in zip(element.ends, element.rated_kv, strict=False):
            kv = _line_to_line_kv(element, end, rated_kv, nodes)
            ratings[nodes.level[nodes.site[end.site]]].setdefault(kv, element.name)
    for site in dict.fromkeys(bus.site for bus in nodes.buses):
        base_kv = math.sqrt(3) * snapshot.site_kv[site]
        rated = ratings[nodes.level[nodes.site[site]]]
        if rated and not any(band[0] < kv / base_kv < band[1] for kv in rated):
            _, nearest = min((abs(kv - base_kv), kv) for kv in rated)
            yield BaseMismatch(site, base_kv, nearest, rated[nearest])


def _line_to_line_kv(element: CircuitElement, end: ElementTerminal, rated_kv: float, nodes: Nodes) -> float:
    """Return the line-to-line base [kV] on which a terminal's rated voltage would be 1 p.u.

    The engine takes the rated voltage of a source with n phases as that between neighbouring phases, which is
    2·sin(π/n) times the voltage to neutral.
    """
    if element.phases > 1:
        return rated_kv * (1 if element.has_windings else math.sqrt(3) / 2 / math.sin(math.pi / element.phases))
    if sum(nodes.bus(end.site, node) != NONE for node in end.nodes) < 2:
        return math.sqrt(3) * rated_kv
    return math.sqrt(3) * rated_kv / 2 if nodes.split[nodes.site[end.site]] else rated_kv
