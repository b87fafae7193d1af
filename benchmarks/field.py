"""`pc` with the `utility` part under field conditions: four feeders on 20 seeds, and 200 random very large units."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cosim
from benchmarks.feeders import script
from benchmarks.harness import SEEDS, Finding, worst_seed
from cosim.errors import RunError
from cosim.running.runner import run_directly
from cosim.scenario.terms.tolerances import FLOW_MARGIN, VIOLATION_MARGIN_PU
from grid_models.arrays import Flags, Floats, Matrix
from tests.support import BINDING

Keys = dict[str, Any]

_SCADA_S, _METERS_S, _MEAN_S = 600, 1320, 600
_OUTAGE_AT_S, _OUTAGE_S, _AFTER_OUTAGE_S = 100, 120, 60
_ROUND_TRIP_S = 8  # under scada: a period, and the delay and jitter each way
_RANDOM_RUNS = range(1000, 1200)
_ENDS = (17, 21, 24, 32, 16, 31)


def _units(buses: list[int] | list[str], rating_kw: float) -> list[Keys]:
    return [{"name": f"PV{bus}", "type": "pv", "bus": bus, "rating_kw": rating_kw} for bus in buses]


def _ieee33() -> Keys:
    """That of the bundled scenario `field`."""
    grid = {"source": "ieee33", "base_mva": 1, "load_scale": 0.375}
    return {"grid": grid, "ders": _units([2, 6, 11, 13, 16, 19, 24, 26, 28], 1560)}


def _ieee123() -> Keys:
    buses = [7, 13, 18, 23, 28, 30, 35, 42, 47, 50, 52, 55, 60, 63, 66, 72, 77, 81, 87, 97]
    grid = {"source": str(script("IEEE 123")), "base_mva": 1, "load_scale": 0.6, "controls": "active"}
    return {"grid": grid, "ders": _units([str(bus) for bus in buses], 200)}


def _ieee123_by_phase() -> Keys:
    nodes = "1.1 2.2 4.3 11.1 16.3 22.2 33.1 39.2 41.3 46.1 56.2 59.2 71.1 75.3 85.3 88.1 96.2 104.3 107.2 114.1"
    return _ieee123() | {"ders": _units(nodes.split(), 260)}


def _low_voltage() -> Keys:
    return {"grid": {"source": "simbench:1-LV-rural1--2-sw", "adopt_generators": True}}


FEEDERS: dict[str, Callable[[], Keys]] = {
    "33-bus": _ieee33,
    "SimBench LV": _low_voltage,
    "IEEE 123": _ieee123,
    "IEEE 123 by phase": _ieee123_by_phase,
}


@contextmanager
def _run(keys: Keys, parts: list[str], seed: int) -> Iterator[cosim.Result]:
    scenario = cosim.load_scenario(
        keys | {"extends": ["utility", *parts], "seed": seed, "record": {"reference": False}}
    )
    with tempfile.TemporaryDirectory() as scratch, run_directly(scenario, Path(scratch) / "run.h5") as result:
        yield result


class _Trace(NamedTuple):
    """A run with ticks of a second."""

    first: int  #: the tick after the start-up
    voltage: Matrix  #: at the limited buses
    loading: Matrix
    available_kw: Floats
    given_kw: Floats
    fallen_back: Flags  #: whether any unit has
    trips: bool
    by_taps_s: float

    @classmethod
    def of(cls, keys: Keys, parts: list[str], seed: int, duration_s: int) -> "_Trace":
        with _run(keys | {"time": {"start": "12:00:00", "duration_s": duration_s, "step_s": 1}}, parts, seed) as result:
            voltage = result.array("bus/v_ac_pu")
            taps = result.figures(0).taps if parts == ["scada"] and "tap/position" in result.series else None
            return cls(
                first=int(np.ceil(result.start_up_s)),
                voltage=voltage[:, result.objective.limited(voltage.shape[1])],
                loading=np.nan_to_num(result.array("line/current_a") / result.array("line/rating_a")),
                available_kw=result.array("der/available_kw").sum(axis=1),
                given_kw=result.array("der/p_kw").sum(axis=1),
                fallen_back=result.array("der/fallback").any(axis=1),
                trips=bool(result.array("der/tripped").any()),
                by_taps_s=(taps and taps.excursion_s) or 0.0,
            )

    @property
    def beyond_pu(self) -> Floats:
        return _beyond_pu(self.voltage)

    @property
    def overload(self) -> Floats:
        return self.loading.max(axis=1) - 1

    @property
    def outside(self) -> Flags:
        return (self.beyond_pu > VIOLATION_MARGIN_PU) | (self.overload > FLOW_MARGIN)

    def curtailed_percent(self, ticks: slice) -> float:
        return float(100 * (1 - self.given_kw[ticks].sum() / self.available_kw[ticks].sum()))

    def curtailed_above(self, other: "_Trace") -> float:
        ticks = slice(self.first, len(self.given_kw))
        return self.curtailed_percent(ticks) - other.curtailed_percent(ticks)


def _beyond_pu(voltage: Matrix) -> Floats:
    return np.maximum(np.nanmax(voltage, axis=1) - 1.05, 0.95 - np.nanmin(voltage, axis=1))


def _means(values: Matrix) -> Matrix:
    """Over every span of `_MEAN_S` ticks."""
    sums = np.cumsum(values, axis=0)
    return (sums[_MEAN_S:] - sums[:-_MEAN_S]) / _MEAN_S


class Outcome(NamedTuple):
    outside_percent: float
    by_taps_percent: float
    beyond_pu: float
    overload_percent: float
    scada_points: float
    mean_beyond_pu: float
    mean_overload_percent: float
    tick_beyond_pu: float
    meters_points: float
    back_in_round_trips: float
    worse_than_fallback_pu: float
    trips: float


def outcome(feeder: Keys, seed: int) -> Outcome:
    knowing = _Trace.of(feeder, [], seed, _METERS_S)
    scada, meters = _Trace.of(feeder, ["scada"], seed, _SCADA_S), _Trace.of(feeder, ["meters"], seed, _METERS_S)
    outage = {"at_s": _OUTAGE_AT_S, "type": "link_outage", "duration_s": _OUTAGE_S}
    in_full_sun = feeder | {"profiles": {"pv": {"type": "constant", "value": 1}}, "events": [outage]}
    back = _OUTAGE_AT_S + _OUTAGE_S
    cut = _Trace.of(in_full_sun, ["scada"], seed, back + _AFTER_OUTAGE_S)
    taken_over = back + int(cut.fallen_back[back:].argmin())
    judged = slice(scada.first, None)
    by_taps_percent = 100 * scada.by_taps_s / (_SCADA_S - scada.first)
    return Outcome(
        outside_percent=100 * scada.outside[judged].mean() - by_taps_percent,
        by_taps_percent=by_taps_percent,
        beyond_pu=scada.beyond_pu[judged].max(),
        overload_percent=100 * scada.overload[judged].max(),
        scada_points=scada.curtailed_above(knowing),
        mean_beyond_pu=_beyond_pu(_means(meters.voltage[meters.first :])).max(),
        mean_overload_percent=100 * (_means(meters.loading[meters.first :]).max() - 1),
        tick_beyond_pu=meters.beyond_pu[meters.first :].max(),
        meters_points=meters.curtailed_above(knowing),
        back_in_round_trips=float(np.append(cut.outside[back:], False).argmin()) / _ROUND_TRIP_S,
        worse_than_fallback_pu=cut.beyond_pu[taken_over:].max() - max(cut.beyond_pu[cut.fallen_back].max(), 0.0),
        trips=scada.trips + meters.trips + cut.trips,
    )


def findings(name: str, outcomes: list[Outcome]) -> Iterator[Finding]:
    seeds = Outcome(*np.transpose(outcomes))

    def mean(what: str, points: float, at_most: float) -> Finding:
        return Finding(
            f"{name}, {what}", np.mean(points, keepdims=True), f"at most {np.max(points):.2f}", at_most=at_most
        )

    yield worst_seed(f"{name}, scada: time outside [%]", seeds.outside_percent, 1)
    yield Finding(f"{name}, scada: and by taps alone [%]", np.array(seeds.by_taps_percent))
    yield worst_seed(f"{name}, scada: beyond a voltage limit [p.u.]", seeds.beyond_pu, 0.002)
    yield worst_seed(f"{name}, scada: above a rating [%]", seeds.overload_percent, 2)
    yield mean("scada: more curtailed, mean [points]", seeds.scada_points, 1)
    yield worst_seed(f"{name}, meters: a mean beyond a limit [p.u.]", seeds.mean_beyond_pu, VIOLATION_MARGIN_PU)
    yield worst_seed(f"{name}, meters: a mean above a rating [%]", seeds.mean_overload_percent, 100 * FLOW_MARGIN)
    yield Finding(f"{name}, meters: a tick beyond a limit [p.u.]", np.array(seeds.tick_beyond_pu))
    yield mean("meters: more curtailed, mean [points]", seeds.meters_points, 4)
    yield worst_seed(f"{name}, outage: round trips until inside", seeds.back_in_round_trips, 3)
    yield worst_seed(
        f"{name}, outage: worse than the fallback [p.u.]", seeds.worse_than_fallback_pu, VIOLATION_MARGIN_PU
    )
    yield worst_seed(f"{name}: runs with a trip", seeds.trips, 0.5)


def very_large_units(seed: int) -> str | None:
    """What goes wrong, if anything. The seeds take turns at 0.02 s and under scada, with circles and with boxes."""
    random, under_scada, capability = np.random.default_rng(seed), seed % 2, ("circle", "box")[seed // 2 % 2]
    buses = random.choice(_ENDS, random.integers(1, 3), replace=False).tolist()
    ratings_kw = random.uniform(4000, 12000) * random.dirichlet([3] * len(buses))
    keys = {
        "time": {"duration_s": 300 if under_scada else 4},
        "grid": {"source": "ieee33", "load_scale": random.uniform(0.2, 0.55)},
        "ders": [_units([bus], float(kw))[0] for bus, kw in zip(buses, ratings_kw, strict=True)],
        "profiles": {"pv": {"type": "constant", "value": 0.9}, "load": {"type": "constant"}},
        "plant": {"capability": capability},
    }
    try:
        with _run(keys, ["scada"] * under_scada, seed) as result:
            if (stability := result.figures(0).stability) and stability.oscillation:
                return "oscillate"
            voltage = result.array("bus/v_ac_pu")
            return "end outside" if _beyond_pu(voltage[-len(voltage) // 4 :]).max() > 0.002 else None
    except RunError:
        return "lose the power flow"


def random_findings() -> Iterator[Finding]:
    faults = {seed: very_large_units(seed) for seed in _RANDOM_RUNS}
    for fault in ("lose the power flow", "oscillate", "end outside"):
        seeds = [str(seed) for seed in faults if faults[seed] == fault]
        yield Finding(f"very large units: runs that {fault}", np.array([len(seeds)]), ", ".join(seeds), at_most=0.5)


def poor_sensors() -> Iterator[Finding]:
    """A limit that binds in steady sun, at 0.02 s, with all that the controller knows and commands 0.1 s late."""
    late = {"delay_s": 0.1, "loss_rate": 0.05}
    sensors = late | {"noise_pu": 1e-3, "samples_only": True, "available_power": "unknown"}
    keys = BINDING | {"time.duration_s": 6, "record.reference": False, "measurement": sensors, "link": late}
    for margin in (0, "auto"):
        highest = []
        for seed in SEEDS:
            scenario = cosim.load_scenario("normal", keys | {"seed": seed, "objective.margin_pu": margin})
            with tempfile.TemporaryDirectory() as scratch, run_directly(scenario, Path(scratch) / "run.h5") as result:
                highest.append(result.array("bus/v_ac_pu")[result.array("time_s") >= result.start_up_s].max())
        yield Finding(f"poor sensors, margin {margin}: furthest above 1.05 [p.u.]", np.array(highest) - 1.05)


def measure() -> Iterator[Finding]:
    for name, feeder in FEEDERS.items():
        yield from findings(name, [outcome(feeder(), seed) for seed in SEEDS])
    yield from random_findings()
    yield from poor_sensors()
