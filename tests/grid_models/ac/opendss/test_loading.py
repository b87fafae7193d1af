"""Loadings are the engine's `PDElements.AllPctNorm`."""

import numpy as np
import pytest

import cosim
from tests.opendss_support import PlainEngine, network, write

GENERATED_SCRIPTS = 8


def loadings(path):
    """Of each element that has a rating [%]."""
    read = network(path)
    feeder = read.to_feeder(1.0)
    flow = read.plant(feeder, "fast", 1).solve(-feeder.load_p, -feeder.load_q, feeder.load_p, feeder.load_q)
    percent = np.maximum.reduceat(100 * flow.current / feeder.rating, feeder.phases.first_branches)
    return {name: value for name, value in zip(feeder.phases.element_name, percent, strict=True) if np.isfinite(value)}


def generated(rng):
    def rated():
        return f"normhkva={rng.uniform(50, 900)}" if rng.random() < 0.6 else ""

    def conns(count):
        return " ".join(rng.choice(["wye", "delta"], count))

    def load(bus, kv, most_kw):
        return f"New Load.{bus.replace('.', '_')} bus1={bus} phases=1 conn=delta kv={kv} kw={rng.uniform(1, most_kw)}"

    return f"""
        New Linecode.c r1=0.2 x1=0.3 c1=300 c0=200 units=km normamps={rng.uniform(50, 300)}
        New Line.coded bus1=a bus2=b linecode=c length=3 units=km
        New Reactor.series bus1=b bus2=c r=0.1 x=1 normamps={rng.uniform(50, 300)}
        New Reactor.twin like=series bus1=c bus2=d
        New Transformer.two buses=[d e] conns=[{conns(2)}] kvs=[12.47 0.48] kvas=[500 500] {rated()}
        ~ taps=[{rng.uniform(0.95, 1.05)} {rng.uniform(0.95, 1.05)}] %imag=1
        New Transformer.backwards buses=[f d] conns=[wye delta] kvs=[0.48 12.47] kvas=[300 300] {rated()}
        New Transformer.three windings=3 buses=[d g h] conns=[{conns(3)}] kvs=[12.47 0.416 0.48] kvas=[500 300 200]
        ~ {rated()}
        New XfmrCode.split phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 {rated()}
        New Transformer.split xfmrcode=split buses=[d.2 i.1.0 i.0.2]
        New Transformer.across phases=1 buses=[d.1.3 j.1] conns=[delta wye] kvs=[12.47 0.277] kvas=[75 75] {rated()}
        New AutoTrans.auto phases=3 windings=2 buses=[d k] conns=[s w] kvs=[12.47 0.48] kvas=[900 900] xhx=3 {rated()}
        New Load.j bus1=j.1 phases=1 kv=0.277 kw=30
        New Load.i bus1=i.1 phases=1 kv=0.12 kw=9
        {load("i.1.2", 0.24, 30)}
        {load("g.2.3", 0.416, 90)}
    """ + "\n".join(load(f"{bus}.{pair}", 0.48, 90) for bus in "efhk" for pair in ("1.2", "3.1"))


@pytest.mark.parametrize("seed", range(GENERATED_SCRIPTS))
def test_generated_scripts(tmp_path, seed):
    path = write(tmp_path, generated(np.random.default_rng(seed)))
    elements, expected = PlainEngine(path).circuit.PDElements, {}
    for name, first_end, any_end in zip(
        elements.AllNames, elements.AllPctNorm(), elements.AllPctNorm(True), strict=True
    ):
        expected[name.lower()] = any_end if name.startswith("Line.") else first_end
    del expected["line.one"]  # which states no rating
    assert loadings(path) == pytest.approx(expected, abs=1e-3)


def test_normhkva_is_a_transformers_rating(tmp_path):
    (path := tmp_path / "feeder.dss").write_text("""
        New Circuit.t bus1=src basekv=12.47 pu=1.0 MVAsc3=2000 MVAsc1=2000
        New Line.a bus1=src bus2=b r1=0.6 x1=0.9 r0=1.2 x0=2.4 c1=0 c0=0 length=5 units=km
        New Transformer.t buses=[b c] kvs=[12.47 12.47] kvas=[1000 1000] xhl=2 normhkva=600
        New Load.l bus1=c kv=12.47 kw=800 kvar=0 vminpu=0.8 vmaxpu=1.2
        Set VoltageBases=[12.47]
        CalcVoltageBases""")
    assert loadings(path) == pytest.approx({"transformer.t": 136.0}, abs=0.05)


def test_the_controller_holds_a_transformer_at_the_engines_rating(tmp_path):
    transformer = "New Transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 0.48] kvas=[500 500] xhl=3 normhkva=300"
    path = write(tmp_path, transformer)
    scenario = {
        "time": {"duration_s": 900, "step_s": 900, "settle": True},
        "grid": {"source": str(path), "base_mva": 1},
        "ders": [{"name": "roof", "type": "pv", "bus": "b.1", "rating_kw": 400}],
        "profiles": {"pv": {"type": "constant", "value": 1}, "load": {"type": "constant"}},
        "objective": {"gamma": 0, "max_loading": 1, "v_max_pu": 1.1},
    }
    with cosim.run(scenario, tmp_path / "run.h5") as result:
        p_kw, q_kvar = result.array("der/p_kw", 0)[0], result.array("der/q_kvar", 0)[0]
    engine = PlainEngine(path)
    engine.run(f"new generator.roof bus1=b.1 phases=1 kv=0.277 kw={p_kw} kvar={q_kvar} vmaxpu=1.2")
    engine.solve()
    elements = engine.circuit.PDElements
    assert elements.AllPctNorm()[elements.AllNames.index("Transformer.t")] == pytest.approx(100, abs=0.3)
