"""These metrics compare LinDistFlow with the AC power flow, and estimated with true line impedances."""
