"""Check the matrices of a MATPOWER case."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from grid_models.readers.findings import Findings, listing
from grid_models.readers.matpower.columns import BRANCH, BUS, GEN, ISOLATED, PQ, PV, REF
from grid_models.readers.matpower.expressions import Matrix, Value

_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}
_FINITE = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VM", "VA", "BASE_KV"),
    "gen": ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"),
    "branch": ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "TAP", "SHIFT", "BR_STATUS"),
}
_HARMLESS = ("version", "baseMVA", "gencost", "areas", "success", "et", "iterations", "f")
_MAX_BUS_NUMBER = 10_000_000  # pandapower allocates arrays as long as the highest number


@dataclass(frozen=True)
class Case:
    """A checked case. The tables have MATPOWER's column names, and their rows count from 1."""

    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame


def fill_base_kv(bus: Matrix, base_kv: float | None, findings: Findings) -> Matrix:
    """Return the bus matrix with ``base_kv`` in place of every base voltage of 0."""
    column = BUS.index("BASE_KV")
    if base_kv is None or bus.shape[1] <= column or not (zero := bus[:, column] == 0).any():
        return bus
    if not 0 < base_kv < np.inf:
        raise findings.fatal(f"grid.base_kv is {base_kv:g}; set it to a voltage above 0, in kV")
    buses = listing(f"{number:g}" for number in bus[zero, 0])
    findings.notice(f"grid.base_kv = {base_kv:g} kV replaces the base voltage of 0 at bus {buses}")
    bus = bus.copy()
    bus[zero, column] = base_kv
    return bus


def check_case(fields: dict[str, Value], base_kv: float | None, findings: Findings) -> Case:
    """Turn the fields into a ``Case``, or raise their errors."""
    if missing := [name for name in ("baseMVA", *_COLUMNS) if name not in fields]:
        raise findings.fatal(f"no {', '.join(missing)} found; a MATPOWER case sets baseMVA, bus, gen and branch")
    base = fields["baseMVA"]
    if isinstance(base, str) or base.size != 1 or not 0 < base.item() < np.inf:
        raise findings.fatal("baseMVA must be one number above 0", _line(findings, "baseMVA", 1))
    case = Case(base.item(), *(_table(name, fields[name], base_kv, findings) for name in _COLUMNS))
    _check_values(case, findings)
    if base_kv is not None and not any("grid.base_kv" in notice for notice in findings.notices):
        findings.notice("every bus has a base voltage, so grid.base_kv was ignored")
    known = (*_COLUMNS, *_HARMLESS)
    if unused := [name for name, value in fields.items() if name not in known and np.any(_numbers(value))]:
        findings.notice(f"only bus, gen and branch make the network, so {listing(unused)} was left out")
    return case


def _numbers(value: Value) -> Matrix:
    return np.empty((0, 0)) if isinstance(value, str) else value


def _table(name: str, value: Value, base_kv: float | None, findings: Findings) -> pd.DataFrame:
    columns = _COLUMNS[name]
    if isinstance(value, str):
        raise findings.fatal(f"{name} must be a matrix of real numbers")
    if not value.size:
        value = np.empty((0, len(columns)))
    if value.shape[1] < len(columns):
        raise findings.fatal(
            f"{name} has {value.shape[1]} columns but needs {len(columns)}: {' '.join(columns)}",
            _line(findings, name, 1),
        )
    if name == "bus":
        value = fill_base_kv(value, base_kv, findings)
    return pd.DataFrame(value[:, : len(columns)], columns=columns, index=range(1, len(value) + 1))


def _line(findings: Findings, table: str, row: int) -> int | None:
    lines = findings.positions.get(table)
    return lines[row - 1] if lines else None


def _check_values(case: Case, findings: Findings) -> None:
    bus, gen, branch = case.bus, case.gen, case.branch

    def refuse(table: str, wrong: pd.Series, message: str) -> None:
        for row, values in getattr(case, table)[wrong].iterrows():
            findings.error(f"{table} row {row}: {message.format(**values)}", _line(findings, table, row))

    # First and alone, since it turns the conversion from Ω into a division by 0.
    zero = bus.BASE_KV == 0
    others = f", as do {zero.sum() - 1} more" if zero.sum() > 1 else ""
    fix = "set grid.base_kv to the voltage in kV, or fill in the baseKV column"
    refuse("bus", zero & (zero.cumsum() == 1), f"bus {{BUS_I:.0f}} has a base voltage of 0{others}; {fix}")
    findings.raise_errors()

    for table, columns in _FINITE.items():
        for column in columns:
            wrong = ~np.isfinite(getattr(case, table)[column])
            refuse(table, wrong, f"{column} is {{{column}}}; write a finite number")
    findings.raise_errors()

    wrong = (bus.BUS_I % 1 != 0) | ~bus.BUS_I.between(0, _MAX_BUS_NUMBER)
    refuse("bus", wrong, f"{{BUS_I:.10g}} is not a bus number; use whole numbers up to {_MAX_BUS_NUMBER:,}")
    refuse("bus", bus.BUS_I.duplicated(), "bus {BUS_I:.0f} is listed twice; give each bus its own number")
    wrong = ~bus.BUS_TYPE.isin((PQ, PV, REF, ISOLATED))
    refuse("bus", wrong, "the type is {BUS_TYPE:g}; use 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)")
    refuse("bus", bus.BASE_KV < 0, "the base voltage is {BASE_KV:g} kV; it must be above 0")
    for table, column in (("gen", "GEN_BUS"), ("branch", "F_BUS"), ("branch", "T_BUS")):
        wrong = ~getattr(case, table)[column].isin(bus.BUS_I)
        refuse(table, wrong, f"there is no bus {{{column}:.10g}}; correct {column} or add the bus")
    regulating = (gen.GEN_STATUS > 0) & gen.GEN_BUS.isin(bus.BUS_I[bus.BUS_TYPE.isin((PV, REF))])
    refuse("gen", regulating & ~gen.VG.between(0.5, 1.5), "VG is {VG:g}; give the voltage in p.u., from 0.5 to 1.5")
    refuse("branch", branch.F_BUS == branch.T_BUS, "both ends are bus {F_BUS:.0f}; correct one of them")
    wrong = (branch.BR_R == 0) & (branch.BR_X == 0)
    refuse("branch", wrong, "{F_BUS:.0f}-{T_BUS:.0f} has zero impedance; give it a small one, or merge its buses")
    refuse("branch", branch.TAP < 0, "the ratio is {TAP:g}; use a positive one, or 0 for a line")
    refuse("branch", ~branch.BR_STATUS.isin((0, 1)), "the status is {BR_STATUS:g}; use 1 (closed) or 0 (open)")
    if not bus.BUS_I[bus.BUS_TYPE == REF].isin(gen.GEN_BUS[gen.GEN_STATUS > 0]).any():
        findings.error(
            "no reference bus has a generator in service; give the substation's bus type 3 and a gen row of status 1",
            _line(findings, "bus", 1),
        )
    findings.raise_errors()
