"""This module splits a script's loads and generators into legs, whose power depends on voltage as in the engine.

`CircuitSnapshot` reads them with `read_loads` and `read_generators`. The `model` of an OpenDSS load means:

    1  constant P and Q              5  constant current magnitude
    2  constant impedance            6  constant P, fixed Q
    3  constant P, quadratic Q       7  constant P, fixed reactance
    4  exponential (CVR factors)     8  ZIP coefficients (ZIPV)
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from grid_models.ac.opendss.base_case import ZIPV_MODEL, BaseCase
from grid_models.ac.opendss.engine import Engine
from grid_models.arrays import Floats
from grid_models.network.phases import Curve

#: A `vmaxpu` that no voltage reaches [p.u.].
_NO_LIMIT_PU = 1e6
#: A generator with no leg above this voltage is de-energised [p.u.].
_DEAD_PU = 0.05
#: This stands for a `vminpu` or `vmaxpu` of 0, since the curves divide by them [p.u.].
_LEAST_PU = 1e-3
#: The `status` of a load that follows no shape.
_FIXED = 1
#: For each `model` of a generator, the `model` of a load that behaves like it.
_AS_LOAD = {1: 1, 2: 2, 4: 6, 5: 7, 7: 1}


class VoltageModel(NamedTuple):
    """These properties of an OpenDSS load say how its power depends on voltage. They keep the engine's names."""

    model: int = 1
    vminpu: float = _LEAST_PU
    vmaxpu: float = _NO_LIMIT_PU
    vlowpu: float = 0.0
    cvrwatts: float = 1.0
    cvrvars: float = 2.0
    zipv: tuple[float, ...] = ()

    @property
    def has_fixed_q(self) -> bool:
        """Return whether Q follows no shape or multiplier."""
        return self.model in (6, 7)

    def properties(self) -> str:
        """Return the model as the properties of an OpenDSS command."""
        given = self._asdict() | {"zipv": list(self.zipv)}
        return " ".join(f"{name}={value}" for name, value in given.items() if value != [])

    def curves(self) -> tuple[Curve, Curve]:
        """Return how P and how Q depend on voltage.

        Outside the band from `vminpu` to `vmaxpu` a load turns into an impedance. In some models its power jumps at the
        edge of that band.
        """
        low = self.vminpu
        high = self.vmaxpu
        constant = Curve(0.0, 0.0, 1.0, 0.0, self.vlowpu, low, high, 1.0, high**-2)
        impedance = Curve(1.0, 0.0, 0.0, 0.0, 0.0, low, high, low**2, 1.0)

        def continuous(z: float, i: float, p: float) -> Curve:
            at_min = z * low * low + i * low + p
            at_max = z * high * high + i * high + p
            return replace(constant, impedance=z, current=i, rest=p, at_min=at_min, above=at_max / high**2)

        if self.model == ZIPV_MODEL:
            return continuous(*self.zipv[:3]), continuous(*self.zipv[3:6])
        return {
            1: (constant, constant),
            2: (impedance, impedance),
            3: (constant, replace(constant, impedance=1.0, rest=0.0)),
            4: (replace(constant, exponent=self.cvrwatts), replace(constant, exponent=self.cvrvars)),
            5: (continuous(0.0, 1.0, 0.0), continuous(0.0, 1.0, 0.0)),
            6: (replace(constant, at_low=low**-2), replace(impedance, impedance=0.0, rest=1.0)),
            7: (replace(constant, at_low=low**-2), impedance),
        }[self.model]


#: The model of a DER in the engine, which keeps its power at any voltage.
CONSTANT_POWER = VoltageModel()


class Shapes(NamedTuple):
    """An element names one load shape for each of the engine's time modes."""

    yearly: str
    daily: str
    duty: str


@dataclass(frozen=True)
class Consumer:
    """A consumer is a load, or with negative power a generator, PV system or battery."""

    name: str  #: with its class
    site: str
    legs: list[tuple[int, int]]  #: pairs of node numbers; 0 is earth
    delta: bool
    leg_kv: float  #: the rated voltage across one leg
    kva: complex  #: the P + jQ that all its legs together consume at that voltage
    model: VoltageModel
    shapes: Shapes

    @property
    def is_load(self) -> bool:
        """Return whether this is an OpenDSS Load, and not a generator, PV system or battery."""
        return self.name.startswith("load.")


