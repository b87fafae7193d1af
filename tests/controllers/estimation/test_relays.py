"""The controller's model of the regulators' relays, against where the plant's own relays bring the taps."""

import numpy as np
import pytest

from controllers.estimation.relays import RelayModel
from cosim.loop.messages import from_json, to_json
from grid_models.linear.choice import tangent_model
from grid_models.network.devices import net_injection
from grid_models.network.topology import Topology
from tests.harm import Run
from tests.support import constant

LINE = "r1=2 x1=3 r0=2 x0=3 c1=0 c0=0 length=1"
REGULATOR = "kvs=(12.47,12.47) kvas=(9000,9000) xhl=0.01 %loadloss=0.001"
SCRIPT = f"""
    New Circuit.c basekv=12.47 bus1=a pu=1.0 r1=0.3 x1=2 r0=0.3 x0=2
    New Transformer.first buses=(a, b) {REGULATOR}
    New RegControl.first transformer=first winding=2 vreg=121 band=1 ptratio=60 ctprim=300 {{compensation}}
    New Line.near bus1=b bus2=c {LINE}
    New Transformer.second buses=(c, d) {REGULATOR}
    New RegControl.second transformer=second winding=2 vreg=123 band=1 ptratio=60 delay=45
    New Line.far bus1=d bus2=e {LINE}
    New Load.near bus1=c kv=12.47 kw=900 pf=0.9
    New Load.far bus1=e kv=12.47 kw=500 pf=0.95
    Set voltagebases=[12.47]
    Calcvoltagebases
"""
BAND_PU = 1 / 120


def settled(folder, compensation, sun):
    pytest.importorskip("dss")
    (script := folder / "regulated.dss").write_text(SCRIPT.format(compensation=compensation))
    keys = {
        "time": {"settle": True, "step_s": 3600, "duration_s": 3600},
        "grid": {"source": str(script), "controls": "active"},
        "ders": [{"name": "farm", "type": "pv", "bus": "e", "rating_kw": 2000}],
        "controller": {"type": "none"},
    }
    return Run(keys | constant(sun, 0, 1))


def model_at(run):
    """Return the model at a run's state, and its outputs there."""
    setup, state = run.scenario.setup, run.states[0]
    model = tangent_model(Topology(setup.feeder.at_taps(state.taps), setup.feeder.closed), flows=True)
    p, q = net_injection(setup.fleet.bus, state.p, state.q, state.now.load_p, state.now.load_q)
    model.follow(p, q)
    return model, model.predict(p, q)


@pytest.mark.parametrize("compensation", ["", "r=8 x=3", "r=2 x=12"])
@pytest.mark.parametrize(("before", "after"), [(0, 1), (1, 0)])
def test_it_foresees_the_taps_of_two_regulators_in_a_row(tmp_path, compensation, before, after):
    first, then = (settled(tmp_path, compensation, sun) for sun in (before, after))
    setup = from_json(to_json(first.scenario.setup))  # as a controller in another process gets it
    model, outputs = model_at(first)
    relays = RelayModel(setup)
    relays.learn(model, outputs, 0.0)
    assert abs(relays.answer(0 * outputs)).max() < 1e-3  # at rest, each relay's compensated voltage is in its band

    change = model.rise(setup.fleet.bus, np.append(then.states[0].p - first.states[0].p, 0.0))
    nodes = ~setup.feeder.terminal
    unanswered = then.states[0].v_ac - first.states[0].v_ac - change[model.outputs.voltages]
    assert abs(unanswered[nodes]).max() > 2 * BAND_PU
    assert abs(unanswered - relays.answer(change))[nodes].max() < BAND_PU


def test_a_relay_that_rests_is_believed_rather_than_its_records(tmp_path):
    run = settled(tmp_path, "", 0)
    model, outputs = model_at(run)
    outputs[model.outputs.voltages] += 0.02  # as voltmeters that read high would have it
    relays = RelayModel(run.scenario.setup)
    relays.learn(model, outputs, 0.0)
    assert relays.answer(0 * outputs).min() < -0.01
    relays.learn(model, outputs, 60.0)
    assert abs(relays.answer(0 * outputs)).max() < 1e-9


def test_a_relay_that_the_records_cannot_describe_is_taken_to_hold_its_sampled_voltage(tmp_path):
    run = settled(tmp_path, "ldc_z=5", 0)
    assert np.isnan(run.scenario.setup.relays.r_ohm).tolist() == [True, False]
    model, outputs = model_at(run)
    relays = RelayModel(run.scenario.setup)
    relays.learn(model, outputs, 0.0)
    assert abs(relays.answer(0 * outputs)).max() < 1e-3
