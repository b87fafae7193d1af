"""Scale a file's values to shares, and refuse those that are plainly in another unit."""

import re
from typing import Literal

import numpy as np

from cosim.tables.layout import Column
from cosim.tables.report import Floats, Report
from cosim.tables.samples import Samples
from cosim.tables.spec import FileProfile

Role = Literal["generation", "load"]

_MAX_SHARE = {"generation": 2.0, "load": 10.0}
_WHOLE = {"generation": "the rating", "load": "the nominal load"}
_NIGHT_SHARE = -0.05  # sensor offsets and standby consumption stay above this
_TINY_SHARE = 0.005


def to_shares(samples: Samples, kept: slice, column: Column, role: Role, spec: FileProfile, report: Report) -> Floats:
    """The shares of the samples `kept`. The unit is judged on the whole file, since the run may be at night."""
    limit, shares = spec.max_share or _MAX_SHARE[role], samples.values * spec.scale
    sizes = np.abs(shares)
    if np.quantile(sizes, 0.98, method="lower") > limit:
        raise _wrong_unit(samples, column, role, spec, report)
    if 0 < sizes.max() < _TINY_SHARE:
        report.note(f"column {column} never exceeds {sizes.max():.3g} of {_WHOLE[role]}; check scale")

    raw, lines, shares = samples.values[kept], samples.lines[kept], shares[kept]
    if np.abs(shares).max() > limit:
        worst = np.abs(shares).argmax()
        cause = f"{raw[worst]:g} in column {column} is {shares[worst]:.3g} times {_WHOLE[role]}"
        fix = f"set missing: [{raw[worst]:.15g}] if it marks a fault, max_share if it is real, or correct scale"
        raise report.error(f"{cause}; {fix}", lines[worst])
    if role == "load":
        report.repaired(lines[shares < 0], "negative load value(s) kept as power fed in")
        report.repaired(lines[shares > 2], "value(s) above twice the nominal load kept; check scale")
        return shares
    if shares.min() < _NIGHT_SHARE:
        worst = shares.argmin()
        cause = f"{raw[worst]:g} in column {column} is {shares[worst]:.3g} of the rating, too negative for generation"
        fix = f"set missing: [{raw[worst]:.15g}] if it marks a fault, or reverse the sign of scale"
        raise report.error(f"{cause}; {fix}", lines[worst])
    report.repaired(lines[shares < 0], "small negative value(s) set to 0")
    report.repaired(lines[shares > 1], f"value(s) of up to {shares.max():.4g} times the rating will be clipped to it")
    return np.maximum(shares, 0.0)


def _wrong_unit(samples: Samples, column: Column, role: Role, spec: FileProfile, report: Report) -> Exception:
    worst = np.abs(samples.values).argmax()
    peak = samples.values[worst]
    fix = f"scale: {1 / peak:.3g} makes that peak about 1"
    if role == "generation" and re.search(r"ghi|dni|poa|irrad|w/m", " ".join(column.labels), re.I) and peak < 2000:
        fix = "scale: 0.001 suits W/m²"
    return report.error(
        f"column {column} reaches {peak:g}, which with scale {spec.scale:g} is {peak * spec.scale:.4g} times "
        f"{_WHOLE[role]}; {fix}, or set max_share if such values are meant",
        samples.lines[worst],
    )
