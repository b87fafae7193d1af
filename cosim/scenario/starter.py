"""Write a first scenario for a feeder: a summer day with PV at half of the customers.

`cosim init` uses it. The load and the PV are sized so that the scenario runs as it is.
"""

import os
import re
from pathlib import Path

import numpy as np

from cosim.errors import InputError
from cosim.scenario.inputs.schedules import Quantity
from cosim.scenario.load import Scenario, build_scenario
from cosim.scenario.text.document import Document, Origin
from cosim.scenario.text.yaml_text import dump
from grid_models import Feeder, PowerFlowError, Unit
from grid_models.ac.profiles import ProfiledNetwork, TimeGrid
from grid_models.arrays import Floats
from grid_models.linear.choice import ac_equations
from grid_models.network.places import sites_for
from grid_models.network.topology import Topology
from grid_models.readers import is_file_source

#: The share of the customers that get PV.
_SPREAD = 0.5
#: A unit's rating over the median customer's load. The units together then about match the peak load.
_PANELS_OVER_LOAD = 2
#: The inverter's kVA over the panels' kW. It leaves 46% of the rating for Q at full power.
_INVERTER_OVER_PANELS = 1.1
#: The rating [kW] from which sizing starts on a feeder that has no load.
_KW_WITH_NO_LOAD = 1000.0
#: The largest voltage rise from PV [p.u.], of the usual band of 0.1. Load and reactive power offset some of it.
_MOST_RISE_PU = 0.08
#: The factors on the load that are tried in turn, until the power flow has a solution.
_LOAD_SCALES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.05, 0.02, 0.01, 0.001)
#: A load that is scaled down must have a solution at this multiple too, to leave room for its noise.
_HEADROOM = 1.1
#: The load at noon, as a share of nominal. Hosting studies take the lowest daytime load, which is the worst case.
_NOON_LOAD = 0.3
#: The year of the starter's day, unless the feeder's own profiles have one.
_ANY_YEAR = 2025
#: On a feeder with more buses, the reference OPF is turned off because it is slow.
_MOST_BUSES_WITH_REFERENCE = 1000


def starter_name(source: str) -> Path:
    """Return the default file name of the first scenario for the feeder `source`."""
    name = Path(source).stem if is_file_source(source) else source.rpartition(":")[2].strip()
    return Path(re.sub(r"[^\w.-]+", "_", name if not name.isdecimal() else source) + ".yaml")


def starter(source: str, output: Path) -> str:
    """Return the YAML text of a first scenario.

    Args:
        source: the feeder's name or file, as for `grid.source`.
        output: where the scenario will be saved. A relative path to the feeder is written from there.
    """
    bare = _scenario(source)
    if str(output.resolve()) in bare.inputs:
        raise InputError(f"{output}: this is the feeder, and will not be overwritten; choose another name")
    network = bare.grid.rated_network
    year = _ANY_YEAR
    grid = [f"source: {dump(_seen_from(output.parent, source)).splitlines()[0]}"]
    own_load = False
    if isinstance(network, ProfiledNetwork) and network.has_profiles():
        own_load = True
        first = network.own_profiles(set(), TimeGrid(first_s=0, step_s=3600, steps=1)).start
        year = first.year if first else year
        grid.append("adopt_profiles: true   # the feeder's loads and generators follow its own profiles")
    day = {"start": f"{year}-06-21 00:00", "duration_s": 86_400, "step_s": 3600}
    peak = _peak_load(source, day) if own_load else (bare.grid.rated.load_p, bare.grid.rated.load_q)
    load_scale = _solvable_share(bare, *peak)
    if load_scale < 1:
        grid.append(f"load_scale: {load_scale:g}   # at the feeder's own load, the power flow has no solution")
    relays = network.own_relays()
    if relays.regulators if relays else network.saved_controls():
        grid.append("controls: active   # its regulators and capacitors move")
    if bare.grid.rated.fixed_p.max() > 0:
        grid.append("# adopt_generators: true   # to control the feeder's own PV and wind too")
    lines = [
        "# A summer day with PV. Edit it, and then: cosim run FILE, cosim capacity FILE or cosim trial FILE",
        "extends: utility   # an operator's objective; cosim init utility copies it out",
        f'time: {{start: "{day["start"]}", duration_s: 86400, step_s: 3600, settle: true}}',
        "grid:",
        *(f"  {line}" for line in grid),
        *_units(source, bare.grid.rated, load_scale),
        "profiles:",
        "  pv: {sunrise_h: 5, sunset_h: 21, cloud_cover: 0.1}   # invented: these keys set the sun, and not the date",
    ]
    if not own_load:
        lines.append(
            f"  load: {{noon: {_NOON_LOAD}}}   # invented: the nominal load at 19:00, and this share of it at noon"
        )
    if bare.grid.rated.n_buses > _MOST_BUSES_WITH_REFERENCE:
        lines.append("record: {reference: false}   # on so large a feeder, each row's exact optimum is slow to find")
    return "\n".join(lines) + "\n"


