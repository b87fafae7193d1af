"""Format numbers and short lists for the metrics' sentences and tables."""

from cosim.scenario.terms.tolerances import Limit

#: A sentence lists at most this many places, so that it stays readable.
_MOST_NAMED = 3


def seconds(value: float) -> str:
    """Return a computing time [s] to three significant figures, in s, ms or µs."""
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if value >= size:
            return f"{value / size:,.0f} {unit}" if value >= 999.5 * size else f"{value / size:.3g} {unit}"
    return "0 s" if value == 0 else "under 1 µs"


def amount(value: float) -> str:
    """Return a number to three significant figures, or whole from 1,000 on. Round-off under 1e-6 reads as 0."""
    if abs(value) >= 999.5:
        return f"{value:,.0f}"
    return "0" if abs(value) < 1e-6 else f"{value:.3g}"


def percent(loading: float) -> str:
    """Return a loading [%] as text. Under 110% it has a decimal, which matters near the rating."""
    return f"{loading:.1f}%" if loading < 110 else f"{loading:,.0f}%"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun, which takes an s unless the number is 1."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def first_few(clauses: list[str], of: int) -> str:
    """Join the first few `clauses`, and say how many are left out of the `of` that there are in all."""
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
