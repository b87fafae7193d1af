"""This module defines the quasi-static time series (QSTS) that a script asks for itself, with `Set mode` and `Solve`.

`Script.commands` leaves the mode out, so each `Solve` among them is a snapshot. This module recovers the rest: the
state from which the script's series starts, its step, and its control mode.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from grid_models.ac.opendss.engine import Engine, Script, ScriptCommand

#: How the commands that set the solution mode and the control mode begin, as the script's reader writes them.
_SET_MODE = "set mode="
_SET_CONTROL_MODE = "set controlmode="
#: The solution mode that solves one moment, and no time series.
_SNAPSHOT = "snapshot"
#: The beginnings of commands that change no power flow, and so may stand between the parts of one series.
_HARMLESS = (
    *(f'{verb} "{kind}.' for verb in ("new", "edit") for kind in ("monitor", "energymeter")),
    *(f"set {option}=" for option in ("voltagebases", "tolerance", "maxiterations", "maxcontroliter")),
    "calcvoltagebases",
)


@dataclass(frozen=True, eq=False)
class ScriptQsts:
    """A script's own series is the last that it solves, or else the one that it sets up for its user's `Solve`."""

    mode: str  #: yearly, daily or duty
    step_s: float
    control_mode: str  #: in lower case, such as static, time or off
    is_solved: bool  #: whether the script has the `Solve` itself
    is_last: bool  #: whether no change of the circuit or of the options follows its beginning
    start: Script  #: the script with only those snapshots that come before its first series
    changed_at: str  #: the place, if any, at which it changes the circuit or the clock after a series has begun


def script_qsts(script: Script) -> ScriptQsts | None:
    """Return the script's series, or None if it has only snapshots."""
    if not script.clock_commands:
        return None
    tracker = _ModeTracker()
    start = []
    for command, is_of_clock in _in_order(script):
        if command.text.startswith('new "circuit.'):
            tracker = _ModeTracker()
        if tracker.take(command) and not is_of_clock:
            start.append(command)
    is_solved = bool(tracker.solved_mode)
    mode = tracker.solved_mode or tracker.mode
    if mode == _SNAPSHOT:
        return None

    probe = Engine()  # each mode brings its own step and control mode, which later options may replace
    options = tracker.solved_options if is_solved else tracker.options
    probe.load(Script(script.file, [ScriptCommand("new circuit.probe", script.file), *options]))
    return ScriptQsts(
        mode=mode,
        step_s=probe.solution.StepSize,
        control_mode=probe.control_mode(),
        is_solved=is_solved,
        is_last=not (tracker.changed_at or tracker.reset_at),
        start=replace(script, commands=start),
        changed_at=tracker.changed_at,
    )


def with_commands(script: Script, texts: Sequence[str]) -> Script:
    """Return the script with more commands: before the `Solve` that begins its series, or else at its end."""
    added = [ScriptCommand(text, script.file) for text in texts]
    tracker = _ModeTracker()
    place = len(script.commands)
    index = 0
    for command, is_of_clock in _in_order(script):
        if command.text.startswith('new "circuit.'):
            tracker = _ModeTracker()
            place = len(script.commands)
        had_begun = bool(tracker.solved_mode)
        tracker.take(command)
        if tracker.solved_mode and not had_begun:
            place = index
        index += not is_of_clock
    if tracker.changed_at:  # the script edits its circuit later on, and must not undo them
        place = len(script.commands)
    return replace(
        script,
        commands=[*script.commands[:place], *added, *script.commands[place:]],
        clock_commands={at + len(added) * (at > place): each for at, each in script.clock_commands.items()},
    )


def _in_order(script: Script) -> Iterator[tuple[ScriptCommand, bool]]:
    """Yield all commands as the script has them, each with whether it is one of `clock_commands`."""
    for index in range(len(script.commands) + 1):
        for command in script.clock_commands.get(index, ()):
            yield command, True
        if index < len(script.commands):
            yield script.commands[index], False


class _ModeTracker:
    """The tracker follows the engine's solution mode through the commands for one circuit."""

    def __init__(self) -> None:
        self.mode = _SNAPSHOT
        self.options: list[ScriptCommand] = []  #: those so far that set the mode, the step or the control mode
        self.solved_mode = ""  #: of the last `Solve` that was no snapshot
        self.solved_options: list[ScriptCommand] = []  #: as they stood then
        self.changed_at = ""
        self.reset_at = ""  #: the place of the first option since a series began

    def take(self, command: ScriptCommand) -> bool:
        """Take in the next command, and tell whether it belongs to the circuit from which the series starts."""
        text = command.text
        has_begun = bool(self.solved_mode)
        if text.startswith(_SET_MODE):
            self.mode = text.removeprefix(_SET_MODE)
        if text.startswith((_SET_MODE, _SET_CONTROL_MODE, "set stepsize=")):
            self.options.append(command)
            if has_begun:
                self.reset_at = self.reset_at or command.place
            return not has_begun
        if text == "solve":
            if self.mode != _SNAPSHOT:
                self.solved_mode = self.mode
                self.solved_options = list(self.options)
                self.changed_at = self.changed_at or self.reset_at
            return not self.solved_mode
        if has_begun and not text.startswith(_HARMLESS):
            self.changed_at = self.changed_at or command.place
        return True
