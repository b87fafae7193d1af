"""Co-simulation of DER controllers against AC power flow."""

__version__ = "0.1.0"
