"""This module records a run, from its first row to the finished archive. This is step 8 of a tick.

`rows.py` turns the ticks into series. `attribution.py`, `counterfactual.py` and `limit_totals.py` find the causes of
violations and of curtailment, which are stored when the run is complete.
"""

import io
import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import cosim.topics.oscillation.turns  # noqa: F401 (its kernel loads now, and not in the middle of a run)
from controllers.solvers.qp import is_small
from cosim.archive import header
from cosim.archive.unbalanced import Columns
from cosim.archive.writer import ArchiveWriter
from cosim.errors import InputError, RunError
from cosim.files.output import Reservation
from cosim.loop.attribution import Attribution
from cosim.loop.counterfactual import WorstMoments
from cosim.loop.limit_totals import LimitTotals
from cosim.loop.messages import Decision, GridState
from cosim.loop.no_der_flows import flows_of
from cosim.loop.reference import Tick
from cosim.loop.rows import RowBuilder, series_of
from cosim.scenario.load import Scenario
from cosim.scenario.terms.tolerances import FeederLimits
from cosim.topics.figures import SUMS
from cosim.topics.no_der import FINDINGS_AS_JSON
from cosim.topics.sums import Scope, Terms, Units
from cosim.topics.totals import Totals

#: The most ticks in a block.
_BLOCK_TICKS = 1000
#: The most ticks times buses in a block, which bounds the memory on a large feeder.
_BLOCK_VALUES = 250_000
#: The wall time [s] after which a block is written anyway, so that the file keeps up with the run.
_BLOCK_WALL_S = 1.0
#: The factor by which a block may be longer than the last. It is bounded, since later rows may cost more.
_BLOCK_GROWTH = 8


class _NoReservation:
    """An archive in memory has no file name to reserve, so this stands in for its `Reservation`."""

    path = Path("(in memory)")

    def commit(self) -> None: ...

    def release(self) -> None: ...


def _reservation(output: Path | io.BytesIO | None, name: str, *, force: bool) -> Reservation | _NoReservation:
    if isinstance(output, io.BytesIO):
        return _NoReservation()
    return Reservation.fresh(Path("results"), name) if output is None else Reservation(output, force=force)


