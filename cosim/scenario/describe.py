"""Summarise a loaded scenario for `cosim check`, so that a user can see how it was understood."""

from collections import Counter

import numpy as np

from controllers import Objective
from cosim.errors import InputError
from cosim.scenario import plugins
from cosim.scenario.clock import duration
from cosim.scenario.inputs.sources import ProfileUse
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import VIOLATION_MARGIN_PU, past_voltage_limits
from grid_models import PowerFlowError
from grid_models.ac.plant import PowerFlowResult
from grid_models.network.feeder import BranchKind, Feeder
from grid_models.network.loads import dependent_buses
from grid_models.network.regulators import Regulator
from grid_models.network.topology import Topology


def describe(scenario: Scenario) -> list[tuple[str, str]]:
    """Return the summary as pairs of a label and a line of text."""
    settings = scenario.settings
    feeder = scenario.grid.rated
    fleet = scenario.fleet
    time = settings.time
    kw = feeder.base_kw
    topology = Topology(feeder, feeder.closed)
    levels = ", ".join(f"{kv:g}" for kv in np.unique(feeder.bus_kv)[::-1])
    branches = ", ".join(
        f"{kind} {count}"
        for kind, count in Counter(BranchKind(k).name.lower() for k in feeder.kind[feeder.lines]).items()
    )
    units = [
        f"{count} {kind} ({fleet.rating[np.array(fleet.type) == kind].sum() * kw:,.6g} kW)"
        for kind, count in Counter(fleet.type).items()
    ]
    shape = "meshed" if len(topology.chords) else "radial"
    options = ", ".join(f"{key} {value}" for key, value in settings.controller.arguments().items())
    base_flow = _base_flow(scenario)
    sources = dict.fromkeys(map(feeder.site_label, np.flatnonzero(feeder.source)))
    start = f"{time.start} ({time.time_zone})" if time.time_zone else time.start
    load = (
        f"{feeder.load_p.sum() * kw:.6g} kW, {feeder.load_q.sum() * kw:.6g} kvar nominal; "
        f"scaled by {settings.grid.load_scale:g}"
    )
    voltage_dependent = len(dependent_buses(feeder))
    if voltage_dependent:
        load += f"; voltage-dependent at {voltage_dependent} bus(es)"
    lines = [
        ("feeder", settings.grid.source),
        ("buses", f"{_size(feeder)} at {levels} kV; fed at {', '.join(map(str, sources))}"),
        ("branches", f"{branches}; {(~feeder.closed[feeder.lines]).sum()} open; {shape}"),
        ("load", load),
    ]
    if feeder.fixed_p.any():
        lines.append(("other generation", f"{feeder.fixed_p.sum() * kw:.6g} kW, not controlled"))
    lines += [
        ("base case", _base_case(feeder, base_flow)),
        ("voltage limits", _limits(feeder, scenario.setup.objective, base_flow)),
        ("loading", _loading(feeder, base_flow)),
        *((name, _relay(feeder, r)) for name, r in zip(feeder.taps.name, scenario.grid.regulators, strict=True)),
        ("units", ", ".join(units) or "none"),
        *((f"profile {source.name}", _profile(source)) for source in scenario.sources),
        *([("own profiles", "the feeder's, for its loads and generators")] if settings.grid.adopt_profiles else []),
        ("time", f"{duration(time.duration_s)} from {start}, in {time.ticks:,} ticks of {time.step_s:g} s"),
        ("start-up", f"{duration(scenario.start_up_s)}, after which the limits are judged"),
        ("plant", f"{settings.plant.model}, {scenario.grid.solver} solver"),
        ("controller", plugins.short_name(settings.controller.type) + (f" ({options})" if options else "")),
    ]
    return lines + [(f"at {settings.moment(tick * time.step_s)}", label) for tick, _, label in scenario.timeline.events]


def base_case_standing(scenario: Scenario) -> str:
    """Return what `cosim check` calls a scenario whose run can start, as the end of a sentence.

    An OpenDSS script whose base case has no solution is never valid, as its taps and its generators' powers are read
    from that solution. Raises `InputError` for it, unless the scenario's `grid.load_scale` gives it a solution.
    """
    grid = scenario.grid
    if grid.rated.phases is None or (grid.network.solves_base_case() and _base_flow(scenario) is not None):
        return "is valid"
    load_scale = scenario.settings.grid.load_scale
    if load_scale < 1 and _base_flow(scenario, load_scale) is not None:
        return f"can start with grid.load_scale at {load_scale:g}, but the script's own base case has no solution"
    raise InputError(
        f"{scenario.settings.grid.source}: the script's base case has no solution; check the units of its loads and "
        "impedances, or lower its load with Set LoadMult"
    )


