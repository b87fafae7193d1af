"""The trial as one page: a first sheet that stands alone, and then the worst replay of each controller."""

from pathlib import Path

import numpy as np

from cosim.charts.chart import Chart
from cosim.charts.scales import share_scales
from cosim.report.html import Chapter, write_page
from cosim.report.side_by_side import views_of
from cosim.result import Result
from cosim.scenario.text.yaml_text import dump
from cosim.studies.driver import StudyDriver
from cosim.studies.trial import findings, tables
from cosim.studies.trial.replays import existing_in, only_near_misses, worst_of
from cosim.studies.trial.study import Cell, Trial
from cosim.topics.voltage.charts import extremes

_ROWS, _POINTS, _MOST_UNITS = 3000, 1000, 4


def write_trial_page(trial: Trial, driver: StudyDriver, path: Path) -> None:
    controllers = trial.by_controller
    write_page(
        path,
        "trial.html.j2",
        [] if trial.stopped else _worst_replays(trial, driver),
        title=f"Field trial of {trial.plan.scenario.name}",
        cautions=[],
        answers={name: findings.answer(cells) for name, cells in controllers.items()},
        styles={name: _style(cells) for name, cells in controllers.items()},
        meanings=trial.plan.meanings,
        question=findings.question(trial),
        main_table=tables.main_table(trial),
        link_key=findings.LINK_KEY,
        link_table=tables.link_table(trial),
        warnings=findings.cautions(trial),
        not_tried=findings.not_tried(trial),
        reasons={name: findings.reasons(cells) for name, cells in controllers.items()},
        notes=[*findings.assumptions(trial), *trial.plan.notices],
        scenarios={
            f"{cell.pairing.controller} under {cell.pairing.conditions}": dump(cell.pairing.scenario(cell.worst.case))
            for cell in trial.cells
        },
    )


def _style(cells: list[Cell]) -> str:
    """Return the CSS classes of a controller's headline. It is green only if nothing at all broke."""
    verdicts = {cell.held for cell in cells}
    replays = [each for cell in cells for each in cell.replays]
    if verdicts == {True} and not (existing_in(replays) or findings.lost_with_link_down(cells)):
        return "held"
    if verdicts == {False}:
        return "broken near-miss" if only_near_misses(replays) else "broken"
    return "open"


def _worst_replays(trial: Trial, driver: StudyDriver) -> list[Chapter]:
    """They are run again, with rows to draw."""
    worst = [worst_of([cell.worst for cell in cells]) for cells in trial.by_controller.values()]
    runs = [each.pairing.run(each.case, rows=_ROWS) for each in worst]
    driver.make("charts", runs)
    assert driver.folder is not None
    return [
        Chapter(
            f"The worst replay of {each.pairing.controller}",
            f"Under {each.pairing.conditions}, on seed {each.case.seed}, for {each.case.window.name}: "
            f"{findings.of_run(each)} The lead-in is shaded.",
            _charts(driver.folder.rows_of(run)),
        )
        for each, run in zip(worst, runs, strict=True)
    ]


def _charts(archive: Path | None) -> list[Chart]:
    if archive is None:
        return []
    with Result(archive) as result:
        if result.rows < 2:
            return []
        (view,) = views_of([result], [result.figures(0)], _POINTS)
        movement = result.array("der/p_kw").std(axis=0) + result.array("der/q_kvar").std(axis=0)
        busiest = np.sort(np.argsort(-movement)[:_MOST_UNITS])
        charts = {
            "The highest and the lowest voltage": extremes(view),
            "Active power of the units that moved most": view.curves_of("der/p_kw", busiest, "P [kW]"),
            "Their reactive power": view.curves_of("der/q_kvar", busiest, "Q [kvar]"),
        }
    for caption, chart in charts.items():
        chart.caption, chart.clock = caption, archive.stem
        share_scales([chart])
    return list(charts.values())
