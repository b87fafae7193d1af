"""What the tap changers and switched capacitors did."""

from typing import Any

from cosim.archive.reader import Archive


def tap_moves(result: Archive) -> dict[str, Any] | None:
    """The counts cover every move, also those between rows. None if nothing was free to move."""
    if "tap/position" not in result.series:
        return None
    devices = [
        {
            "name": device["tap"],
            **{key: int(device[key]) for key in ("moves", "reversals", "hunts")},
            "first_hunt_time_s": round(device["first_hunt_s"], 9) if device["hunts"] else None,
            "start": start,
            "lowest": device["lowest"],
            "highest": device["highest"],
        }
        for device, start in zip(
            result.taps.reset_index().to_dict("records"), result.feeder.taps.position.tolist(), strict=True
        )
    ]
    totals = {key: sum(device[key] for device in devices) for key in ("moves", "reversals", "hunts")}
    return totals | {"hunting": totals["hunts"] > 0, "devices": devices}
