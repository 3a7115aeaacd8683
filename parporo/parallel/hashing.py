"""Random numbers drawn from global ids, and so the same for every partition."""

from __future__ import annotations

import numpy as np

from parporo.arrays import Floats, Integers


def uniform(ids: Integers, seed: int = 0) -> Floats:
    """A number in [0, 1) for each id, from the SplitMix64 generator."""
    stream = _mix(np.array([seed % 2**64], dtype=np.uint64))
    bits = _mix(stream + (ids.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15))
    return (bits >> np.uint64(11)) / 2.0**53


def _mix(bits: Integers) -> Integers:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
