"""P² + Q² ≤ S² for each inverter that has a circle."""

import numpy as np

from controllers.limits.shapes import GIVE, RATINGS_IN_A_PU, Disc, Limits, Site


def limits(site: Site) -> Limits:
    radius = site.fleet.circle
    if np.isinf(radius).all():
        return Limits()
    circles = Disc(
        at=slice(0, len(site.cost)),
        radius=np.where(radius > 0, radius, np.inf),  # with no rating at all, the box has left nothing
        size=RATINGS_IN_A_PU * np.where(np.isfinite(radius) & (radius > 0), radius, 1.0),
        give=np.full(len(radius), GIVE / site.cost.max()),
        neighbour=np.full(len(radius), -1),
    )
    return Limits(circles=[circles])
