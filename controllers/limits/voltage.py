"""v_min ≤ V ≤ v_max at every limited bus."""

import numpy as np

from controllers.limits.shapes import GIVE, Band, Limits, Site
from grid_models.arrays import Floats
from grid_models.network.jumps import Jumps, jumps

_CLEAR_OF_JUMP_PU = 2.5e-5  # just more than a move may pass a limit by


def limits(site: Site) -> Limits:
    model, objective = site.model, site.objective
    ones, limited = np.ones(model.outputs.n_buses), objective.limited(model.outputs.n_buses)
    lower, upper = np.where(limited, objective.v_min_pu, -np.inf), np.where(limited, objective.v_max_pu, np.inf)
    feeder = model.topology.feeder
    if (phases := feeder.phases) is not None:
        _keep_off_jumps(feeder.memo.get(Jumps, lambda: jumps(phases)), lower, upper)
    band = Band(
        at=site.place(model.outputs.voltages),
        lower=lower,
        upper=upper,
        size=ones,
        give=GIVE * (_softness_of_weakest_bus(site) or 1.0) * ones,
        neighbour=model.topology.next_above(limited),
    )
    return Limits(bands=[band])


def _keep_off_jumps(found: Jumps, lower: Floats, upper: Floats) -> None:
    """OpenDSS's loads change their model at 0.95 and 1.05 p.u. A voltage that is held just there would chatter."""
    for bounds, edge, inward in ((lower, found.low_pu, 1), (upper, found.high_pu, -1)):
        at_edge = abs(bounds[found.bus] - edge) < _CLEAR_OF_JUMP_PU
        bounds[found.bus[at_edge]] = edge[at_edge] + inward * _CLEAR_OF_JUMP_PU


def _softness_of_weakest_bus(site: Site) -> float:
    """d·K⁻¹·dᵀ, for the row d of D whose voltage the units move most."""
    model, bus = site.model, site.fleet.bus
    weakest = np.zeros(model.outputs.size)
    weakest[abs(model.rise(bus, np.ones(len(site.cost))))[model.outputs.voltages].argmax()] = 1.0
    by_p, by_q = model.adjoint(weakest)
    return float(np.append(by_p[bus], by_q[bus]) ** 2 @ site.softness)
