"""This metric judges the limits on means over time, such as the 10-minute means of EN 50160, and not on ticks."""
