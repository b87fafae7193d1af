"""Check combinations of keys that are each valid, but conflict or do not do what a user may expect.

A combination that cannot run is refused. Any other gets a notice, and the run goes ahead.
"""

from dataclasses import replace
from importlib.util import find_spec

import numpy as np

from controllers import Setup
from controllers.solvers.qp import is_small
from cosim.scenario.checks import hints
from cosim.scenario.checks.checker import Checker
from cosim.scenario.clock import Start
from cosim.scenario.plugins import short_name
from cosim.scenario.schema import Generator, LinkOutage, Settings, StochasticProfile
from cosim.scenario.terms.loop_terms import LoopTerms
from cosim.scenario.weights import GammaEstimate, gamma_is_chosen

#: From this time step on [s], a run no longer represents a fast controller, unless it is quasi-static.
LONG_STEP_S = 2.0
#: An inverter is short of reactive power below this share of what its power factor allows.
_LITTLE_Q = 0.5
#: At this many rows times buses, the reference OPF takes about a minute with the sparse solver.
_SLOW_REFERENCE = 1e6
#: A curve that starts above this [p.u.] was probably written in volts or in per cent.
_NO_VOLTAGE_PU = 10.0
#: The most units that can have a Modbus id, beside the meter.
_MOST_ON_A_BUS = 246
#: The month and day of the scenario that `starter.py` writes, whose hours of sun suit that date.
_MIDSUMMER = (6, 21)
#: Two values of tan φ that differ by less than this count as equal.
_ROUND_OFF = 1e-9
#: For each choice of sensitivities that estimates the lines, its counterpart on rated lines.
_AS_RATED = {"estimated": "rated", "ac": "jacobian"}


def check_together(checker: Checker, setup: Setup) -> None:
    """Add to `checker` the mistakes and notices that come from combinations of keys, given the controller's `setup`."""
    settings = checker.settings
    lists = {
        ("measurement", "buses"): settings.measurement.buses,
        ("objective", "limited_buses"): settings.objective.limited_buses,
    }
    for path, buses in lists.items():
        for index, bus in enumerate(buses if isinstance(buses, list) else []):
            checker.has_bus(setup.feeder, (*path, index), bus)
    if settings.controller.arguments().get("form") == "barrier":
        from controllers.solvers.barrier import limits_it_cannot_keep  # its kernels are slow to load

        refused = limits_it_cannot_keep(setup)
        if refused:
            cause = f"the barrier form has no term for {', '.join(refused)}; use form: multiplier"
            checker.refuse(("controller", "form"), cause)
    asked = settings.controller.arguments().get("sensitivities")
    if setup.feeder.phases is not None and asked in _AS_RATED and not _by_part(checker, "controller", "sensitivities"):
        checker.notice(
            f"no line of an unbalanced feeder is estimated, so sensitivities: {asked} runs as {_AS_RATED[asked]}"
        )
    _note_reference(checker, setup)
    _check_bus(checker, setup)
    _note_step(checker)
    _note_link(checker, setup)
    _note_limits(checker, setup)
    _note_boxes(checker, setup)
    _note_gamma(checker, setup)
    _note_curves(checker)
    _note_power_factor(checker, setup)
    _note_date(checker)


def check_periods(checker: Checker) -> None:
    """Refuse a controller's period that is no whole number of ticks, or a sample time that is none of periods.

    In a quasi-static run the controller has a clock of its own, and any period will do.
    """
    if "time" in checker.broken or checker.settings.time.settle:
        return
    controller = checker.settings.controller
    step_s = checker.settings.time.step_s
    period_s = controller.period_s or step_s
    for key, unit_s, unit in (("period_s", step_s, "time.step_s"), ("sample_s", period_s, "the controller's period")):
        count = (controller.in_effect().get(key) or unit_s) / unit_s
        if count < 0.5 or abs(count - round(count)) > 1e-9 * count:
            checker.refuse(("controller", key), f"must be a whole multiple of {unit} ({unit_s:g} s)")


def _by_part(checker: Checker, section: str, key: str) -> bool:
    """Return whether a bundled part set this key. Parts suit any scenario, so their idle keys get no notice."""
    return checker.document.origin((section, key)).is_part


