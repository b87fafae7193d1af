"""This module models the local control that a unit falls back on while no command reaches it, or if it has no link.

The plant passes the link's orders through `Fallback` before the devices follow them.
"""

from dataclasses import replace

import numpy as np

from controllers import Measurement, Observation
from controllers.local.droop import DroopController
from controllers.local.fixed import FixedController
from cosim.loop.messages import GridState, Orders
from cosim.scenario.controller_schema import DROOP_KEYS
from cosim.scenario.load import Scenario
from grid_models.arrays import Flags, Floats
from grid_models.network.devices import Conditions


class Fallback:
    """With no command, PV and wind fall back on the droop, a fixed power factor, or a share of the rating with no Q."""

    def __init__(self, scenario: Scenario) -> None:
        settings = scenario.settings
        fleet = scenario.fleet
        law = scenario.settings.link.fallback
        self._cap = (1.0 if isinstance(law, str) else law) * fleet.rating
        self._cap = np.where(fleet.is_generator, self._cap, fleet.uncontrolled_p)
        self._unlinked = ~fleet.commanded
        self._was_alone = self._unlinked
        self._last: tuple[GridState, Floats] | None = None
        self._fixed = None
        if law == "fixed":
            self._fixed = FixedController(scenario.setup, power_factor=settings.controller.power_factor)
        self.droop = None
        if law == "droop":
            curves = {key: getattr(settings.controller, key) for key in DROOP_KEYS}
            self.droop = DroopController(replace(scenario.setup, period_s=settings.time.step_s), **curves)

    def note(self, state: GridState, voltage: Floats) -> None:
        """Take the state that the inverters have just met, and the true voltage at each bus [p.u.]."""
        self._last = state, voltage

    def setpoints(self, orders: Orders, now: Conditions) -> tuple[Floats, Floats]:
        """Return the P and Q [p.u.] that the units follow: their orders, or their own if they are alone.

        Call it once for each state that is noted, since the droop takes a step.
        """
        alone = self._unlinked if orders.alone is None else self._unlinked | orders.alone
        was_alone = self._was_alone
        self._was_alone = alone
        if self._last is None or not alone.any():
            return orders.p, orders.q
        p, q = self._fixed.setpoints(now) if self._fixed else self._by_themselves(alone, was_alone, *self._last)
        return np.where(alone, p, orders.p), np.where(alone, q, orders.q)

    def _by_themselves(self, alone: Flags, was_alone: Flags, last: GridState, voltage: Floats) -> tuple[Floats, Floats]:
        """Return the P and Q [p.u.] of the fixed cap, or of the droop's next step from the last state."""
        if self.droop is None:
            return self._cap, np.zeros(len(alone))
        self.droop.take_over(alone, alone & was_alone, last.p, last.q)
        met = Measurement(0.0, voltage, last.p, last.q, last.now.load_p, last.now.load_q, last.closed)
        return self.droop.step(Observation(0.0, met, last.closed, last.now, last.now, taps=last.taps))
