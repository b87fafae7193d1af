"""Seeded models of sun, wind and load, sampled once a second.

Each is a function of smooth Gaussian processes. Samples are drawn in order and on demand, so they do not depend on
the run's length or step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import expit, ndtri

from cosim.scenario import seeds
from cosim.scenario.schema import StochasticProfile
from grid_models.arrays import Floats, Matrix
from grid_models.compiled import kernel

# Time constants [s], and the sharpness of a cloud's edge. The clouds' are fitted to the ramps of the HOPE-Melpitz data.
_CLOUD_FIELD_S, _CLOUD_SITE_S, _CLOUD_EDGE = (300.0, 21.0), (21.0, 2.9), 3.4
_WIND_FIELD_S, _WIND_SITE_S = (60.0, 5.0), (10.0, 2.0)
_LOAD_FIELD_S, _LOAD_SITE_S = (120.0, 10.0), (20.0, 3.0)
_CUT_IN_MS, _RATED_MS, _CUT_OUT_MS = 3.0, 12.0, 25.0
# A residential day: the load as a share of the evening peak, by the hour. `_load_shape` moves its midday hours.
_LOAD_BY_HOUR = {0: 0.55, 4: 0.42, 6: 0.5, 8: 0.72, 12: 0.8, 15: 0.74, 17: 0.85, 19: 1.0, 21: 0.9, 24: 0.55}
_MIDDAY_HOURS = (12, 15)


@dataclass(frozen=True)
class Sampler:
    """A model in two parts, since every second's noise must be drawn, but only the seconds in use need shaping."""

    noise: Callable[[int], Matrix]  #: a row for each of so many next seconds, with a column for each site
    shape: Callable[[Floats, Matrix], Matrix]  #: the values, from the hours of the day and their rows of noise

    def __call__(self, hours: Floats) -> Matrix:
        """The values of the next seconds, which are at these hours of the day."""
        return self.shape(hours, self.noise(len(hours)))


class SmoothNoise:
    """Stationary Gaussian processes of variance 1: white noise through two first-order lags."""

    def __init__(
        self, streams: Sequence[np.random.Generator], time_constants_s: tuple[float, float], width: int = 1
    ) -> None:
        """There are `width` processes for each stream."""
        a, b = np.exp(-1 / np.array(time_constants_s))
        self._filter = np.sqrt((1 - a * b) * (1 - a * a) * (1 - b * b) / (1 + a * b)), a + b, a * b
        self._streams, self._width = streams, width
        self._state = np.zeros((2, len(streams) * width))
        self.draw(int(5 * max(time_constants_s)))

    def draw(self, count: int) -> Matrix:
        drawn = np.empty((len(self._streams), count, self._width))
        for stream, own in zip(self._streams, drawn, strict=True):
            stream.standard_normal(out=own)
        values = np.ascontiguousarray(drawn.transpose(1, 0, 2).reshape(count, -1))
        _smooth(values, self._state, *self._filter)
        return values


@kernel
def _smooth(values: Matrix, state: Matrix, gain: float, poles_sum: float, poles_product: float) -> None:
    """SciPy's `lfilter` down each column, in place. Going row by row is many times as quick on a large feeder."""
    next_part, later_part = state[0], state[1]
    for row in values:
        for j in range(len(row)):
            row[j] = next_part[j] + gain * row[j]
            next_part[j] = later_part[j] + poles_sum * row[j]
            later_part[j] = -poles_product * row[j]


def _correlated(
    seed: int,
    kind: str,
    sites: Sequence[str],
    correlation: float,
    field_s: tuple[float, float],
    site_s: tuple[float, float],
) -> Callable[[int], Matrix]:
    """A slow process that all sites share, plus a fast one that depends only on each site's name."""
    field = SmoothNoise([seeds.generator(seed, kind)], field_s)
    own = SmoothNoise([seeds.generator(seed, kind, site) for site in sites], site_s)
    return lambda count: np.sqrt(correlation) * field.draw(count) + np.sqrt(1 - correlation) * own.draw(count)


def sun(profile: StochasticProfile, seed: int, sites: Sequence[str]) -> Sampler:
    """A clear day's arc, times the share of the light that passes the clouds."""
    sky = _correlated(seed, "sun", sites, profile.correlation, _CLOUD_FIELD_S, _CLOUD_SITE_S)

    def shape(hours: Floats, noise: Matrix) -> Matrix:
        day = (hours - profile.sunrise_h) / (profile.sunset_h - profile.sunrise_h)
        clear = profile.peak * np.where((day > 0) & (day < 1), abs(np.sin(np.pi * day)) ** 1.2, 0.0)
        shade = expit(_CLOUD_EDGE * (noise + ndtri(profile.cloud_cover)))
        return clear[:, None] * (1 - profile.cloud_depth * shade)

    return Sampler(sky, shape)


def wind(profile: StochasticProfile, seed: int, sites: Sequence[str]) -> Sampler:
    """A turbulent speed through a cubic power curve."""
    gusts = _correlated(seed, "wind", sites, profile.correlation, _WIND_FIELD_S, _WIND_SITE_S)

    def shape(hours: Floats, noise: Matrix) -> Matrix:
        speed = profile.mean_speed_ms * (1 + profile.turbulence * noise)
        power = (speed**3 - _CUT_IN_MS**3) / (_RATED_MS**3 - _CUT_IN_MS**3)
        return np.clip(power, 0, 1) * (speed < _CUT_OUT_MS)

    return Sampler(gusts, shape)


def load(profile: StochasticProfile, seed: int, name: str, n_buses: int) -> Sampler:
    """A daily shape, times noise that the feeder shares and as much again at each bus."""
    shared = SmoothNoise([seeds.generator(seed, "load", name)], _LOAD_FIELD_S)
    own = SmoothNoise([seeds.generator(seed, "load", name, "buses")], _LOAD_SITE_S, n_buses)
    day = _load_shape(profile.noon)

    def shape(hours: Floats, noise: Matrix) -> Matrix:
        return day(hours)[:, None] * np.maximum(1 + profile.noise * noise, 0)

    return Sampler(lambda count: shared.draw(count) + own.draw(count), shape)


def _load_shape(noon: float) -> PchipInterpolator:
    """Return the residential day over the hours, with its midday scaled so that it is `noon` at 12:00."""
    midday_scale = noon / _LOAD_BY_HOUR[12]
    shares = [share * midday_scale if hour in _MIDDAY_HOURS else share for hour, share in _LOAD_BY_HOUR.items()]
    return PchipInterpolator(list(_LOAD_BY_HOUR), shares)
