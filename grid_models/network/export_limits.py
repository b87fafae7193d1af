"""Export limits: a site's units may together give no more than its load and its limit.

A *site* is a bus, with all its phases and all the units on it. Its export is their power less the bus's load, as a
meter that sums the phases reads it. The limit is kept at the site itself, so it acts under every controller.
"""

from dataclasses import replace

import numpy as np

from grid_models.arrays import Floats
from grid_models.network.devices import Conditions
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet


class ExportLimits:
    """`ExportLimits` cuts back the units of each site that would export more than it may. All powers are in p.u.

    A site's limit is the lowest that any of its units states. A share is of the ratings of the site's PV and wind
    units together, or of its batteries if it has nothing else. Batteries stop discharging before PV and wind are
    curtailed, and units of the same kind give way in proportion to their power.
    """

    def __init__(self, fleet: Fleet, feeder: Feeder) -> None:
        self._site_of_bus = np.arange(feeder.n_buses) if feeder.phases is None else feeder.phases.bus_site
        self._site = self._site_of_bus[fleet.bus]
        self._storage = fleet.storage
        generator_rating = self._site_total(fleet.rating * fleet.is_generator)
        site_rating = np.where(generator_rating > 0, generator_rating, self._site_total(fleet.rating * fleet.storage))
        stated = fleet.export_limit.copy()
        by_share = np.isfinite(fleet.export_limit_share)
        stated[by_share] = np.minimum(stated[by_share], fleet.export_limit_share[by_share] * site_rating[by_share])
        lowest = np.full(self._site_of_bus.max() + 1, np.inf)
        np.minimum.at(lowest, self._site, stated)
        self._limit = lowest[self._site]  # of each unit's site

    def restricted(self, conditions: Conditions, load_p: Floats) -> Conditions:
        """Return the conditions with each unit's highest P lowered to its part of what the site may give.

        `load_p` is each bus's load. A battery that is due to charge leaves the generators that much more room.
        """
        drawn = np.minimum(np.clip(conditions.target, conditions.p_min, conditions.p_max), 0.0)
        p_max = self._shared(conditions.p_max, self._room(load_p) - self._site_total(drawn))
        dispatch = None if conditions.dispatch is None else np.minimum(conditions.dispatch, p_max)
        return replace(conditions, p_max=p_max, dispatch=dispatch)

    def held(self, ahead: Conditions, now: Conditions) -> Conditions:
        """Return a forecast in which the limits that bind `now` stay as they are, for sites whose load is not known."""
        binds = np.isfinite(self._limit) & (self._storage | (now.p_max < now.available))
        return replace(ahead, p_max=np.where(binds, np.minimum(ahead.p_max, now.p_max), ahead.p_max))

    def enforced(self, p: Floats, load_p: Floats) -> Floats:
        """Return the units' P, cut back wherever a site would export too much, as when a battery charges too little."""
        return self._shared(p, self._room(load_p) - self._site_total(np.minimum(p, 0.0)))

    def _room(self, load_p: Floats) -> Floats:
        """Return, for each unit, the most that the units of its site may give together."""
        return self._limit + np.bincount(self._site_of_bus, load_p)[self._site]

    def _site_total(self, of_units: Floats) -> Floats:
        """Return, for each unit, the sum over the units of its site."""
        return np.asarray(np.bincount(self._site, of_units)[self._site], dtype=float)

    def _shared(self, p: Floats, room: Floats) -> Floats:
        """Return `p` with its positive entries scaled down to fit in the sites' `room`, the generators' first."""
        allowed = p.copy()
        for served in (~self._storage, self._storage):
            giving = served & (p > 0)
            wanted = self._site_total(p * giving)
            allowed[giving] *= np.clip(room[giving] / wanted[giving], 0.0, 1.0)
            room = room - wanted
        return allowed
