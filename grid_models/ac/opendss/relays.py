"""What a RegControl and a CapControl share: they sample the circuit, queue actions, and carry those out when due.

They are the engine's, rule for rule, but need no engine in a run: so a move is quick, and their state can be copied.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from grid_models.ac.opendss.engine import Engine

DEAD_V = 1.0  #: a relay rests below this

#: A bus and a node's number there; 0 is earth.
NodeId = tuple[str, int]


class RelayReading(NamedTuple):
    """What a relay's instruments show."""

    volts: list[complex]  #: to earth, at `ControlRelay.nodes`
    remote_volts: list[complex]  #: and at `ControlRelay.remote_nodes`
    amps: list[list[complex]]  #: into the watched element, by terminal and conductor


class RelayDelays(NamedTuple):
    first_s: float
    down_s: float  #: for a step that lowers the voltage
    again_s: float | None = None  #: for each further step
    rest_s: float = 0.0  #: after a bank opens


@dataclass(eq=False)
class QueuedAction:
    due_s: float
    reverses: bool = False  #: whether it turns a regulator round, and moves nothing


class ControlRelay(ABC):
    """It watches one end of one element. Times are on the engine's clock."""

    position: int
    delays: RelayDelays
    delta: bool  #: whether it measures between phases
    band_v: tuple[float, float]  #: across a phase of that end; NaN if it goes by something else
    raises = 1  #: the step in position that raises the voltage

    def __init__(self, engine: Engine, element: str, end: int) -> None:
        self.element, self.end = element, end
        self.nodes = terminal_nodes(engine, element, end)
        self.remote_nodes: list[NodeId] = []
        self.queue: list[QueuedAction] = []
        self._armed = False
        self._awaited: QueuedAction | None = None

    def place(self, position: int) -> None:
        self.position = position

    @abstractmethod
    def sample(self, reading: RelayReading, now_s: float) -> None:
        """Queue what the reading calls for, and drop what it no longer does."""

    @abstractmethod
    def act(self, action: QueuedAction, now_s: float, static: bool) -> None:
        """Carry out an action that has left the queue. With `static`, no time passes between actions."""

    def _push(self, due_s: float, *, reverses: bool = False) -> QueuedAction:
        self.queue.append(QueuedAction(due_s, reverses))
        return self.queue[-1]

    def _drop(self, action: QueuedAction | None) -> None:
        self.queue = [each for each in self.queue if each is not action]

    def _arm(self, due_s: float) -> None:
        self._armed, self._awaited = True, self._push(due_s)

    def _disarm(self) -> None:
        if self._armed:
            self._drop(self._awaited)
        self._armed = False


def terminal_nodes(engine: Engine, element: str, end: int) -> list[NodeId]:
    selected = engine.select(element)
    site = selected.BusNames[end].partition(".")[0].lower()
    return [(site, number) for number in selected.NodeOrder.reshape(selected.NumTerminals, -1)[end].tolist()]


def power_va(volts: list[complex], amps: list[complex]) -> complex:
    """Into a terminal."""
    return sum((v * i.conjugate() for v, i in zip(volts, amps, strict=True)), 0j)


def is_on(engine: Engine, name: str) -> bool:
    """A property of the selected element that is yes or no."""
    return engine.value(name).lower().startswith(("y", "t"))
