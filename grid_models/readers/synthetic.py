"""Generate the radial 20 kV feeder `synthetic:N`, which can have any size and is the same for the same seed.

Trunks leave the substation, laterals branch off the trunks, and short spurs branch off both.
"""

import numpy as np
import pandapower as pp
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import SuperLU, splu

#: The largest feeder that can be asked for [buses].
MAX_BUSES = 100_000
#: The nominal line-to-line voltage [kV], a common one for medium-voltage networks.
VOLTAGE_KV = 20.0
#: The total load [MW], whatever the number of buses. It is also the base power [MVA].
LOAD_MW = 10.0
#: The lowest voltage at that load [p.u.], which is the usual lower limit.
LOWEST_VOLTAGE_PU = 0.95

# Typical overhead aluminium conductors, thinnest first: r [Ω/km], x [Ω/km], rating [kA].
_CONDUCTORS = np.array([[0.83, 0.39, 0.17], [0.59, 0.37, 0.21], [0.31, 0.35, 0.35], [0.19, 0.33, 0.47]])
#: A line gets the next thicker conductor at each of these shares of the busiest line's load.
_CONDUCTOR_LOAD_SHARES = (0.05, 0.2, 0.5)


def synthetic_feeder(buses: int, seed: int) -> pp.pandapowerNet:
    """Build a feeder whose bus 0 is the substation and whose line k feeds bus k + 1 from a lower-numbered bus.

    All buses but the substation have a load, of log-normal size and with a power factor from 0.90 to 0.98 lagging. Line
    lengths are scaled so that the lowest AC voltage is ``LOWEST_VOLTAGE_PU``.

    Parameters
    ----------
    buses
        The number of buses, the substation included.
    seed
        The seed for the topology, the loads and the line lengths.
    """
    rng = np.random.default_rng(seed % 2**64)
    parent = _grow_tree(buses, rng)
    tree = _factorise(parent)

    p_mw = rng.lognormal(sigma=0.6, size=buses - 1)
    p_mw *= LOAD_MW / p_mw.sum()
    q_mvar = p_mw * np.tan(np.arccos(rng.uniform(0.90, 0.98, buses - 1)))

    carried = tree.solve(p_mw.astype(complex)).real
    r, x, rating = _CONDUCTORS[np.digitize(carried / carried.max(), _CONDUCTOR_LOAD_SHARES)].T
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
    first_lateral = min(trunks * trunk_length, buses - 1)
    # The lines are numbered trunks first, then laterals, then spurs. The last two take half of the rest each.
    first_spur = first_lateral + (buses - 1 - first_lateral + 1) // 2
    parent[:first_lateral:trunk_length] = 0
    laterals = (first_lateral, first_spur, 1 + 0.25 * np.sqrt(buses))
    spurs = (first_spur, buses - 1, 3.0)
    for start, stop, mean_length in (laterals, spurs):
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
    """Return the factor s on all impedances at which the lowest voltage is ``LOWEST_VOLTAGE_PU``.

    The voltages come from five backward-forward sweeps (Shirmohammadi et al., IEEE Trans. Power Systems, 1988):

        I = A⁻¹ conj(S / V)
        V = 1 − s A⁻ᵀ Z I

    Brent's method finds s, within 50% of the value that the linear voltage drop gives.

    Parameters
    ----------
    tree
        The factorised incidence matrix A.
    impedance
        Each line's series impedance Z [p.u. on 1 MVA].
    power
        The load S at each line's far end [MVA].
    """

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
