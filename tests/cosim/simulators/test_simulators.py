import numpy as np
import pytest

import cosim
from cosim.running.world import new_world
from cosim.simulators import SIM_CONFIG, add_loop
from cosim.simulators.base import TickSimulator, model_description, received

HEARD = []


class Neighbour(TickSimulator):
    """Sends a number, and notes what it is sent."""

    def __init__(self):
        super().__init__({"Neighbour": model_description([], ["number", "heard"])})
        self.set_clock(0.01, 0.02)

    def create(self, num, model):
        return [{"eid": "it", "type": model}]

    def tick(self, tick, inputs):
        HEARD.extend([received(inputs, "it", "heard")] if inputs else [])

    def get_data(self, outputs):
        return {"it": {"number": 40.0}}


def test_other_components_set_a_load_and_a_setpoint_and_read_a_voltage(run, tmp_path):
    scenario = cosim.load_scenario("normal", {"time.duration_s": 0.2})
    with new_world(SIM_CONFIG | {"Neighbour": {"python": f"{__name__}:Neighbour"}}, 0.01) as world:
        loop = add_loop(world, scenario, tmp_path / "run.h5")
        speaker, listener = (world.start("Neighbour").Neighbour() for _ in range(2))
        world.connect(speaker, loop.profiles.Bus(bus=17), ("number", "extra_load_kw"))
        world.connect(speaker, loop.grid.Unit(name="ESS31"), ("number", "setpoint_kw"))
        world.connect(loop.grid.Bus(bus=17), listener, ("v_pu", "heard"))
        with pytest.raises(cosim.InputError, match='did you mean "ESS31"'):
            loop.grid.Unit(name="ESS13")
        world.run(20, print_progress=False)
    with cosim.open_result(tmp_path / "run.h5") as result:
        np.testing.assert_allclose(result["bus/load_kw"][17] - run("normal", 0.2)["bus/load_kw"][17], 40)
        np.testing.assert_allclose(result["der/p_kw"]["ESS31"], 40)
        np.testing.assert_array_equal(result["bus/v_ac_pu"][17], HEARD)
