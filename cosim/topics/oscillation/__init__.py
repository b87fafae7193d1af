"""This package detects a limit cycle: an oscillation that the control loop sustains by itself."""
