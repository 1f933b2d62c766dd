"""Reading arrays larger than memory a piece at a time.

The pages of a mapped file count as the process's memory once touched, so each piece gives its pages back.
"""

import math
import mmap
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.array_utils import byte_bounds

from mhcli.arrays import Array

PIECE_BYTES = 16 * 2**20
# Small enough for a transposing copy to stay in the cache.
_TILE_BYTES = 2 * 2**20
# The kernel maps the neighbours of a touched page too, up to a huge page.
_HUGE_PAGE = 2 * 2**20


def spans(chains: int, draws: int, rows: int) -> Iterator[tuple[slice, slice]]:
    """Ranges of chains and of draws that cover everything in order, each with at most `rows` draws in all."""
    rows = max(rows, 1)
    if rows >= draws:
        step = rows // max(draws, 1)
        for chain in range(0, chains, step):
            yield slice(chain, min(chain + step, chains)), slice(0, draws)
    else:
        for chain in range(chains):
            for draw in range(0, draws, rows):
                yield slice(chain, chain + 1), slice(draw, min(draw + rows, draws))


def pieces(array: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Contiguous pieces of a (chains, draws, ...) array, in order, each with its range of chains and of draws."""
    mapping = _mapping(array)
    for chains, draws in spans(array.shape[0], array.shape[1], PIECE_BYTES // max(_row_bytes(array), 1)):
        piece = array[chains, draws]
        if mapping is not None and piece.size and piece.flags.c_contiguous:
            yield chains, draws, piece
            _release(mapping, piece)
        else:
            yield chains, draws, load(piece)


def load(array: Array) -> Array:
    """A contiguous array in memory with the values of a (chains, draws, ...) array."""
    if _mapping(array) is None:
        return np.ascontiguousarray(array[:, :])
    copy = np.empty(array.shape, array.dtype)
    for chains, draws, tile in _tiles(array):
        copy[chains, draws] = tile
    return copy


def copy_columns(array: Array, indices: Sequence[int], out: Array) -> None:
    """Copy the elements with these flat indices from (chains, draws, ...) to `out`, of shape (k, chains, draws)."""
    is_run = list(indices) == list(range(indices[0], indices[-1] + 1))
    columns = slice(indices[0], indices[-1] + 1) if is_run else np.asarray(indices)
    for chains, draws, tile in _tiles(array):
        out[:, chains, draws] = tile.reshape(*tile.shape[:2], -1)[:, :, columns].transpose(2, 0, 1)


def _row_bytes(array: Array) -> int:
    return int(math.prod(array.shape[2:]) * np.dtype(array.dtype).itemsize)


def _tiles(array: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Cover the array with tiles that each lie close together in its storage, whatever its layout."""
    row_bytes, mapping = _row_bytes(array), _mapping(array)
    chain_stride, draw_stride = map(abs, getattr(array, "strides", (row_bytes * array.shape[1], row_bytes))[:2])
    chain_step, draw_step = max(array.shape[0], 1), max(array.shape[1], 1)
    while chain_step * draw_step > 1:
        chain_reach, draw_reach = (chain_step - 1) * chain_stride, (draw_step - 1) * draw_stride
        if max(chain_reach + draw_reach, chain_step * draw_step * row_bytes) <= _TILE_BYTES:
            break
        if draw_step == 1 or chain_reach > draw_reach:
            chain_step = (chain_step + 1) // 2
        else:
            draw_step = (draw_step + 1) // 2
    for chain in range(0, array.shape[0], chain_step):
        for draw in range(0, array.shape[1], draw_step):
            chains, draws = slice(chain, chain + chain_step), slice(draw, draw + draw_step)
            tile = np.asarray(array[chains, draws])
            yield chains, draws, tile
            if mapping is not None:
                _release(mapping, tile)


def _mapping(array: object) -> mmap.mmap | None:
    """The shared file mapping behind an array. A copy-on-write one would lose its changes if released."""
    while isinstance(array, np.ndarray):
        if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap):
            return array.base if array.mode != "c" and hasattr(mmap, "MADV_DONTNEED") else None
        array = array.base
    return None


def _release(mapping: mmap.mmap, tile: Array) -> None:
    origin = byte_bounds(np.frombuffer(mapping, np.uint8))[0]
    low, high = byte_bounds(tile)
    start = max((low - origin) // _HUGE_PAGE - 1, 0) * _HUGE_PAGE
    if start < len(mapping):
        mapping.madvise(mmap.MADV_DONTNEED, start, min(high - origin + _HUGE_PAGE, len(mapping)) - start)
