"""Results that others have published, on networks built from the figures that they state."""

import numpy as np
import pandapower as pp
import pytest

import cosim
from tests.support import constant

pytestmark = pytest.mark.usefixtures("in_scratch")

#: The three buses of Paulo Radatz's HostingCapacity_OpenDSS. The lines have the engine's default impedances.
THREE_BUSES = """\
New Circuit.three bus1=a basekv=12.47 pu=1.04 model=ideal
New Line.first bus1=a bus2=b units=km length=10 normamps=800
New Line.second bus1=b bus2=c units=km length=10 normamps=400
New Load.middle bus1=b kv=12.47 kw=5000 pf=1 vminpu=0.8 vmaxpu=1.2
New Load.end like=middle bus1=c
Set VoltageBases=[12.47]
CalcVoltageBases
"""
STEP_KW = 100  # of the published search


def settled(grid, unit, **sections):
    written = {"grid": grid, "time": {"settle": True, "step_s": 60}, "ders": [{"name": "pv", "type": "pv"} | unit]}
    return cosim.run(cosim.load_scenario(written | constant(1, 1, 1) | sections))


def test_pc_finds_the_optimum_of_grid_feedback_optimizer():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [10, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(net, 0, 1, 0.04, 10, 0.4, 2.5, 10, pfe_kw=0, i0_percent=0)
    pp.create_line_from_parameters(net, 1, 2, 1, 0.25, 0.2, c_nf_per_km=10_000, max_i_ka=0.05)
    pp.create_load(net, 2, 0.01, 0.002)
    objective = {"cost_p": 1, "cost_q": 0.1, "gamma": 0, "max_loading": 0.999}
    unit = {"bus": 2, "rating_kw": 60, "capability": "circle"}
    result = settled({"source": net}, unit, objective=objective, controller={"sensitivities": "ac"})
    assert result.array("der/p_kw", -1)[0] == pytest.approx(45.998, abs=0.01)
    assert result.array("der/q_kvar", -1)[0] == pytest.approx(-2.964, abs=0.01)


@pytest.mark.parametrize(("load", "by_voltage_kw", "by_rating_kw"), [(0.3, 3700, 10_900), (1, 9100, 14_300)])
def test_the_hosting_capacities_of_three_buses(tmp_path, load, by_voltage_kw, by_rating_kw):
    script = tmp_path / "three.dss"
    script.write_text(THREE_BUSES)

    def capacity_kw(series, limit, near_kw):
        """Where the series' highest value meets the limit, between two runs a step apart."""
        grid = {"source": str(script), "load_scale": load}
        sizes_kw = [near_kw, near_kw + STEP_KW]
        runs = [settled(grid, {"bus": "c", "rating_kw": kw}, controller={"type": "none"}) for kw in sizes_kw]
        highest = [np.nanmax(run.array(series)) for run in runs]
        return np.polyval(np.polyfit(highest, sizes_kw, 1), limit)

    assert by_voltage_kw <= capacity_kw("bus/v_ac_pu", 1.05, by_voltage_kw) < by_voltage_kw + STEP_KW
    assert by_rating_kw <= capacity_kw("line/current_a", 400, by_rating_kw) < by_rating_kw + STEP_KW
