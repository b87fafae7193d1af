"""Read a table of meters as a profile of `type: table`.

Each meter gives the power of one bus, load or unit, in kW or kvar. `read_powers` takes the file through the five steps
of this package. `cosim.scenario.inputs.meters` then puts the powers on the feeder, and checks their size against it.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cosim.errors import InputError
from cosim.tables.layout.table import find_layout
from cosim.tables.layout.units import PowerUnit, check_unit, energy_to_power, first_unit, names_power
from cosim.tables.messages import FileMessages, listed
from cosim.tables.opening.formats import open_file
from cosim.tables.spec import TableProfile
from cosim.tables.times.clocks import RunPeriod
from cosim.tables.values.meters import MeterFinder, MeterOwner, MeterReadings
from cosim.tables.values.registers import (
    RegisterEvidence,
    classify_readings,
    note_register,
    note_suspected_register,
    to_interval_energies,
)
from cosim.tables.values.samples import SortedSamples, sort_samples
from cosim.tables.values.window import complete_days, find_window
from grid_models.arrays import Floats

#: The most notices about single meters that are shown, since there may be thousands of meters.
_MAX_METER_NOTICES = 10
#: A step in the run below this share of the file's usual step shows that a quicker meter was installed.
_QUICKER_STEP_SHARE = 0.7


@dataclass(frozen=True, eq=False)
class MeteredPower:
    """A `MeteredPower` is one meter's P or Q over the run, with the bus, load or unit that it belongs to."""

    owner: MeterOwner
    column: str  #: its column or its name, as messages write it
    time_s: Floats  #: from the run's start
    power: Floats  #: [kW or kvar]
    lines: NDArray[np.int32]  #: the line of each sample, for messages


@np.errstate(over="ignore", invalid="ignore")  # absurd numbers are refused by their size
def read_powers(
    spec: TableProfile,
    path: Path,
    run: RunPeriod,
    owner_of: Callable[[str], MeterOwner | None],
    stated: dict[str, MeterOwner],
    reactive: bool = False,
) -> tuple[list[MeteredPower], list[str]]:
    """Read the part of each meter's power that a run needs.

    Args:
        spec: The profile's keys.
        path: Its file of P, or that of Q.
        run: The period to cover.
        owner_of: Gives the bus, load or unit that a heading or a cell names, if any.
        stated: The owners that the key `columns` states. If there are any, only those meters are read.
        reactive: Whether Q is wanted, and not P.

    Returns:
        The power of each meter, and the notices of every repair and assumption.

    Raises:
        InputError: If the file cannot be read beyond doubt, or a meter does not cover the run.
    """
    messages = FileMessages(path.name)
    table = find_layout(open_file(path, spec, messages), spec, messages)
    collector = _PowerCollector(spec, run, messages)
    # A series that leaves it open, such as an empty house's constant reading, is read as most others in its unit are.
    undecided: list[tuple[int, MeterReadings, RegisterEvidence]] = []
    register_majority = Counter[PowerUnit | None]()
    for place, meter in enumerate(MeterFinder(table, spec, run, owner_of, stated, reactive).read()):
        with _naming_column(meter):
            samples = sort_samples(meter.times, meter.values, meter.lines, meter.messages)
        evidence = classify_readings(samples, meter.labels, table.spec.cumulative)
        if evidence in (RegisterEvidence.POSSIBLE, RegisterEvidence.SUSPECTED) and not names_power(meter.labels):
            undecided.append((place, meter, evidence))
        else:
            register_majority[first_unit(meter.labels)] += 1 if evidence is RegisterEvidence.REGISTER else -1
            collector.add(place, meter, samples, evidence)
    for place, meter, evidence in undecided:
        samples = sort_samples(meter.times, meter.values, meter.lines, meter.messages)
        follows_registers = register_majority[first_unit(meter.labels)] > 0
        collector.add(place, meter, samples, RegisterEvidence.REGISTER if follows_registers else evidence)
    return collector.finish()


@contextmanager
def _naming_column(meter: MeterReadings) -> Iterator[None]:
    """Add the meter's column to any error that is raised."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{error} (in column {meter.column})") from None


class _PowerCollector:
    """The collector turns each meter's samples into its power during the run, and gathers all their notices."""

    def __init__(self, spec: TableProfile, run: RunPeriod, messages: FileMessages) -> None:
        self._spec = spec
        self._run = run
        self._messages = messages
        self._powers: dict[int, MeteredPower] = {}
        self._last_time_s = np.empty(0)
        self._columns_of_notice: dict[str, list[str]] = {}
        self._columns_of_evidence: dict[RegisterEvidence, list[str]] = {evidence: [] for evidence in RegisterEvidence}

    def add(self, place: int, meter: MeterReadings, samples: SortedSamples, evidence: RegisterEvidence) -> None:
        """Cut the run out of a meter's samples, and scale it to kW or kvar. `place` is its position in the result."""
        is_register = evidence is RegisterEvidence.REGISTER
        with _naming_column(meter):
            if is_register:
                samples = to_interval_energies(samples, meter.messages)
            samples = complete_days(samples, meter.times, self._run, meter.messages)
            time_s, kept = find_window(samples, meter.times, self._run, self._spec, meter.messages)

        scale = self._spec.scale
        if is_register and abs(scale) == 1:
            scale *= energy_to_power(meter.labels, samples.step_s)
        else:
            step_in_run_s = float(np.median(np.diff(time_s)))
            is_quicker = not is_register and step_in_run_s < _QUICKER_STEP_SHARE * samples.step_s
            step_s = step_in_run_s if is_quicker else samples.step_s
            check_unit(meter.column, meter.labels, step_s, scale, self._messages)

        if not np.array_equal(time_s, self._last_time_s):  # meters with the same times share one array
            self._last_time_s = time_s.copy()
        power = samples.values[kept] * scale
        lines = samples.lines[kept].astype(np.int32)
        self._powers[place] = MeteredPower(meter.owner, meter.column, self._last_time_s, power, lines)
        self._columns_of_evidence[evidence].append(meter.column)
        for notice in meter.messages.notices:
            self._columns_of_notice.setdefault(notice, []).append(meter.column)

    def finish(self) -> tuple[list[MeteredPower], list[str]]:
        """Return the powers in the order of the file, and each notice once."""
        messages = self._messages
        registers = self._columns_of_evidence[RegisterEvidence.REGISTER]
        if registers:
            scaled = "scale multiplies its rise in one usual step"
            if abs(self._spec.scale) == 1:
                scaled = "the power is its rise per hour, taken as kWh or kvarh unless it names a unit"
            note_register(listed(registers), scaled, messages)
        suspected = self._columns_of_evidence[RegisterEvidence.SUSPECTED]
        if suspected:
            note_suspected_register(listed(suspected), messages)
        powers = [self._powers[place] for place in sorted(self._powers)]
        return powers, messages.notices + _merge_notices(self._columns_of_notice, len(powers), messages)


def _merge_notices(columns_of_notice: dict[str, list[str]], meter_count: int, messages: FileMessages) -> list[str]:
    """Return each notice about single meters once, with their columns unless it holds for all."""
    notices = [
        notice if len(columns) == meter_count else f"{notice} (in column {listed(columns)})"
        for notice, columns in columns_of_notice.items()
    ]
    surplus = len(notices) - _MAX_METER_NOTICES
    if surplus > 0:
        notices[_MAX_METER_NOTICES:] = [f"{messages.name}: {surplus} more notices like these, about single columns"]
    return notices
