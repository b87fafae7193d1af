"""This module writes a trial's page: a first sheet that stands alone, and then each controller's worst replay."""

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
from cosim.studies.trial.study import PairingResult, Trial
from cosim.topics.loading.charts import highest_loading
from cosim.topics.voltage.charts import extremes

#: The most rows that are recorded of a replay that is drawn.
_ROWS = 3000
#: The number of points that a curve is thinned to, which keeps the page small.
_POINTS = 1000
#: The most units in a chart of power, so that their curves can be told apart.
_MOST_UNITS = 4


def write_trial_page(trial: Trial, driver: StudyDriver, path: Path) -> None:
    """Write the HTML page of a trial.

    Args:
        trial: the results, from `run_trial`. If it was stopped, the page has no charts.
        driver: makes the worst replays again, for the charts. It must have a folder.
        path: the file to write.
    """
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


def _style(cells: list[PairingResult]) -> str:
    """Return the CSS classes of a controller's headline. It is green only if nothing at all broke."""
    verdicts = {cell.held for cell in cells}
    replays = [each for cell in cells for each in cell.replays]
    if verdicts == {True} and not (existing_in(replays) or findings.lost_with_link_down(cells)):
        return "held"
    if verdicts == {False}:
        return "broken near-miss" if only_near_misses(replays) else "broken"
    return "open"


def _worst_replays(trial: Trial, driver: StudyDriver) -> list[Chapter]:
    """Return a chapter on each controller's worst replay, and on its worst outage of the link if only that broke.

    Those are run again, to record the rows to draw.
    """
    worst = []
    for cells in trial.by_controller.values():
        worst.append(worst_of([cell.worst for cell in cells]))
        lost = findings.lost_with_link_down(cells)
        if lost:
            worst.append(worst_of([each for cell in lost for each in cell.outages or ()]))
    runs = [each.pairing.run(each.case, rows=_ROWS) for each in worst]
    driver.make("charts", runs)
    assert driver.folder is not None
    return [
        Chapter(
            f"The worst replay of {each.pairing.controller}{' with the link down' if each.case.outage else ''}",
            f"Under {each.pairing.conditions}, on seed {each.case.seed}, for {each.case.window.name}: "
            f"{findings.of_run(each)} The lead-in is shaded.",
            _charts(driver.folder.rows_of(run)),
        )
        for each, run in zip(worst, runs, strict=True)
    ]


def _charts(archive: Path | None) -> list[Chart]:
    """Return the charts of voltage, loading, P and Q from a replay's archive, or none if it has fewer than two rows."""
    if archive is None:
        return []
    with Result(archive) as result:
        if result.rows < 2:
            return []
        metrics = result.figures(0)
        (view,) = views_of([result], [metrics], _POINTS)
        movement = result.array("der/p_kw").std(axis=0) + result.array("der/q_kvar").std(axis=0)
        busiest = np.sort(np.argsort(-movement)[:_MOST_UNITS])
        charts = {"The highest and the lowest voltage": extremes(view)}
        if metrics.loading.worst:
            charts["The highest loading"] = highest_loading(metrics.loading.limit_percent, view)
        charts |= {
            "P of the units that moved most": view.curves_of("der/p_kw", busiest, "P [kW]"),
            "Their Q": view.curves_of("der/q_kvar", busiest, "Q [kvar]"),
        }
    for caption, chart in charts.items():
        chart.caption = caption
        chart.clock = archive.stem
        share_scales([chart])
    return list(charts.values())
