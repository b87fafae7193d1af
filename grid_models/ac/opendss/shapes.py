"""A script's time series, as the feeder's own profiles."""

import math
from collections.abc import Iterator, Mapping

from grid_models.ac.opendss.bench import Series, record
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.profiles import Follower, OwnProfiles, Span

_MOST_STEPS = 600_000  # a year of minutes


def read_shapes(whole: Conversion, rating_kw: Mapping[str, float], span: Span) -> tuple[OwnProfiles, Series]:
    """`whole` is the circuit before any generator was adopted, and `rating_kw` has those that were."""
    notices, stride = [], math.ceil(span.steps / _MOST_STEPS)
    if stride > 1:
        span = span._replace(step_s=stride * span.step_s, steps=math.ceil(span.steps / stride))
        notices.append(f"the run has so many ticks that the shapes are read only every {span.step_s:g} s")
    series = record(whole.survey, rating_kw, span)
    notices += _unfollowed(whole, series)
    notices += [
        f"the voltage of {name} follows its shape, of which the linear model and the AC optimum know nothing"
        for name in series.source_share
    ]

    load_p, load_q, generation_p, generation_q = [], [], [], []
    for leg in whole.consumer_legs:
        power = series.powers[leg.consumer.name]
        kva = power.kva / len(leg.consumer.legs)
        if leg.consumer.is_load:
            load_p.append(Follower(power.p, leg.bus, leg.kva.real, kva.real))
            load_q.append(Follower(power.q, leg.bus, leg.kva.imag, kva.imag))
        elif leg.consumer.name not in rating_kw:
            generation_p.append(Follower(power.p, leg.bus, -leg.kva.real, -kva.real))
            generation_q.append(Follower(power.q, leg.bus, -leg.kva.imag, -kva.imag))
    by_shape = {
        shape: series.offered[each.name]
        for each in whole.survey.consumers
        if each.name in series.offered and (shape := getattr(each.shapes, series.mode) or each.shapes.daily)
    }
    followers = load_p, load_q, generation_p
    own = OwnProfiles(None, series.time_s, series.values, by_shape, *followers, series.offered, notices, generation_q)
    return own, series


def _unfollowed(whole: Conversion, series: Series) -> Iterator[str]:
    """Of the elements whose shapes are all for other modes, those that the engine does not move."""
    still = (series.values == series.values[0]).all(axis=0)
    names = [
        each.name
        for each in whole.survey.consumers
        if any(each.shapes) and not getattr(each.shapes, series.mode) and still[series.powers[each.name].p]
    ]
    if names:
        yield (
            f"the run is the engine's {series.mode} mode, in which {len(names)} element(s), such as {names[0]}, keep "
            f"one power throughout; to have them follow their shapes, name those as {series.mode}= too"
        )
