"""This package makes the parts of the control loop into simulators of mosaik, the co-simulation framework.

They are thin adapters around `cosim.loop`, and hold no physics. Through them a controller can be in another process,
and users can connect simulators of their own.

    profiles.py           PV, wind and load at each tick
    grid.py               the plant: the feeder's AC power flow, with its DERs and sensors
    controller.py         the controller
    recorder.py           the archive's writer
    wiring.py             `add_loop`, which starts and connects the four
    base.py               what they share
    mosaik_internals.py   the few private parts of mosaik that are needed

docs/reference/python.md lists their entities and attributes.
"""

from cosim.simulators.controller import ControllerSimulator
from cosim.simulators.grid import GridSimulator
from cosim.simulators.profiles import ProfileSimulator
from cosim.simulators.recorder import RecorderSimulator
from cosim.simulators.wiring import SIM_CONFIG, Loop, add_loop

__all__ = [
    "SIM_CONFIG",
    "ControllerSimulator",
    "GridSimulator",
    "Loop",
    "ProfileSimulator",
    "RecorderSimulator",
    "add_loop",
]
