import numpy as np
import pandas as pd
import pytest

from cosim.report.export import export
from cosim.report.summary import flatten
from cosim.studies.sweep.overview import start_up_note, write_overview
from cosim.studies.sweep.plan import plan_sweep
from tests.support import charts_of

KEPT = np.array([1.0, 0.9, 0.5])
UNITS = {
    "time": {"step_s": 60},
    "grid": {"source": "ieee33"},
    "ders": [
        *(
            {"name": name, "type": "pv", "bus": bus, "rating_kw": 300}
            for name, bus in (("a", 5), ("b", 17), ("=c", 17))
        ),
        {"name": "battery", "type": "storage", "bus": 30},
    ],
    "record": {"reference": False},
}


class Unfair:
    def __init__(self, setup):
        pass

    def step(self, observation):
        return np.append(observation.now.available[:3] * KEPT, -0.001), np.zeros(4)


@pytest.mark.parametrize("every", [1, 7])
def test_each_unit_s_loss(run, tmp_path, every):
    keys = {"controller.type": Unfair, "profiles.pv": {"type": "constant"}, "record.every": every}
    result = run(UNITS, 3600, keys)
    summary, percent = result.summary(0), 100 * (1 - KEPT * 59 / 60)  # no setpoint acts in the first tick
    assert [unit["curtailed_percent"] for unit in summary["by_unit"]] == pytest.approx([*percent, 0])
    assert [unit["available_kwh"] for unit in summary["by_unit"]] == pytest.approx([300, 300, 300, 0])
    assert sum(unit["curtailed_kwh"] for unit in summary["by_unit"]) == pytest.approx(
        summary["energy"]["curtailed_kwh"]
    )
    assert summary["sharing"]["worst"]["name"] == "=c"
    assert summary["sharing"]["jain_index"] == pytest.approx(1 / (1 + (percent.std() / percent.mean()) ** 2))
    assert not any("by_unit" in column for column in flatten(summary))

    export(result, tmp_path)
    assert pd.read_csv(tmp_path / "ders.csv")["curtailed_percent"].tolist() == pytest.approx([*percent, 0])
    [[chart]] = charts_of([result], [result.figures(0)], 100)["Who loses?"]
    assert chart.choices[0][1][-1]["marker"]["color"] == pytest.approx(percent[[0, 2]])


def test_with_no_sun_nobody_loses(run):
    summary = run(UNITS, 120, {"time.start": "00:00", "controller.type": Unfair}).summary(0)
    assert summary["sharing"] == {"worst": None, "jain_index": None}


def test_a_sweep_has_a_row_for_each_run_and_unit(run, tmp_path):
    (tmp_path / "sweep.yaml").write_text("scenario: overvoltage\nvary: {seed: [1, 2]}\n")
    keys = {"controller.type": Unfair, "objective.mean_s": 120}
    finished = [run(UNITS, 600, keys | {"seed": seed}).figures(0) for seed in (1, 2)]
    write_overview(plan_sweep(tmp_path / "sweep.yaml", []), finished, {}, tmp_path)
    assert "The limits were judged on means over 120 s." in start_up_note(finished)
    units, runs = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("by_unit", "summary"))
    worst = units.groupby("seed")["curtailed_percent"].max()
    assert worst.tolist() == pytest.approx(runs["sharing.worst.curtailed_percent"].tolist())
