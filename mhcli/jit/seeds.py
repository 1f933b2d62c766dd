"""The first state of each chain's generator.

This is the hash of NumPy's SeedSequence, after Melissa O'Neill's seed_seq_fe, for all chains at once.
"""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from mhcli.arrays import Array

_POOL = 4


def _hasher(multiplier: int, step: int) -> Callable[[Array], Array]:
    """A hash of 32-bit words that changes with each use."""

    def hashed(words: Array) -> Array:
        nonlocal multiplier
        words = words ^ multiplier
        multiplier = multiplier * step % 2**32
        return _folded(words * multiplier)

    return hashed


def _folded(words: Array) -> Array:
    return np.asarray(words ^ (words >> 16))


def _mixed(kept: Array, added: Array) -> Array:
    return _folded(kept * 0xCA01F9DD - added * 0x4973F715)


def seed_words(seed: int, chains: int) -> Array:
    """Row c equals `SeedSequence(seed, spawn_key=(c,)).generate_state(4, uint64)`."""
    if seed < 0:
        raise ValueError("a seed cannot be negative")
    shifts = range(0, max(seed.bit_length(), 32 * _POOL), 32)
    entropy: list[Array] = [np.array([(seed >> shift) % 2**32], np.uint32) for shift in shifts]
    entropy.append(np.arange(chains, dtype=np.uint32))
    hashed = _hasher(0x43B0D7E5, 0x931E8875)
    pool = [hashed(words) for words in entropy[:_POOL]]
    for source, target in permutations(range(_POOL), 2):
        pool[target] = _mixed(pool[target], hashed(pool[source]))
    for words in entropy[_POOL:]:
        pool = [_mixed(kept, hashed(words)) for kept in pool]
    hashed = _hasher(0x8B51F9DD, 0x58F38DED)
    halves = np.stack([hashed(words) for words in pool * 2], axis=1)
    return halves.astype("<u4", copy=False).view("<u8").astype(np.uint64, copy=False)