class Recording:
    """A `Recording` writes one run's archive. It buffers ticks, and writes them in blocks of bounded size and age.

    Args:
        scenario: the scenario that is run.
        output: the archive's file, or a buffer in memory. With None, it gets a new name in `results`.
        force: whether an existing file may be replaced.
    """

    def __init__(self, scenario: Scenario, output: Path | io.BytesIO | None, *, force: bool = False) -> None:
        settings = scenario.settings
        feeder = Columns(scenario.grid.true).feeder()
        self.ticks = 0
        self._moment = settings.moment
        self.after_tick: Callable[[int], None] = lambda ticks: None
        self._expected = settings.time.ticks
        self._builder = RowBuilder(scenario)
        self._most_ticks = max(1, min(_BLOCK_TICKS, _BLOCK_VALUES // feeder.n_buses))
        self._buffer: list[Tick] = []
        self._notices = list(scenario.notices)
        self._unsolved_s = self._builder.unsolved_s
        self.messages_sent = 0  #: to a controller in another process
        self._started = self._written_at = perf_counter()
        objective = scenario.setup.objective
        storage = scenario.fleet.storage
        attributes = header.attributes(scenario)
        self._block_ticks = self._most_ticks if is_small(objective, feeder.n_buses, len(scenario.fleet)) else 1
        fixed = header.fixed_datasets(scenario)
        series = series_of(scenario)
        positions = Columns(scenario.grid.true).of_buses(scenario.fleet.bus)
        units = Units(positions, fixed["der/rating_kw"][0], scenario.fleet.is_load)
        feeder_limits = FeederLimits(objective, feeder)
        scope = Scope(
            objective, feeder_limits, feeder.bus_id, storage, scenario.start_up_s, units, Terms.of(attributes, series)
        )
        self._totals = Totals([kind for kind in SUMS if kind.costly or settings.record.every > 1], series, scope)
        by_conductor = FeederLimits(objective, scenario.grid.true)
        self._attribution = Attribution(scenario, by_conductor, scope.terms)
        self._worst = WorstMoments(scenario, by_conductor) if settings.controller.kind.acts else None
        self._limit_totals = LimitTotals(scenario, by_conductor) if settings.controller.kind.is_central else None
        fixed |= {path: (names, "text") for path, names in self._totals.names().items()}
        fixed |= {path: (values, "mixed") for path, values in self._totals.datasets().items()}
        attributes |= {"loop_time_s": 0.0, "audits": 0, "audit_gap_pu": 0.0}
        widths = {"bus": feeder.n_buses, "der": len(scenario.fleet), "line": feeder.n_branches, "tap": len(feeder.taps)}
        rows = -(-self._expected // settings.record.every)
        self._reservation = _reservation(output, scenario.name, force=force)
        target = output if isinstance(output, io.BytesIO) else self.path
        try:
            self._writer = ArchiveWriter(target, attributes, fixed, widths, series, rows)
        except OSError as error:
            self._reservation.release()
            kind = InputError if isinstance(error, PermissionError) else RunError
            raise kind(f"{self.path}: cannot be written: {error.strerror}") from error

    @property
    def path(self) -> Path:
        """Return the file that is being written."""
        return self._reservation.path

    def start_clock(self) -> None:
        """Start timing the loop, so that its set-up is left out."""
        self._started = self._written_at = perf_counter()

    def add(self, state: GridState, decision: Decision) -> None:
        """Take the next tick: the plant's true state, and the controller's decision."""
        buffer = self._buffer
        if buffer and state.closed is not buffer[0][0].closed:
            self._write()
        buffer.append((state, decision))
        self.ticks += 1
        if (
            len(buffer) >= self._block_ticks
            or self.ticks == self._expected
            or perf_counter() - self._written_at > _BLOCK_WALL_S
        ):
            self._write()
        self.after_tick(self.ticks)

    def finish(self, failure: str | None = None, **attributes: Any) -> None:
        """Close the archive. It is complete if nothing failed and every tick is in it, and then takes its name.

        Args:
            failure: the message of the error that ended the run, if one did.
            attributes: further attributes to store.
        """
        try:
            self._write()
        except RunError as error:
            failure = failure or str(error)
        status = "complete" if self.ticks >= self._expected else "interrupted"
        if failure:
            status = "failed"
        if self._unsolved_s:
            self._notices.append(
                f"no solver found the reference for {len(self._unsolved_s):,} of the rows, the first at "
                f"{self._moment(self._unsolved_s[0])}; it is NaN there, and the tracking figures leave those rows out"
            )
        attributes["notices"] = json.dumps(self._notices)
        try:
            if status == "complete":
                attributes |= self._causes()
            self._writer.close({"status": status, **attributes} | ({"failure": failure} if failure else {}))
            if status == "complete":
                self._reservation.commit()
        finally:
            self._reservation.release()

    def _causes(self) -> dict[str, str]:
        """Return the attributes that say whose doing the violations were, and what was curtailed for."""
        attributes = {}
        findings = self._attribution.findings()
        if findings:
            attributes["no_der"] = FINDINGS_AS_JSON.dump_json(findings).decode()
        if self._worst:
            solved = self._worst.counterfactuals(by_place=findings is not None)
            attributes["second_looks"] = json.dumps([asdict(each) for each in solved])
        limits = self._limit_totals.result() if self._limit_totals else None
        if limits:
            attributes["limits"] = json.dumps(asdict(limits))
        return attributes

    def _write(self) -> None:
        """Write the buffered ticks, add them to the totals, and choose the next block's length."""
        ticks = self._buffer.copy()
        self._buffer.clear()
        if not ticks:
            return
        try:
            began = perf_counter()
            every, rows = self._builder.build(self.ticks - len(ticks), ticks)
            self._totals.add(every)
            if self._limit_totals:
                self._limit_totals.add(every, [decision for _, decision in ticks])
            states = [state for state, _ in ticks]
            flows = flows_of(np.arange(self.ticks - len(ticks), self.ticks), states)
            by_ders = self._attribution.add(flows, states)
            if self._worst:
                self._worst.add(flows, states, by_ders)
            state = ticks[-1][0]
            self._written_at = perf_counter()
            affordable = len(ticks) * _BLOCK_WALL_S / (self._written_at - began)  # a slow reference makes blocks short
            self._block_ticks = int(max(1, min(self._most_ticks, _BLOCK_GROWTH * self._block_ticks, affordable)))
            progress = {
                "loop_time_s": self._written_at - self._started,
                "audits": state.audits,
                "audit_gap_pu": state.audit_gap_pu,
            }
            self._writer.append(rows, self._totals.datasets() | header.wear_datasets(state.wear), progress)
        except OSError as error:
            raise RunError(f"{self.path}: cannot be written further: {error.strerror or error}") from error
