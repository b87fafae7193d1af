"""−max_export ≤ the power from the substations ≤ max_import."""

import numpy as np

from controllers.limits.shapes import GIVE, RATINGS_IN_A_PU, Band, Bend, Limits, Site

_SAFETY = 2.0  # too much curvature only shortens a step, and parallel or longer lines have more than is counted


def limits(site: Site) -> Limits:
    objective, fleet, feeder = site.objective, site.fleet, site.model.topology.feeder
    if objective.max_export_kw is None and objective.max_import_kw is None:
        return Limits()
    export, import_ = (
        np.inf if kw is None else kw / feeder.base_kw for kw in (objective.max_export_kw, objective.max_import_kw)
    )
    # The limit itself may be zero, so the units' ratings set the scale where it is small.
    rating = max(min(export, import_), fleet.rating.sum() / 10) or 1.0
    band = Band(
        at=site.place(site.model.outputs.source),
        lower=np.array([-export]),
        upper=np.array([import_]),
        size=np.array([RATINGS_IN_A_PU * rating]),
        give=np.array([GIVE * (site.softness[: len(fleet)].sum() or 1.0)]),
        neighbour=np.array([-1]),
        bend=_losses(site) if site.model.follows and np.isfinite(import_) else None,
    )
    return Limits(bands=[band])


def _losses(site: Site) -> Bend:
    """The import holds Σ r·|I|². On its tangent alone, Q would overshoot the least losses further at every step."""
    resistance = np.maximum(site.model.topology.feeder.r, 0.0)
    return Bend(site.place(site.model.outputs.currents), np.tile(_SAFETY * 2 * resistance, 2))
