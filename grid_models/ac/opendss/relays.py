"""This module has what RegControl and CapControl share: both sample the circuit, queue actions, and act when due.

The relays follow the engine's rules one for one, but need no engine in a run. So a move is quick, and their state can
be copied. `ControlQueue` drives them.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from grid_models.ac.opendss.engine import Engine

#: A relay does nothing below this voltage, where its circuit is de-energised [V].
DEAD_V = 1.0

#: A site's name and a node's number there. The number 0 is earth.
NodeId = tuple[str, int]


class RelayReading(NamedTuple):
    """A relay reads phasors of voltage [V] and current [A], given on the primary side of its PT and CT."""

    volts: list[complex]  #: to earth, at `ControlRelay.nodes`
    remote_volts: list[complex]  #: and at `ControlRelay.remote_nodes`
    amps: list[list[complex]]  #: into the watched element, by terminal and conductor


class RelayDelays(NamedTuple):
    """A relay waits for these times [s] before it moves a tap or switches a capacitor."""

    first_s: float  #: before the first step
    down_s: float  #: for a step that lowers the voltage
    again_s: float | None = None  #: for each further step
    rest_s: float = 0.0  #: the dead time after a capacitor bank opens


@dataclass(eq=False)
class QueuedAction:
    """A relay that has decided to act waits until the time `due_s` [s]."""

    due_s: float
    reverses: bool = False  #: whether it changes a regulator's direction, instead of moving a tap


class ControlRelay(ABC):
    """A relay watches one terminal of one element, and moves a tap or a capacitor. It goes by the engine's clock.

    Parameters
    ----------
    engine
        An engine with the circuit loaded. It is not kept.
    element, end
        The name of the watched element, with its class, and its terminal, counted from 0.
    """

    position: int
    delays: RelayDelays
    delta: bool  #: whether it measures between phases
    band_v: tuple[float, float]  #: the voltage band across a phase there [V]; NaN if it measures something else
    raises = 1  #: the step in position that raises the voltage
    compensation_ohm = complex(math.nan, math.nan)  #: the line drop compensation, as `RelaySettings` describes it

    def __init__(self, engine: Engine, element: str, end: int) -> None:
        self.element = element
        self.end = end
        self.nodes = terminal_nodes(engine, element, end)
        self.remote_nodes: list[NodeId] = []
        self.queue: list[QueuedAction] = []
        self._armed = False
        self._awaited: QueuedAction | None = None

    def place(self, position: int) -> None:
        """Take a position that was set from outside."""
        self.position = position

    @abstractmethod
    def sample(self, reading: RelayReading, now_s: float) -> None:
        """Queue the action that a reading at the time `now_s` [s] calls for, and cancel one that it no longer does."""

    @abstractmethod
    def act(self, action: QueuedAction, now_s: float, static: bool) -> None:
        """Carry out an action that has left the queue. With `static`, no time passes between actions."""

    def _push(self, due_s: float, *, reverses: bool = False) -> QueuedAction:
        """Add an action to the queue, and return it."""
        self.queue.append(QueuedAction(due_s, reverses))
        return self.queue[-1]

    def _drop(self, action: QueuedAction | None) -> None:
        """Take an action out of the queue."""
        self.queue = [each for each in self.queue if each is not action]

    def _arm(self, due_s: float) -> None:
        """Start the delay for a move."""
        self._armed = True
        self._awaited = self._push(due_s)

    def _disarm(self) -> None:
        """Cancel the move that is waiting, if there is one."""
        if self._armed:
            self._drop(self._awaited)
        self._armed = False


def terminal_nodes(engine: Engine, element: str, end: int) -> list[NodeId]:
    """Return the node of each conductor at an element's terminal `end`, counted from 0."""
    selected = engine.select(element)
    site = selected.BusNames[end].partition(".")[0].lower()
    return [(site, number) for number in selected.NodeOrder.reshape(selected.NumTerminals, -1)[end].tolist()]


def power_va(volts: list[complex], amps: list[complex]) -> complex:
    """Return the complex power Σ V·conj(I) into a terminal [VA]."""
    return sum((v * i.conjugate() for v, i in zip(volts, amps, strict=True)), 0j)


def is_on(engine: Engine, name: str) -> bool:
    """Return a yes-or-no property of the selected element."""
    return engine.value(name).lower().startswith(("y", "t"))
