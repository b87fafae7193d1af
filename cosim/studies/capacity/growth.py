"""A capacity study grows either the PV and wind units or, with `--load`, the units of `type: load`.

Both studies are the same search. They differ in the key that sets the size, in the energy that may be lost, and in
some words.
"""

import math
from dataclasses import dataclass

from cosim.scenario.schema import Settings
from cosim.topics.figures import RunMetrics
from grid_models import Fleet
from grid_models.arrays import Flags


@dataclass(frozen=True)
class Growth:
    """A growth describes one of the two kinds of unit that a study can grow."""

    of_load: bool
    scale_key: str  #: the key of `grid` that multiplies their ratings
    noun: str  #: what they are called in a sentence
    lost: str  #: the word for energy that they lose

    def units(self, fleet: Fleet) -> Flags:
        """Return which units grow."""
        return fleet.is_load if self.of_load else fleet.is_generator

    def scale(self, settings: Settings) -> float:
        """Return the value that a scenario has for `scale_key`."""
        return float(getattr(settings.grid, self.scale_key))

    def wanted_kwh(self, metrics: RunMetrics) -> float:
        """Return the energy that the units would have given, or drawn, in a run with no control [kWh]."""
        return metrics.energy.demand_kwh if self.of_load else metrics.energy.available_kwh

    def lost_kwh(self, metrics: RunMetrics) -> float:
        """Return the energy that was shed or curtailed [kWh].

        Energy that is still in a battery at the end counts as curtailed, since it has not been hosted for good.
        """
        if self.of_load:
            return metrics.energy.shed_kwh
        return metrics.energy.curtailed_kwh + (metrics.storage.kept_kwh if metrics.storage else 0.0)

    def lost_percent(self, metrics: RunMetrics) -> float:
        """Return `lost_kwh` as a percentage of `wanted_kwh`."""
        return 100 * self.lost_kwh(metrics) / (self.wanted_kwh(metrics) or math.inf)


#: The default study grows PV and wind.
GENERATION = Growth(of_load=False, scale_key="der_scale", noun="PV and wind", lost="curtailed")
#: With `--load`, it grows the flexible loads.
LOAD = Growth(of_load=True, scale_key="load_unit_scale", noun="flexible load", lost="shed")
