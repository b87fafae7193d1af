"""Numbers as sentences and tables give them."""

from cosim.scenario.terms.tolerances import Limit

_MOST_NAMED = 3


def seconds(value: float) -> str:
    """A duration to three figures, in a unit that suits it."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{value / size:,.0f} {unit}" if value >= 999.5 * size else f"{value / size:.3g} {unit}"
    return "0 s" if value == 0 else "under 1 µs"


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 999.5 else "0" if abs(value) < 1e-6 else f"{value:.3g}"


def percent(loading: float) -> str:
    """With a decimal where it is near enough to the rating for that to matter."""
    return f"{loading:.1f}%" if loading < 110 else f"{loading:,.0f}%"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def first_few(clauses: list[str], of: int) -> str:
    """Three clauses at most, and how many more there would be."""
    named = clauses[:_MOST_NAMED]
    more = [f"and {of - len(named):,} more"] if of > len(named) else []
    return "; ".join(named + more)


def against_limit(limit: Limit, place: str, value: float, when: str, with_no_der: float | None = None) -> str:
    """Return a clause on a limited quantity at a place and moment, with its value with no DER if that is given."""

    def shown(value: float) -> str:
        return {"voltage": f"{value:.5f} p.u.", "loading": f"{value:.2f}%", "exchange": f"{amount(value)} kW"}[
            limit.kind
        ]

    if limit.kind == "voltage":
        clause = f"{place} {'rises' if limit.sign > 0 else 'falls'} to {shown(value)} at {when}"
    elif limit.kind == "loading":
        clause = f"{place} carries {shown(value)} of its rating at {when}"
    else:
        clause = f"the {limit.quantity} reaches {shown(value)} at {when}, against a limit of {shown(limit.bound)}"
    return clause if with_no_der is None else f"{clause} ({shown(with_no_der)} with no DER)"
