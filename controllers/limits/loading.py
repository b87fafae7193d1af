"""|I| ≤ max_loading × rating in every rated branch."""

import numpy as np

from controllers.limits.shapes import GIVE, RATINGS_IN_A_PU, Disc, Limits, Site
from grid_models.arrays import Floats, Ints
from grid_models.network.topology import Topology


def limits(site: Site) -> Limits:
    if site.objective.max_loading is None:
        return Limits()
    model, topology = site.model, site.model.topology
    radius = site.objective.max_loading * _ratings(topology)
    # A unit's power reaches a branch whole or not at all, so this sum of 1/K is that of D's row squared over K.
    softness = model.outputs.magnitudes(model.rise(site.fleet.bus, site.softness))
    disc = Disc(
        at=site.place(model.outputs.currents),
        radius=radius,
        size=RATINGS_IN_A_PU * np.where(np.isfinite(radius), radius, 1.0),
        give=GIVE * np.maximum(softness, site.softness.min() if len(site.cost) else 1.0),
        neighbour=_branches_above(topology),
    )
    return Limits(discs=[disc])


def _ratings(topology: Topology) -> Floats:
    """Infinite where there is nothing to hold. The first of parallel branches stands for all, at its own current."""
    feeder, leader = topology.feeder, topology.leader
    impedance = np.hypot(feeder.r, feeder.x)
    held = np.flatnonzero(topology.active & (impedance > 0) & np.isfinite(feeder.rating))
    ratings = np.full(feeder.n_branches, np.inf)
    np.minimum.at(ratings, leader[held], feeder.rating[held] * impedance[held] / impedance[leader[held]])
    return ratings


def _branches_above(topology: Topology) -> Ints:
    above = np.full(topology.feeder.n_branches, -1)
    above[topology.branch[topology.order]] = topology.branch[topology.parent[topology.order]]
    return above
