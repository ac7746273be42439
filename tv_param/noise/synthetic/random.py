"""Random numbers that depend only on a seed and an index, whatever the order of the calls.

NumPy's generators cannot jump to many places at once, so each number is the SplitMix64 hash of
its place (Steele, Lea and Flood, 2014).
"""

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_NOISE, _LEVEL = 0, 1


def _mix(state: np.ndarray) -> np.ndarray:
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state


def _words(seed: int, purpose: int, indices: np.ndarray, count: int) -> np.ndarray:
    key = np.random.SeedSequence([seed, purpose]).generate_state(1, np.uint64)
    starts = _mix(indices.astype(np.uint64) * _GOLDEN + key)
    return _mix(starts[:, None] + np.arange(count, dtype=np.uint64) * _GOLDEN)


def uniform(seed: int, indices: np.ndarray) -> np.ndarray:
    """Return one number in [0, 1] for each index."""
    return _words(seed, _LEVEL, indices, 1)[:, 0] / 2.0**64


def gaussian(seed: int, indices: np.ndarray, count: int) -> np.ndarray:
    """Return (N, count) standard normal float32 numbers, by the Box-Muller transform."""
    halves = _words(seed, _NOISE, indices, (count + 1) // 2).view(np.uint32)
    step = np.float32(2.0**-32)
    radius = np.sqrt(-2 * np.log((halves[:, 0::2].astype(np.float32) + 1) * step))
    angle = halves[:, 1::2].astype(np.float32) * (2 * np.pi * step)
    return np.hstack([radius * np.cos(angle), radius * np.sin(angle)])[:, :count]
