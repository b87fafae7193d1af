"""Seeded scripts, read by us and by the plain engine from the same untouched text."""

import pytest

from grid_models.ac.opendss.engine import Script
from tests.opendss_support import PlainEngine, network
from tests.script_generator import Feeder, Writer, plain_text

SEEDS = 15


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("written", ["plainly", "in any way"])
def test_the_base_case_is_the_engines(tmp_path, monkeypatch, written, seed):
    monkeypatch.setattr(Script, "dry_run", lambda script: None)  # for speed; the plain engine runs it here anyway
    items, path = Feeder(seed).items(), tmp_path / "made.dss"
    path.write_bytes((plain_text(items) if written == "plainly" else Writer(seed).text(items)).encode())
    ours, theirs = network(path), PlainEngine(path)
    feeder = ours.to_feeder(1.0)
    flow = ours.plant(feeder, "fast", 1).solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)
    assert flow.voltage == pytest.approx(theirs.voltages(feeder.bus_name), abs=1e-7)
    assert 1000 * flow.source_p == pytest.approx(-theirs.circuit.TotalPower[0], abs=0.01)
    assert ours.notices() == []
