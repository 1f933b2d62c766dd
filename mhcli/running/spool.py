"""The file that a run's draws are written to as they are made."""

import errno
import mmap
import os
import sys
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from mhcli import system
from mhcli.arrays import Array
from mhcli.draws.checkpoint import Layout

_STAGE_BYTES = 2**21


def _write_all(descriptor: int, content: memoryview, offset: int) -> None:
    while content:
        written = system.write_at(descriptor, content, offset)
        content, offset = content[written:], offset + written


class _Direct:
    """Writes that go straight to the disk. They must be of whole pages, in memory and in the file."""

    descriptor: int
    _stage: Array

    def __init__(self, path: str) -> None:
        if sys.platform != "linux":
            raise OSError(errno.ENOTSUP, "only Linux has direct writes")
        self._stage = np.frombuffer(mmap.mmap(-1, _STAGE_BYTES, mmap.MAP_PRIVATE), np.uint8)
        self.descriptor = os.open(path, os.O_WRONLY | os.O_DIRECT | os.O_NOFOLLOW)

    def write(self, content: memoryview, offset: int) -> tuple[int, int]:
        """Write what it can, and say from where to where in `content` that was."""
        start = stop = -offset % mmap.PAGESIZE
        while (size := min(len(content) - stop, _STAGE_BYTES) // mmap.PAGESIZE * mmap.PAGESIZE) > 0:
            self._stage[:size] = np.frombuffer(content[stop : stop + size], np.uint8)
            try:
                _write_all(self.descriptor, self._stage[:size].data, offset + stop)
            except OSError as error:
                # This file system has other rules.
                if error.errno != errno.EINVAL:
                    raise
                break
            stop += size
        return start, stop


class SpoolFile:
    """Each chain's draws of each column must be written in order. Its `checksums` then come at next to no cost."""

    def __init__(self, layout: Layout, file: BinaryIO, is_empty: bool) -> None:
        self.layout, self.file = layout, file
        self._direct: _Direct | None = None
        self._sums = np.zeros((len(layout.columns), layout.chains), np.uint32) if is_empty else None

    @classmethod
    def created(cls, layout: Layout, path: str | None) -> "SpoolFile":
        """Without a path, it is a temporary file."""
        if path is None:
            from tempfile import TemporaryFile

            file: BinaryIO = TemporaryFile()  # noqa: SIM115
        else:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            file = system.open_shared(path, "w+b")
        try:
            system.extend(file, layout.offsets[-1])
        except OSError:
            file.close()
            raise
        return cls(layout, file, is_empty=True)

    @classmethod
    def reopened(cls, layout: Layout, path: str) -> "SpoolFile":
        return cls(layout, system.open_shared(path, "r+b"), is_empty=False)

    def write(self, position: int, first_chain: int, draw: int, part: Array) -> None:
        from zlib_ng.zlib_ng import crc32

        column, descriptor = self.layout.columns[position], self.file.fileno()
        for chain, row in enumerate(part.astype(column.dtype, copy=False) if part.size else (), first_chain):
            content = row.data.cast("B")
            offset = self.layout.offsets[position] + (chain * self.layout.capacity + draw) * column.bytes
            if self._sums is not None:
                self._sums[position, chain] = crc32(content, int(self._sums[position, chain]))
            start, stop = self._direct.write(content, offset) if self._direct else (0, 0)
            _write_all(descriptor, content[:start], offset)
            _write_all(descriptor, content[stop:], offset + stop)

    def bypass_cache(self, path: str) -> None:
        """From now on, where the system allows it."""
        with suppress(OSError):
            self._direct = _Direct(path)

    def checksums(self) -> dict[str, int]:
        """The CRC-32 of each column of a full spool. None is known of one that an earlier run began."""
        from zlib_ng.zlib_ng import crc32_combine

        found: dict[str, int] = {}
        for column, sums in zip(self.layout.columns, () if self._sums is None else self._sums.tolist(), strict=False):
            for each in sums:
                found[column.key] = crc32_combine(found.get(column.key, 0), each, self.layout.capacity * column.bytes)
        return found

    def sync(self) -> None:
        system.sync(self.file.fileno())

    def close(self) -> None:
        if self._direct is not None:
            os.close(self._direct.descriptor)
            self._direct = None
        with suppress(OSError):
            self.file.close()
