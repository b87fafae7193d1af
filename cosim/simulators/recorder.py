"""The archive's writer as a mosaik simulator."""

from pathlib import Path
from typing import Any

from cosim.loop.messages import from_json
from cosim.loop.recording import Recording
from cosim.scenario.load import as_scenario
from cosim.simulators.base import TickSimulator, model, received


class RecorderSimulator(TickSimulator):
    """`Recorder` takes `state` and `decision`. Its `output` is a new path, or a `Recording` that the caller ends."""

    def __init__(self) -> None:
        super().__init__({"Recorder": model([], ["state", "decision"])})
        self._owns_recording = False

    def init(self, sid: str, time_resolution: float = 1.0, **params: Any) -> Any:
        scenario, output = as_scenario(params["scenario"]), params["output"]
        self.set_clock(time_resolution, scenario.settings.time.step_s)
        self._recording = output if isinstance(output, Recording) else Recording(scenario, Path(output))
        self._owns_recording = self._recording is not output
        return self.meta

    def create(self, num: int, model: str, **params: Any) -> list[Any]:
        return [{"eid": "recorder", "type": model}]

    def setup_done(self) -> None:
        self._recording.start_clock()

    def tick(self, tick: int, inputs: Any) -> None:
        self._recording.add(received(inputs, "recorder", "state"), from_json(received(inputs, "recorder", "decision")))

    def finalize(self) -> None:
        if self._owns_recording:
            self._recording.finish()
