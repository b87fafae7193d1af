"""This module defines the two errors that reading or solving a network can raise."""


class FeederError(ValueError):
    """A feeder cannot be read or used. The message names the file, the place and the cause."""


class PowerFlowError(RuntimeError):
    """A power flow has no solution that can be trusted."""
