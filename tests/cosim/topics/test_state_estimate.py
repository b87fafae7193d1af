import numpy as np
import pandas as pd
import pytest

from cosim.report.export import export
from tests.support import charts_of

BELIEVED = "Believed against true voltages"


@pytest.fixture(scope="module")
def ratios_off(run):
    return run("overvoltage", 3, {"controller.sensitivities": "ac", "grid.ratio_sigma": 0.2, "record.reference": False})


def charts(result):
    return {title: own for title, (own,) in charts_of([result], [result.figures(0)], 1500).items()}


def drawn(chart):
    return {trace["name"]: trace for trace in chart.choices[0][1]}


def test_r_is_drawn_and_exported_as_it_was_estimated(ratios_off, tmp_path):
    export(ratios_off, tmp_path)
    lines, closed = pd.read_csv(tmp_path / "lines.csv"), ratios_off.array("line/closed", -1)
    assert np.ptp((lines.r_estimate_ohm / lines.r_rated_ohm) / (lines.x_estimate_ohm / lines.x_rated_ohm)) > 0.1
    for part, matrix, chart in zip("rx", "AB", charts(ratios_off)["Estimated against true lines"], strict=True):
        estimate = ratios_off.array(f"line/{part}_estimate_ohm", -1)
        np.testing.assert_allclose(lines[f"{part}_estimate_ohm"], estimate)
        np.testing.assert_array_equal(drawn(chart)["estimated"]["y"], estimate[closed])
        np.testing.assert_allclose(drawn(chart)["true"]["y"], lines[f"{part}_ohm"][closed])
        table = pd.read_csv(tmp_path / f"sensitivity_{matrix}_estimated.csv", index_col="bus")
        assert table.loc[17, "17"] == pytest.approx(estimate[:17].sum() / 12.66**2)  # the trunk, on a base of 1 MVA
    assert BELIEVED not in charts(ratios_off)


def test_believed_voltages_tell_the_voltmeters_apart(run):
    result = run("few_sensors", 3, {"record.reference": False})
    profile, over_time = map(drawn, charts(result)[BELIEVED])
    metered = sorted([0, *result.array("der/bus")])
    assert profile["believed, voltmeter"]["x"] == [str(bus) for bus in metered]

    error = (result["bus/v_believed_pu"] - result["bus/v_ac_pu"]).abs()
    np.testing.assert_array_equal(over_time["with a voltmeter"]["y"], error[metered].max(axis=1))
    np.testing.assert_array_equal(over_time["with none"]["y"], error.drop(columns=metered).max(axis=1))

    worst, blind = result.summary(0)["belief"], profile["believed, no voltmeter"]
    believed = blind["y"][blind["x"].index(str(worst["worst_bus"]))]
    assert abs(believed - profile["true"]["y"][worst["worst_bus"]]) == pytest.approx(worst["worst_pu"])
