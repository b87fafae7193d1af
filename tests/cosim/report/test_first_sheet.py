"""What a report shows first, and whether it draws the feeder as a map."""

import re

import numpy as np
import pandapower as pp
import pytest

from cosim.report.page import write_report
from cosim.report.side_by_side import views_of
from cosim.report.table import short_table
from tests.cosim.topics.test_limits import FOR_THE_LIMITS, STEADY, pv, star

KEYS = STEADY | FOR_THE_LIMITS | star((8, 400, 1), (0.5, 40, 800)) | {"ders": [pv(1, 1100)]}


@pytest.mark.parametrize(("sensitivities", "has_lists"), [("ac", True), ("estimated", False)])
def test_assets_and_customers_come_before_a_linear_model_that_is_not_used(run, tmp_path, sensitivities, has_lists):
    result = run("normal", 12, KEYS | {"controller.sensitivities": sensitivities})
    write_report([result], [result.figures(0)], tmp_path / "page.html")
    first, linear, _ = (tmp_path / "page.html").read_text(encoding="utf-8").partition("Linear against AC voltage")
    assert linear and bool(re.search(r">line 0-2 \(also with no DER\)</td>\s*<td[^>]*>116%", first)) == has_lists
    assert (">PV1</td>" in first) == has_lists


def test_voltage_and_loading_have_a_row_each(run):
    result = run("normal", 12, KEYS | {"controller.type": "none"})
    cells = {label: cell for label, (cell,) in short_table([result.figures(0)])}
    loading = 100 * result.array("line/current_a", -1)[1] / 40
    assert cells["worst voltage"] == f"{result.array('bus/v_ac_pu', -1)[1]:.4f} p.u. (bus 1)"
    assert cells["highest loading"] == f"{loading:.1f}% (line 0-2)"


@pytest.mark.parametrize(("located", "is_map"), [(12, True), (4, False)])
def test_a_feeder_whose_primary_buses_have_coordinates_is_a_map(run, located, is_map):
    """Each primary bus has two services with no coordinates, so most of all buses have none."""
    net = pp.create_empty_network()
    for number in range(12):
        pp.create_bus(net, 20, geodata=(number, number**2) if number < located else None)
    pp.create_ext_grid(net, 0)
    for bus in range(1, 12):
        pp.create_line_from_parameters(net, bus - 1, bus, 1, 0.1, 0.1, 0, 0.2)
        for _ in range(2):
            service = pp.create_bus(net, 0.4)
            pp.create_transformer(net, bus, service, "0.25 MVA 20/0.4 kV")
            pp.create_load(net, service, 0.01)
    result = run("normal", 0.04, {"grid.source": net, "ders": [], "controller.type": "none"})
    (view,) = views_of([result], [result.figures(0)], 100)
    assert view.drawing.is_map == is_map
    if is_map:
        y = view.diagram(np.arange(0)).y[:12]
        np.testing.assert_allclose(y - y[0], np.arange(12) ** 2)
