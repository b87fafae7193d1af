"""This module defines the interface of a network that brings its own time series of load and generation.

SimBench grids and OpenDSS scripts with load shapes do. A scenario asks such a network for its `OwnProfiles` on the
`TimeGrid` of the run, and drives the plant with them.
"""

import datetime as dt
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from grid_models.ac.plant import PlantNetwork
from grid_models.arrays import Floats, Matrix


class ProfiledElement(NamedTuple):
    """The power of this load or generator is a shape times its nominal power, or times `scale` if that is given."""

    shape: int  #: a column of `OwnProfiles.shapes`
    bus: int  #: the bus's number
    nominal: float  #: [kW or kvar], as the network's `Feeder` counts it
    scale: float | None = None  #: [kW or kvar], where the shape is no multiple of the nominal power


class TimeGrid(NamedTuple):
    """The time grid tells a network at which times a run needs its profiles."""

    first_s: float  #: the first tick's time since the start of its year, or of its day if the run has no date
    step_s: float
    steps: int
    settle: bool = False  #: whether the control loop comes to its equilibrium at each tick, as in a QSTS


@dataclass(frozen=True, eq=False)
class OwnProfiles:
    """A network's own profiles are its shapes over time, with the loads and generators that follow them.

    All others keep their nominal power.
    """

    #: The date and time of the first sample, in the profiles' time zone if they have one. It is None for shapes that
    #: suit any year, which are sampled for the run's ticks and timed from its start.
    start: dt.datetime | None
    time_s: Floats  #: the seconds elapsed since `start`, regardless of daylight saving time
    shapes: Matrix  #: a row for each time, and a column for each shape
    generation_shapes: dict[str, int]  #: the columns that a generator may follow, by name
    load_p: list[ProfiledElement]
    load_q: list[ProfiledElement]
    generation: list[ProfiledElement]  #: active power fed in by what nobody controls, storage included
    units: dict[str, int]  #: the shape of each adopted generator that has one, as a share of its rating
    notices: list[str]
    generation_q: list[ProfiledElement] = field(default_factory=list)


class ProfiledNetwork(PlantNetwork):
    """A profiled network brings its own time series of load and generation, which a run can follow."""

    def has_profiles(self) -> bool:
        """Return whether any element follows a shape."""
        return True

    def can_follow_profiles(self) -> bool:
        """Return whether `own_profiles` is of use. A network with no shapes may still have dispatch rules."""
        return self.has_profiles()

    @abstractmethod
    def own_profiles(self, adopted: Collection[str], span: TimeGrid, *, checked: bool = True) -> OwnProfiles:
        """Return the profiles. Raises `FeederError` if they are invalid.

        Parameters
        ----------
        adopted
            The names of the DERs that `adopt_generators` took out of the network.
        span
            The ticks of the run.
        checked
            Whether to compare them with the engine's own time series, if it has one. That only adds notices.
        """
