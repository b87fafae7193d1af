"""How much PV and wind each controller can host."""
