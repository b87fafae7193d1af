"""What a controller believes: the lines, the state and the near future."""
