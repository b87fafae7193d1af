"""The settings that act inside each inverter, with no model of the feeder and no link."""
