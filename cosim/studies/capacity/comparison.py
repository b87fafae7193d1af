"""This module compares a capacity study's rows: what central control adds, and how much the placement matters."""

from typing import NamedTuple

import numpy as np

from cosim.studies.capacity.plan import CapacityCase
from cosim.studies.capacity.probe import OF_THE_RUN, Probe
from cosim.studies.capacity.study import Study
from cosim.studies.search import PRECISION, Search
from cosim.topics.no_der import added_violations
from cosim.topics.wording import amount

#: The percentiles over the placements that are given.
PERCENTILES = (5, 50, 95)
#: With fewer placements than this, the outer percentiles are little more than the least and the most that were drawn.
_ENOUGH_PLACEMENTS = 20


class Hosted(NamedTuple):
    """The hosted power is the capacity that one search found, which may be only a lower bound."""

    kw: float  #: the largest size that held, or 0
    is_lower_bound: bool  #: whether the search ended at something that is no limit of the feeder's

    @classmethod
    def of(cls, search: Search[Probe]) -> "Hosted":
        """Return the capacity that a finished `search` found."""
        held = search.largest_held
        limiting = search.limiting
        return cls(held.installed_kw if held else 0.0, limiting is None or limiting.violations[0].limit in OF_THE_RUN)

    @property
    def words(self) -> str:
        """Return the capacity as a sentence gives it, such as "at least 120 kW"."""
        return f"{'at least ' * self.is_lower_bound}{amount(self.kw)} kW"


def installed_kw(search: Search[Probe]) -> float | None:
    """Return a search's answer [kW]: 0 if no size held, and None if a run failed or no limit was reached."""
    limiting = search.limiting
    if limiting is None or limiting.violations[0].limit == "failure":
        return None
    return Hosted.of(search).kw


def broken_by_option(study: Study, row: CapacityCase) -> str:
    """Return clauses on the limits that a row's option breaks by itself, as a lower tap may in the evening.

    They are broken with no DER too, so they do not limit the row's size. The text is empty if there are none.
    """
    held = study.searches[row.name].largest_held
    alone = study.no_unit.figures
    if row.variant.option is None or held is None or held.figures is None or alone is None:
        return ""
    return added_violations([held.figures.no_der], [alone.no_der])


def headline(study: Study) -> str:
    """Return how much more `pc` hosts than the best row that needs no link; or nothing if the study lacks either.

    Without `pc`, the first controller that needs a link takes its place. An option that breaks a limit by itself is
    left out of the comparison, and is named after it if it hosts more than the best of the others.
    """
    harmful = [row for row in study.plan.cases if broken_by_option(study, row)]
    rows = [row for row in study.plan.cases if row not in harmful]
    central = [row for row in rows if row.needs_link]
    local = [row for row in rows if not row.needs_link]
    if not central or not local:
        return ""
    ours = next((row for row in central if row.type == "pc" and row.variant.option is None), central[0])
    rival = max(local, key=lambda row: Hosted.of(study.searches[row.name]).kw)
    among = "the best option that needs no link" if len(local) > 1 else "the only option tried that needs no link"
    sentences = [
        _compared(ours.name, Hosted.of(study.searches[ours.name]), rival.name, among, study),
        _over_placements(study, ours, local),
    ]
    for row in harmful:
        hosted = Hosted.of(study.searches[row.name])
        if not row.needs_link and hosted.kw > Hosted.of(study.searches[rival.name]).kw:
            sentences.append(f"{row.name} hosts {hosted.words}, but is left out, since it breaks a limit by itself.")
    return " ".join(filter(None, sentences))


def _compared(name: str, ours: Hosted, rival: str, among: str, study: Study) -> str:
    """Return a sentence on how much more the central row `name` hosts than the local row `rival`."""
    theirs = Hosted.of(study.searches[rival])
    sizes = f"{ours.words} against {theirs.words} with {'no control' if rival == 'none' else rival}"
    is_ahead = ours.kw > theirs.kw * (1 + PRECISION)
    if theirs.is_lower_bound or (ours.is_lower_bound and not is_ahead):
        return f"It is not known whether {name} hosts more than {among}, since a search ended at no limit: {sizes}."
    if not is_ahead:
        return f"{name} hosts no more than {among}: {sizes}."
    if theirs.kw == 0:
        return f"{name} hosts {ours.words}, and no option that needs no link holds at any size."
    return f"{name} hosts {'at least ' * ours.is_lower_bound}{ours.kw / theirs.kw - 1:,.0%} more than {among}: {sizes}."


def _over_placements(study: Study, ours: CapacityCase, local: list[CapacityCase]) -> str:
    """Return a sentence on the lead over the best of the `local` rows, placement by placement."""
    leads = []
    for placement in study.placements:
        hosted = Hosted.of(placement[ours.name])
        rivals = [Hosted.of(placement[row.name]) for row in local]
        best_kw = max(rival.kw for rival in rivals)
        if best_kw > 0 and not any(each.is_lower_bound for each in (hosted, *rivals)):
            leads.append(hosted.kw / best_kw - 1)
    if len(leads) < 2:
        return ""
    low, middle, high = (f"{round(100 * lead):,}%" for lead in np.percentile(leads, PERCENTILES))
    return f"Over {len(leads)} placements its gain is {middle} at the median, and {low} to {high} in the middle 90%."


def placements_kw(study: Study, name: str) -> list[float | None]:
    """Return a row's answer for each placement, as `installed_kw` gives it."""
    return [installed_kw(placement[name]) for placement in study.placements]


def percentiles_kw(study: Study, name: str) -> list[float]:
    """Return the `PERCENTILES` of a row's answers [kW], over the placements that have one; empty if none has."""
    known = [kw for kw in placements_kw(study, name) if kw is not None]
    return np.percentile(known, PERCENTILES).tolist() if known else []


def placements_key(study: Study) -> str:
    """Return what the table of the placements shows."""
    return f"The installed kW over {len(study.placements)} placements, of which the first is the one above."


def placements_table(study: Study) -> list[list[str]]:
    """Return the percentiles of each row; or nothing if no placements were drawn."""
    if not study.placements:
        return []
    rows = [["controller", "5th percentile", "median", "95th percentile"]]
    for name in study.searches:
        rows.append([name, *([amount(kw) for kw in percentiles_kw(study, name)] or ["unknown"] * len(PERCENTILES))])
    return rows


def placement_cautions(study: Study) -> list[str]:
    """Return what a reader must know before trusting the percentiles."""
    drawn = len(study.placements)
    found = []
    if study.placements_left:
        found.append(f"The study was stopped with {study.placements_left} of its placements still to do.")
    if 0 < drawn < _ENOUGH_PLACEMENTS:
        found.append(
            f"{drawn} placements say little of the 5th and the 95th percentile; draw {_ENOUGH_PLACEMENTS} or more."
        )
    for name in study.searches:
        searches = [placement[name] for placement in study.placements]
        unknown = [search for search in searches if installed_kw(search) is None]
        if unknown:
            limiting = unknown[0].limiting
            cause = limiting.violations[0].text if limiting else "no limit was reached"
            found.append(f"With {name}, {len(unknown)} placement(s) have no answer and are left out: {cause}.")
        open_ended = sum(Hosted.of(search).is_lower_bound for search in searches) - len(unknown)
        if open_ended:
            found.append(
                f"With {name}, {open_ended} placement(s) ended at no limit of the feeder's, and may host more."
            )
    return found
