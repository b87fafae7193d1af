"""What a sweep's charts draw, from figures that are set here."""

import itertools
from dataclasses import replace

import pytest

from cosim.scenario.text.yaml_text import parse, with_numbers
from cosim.studies.runs import Run, label
from cosim.studies.sweep.figures import figure_sections
from cosim.studies.sweep.plan import SweepPlan


@pytest.fixture(scope="module")
def sections(run):
    real = run("normal", 0.1, {"time.start_up_s": 0}).figures(0)

    def figures(curtailed):
        if curtailed is None:
            return None
        highest = real.voltage.highest._replace(pu=1.1 if curtailed > 100 else 1.0)
        voltage = replace(real.voltage, highest=highest, lowest=highest._replace(pu=1.0))
        return replace(real, voltage=voltage, energy=replace(real.energy, curtailed_percent=curtailed))

    def sections_of(vary, curtailed=lambda values: 1.0):
        """`curtailed` gives a run's figure from its values: None if it failed, and over 100 if it broke a limit."""
        axes, runs = with_numbers(parse(vary, "vary")[0]), []
        for combination in itertools.product(*axes.values()):
            values = dict(zip(axes, combination, strict=True))
            data = {"controller": {"type": values.get("controller.type", "pc")}}
            runs.append(Run(label(values), values, "normal", data, files={}, inputs={}, notices=(), key=""))
        return figure_sections(SweepPlan("sweep", axes, runs, []), [figures(curtailed(run.values)) for run in runs])

    return sections_of


def test_only_seeds_share_a_median(sections):
    def curtailed(values):
        size, load = values["grid.der_scale"], values["grid.load_scale"]
        return None if size == 2 else 100 * (load - 1) + 10 * size + values["seed"] ** 2

    by_size, by_load = sections("{grid.der_scale: [3, 1, 2], grid.load_scale: [1, 2], seed: [0, 1, 2]}", curtailed)
    assert (by_size.title, by_load.title) == ("Against grid.der_scale", "Against grid.load_scale")
    (chart,) = (chart for chart in by_size.charts if chart.caption == "Curtailment")
    assert chart.menu == "grid.load_scale"
    drawn = {choice: (line["x"], line["y"], set(dots["marker"]["symbol"])) for choice, (line, dots) in chart.choices}
    assert drawn == {"1": ([1, 2, 3], [11, None, 31], {"circle"}), "2": ([1, 2, 3], [111, None, 131], {"x-thin"})}


@pytest.mark.parametrize(
    ("vary", "title", "scale", "lines"),
    [
        ("{grid.der_scale: [1, 2], controller.type: [pc, none]}", "grid.der_scale", "linear", ["pc", "none"]),
        ("{controller.alpha: [1e-3, 0.5]}", "controller.alpha", "log", ["pc"]),
        ("{objective.max_loading: [null, 0.8, 1]}", "objective.max_loading", "category", ["pc"]),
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


def test_different_sensors_never_share_a_box(sections):
    def curtailed(values):
        return 101 if "delay_s" in values["measurement"] else 1

    (section,) = sections("{measurement: [{buses: [0, 17]}, {delay_s: 1}], seed: [1, 2]}", curtailed)
    violation = next(chart for chart in section.charts if chart.caption == "Worst voltage violation")
    drawn = {box["name"].replace("<br>", " "): box["y"].round(9).tolist() for box in violation.choices[0][1]}
    assert drawn == {"pc buses=[0, 17]": [0, 0], "pc delay_s=1": [0.05, 0.05]}
