"""The limits of problem (3), beside the box on u. A kind of limit is a module with a function `limits(site)`."""

from controllers.limits import circle, exchange, loading, voltage
from controllers.limits.shapes import Limits, Site

_KINDS = (voltage, loading, exchange, circle)


def all_limits(site: Site) -> Limits:
    """Those that the objective and the units ask for. Which there are, and their lengths, no switching changes."""
    return sum((kind.limits(site) for kind in _KINDS), Limits())