def read_loads(case: BaseCase) -> list[Consumer]:
    """Return the connected loads, with the circuit's load multiplier and growth applied."""
    engine = case.engine
    loads = case.engine.circuit.Loads
    found = []
    year = engine.solution.Year
    growth = (1 + engine.solution.pctGrowth / 100) ** (year - 1) if year else 1.0
    for name in case.elements["load"]:
        loads.Name = name.partition(".")[2]
        if engine.element.IsOpen(1, 0):
            continue
        number = int(loads.Model)
        varies = int(loads.Status) == 0
        zipv = (*loads.ZIPV.tolist()[:6], 0.0) if number == ZIPV_MODEL else ()  # with no cut-off
        least_pu = max(loads.Vminpu, _LEAST_PU)
        most_pu = max(loads.Vmaxpu, _LEAST_PU)
        band = least_pu, most_pu, min(engine.number("vlowpu"), loads.Vminpu)
        model = VoltageModel(number, *band, loads.CVRwatts, loads.CVRvars, zipv)
        multiplier = growth * (engine.solution.LoadMult if varies else 1.0)
        kva = complex(loads.kW * multiplier, loads.kvar * (1.0 if model.has_fixed_q else multiplier))
        shapes = Shapes("", "", "") if int(loads.Status) == _FIXED else Shapes(loads.Yearly, loads.daily, loads.duty)
        found.append(Consumer(name, *_connection(engine, loads.IsDelta, loads.kV), kva, model, shapes))
        if year and loads.Growth:
            case.refuse(name, "a growth shape is not modelled; remove Set year, and use grid.load_scale")
        if loads.Rneut >= 0 and not loads.IsDelta and found[-1].legs[0][1] != 0:
            case.refuse(name, "a load's own earthing (rneut) is not modelled; earth its neutral with a Reactor")
    return found


def read_generators(case: BaseCase) -> dict[str, Consumer]:
    """Return the energised generators, PV systems and batteries, by name, at their power in the present solution."""
    engine = case.engine
    found = {}
    for name in case.elements["generator"] + case.elements["pvsystem"] + case.elements["storage"]:
        element = engine.select(name)
        number = int(engine.value("model"))
        if number not in _AS_LOAD:
            case.refuse(name, f"model={number} is not modelled; use 1 or 2")
            continue
        most_pu = _NO_LIMIT_PU if number == 7 else engine.number("vmaxpu")
        model = VoltageModel(_AS_LOAD[number], max(engine.number("vminpu"), _LEAST_PU), most_pu)
        delta = engine.value("conn").lower() in ("delta", "ll")
        connection = _connection(engine, delta, engine.number("kv"))
        _, legs, _, leg_kv = connection
        volts = dict(zip(element.NodeOrder.tolist(), element.Voltages.view(complex), strict=True))
        v = np.array([abs(volts[one] - volts[other]) for one, other in legs]) / (1000 * leg_kv)
        if v.max() > _DEAD_PU and not element.IsOpen(1, 0):
            kva = _at_rated_voltage(element.Powers.view(complex).sum(), model, v)
            found[name] = Consumer(name, *connection, kva, model, shapes_of(engine, name))
    return found


def _at_rated_voltage(kva: complex, model: VoltageModel, v: Floats) -> complex:
    """Return a generator's power at rated voltage, given its power `kva` at the leg voltages `v` [p.u.]."""
    held = np.clip(v, model.vminpu, model.vmaxpu)
    of_p = v**2 if model.model == 2 else (v / held) ** 2
    of_q = {6: np.where(v == held, 1.0, v**2), 7: v**2}.get(model.model, of_p)
    return complex(kva.real / of_p.mean(), kva.imag / of_q.mean())


def shapes_of(engine: Engine, element: str) -> Shapes:
    """Return the names of an element's shapes. A PVSystem's temperature shape counts where it has no other."""
    engine.select(element)
    is_pv = element.startswith("pvsystem.")
    return Shapes(*(engine.value(mode) or (engine.value(f"t{mode}") if is_pv else "") for mode in Shapes._fields))


def _connection(engine: Engine, delta: bool, kv: float) -> tuple[str, list[tuple[int, int]], bool, float]:
    """Return the selected element's site, legs, connection, and rated voltage across a leg."""
    nodes = engine.element.NodeOrder.tolist()
    phases = engine.element.NumPhases
    legs = [(nodes[k], nodes[(k + 1) % len(nodes)] if delta else nodes[-1]) for k in range(phases)]
    leg_kv = kv / math.sqrt(3) if phases in (2, 3) and not delta else kv
    return engine.element.BusNames[0].partition(".")[0].lower(), legs, delta, leg_kv
