"""What can go wrong in a search for an optimum."""


class SolverError(RuntimeError):
    """A solver gave no answer."""
