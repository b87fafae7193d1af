"""What the controller is told at the start, and which of the truth that leaves out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controllers import Objective, Setup
from cosim.scenario import seeds
from cosim.scenario.schema import Settings
from cosim.scenario.terms.link_terms import LinkTerms, is_local
from grid_models import Feeder, Fleet
from grid_models.arrays import Flags, Floats
from grid_models.network.terminals import customers, nodes_behind

_SETTLING_PERIOD_S = 0.02  # the controller's period on the way to an equilibrium, unless one is given; the paper's
_OF_THE_VERDICT = {"mean_s", "allowed_share", "outer_limits_pu"}


def build_setup(settings: Settings, rated: Feeder, fleet: Fleet) -> Setup:
    time, sensors = settings.time, settings.measurement
    if sensors.load_error:
        factor = load_factors(settings, rated.n_buses)
        rated = replace(rated, load_p=rated.load_p / factor, load_q=rated.load_q / factor)
    period_s = None if is_local(settings) else settings.controller.period_s
    aims = settings.objective.model_dump(exclude=_OF_THE_VERDICT)
    return Setup(
        rated,
        fleet,
        Objective(**aims | {"limited_buses": _limited(settings, rated, fleet)}),
        period_s=period_s or (_SETTLING_PERIOD_S if time.settle else time.step_s),
        measured=_measured(settings, rated, fleet),
        bias_pu=sensors.bias_pu,
        load_error=sensors.load_error,
        settle=time.settle,
        samples_only=sensors.samples_only and not time.settle,
        available_known=sensors.available_power == "known" or time.settle or not settings.controller.kind.sees_flows,
        command_delay_s=LinkTerms.of(settings).commands.longest_s,
    )


def load_factors(settings: Settings, n_buses: int) -> Floats:
    """Each bus's true load over the stated one: log-normal, with a mean of 1."""
    variance = np.log1p(settings.measurement.load_error**2)
    return seeds.generator(settings.seed, "load errors").lognormal(-variance / 2, np.sqrt(variance), n_buses)


def limited_buses(settings: Settings, feeder: Feeder) -> str | list[int | str]:
    """Published OpenDSS feeders break the usual limits where no customer is, as at a regulator's terminals."""
    return settings.objective.limited_buses or ("all" if feeder.phases is None else "customers")


def _limited(settings: Settings, feeder: Feeder, fleet: Fleet) -> tuple[int, ...] | None:
    """A feeder that has no customer is limited everywhere."""
    buses = limited_buses(settings, feeder)
    if buses == "all":
        return None
    limited = customers(feeder, fleet.bus) if isinstance(buses, str) else _listed(feeder, buses)
    return tuple(np.flatnonzero(limited).tolist()) or None


def _listed(feeder: Feeder, buses: Sequence[int | str]) -> Flags:
    return np.isin(np.arange(feeder.n_buses), [position for bus in buses for position in feeder.named(bus)])


def _measured(settings: Settings, feeder: Feeder, fleet: Fleet) -> Flags | None:
    buses = settings.measurement.buses
    if buses == "all":
        return None
    measured = feeder.source.copy() if buses == "units" else _listed(feeder, buses)
    if buses == "units" or settings.controller.kind.in_inverter:
        at_units = np.isin(np.arange(feeder.n_buses), fleet.bus[fleet.commanded])
        measured |= at_units | nodes_behind(feeder, at_units)
    return measured
