"""This package holds the physics: feeders, their linear and AC models, and devices.

Everything here is per unit of the feeder's `base_mva`. Injections are positive; loads are positive when they consume.
"""

from grid_models.errors import FeederError, PowerFlowError
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet, Unit

__all__ = ["Feeder", "FeederError", "Fleet", "PowerFlowError", "Unit"]
