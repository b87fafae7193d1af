"""Build the `Setup`, which is all that a controller is told before a run.

It holds the rated feeder and not the true one. With `measurement.load_error`, its loads are wrong too.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers import Objective, Setup
from cosim.scenario import seeds
from cosim.scenario.schema import Settings
from cosim.scenario.terms.loop_terms import LoopTerms
from grid_models import Feeder, Fleet
from grid_models.arrays import Flags, Floats
from grid_models.network.regulators import RelaySettings
from grid_models.network.terminals import customers, nodes_behind

#: The keys of `objective` that only the verdict uses. The controller is not told them.
_OF_THE_VERDICT = {"mean_s", "allowed_share", "outer_limits_pu"}


def build_setup(settings: Settings, rated: Feeder, fleet: Fleet, relays: RelaySettings | None = None) -> Setup:
    """Return what the controller is told before the run.

    Args:
        settings: the scenario's keys.
        rated: the feeder with its rated impedances and its true nominal loads.
        fleet: the DERs.
        relays: the settings of the regulators and capacitor controls that act.
    """
    loop = LoopTerms.of(settings)
    sensors = settings.measurement
    if sensors.load_error:
        factor = load_factors(settings, rated.n_buses)
        rated = replace(rated, load_p=rated.load_p / factor, load_q=rated.load_q / factor)
    aims = settings.objective.model_dump(exclude=_OF_THE_VERDICT)
    return Setup(
        rated,
        fleet,
        Objective(**aims | {"limited_buses": _limited(settings, rated, fleet)}),
        period_s=loop.period_s,
        measured=_measured(settings, rated, fleet),
        bias_pu=sensors.bias_pu,
        load_error=sensors.load_error,
        settle=settings.time.settle,
        samples_only=loop.samples_only,
        available_known=loop.available_known,
        command_delay_s=loop.link.commands.longest_s,
        relays=relays,
    )


def load_factors(settings: Settings, n_buses: int) -> Floats:
    """Return each bus's true load divided by the load that the controller is told.

    The factors are log-normal with mean 1 and standard deviation σ = `measurement.load_error`. Their logarithm
    therefore has the variance v = ln(1 + σ²) and the mean −v/2.
    """
    variance = np.log1p(settings.measurement.load_error**2)
    return seeds.generator(settings.seed, "load errors").lognormal(-variance / 2, np.sqrt(variance), n_buses)


def limited_buses(settings: Settings, feeder: Feeder) -> str | list[int | str]:
    """Return `objective.limited_buses`, or its default for this feeder.

    On an OpenDSS feeder the default is `customers`, since published ones violate the usual limits where no customer is
    connected, as at a regulator's terminals.
    """
    return settings.objective.limited_buses or ("all" if feeder.phases is None else "customers")


def _limited(settings: Settings, feeder: Feeder, fleet: Fleet) -> tuple[int, ...] | None:
    """Return the positions of the buses with voltage limits, or None for all, as on a feeder with no customer."""
    buses = limited_buses(settings, feeder)
    if buses == "all":
        return None
    limited = customers(feeder, fleet.bus) if isinstance(buses, str) else _listed(feeder, buses)
    return tuple(np.flatnonzero(limited).tolist()) or None


def _listed(feeder: Feeder, buses: Sequence[int | str]) -> Flags:
    return np.isin(np.arange(feeder.n_buses), [position for bus in buses for position in feeder.named(bus)])


def _measured(settings: Settings, feeder: Feeder, fleet: Fleet) -> Flags | None:
    """Return which buses have a voltmeter, or None if all have one."""
    buses = settings.measurement.buses
    if buses == "all":
        return None
    measured = feeder.source.copy() if buses == "units" else _listed(feeder, buses)
    if buses == "units" or settings.controller.kind.in_inverter:
        at_units = np.isin(np.arange(feeder.n_buses), fleet.bus[fleet.commanded])
        measured |= at_units | nodes_behind(feeder, at_units)
    return measured
