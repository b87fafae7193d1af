"""The plant for balanced networks, on pandapower."""
