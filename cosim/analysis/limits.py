"""Whether a summary shows that the limits held after the start-up."""

from typing import Any

from cosim.archive.layout import VIOLATION_MARGIN_PU

Summary = dict[str, Any]


def limits_held(summary: Summary) -> bool | None:
    """Of voltage, loading and exchange, as far as they are known. None if the run ended within its start-up."""
    if not summary["judged"]:
        return None
    return not broken_sides(summary["voltage"]) and flows_held(summary) and all_settled(summary)


def broken_sides(voltage: dict[str, Any], prefix: str = "settled_") -> list[str]:
    """Those of "highest" and "lowest" that went past their limit; with no prefix, the start-up counts too."""
    excess_pu = {
        "highest": voltage[f"{prefix}highest_pu"] - voltage["v_max_pu"],
        "lowest": voltage["v_min_pu"] - voltage[f"{prefix}lowest_pu"],
    }
    return [side for side, excess in excess_pu.items() if excess > VIOLATION_MARGIN_PU]


def flows_held(summary: Summary) -> bool:
    """Whether no loading or exchange was found past its limit."""
    return all((summary[part] or {}).get("held") is not False for part in ("loading", "exchange"))


def all_settled(summary: Summary) -> bool:
    return not (summary["settling"] or {}).get("unsettled_rows")
