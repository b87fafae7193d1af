"""Independent random streams from one seed."""

import hashlib

import numpy as np


def stream(seed: int, *names: str) -> np.random.SeedSequence:
    """The stream of a named thing. It depends on nothing else in the scenario."""
    digest = hashlib.sha256("\0".join(names).encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest[:16], "big")])


def generator(seed: int, *names: str) -> np.random.Generator:
    return np.random.default_rng(stream(seed, *names))
