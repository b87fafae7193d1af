"""What the control cost, in sentences and as labelled rows."""

from cosim.analysis.limits import Summary
from cosim.report.wording import Figures, Lines, amount
from cosim.scenario.controller_schema import kind_of

_WORTH_SAYING_PERCENT = 0.1  # of the available energy, or of the objective


def cost_findings(summary: Summary) -> list[str]:
    """Of a run that outlasted its start-up."""
    return [*_curtailment(summary), *unforced_curtailment(summary), *_against_optimum(summary["ac_optimum"])]


def _curtailment(summary: Summary) -> list[str]:
    energy = summary["energy"]
    if not energy["available_kwh"]:
        return ["No PV or wind power was available."]
    if summary["peak_curtailment"] is None and "unforced_curtailed_kwh" in energy:  # both come from the same totals
        return [f"Nothing was curtailed{' after the start-up' if summary['start_up_s'] else ''}."]
    return [f"Of the available energy, {energy['curtailed_percent']:.2f}% was curtailed."]


def unforced_curtailment(summary: Summary) -> list[str]:
    percent = summary["energy"].get("unforced_curtailed_percent", 0.0)
    if percent < _WORTH_SAYING_PERCENT:
        return []
    flattens = kind_of(summary["controller"]).optimises and summary["gamma"] > 0
    cause = ", to bring voltages nearer nominal; objective.gamma: 0 stops that" if flattens else ""
    return [f"{percent:.2f}% was curtailed while no limit bound{cause}."]


def _against_optimum(optimum: Figures | None) -> list[str]:
    if not optimum or not optimum["rows"]:
        return []
    percent, extra_kw = optimum["objective_gap_percent"], optimum["extra_curtailment_kw"]
    if percent is None:
        return [f"The true AC optimum costs next to nothing; the run curtailed {extra_kw:z,.1f} kW more."]
    curtailment = f"{amount(abs(extra_kw))} kW {'more' if extra_kw >= 0 else 'less'} curtailment"
    broken = f"{optimum['violating_rows']} of the {optimum['rows']} rows sampled broke a limit"
    if abs(percent) < _WORTH_SAYING_PERCENT:
        sentence = f"The objective was within {_WORTH_SAYING_PERCENT:g}% of the true AC optimum"
    elif percent > 0:
        sentence = f"The objective was {amount(percent)}% above the true AC optimum, with {curtailment}"
    else:
        sentence = f"The objective was {amount(-percent)}% below the true AC optimum, with {curtailment}"
    if not optimum["violating_rows"]:
        return [f"{sentence}."]
    return [f"{sentence}{', which is no gain:' if percent <= -_WORTH_SAYING_PERCENT else ';'} {broken}."]


def _objective_gap(optimum: Figures) -> str | None:
    if (percent := optimum["objective_gap_percent"]) is None:
        return None
    counts = "".join(f", {count} {kind}" for kind in ("violating", "unsolved") if (count := optimum[f"{kind}_rows"]))
    return f"{percent:z,.2f}% ({optimum['rows']} row{'s' * (optimum['rows'] != 1)}{counts})"


def _storage(energy: Figures) -> str | None:
    charged, discharged = energy["charged_kwh"], energy["discharged_kwh"]
    return f"{amount(charged)}, {amount(discharged)}" if charged + discharged else None


OPTIMUM_LINES: Lines = (
    ("objective gap", _objective_gap),
    ("extra curtailment", lambda o: f"{o['extra_curtailment_kw']:z,.1f} kW" if o["rows"] else None),
    ("rows with no solution", lambda o: f"all {o['unsolved_rows']}" if not o["rows"] else None),
)
ENERGY_LINES: Lines = (
    ("curtailed", lambda e: f"{amount(e['curtailed_kwh'])} ({e['curtailed_percent']:.2f}%)"),
    ("uncontrolled generation", lambda e: amount(e["uncontrolled_kwh"]) if "uncontrolled_kwh" in e else None),
    ("losses", lambda e: amount(e["loss_kwh"])),
    ("charged, discharged", _storage),
)