def _scenario(source: str, **sections: object) -> Scenario:
    """Return the feeder with no controller and no units, but for the `sections` of a scenario that are given."""
    keys = {"grid": {"source": source}, "ders": [], "controller": {"type": "none"}} | sections
    return build_scenario(Document("--feeder", keys, {(): Origin("--feeder", Path.cwd())}), "starter")


def _seen_from(folder: Path, source: str) -> str:
    """Return `source` as seen from `folder`. A relative path stays relative, so both files can move together."""
    if not is_file_source(source) or Path(source).expanduser().is_absolute():
        return source
    try:
        return Path(os.path.relpath(Path(source).resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(Path(source).resolve())


def _peak_load(source: str, day: dict[str, object]) -> tuple[Floats, Floats]:
    """Return each bus's active and reactive load [p.u.] when the feeder's own profiles are highest on that day."""
    scenario = _scenario(source, grid={"source": source, "adopt_profiles": True}, time=day)
    hours_s = np.arange(24) * 3600.0

    def by_hour(quantity: Quantity) -> np.ndarray:
        load = np.zeros((scenario.grid.rated.n_buses, len(hours_s)))
        for schedule in scenario.schedules:
            latest = np.maximum(np.searchsorted(schedule.time_s, hours_s, side="right") - 1, 0)
            load += schedule.weights(quantity, len(load)) @ schedule.curves[latest].T
        return load

    load_p = by_hour("load_p")
    peak_hour = load_p.sum(axis=0).argmax()
    return load_p[:, peak_hour], by_hour("load_q")[:, peak_hour]


def _solvable_share(bare: Scenario, load_p: Floats, load_q: Floats) -> float:
    """Return 1 if the power flow has a solution at this load [p.u.], or else the largest share at which it has one.

    A limit that the load breaks is no reason to scale it: that is the feeder as it is, and the verdict reports it.
    """
    plant = bare.grid.rated_network.checking_plant(bare.grid.rated)
    for scale in _LOAD_SCALES:
        tried = scale if scale == 1 else scale * _HEADROOM
        try:
            plant.solve(-tried * load_p, -tried * load_q, tried * load_p, tried * load_q)
        except PowerFlowError:
            continue
        return scale
    return 1.0


def _units(source: str, feeder: Feeder, load_scale: float) -> list[str]:
    """Return the YAML lines of the `ders` section, with PV sized to the customers' load."""
    sites = sites_for(Unit("PV", "pv", 0, 1.0), feeder, among="customers")
    loads_kw = [feeder.load_p[feeder.named(name)].sum() * feeder.base_kw for name in sites.values()]
    drawn_kw = [kw for kw in loads_kw if kw > 0]
    if drawn_kw:
        kw = _PANELS_OVER_LOAD * load_scale * float(np.median(drawn_kw))
        among = "customers"
    else:
        kw = _KW_WITH_NO_LOAD
        among = "all"
    roofs = {"name": "PV", "type": "pv", "spread": _SPREAD, "among": among, "rating_kw": kw}
    rating_kw = float(f"{kw * _share_carried(_scenario(source, ders=[roofs])):.2g}")
    roofs |= {"rating_kw": f"{rating_kw:g}", "inverter_kva": f"{_INVERTER_OVER_PANELS * rating_kw:g}"}
    keys = ", ".join(f"{key}: {value}" for key, value in roofs.items())
    return [f"ders:   # a unit at half of the {'buses' if among == 'all' else among}", f"  - {{{keys}}}"]


def _share_carried(scenario: Scenario) -> float:
    """Return the share of their size, up to 1, at which the units overload no branch and raise no bus too far.

    All units have one size while customers differ, so a unit may be behind a small transformer or a long service drop.
    """
    feeder = scenario.grid.rated
    fleet = scenario.fleet
    model = ac_equations(Topology(feeder, feeder.closed)).at_no_load(flows=True)
    change = model.rise(fleet.bus, np.append(fleet.rating, np.zeros(len(fleet))))
    loading = np.nan_to_num(model.outputs.magnitudes(change) / feeder.rating)
    return 1 / float(max(1.0, loading.max(), change[model.outputs.voltages].max() / _MOST_RISE_PU))
