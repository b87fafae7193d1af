"""Choose the reader for a file by its suffix, and check that pandapower can solve the network that it returns.

This covers the balanced formats. An OpenDSS script is only located here, and is read by the `opendss` package.
"""

import copy
import difflib
import os
from collections.abc import Callable
from pathlib import Path

import pandapower as pp
from pandapower import pandapowerNet

from grid_models.errors import FeederError
from grid_models.readers import SCRIPT_SUFFIX, is_script
from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.feeder_file import NO_PICKLES, FeederFile
from grid_models.readers.matpower import read_matpower
from grid_models.readers.pandapower import read_pandapower

#: The reader for each suffix.
FORMATS: dict[str, Callable[[FeederFile, Diagnostics], pandapowerNet]] = {
    **dict.fromkeys((".json", ".xlsx", ".xlsm"), read_pandapower),
    **dict.fromkeys((".m", ".mat"), read_matpower),
}


#: The suffixes that are recognised but not read, each with its error message.
_REFUSED = {
    **dict.fromkeys((".p", ".pkl", ".pickle"), NO_PICKLES),
    **dict.fromkeys((".xls", ".xlsb", ".ods"), "this kind of workbook is not read; save it as .xlsx"),
}
#: The forms of a built-in network's name, as error messages list them.
_BUILT_IN = ("ieee33", "pandapower:FUNCTION", "simbench:CODE", "synthetic:N")


#: The X/R ratio given to a branch with no reactance. It is too small to show in any result.
_LEAST_X_OVER_R = 1e-6


def locate(source: str, folder: Path) -> Path:
    """Return the path of a feeder file. A file that is in no known format raises ``FeederError``.

    Parameters
    ----------
    source
        The path as the user wrote it.
    folder
        The folder at which a relative path starts.
    """
    path = folder / os.path.expanduser(source.strip())  # noqa: PTH111 (Path.expanduser raises on an unknown user)
    suffix = path.suffix.lower()
    if suffix in _REFUSED:
        raise FeederError(f"{path}: {_REFUSED[suffix]}")
    suffixes = [*FORMATS, SCRIPT_SUFFIX]
    if suffix not in suffixes and not is_script(source, folder):
        near = difflib.get_close_matches(source.lower(), _BUILT_IN, n=1, cutoff=0.5)
        raise FeederError(
            f'"{source}" is not a feeder; use {", ".join(_BUILT_IN)} or a file that ends in {", ".join(suffixes)}'
            + (f'; did you mean "{near[0]}"?' if near else "")
        )
    return path


def read_content(file: FeederFile, diagnostics: Diagnostics) -> pandapowerNet:
    """Return the checked and repaired network that ``file`` holds, and record each repair in ``diagnostics``."""
    try:
        net = FORMATS[file.path.suffix.lower()](file, diagnostics)
        ensure_reactance(net, diagnostics)
        try_power_flow(net, diagnostics)
    except FeederError:
        raise
    except Exception as error:  # the libraries raise anything on input that no check foresaw
        raise diagnostics.fatal(
            f"the network cannot be used ({type(error).__name__}: {error}); "
            "check that the program that wrote it can solve it, and save it again"
        ) from error
    return net


def ensure_reactance(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Give each purely resistive line and transformer of ``net`` a very small reactance, in place.

    pandapower starts Newton's method from a DC power flow, which divides by each branch's reactance. A transformer has
    no column for its reactance, so its short-circuit voltage is raised to vk = vkr √(1 + (X/R)²).
    """
    lines = net.line.x_ohm_per_km == 0
    net.line.loc[lines, "x_ohm_per_km"] = _LEAST_X_OVER_R * net.line.r_ohm_per_km[lines]
    trafos = net.trafo.vk_percent.abs() == net.trafo.vkr_percent.abs()
    net.trafo.loc[trafos, "vk_percent"] *= (1 + _LEAST_X_OVER_R**2) ** 0.5
    for name, resistive in (("line", lines), ("trafo", trafos)):
        if resistive.any():
            diagnostics.notice(
                f"{name} {listing(net[name].index[resistive])} has no reactance, which pandapower cannot solve, "
                f"and was given {_LEAST_X_OVER_R:g} times its resistance"
            )


def try_power_flow(net: pp.pandapowerNet, diagnostics: Diagnostics) -> None:
    """Run a power flow on a copy of ``net``, so that data that pandapower rejects fails now and not in a run.

    If the power flow does not converge, that is only a notice, because a scenario may scale the loads down.
    """
    try:
        pp.runpp(copy.deepcopy(net), numba=False, lightsim2grid=False)
    except pp.LoadflowNotConverged:
        load = net.load[net.load.in_service]
        scaled = f", with scaling factors of up to {load.scaling.max():g}" if (load.scaling > 1).any() else ""
        diagnostics.notice(
            f"the power flow does not converge at the file's own load of {(load.p_mw * load.scaling).sum():.4g} MW"
            f"{scaled}, so check the units of its loads and impedances"
        )
