"""A worker does once what its runs have in common, and gives the numbers of runs that share nothing."""

import io

import h5py
import numpy as np

import cosim
from cosim.profiles.stochastic import SolarModel
from cosim.studies.runs import pack
from cosim.studies.worker import work
from grid_models.ac.opendss.engine import Engine

SETTLED = {"time": {"start": "09:00", "duration_s": 3600, "step_s": 600, "settle": True}, "controller.type": "droop"}
SWITCHING = {"at_s": 1200, "type": "reconfigure", "open": [["mill", "fork"]], "close": [["School", "ridge"]]}


def test_later_runs_compile_no_circuit_draw_no_weather_and_equal_plain_runs(tmp_path, monkeypatch):
    keys = SETTLED | {"events": [SWITCHING], "record.reference": False}
    first, later = (cosim.load_scenario("unbalanced", keys | {"grid.der_scale": scale}) for scale in (2, 0.7))
    with cosim.run(later, tmp_path / "plain.h5") as plain:
        expected = {name: plain.array(name) for name in ("bus/v_ac_pu", "der/available_kw", "tap/position")}
    assert work(pack(first, {}, {}), cosim.__version__).failure is None

    with monkeypatch.context() as patch:
        patch.delattr(Engine, "load")
        patch.setattr(SolarModel, "noise", None)
        outcome = work(pack(later, {}, {}), cosim.__version__)
    assert outcome.failure is None
    assert outcome.figures.audit.count >= 4  # at the start, and after the switching
    with h5py.File(io.BytesIO(outcome.archive)) as archive:
        for name, values in expected.items():
            np.testing.assert_array_equal(archive[name], values)

    other_seed = work(pack(cosim.load_scenario("unbalanced", keys | {"seed": 2}), {}, {}), cosim.__version__)
    with h5py.File(io.BytesIO(other_seed.archive)) as archive:
        assert not np.allclose(0.7 * archive["der/available_kw"][()], expected["der/available_kw"])
