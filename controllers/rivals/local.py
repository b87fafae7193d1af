"""Controllers that need no model and no link."""

from collections.abc import Sequence

import numpy as np

from controllers.protocol import Observation, Setup
from grid_models.arrays import Floats


class NoControl:
    """All available power at unity power factor. Storage rests."""

    def __init__(self, setup: Setup) -> None:
        self._p, self._q = setup.fleet.rating * ~setup.fleet.storage, np.zeros(len(setup.fleet))

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        return self._p, self._q


class DroopController:
    """Volt-var and volt-watt from each unit's own voltage, with the category B defaults of IEEE 1547-2018.

    Args:
        volt_var_pu: Q falls from `volt_var_share` of the nameplate at the first voltage to 0 at the second, and from
            0 at the third to minus that share at the fourth.
        volt_watt_pu: the cap on P falls from the rating at the first voltage to 0 at the second.
        volt_var_response_s, volt_watt_response_s: open-loop times to 90% of a step.

    Storage rests.
    """

    def __init__(
        self,
        setup: Setup,
        *,
        volt_var_pu: Sequence[float] = (0.92, 0.98, 1.02, 1.08),
        volt_var_share: float = 0.44,
        volt_var_response_s: float = 5.0,
        volt_watt_pu: Sequence[float] = (1.06, 1.10),
        volt_watt_response_s: float = 10.0,
    ) -> None:
        fleet = setup.fleet
        self._bus, self._volt_var, self._volt_watt = fleet.bus, volt_var_pu, volt_watt_pu
        self._rating = fleet.rating * ~fleet.storage
        self._q_range = (
            volt_var_share * np.where(np.isfinite(fleet.inverter), fleet.inverter, fleet.rating) * ~fleet.storage
        )
        self._p_gain = 1 - 0.1 ** (setup.period_s / volt_watt_response_s)
        self._q_gain = 1 - 0.1 ** (setup.period_s / volt_var_response_s)
        self._p, self._q = self._rating, np.zeros(len(fleet))

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        if observation.measurement is not None:
            v = np.nan_to_num(observation.measurement.voltage[self._bus], nan=1.0)
            self._p = self._p + self._p_gain * (self._rating * np.interp(v, self._volt_watt, (1, 0)) - self._p)
            self._q = self._q + self._q_gain * (self._q_range * np.interp(v, self._volt_var, (1, 0, 0, -1)) - self._q)
        return self._p, self._q
