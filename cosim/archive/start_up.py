"""This module sets how long a start-up is: the time in which the controller is still converging and is not judged.

Each archive states the start-up that its own controller needs. Runs that are compared are judged over the same time,
and so after the longest of their start-ups. This module gives views of an archive that differ only in that.
"""

import copy
from collections.abc import Sequence

from cosim.archive.layout import START_UP_S
from cosim.archive.reader import Archive
from cosim.errors import InputError
from cosim.scenario.controller_schema import ControllerSettings
from cosim.scenario.terms.start_up import Span, built_in_need_s, shared_start_ups_s
from cosim.scenario.text.yaml_text import parse


def own_start_up_s(archive: Archive) -> float:
    """Return the start-up [s] that an archive states. If it is too old to state one, return its controller's need."""
    if "start_up_s" in archive.attrs:
        return archive.attrs["start_up_s"]
    keys, _, _ = parse(archive.scenario, f"{archive.path}: its scenario")
    try:
        controller = ControllerSettings.model_validate(keys["controller"])
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{archive.path}: the controller of its scenario cannot be read") from error
    return max(START_UP_S, built_in_need_s(controller, archive.attrs["step_s"]))


def with_start_up(archive: Archive, start_up_s: float) -> Archive:
    """Return a view of an open archive that is judged after another start-up [s].

    An archive that does not hold every tick is returned as it is, because its stored totals began after its own.
    """
    if not archive.has_every_tick:
        return archive
    view = copy.copy(archive)
    view.start_up_s = start_up_s
    return view


def with_common_start_up(archives: Sequence[Archive]) -> list[Archive]:
    """Return a view of each archive that is judged after the longest start-up among them.

    A run keeps its own if it is too short for that one, or if it is a quasi-static time series (`time.settle`).
    """
    spans = [Span(own_start_up_s(each), _last_time_s(each), shares=not each.is_settled) for each in archives]
    return list(map(with_start_up, archives, shared_start_ups_s(spans)))


def _last_time_s(archive: Archive) -> float:
    return float(archive.array("time_s", -1)) if archive.rows else 0.0
