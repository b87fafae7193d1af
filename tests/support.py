"""Networks, scenarios and independent solutions that several test modules use."""

import copy
import dataclasses
import sys

import numpy as np
import pandapower as pp
import scipy.optimize

from controllers.opf.problem import Formulation, SetpointBox
from controllers.protocol import Objective
from cosim.report.side_by_side import panels, views_of
from grid_models import Feeder, Fleet, Unit
from grid_models.linear.choice import linear_model
from grid_models.network.topology import Topology

COSIM = [sys.executable, "-m", "cosim"]
GENERATORS = ["PV2", "PV6", "PV11", "PV16", "PV19", "PV24", "PV28", "WT13", "WT26"]


def constant(pv, wind, load):
    return {"profiles": {k: {"type": "constant", "value": v} for k, v in (("pv", pv), ("wind", wind), ("load", load))}}


#: 1.4 MW units in a steady 0.8 sun, with the upper limit binding.
BINDING = {"grid.der_scale": 1400 / 650, "grid.load_scale": 0.35, "grid.base_mva": 1, **constant(0.8, 0.8, 1)}


def random_tree(rng, n):
    """A feeder whose buses are shuffled and whose lines point either way."""
    number = np.append(0, 1 + rng.permutation(n - 1))
    lines = []
    for child in range(1, n):
        ends = rng.permutation([number[child], number[rng.integers(max(0, child - 4), child)]])
        lines.append((*ends, *rng.uniform(0.1, 1.5, 2)))
    feeder = Feeder.from_lines(lines, kv=12.66, base_mva=1)
    return dataclasses.replace(feeder, load_p=rng.uniform(0, 2 / n, n), load_q=rng.uniform(0, 1 / n, n))


def equation_14(feeder):
    """A and B from the incidence matrix, as the paper writes them, with a zero row and column for the substation."""
    lines = np.flatnonzero(feeder.closed)
    incidence = np.zeros((feeder.n_buses, len(lines)))
    incidence[feeder.from_bus[lines], np.arange(len(lines))] = 1
    incidence[feeder.to_bus[lines], np.arange(len(lines))] = -1
    inverse = np.linalg.inv(incidence[1:])
    return [np.pad(inverse.T @ np.diag(z[lines]) @ inverse, (1, 0)) for z in (feeder.r, feeder.x)]


def random_problem(rng, n, **objective):
    """Problem (3) on a random tree, whose upper limit cuts off the unconstrained optimum; and its dense D."""
    feeder = random_tree(rng, n)
    bus = rng.integers(1, n, max(2, n // 3))
    a, b = equation_14(feeder)
    d, available = np.hstack([a[:, bus], b[:, bus]]), rng.uniform(0.2, 1, len(bus))
    idle = 1 - a @ feeder.load_p - b @ feeder.load_q
    available *= 0.15 / (a[:, bus] @ available).max()
    objective = Objective(**{"gamma": 0.1, "v_min_pu": idle.min() - 0.05, "v_max_pu": 1.02} | objective)
    box = (
        np.append(available, 0 * available),
        np.append(0 * available, -0.3 * available),
        np.append(available, 0.3 * available),
    )
    model = linear_model(Topology(feeder, feeder.closed))
    fleet = Fleet.of([Unit(f"PV{k}", "pv", at, 1000 * available[k]) for k, at in enumerate(bus)], feeder)
    return Formulation(model, fleet, objective).problem(SetpointBox(*box), idle), d


def slsqp(cost, target, lower, upper, voltage, objective, start=None):
    """Problem (1) for any voltage function, by SciPy's general solver."""

    def f(u):
        return (cost @ (u - target) ** 2 + objective.gamma * np.sum((voltage(u) - objective.v_nom_pu) ** 2)) / 2

    limits = {
        "type": "ineq",
        "fun": lambda u: np.append(objective.v_max_pu - voltage(u), voltage(u) - objective.v_min_pu),
    }
    start = 0 * target if start is None else start
    options = {"ftol": 1e-14, "maxiter": 300}
    return scipy.optimize.minimize(
        f, start, method="SLSQP", bounds=list(zip(lower, upper, strict=True)), constraints=limits, options=options
    )


def runpp(net, **options):
    pp.runpp(net, numba=False, **options)
    return net.res_bus.vm_pu.loc[net.bus.index].to_numpy()


def awkward_network():
    """Radial, with taps, a phase shift, three voltage levels, switches, parallel lines, a shunt, scaled loads, a
    generator, two substations off 1 p.u., and gaps in its numbering."""
    net = pp.create_empty_network(sn_mva=7)
    for bus, kv in (
        (10, 110),
        (3, 20),
        (7, 20),
        (20, 20),
        (21, 20),
        (35, 0.4),
        (36, 0.4),
        (50, 20),
        (51, 20),
        (99, 20),
    ):
        pp.create_bus(net, kv, index=bus, in_service=bus != 99)
    pp.create_ext_grid(net, 10, vm_pu=1.02)
    pp.create_ext_grid(net, 50, vm_pu=0.99, va_degree=-150)
    pp.create_transformer(net, 10, 3, "25 MVA 110/20 kV", tap_pos=-1)
    pp.create_transformer(net, 21, 35, "0.63 MVA 20/0.4 kV", tap_pos=1)
    pp.create_switch(net, 3, 7, "b")
    cable = "NA2XS2Y 1x95 RM/25 12/20 kV"
    for start, end, km, parallel in ((7, 20, 4, 1), (20, 3, 5, 1), (21, 20, 3, 2), (50, 51, 2, 1), (21, 51, 1, 1)):
        tie = pp.create_line(net, start, end, km, cable, parallel=parallel)
    pp.create_switch(net, 51, tie, "l", closed=False)
    pp.create_line(net, 35, 36, 0.1, "NAYY 4x150 SE")
    pp.create_shunt(net, 20, q_mvar=-0.2, p_mw=0.002)
    for bus, mw, scaling in ((20, 2.0, 0.7), (20, 0.3, 1), (36, 0.1, 1.2), (51, 0.8, 1)):
        pp.create_load(net, bus, mw, mw / 3, scaling=scaling)
    pp.create_load(net, 21, 5, in_service=False)
    pp.create_sgen(net, 21, 0.5, 0.05, scaling=0.8, type="WP")
    return net


def replay(net, result, row):
    """A plain runpp of a network, at one row's archived loads and powers."""
    net = copy.deepcopy(net)
    net.load["in_service"] = False
    pp.create_loads(
        net, result.array("bus/id"), result.array("bus/load_kw", row) / 1000, result.array("bus/load_kvar", row) / 1000
    )
    pp.create_sgens(
        net, result.array("der/bus"), result.array("der/p_kw", row) / 1000, result.array("der/q_kvar", row) / 1000
    )
    runpp(net)
    return net.res_bus.vm_pu[result.array("bus/id")].to_numpy()


def charts_of(results, figures, points):
    """Each run's charts, by the title of their part of the report."""
    made = panels(views_of(results, figures, points), figures, lambda panel: panel.title)
    return {drawn.panel.title: drawn.by_run for drawn in made}


def assert_same_numbers(one, other):
    for name in set(one.series) - {"controller/step_time_s"}:
        np.testing.assert_array_equal(one.array(name), other.array(name), err_msg=name)
    assert one.attrs.get("limits") == other.attrs.get("limits")
