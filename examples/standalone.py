"""The PC controller in a loop of your own, with no mosaik and no pandapower."""

import numpy as np

from controllers import Conditions, Measurement, Objective, Observation, PCController, Setup
from grid_models import Feeder, Fleet, Unit

feeder = Feeder.from_lines([(0, 1, 2.0, 1.5), (1, 2, 3.0, 2.0)], kv=11, base_mva=1)
fleet = Fleet.of([Unit("farm", "pv", bus=2, rating_kw=3000)], feeder)
controller = PCController(Setup(feeder, fleet, Objective(), period_s=0.02))

load_p, load_q = np.array([0.0, 0.2, 0.1]), np.array([0.0, 0.05, 0.02])  # p.u., at each bus
available = np.array([2.8])
conditions = Conditions(load_p, load_q, available, p_min=np.zeros(1), p_max=available, q_max=0.3 * available)


def measure(p, q):
    """Stands in for the lab: a feeder whose lines are 10% longer than the controller was told."""
    net_p, net_q = np.array([0, 0, *p]) - load_p, np.array([0, 0, *q]) - load_q
    rises = [(r * net_p[bus:].sum() + x * net_q[bus:].sum()) / 11**2 for bus, r, x in ((1, 2.2, 1.65), (2, 3.3, 2.2))]
    return np.cumsum([1.0, *rises])


p, q = np.zeros(1), np.zeros(1)
for tick in range(150):
    sample = Measurement(tick * 0.02, measure(p, q), p, q, load_p, load_q, feeder.closed)
    p, q = controller.step(Observation(sample.time_s, sample, feeder.closed, now=conditions, ahead=conditions))

print(f"{p[0] * 1000:.0f} kW, {q[0] * 1000:.0f} kvar, highest voltage {measure(p, q).max():.4f} p.u.")
