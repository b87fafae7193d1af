"""This module makes an OpenDSS script into a `PlantNetwork`, which is all that a scenario sees of it.

The methods are described in the base classes. A bus's number is its position among the feeder's buses.
"""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from grid_models.ac.opendss.adoption import adopt
from grid_models.ac.opendss.base_case import BaseCase
from grid_models.ac.opendss.changes import ScriptTaps, regulator_commands
from grid_models.ac.opendss.checks import check_base_case
from grid_models.ac.opendss.control_queue import ControlQueue
from grid_models.ac.opendss.controls import ScriptControl, control_notices
from grid_models.ac.opendss.conversion import Conversion
from grid_models.ac.opendss.engine import UNRATED, Script
from grid_models.ac.opendss.load_shapes import SampledShapes, read_shapes
from grid_models.ac.opendss.plant import FastOpenDssPlant, OpenDssPlant
from grid_models.ac.opendss.qsts_check import QstsCheck, check_qsts, unchecked_qsts
from grid_models.ac.opendss.script_qsts import with_commands
from grid_models.ac.opendss.sensing import regulator, tap_table
from grid_models.ac.opendss.snapshot import CircuitElement, CircuitSnapshot
from grid_models.ac.plant import LEAST_LINE_SCALE, AcPlant, Adoption, LoadPart, OwnRelays, RelaySettings, SolverChoice
from grid_models.ac.profiles import OwnProfiles, ProfiledNetwork, TimeGrid
from grid_models.arrays import Floats, Matrix
from grid_models.errors import FeederError
from grid_models.network.dispatch import Dispatch
from grid_models.network.feeder import Feeder
from grid_models.network.fleet import Fleet
from grid_models.network.regulators import Regulator, TapControl, Timing
from grid_models.network.taps import Taps
from grid_models.progress import begin_reading_step
from grid_models.reuse import reused

#: A line with less reactance than this is a switch, and is not perturbed [Ω]. The engine gives a switch half of this.
_NO_REACTANCE_OHM = 2e-3
#: A study keeps so many edited circuits: as rated and as it truly is, each before and after lines are added.
_MOST_CIRCUITS_KEPT = 4
#: A study keeps the sampled shapes of short runs for so many spans, which is enough for the windows of a trial.
_MOST_SPANS_KEPT = 32
#: A run is short if its steps times the script's consumers are at most this many. Of longer ones, the last is kept.
_SHORT_RUN_VALUES = 5e6


