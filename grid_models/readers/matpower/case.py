"""Define the columns of a MATPOWER case, and check its matrices before `net` converts them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from grid_models.readers.diagnostics import Diagnostics, listing
from grid_models.readers.matpower.expressions import MatlabMatrix, MatlabValue

#: MATPOWER's names for the input columns of its bus, gen and branch matrices (User's Manual, appendix B).
BUS = ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN")
GEN = ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN")
BRANCH = ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS")

# MATPOWER's bus types.
PQ = 1  # a load bus
PV = 2  # a voltage-controlled bus
REF = 3  # the slack bus
ISOLATED = 4  # a bus that is out of service


def _numbered(first: int, *names: str) -> dict[str, int]:
    """Return consecutive numbers for ``names``, starting at ``first``."""
    return {name: number for number, name in enumerate(names, first)}


# What each idx_ function returns, in the order that it returns it, which is not always the columns' order.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered(1, "PQ", "PV", "REF", "NONE") | _numbered(1, *BUS, "LAM_P", "LAM_Q", "MU_VMAX", "MU_VMIN"),
    "idx_brch": _numbered(1, *BRANCH)
    | _numbered(14, "PF", "QF", "PT", "QT", "MU_SF", "MU_ST")
    | _numbered(12, "ANGMIN", "ANGMAX")
    | _numbered(20, "MU_ANGMIN", "MU_ANGMAX"),
    "idx_gen": _numbered(1, *GEN)
    | _numbered(22, "MU_PMAX", "MU_PMIN", "MU_QMAX", "MU_QMIN")
    | _numbered(11, "PC1", "PC2", "QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX")
    | _numbered(17, "RAMP_AGC", "RAMP_10", "RAMP_30", "RAMP_Q", "APF"),
    "idx_cost": _numbered(1, "PW_LINEAR", "POLYNOMIAL") | _numbered(1, "MODEL", "STARTUP", "SHUTDOWN", "NCOST", "COST"),
}


#: The columns that each matrix must have.
_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH}
#: The columns that the power flow uses, which must be finite. Limits and ratings may be infinite.
_FINITE = {
    "bus": ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VM", "VA", "BASE_KV"),
    "gen": ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS"),
    "branch": ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "TAP", "SHIFT", "BR_STATUS"),
}
#: The other fields of a usual case, which need no notice that they were left out.
_HARMLESS = ("version", "baseMVA", "gencost", "areas", "success", "et", "iterations", "f")
#: The highest bus number. pandapower allocates arrays as long as the highest number.
_MAX_BUS_NUMBER = 10_000_000


@dataclass(frozen=True)
class MatpowerCase:
    """A case has the checked tables of a MATPOWER file, with MATPOWER's column names and rows counted from 1."""

    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame


def fill_base_kv(bus: MatlabMatrix, base_kv: float | None, diagnostics: Diagnostics) -> MatlabMatrix:
    """Return the bus matrix with ``base_kv`` [kV] in place of every base voltage of 0, and give a notice of it."""
    column = BUS.index("BASE_KV")
    if base_kv is None or bus.shape[1] <= column:
        return bus
    zero = bus[:, column] == 0
    if not zero.any():
        return bus
    if not 0 < base_kv < np.inf:
        raise diagnostics.fatal(f"grid.base_kv is {base_kv:g}; set it to a voltage above 0, in kV")
    buses = listing(f"{number:g}" for number in bus[zero, 0])
    diagnostics.notice(f"grid.base_kv = {base_kv:g} kV replaces the base voltage of 0 at bus {buses}")
    bus = bus.copy()
    bus[zero, column] = base_kv
    return bus


