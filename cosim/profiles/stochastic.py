"""This module models synthetic PV, wind and load profiles, for a scenario that has no measured ones.

Each model is a fixed function of the time of day and of smooth Gaussian noise, and gives one sample a second. The noise
is drawn in order and on demand from the scenario's seed, so the samples do not depend on the run's length or time step.
`interpolation.SyntheticCurve` interpolates between them.

The models hold no closures, so that a run that is under way can be copied and pickled.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, ndtri

from cosim.scenario import seeds
from cosim.scenario.schema import StochasticProfile
from grid_models.arrays import Floats, Matrix
from grid_models.compiled import kernel

# The two time constants [s] of each noise process. All sites share a slow process, and each has a fast one of its own.
# Those of the clouds are fitted to the ramps of the HOPE-Melpitz irradiance data. Those of wind and load are assumed.
_CLOUD_SHARED_S = (300.0, 21.0)
_CLOUD_LOCAL_S = (21.0, 2.9)
_WIND_SHARED_S = (60.0, 5.0)
_WIND_LOCAL_S = (10.0, 2.0)
_LOAD_SHARED_S = (120.0, 10.0)
_LOAD_LOCAL_S = (20.0, 3.0)

#: A noise filter first runs for so many of its longer time constant, after which it has forgotten its start at zero.
_WARM_UP_TIME_CONSTANTS = 5
#: The slope of a cloud's edge, per standard deviation of the noise. It is fitted with the clouds' time constants.
_CLOUD_EDGE_SLOPE = 3.4
#: The clear-sky arc is a sine to this power, since low sun passes through more air than a plain sine allows for.
_CLEAR_SKY_EXPONENT = 1.2

# The power curve of a typical wind turbine [m/s].
_CUT_IN_SPEED = 3.0
_RATED_SPEED = 12.0
_CUT_OUT_SPEED = 25.0

#: A residential day's load by the hour, as a share of the evening peak.
_LOAD_BY_HOUR = {0: 0.55, 4: 0.42, 6: 0.5, 8: 0.72, 12: 0.8, 15: 0.74, 17: 0.85, 19: 1.0, 21: 0.9, 24: 0.55}
#: The hours whose load a profile's `noon` scales.
_MIDDAY_HOURS = (12, 15)


class SmoothNoise:
    """The noise consists of independent stationary Gaussian processes of variance 1, with one sample a second.

    Each is white noise e through two first-order lags, which makes it autoregressive of order 2:

        x[k] = (a + b)·x[k−1] − a·b·x[k−2] + g·e[k],    a = exp(−1 s/τ₁),  b = exp(−1 s/τ₂)

    The gain g = √((1 − ab)(1 − a²)(1 − b²)/(1 + ab)) gives it the variance 1.

    Args:
        streams: the sources of white noise.
        time_constants_s: τ₁ and τ₂ [s].
        width: the number of processes that draw from each stream.
    """

    def __init__(
        self, streams: Sequence[np.random.Generator], time_constants_s: tuple[float, float], width: int = 1
    ) -> None:
        a, b = np.exp(-1 / np.array(time_constants_s))
        self._gain = np.sqrt((1 - a * b) * (1 - a * a) * (1 - b * b) / (1 + a * b))
        self._poles_sum = a + b
        self._poles_product = a * b
        self._streams = streams
        self._width = width
        self._filter_state = np.zeros((2, len(streams) * width))
        self.draw(int(_WARM_UP_TIME_CONSTANTS * max(time_constants_s)))

    def draw(self, count: int) -> Matrix:
        """Return the next `count` seconds, with a row for each second and a column for each process."""
        white = np.empty((len(self._streams), count, self._width))
        for stream, of_stream in zip(self._streams, white, strict=True):
            stream.standard_normal(out=of_stream)
        values = np.ascontiguousarray(white.transpose(1, 0, 2).reshape(count, -1))
        _filter_columns(values, self._filter_state, self._gain, self._poles_sum, self._poles_product)
        return values


@kernel
def _filter_columns(values: Matrix, state: Matrix, gain: float, poles_sum: float, poles_product: float) -> None:
    """Apply `SmoothNoise`'s filter down each column, in place, and leave its `state` ready for the next rows.

    This is SciPy's `lfilter`, but going row by row is many times as quick on a large feeder.
    """
    for_next_row = state[0]
    for_row_after = state[1]
    for row in values:
        for j in range(len(row)):
            row[j] = for_next_row[j] + gain * row[j]
            for_next_row[j] = for_row_after[j] + poles_sum * row[j]
            for_row_after[j] = -poles_product * row[j]


class ProfileModel(ABC):
    """A model makes a synthetic profile from noise, with a row for each second and a column for each site.

    Drawing the noise is apart from shaping it. Every second's noise must be drawn, but a run with a long time step
    needs the values of only a few seconds.
    """

    @abstractmethod
    def noise(self, count: int) -> Matrix:
        """Draw the noise of the next `count` seconds."""

    @abstractmethod
    def shape(self, hours: Floats, noise: Matrix) -> Matrix:
        """Return the profile at some seconds, from their hours of the day and their rows of noise."""

    def __call__(self, hours: Floats) -> Matrix:
        """Return the profile at the next seconds, which fall at these hours of the day."""
        return self.shape(hours, self.noise(len(hours)))


class _WeatherModel(ProfileModel):
    """Weather's noise is √ρ·shared + √(1 − ρ)·local, so that any two sites have the profile's `correlation` ρ.

    A site's local noise depends only on the seed and on its name, so adding a DER changes no other DER's weather.

    Args:
        profile: the scenario's keys for the model.
        seed: the scenario's seed for the weather.
        sites: the names of the DERs.
    """

    _STREAM: str  #: names the model's random streams
    _SHARED_S: tuple[float, float]
    _LOCAL_S: tuple[float, float]

    def __init__(self, profile: StochasticProfile, seed: int, sites: Sequence[str]) -> None:
        self._profile = profile
        self._shared = SmoothNoise([seeds.generator(seed, self._STREAM)], self._SHARED_S)
        self._local = SmoothNoise([seeds.generator(seed, self._STREAM, site) for site in sites], self._LOCAL_S)

    def noise(self, count: int) -> Matrix:
        correlation = self._profile.correlation
        return np.sqrt(correlation) * self._shared.draw(count) + np.sqrt(1 - correlation) * self._local.draw(count)


class SolarModel(_WeatherModel):
    """PV's available share of its rating is a clear day's arc times the light that passes the clouds.

        P = peak·sin(π·d)^1.2·(1 − cloud_depth·shade),    shade = logistic(3.4·(noise + Φ⁻¹(cloud_cover)))

    Here d runs from 0 at sunrise to 1 at sunset, and Φ is the standard normal distribution function. So a site is more
    than half shaded for the share `cloud_cover` of the time.
    """

    _STREAM = "sun"
    _SHARED_S = _CLOUD_SHARED_S
    _LOCAL_S = _CLOUD_LOCAL_S

    def shape(self, hours: Floats, noise: Matrix) -> Matrix:
        profile = self._profile
        share_of_day = (hours - profile.sunrise_h) / (profile.sunset_h - profile.sunrise_h)
        is_day = (share_of_day > 0) & (share_of_day < 1)
        clear_sky = profile.peak * np.where(is_day, abs(np.sin(np.pi * share_of_day)) ** _CLEAR_SKY_EXPONENT, 0.0)
        shade = expit(_CLOUD_EDGE_SLOPE * (noise + ndtri(profile.cloud_cover)))
        return clear_sky[:, None] * (1 - profile.cloud_depth * shade)


class WindModel(_WeatherModel):
    """A wind turbine's available share of its rating follows from a turbulent speed v and a cubic power curve.

        v = mean_speed_ms·(1 + turbulence·noise),    P = (v³ − v_cut_in³)/(v_rated³ − v_cut_in³)

    P is kept between 0 and 1, and is 0 from the cut-out speed on.
    """

    _STREAM = "wind"
    _SHARED_S = _WIND_SHARED_S
    _LOCAL_S = _WIND_LOCAL_S

    def shape(self, hours: Floats, noise: Matrix) -> Matrix:
        speed = self._profile.mean_speed_ms * (1 + self._profile.turbulence * noise)
        power = (speed**3 - _CUT_IN_SPEED**3) / (_RATED_SPEED**3 - _CUT_IN_SPEED**3)
        return np.clip(power, 0, 1) * (speed < _CUT_OUT_SPEED)


class DemandModel(ProfileModel):
    """Each bus's share of its nominal load is a residential day's shape times 1 + `noise`·(shared + local).

    Args:
        profile: the scenario's keys for the model.
        seed: the scenario's seed for the weather.
        name: the profile's name, which gives it random streams of its own.
        n_buses: the number of buses that follow it.
    """

    def __init__(self, profile: StochasticProfile, seed: int, name: str, n_buses: int) -> None:
        self._profile = profile
        self._shared = SmoothNoise([seeds.generator(seed, "load", name)], _LOAD_SHARED_S)
        self._local = SmoothNoise([seeds.generator(seed, "load", name, "buses")], _LOAD_LOCAL_S, n_buses)
        self._daily_shape = _daily_load_shape(profile.noon)

    def noise(self, count: int) -> Matrix:
        return self._shared.draw(count) + self._local.draw(count)

    def shape(self, hours: Floats, noise: Matrix) -> Matrix:
        return self._daily_shape(hours)[:, None] * np.maximum(1 + self._profile.noise * noise, 0)


def _daily_load_shape(noon: float) -> PchipInterpolator:
    """Return the residential day over the hours, with its midday scaled so that it is `noon` at 12:00."""
    midday_scale = noon / _LOAD_BY_HOUR[12]
    shares = [share * midday_scale if hour in _MIDDAY_HOURS else share for hour, share in _LOAD_BY_HOUR.items()]
    return PchipInterpolator(list(_LOAD_BY_HOUR), shares)
