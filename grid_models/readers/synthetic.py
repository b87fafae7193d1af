"""A seeded radial feeder of any size: trunks, laterals and short spurs at 20 kV."""

import numpy as np
import pandapower as pp
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import SuperLU, splu

MAX_BUSES = 100_000
VOLTAGE_KV = 20.0
LOAD_MW = 10.0
LOWEST_VOLTAGE_PU = 0.95

# Typical overhead aluminium conductors, thinnest first: r [Ω/km], x [Ω/km], rating [kA].
_CONDUCTORS = np.array([[0.83, 0.39, 0.17], [0.59, 0.37, 0.21], [0.31, 0.35, 0.35], [0.19, 0.33, 0.47]])
# The shares of the busiest line's load at which the next conductor takes over.
_GRADES = (0.05, 0.2, 0.5)


def synthetic_feeder(buses: int, seed: int) -> pp.pandapowerNet:
    """Build a feeder whose bus 0 is the substation and whose line k feeds bus k + 1 from a lower-numbered bus.

    Every other bus has a load. Line lengths are scaled so that the lowest AC voltage is ``LOWEST_VOLTAGE_PU``.
    """
    rng = np.random.default_rng(seed % 2**64)
    parent = _grow_tree(buses, rng)
    tree = _factorise(parent)

    p_mw = rng.lognormal(sigma=0.6, size=buses - 1)
    p_mw *= LOAD_MW / p_mw.sum()
    q_mvar = p_mw * np.tan(np.arccos(rng.uniform(0.90, 0.98, buses - 1)))

    carried = tree.solve(p_mw.astype(complex)).real
    r, x, rating = _CONDUCTORS[np.digitize(carried / carried.max(), _GRADES)].T
    length_km = rng.uniform(0.5, 1.5, buses - 1)
    length_km *= _length_scale(tree, (r + 1j * x) * length_km / VOLTAGE_KV**2, p_mw + 1j * q_mvar)

    net = pp.create_empty_network(name=f"synthetic:{buses}", sn_mva=LOAD_MW)
    fed = pp.create_buses(net, buses, vn_kv=VOLTAGE_KV)[1:]
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, parent, fed, length_km, r, x, c_nf_per_km=0.0, max_i_ka=rating)
    pp.create_loads(net, fed, p_mw, q_mvar)
    return net


def _grow_tree(buses: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """Return the parents of buses 1 to N − 1. The depth grows like √N, as it does when a feeder covers an area."""
    parent = np.arange(buses - 1)  # one long chain, cut below into runs that hang from earlier buses
    trunks = int(np.clip(round(buses**0.25 / 1.7), 1, 8))
    trunk_length = int(np.ceil(1.3 * np.sqrt(buses)))
    laterals = min(trunks * trunk_length, buses - 1)
    spurs = laterals + (buses - 1 - laterals + 1) // 2
    parent[:laterals:trunk_length] = 0
    for start, stop, mean_length in ((laterals, spurs, 1 + 0.25 * np.sqrt(buses)), (spurs, buses - 1, 3.0)):
        heads = start + np.cumsum(np.r_[0, rng.integers(1, round(2 * mean_length), stop - start)])
        heads = heads[heads < stop]
        parent[heads] = rng.integers(1, start + 1, heads.size)
    return parent


def _factorise(parent: NDArray[np.int64]) -> SuperLU:
    """Factorise the incidence matrix: a solve sums over each subtree, a transposed solve along each path."""
    size = parent.size
    inner = np.flatnonzero(parent)
    children = sparse.csc_array((np.ones(inner.size), (parent[inner] - 1, inner)), shape=(size, size))
    return splu(sparse.eye_array(size, format="csc", dtype=complex) - children, permc_spec="NATURAL")


def _length_scale(tree: SuperLU, impedance: NDArray[np.complex128], power: NDArray[np.complex128]) -> float:
    """Find the factor on all impedances [p.u.] that gives the wanted lowest voltage, by backward-forward sweeps."""

    def drop(voltage: NDArray[np.complex128]) -> NDArray[np.complex128]:
        return tree.solve(impedance * tree.solve(np.conj(power / voltage)), trans="T")

    def margin(scale: float) -> float:
        voltage = flat
        for _ in range(5):
            voltage = 1 - scale * drop(voltage)
        return float(np.abs(voltage).min() - LOWEST_VOLTAGE_PU)

    flat = np.ones_like(power)
    linear = (1 - LOWEST_VOLTAGE_PU) / drop(flat).real.max()
    return float(brentq(margin, 0.5 * linear, 1.5 * linear, rtol=1e-5))
