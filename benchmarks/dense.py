"""Equations (8) to (20) in plain dense NumPy, with variables only where there is a unit: the baseline for a step."""

import numpy as np

from controllers import Observation, Setup
from grid_models.arrays import Floats


class DenseController:
    """It has what equation (8) needs to run at all: the exact gain, a cap on c and a floor on s."""

    def __init__(self, setup: Setup) -> None:
        feeder, lines = setup.feeder, np.flatnonzero(setup.feeder.closed)
        incidence = np.zeros((feeder.n_buses, len(lines)))
        incidence[feeder.to_bus[lines], np.arange(len(lines))] = 1
        incidence[feeder.from_bus[lines], np.arange(len(lines))] = -1
        self._inverse, self._ratio = np.linalg.inv(incidence[1:]), feeder.r[lines] / feeder.x[lines]
        self._placement = np.eye(feeder.n_buses)[1:, setup.fleet.bus]
        self._setup, self._count = setup, len(setup.fleet)
        self._k = np.repeat([2 * setup.objective.cost_p, 2 * setup.objective.cost_q], self._count)
        self._u, self._window = np.zeros(2 * self._count), list[tuple[Floats, Floats]]()

    def step(self, observation: Observation) -> tuple[Floats, Floats]:
        a, b = self._estimate(observation)
        o, tau, t, u = self._setup.objective, self._setup.period_s, observation.time_s, self._u
        d = np.hstack([a @ self._placement, b @ self._placement])
        s, c = max(2 * np.exp(-10 * t), 1e-5), min(np.exp(10 * t), 1e8)
        s_dot, c_dot = -10 * s * (s > 1e-5), 10 * c * (c < 1e8)
        (target, low, high, idle), later = (
            (
                np.concatenate([data.available, np.zeros(self._count)]),
                np.concatenate([data.p_min, -data.q_max]),
                np.concatenate([data.p_max, data.q_max]),
                1 - a @ data.load_p[1:] - b @ data.load_q[1:],
            )
            for data in (observation.now, observation.ahead)
        )
        target_dot, low_dot, high_dot, idle_dot = (
            (y - x) / tau for x, y in zip((target, low, high, idle), later, strict=True)
        )
        v = idle + d @ u
        h1, h2, g1, g2 = s - low + u, s - u + high, s - o.v_min_pu + v, s - v + o.v_max_pu
        barrier, weights = 1 / h1 - 1 / h2 + d.T @ (1 / g1 - 1 / g2), o.gamma + (g1**-2 + g2**-2) / c
        gradient = self._k * (u - target) + o.gamma * d.T @ (v - o.v_nom_pu) - barrier / c
        hessian = np.diag(self._k + (h1**-2 + h2**-2) / c) + d.T @ (weights[:, None] * d)
        by_s = (h1**-2 - h2**-2 + d.T @ (g1**-2 - g2**-2)) / c
        by_t = -self._k * target_dot + d.T @ (weights * idle_dot) - (low_dot / h1**2 + high_dot / h2**2) / c
        gain = (1 - np.exp(-100 * tau)) / tau
        self._u = u - tau * np.linalg.solve(hessian, gain * gradient + by_s * s_dot + barrier / c**2 * c_dot + by_t)
        return self._u[: self._count], self._u[self._count :]

    def _estimate(self, observation: Observation) -> tuple[Floats, Floats]:
        """Equations (16) to (20), with m = 1 and η = 1."""
        sample, inverse = observation.measurement, self._inverse
        assert sample is not None
        p, q = self._placement @ sample.p - sample.load_p[1:], self._placement @ sample.q - sample.load_q[1:]
        self._window = [
            *self._window[-1:],
            (inverse.T * (self._ratio * (inverse @ p) + inverse @ q), sample.voltage[1:] - 1),
        ]
        x = np.linalg.pinv(np.vstack([z for z, _ in self._window])) @ np.concatenate([v for _, v in self._window])
        return inverse.T @ np.diag(self._ratio * x) @ inverse, inverse.T @ np.diag(x) @ inverse
