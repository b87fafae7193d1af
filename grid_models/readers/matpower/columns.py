"""MATPOWER's names for the columns of its matrices."""

BUS = ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE", "VMAX", "VMIN")
GEN = ("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN")
BRANCH = ("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS")

PQ, PV, REF, ISOLATED = 1, 2, 3, 4


def _numbered(first: int, *names: str) -> dict[str, int]:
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