def check_case(fields: dict[str, MatlabValue], base_kv: float | None, diagnostics: Diagnostics) -> MatpowerCase:
    """Return the checked case, or raise its errors.

    Parameters
    ----------
    fields
        The case's fields by name, as `read_m` or `read_mat` returns them.
    base_kv
        The voltage [kV] that replaces a base voltage of 0, if the scenario gives one.
    diagnostics
        Collects the errors and notices.
    """
    missing = [name for name in ("baseMVA", *_COLUMNS) if name not in fields]
    if missing:
        raise diagnostics.fatal(f"no {', '.join(missing)} found; a MATPOWER case sets baseMVA, bus, gen and branch")
    base = fields["baseMVA"]
    if isinstance(base, str) or base.size != 1 or not 0 < base.item() < np.inf:
        raise diagnostics.fatal("baseMVA must be one number above 0", _line(diagnostics, "baseMVA", 1))
    case = MatpowerCase(base.item(), *(_table(name, fields[name], base_kv, diagnostics) for name in _COLUMNS))
    _check_values(case, diagnostics)
    if base_kv is not None and not any("grid.base_kv" in notice for notice in diagnostics.notices):
        diagnostics.notice("every bus has a base voltage, so grid.base_kv was ignored")
    known = (*_COLUMNS, *_HARMLESS)
    unused = [name for name, value in fields.items() if name not in known and np.any(_numbers(value))]
    if unused:
        diagnostics.notice(f"only bus, gen and branch make the network, so {listing(unused)} was left out")
    return case


def _numbers(value: MatlabValue) -> MatlabMatrix:
    """Return a field's matrix, which is empty if the field is text."""
    return np.empty((0, 0)) if isinstance(value, str) else value


def _table(name: str, value: MatlabValue, base_kv: float | None, diagnostics: Diagnostics) -> pd.DataFrame:
    """Return the input columns of the bus, gen or branch matrix, as a table whose rows count from 1."""
    columns = _COLUMNS[name]
    if isinstance(value, str):
        raise diagnostics.fatal(f"{name} must be a matrix of real numbers")
    if not value.size:
        value = np.empty((0, len(columns)))
    if value.shape[1] < len(columns):
        raise diagnostics.fatal(
            f"{name} has {value.shape[1]} columns but needs {len(columns)}: {' '.join(columns)}",
            _line(diagnostics, name, 1),
        )
    if name == "bus":
        value = fill_base_kv(value, base_kv, diagnostics)
    return pd.DataFrame(value[:, : len(columns)], columns=columns, index=range(1, len(value) + 1))


def _line(diagnostics: Diagnostics, table: str, row: int) -> int | None:
    """Return the source line of a matrix's row, counted from 1, or None for a binary file."""
    lines = diagnostics.positions.get(table)
    return lines[row - 1] if lines else None


def _check_values(case: MatpowerCase, diagnostics: Diagnostics) -> None:
    """Raise an error for each row with an impossible value, or with a bus that does not exist."""
    bus = case.bus
    gen = case.gen
    branch = case.branch

    def refuse(table: str, wrong: pd.Series, message: str) -> None:
        for row, values in getattr(case, table)[wrong].iterrows():
            diagnostics.error(f"{table} row {row}: {message.format(**values)}", _line(diagnostics, table, row))

    # A base voltage of 0 is reported alone, since a file that converts from Ω then has infinite impedances too.
    zero = bus.BASE_KV == 0
    others = f", as do {zero.sum() - 1} more" if zero.sum() > 1 else ""
    fix = "set grid.base_kv to the voltage in kV, or fill in the baseKV column"
    refuse("bus", zero & (zero.cumsum() == 1), f"bus {{BUS_I:.0f}} has a base voltage of 0{others}; {fix}")
    diagnostics.raise_errors()

    for table, columns in _FINITE.items():
        for column in columns:
            wrong = ~np.isfinite(getattr(case, table)[column])
            refuse(table, wrong, f"{column} is {{{column}}}; write a finite number")
    diagnostics.raise_errors()

    # Buses.
    wrong = (bus.BUS_I % 1 != 0) | ~bus.BUS_I.between(0, _MAX_BUS_NUMBER)
    refuse("bus", wrong, f"{{BUS_I:.10g}} is not a bus number; use whole numbers up to {_MAX_BUS_NUMBER:,}")
    refuse("bus", bus.BUS_I.duplicated(), "bus {BUS_I:.0f} is listed twice; give each bus its own number")
    wrong = ~bus.BUS_TYPE.isin((PQ, PV, REF, ISOLATED))
    refuse("bus", wrong, "the type is {BUS_TYPE:g}; use 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)")
    refuse("bus", bus.BASE_KV < 0, "the base voltage is {BASE_KV:g} kV; it must be above 0")

    # Generators and branches.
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
        diagnostics.error(
            "no reference bus has a generator in service; give the substation's bus type 3 and a gen row of status 1",
            _line(diagnostics, "bus", 1),
        )
    diagnostics.raise_errors()
