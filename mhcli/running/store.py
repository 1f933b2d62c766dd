"""Where draws go as they are made: into a buffer, and from there to a spool on disk if they outgrow it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.checkpoint import Column, Layout, Spool
from mhcli.draws.pieces import pieces

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

# Not powers of two, which would put every chain's next draw in the same set of the cache.
BUFFER_BYTES, _MOST_BUFFERS = 30_000_000, 3
# Each chain's part of each column is one write, so many chains get a larger buffer.
_WORTHWHILE_WRITE = 8000


def buffered_draws(columns: list[Column], chains: int) -> int:
    size = min(max(_WORTHWHILE_WRITE * chains * len(columns), BUFFER_BYTES), _MOST_BUFFERS * BUFFER_BYTES)
    return max(size // (chains * sum(column.bytes for column in columns)), 1)


class Store:
    """Has room for a fixed number of draws. One buffer is written out while the sampler fills the other.

    The spool is made in `folder` when first needed; without a folder it is a temporary file.
    """

    def __init__(self, layout: Layout, folder: str | None) -> None:
        self.layout, self.folder, self.name = layout, folder, f"{os.urandom(6).hex()}.spool"
        self.file: BinaryIO | None = None
        # How many draws there are, how many have been handed to the writer, and how many lie before the buffer.
        self.count = self._written = self._base = 0
        self._length = min(layout.capacity, buffered_draws(layout.columns, layout.chains))
        self._buffer, self._spare = self._new_buffer(), self._new_buffer()
        self._writer: ThreadPoolExecutor | None = None
        self._writing: Future[None] | None = None

    def _new_buffer(self) -> list[Array]:
        return [np.empty((self.layout.chains, self._length, *column.shape)) for column in self.layout.columns]

    @classmethod
    def reopened(cls, spool: Spool, folder: str) -> Store:
        store = cls(spool.layout, folder)
        store.name, store.count, store._written, store._base = spool.name, spool.count, spool.count, spool.count
        store.file = os.fdopen(os.open(os.path.join(folder, spool.name), os.O_RDWR | os.O_NOFOLLOW), "r+b")
        return store

    def copy_from(self, arrays: Mapping[str, Array], count: int) -> None:
        """Begin with the draws of an earlier store. A stat that they lack was not measured for them."""
        fits = self._length == self.layout.capacity
        for position, column in enumerate(self.layout.columns if count else ()):
            unknown = np.broadcast_to(np.nan if "weight" in column.key else 0.0, (self.layout.chains, count))
            for chains, draws, piece in pieces(arrays.get(column.key, unknown)):
                if fits:
                    self._buffer[position][chains, draws] = piece
                else:
                    self._write(self._open(), position, chains.start, draws.start, piece)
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
        file, first = self._open(), self._written
        parts = [array[:, first - self._base : self.count - self._base] for array in self._buffer]

        def write() -> None:
            for position, part in enumerate(parts):
                self._write(file, position, 0, first, part)

        self._writer = self._writer or ThreadPoolExecutor(1)
        self._writing, self._written = self._writer.submit(write), self.count
        return self._writing

    def sync(self) -> Future[None]:
        """Start to force the draws so far onto the disk."""
        self.flush().result()
        assert self._writer is not None
        return self._writer.submit(os.fsync, self._open().fileno())

    def wait(self) -> None:
        """A write that failed fails every later call, so that no checkpoint can count its draws."""
        if self._writing is not None:
            self._writing.result()

    def _open(self) -> BinaryIO:
        if self.file is None:
            if self.folder is None:
                from tempfile import TemporaryFile

                file: BinaryIO = TemporaryFile()  # noqa: SIM115
            else:
                os.makedirs(self.folder, exist_ok=True)
                file = open(os.path.join(self.folder, self.name), "w+b")  # noqa: SIM115
            try:
                file.truncate(self.layout.offsets[-1])
            except OSError:
                file.close()
                raise
            self.file = file
        return self.file

    def _write(self, file: BinaryIO, position: int, chain: int, draw: int, part: Array) -> None:
        column, descriptor = self.layout.columns[position], file.fileno()
        step = self.layout.capacity * column.bytes
        start = self.layout.offsets[position] + chain * step + draw * column.bytes
        for index, row in enumerate(part.astype(column.dtype, copy=False) if part.size else ()):
            content, offset = row.data.cast("B"), start + index * step
            while (written := os.pwrite(descriptor, content, offset)) < len(content):
                content, offset = content[written:], offset + written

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
        return self.layout.arrays(self._open(), self.count)

    def close(self) -> None:
        if self._writer is not None:
            self._writer.shutdown()
        if self.file is not None:
            with suppress(OSError):
                self.file.close()
