"""The baselines that act inside each inverter, with no link: droop, a fixed power factor, and no control."""