def _check_bus(checker: Checker, setup: Setup) -> None:
    """Check that a SunSpec Modbus run is possible, and warn if it listens beyond this computer."""
    controller = checker.settings.controller
    place = ("controller", "type")
    if not controller.kind.on_bus:
        return
    if not (find_spec("pymodbus") and find_spec("sunspec2")):
        checker.refuse(
            place, "sunspec needs pymodbus and pysunspec2; install them with: pip install 'pc-cosim[sunspec]'"
        )
    if checker.settings.time.settle or controller.connect:
        checker.refuse(place, "sunspec runs in real time and in this process, so not with time.settle or connect")
    if len(setup.fleet) > _MOST_ON_A_BUS:
        checker.refuse(place, f"Modbus has ids for {_MOST_ON_A_BUS} units and the meter, not for {len(setup.fleet):,}")
    if not controller.listen.startswith(("127.", "localhost:")):
        checker.notice(f"Modbus has no authentication: whoever can reach {controller.listen} commands the units")


def _note_reference(checker: Checker, setup: Setup) -> None:
    """Warn if solving the reference OPF for every row will take most of the run's time."""
    settings = checker.settings
    n_buses = setup.feeder.n_buses
    rows = settings.time.ticks // settings.record.every
    solves_each = settings.record.reference and not settings.time.settle
    quick = is_small(setup.objective, n_buses, max(len(setup.fleet), 1))
    if solves_each and not quick and rows * n_buses > _SLOW_REFERENCE:
        checker.notice(
            f"the reference needs a QP of {n_buses:,} buses solved for each of {rows:,} rows, which will take most of "
            "the time; raise record.every, or set record.reference: false"
        )


def _note_step(checker: Checker) -> None:
    """Warn of keys that a quasi-static run ignores, or of a long time step in a dynamic run."""
    time = checker.settings.time
    controller = checker.settings.controller
    if time.settle:
        ignored = _needing_time(checker.settings)
        if ignored:
            checker.notice(f"with time.settle each row is an equilibrium, which leaves out {', '.join(ignored)}")
    elif time.step_s >= LONG_STEP_S and controller.kind.acts:
        checker.notice(
            f"the controller takes one step every {controller.period_s or time.step_s:g} s, and acts a row later. "
            "For a fast controller in a study with long steps, set time.settle: true"
        )


def _needing_time(settings: Settings) -> list[str]:
    """Return the keys that are set but have no effect in a quasi-static run."""
    sensors = settings.measurement
    inverters = [settings.plant, *settings.ders]
    is_set = {f"measurement.{key}": getattr(sensors, key) for key in ("noise_pu", "delay_s", "loss_rate")}
    is_set["measurement.available_power"] = sensors.available_power == "unknown"
    is_set |= {f"link.{key}": getattr(settings.link, key) for key in ("delay_s", "jitter_s", "loss_rate", "timeout_s")}
    is_set["link_outage"] = any(isinstance(event, LinkOutage) for event in settings.events)
    is_set["ramp_per_s"] = any(each.ramp_per_s for each in inverters)
    is_set["resolution"] = any(each.resolution for each in inverters)
    is_set["protection"] = any(each.protection != "none" for each in inverters)
    return [key for key, value in is_set.items() if value]


def _note_link(checker: Checker, setup: Setup) -> None:
    """Warn of a timeout shorter than the controller's period, and of link keys that have no effect."""
    settings = checker.settings
    timeout_s = LoopTerms.of(settings).link.timeout_s
    if timeout_s and timeout_s < setup.period_s:
        checker.notice(
            f"link.timeout_s ({timeout_s:g} s) is shorter than the controller's period ({setup.period_s:g} s), "
            "so the units fall back between any two commands"
        )
    stated = [key for key in settings.link.model_dump(exclude_defaults=True) if not _by_part(checker, "link", key)]
    if stated and not settings.controller.kind.is_central:
        checker.notice(f"controller {settings.controller.type} sends no commands, so the keys of link do nothing")
    if not settings.controller.kind.is_central and not all(each.commanded for each in (settings.plant, *settings.ders)):
        checker.notice(f"controller {settings.controller.type} needs no link, so commanded: false does nothing")


def _note_limits(checker: Checker, setup: Setup) -> None:
    """Warn of limits on loading, export or import that the controller will not enforce."""
    objective = setup.objective
    controller = checker.settings.controller
    if _by_part(checker, "objective", "max_loading"):
        objective = replace(objective, max_loading=None)
    if objective.max_loading is not None and not np.isfinite(setup.feeder.rating).any():
        checker.notice("objective.max_loading limits nothing, since no branch has a rating; grid.ratings sets them")
    elif objective.limits_flows and not controller.kind.is_central:
        checker.notice(
            f"controller {controller.type} does not act on the limits of loading and exchange; they are only checked"
        )


