"""Read one column of a file as a profile of `type: file`.

Such a profile is a *share*: of a unit's rating, or of each bus's nominal load. `read_series` takes the file through the
five steps of this package, scales it, and refuses values that are plainly in another unit.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from cosim.errors import InputError
from cosim.tables.layout.interval_columns import find_interval_columns
from cosim.tables.layout.roles import assign_roles, find_column
from cosim.tables.layout.table import TableColumn, find_layout
from cosim.tables.messages import FileMessages, Hint, as_yaml
from cosim.tables.opening import epw
from cosim.tables.opening.formats import open_file
from cosim.tables.spec import FileProfile
from cosim.tables.times.clocks import RunPeriod
from cosim.tables.values.readings import read_readings
from cosim.tables.values.registers import (
    RegisterEvidence,
    classify_readings,
    note_register,
    note_suspected_register,
    to_interval_energies,
)
from cosim.tables.values.samples import SortedSamples, sort_samples
from cosim.tables.values.window import complete_days, find_window
from grid_models.arrays import Floats, Ints

#: What follows a profile. `load` is a bus's own load, and `demand` a unit that draws power.
ProfileRole = Literal["generation", "load", "storage", "demand"]

#: The largest plausible share, unless `max_share` is set. A load may be far above its nominal value, and a unit not.
MAX_SHARE = {"generation": 2.0, "load": 10.0, "storage": 2.0, "demand": 2.0}
#: The lowest plausible share for generation. Sensor offsets and standby consumption at night stay above it.
MIN_GENERATION_SHARE = -0.05
#: A profile that never exceeds this share is probably in another unit, and gets a notice.
TINY_SHARE = 0.005
#: A load above this share is kept, with a notice.
_HIGH_LOAD_SHARE = 2
#: The unit is judged on this quantile of the values, so that a few spikes are reported as such.
_UNIT_QUANTILE = 0.98
#: Up to this many different implausible values may be a logger's markers for missing ones.
_MAX_MARKERS = 5
#: The share for 1 W/m², since PV is rated at 1000 W/m².
_SHARE_PER_W_M2 = 0.001
#: No irradiance at the ground reaches this [W/m²].
_MAX_IRRADIANCE_W_M2 = 2000
#: Headings that name an irradiance.
_IRRADIANCE_HEADING = re.compile(r"ghi|dni|poa|irrad|w/m|\bg\([hi]\)", re.I)
#: What a share of 1 is, in the words of messages.
_BASES = {"generation": "the rating", "load": "the nominal load", "storage": "the rating", "demand": "the rating"}


@dataclass(frozen=True, eq=False)
class ProfileSeries:
    """A profile's series has at least two samples that cover the run, and up to two more on each side."""

    time_s: Floats  #: from the run's start, strictly increasing
    values: Floats  #: finite shares of a unit's rating or of the nominal load
    notices: tuple[str, ...]  #: every repair and assumption


@np.errstate(over="ignore", invalid="ignore")  # absurd numbers are refused by their size
def read_series(spec: FileProfile, path: Path, run: RunPeriod, role: ProfileRole, solar: bool = False) -> ProfileSeries:
    """Read the part of a profile that a run needs.

    Args:
        spec: The profile's keys.
        path: Its file.
        run: The period to cover.
        role: What follows the profile, which decides what values are plausible.
        solar: Whether PV follows it. Of an EPW file, the global horizontal irradiance is then the default column.

    Raises:
        InputError: If the file cannot be read beyond doubt, or does not cover the run.
    """
    messages = FileMessages(path.name)
    file = open_file(path, spec, messages)
    table = find_layout(file, spec, messages)
    name = epw.GHI_COLUMN if spec.column is None and file.is_epw and solar else spec.column
    if name is None:
        roles = assign_roles(table, [], intervals=find_interval_columns(table))
    else:
        roles = assign_roles(table, [find_column(table, name, "column")])
    readings = read_readings(table, roles, run)

    column = roles.intervals.as_column() if roles.intervals else roles.values[0]
    if file.is_epw and column.index + 1 in epw.SOLAR_COLUMNS and spec.scale == 1 and not spec.max_share:
        messages.note(f"column {column} was read, with 1000 W/m² as a share of 1")
        spec = spec.model_copy(update={"scale": _SHARE_PER_W_M2})

    samples = sort_samples(readings.times, readings.values[0], readings.lines, messages)
    evidence = classify_readings(samples, column.labels, table.spec.cumulative)
    if evidence is RegisterEvidence.REGISTER:
        note_register(str(column), f"scale multiplies its rise in {samples.step_s:g} s", messages)
        samples = to_interval_energies(samples, messages)
    elif evidence is RegisterEvidence.SUSPECTED:
        note_suspected_register(str(column), messages)
    samples = complete_days(samples, readings.times, run, messages)
    time_s, kept = find_window(samples, readings.times, run, spec, messages)
    shares = _ShareScaler(samples, column, role, spec, messages).shares(kept)
    return ProfileSeries(time_s, shares, tuple(messages.notices))


