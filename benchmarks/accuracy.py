"""The closed loop's targets on 20 seeds that the tests do not use. Every seed must meet them."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import cosim
from benchmarks.harness import SEEDS, Finding
from cosim.topics.tracking import tracking_error
from tests.support import BINDING

_LINEAR = {"plant.model": "linear"}
_NOISY = {"measurement": {"noise_pu": 1e-3, "delay_s": 0.1, "loss_rate": 0.05}}

#: What is measured, its value, and the bounds on it.
Figure = tuple[str, float, float | None, float | None]


def _run(name: str, seed: int, overrides: dict[str, Any], scratch: str) -> cosim.Result:
    return cosim.run(cosim.load_scenario(name, overrides | {"seed": seed}), Path(scratch) / "run.h5", force=True)


def _tracking(seed: int, scratch: str) -> Iterator[Figure]:
    for name in ("pv_outage", "reconfiguration"):
        with _run(name, seed, _LINEAR, scratch) as result:
            time_s, error, figures = result.array("time_s"), tracking_error(result), result.summary(0)["tracking"]
            since_event = time_s[:, None] - result.array("event/time_s") + 1e-9
        between_events = (time_s >= 1.5) & ~((since_event >= 0) & (since_event < 0.2)).any(axis=1)
        yield f"linear {name}: worst error, events aside", error[between_events].max(), None, 1e-3
        yield f"linear {name}: median error", figures["median_pu"], None, 1e-6
        yield f"linear {name}: lock-on [s]", figures["lock_on_s"], None, 1.5
        yield f"linear {name}: recovery [s]", max(event["recovery_s"] for event in figures["events"]), None, 0.2
    with _run("normal", seed, _LINEAR | {"controller.form": "barrier", "time.duration_s": 90}, scratch) as result:
        yield "linear, barrier form, 90 s: 99th percentile", result.summary(0)["tracking"]["p99_pu"], None, 1e-3
    means = {}
    for kind in ("pc", "discrete_pc", "primal_dual"):
        with _run("normal", seed, _LINEAR | {"controller.type": kind}, scratch) as result:
            means[kind] = result.summary(0)["tracking"]["mean_pu"]
    yield "linear: mean error of discrete_pc over pc's", means["discrete_pc"] / means["pc"], 100, None
    yield "linear: that of primal_dual over discrete_pc's", means["primal_dual"] / means["discrete_pc"], 1, None


def _on_ac(seed: int, scratch: str) -> Iterator[Figure]:
    with _run("pv_outage", seed, {}, scratch) as result:
        power = result["der/p_kw"]["ESS31"]
    yield "battery: least charging [kW]", -max(power.loc[3:24.9].max(), power.loc[35.5:].max()), 1, None
    yield "battery: least discharging in the outage [kW]", power.loc[25.5:34.9].min(), 1, None
    with _run("normal", seed, BINDING, scratch) as result:
        peak = result["bus/v_ac_pu"].max(axis=1).loc[3:]
    yield "binding limit: furthest from 1.05 [p.u.]", abs(peak - 1.05).max(), None, 5e-4
    with _run("normal", seed, BINDING | _NOISY, scratch) as result:
        peak, reactance = result["bus/v_ac_pu"].max(axis=1).loc[3:], result.array("line/x_estimate_ohm")
    yield "with poor sensors: furthest above 1.05 [p.u.]", peak.max() - 1.05, None, 3e-3
    yield "with poor sensors: mean distance from 1.05 [p.u.]", abs(peak - 1.05).mean(), None, 5e-3
    yield "with poor sensors: least reactance [Ω]", reactance.min(), 1e-3, None
    exact_lines = {"grid.reactance_sigma_ohm": 0, "controller.sensitivities": "jacobian"}
    with _run("overvoltage", seed, exact_lines, scratch) as result:
        gap = result.summary()["ac_optimum"]["objective_gap_percent"]
    yield "overvoltage, jacobian: objective gap [%]", abs(gap), None, 0.05


def _figures(seed: int) -> list[Figure]:
    with tempfile.TemporaryDirectory() as scratch:
        return [*_tracking(seed, scratch), *_on_ac(seed, scratch)]


def measure() -> Iterator[Finding]:
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for seeds in zip(*pool.map(_figures, SEEDS), strict=True):
            what, _, at_least, at_most = seeds[0]
            values = np.array([figure[1] for figure in seeds], dtype=float)
            yield Finding(what, values, at_least=at_least, at_most=at_most, every_round=True)
