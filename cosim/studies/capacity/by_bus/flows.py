"""This module solves single power flows with a unit added at one bus, for the quick search in `search.py`.

With no control and no tap that moves, each row is one power flow, in which the added unit changes one bus's injection.
"""

from dataclasses import replace

import numpy as np

from cosim.errors import RunError
from cosim.loop.messages import GridState
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import Flows
from cosim.studies.capacity.limits import Limits, Worst
from cosim.studies.capacity.probe import collapse
from cosim.studies.capacity.rows import BLOCK_ROWS, Tally
from cosim.studies.capacity.solved import Solved
from cosim.studies.capacity.weather import Spool, WeatherTable
from grid_models import PowerFlowError
from grid_models.ac.plant import AuditError
from grid_models.arrays import Flags, Ints
from grid_models.network.topology import Topology

#: A check hands back this many of the worst rows that broke, for the search to go on with.
_KEPT_BROKEN_ROWS = 4
#: These power flows are audited this many times less often than a run's, or the audits would take as long as the flows.
_FEWER_AUDITS = 10


class _InjectionTally(Tally):
    """This tally also keeps each row's injections and loads, and the power flows that were solved with no DER."""

    def __init__(self, scenario: Scenario, weather: WeatherTable) -> None:
        super().__init__(scenario, weather)
        self.spool = Spool()
        self.no_der_spool = Spool()
        self.no_der_rows: dict[int, int] = {}  #: for each tick that was solved with no DER, its row in that spool

    def _with_no_der(self, flows: Flows, states: list[GridState]) -> Flows | None:
        behind = super()._with_no_der(flows, states)
        for tick, voltage, current, source_p in zip(*behind, strict=True) if behind else ():
            if not np.isnan(source_p):
                self.no_der_rows[int(tick)] = len(self.no_der_rows)
                self.no_der_spool.add([voltage, current, np.array([source_p])])
        return behind

    def _judge(self, ticks: Ints, states: list[GridState]) -> None:
        super()._judge(ticks, states)
        for state in states:
            self.spool.add([state.net_p, state.net_q, state.load_p, state.load_q])


class PlainFlows:
    """After one run with nothing added, any of its rows can be solved again here with a unit at one bus."""

    def __init__(self, scenario: Scenario, weather: WeatherTable, added: int) -> None:
        """Make the run. `added` is the index in the fleet of the added unit, which has next to no size in it."""
        tally = _InjectionTally(scenario, replace(weather, rating=scenario.fleet.size))
        grid = scenario.grid
        self.nothing_added = tally.run()
        if self.nothing_added.violations:
            return
        self._p, self._q, self._load_p, self._load_q = np.hsplit(tally.spool.rows(), 4)
        self._no_der_rows = tally.no_der_rows
        self._no_der = tally.no_der_spool.rows() if tally.no_der_rows else None
        self._settings = scenario.settings
        self._feeder = grid.true
        self._share = weather.shares[:, added].copy()  # of its rating, in each row
        self._sign = -1.0 if scenario.fleet.is_load[added] else 1.0
        self._q_per_p = float(scenario.fleet.q_per_p[added])
        self._plant = grid.network.plant(grid.true, grid.solver, _FEWER_AUDITS * scenario.settings.plant.audit_every)
        self._closed: Flags | None = None
        self._switchings: dict[int, Topology] = {}
        for tick, state in scenario.timeline.states.items():
            if tick == 0 or state.closed is not next(reversed(self._switchings.values())).closed:
                self._switchings[tick] = Topology(grid.true, state.closed)

    @property
    def active(self) -> Ints:
        """Return the rows in which the added unit has power, the most first. It changes nothing in the others."""
        return np.argsort(-self._share, kind="stable")[: np.count_nonzero(self._share)]

    def solve(self, limits: Limits, bus: int, kw: float, ticks: Ints) -> tuple[Solved, list[int]]:
        """Solve some rows with the added unit, and return the result and the worst ticks that break a limit.

        Args:
            limits: what the flows are checked against.
            bus: the index of the bus at which the unit's power enters.
            kw: the unit's rating [kW].
            ticks: the rows, in rising order.
        """
        worst = Worst(limits)
        step_s = self._settings.time.step_s
        spans = np.split(ticks, ticks.searchsorted(list(self._switchings)))[1:]
        for topology, span in zip(self._switchings.values(), spans, strict=True):
            if len(span) and topology.closed is not self._closed:
                self._closed = topology.closed
                self._plant.switch(topology.closed)
            rating = kw / self._feeder.base_kw * topology.live[bus]
            for first in range(0, len(span), BLOCK_ROWS):
                block = span[first : first + BLOCK_ROWS]
                try:
                    worst.add(self._flows(bus, rating, block), self._with_no_der(block))
                except AuditError as error:
                    raise RunError(f"at {self._settings.moment(self._tick * step_s)} {error}") from error
                except PowerFlowError:
                    time_s = self._tick * step_s
                    violation = collapse(time_s, self._settings.moment(time_s), by_controller=False)
                    return Solved([violation], {}), [self._tick]
        return Solved(worst.violations, worst.gaps), worst.broken_ticks(_KEPT_BROKEN_ROWS)

    def _with_no_der(self, ticks: Ints) -> Flows | None:
        """Return the power flows with no DER at some ticks, or None if the run with nothing added needed none.

        They are NaN in the rows that broke no limit in that run. There, any violation is the added unit's.
        """
        if self._no_der is None:
            return None
        rows = np.array([self._no_der_rows.get(tick, -1) for tick in ticks.tolist()])
        values = np.where(rows[:, None] >= 0, self._no_der[rows], np.nan)
        voltage, current, source_p = np.hsplit(values, [self._feeder.n_buses, -1])
        return Flows(ticks, voltage, current, source_p[:, 0])

    def _flows(self, bus: int, rating: float, ticks: Ints) -> Flows:
        """Return the power flows of some rows, with a unit of a `rating` [p.u.] added at a bus."""
        plant = self._plant
        step_s = self._settings.time.step_s
        flows = []
        p = self._p[ticks]
        q = self._q[ticks]
        added_p = self._sign * rating * self._share[ticks]
        p[:, bus] += added_p
        q[:, bus] += added_p * self._q_per_p
        for tick, net_p, net_q in zip(ticks.tolist(), p, q, strict=True):
            self._tick = tick
            plant.begin_step(tick * step_s)
            flows.append(plant.solve(net_p, net_q, self._load_p[tick], self._load_q[tick]))
        voltage = np.array([flow.voltage for flow in flows])
        current = np.array([flow.current for flow in flows])
        return Flows(ticks, voltage, current, np.array([flow.source_p for flow in flows]))
