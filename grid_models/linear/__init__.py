"""Linear models of a feeder: equation (2), and the Jacobian of its AC equations."""
