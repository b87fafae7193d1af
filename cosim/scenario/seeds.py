"""Derive independent random streams from a scenario's seed.

Each random quantity has a stream under its own name, so that adding a unit or a sensor changes no other draw.
"""

import hashlib

import numpy as np


def stream(seed: int, *names: str) -> np.random.SeedSequence:
    """Return the seed sequence for a named quantity. It depends only on `seed` and `names`."""
    digest = hashlib.sha256("\0".join(names).encode()).digest()
    return np.random.SeedSequence([seed, int.from_bytes(digest[:16], "big")])


def of_weather(seed: int, from_s: float) -> int:
    """Return the weather's seed for a replay from `from_s` [s], so that each replayed part has its own clouds."""
    return int(stream(seed, "replay", repr(from_s)).generate_state(1)[0]) if from_s else seed


def generator(seed: int, *names: str) -> np.random.Generator:
    """Return a random number generator on the stream of `seed` and `names`."""
    return np.random.default_rng(stream(seed, *names))
