"""−max_export ≤ the power from the substations ≤ max_import."""

import numpy as np

from controllers.limits.shapes import GIVE, RATINGS_IN_A_PU, Band, Limits, Site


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
    )
    return Limits(bands=[band])
