"""A sweep over scenarios, and its table, from figures that are set here."""

from dataclasses import replace

import pytest

import cosim
from cosim.studies.sweep.overview import write_overview
from cosim.studies.sweep.plan import plan_sweep
from cosim.studies.sweep.table import table_of


@pytest.fixture(scope="module")
def figures(run):
    real = run("normal", 0.1, {"time.start_up_s": 0}).figures(1)

    def figures_with(curtailed, highest_pu=1.0):
        highest = real.voltage.highest._replace(pu=highest_pu)
        voltage = replace(real.voltage, highest=highest, lowest=highest._replace(pu=1.0))
        return replace(real, voltage=voltage, energy=replace(real.energy, curtailed_percent=curtailed))

    return figures_with


@pytest.fixture
def plan(tmp_path):
    def planned(text):
        (tmp_path / "s.yaml").write_text(text)
        return plan_sweep(tmp_path / "s.yaml", [])

    return planned


def test_the_scenario_varies_and_a_broken_limit_is_no_saving(plan, figures, tmp_path):
    sweep = plan("set: {time.duration_s: 5}\nvary: {scenario: [normal, pv_outage], seed: [1, 2, 3]}")
    assert [len(run.data["events"]) for run in sweep.runs] == [0, 0, 0, 1, 1, 1]
    assert {run.data["time"]["duration_s"] for run in sweep.runs} == {5}

    finished = [figures(4), figures(6), figures(0, 1.1), figures(0, 1.1), figures(0, 1.1), None]
    header, *rows = (list(map(str, row)) for row in table_of(sweep, finished).rows)
    assert [(row[0], row[1], row[header.index("curtailment [%]")]) for row in rows] == [
        ("normal pc", "2 of 3", "5 (4 to 6)"),
        ("pv_outage pc", "0 of 3 (1 failed)", "broke"),
    ]
    assert rows[1][header.index("objective gap [%]")] == "broke"
    table, _ = write_overview(sweep, finished, {sweep.runs[-1].name: "died"}, tmp_path)
    assert [line.split(",")[0] for line in table.read_text(encoding="utf-8-sig").splitlines()[::3]] == [
        "scenario",
        "normal",
        "pv_outage",
    ]


def test_the_terminal_table_fits_and_loses_nothing(plan, figures):
    sensors = "{buses: units, load_error: 0.3, bias_pu: 0.001, delay_s: 0.5, noise_pu: 0.0001, loss_rate: 0.01}"
    sweep = plan(f"scenario: normal\nvary: {{measurement: [{sensors}], seed: [1, 2]}}")
    table = table_of(sweep, [figures(0.000123), figures(12345)])
    parts = table.for_terminal()
    for part in parts:
        assert sum(3 + max(map(len, column)) for column in zip(*part, strict=True)) - 3 <= 110
    printed = " ".join(cell for part in parts for line in part for cell in line)
    assert "0.000123 to 12,345" in printed
    assert all(word in printed for row in table.rows for entry in row for word in entry.text.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("vary: {seed: [1]}", "name one scenario here, or several under vary"),
        ("scenario: normal\nvary: {scenario: [normal]}", "name one scenario here"),
        ("vary:\n  scenario:\n    - normal\n    - nromal", r"s.yaml:4: vary.scenario\[1\]: nromal: no such file"),
        ("vary: {scenario: [{seed: 1}]}", "expected a path or a bundled name"),
    ],
)
def test_mistakes_in_naming_the_scenario(plan, text, message):
    with pytest.raises(cosim.InputError, match=message):
        plan(text)
