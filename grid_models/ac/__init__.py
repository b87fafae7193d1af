"""The plants, which solve the true AC power flow."""
