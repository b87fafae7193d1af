"""The part of the plant's interface for a network that brings its own load and generation over time."""

import datetime as dt
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from grid_models.ac.plant import PlantNetwork
from grid_models.arrays import Floats, Matrix


class ProfiledElement(NamedTuple):
    """An element whose power is its nominal one, or `scale`, times a shape."""

    shape: int  #: a column of `OwnProfiles.shapes`
    bus: int  #: the bus's number
    nominal: float  #: [kW or kvar], as the network's `Feeder` counts it
    scale: float | None = None  #: [kW or kvar], where the shape is no multiple of the nominal power


class TimeGrid(NamedTuple):
    """A run's ticks. The first is counted from the start of its year, or of its day if it has no date."""

    first_s: float
    step_s: float
    steps: int
    settle: bool = False  #: whether each tick is an equilibrium


@dataclass(frozen=True, eq=False)
class OwnProfiles:
    """Shapes over time, and what follows each. Whatever follows none keeps its nominal power."""

    #: Of the first sample, in the profiles' time zone if they have one. None for shapes that suit any year: they are
    #: given for the run's span, and timed from its start.
    start: dt.datetime | None
    time_s: Floats  #: true seconds from `start`, whatever the clocks do
    shapes: Matrix  #: a row for each time
    generation_shapes: dict[str, int]  #: the columns that a generator may follow, by name
    load_p: list[ProfiledElement]
    load_q: list[ProfiledElement]
    generation: list[ProfiledElement]  #: active power fed in by what nobody controls, storage included
    units: dict[str, int]  #: the shape of each adopted generator that has one, as a share of its rating
    notices: list[str]
    generation_q: list[ProfiledElement] = field(default_factory=list)


class ProfiledNetwork(PlantNetwork):
    """A network that has profiles of its own."""

    def has_profiles(self) -> bool:
        return True

    def can_follow_profiles(self) -> bool:
        """Even with none, a network may have rules of its own for its generators."""
        return self.has_profiles()

    @abstractmethod
    def own_profiles(self, adopted: Collection[str], span: TimeGrid) -> OwnProfiles:
        """The profiles, given the names of the units that `adopt_generators` took. Raises `FeederError` if faulty."""
