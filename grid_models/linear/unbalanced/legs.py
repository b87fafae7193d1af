"""This module holds the kernels for the currents that loads and units draw, and for the buses' voltages.

A *leg* is a load or unit between two nodes, which covers wye, delta and split-phase connections. With U the voltage
across it and S the power that it draws, its current is conj(S/U). A *gauge* reads |U| between two nodes, as a voltmeter
does.

All values are in p.u. In every kernel, `point` holds the complex node voltages, with earth last at zero. `p` and `q`
are the buses' net injections, and `load_p` and `load_q` their loads, all at rated voltage.
"""

import numpy as np

from grid_models.arrays import Complexes, Floats, Index, Ints, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.network.phases import Curve


class Leg(Row):
    """A leg is a load or unit between two nodes. `Legs`, in grid_models/network/phases.py, describes the fields."""

    one: Index
    other: Index
    bus: Index
    share_p: float
    share_q: float
    fixed_p: float
    fixed_q: float
    rated_pu: float
    curve_p: int
    curve_q: int


class Gauge(Row):
    """A gauge adds weight·|V(one) − V(other)| to its bus's voltage."""

    one: Index
    other: Index
    bus: Index
    weight: float


class ElementEnd(Row):
    """An end ties a leg or a gauge to one of its two nodes."""

    owner: Index  #: the row of the leg or the gauge
    node: Index
    sign: float  #: +1 at the node `one`, and −1 at the node `other`


class ThreePhases(Row):
    """A three-phase site has the nodes `a`, `b` and `c`, and a bus for each."""

    a: Index
    b: Index
    c: Index
    bus_a: Index
    bus_b: Index
    bus_c: Index


@inlined
def _magnitude(value: complex) -> float:
    """Return the magnitude of a complex number."""
    return np.sqrt(value.real**2 + value.imag**2)


@inlined
def _on_curve(curve: Curve, v: float) -> tuple[float, float]:
    """Return a load's power over its rated power, and its derivative, at `v` times its rated voltage."""
    if v > curve.v_max:
        return curve.above * v * v, 2 * curve.above * v
    if v > curve.v_min:
        rest = curve.rest * v**curve.exponent if curve.exponent else curve.rest
        slope = 2 * curve.impedance * v + curve.current + curve.exponent * rest / v
        return (curve.impedance * v + curve.current) * v + rest, slope
    if v > curve.v_low:
        least = curve.at_low * curve.v_low
        rise = (curve.at_min / curve.v_min - least) / (curve.v_min - curve.v_low)
        current = least + rise * (v - curve.v_low)
        return current * v, current + rise * v
    return v * v, 2 * v


@inlined
def _power_drawn(
    leg: Leg, curves: Table[Curve], magnitude: float, p: Floats, q: Floats, load_p: Floats, load_q: Floats
) -> tuple[complex, complex]:
    """Return the complex power that a leg draws at the voltage `magnitude`, and its derivative by that."""
    power = complex(-leg.share_p * p[leg.bus] - leg.fixed_p, -leg.share_q * q[leg.bus] - leg.fixed_q)
    if leg.curve_p < 0:
        return power, 0j
    rated_p = leg.share_p * load_p[leg.bus] - leg.fixed_p
    rated_q = leg.share_q * load_q[leg.bus] - leg.fixed_q
    factor_p, slope_p = _on_curve(curves[leg.curve_p], magnitude / leg.rated_pu)
    factor_q, slope_q = _on_curve(curves[leg.curve_q], magnitude / leg.rated_pu)
    extra = complex(rated_p * (factor_p - 1), rated_q * (factor_q - 1))
    return power + extra, complex(rated_p * slope_p / leg.rated_pu, rated_q * slope_q / leg.rated_pu)


@kernel
def draw(
    legs: Table[Leg],
    curves: Table[Curve],
    point: Complexes,
    p: Floats,
    q: Floats,
    load_p: Floats,
    load_q: Floats,
    currents: Complexes,
) -> float:
    """Subtract the legs' currents from the nodes' `currents`, and return the net active power that they draw."""
    consumed = 0.0
    for leg in legs:
        if leg.curve_p >= 0 or p[leg.bus] != 0 or q[leg.bus] != 0:
            across = point[leg.one] - point[leg.other]
            magnitude = _magnitude(across)
            power, _ = _power_drawn(leg, curves, magnitude, p, q, load_p, load_q)
            current = power.conjugate() * across * (1 / magnitude**2)
            currents[leg.one] -= current
            currents[leg.other] += current
            consumed += power.real
    return consumed


