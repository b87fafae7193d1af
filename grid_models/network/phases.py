"""This module adds to an unbalanced `Feeder` its coupled admittances, and its loads between pairs of nodes.

The feeder's *buses* are then its voltages, such as `675.1` or `799.1-2`, and its *branches* are single conductors.
After them come the *terminals*: one more bus for each way in which units connect, if no node serves. A terminal takes
its units' power, shares it among their legs, and reads the mean of those legs' voltages. It is no node of the results.

A *node* is a conductor at a bus of the script, here called a *site*. Voltages are per unit of the site's rated voltage
to neutral, and every power is per unit of the whole `base_mva`.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from grid_models.arrays import Complexes, Flags, Floats, Ints, Row, Table

EARTH = -1  #: in place of a node
NONE = -1  #: in place of a branch, a control or a curve

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Admittances:
    """`Admittances` lists the entries of every element's primitive matrix, for each state that it can be in."""

    row: Ints  #: the node that the current leaves
    column: Ints  #: the node whose voltage drives it
    value: Complexes
    conductor: Ints  #: the element's conductor that carries the current
    of_source: Flags
    of_shunt: Flags  #: what a shunt takes is no loss
    branch: Ints  #: the first branch of its element; NONE for a shunt or a source
    closed: Flags  #: the state of that branch in which the entry holds
    control: Ints  #: the tap changer or capacitor that it depends on
    position: Ints  #: and the position of that control at which it holds


@dataclass(frozen=True)
class Curve(Row):
    """A curve gives a leg's power as a function of v, its voltage over the rated one.

    From `v_min` to `v_max` it is impedance·v² + current·v + rest·v^exponent. Above, it is `above`·v². Below, the
    current runs straight from `at_min`/`v_min` to `at_low`·`v_low`, and under `v_low` the power is v².
    """

    impedance: float
    current: float
    rest: float
    exponent: float
    v_low: float
    v_min: float
    v_max: float
    at_min: float
    above: float
    at_low: float = 1.0


@dataclass(frozen=True, eq=False)
class Legs:
    """A leg is where power enters: between two nodes, or a node and earth. That covers wye, delta and split phase."""

    one: Ints
    other: Ints
    bus: Ints
    share_p: Floats  #: of that bus's injection, and of its load
    share_q: Floats
    fixed: Complexes  #: generation that nobody controls, at the rated voltage
    rated_pu: Floats
    curve_p: Ints  #: NONE for a constant power
    curve_q: Ints

    @classmethod
    def constant(cls, one: Ints, other: Ints, bus: Ints, share: Floats) -> "Legs":
        """Return legs of constant power, which have no load or generator of the script's."""
        none = np.full(len(bus), NONE)
        return cls(one, other, bus, share, share, np.zeros(len(bus), dtype=complex), np.ones(len(bus)), none, none)


@dataclass(frozen=True, eq=False)
class Gauges:
    """Each bus's voltage is read from the nodes, as the sum over its gauges of weight·|V(one) − V(other)|."""

    one: Ints
    other: Ints
    bus: Ints
    weight: Floats


@dataclass(frozen=True, eq=False)
class Phases:
    """`Phases` is an unbalanced network node by node, with the equations Y·V + (legs' currents) = `source_current`."""

    site_name: tuple[str, ...]
    site_x: Floats  #: NaN where the script gives no coordinates
    site_y: Floats
    site_earthed: Flags  #: elsewhere, voltages are line to line
    site_split: Flags  #: on a centre-tapped winding
    node_site: Ints
    node_number: Ints
    node_bus: Ints  #: the bus that stands for the node; NONE for a neutral
    source_current: Complexes  #: at each node
    bus_site: Ints
    bus_anchor: Ints  #: each bus itself; for a terminal, the bus of its first phase
    element_name: tuple[str, ...]
    element_km: Floats  #: NaN where the script gives no unit of length
    element: Ints  #: of each branch. An element's branches follow one another, and switch together.
    from_conductor: Ints  #: of each branch
    to_conductor: Ints  #: the same, where only the from end's current counts
    referred: Floats  #: what refers a branch's current at its from end to its to end
    position: Ints  #: of each control
    admittances: Admittances
    curves: Table[Curve]
    legs: Legs
    gauges: Gauges

    @property
    def n_nodes(self) -> int:
        """Return the number of nodes."""
        return len(self.node_site)

    @property
    def terminal(self) -> Flags:
        """Return which buses are terminals."""
        return self.bus_anchor != np.arange(len(self.bus_anchor))

    @property
    def first_branches(self) -> Ints:
        """Return the first branch of each element."""
        return np.unique(self.element, return_index=True)[1]

    def with_live_terminals(self, live: Flags) -> Flags:
        """Return the flags of the `live` buses, with each terminal live only if all its phases are."""
        gauges = self.gauges
        of_node = np.append(np.append(live, True)[self.node_bus], True)
        dead_gauges = np.bincount(gauges.bus, ~(of_node[gauges.one] & of_node[gauges.other]), len(live))
        return np.where(self.terminal, dead_gauges == 0, live)


def selected(table: T, rows: np.ndarray) -> T:
    """Return some rows of a dataclass of arrays."""
    columns: Any = table
    return replace(columns, **{field.name: getattr(table, field.name)[rows] for field in fields(columns)})


def joined(table: T, *others: T) -> T:
    """Return the rows of several dataclasses of arrays, one after the other."""
    columns: Any = table
    names = [field.name for field in fields(columns)]
    return replace(columns, **{name: np.concatenate([getattr(t, name) for t in (table, *others)]) for name in names})
