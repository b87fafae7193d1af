import numpy as np


class Integral:
    """Each unit absorbs reactive power for as long as its own voltage is above a threshold."""

    def __init__(self, setup, threshold_pu=1.045, gain=20.0):
        self.bus, self.threshold = setup.fleet.bus, threshold_pu
        self.rate = gain * setup.period_s * setup.fleet.rating
        self.q = np.zeros(len(setup.fleet))

    def step(self, observation):
        ahead = observation.ahead
        if observation.measurement is not None:
            excess = np.nan_to_num(observation.measurement.voltage[self.bus] - self.threshold)
            self.q = np.clip(self.q - self.rate * excess, -ahead.q_max, 0)
        return ahead.available, self.q
