"""Changes that a study makes to a pandapower network before it runs."""

from typing import Any

import numpy as np
import pandapower as pp

from grid_models.network.fleet import Unit

_WIND_WORDS = ("wind", "wp", "wt")


def add_open_line(net: Any, from_bus: int, to_bus: int, r_ohm: float, x_ohm: float) -> int:
    """Add a line for an event to close, and return its position among the branches."""
    pp.create_line_from_parameters(
        net, from_bus, to_bus, 1.0, r_ohm, x_ohm, c_nf_per_km=0.0, max_i_ka=1.0, in_service=False
    )
    return len(net.line) - 1


def perturb_lines(net: Any, reactance_sigma_ohm: float, ratio_sigma: float, seed: np.random.SeedSequence) -> None:
    """Give each line a Gaussian error in reactance, floored at a tenth of the rated value.

    Resistance scales with it. `ratio_sigma` then breaks the r/x ratio by a log-normal factor on the resistance.
    """
    lines = net.line
    errors = np.random.default_rng(seed).standard_normal((len(lines), 2))
    rated = (lines.x_ohm_per_km * lines.length_km / lines.parallel).to_numpy(float)
    share = np.divide(reactance_sigma_ohm * errors[:, 0], rated, out=np.zeros(len(lines)), where=rated != 0)
    scale = np.maximum(1 + share, 0.1)
    lines["x_ohm_per_km"] *= scale
    lines["r_ohm_per_km"] *= scale * np.exp(ratio_sigma * errors[:, 1])


def adopt_generators(net: Any) -> list[Unit]:
    """Take the running generators out of the network, and return them as units.

    A unit is rated at the generator's scaled power, or at its `sn_mva` if that power is zero. It is wind if its type
    says so, and PV otherwise. Slack generators and those that consume stay.
    """
    units = []
    for name in ("sgen", "gen"):
        table = net[name]
        power = (table.p_mw * table.scaling).astype(float)
        rating = power.where(power != 0, table.sn_mva.astype(float))
        taken = table.in_service.astype(bool) & (rating > 0)
        if name == "gen":
            taken &= ~table.slack.astype(bool)
        for index, row in table[taken].iterrows():
            kind = "wind" if any(word in str(row["type"]).lower() for word in _WIND_WORDS) else "pv"
            units.append(Unit(f"{name}{index}", kind, int(row["bus"]), 1000 * float(rating[index])))
        table.loc[taken, "in_service"] = False
    return units
