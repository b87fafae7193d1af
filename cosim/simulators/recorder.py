"""This module makes the archive's writer a mosaik simulator.

It steps last in each tick, and hands the plant's true state and the controller's decision to a `Recording`.
"""

from pathlib import Path
from typing import Any

from cosim.loop.messages import from_json
from cosim.loop.recording import Recording
from cosim.scenario.load import as_scenario
from cosim.simulators.base import TickSimulator, model_description, received


class RecorderSimulator(TickSimulator):
    """Its one model, `Recorder`, takes the plant's `state` and the controller's `decision`."""

    def __init__(self) -> None:
        super().__init__({"Recorder": model_description([], ["state", "decision"])})
        self._owns_recording = False

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        """Open the archive, and return the simulator's metadata.

        Args:
            sid: mosaik's ID of this simulator.
            time_resolution: the world's time step [s].
            params: the `scenario`, and the `output`: the path of a new archive, or a `Recording` that the caller ends.
        """
        scenario = as_scenario(params["scenario"])
        output = params["output"]
        self.set_clock(time_resolution, scenario.settings.time.step_s)
        self._recording = output if isinstance(output, Recording) else Recording(scenario, Path(output))
        self._owns_recording = self._recording is not output
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        """Return the one `Recorder` entity."""
        return [{"eid": "recorder", "type": model}]

    def setup_done(self) -> None:
        """Start timing the loop, now that the world is built."""
        self._recording.start_clock()

    def tick(self, tick: int, inputs: Any) -> None:
        """Record the tick."""
        state = received(inputs, "recorder", "state")
        decision = from_json(received(inputs, "recorder", "decision"))
        self._recording.add(state, decision)

    def finalize(self) -> None:
        """Finish the archive, unless the caller gave the recording and so does that."""
        if self._owns_recording:
            self._recording.finish()