@dataclass(frozen=True)
class _ShareScaler:
    """The scaler turns a series into shares of a rating or a nominal load, and checks that they are plausible."""

    samples: SortedSamples
    column: TableColumn
    role: ProfileRole
    spec: FileProfile
    messages: FileMessages

    def shares(self, kept: slice) -> Floats:
        """Return the shares of the samples `kept`. The unit is judged on all, since the run may be at night."""
        messages = self.messages
        base = _BASES[self.role]
        limit = self.spec.max_share or MAX_SHARE[self.role]
        magnitudes = np.abs(self.samples.values * self.spec.scale)
        if np.quantile(magnitudes, _UNIT_QUANTILE, method="lower") > limit:
            raise self._wrong_unit_error()
        if 0 < magnitudes.max() < TINY_SHARE:
            messages.note(f"column {self.column} never exceeds {magnitudes.max():.3g} of {base}")

        values = self.samples.values[kept]
        lines = self.samples.lines[kept]
        shares = values * self.spec.scale
        if np.abs(shares).max() > limit:
            worst = np.abs(shares).argmax()
            cause = f"{values[worst]:g} in column {self.column} is {shares[worst]:.3g} times {base}"
            hints = self._marker_hints(values[np.abs(shares) > limit])
            raise messages.error(cause, *hints, Hint.MAX_SHARE.format(np.ceil(abs(shares[worst]))), line=lines[worst])
        if self.role in ("generation", "demand"):
            return self._clip_one_way(shares, values, lines)
        if self.role == "load":
            messages.note_repair(lines[shares < 0], "negative load value(s) kept as power fed in")
            messages.note_repair(lines[shares > _HIGH_LOAD_SHARE], "value(s) above twice the nominal load kept")
        else:
            messages.note_repair(lines[abs(shares) > 1], "value(s) beyond the rating will be clipped to it")
        return shares

    def _clip_one_way(self, shares: Floats, values: Floats, lines: Ints) -> Floats:
        """Return the shares with small negative ones as 0, and refuse larger ones. `values` are in the file's unit."""
        messages = self.messages
        if shares.min() < MIN_GENERATION_SHARE:
            worst = shares.argmin()
            cause = f"{values[worst]:g} in column {self.column} is {shares[worst]:.3g} of the rating"
            is_never_positive = (self.samples.values * self.spec.scale).max() <= -MIN_GENERATION_SHARE
            if is_never_positive:
                hints = [Hint.SCALE.format(-self.spec.scale, f"if the file counts {self.role} as negative")]
            else:
                hints = [*self._marker_hints(values[shares < MIN_GENERATION_SHARE]), Hint.CORRECT]
            raise messages.error(f"{cause}, too negative for {self.role}", *hints, line=lines[worst])
        messages.note_repair(lines[shares < 0], "small negative value(s) set to 0")
        repair = f"value(s) of up to {shares.max():.4g} times the rating will be clipped to it"
        messages.note_repair(lines[shares > 1], repair)
        return np.maximum(shares, 0.0)

    def _wrong_unit_error(self) -> InputError:
        """Word the error for a series that is too large throughout, with the `scale` that would suit it."""
        worst = np.abs(self.samples.values).argmax()
        peak = self.samples.values[worst]
        is_irradiance = _IRRADIANCE_HEADING.search(" ".join(self.column.labels)) and 0 < peak < _MAX_IRRADIANCE_W_M2
        if self.role == "generation" and is_irradiance:
            hint = Hint.SCALE.format(_SHARE_PER_W_M2, "for W/m²")
        else:
            hint = Hint.SCALE.format(1 / peak, "to make that peak about 1")
        share = peak * self.spec.scale
        cause = (
            f"column {self.column} reaches {peak:g}, "
            f"which with scale {self.spec.scale:g} is {share:.4g} times {_BASES[self.role]}"
        )
        line = self.samples.lines[worst]
        return self.messages.error(cause, hint, Hint.MAX_SHARE.format(np.ceil(abs(share))), line=line)

    def _marker_hints(self, implausible: Floats) -> list[str]:
        """Return the hint to treat these values as missing, if they are few enough to be a logger's markers."""
        markers = np.unique(implausible).tolist()
        return [Hint.MISSING.format(as_yaml([*self.spec.missing, *markers]))] if len(markers) <= _MAX_MARKERS else []
