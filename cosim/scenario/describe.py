"""What `cosim check` understood of a scenario."""

from collections import Counter

import numpy as np

from cosim.scenario import plugins
from cosim.scenario.clock import duration
from cosim.scenario.load import Scenario
from cosim.scenario.sources import Source
from grid_models import PowerFlowError
from grid_models.ac.plant import Flow
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.loads import dependent_buses
from grid_models.network.topology import Topology


def describe(scenario: Scenario) -> list[tuple[str, str]]:
    """Labelled lines."""
    settings, feeder, fleet = scenario.settings, scenario.grid.rated, scenario.fleet
    time, kw, topology = settings.time, feeder.base_kw, Topology(feeder, feeder.closed)
    levels = ", ".join(f"{kv:g}" for kv in np.unique(feeder.bus_kv)[::-1])
    branches = ", ".join(
        f"{kind} {count}" for kind, count in Counter(BranchKind(k).name.lower() for k in feeder.kind).items()
    )
    units = [
        f"{count} {kind} ({fleet.rating[np.array(fleet.type) == kind].sum() * kw:,.6g} kW)"
        for kind, count in Counter(fleet.type).items()
    ]
    options = ", ".join(f"{key} {value}" for key, value in settings.controller.arguments().items())
    base_flow = _base_flow(scenario)
    start = f"{time.start} ({time.time_zone})" if time.time_zone else time.start
    lines = [
        ("feeder", settings.grid.source),
        ("buses", f"{feeder.n_buses} at {levels} kV; fed at {', '.join(map(str, feeder.bus_id[feeder.source]))}"),
        ("branches", f"{branches}; {(~feeder.closed).sum()} open; {'meshed' if len(topology.chords) else 'radial'}"),
        (
            "load",
            f"{feeder.load_p.sum() * kw:.6g} kW, {feeder.load_q.sum() * kw:.6g} kvar nominal; "
            f"scaled by {settings.grid.load_scale:g}"
            + (f"; voltage-dependent at {count} bus(es)" if (count := len(dependent_buses(feeder))) else ""),
        ),
        *(
            [("other generation", f"{feeder.fixed_p.sum() * kw:.6g} kW, not controlled")]
            if feeder.fixed_p.any()
            else []
        ),
        ("base case", _base_case(feeder, base_flow)),
        ("loading", _loading(feeder, base_flow)),
        *(
            (
                name,
                f"keeps bus {feeder.bus_id[r.bus]} from {r.low_pu:.4g} to {r.high_pu:.4g} p.u., after {r.delay_s:g} s",
            )
            for name, r in zip(feeder.taps.name, scenario.grid.regulators, strict=True)
        ),
        ("units", ", ".join(units) or "none"),
        *((f"profile {source.name}", _profile(source)) for source in scenario.sources),
        *([("own profiles", "the feeder's, for its loads and generators")] if settings.grid.adopt_profiles else []),
        ("time", f"{duration(time.duration_s)} from {start}, in {time.ticks:,} ticks of {time.step_s:g} s"),
        ("plant", f"{settings.plant.model}, {scenario.grid.solver} solver"),
        ("controller", plugins.short_name(settings.controller.type) + (f" ({options})" if options else "")),
    ]
    return lines + [(f"at {settings.moment(tick * time.step_s)}", label) for tick, _, label in scenario.timeline.events]


def _base_flow(scenario: Scenario) -> Flow | None:
    """The feeder as its source gives it: nominal load, rated lines and no units."""
    feeder = scenario.grid.rated
    plant = scenario.grid.rated_network.checking_plant(feeder)
    try:
        return plant.solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)
    except PowerFlowError:
        return None


def _loading(feeder: Feeder, flow: Flow | None) -> str:
    rated = np.isfinite(feeder.rating)
    if not rated.any():
        return "not checked: no branch has a rating (grid.ratings sets them)"
    text = f"{rated.sum()} of {(rated | ~feeder.ideal).sum()} branches are rated"
    if flow is None:
        return text
    loading = 100 * flow.current / feeder.rating
    worst = np.nanargmax(loading)
    start, end = feeder.bus_id[[feeder.from_bus[worst], feeder.to_bus[worst]]]
    kind = BranchKind(feeder.kind[worst]).name.lower()
    return f"{text}; up to {loading[worst]:.1f}% ({kind} {start}-{end}) in the base case"


def _base_case(feeder: Feeder, flow: Flow | None) -> str:
    if flow is None:
        return "the power flow does not converge at nominal load; check the feeder's units, or lower grid.load_scale"
    low, high = (
        f"{flow.voltage[at]:.5f} p.u. (bus {feeder.bus_id[at]})"
        for at in (np.nanargmin(flow.voltage), np.nanargmax(flow.voltage))
    )
    return f"losses {flow.loss * feeder.base_kw:.3f} kW; voltage from {low} to {high}, at nominal load with no units"


def _profile(source: Source) -> str:
    followers = f"{len(source.members)} {'buses' if source.use == 'load' else source.use + ' units'}"
    if source.series is None:
        return f"{source.profile.type}, for {followers}"
    values = source.series.values
    return f"{len(values):,} samples from {values.min():.3g} to {values.max():.3g}, for {followers}"
