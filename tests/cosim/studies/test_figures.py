"""What a sweep's charts draw, from summaries whose figures are set here."""

import pytest

from cosim.studies.sweep.figures import figure_sections
from cosim.studies.sweep.plan import plan_sweep


@pytest.fixture
def sections(tmp_path):
    def draw(vary, curtailed=lambda data: 1.0):
        """`curtailed` gives a run's figure from its scenario: None if it failed, and over 100 if it broke a limit."""
        (tmp_path / "s.yaml").write_text(f"scenario: normal\nvary: {vary}\n")
        plan = plan_sweep(tmp_path / "s.yaml", [])
        return figure_sections(plan, [summary(curtailed(run.data)) for run in plan.runs])

    return draw


def summary(curtailed):
    if curtailed is None:
        return {"status": "failed"}
    highest = 1.1 if curtailed > 100 else 1.0
    voltage = {"v_min_pu": 0.95, "v_max_pu": 1.05, "settled_lowest_pu": 1.0, "settled_highest_pu": highest}
    return {"status": "complete", "voltage": voltage, "energy": {"curtailed_percent": curtailed}}


def test_only_seeds_share_a_median(sections):
    def curtailed(data):
        size, load = data["grid"]["der_scale"], data["grid"]["load_scale"]
        return None if size == 2 else 100 * (load - 1) + 10 * size + data["seed"] ** 2

    by_size, by_load = sections("{grid.der_scale: [3, 1, 2], grid.load_scale: [1, 2], seed: [0, 1, 2]}", curtailed)
    assert (by_size.title, by_load.title) == ("Against grid.der_scale", "Against grid.load_scale")
    (chart,) = by_size.charts
    assert chart.menu == "grid.load_scale"
    drawn = {choice: (line["x"], line["y"], set(dots["marker"]["symbol"])) for choice, (line, dots) in chart.choices}
    assert drawn == {"1": ([1, 2, 3], [11, None, 31], {"circle"}), "2": ([1, 2, 3], [111, None, 131], {"x"})}


@pytest.mark.parametrize(
    ("vary", "title", "scale", "lines"),
    [
        ("{grid.der_scale: [1, 2], controller.type: [pc, none]}", "grid.der_scale", "linear", ["pc", "none"]),
        ("{controller.alpha: [1e-3, 0.5]}", "controller.alpha", "log", ["pc"]),
        ("{grid: [{der_scale: 1}, {der_scale: 2}]}", "grid.der_scale", "linear", ["pc"]),
    ],
)
def test_any_numeric_key_is_an_axis(sections, vary, title, scale, lines):
    (section,) = sections(vary)
    ((_, traces),) = section.charts[0].choices
    assert (section.title, section.charts[0].layout["xaxis"]["type"]) == (f"Against {title}", scale)
    assert [trace["name"] for trace in traces if trace["mode"] == "lines"] == lines


def test_seeds_and_switches_are_not_sizes(sections):
    (section,) = sections("{seed: [1, 2], controller.feedback: [false, true]}")
    assert [trace["name"] for trace in section.charts[0].choices[0][1]] == [
        "pc<br>feedback=false",
        "pc<br>feedback=true",
    ]
