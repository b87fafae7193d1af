"""This module diagnoses a power flow that has no solution.

The plant raises `Collapse`. If that ends the run, the same moment is solved again with the units at zero and with no
control, to tell the user whether the controller, the units or the feeder is the likely cause.
"""

from dataclasses import dataclass

import numpy as np

from cosim.errors import Diverged
from cosim.loop.messages import Weather
from cosim.scenario.load import Scenario
from grid_models import PowerFlowError
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations, linear_model
from grid_models.network.devices import Conditions, net_injection
from grid_models.network.jumps import jumps
from grid_models.network.topology import Topology

#: How many units' setpoints the message lists, so that it stays short.
_NAMED_UNITS = 3
#: A voltage below this [p.u.] points to too much load, and not to wrong data.
_LOW_PU = 0.85
#: A voltage above this [p.u.] points to too much generation.
_HIGH_PU = 1.15
#: How near the edge of its band a load counts as at it [p.u.]. It allows for the loads' dependence on voltage.
_NEAR_JUMP_PU = 0.02
#: A cause that two diagnoses name.
_TOO_MUCH_GENERATION = "more generation than the feeder can carry"


@dataclass(eq=False)
class Collapse(Exception):
    """A power flow had no solution. The exception carries all that went into it [p.u.], to find the cause from.

    Explaining it is slow, so that waits until it ends the run.
    """

    error: PowerFlowError
    scenario: Scenario
    time_s: float
    topology: Topology  #: with the taps where they stood
    weather: Weather
    now: Conditions
    set_p: Floats
    set_q: Floats
    p: Floats  #: what the units made of those setpoints
    q: Floats

    def explained(self) -> Diverged:
        """Return the error for the user, after solving the same moment with the units at zero and with no control."""
        when = self.scenario.settings.moment(self.time_s)
        finding = self._at_a_jump()
        at_load_jump = finding is not None
        by_controller = False
        if finding is None:
            at_zero = self._voltages_with(np.zeros_like(self.p))
            uncontrolled = self._voltages_with(self._uncontrolled_p)
            finding = self._finding(at_zero, uncontrolled)
            by_controller = self._is_controlled and uncontrolled is not None
        diverged = Diverged(f"at {when} {self.error}. {finding}.")
        diverged.time_s = self.time_s
        diverged.by_controller = by_controller
        diverged.at_load_jump = at_load_jump
        return diverged

    @property
    def _uncontrolled_p(self) -> Floats:
        """Return each generator's available power, and each load's whole demand as a negative power."""
        return np.where(self.scenario.fleet.is_load, self.now.p_min, np.minimum(self.now.available, self.now.p_max))

    @property
    def _is_controlled(self) -> bool:
        has_begun = self.time_s > 0 or self.set_p.any() or self.set_q.any()
        return bool(has_begun) and len(self.p) > 0 and self.scenario.settings.controller.type != "none"

    def _at_a_jump(self) -> str | None:
        """Return the explanation if a load is near a jump in its model, or else None.

        A load that takes more just above the edge of its voltage band than just below can leave no solution in between.
        """
        feeder = self.topology.feeder
        now = self.now
        if feeder.phases is None:
            return None
        found = jumps(feeder.phases)
        if len(found.bus) == 0:
            return None
        net_p, net_q = net_injection(self.scenario.fleet.bus, self.p, self.q, now.load_p, now.load_q)
        equations = ac_equations(self.topology)
        try:  # at constant power, where no load jumps
            voltage = equations.magnitudes(equations.solve(net_p, net_q))
        except PowerFlowError:
            return None
        away = np.minimum(abs(voltage[found.bus] - found.low_pu), abs(voltage[found.bus] - found.high_pu))
        if np.nanmin(voltage) < _LOW_PU or np.nanmax(voltage) > _HIGH_PU or not (away < _NEAR_JUMP_PU).any():
            return None
        return (
            f"The voltages are ordinary, but a load at bus {feeder.labels[found.bus[np.nanargmin(away)]]} is near the "
            "edge of its voltage band, where OpenDSS's model makes its power jump. Likely cause: that jump, and not "
            "the units; widen the loads' vminpu and vmaxpu in the script"
        )

    def _finding(self, at_zero: str | None, uncontrolled: str | None) -> str:
        """Return the explanation, given the voltage range in each counterfactual, or None where it has no solution."""
        controlled = self._is_controlled
        load = self._kilo(self.now.load_p.sum())
        given = self._power(self.p.sum(), self.q.sum())
        opening = f"The total load was {load} kW and the units gave {given}"
        if controlled:
            opening += f". The controller's setpoints were {self._setpoints()}"
        if not (at_zero or uncontrolled):
            return f"{opening}. It has no solution with the units at zero, nor with no control; {self._of_feeder()}"
        if at_zero and uncontrolled:
            solves = f"with the units at zero ({at_zero}), and with no control ({uncontrolled})"
            cause = "the units' power while it moved between those two"
        elif at_zero and self._uncontrolled_p.sum() < 0:
            solves = f"with the units at zero ({at_zero}), but not with the loads among them drawing their full demand"
            cause = "more load than the feeder can carry; check the units' ratings"
        elif at_zero:
            solves = f"with the units at zero ({at_zero}), but not with all their available power and no Q"
            cause = f"{_TOO_MUCH_GENERATION}; check the units' ratings"
        else:
            solves = f"with all the units' available power and no Q ({uncontrolled}), but not with them at zero"
            cause = "more load than the feeder can carry without the units, which start at zero and follow a tick late"
        if controlled and at_zero and uncontrolled:
            return f"{opening}. They are the cause: the feeder solves without them, {solves}"
        if controlled and not self.scenario.fleet.is_load.any():  # no setpoint takes a load below its floor
            return f"{opening}. Other setpoints would have a solution: the feeder solves {solves}"
        return f"{opening}. The feeder solves {solves}. Likely cause: {cause}"

    def _voltages_with(self, p: Floats) -> str | None:
        """Return the voltage range in words if the units give `p` and set no Q, or None if there is no solution."""
        grid = self.scenario.grid
        now = self.now
        plant = grid.network.plant(grid.true, grid.solver, self.scenario.settings.plant.audit_every)
        plant.switch(self.topology.closed)
        if grid.regulators:
            plant.move_taps(self.topology.feeder.taps.position)
        plant.begin_step(self.scenario.settings.timing.played_s(self.time_s))
        fleet = self.scenario.fleet
        net_p, net_q = net_injection(fleet.bus, p, p * fleet.q_per_p, now.load_p, now.load_q)
        try:
            voltage = plant.solve(net_p, net_q, self.weather.load_p, self.weather.load_q).voltage
        except PowerFlowError:
            return None
        return f"{np.nanmin(voltage):.2f} to {np.nanmax(voltage):.2f} p.u."

    def _setpoints(self) -> str:
        """Return, in words, the setpoints of the units that departed most from what they would do with no control."""
        departure = np.hypot(self.p - self._uncontrolled_p, self.q - self.p * self.scenario.fleet.q_per_p)
        named = []
        for unit in np.argsort(-departure, kind="stable")[:_NAMED_UNITS]:
            asked = self._power(self.set_p[unit], self.set_q[unit])
            given = self._power(self.p[unit], self.q[unit])
            named.append(f"{asked} for {self.scenario.fleet.name[unit]}" + f" (it gave {given})" * (given != asked))
        if len(self.p) > _NAMED_UNITS:
            named.append(f"and those for {len(self.p) - _NAMED_UNITS} more")
        return "; ".join(named)

    def _of_feeder(self) -> str:
        """Return the likely cause in the feeder itself, going by the linear model's worst voltage."""
        voltage = linear_model(self.topology).voltage(-self.now.load_p, -self.now.load_q)
        worst = int(np.nanargmax(abs(voltage - 1)))
        if voltage[worst] < _LOW_PU:
            cause = (
                "more load than the feeder can carry; check grid.load_scale, load steps and the load profile's scale"
            )
        elif voltage[worst] > _HIGH_PU:
            cause = f"{_TOO_MUCH_GENERATION}, from the feeder's own generators"
        else:
            cause = "a branch with an extreme impedance, or a wrong rated voltage or tap"
        place = f"bus {self.topology.feeder.labels[worst]} at {voltage[worst]:.2f} p.u."
        return f"with the units at zero, the linear model puts {place} Likely cause: {cause}"

    def _power(self, p: float, q: float) -> str:
        return f"{self._kilo(p)} kW and {self._kilo(q)} kvar"

    def _kilo(self, power: float) -> str:
        """Return a power [p.u.] as a number of kW or kvar."""
        kilo = power * self.topology.feeder.base_kw
        return f"{kilo:z,.0f}" if 100 <= abs(kilo) < 1e9 else f"{round(kilo, 2):z.3g}"