def _size(feeder: Feeder) -> str:
    if feeder.phases is None:
        return f"{feeder.n_buses}"
    return f"{len(feeder.phases.site_name)}, unbalanced, with {(~feeder.terminal).sum()} nodes,"


def _relay(feeder: Feeder, relay: Regulator) -> str:
    """Describe the voltage control of one tap changer or capacitor."""
    bus = feeder.labels[relay.bus]
    after = f"after {relay.delay_s:g} s"
    if np.isnan(relay.low_pu):
        return f"switches by the current or reactive power at bus {bus}, {after}"
    less = "" if feeder.phases is None else ", less any line drop compensation"
    return f"keeps bus {bus} from {relay.low_pu:.4g} to {relay.high_pu:.4g} p.u.{less}, {after}"


def _limits(feeder: Feeder, objective: Objective, flow: PowerFlowResult | None) -> str:
    """Describe where the voltage limits apply, and where the base case violates them."""
    real = ~feeder.terminal
    noun = "buses" if feeder.phases is None else "nodes"
    limited = objective.limited(feeder.n_buses) & real
    where = f"all {noun}" if limited.sum() == real.sum() else f"{limited.sum()} of the {real.sum()} {noun}"
    text = f"{objective.v_min_pu:g} to {objective.v_max_pu:g} p.u. at {where}"
    if flow is None:
        return text
    excess = np.nan_to_num(past_voltage_limits(flow.voltage, objective.v_min_pu, objective.v_max_pu))
    for among, verb in (
        (limited, "the base case breaks them at"),
        (real & ~limited, "where no limit applies, it is outside them at"),
    ):
        count = np.count_nonzero(excess * among > VIOLATION_MARGIN_PU)
        if count:
            worst = (excess * among).argmax()
            text += f"; {verb} {count} (worst {feeder.labels[worst]}, {flow.voltage[worst]:.4f} p.u.)"
    return text


def _base_flow(scenario: Scenario, load_scale: float = 1.0) -> PowerFlowResult | None:
    """Solve the base case: nominal load times `load_scale`, rated lines and no DERs. Return None if it fails."""
    feeder = scenario.grid.rated
    plant = scenario.grid.rated_network.checking_plant(feeder)
    load_p = load_scale * feeder.load_p
    load_q = load_scale * feeder.load_q
    try:
        return plant.solve(-load_p, -load_q, load_p, load_q)
    except PowerFlowError:
        return None


def _loading(feeder: Feeder, flow: PowerFlowResult | None) -> str:
    """Describe how many branches are rated, and the highest loading in the base case."""
    rated = np.isfinite(feeder.rating)
    if not rated.any():
        return "not checked: no branch has a rating (grid.ratings sets them)"
    text = f"{rated[feeder.lines].sum()} of {(rated | ~feeder.ideal)[feeder.lines].sum()} branches are rated"
    if flow is None:
        return text
    loading = 100 * flow.current / feeder.rating
    worst = np.nanargmax(loading)
    start, end = map(feeder.site_label, (feeder.from_bus[worst], feeder.to_bus[worst]))
    kind = BranchKind(feeder.kind[worst]).name.lower()
    return f"{text}; up to {loading[worst]:.1f}% ({kind} {start}-{end}) in the base case"


def _base_case(feeder: Feeder, flow: PowerFlowResult | None) -> str:
    """Describe the losses and the range of voltages in the base case."""
    if flow is None:
        return "the power flow does not converge at nominal load; check the feeder's units, or lower grid.load_scale"
    voltage = flow.voltage[~feeder.terminal]
    lowest = np.nanargmin(voltage)
    highest = np.nanargmax(voltage)
    low = f"{voltage[lowest]:.5f} p.u. (bus {feeder.labels[lowest]})"
    high = f"{voltage[highest]:.5f} p.u. (bus {feeder.labels[highest]})"
    return f"losses {flow.loss * feeder.base_kw:.3f} kW; voltage from {low} to {high}, at nominal load with no units"


def _profile(source: ProfileUse) -> str:
    followers = f"{len(source.members)} {'buses' if source.use == 'load' else source.kind + ' units'}"
    if source.series is None:
        return f"{source.profile.type}, for {followers}"
    values = source.series.values
    return f"{len(values):,} samples from {values.min():.3g} to {values.max():.3g}, for {followers}"
