"""This module holds the names, columns and units of an archive's time series, which the writer and the reader share.

A series is an HDF5 dataset with a row for each recorded tick. To add one, list it in `SERIES`, fill it in
`cosim.loop.rows`, and describe it in docs/reference/archive.md. Stored archives must keep opening, so no name changes.
"""

#: The attribute `format`, which tells an archive from other HDF5 files.
FORMAT = "pc-cosim"
#: It rises only if older releases could no longer read an archive. A new dataset is no reason.
FORMAT_VERSION = 1

#: The series that every archive has. Each has what its columns stand for, or None for a single number, and its unit.
REQUIRED_SERIES: dict[str, tuple[str | None, str]] = {
    "time_s": (None, "s"),
    "bus/v_ac_pu": ("bus", "p.u."),
    "bus/v_linear_pu": ("bus", "p.u."),
    "bus/v_rated_pu": ("bus", "p.u."),
    "bus/v_estimated_pu": ("bus", "p.u."),
    "bus/load_kw": ("bus", "kW"),
    "bus/load_kvar": ("bus", "kvar"),
    "der/available_kw": ("der", "kW"),
    "der/p_min_kw": ("der", "kW"),
    "der/p_max_kw": ("der", "kW"),
    "der/q_max_kvar": ("der", "kvar"),
    "der/setpoint_kw": ("der", "kW"),
    "der/setpoint_kvar": ("der", "kvar"),
    "der/p_kw": ("der", "kW"),
    "der/q_kvar": ("der", "kvar"),
    "der/energy_kwh": ("der", "kWh"),
    "line/closed": ("line", "flag"),
    "line/x_estimate_ohm": ("line", "ohm"),
    "grid/loss_kw": (None, "kW"),
    "grid/violation": (None, "flag"),
    "controller/step_time_s": (None, "s"),
}

#: All series. An archive may lack those that are added here, because it is older or its scenario has no use for them.
SERIES = REQUIRED_SERIES | {
    "bus/uncontrolled_kw": ("bus", "kW"),
    "bus/uncontrolled_kvar": ("bus", "kvar"),
    "bus/unbalance_percent": ("bus", "%"),
    "bus/v_believed_pu": ("bus", "p.u."),
    "der/q_min_kvar": ("der", "kvar"),
    "der/dispatch_kw": ("der", "kW"),
    "line/r_estimate_ohm": ("line", "ohm"),
    "grid/settled": (None, "flag"),
    "grid/rounds": (None, "number"),
    "line/current_a": ("line", "A"),
    "grid/source_kw": (None, "kW"),
    "grid/source_kvar": (None, "kvar"),
    "controller/sample_age_s": (None, "s"),
    "controller/at_limit": (None, "flag"),
    "controller/solves": (None, "number"),
    "der/tripped": ("der", "flag"),
    "der/fallback": ("der", "flag"),
    "tap/position": ("tap", "number"),
    "reference/p_kw": ("der", "kW"),
    "reference/q_kvar": ("der", "kvar"),
    "reference/infeasible": (None, "flag"),
}

#: The series that an archive has only if uncontrolled generation varies. Otherwise that is `network/fixed_p`.
UNCONTROLLED = "bus/uncontrolled_kw"

#: The fields of a `Feeder` that are no plain array, and that only some archives have.
NESTED_FIELDS = frozenset({"taps", "bus_name", "phases"})

#: The series that only an unbalanced feeder has: the voltage unbalance factor, at each node of a three-phase bus.
UNBALANCE = "bus/unbalance_percent"

#: The voltages of the linear model (LinDistFlow) with the true, the rated and the controller's estimated lines.
LINEAR_VOLTAGES = {"linear": "bus/v_linear_pu", "rated": "bus/v_rated_pu", "estimated": "bus/v_estimated_pu"}

#: The start-up of an archive that states none [s]. The paper's controller needs this long to reach its optimum.
START_UP_S = 1.5