class OpenDssNetwork(ProfiledNetwork):
    """An unbalanced network is kept as its script, and the commands that have edited it since."""

    def __init__(self, script: Script) -> None:
        self._script = script
        self._edits = tuple[str, ...]()
        self._converted: Conversion | None = None
        self._original = self._conversion  #: as the script has it
        self._rating_kw: dict[str, float] = {}  #: of the adopted units
        self._series: SampledShapes | None = None  #: once `own_profiles` has been asked for
        self._check: QstsCheck | None = None  #: likewise
        self._checks: dict[object, QstsCheck] = {}  #: shared with all copies, as a study loads a scenario often
        self._variants: dict[object, Self] = {}  #: this script with a planner's changes; shared likewise
        self._script_taps: ScriptTaps | None = None  #: once `tap_ranges` has been asked for
        self._first_positions: Mapping[str, float] = {}  #: those that `set_taps` was given
        self._change_notices = tuple[str, ...]()
        self._taps_move = False
        self._notices = self._conversion.snapshot.notices + check_base_case(self._conversion)

    @property
    def _conversion(self) -> Conversion:
        """Return the circuit with all edits so far. It is read from the engine again after each edit."""
        if self._converted is None:
            key = self._script, self._edits
            self._converted = reused("conversion", key, lambda: Conversion(CircuitSnapshot(*key)), _MOST_CIRCUITS_KEPT)
        return self._converted

    def _edit(self, commands: list[str]) -> None:
        """Add OpenDSS commands that change the circuit."""
        if commands:
            self._edits = (*self._edits, *commands)
            self._converted = None

    def copy(self) -> Self:
        return copy.copy(self)

    def bus_kv(self) -> dict[int, float]:
        site_kv = self._conversion.snapshot.site_kv
        return {number: math.sqrt(3) * site_kv[bus.site] for number, bus in enumerate(self._conversion.nodes.buses)}

    def frequency_hz(self) -> float:
        return self._original.snapshot.frequency_hz

    def bus_numbers(self) -> dict[str, int]:
        return {bus.site: number for number, bus in enumerate(self._conversion.nodes.buses)}

    def named_loads(self) -> list[LoadPart]:
        legs = [leg for leg in self._conversion.consumer_legs if leg.consumer.is_load]
        return [LoadPart(leg.consumer.name.partition(".")[2].lower(), leg.bus, leg.kva) for leg in legs]

    def adopt_generators(self) -> Adoption:
        conversion = self._conversion
        adoption = reused("adoption", conversion, lambda: adopt(conversion, BaseCase(self._script, self._edits)))
        self._edit([f'edit "{unit.name}" enabled=no' for unit in adoption.units])
        self._rating_kw = {unit.name: unit.rating_kw for unit in adoption.units}
        return Adoption(list(adoption.units), list(adoption.notices))

    def has_profiles(self) -> bool:
        return any(map(any, self._original.snapshot.shapes))

    def can_follow_profiles(self) -> bool:
        return self.has_profiles() or not all(each.is_load for each in self._original.snapshot.consumers)

    def own_profiles(self, adopted: Collection[str], span: TimeGrid, *, checked: bool = True) -> OwnProfiles:
        begin_reading_step("reading the load shapes, and checking them against the engine's own time series")
        original = self._original
        rating_kw = {name: self._rating_kw[name] for name in adopted}
        is_short = span.steps * len(original.snapshot.consumers) <= _SHORT_RUN_VALUES
        kind, most = ("shapes", _MOST_SPANS_KEPT) if is_short else ("long shapes", 1)
        key = original, frozenset(rating_kw.items()), span
        own, self._series = reused(kind, key, lambda: read_shapes(original, rating_kw, span), most)
        asked = frozenset(adopted), span, self._taps_move
        if checked and asked not in self._checks:
            self._checks[asked] = check_qsts(original, self._series, adopted, self._taps_move)
        self._check = self._checks[asked] if checked else unchecked_qsts(original, self._series)
        return replace(own, notices=own.notices + self._check.notices)

    def own_dispatch(self, fleet: Fleet) -> Dispatch | None:
        return self._series.dispatch(fleet, self._rating_kw) if self._series and self._rating_kw else None

    def add_open_line(self, from_bus: int, to_bus: int, r_ohm: float, x_ohm: float) -> int:
        """Add an open line on all the phases that the two buses share, with no coupling between them."""
        nodes = self._conversion.nodes
        one = nodes.buses[from_bus].site
        other = nodes.buses[to_bus].site
        shared = sorted(set(nodes.numbers[one]) & set(nodes.numbers[other]))
        if one == other or not shared:
            raise FeederError(f"a line needs two different buses that share a phase, which {one} and {other} are not")
        name = f"line.added_{len(self._edits)}"
        numbers = ".".join(map(str, shared))
        unit = np.eye(len(shared))
        ends = f'phases={len(shared)} bus1="{one}.{numbers}" bus2="{other}.{numbers}"'
        line = f"new {name} {UNRATED} {ends} {_impedance(r_ohm * unit, x_ohm * unit)} cmatrix={_triangle(0 * unit)}"
        self._edit([line, f"open {name} 1", f"open {name} 2"])
        return self._conversion.first_branch[name]

    def perturb_lines(self, reactance_sigma_ohm: float, ratio_sigma: float, seed: np.random.SeedSequence) -> None:
        """Perturb the lines. Each impedance matrix is scaled as a whole, with x as the mean of its self-reactances."""
        snapshot = self._conversion.snapshot
        edits = []
        lines = [element for element in snapshot.elements if element.kind == "line"]
        errors = np.random.default_rng(seed).standard_normal((len(lines), 2))
        for line, (reactance_error, ratio_error) in zip(lines, errors, strict=True):
            impedance, capacitance_nf = _line_data(line, snapshot.frequency_hz)
            rated = impedance.imag.diagonal().mean()
            if rated > _NO_REACTANCE_OHM:
                scale = max(1 + reactance_sigma_ohm * reactance_error / rated, LEAST_LINE_SCALE)
                true = _impedance(impedance.real * scale * math.exp(ratio_sigma * ratio_error), impedance.imag * scale)
                shunt = f"cmatrix={_triangle(capacitance_nf)}"
                edits.append(f'edit "{line.name}" basefreq={snapshot.frequency_hz} {true} {shunt} length=1')
        self._edit(edits)

    def with_source_voltage(self, v_pu: float) -> Self:
        """Return the script with this `pu` in each Vsource. Its regulators answer that in the base case."""
        snapshot = self._original.snapshot
        changed = self._variant(v_pu, lambda: [f'edit "{source.name}" pu={v_pu}' for source in snapshot.sources])
        for source, shapes in snapshot.source_shapes.items():
            if any(shapes):
                notice = f"{source} has a shape, which overrules grid.source_pu in a run with grid.adopt_profiles"
                changed._change_notices += (notice,)
        return changed

    def transformer_name(self, branch: int) -> str | None:
        conversion = self._conversion
        element = conversion.snapshot.elements[conversion.branches[branch].element]
        return element.name if element.kind == "transformer" else None

    def with_relay_settings(self, by_transformer: Mapping[str, RelaySettings]) -> Self:
        def commands() -> list[str]:
            engine = BaseCase(self._script, ()).engine
            return [
                command
                for transformer, settings in by_transformer.items()
                for command in regulator_commands(self._original, engine, transformer, settings)
            ]

        return self._variant(tuple(by_transformer.items()), commands)

    def _variant(self, change: object, commands: Callable[[], list[str]]) -> Self:
        """Return the network of this script with more commands. It is read only once for each `change`."""
        if change not in self._variants:
            self._variants[change] = type(self)(with_commands(self._script, commands()))
        changed = self._variants[change].copy()
        changed._change_notices = self._change_notices
        return changed

    def tap_ranges(self) -> dict[str, Floats]:
        return self._taps().ranges

    def set_taps(self, positions: Mapping[str, float]) -> None:
        self._edit(self._taps().commands(positions))
        self._first_positions = positions

    def _taps(self) -> ScriptTaps:
        if self._script_taps is None:
            self._script_taps = ScriptTaps(self._original.snapshot, BaseCase(self._script, ()).engine)
        return self._script_taps

    def own_relays(self) -> OwnRelays:
        controls = self._conversion.snapshot.controls
        if not controls:
            return OwnRelays(Taps(), [], [], [])
        regulators = [regulator(self._conversion, control) for control in controls]
        notices = control_notices(controls, self._original.snapshot.script_qsts)
        compensation_ohm = [control.relay.compensation_ohm for control in controls]
        return OwnRelays(tap_table(controls), regulators, notices, compensation_ohm)

    def let_own_relays_act(self) -> None:
        self._taps_move = True

    def tap_control(self, regulators: Sequence[Regulator], taps: Taps, timing: Timing) -> TapControl:
        """Return the script's own controls, in the state that they have with its generators still in the circuit.

        In a run that follows the script's profiles, that is their state as its time series starts. Otherwise it is
        their state in the base case. A position that `set_taps` was given comes before both.
        """
        snapshot = self._original.snapshot
        if self._check is None:
            return ControlQueue(self._conversion, self._placed(snapshot.controls), timing, None)
        return ControlQueue(self._conversion, self._placed(self._check.controls), timing, snapshot.script_qsts)

    def _placed(self, controls: list[ScriptControl]) -> list[ScriptControl]:
        """Return the controls, with those that `set_taps` named at their new positions."""
        placed = list(controls)
        for index, control in enumerate(controls):
            if control.element in self._first_positions:
                position = int(self._first_positions[control.element])
                relay = copy.deepcopy(control.relay)
                relay.place(position)
                placed[index] = replace(control, start=position, relay=relay)
        return placed

    def to_feeder(self, base_mva: float) -> Feeder:
        conversion = self._conversion
        return reused("feeder", (conversion, base_mva), lambda: conversion.to_feeder(base_mva), _MOST_CIRCUITS_KEPT)

    def notices(self) -> list[str]:
        return [*self._notices, *self._change_notices]

    def solves_base_case(self) -> bool:
        return self._original.snapshot.base_voltages is not None

    def beyond_feeder(self) -> list[str]:
        return []

    def choose_solver(self, wanted: str) -> SolverChoice:
        if wanted == "pandapower":
            return SolverChoice("opendss", ["pandapower cannot solve an unbalanced feeder, so plant.solver is opendss"])
        return SolverChoice(wanted, [])

    def plant(self, feeder: Feeder, solver: str, audit_every: int) -> AcPlant:
        plain = OpenDssPlant(self._conversion, self._edits, feeder, self._series, shares_engine=solver == "fast")
        return FastOpenDssPlant(plain, audit_every) if solver == "fast" else plain

    def checking_plant(self, feeder: Feeder) -> AcPlant:
        return OpenDssPlant(self._conversion, self._edits, feeder, shares_engine=True)


def _line_data(line: CircuitElement, frequency_hz: float) -> tuple[np.ndarray, Matrix]:
    """Return a whole line's series impedance [Ω] and shunt capacitance [nF]."""
    count = len(line.ends[0].nodes)
    own = line.admittance[:count, :count]
    across = line.admittance[:count, count:]
    return np.linalg.inv(-across), 1e9 * (own + across).imag / (math.pi * frequency_hz)


def _impedance(r_ohm: Matrix, x_ohm: Matrix) -> str:
    """Return a line's resistance and reactance matrices as the properties of an OpenDSS command."""
    return f"rmatrix={_triangle(r_ohm)} xmatrix={_triangle(x_ohm)}"


def _triangle(matrix: Matrix) -> str:
    """Return a symmetric matrix in OpenDSS's notation, which is its lower triangle."""
    return "[" + " | ".join(" ".join(map(repr, row[: k + 1])) for k, row in enumerate(matrix.tolist())) + "]"
