"""Units that have no link, as an optimising controller sees them: generation that it cannot change.

Their metered power is taken off their buses' load, and their own limits are set to zero. The later stages of the
pipeline then treat them as they do a unit that is out of service.
"""

from dataclasses import replace

import numpy as np

from controllers.estimation.available_power import ramp
from controllers.protocol import Observation, Setup
from grid_models.arrays import Floats
from grid_models.network.devices import Conditions, net_injection


def as_negative_load(observation: Observation, setup: Setup, trip_s: float) -> Observation:
    """Return the observation with the uncommanded units moved into the load, both now and ahead.

    Args:
        trip_s: the time from a sample until the answer to it acts.
    """
    now = _with_net_load(observation.now, observation, setup, trip_s)
    if observation.ahead is observation.now:
        return replace(observation, now=now, ahead=now)
    return replace(observation, now=now, ahead=_with_net_load(observation.ahead, observation, setup, trip_s))


def _with_net_load(conditions: Conditions, observation: Observation, setup: Setup, trip_s: float) -> Conditions:
    commanded = setup.fleet.commanded
    p, q = _expected_power(conditions, observation, setup, trip_s)
    net_p, net_q = net_injection(setup.fleet.bus, p * ~commanded, q * ~commanded, conditions.load_p, conditions.load_q)
    return Conditions(
        load_p=-net_p,
        load_q=-net_q,
        available=conditions.available * commanded,
        p_min=conditions.p_min * commanded,
        p_max=conditions.p_max * commanded,
        q_max=conditions.q_max * commanded,
        q_min=conditions.q_min * commanded,
        dispatch=None if conditions.dispatch is None else conditions.dispatch * commanded,
    )


def _expected_power(
    conditions: Conditions, observation: Observation, setup: Setup, trip_s: float
) -> tuple[Floats, Floats]:
    """Return the P and Q [p.u.] that each unit would give by itself under present or forecast conditions.

    That is its last sample, with P moved as far as the forecast moves its available power. Where the sun is not known
    in advance, no cap holds such a unit back, so P is taken to rise by the bound on a ramp.
    """
    sample = observation.measurement
    if sample is None:
        return np.clip(conditions.target, conditions.p_min, conditions.p_max), np.zeros(len(setup.fleet))
    p = sample.p + conditions.available - observation.now.available
    if not setup.sends_caps:
        return np.clip(p, conditions.p_min, conditions.p_max), sample.q
    rating = setup.fleet.rating
    rise = np.clip(p, 0.0, ramp(trip_s) * rating) * setup.fleet.is_generator  # at dusk, it can at most double
    return np.minimum(p + rise, rating), sample.q
