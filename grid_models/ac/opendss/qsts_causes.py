"""This module finds the reasons why a run with no controller may differ from the engine's time series.

Each is a feature of a script that a run does not follow. `qsts_check` puts them, as clauses, into its notices.
"""

from collections.abc import Collection, Iterator

import numpy as np

from grid_models.ac.opendss.base_case import DISPATCH, PROTECTION
from grid_models.ac.opendss.conversion import ConsumerLeg, Conversion
from grid_models.ac.opendss.engine import Engine
from grid_models.ac.opendss.qsts_reference import ReferenceQsts
from grid_models.ac.opendss.relays import is_on
from grid_models.arrays import Complexes

#: The engine begins to drop a ZIPV load this far above its cut-off voltage [p.u.].
_CUTOFF_WIDTH_PU = 0.01


def standing_causes(original: Conversion, reference: ReferenceQsts) -> list[str]:
    """Return the causes that can be told from the script alone, and are likely to act at some time.

    Parameters
    ----------
    original
        The circuit before any generator was adopted.
    reference
        The engine's time series of that circuit.
    """
    followed = {control.name for control in original.snapshot.controls}
    causes = [
        f"its {kind} acts in the base case only"
        for kind in (*DISPATCH, "regcontrol", "capcontrol")
        if set(reference.elements[kind]) - followed
    ]
    for battery in reference.elements["storage"]:
        reference.engine.select(battery)
        if reference.engine.value("model") != "1":
            return [*causes, f"the energy of a battery that is an impedance is counted at rated voltage ({battery})"]
    return causes


def causes_at(
    original: Conversion, reference: ReferenceQsts, adopted: Collection[str], phasors: Complexes
) -> list[str]:
    """Return the causes among the loads, generators and switches at one step.

    Parameters
    ----------
    original, reference
        As for `standing_causes`.
    adopted
        The names of the generators that are DERs.
    phasors
        The voltages of the run's nodes at that step [p.u.].
    """
    engine = reference.engine
    volts = np.append(phasors * original.nodes.base_v, 0.0)
    elements = {}
    for leg in original.consumer_legs:
        name = leg.consumer.name
        voltage_pu = abs(volts[leg.one] - volts[leg.other]) / (1000 * leg.consumer.leg_kv)
        if name in original.snapshot.cutoffs_pu and voltage_pu < original.snapshot.cutoffs_pu[name] + _CUTOFF_WIDTH_PU:
            elements["a load's ZIPV cut-off is not modelled"] = name
            continue
        cause = _of_consumer(engine, leg, voltage_pu, name in adopted)
        if cause:
            elements[cause] = name
    causes = [f"{cause} ({name})" for cause, name in elements.items()]
    return causes + list(_of_switches(reference))


def fallback_cause(reference: ReferenceQsts) -> str:
    """Return the likeliest cause where none is known."""
    if reference.elements["storage"] or reference.fuelled:
        return "a battery or a generator with fuel may be in another state, as a run dispatches it at rated voltage"
    return "an element near it has a setting that is not modelled"


def _of_consumer(engine: Engine, leg: ConsumerLeg, voltage_pu: float, is_adopted: bool) -> str | None:
    """Return the cause that lies in one leg of a load or generator at its voltage, or None."""
    consumer = leg.consumer
    model = consumer.model
    is_in_band = model.vminpu <= voltage_pu <= model.vmaxpu
    engine.select(consumer.name)
    if consumer.is_load:
        return "a load's cvrcurve is not followed" if model.model == 4 and engine.value("cvrcurve") else None
    if is_adopted and (model.model != 1 or not is_in_band):
        return "an adopted unit keeps its power where the engine makes it an impedance"
    if consumer.name.startswith("storage.") and consumer.delta and len(consumer.legs) == 1 and not is_in_band:
        return "outside its band, the engine gives a battery between two phases a third of its power"
    if engine.value("model") == "3":
        return "a generator that holds a voltage keeps its Q of the base case"
    properties = [name.lower() for name in engine.element.AllPropertyNames]
    if engine.value("model") == "7" or any(is_on(engine, n) for n in ("balanced", "limitcurrent") if n in properties):
        return "an inverter's limit or balance of its currents is not followed"
    return None


def _of_switches(reference: ReferenceQsts) -> Iterator[str]:
    """Yield a cause if a protective device or a switch control has opened an element in the engine."""
    engine = reference.engine
    for name in (name for kind in (*PROTECTION, "swtcontrol") for name in reference.elements[kind]):
        engine.select(name)
        terminal = int(engine.number("switchedterm"))
        switched = engine.value("switchedobj")
        if switched and engine.select(switched).IsOpen(terminal, 0):
            yield f"in the engine {name} has opened {switched.lower()}, and in a run it never acts"
            return
