"""Build the networks that are known by name: IEEE 33-bus, pandapower's own, SimBench's, and synthetic feeders."""

import difflib
import inspect
import random
import re
from collections.abc import Callable, Iterable

import pandapower.networks
from pandapower import pandapowerNet

from grid_models.errors import FeederError
from grid_models.readers.diagnostics import Diagnostics
from grid_models.readers.pandapower.taps import complete_tap_changers
from grid_models.readers.synthetic import MAX_BUSES, synthetic_feeder


def build_named(keyword: str, argument: str, seed: int, diagnostics: Diagnostics) -> pandapowerNet:
    """Build the network that ``keyword:argument`` names.

    Parameters
    ----------
    keyword
        ``ieee33``, ``pandapower``, ``simbench`` or ``synthetic``.
    argument
        The name of a function in ``pandapower.networks``, a SimBench code, or a number of buses.
    seed
        The seed of the networks that are drawn at random.
    diagnostics
        Receives a notice for each tap changer that had to be completed.
    """
    net = _build(keyword, argument, seed)
    complete_tap_changers(net, diagnostics)
    return net


def _build(keyword: str, argument: str, seed: int) -> pandapowerNet:
    """Return the named network as its builder makes it."""
    if keyword == "ieee33":
        return pandapower.networks.case33bw(convert=False)  # converting changes no table, and doubles the time
    if keyword == "pandapower":
        return _from_pandapower(argument, seed)
    if keyword == "simbench":
        return _from_simbench(argument)
    if not re.fullmatch(r"[0-9]{1,9}", argument) or not 2 <= int(argument) <= MAX_BUSES:
        raise FeederError(
            f"synthetic:{argument}: the bus count must be a whole number from 2 to {MAX_BUSES}, as in synthetic:1000"
        )
    return synthetic_feeder(int(argument), seed)


def _from_pandapower(name: str, seed: int) -> pandapowerNet:
    """Call a function of ``pandapower.networks``, and leave Python's random generator as it was."""
    builders = _builders()
    match = _find(name.removesuffix("()"), builders)
    if match is None:
        hint = _suggest(name, builders) or "try pandapower:create_cigre_network_mv"
        raise FeederError(f"pandapower:{name}: pandapower.networks has no such network that needs no arguments; {hint}")
    state = random.getstate()
    random.seed(seed)  # the Kerber builders draw cable types from the global generator
    try:
        return builders[match]()
    finally:
        random.setstate(state)


def _builders() -> dict[str, Callable[[], pandapowerNet]]:
    """List the functions of ``pandapower.networks`` itself that can be called with no arguments."""
    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith("_")
        and all(
            parameter.default is not parameter.empty
            or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def _from_simbench(code: str) -> pandapowerNet:
    """Return the SimBench network that has this code."""
    try:
        import simbench
    except ImportError:
        raise FeederError(
            f"simbench:{code}: SimBench is an optional extra; install it with pip install 'pc-cosim[simbench]'"
        ) from None
    codes = simbench.collect_all_simbench_codes()
    match = _find(code, codes)
    if match is None:
        hint = _suggest(code, codes) or "codes look like 1-MV-rural--0-sw"
        raise FeederError(f"simbench:{code}: SimBench has no such code; {hint}")
    return simbench.get_simbench_net(match)


def _find(name: str, known: Iterable[str]) -> str | None:
    """Return the known name that equals ``name`` in any letter case, or None."""
    return next((candidate for candidate in known if candidate.lower() == name.lower()), None)


def _suggest(name: str, known: Iterable[str]) -> str:
    """Return a "did you mean" question with up to three known names, or an empty string if none is near."""
    spelling = {candidate.lower(): candidate for candidate in known}
    near = [candidate for candidate in spelling if name and name.lower() in candidate][:3]
    near = near or difflib.get_close_matches(name.lower(), spelling, n=3)
    if not near:
        return ""
    choices = " or ".join(f'"{spelling[candidate]}"' for candidate in near)
    return f"did you mean {choices}?"
