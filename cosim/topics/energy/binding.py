"""Find the ticks in which a network constraint is binding, or nearly so.

`figures.py` uses them to tell needless curtailment from that for a limit, and `storage.py` to find batteries that ran
out while they were needed.
"""

import numpy as np

from cosim.topics.state_estimate import BELIEVED
from cosim.topics.sums import Ticks
from grid_models.arrays import Flags

#: A voltage limit counts as binding within this distance [p.u.], which is more than a noisy controller hovers by.
_NEAR_PU = 2e-3
#: The same for loading and exchange, as a share.
_NEAR_SHARE = 0.02
#: The series in which the controller says whether one of its tightened limits binds.
_AT_LIMIT = "controller/at_limit"
BINDING_SERIES = (BELIEVED, _AT_LIMIT, "line/current_a", "grid/source_kw")  #: read where an archive has them


def binding(ticks: Ticks) -> Flags:
    """Return, for each tick, whether some limit binds: in truth, as the controller believes, or by its margins."""
    objective = ticks.scope.objective
    bound = np.zeros(len(ticks.time_s), dtype=bool)
    stated = (0.0 if isinstance(margin, str) else margin for margin in (objective.margin_pu, objective.margin_share))
    near_pu, near_share = np.add((_NEAR_PU, _NEAR_SHARE), tuple(stated))
    if ticks.has(_AT_LIMIT):
        bound |= ticks[_AT_LIMIT].astype(bool)
    for voltage in (ticks[name] for name in ("bus/v_ac_pu", BELIEVED) if ticks.has(name)):
        near = (voltage > objective.v_max_pu - near_pu) | (voltage < objective.v_min_pu + near_pu)
        bound |= near[:, objective.limited(voltage.shape[1])].any(axis=1)
    if objective.max_loading is not None:
        near_a = (1 - near_share) * objective.max_loading * ticks.scope.feeder_limits.rating_a
        bound |= (ticks["line/current_a"] > near_a).any(axis=1)
    if objective.max_export_kw is not None:
        near_kw = near_share * np.maximum(ticks["der/p_max_kw"], 0.0).sum(axis=1)
        bound |= -ticks["grid/source_kw"] > objective.max_export_kw - near_kw
    if objective.max_import_kw is not None:
        bound |= ticks["grid/source_kw"] > (1 - _NEAR_SHARE) * objective.max_import_kw
    return bound
