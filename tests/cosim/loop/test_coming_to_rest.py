"""Rows that round-off, or a corner in a load's model, could keep from coming to rest."""

import numpy as np
import pytest

from cosim.loop.settling import MOST_ROUNDS_IF_TOLD, EquilibriumTest
from tests.support import constant

UNEARTHED = """
    New Circuit.c basekv=4.16 bus1=a pu=1.03
    New Line.l bus1=a bus2=b r1=0.3 x1=0.6 r0=0.6 x0=1.8 length=2
    New Line.s bus1=b bus2=c switch=yes r1=1e-3 r0=1e-3 x1=0 x0=0 c1=0 c0=0 length=0.001
    New Transformer.t buses=[c d] conns=[delta delta] kvs=[4.16 0.48] kvas=[150 150] xhl=2.72 %rs=[0.635 0.635]
    New Load.l bus1=b.1 phases=1 kv=2.4 kw=100 kvar=30
    Set voltagebases=[4.16 0.48]
    Calcvoltagebases
"""


@pytest.mark.parametrize("rating_kw", [180, 200, 260])
def test_a_rating_binds_in_peace_behind_a_transformer_with_no_earth(run, tmp_path, rating_kw):
    pytest.importorskip("dss")
    (script := tmp_path / "feeder.dss").write_text(UNEARTHED)
    behind = {"name": "behind", "type": "pv", "bus": "d", "connection": "delta", "rating_kw": rating_kw}
    beside = {"name": "beside", "type": "pv", "bus": "b.2", "rating_kw": 80}
    scenario = {"extends": "utility", "grid": {"source": str(script)}, "ders": [behind, beside], **constant(1, 0, 1)}
    result = run(scenario, 3, {"record.reference": False})
    loading = result.array("line/current_a")[-20:] / result.array("line/rating_a")
    assert np.nanmax(loading, axis=1) == pytest.approx(1, abs=1e-4)
    assert np.ptp(result.array("der/q_kvar")[-20:], axis=0).max() < 0.002 * rating_kw


@pytest.mark.parametrize(
    ("swing_pu", "final", "settled"), [(3e-5, True, True), (3e-5, False, False), (1e-4, True, False)]
)
def test_final_answers_that_circle_closely_are_at_rest(swing_pu, final, settled):
    settling, power, rounds = EquilibriumTest(np.ones(1), period_s=1.0), np.zeros(1), 1
    settling.begin(np.ones(1), power, power)
    while not settling.is_over(np.ones(1) + swing_pu * (rounds % 2), power, power, final):
        rounds += 1
    assert (rounds, settling.settled) == (MOST_ROUNDS_IF_TOLD, settled)
