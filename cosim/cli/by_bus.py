"""`cosim capacity --by-bus`."""

import json
from dataclasses import asdict
from pathlib import Path

from cosim.cli.terminal import progress_bar, say, show, show_paragraph, show_table, warn
from cosim.errors import RunError
from cosim.studies.capacity.by_bus import findings
from cosim.studies.capacity.by_bus.page import write_bus_page
from cosim.studies.capacity.by_bus.plan import Request, plan_by_bus
from cosim.studies.capacity.by_bus.study import run_by_bus


def capacity_by_bus(request: Request, jobs: int | None, *, as_json: bool, page: Path | None, quiet: bool) -> None:
    if page:
        findings.check_table_path(page.with_suffix(".csv"))
    plan = plan_by_bus(request)
    warn(plan.plan.notices)
    with progress_bar("answers", len(plan.sites) * len(plan.plan.contenders), quiet=quiet) as progress:
        found = run_by_bus(plan, progress, jobs)
    records = findings.records(plan, found)
    warn(findings.assumptions(plan))
    if as_json:
        print(json.dumps(list(map(asdict, records)), indent=2, allow_nan=False))
    else:
        show_paragraph(findings.question(plan))
        show("")
        show_table(findings.table(plan, found))
        for answers in found:
            show("")
            show_paragraph(f"{answers.contender.controller}: {findings.summary(answers)}")
    warn(findings.cautions(plan, found), "warning")
    if page:
        findings.write_table(records, table := page.with_suffix(".csv"))
        write_bus_page(plan, found, page)
        (say if as_json else show)(f"\nTable: {table}\nReport: {page}")
    if failed := findings.failed_controllers(found):
        raise RunError(f"some buses have no answer for {', '.join(failed)}, since a run failed")