def _note_gamma(checker: Checker, setup: Setup) -> None:
    """Warn if the default `gamma` would cause much curtailment or reactive power on this feeder."""
    settings = checker.settings
    gamma = setup.objective.gamma
    if checker.document.problems or gamma_is_chosen(checker.document) or not gamma:
        return
    if not settings.controller.kind.optimises:
        return
    pull = GammaEstimate(setup, settings.grid.load_scale).pull()
    if pull.dominates:
        checker.notice(
            f"objective.gamma is not stated for this feeder, and the paper's value of {gamma:g} will dominate: at full "
            f"output {short_name(settings.controller.type)} would {pull}, only to bring voltages nearer nominal. "
            "Set objective.gamma: 0 to act for the limits alone, or state the gamma that you mean"
        )


def _note_curves(checker: Checker) -> None:
    """Warn of a volt-var or volt-watt curve that is not in p.u."""
    for key in ("volt_var_pu", "volt_watt_pu"):
        first = checker.settings.controller.arguments().get(key, [0])[0]
        if first > _NO_VOLTAGE_PU:
            hint = hints.for_large_number(key, first, _NO_VOLTAGE_PU)
            checker.notice(f"controller.{key} starts at {first:g}, which no voltage reaches{hint}")


def _note_power_factor(checker: Checker, setup: Setup) -> None:
    """Say so if a unit's box is too narrow for the fixed power factor, or if nothing follows that power factor."""
    settings = checker.settings
    fleet = setup.fleet
    lowest = float(np.atleast_2d(settings.controller.power_factor)[:, -1].min())
    if "fixed" not in (settings.controller.type, settings.link.fallback):
        if lowest < 1 and "type" not in settings.controller.model_fields_set:
            checker.notice("controller.power_factor acts only with controller.type: fixed, or link.fallback: fixed")
        return
    has_box = fleet.is_generator & np.isinf(fleet.circle)
    for unit in np.flatnonzero(has_box & (fleet.tan_phi < np.tan(np.arccos(lowest)) - _ROUND_OFF))[:1]:
        checker.notice(
            f"controller.power_factor goes down to {lowest:g}, but the power_factor of {fleet.name[unit]} allows no "
            f"less than {np.cos(np.arctan(fleet.tan_phi[unit])):.3g}; lower that too, or set capability: circle"
        )


def _note_date(checker: Checker) -> None:
    """Say that invented sun and wind are the same in every season, unless the sun was set to suit the date."""
    settings = checker.settings
    date = Start.parse(settings.time.start).date
    followed = {der.profile: der.type for der in settings.ders if isinstance(der, Generator)}
    for name, use in followed.items():
        profile = settings.profiles.get(name)
        if date is None or not isinstance(profile, StochasticProfile):
            continue
        if (date.month, date.day) == _MIDSUMMER and (use == "wind" or "sunrise_h" in profile.model_fields_set):
            continue
        keys = "sunrise_h, sunset_h, peak and cloud_cover" if use == "pv" else "mean_speed_ms"
        checker.notice(
            f'the date has no effect on the invented weather of the profile "{name}"; '
            f"for the season of {date}, set its {keys}, or give measured weather"
        )


def _note_boxes(checker: Checker, setup: Setup) -> None:
    """Warn if `inverter_kva` leaves a unit with `capability: box` little reactive power."""
    fleet = setup.fleet
    left = np.sqrt(np.maximum(fleet.inverter**2 - fleet.rating**2, 0))
    tight = np.flatnonzero(np.isinf(fleet.circle) & (left < _LITTLE_Q * fleet.rating * fleet.tan_phi))
    if len(tight) and checker.settings.controller.kind.acts:
        first = tight[0]
        others = f" (and {len(tight) - 1:,} more)" if len(tight) > 1 else ""
        checker.notice(
            f"at full power, inverter_kva leaves {fleet.name[first]}{others} only "
            f"{left[first] * setup.feeder.base_kw:,.0f} kvar, and curtailing frees no more. A real inverter can trade "
            "P for Q: set capability: circle"
        )
