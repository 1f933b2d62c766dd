"""Sorting by a network, whose comparisons are the same in all lanes."""

import numpy as np

from mhcli.jit.memory import Vector
from mhcli.jit.values import where


def _passes(size: int) -> list[tuple[int, int, int]]:
    """Batcher's merge exchange: each pass compares the i for which i & bit == wanted with i + distance."""
    passes, highest = [], 1 << (size - 1).bit_length() >> 1
    for bit in (highest >> shift for shift in range(highest.bit_length())):
        passes.append((bit, 0, bit))
        passes += [(bit, bit, (highest >> shift) - bit) for shift in range(highest.bit_length() - bit.bit_length())]
    return passes


def sort(keys: Vector, carried: Vector | None = None) -> Vector:
    """In place, with NaN last. `carried` has as many elements, or a row for each, which move with the keys."""
    code, passes = keys.code, _passes(keys.size)
    table = code.ints.part(code.module.storage.ints.add(np.array([*passes, (0, 0, 0)])))
    for number in code.loop(len(passes)):
        bit, wanted, distance = (table[3 * number + k] for k in range(3))
        for i in code.loop(keys.size - distance):
            with code.when((i & bit).eq(wanted)):
                is_reversed = (keys[i + distance] < keys[i]) | keys[i].is_nan()
                for rows in [keys] if carried is None else [keys, carried]:
                    for k in code.each(width := rows.size // keys.size):
                        first, second = i * width + k, (i + distance) * width + k
                        a, b = rows[first], rows[second]
                        rows[first], rows[second] = where(is_reversed, b, a), where(is_reversed, a, b)
    return keys


def sort_adjoint(keys: Vector, seed: Vector) -> Vector:
    """Each element of the seed, at the place from which sorting took its key. It overwrites both."""
    origins = keys.code.vector(keys.size).fill(lambda i: i)
    sort(keys, origins)
    sort(origins, seed)
    return seed