@kernel
def hold(
    legs: Table[Leg], curves: Table[Curve], chosen: Ints, magnitudes: Floats, load_p: Floats, load_q: Floats
) -> None:
    """Turn the `chosen` legs into constant-power loads, at the power that they draw at the voltages `magnitudes`."""
    nothing = np.zeros(len(load_p))
    for k in range(len(chosen)):
        leg = legs[chosen[k]]
        power, _ = _power_drawn(leg, curves, magnitudes[k], nothing, nothing, load_p, load_q)
        leg.fixed_p = -power.real
        leg.fixed_q = -power.imag
        leg.curve_p = -1


@kernel
def slopes(
    legs: Table[Leg], curves: Table[Curve], point: Complexes, p: Floats, q: Floats, load_p: Floats, load_q: Floats
) -> Complexes:
    """Return two derivatives of each leg's current: by the real part of U, and by its imaginary part.

    The current conj(S)/conj(U) depends on U through conj(U), and through |U| where the load depends on voltage.
    """
    found = np.zeros(2 * len(legs), dtype=np.complex128)
    for k, leg in enumerate(legs):
        if leg.curve_p >= 0 or p[leg.bus] != 0 or q[leg.bus] != 0:
            across = point[leg.one] - point[leg.other]
            magnitude = _magnitude(across)
            power, slope = _power_drawn(leg, curves, magnitude, p, q, load_p, load_q)
            per_volt = across * (1 / magnitude**2)
            by_magnitude = slope.conjugate() * per_volt * (1 / magnitude)
            by_conjugate = -power.conjugate() * per_volt * per_volt
            found[2 * k] = by_magnitude * across.real + by_conjugate
            found[2 * k + 1] = by_magnitude * across.imag - 1j * by_conjugate
    return found


@kernel
def scatter(matrix: Floats, values: Floats, slots: Ints, picks: Ints, signs: Floats) -> None:
    """Do matrix[slots] += signs·values[picks], where a slot may occur more than once."""
    for k in range(len(slots)):
        matrix[np.uint64(slots[k])] += signs[k] * values[np.uint64(picks[k])]


@kernel
def currents_by_power(legs: Table[Leg], ends: Table[ElementEnd], point: Complexes) -> Complexes:
    """Return the current that one p.u. of its bus's P injects at each leg's end, and then the same for Q."""
    currents = np.empty(2 * len(ends), dtype=np.complex128)
    for k, end in enumerate(ends):
        leg = legs[end.owner]
        across = point[leg.one] - point[leg.other]
        per_volt = across * (end.sign / (across.real**2 + across.imag**2))
        currents[k] = leg.share_p * per_volt
        currents[len(ends) + k] = -1j * leg.share_q * per_volt
    return currents


@kernel
def gradients(gauges: Table[Gauge], ends: Table[ElementEnd], point: Complexes) -> Complexes:
    """Return, for each gauge's end, the gradient of its bus's voltage with respect to its node's voltage."""
    found = np.empty(len(ends), dtype=np.complex128)
    for k, end in enumerate(ends):
        gauge = gauges[end.owner]
        across = point[gauge.one] - point[gauge.other]
        found[k] = across * (end.sign * gauge.weight / _magnitude(across))
    return found


@kernel
def read(gauges: Table[Gauge], point: Complexes, count: int) -> Floats:
    """Return the voltage magnitude of each of `count` buses, or zero where a bus has no gauge."""
    voltage = np.zeros(count)
    for gauge in gauges:
        voltage[gauge.bus] += gauge.weight * _magnitude(point[gauge.one] - point[gauge.other])
    return voltage


@kernel
def unbalance(sites: Table[ThreePhases], point: Complexes, count: int) -> Floats:
    """Return the voltage unbalance factor |V₂|/|V₁| at each of `count` buses, or NaN for a bus not in `sites`.

    The smaller of the two sequence voltages is taken as the negative one, so the phase order does not matter.
    """
    factors = np.full(count, np.nan)
    turn_120 = complex(-0.5, np.sqrt(0.75))
    for site in sites:
        a = point[site.a]
        b = point[site.b]
        c = point[site.c]
        forward = _magnitude(a + turn_120 * (b + turn_120 * c))
        backward = _magnitude(a + turn_120 * (c + turn_120 * b))
        factor = min(forward, backward) / max(forward, backward)
        factors[site.bus_a] = factors[site.bus_b] = factors[site.bus_c] = factor
    return factors
