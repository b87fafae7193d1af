"""v_min ≤ V ≤ v_max at every bus."""

import numpy as np

from controllers.limits.shapes import GIVE, Band, Limits, Site


def limits(site: Site) -> Limits:
    model, objective = site.model, site.objective
    ones = np.ones(model.outputs.n_buses)
    band = Band(
        at=site.place(model.outputs.voltages),
        lower=objective.v_min_pu * ones,
        upper=objective.v_max_pu * ones,
        size=ones,
        give=GIVE * (_softness_of_weakest_bus(site) or 1.0) * ones,
        neighbour=model.topology.parent,
    )
    return Limits(bands=[band])


def _softness_of_weakest_bus(site: Site) -> float:
    """d·K⁻¹·dᵀ, for the row d of D whose voltage the units move most."""
    model, bus = site.model, site.fleet.bus
    weakest = np.zeros(model.outputs.size)
    weakest[abs(model.rise(bus, np.ones(len(site.cost))))[model.outputs.voltages].argmax()] = 1.0
    by_p, by_q = model.adjoint(weakest)
    return float(np.append(by_p[bus], by_q[bus]) ** 2 @ site.softness)
