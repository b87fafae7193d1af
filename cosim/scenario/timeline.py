"""Turn a scenario's events into the state of switches, DERs, loads and the link from each tick on.

The events are played through once when the scenario loads, so that an impossible one is found before the run.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from cosim.scenario.checks.checker import Checker
from cosim.scenario.clock import first_tick_at
from cosim.scenario.grid.network import Networks, Placed, new_line
from cosim.scenario.schema import DerOutage, DerReturn, LinkOutage, LoadStep, Reconfigure
from cosim.scenario.text.document import suggest
from cosim.scenario.text.yaml_text import KeyPath
from grid_models.arrays import Flags, Floats, Ints
from grid_models.network.feeder import BranchKind
from grid_models.network.topology import Topology

_Event = DerOutage | DerReturn | Reconfigure | LoadStep | LinkOutage


@dataclass(frozen=True, eq=False)
class EventState:
    """The state says what all events up to a tick have left of the units, switches, load and link."""

    #: For each unit, whether it is in service.
    online: Flags
    #: For each branch, whether it is closed. States share this array until a branch switches.
    closed: Flags
    #: The factor on the load, for each bus or for all.
    load_factor: Floats | float
    #: For each unit, whether commands reach it.
    commands_pass: Flags
    samples_pass: bool


@dataclass(frozen=True, eq=False)
class Timeline:
    """A timeline holds the states that the events lead to, and a description of each event."""

    states: dict[int, EventState]  #: at tick 0, and at each tick with an event
    events: list[tuple[int, str, str]]  #: tick, type and description


def build_timeline(checker: Checker, grid: Networks, units: list[Placed]) -> Timeline:
    """Play the events through on the feeder `grid` with its `units`, and return the timeline.

    Impossible events are refused in `checker`. Meshed or de-energised parts of the network get a notice.
    """
    time = checker.settings.time
    timing = checker.settings.timing

    def tick_of(at_s: float) -> int:
        return first_tick_at(timing.run_s(at_s), time.step_s)

    due = []
    for path, event in checker.items("events"):
        due.append((tick_of(event.at_s), event.at_s, False, path, event))
        lasts = getattr(event, "duration_s", None)
        if lasts:
            due.append((tick_of(event.at_s + lasts), event.at_s + lasts, True, path, event))
        if event.at_s > (time.ticks - 1) * time.step_s * (1 + 1e-12) and not checker.settings.replay:
            checker.notice(f"the {event.type} at {event.at_s:g} s comes after the run's last tick, and does not happen")

    player = _EventPlayer(checker, grid, units)
    timeline = Timeline({0: player.state()}, [])
    for tick, group in groupby(sorted(due, key=lambda entry: entry[:2]), key=lambda entry: entry[0]):
        happened = [(tick, *player.play(path, event, ending)) for _, _, ending, path, event in group]
        if tick < time.ticks:
            timeline.states[tick] = player.state()
            timeline.events.extend(happened)

    closed = None
    for tick, state in timeline.states.items():
        if state.closed is not closed:
            closed = state.closed
            _describe(checker, Topology(grid.rated, closed), tick * time.step_s)
    return timeline


def _describe(checker: Checker, topology: Topology, time_s: float) -> None:
    """Add notices of loops, voltage-controlled buses and de-energised buses in the topology from `time_s` on."""
    ids = np.array(topology.feeder.labels)
    controller = checker.settings.controller
    when = checker.settings.moment(time_s)
    estimating = controller.arguments().get("sensitivities") in ("estimated", "ac") and topology.feeder.phases is None
    consequence = ", so the controller runs on rated sensitivities" if estimating else ""
    if len(topology.chords):
        loop = "–".join(map(str, _shorten(topology.loop(topology.chords[0]), 40)))
        others = f" and {len(topology.chords) - 1} more" if len(topology.chords) > 1 else ""
        checker.notice(f"from {when} the network is meshed (loop {loop}{others}){consequence}")
    if len(topology.regulated):
        checker.notice(f"from {when} generators hold the voltage at {_buses(ids[topology.regulated])}{consequence}")
    dead = ~topology.live & ~topology.feeder.terminal
    if dead.any():
        checker.notice(f"from {when} no substation feeds {_buses(ids[dead])}: dead, with NaN voltage")


def _shorten(buses: list[int | str], most: int) -> list[int | str]:
    return [*buses] if len(buses) <= most else [*buses[: most // 2], "…", *buses[-most // 2 :]]


def _buses(ids: np.ndarray) -> str:
    return f"bus {ids[0]}" if len(ids) == 1 else f"{len(ids)} buses ({', '.join(map(str, _shorten(ids.tolist(), 12)))})"


class _EventPlayer:
    """The player applies events one at a time, and keeps track of those that are in force."""

    def __init__(self, checker: Checker, grid: Networks, units: list[Placed]) -> None:
        self._checker = checker
        self._feeder = grid.rated
        self._new_lines = grid.new_lines
        self._members: dict[str, set[int]] = defaultdict(set)
        for index, placed in enumerate(units):
            self._members[placed.group].add(index)
            self._members[placed.unit.name].add(index)
        self._count = len(units)
        self._closed = grid.rated.closed
        self._outages: dict[KeyPath, set[int]] = {}
        self._load_steps: dict[KeyPath, Floats | float] = {}
        self._cut_off: dict[KeyPath, set[int] | None] = {}  # the units of each link outage; None for the whole link

    def state(self) -> EventState:
        """Return the state after the events played so far."""
        online = np.ones(self._count, dtype=bool)
        online[[index for out in self._outages.values() for index in out]] = False
        factor: Floats | float = 1.0
        for step in self._load_steps.values():
            factor = factor * step
        samples_pass = None not in self._cut_off.values()
        commands_pass = np.full(self._count, samples_pass)
        commands_pass[[index for units in self._cut_off.values() for index in units or ()]] = False
        return EventState(online, self._closed, factor, commands_pass, samples_pass)

    def play(self, path: KeyPath, event: _Event, ending: bool) -> tuple[str, str]:
        """Apply an event, or its end, and return its type and description."""
        if isinstance(event, Reconfigure):
            return event.type, self._reconfigure(path, event)
        if isinstance(event, LoadStep):
            return event.type, self._step_load(path, event, ending)
        if isinstance(event, LinkOutage):
            return self._cut_link(path, event, ending)
        members = self._units((*path, "der"), event.der)
        if isinstance(event, DerOutage) and not ending:
            self._outages[path] = members
            return event.type, f"{event.der} out"
        if ending:
            del self._outages[path]
        else:
            if members and not any(members & out for out in self._outages.values()):
                self._refuse_state((*path, "der"), f"{event.der} is not out at {event.at_s:g} s")
            self._outages = {cause: out - members for cause, out in self._outages.items()}
        return "der_return", f"{event.der} back"

    def _units(self, path: KeyPath, name: str) -> set[int]:
        """Return the positions of the units with this name, which for a `spread` are several."""
        written = self._checker.document.data.get("ders")
        declared = (
            [str(der.get("name")) for der in written if isinstance(der, dict)] if isinstance(written, list) else []
        )
        if name not in self._members and name not in declared:
            self._checker.refuse(path, f'no unit is named "{name}"{suggest(name, [*self._members, *declared])}')
        return self._members.get(name, set())

    def _cut_link(self, path: KeyPath, event: LinkOutage, ending: bool) -> tuple[str, str]:
        link = f"link to {', '.join(event.ders)}" if event.ders else "link"
        if ending:
            del self._cut_off[path]
            return "link_return", f"{link} back"
        named = [self._units((*path, "ders", index), name) for index, name in enumerate(event.ders or ())]
        self._cut_off[path] = set().union(*named) if named else None
        return event.type, f"{link} down"

    def _step_load(self, path: KeyPath, event: LoadStep, ending: bool) -> str:
        if ending:
            del self._load_steps[path]
            return f"load ×{event.factor:g} ends"
        if event.buses is None:
            self._load_steps[path] = event.factor
        else:
            buses = [at for bus in event.buses for at in self._checker.buses(self._feeder, (*path, "buses"), bus)]
            self._load_steps[path] = np.where(np.isin(np.arange(self._feeder.n_buses), buses), event.factor, 1.0)
        return f"load ×{event.factor:g}"

    def _reconfigure(self, path: KeyPath, event: Reconfigure) -> str:
        closed = self._closed.copy()
        self._closed = closed
        for index, pair in enumerate(event.open):
            branches = self._branches((*path, "open", index), pair, "")
            if len(branches) and not closed[branches].any():
                self._refuse_state(
                    (*path, "open", index), f"line {pair[0]}–{pair[1]} is already open at {event.at_s:g} s"
                )
            closed[branches] = False
        for index, closing in enumerate(event.close):
            pair = closing.buses
            place = (*path, "close", index)
            branches = self._branches(place, pair, f"; to add one, write {{buses: {pair}, r_ohm: 0.5, x_ohm: 0.5}}")
            if len(branches) and closing.r_ohm is not None and closing.x_ohm is not None:
                line = self._new_lines.get(new_line(pair, closing.r_ohm, closing.x_ohm))
                if line is None:
                    self._checker.refuse(place, "a new line joins whole buses; name them without their nodes")
                branches = self._feeder.whole_lines([] if line is None else [line])
            else:
                original = np.setdiff1d(branches, self._feeder.whole_lines(list(self._new_lines.values())))
                if len(original):
                    branches = original
            if len(branches) and closed[branches].all():
                self._refuse_state(place, f"line {pair[0]}–{pair[1]} is already closed at {event.at_s:g} s")
            closed[branches] = True
        moves = [("open", pair) for pair in event.open] + [("close", closing.buses) for closing in event.close]
        return ", ".join(f"{verb} {one}–{other}" for verb, (one, other) in moves)

    def _branches(self, path: KeyPath, pair: list[int | str], hint: str) -> Ints:
        """Return the branches between a pair of buses. If there is none, refuse the event with `hint`."""
        feeder = self._feeder
        if not all([self._checker.has_bus(feeder, path, bus) for bus in pair]):  # noqa: C419 (note both buses)
            return np.zeros(0, dtype=np.int64)
        branches = feeder.branches_between(*pair)
        if len(branches) == 0:
            ends = np.column_stack([feeder.from_bus, feeder.to_bus])
            own = feeder.named(pair[0])
            others = sorted(set(map(feeder.site_label, np.setdiff1d(ends[np.isin(ends, own).any(axis=1)], own))))
            neighbours = f"bus {pair[0]} has lines to {', '.join(map(str, others)) or 'no other'}"
            self._checker.refuse(path, f"no line joins buses {pair[0]} and {pair[1]} ({neighbours}){hint}")
        elif (feeder.kind[branches] == BranchKind.WINDING).any():
            self._checker.refuse(path, "events cannot switch a three-winding transformer")
        return branches

    def _refuse_state(self, path: KeyPath, cause: str) -> None:
        """Refuse an event that conflicts with the state, unless an invalid earlier event may be the cause."""
        if "events" not in self._checker.broken:
            self._checker.refuse(path, cause)
