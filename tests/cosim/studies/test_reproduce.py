import csv

from cosim.studies.reproduce import experiments


def test_every_figure_is_drawn_and_the_verdicts_follow_from_the_runs(cli, tmp_path, monkeypatch):
    load = experiments.load_scenario

    def shortened(path, overrides):
        events = {"pv_outage": {"events.0.at_s": 3, "events.0.duration_s": 1}, "reconfiguration": {"events.0.at_s": 3}}
        return load(path, overrides | {"time.duration_s": 5} | events.get(path.stem, {}))

    monkeypatch.setattr(experiments, "load_scenario", shortened)
    status, out, _ = cli("reproduce", "-o", "paper")
    assert status == 0
    assert len(list(tmp_path.glob("paper/*.png"))) == len(list(tmp_path.glob("paper/*.svg"))) == 11
    verdicts = {
        row[0]: row[3] for row in csv.reader((tmp_path / "paper/claims.csv").read_text(encoding="utf-8").splitlines())
    }
    assert verdicts["Locks on within 1.5 s"] == verdicts["The battery charges, discharges, charges"] == "holds"
    assert verdicts["Setpoints within 1e-3 of the true optimum"] == verdicts["So does equation (8)"] == "fails on AC"
    assert all(claim in out for claim in verdicts)
