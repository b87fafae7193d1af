"""The limits judged on means over time, such as the 10-minute means of EN 50160, instead of on single ticks."""
