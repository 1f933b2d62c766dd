"""Where draws go as they are made: into a buffer, and from there to a spool on disk if they outgrow it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.checkpoint import Column, Layout, Spool
from mhcli.draws.pieces import pieces
from mhcli.running.spool import SpoolFile

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

# Not powers of two, which would put every chain's next draw in the same set of the cache.
BUFFER_BYTES, _MOST_BUFFERS = 30_000_000, 3
# Each chain's part of each column is one write, so many chains get a larger buffer. A write that goes
# straight on to the disk, without time to merge with the next, must be larger still.
_WORTHWHILE_WRITE, _DIRECT_WRITE = 8000, 1_000_000
# Less than this is left to the cache, which spares the run a wait for a slow disk.
DIRECT_FROM_BYTES = 2**30


def buffered_draws(columns: list[Column], chains: int, write: int = _WORTHWHILE_WRITE) -> int:
    size = min(max(write * chains * len(columns), BUFFER_BYTES), _MOST_BUFFERS * BUFFER_BYTES)
    return max(size // (chains * sum(column.bytes for column in columns)), 1)


def _suits_direct_writes(layout: Layout) -> bool:
    writes = layout.chains * len(layout.columns)
    return layout.offsets[-1] >= DIRECT_FROM_BYTES and writes * _DIRECT_WRITE / 4 <= _MOST_BUFFERS * BUFFER_BYTES


class Store:
    """Has room for a fixed number of draws. One buffer is written out while the sampler fills the other.

    The spool is made in `folder` when first needed; without a folder it is a temporary file. Gigabytes of draws that
    the run will not read again go past the system's cache, which would cost about as much as making them.
    """

    def __init__(self, layout: Layout, folder: str | None, reads_back: bool = True) -> None:
        self.layout, self.folder, self.name = layout, folder, f"{os.urandom(6).hex()}.spool"
        self.spool: SpoolFile | None = None
        # How many draws there are, how many have been handed to the writer, and how many lie before the buffer.
        self.count = self._written = self._base = 0
        self._is_direct = not reads_back and _suits_direct_writes(layout)
        write = _DIRECT_WRITE if self._is_direct else _WORTHWHILE_WRITE
        self._length = min(layout.capacity, buffered_draws(layout.columns, layout.chains, write))
        self._buffer, self._spare = self._new_buffer(), self._new_buffer()
        self._writer: ThreadPoolExecutor | None = None
        self._writing: Future[None] | None = None

    def _new_buffer(self) -> list[Array]:
        return [np.empty((self.layout.chains, self._length, *column.shape)) for column in self.layout.columns]

    @classmethod
    def reopened(cls, spool: Spool, folder: str) -> Store:
        store = cls(spool.layout, folder)
        store.name, store.count, store._written, store._base = spool.name, spool.count, spool.count, spool.count
        store.spool = SpoolFile.reopened(spool.layout, os.path.join(folder, spool.name))
        return store

    def copy_from(self, arrays: Mapping[str, Array], count: int) -> None:
        """Begin with the draws of an earlier store. A stat that they lack was not measured for them."""
        fits = self._length == self.layout.capacity
        for position, column in enumerate(self.layout.columns if count else ()):
            unknown = np.broadcast_to(0.0 if "divergent" in column.key else np.nan, (self.layout.chains, count))
            for chains, draws, piece in pieces(arrays.get(column.key, unknown)):
                if fits:
                    self._buffer[position][chains, draws] = piece
                else:
                    self._open().write(position, chains.start, draws.start, piece)
        self.count = count
        self._written = self._base = 0 if fits else count

    def room(self) -> int:
        """How many draws `next` can take. It is 0 only once the store is full."""
        if self.count == self._base + self._length and self.count < self.layout.capacity:
            self.flush()
            self._buffer, self._spare, self._base = self._spare, self._buffer, self.count
        return min(self._base + self._length, self.layout.capacity) - self.count

    def next(self, draws: int) -> list[Array]:
        """The places of the next draws. Add to `count` once they are filled."""
        start = self.count - self._base
        return [array[:, start : start + draws] for array in self._buffer]

    def flush(self) -> Future[None]:
        """Start to write what is not yet on disk, once the last write is done."""
        from concurrent.futures import ThreadPoolExecutor

        self.wait()
        spool, first = self._open(), self._written
        parts = [array[:, first - self._base : self.count - self._base] for array in self._buffer]

        def write() -> None:
            for position, part in enumerate(parts):
                spool.write(position, 0, first, part)

        self._writer = self._writer or ThreadPoolExecutor(1)
        self._writing, self._written = self._writer.submit(write), self.count
        return self._writing

    def wait(self) -> None:
        """A write that failed fails every later call, so that no checkpoint can count its draws."""
        if self._writing is not None:
            self._writing.result()

    def _open(self) -> SpoolFile:
        if self.spool is None:
            self.spool = SpoolFile.created(self.layout, self.folder and os.path.join(self.folder, self.name))
            if self._is_direct and self.folder:
                self.spool.bypass_cache(os.path.join(self.folder, self.name))
        return self.spool

    @property
    def in_memory(self) -> bool:
        return self._base == 0

    def arrays(self) -> dict[str, Array]:
        """All the draws so far, by key."""
        if self.in_memory:
            pairs = zip(self.layout.columns, self._buffer, strict=True)
            return {column.key: array[:, : self.count].astype(column.dtype, copy=False) for column, array in pairs}
        self.flush().result()
        # Their memory is wanted for whatever reads the draws. Fresh ones cost nothing until they are touched.
        self._buffer, self._spare, self._base = self._new_buffer(), self._new_buffer(), self.count
        return self.layout.arrays(self._open().file, self.count)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.shutdown()
        if self.spool is not None:
            self.spool.close()
