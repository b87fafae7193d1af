"""The metrics of model error: LinDistFlow against the AC power flow, and estimated against true line impedances."""
