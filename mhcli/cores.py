"""How many threads this process can run at once."""

import functools
import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath


def available_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@functools.cache
def cpu_quota(root: Path = Path("/")) -> int | None:
    """The cores' worth of time that Linux's control groups allow, rounded up. A container sees all its host's cores."""
    with suppress(OSError, ValueError, IndexError):
        return min(filter(None, map(_quota_of, _groups(root))), default=None)
    return None


def _groups(root: Path) -> Iterator[Path]:
    """The folders of this process's group and of all that can be seen above it, since each one's limit holds."""
    own = {}
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, source = line.partition(" - ")
        kind, *_, options = source.split(" ")
        if kind in own and (kind == "cgroup2" or "cpu" in options.split(",")):
            top, point = (_unescaped(each) for each in mount.split(" ")[3:5])
            # A container may have only its own group mounted, under whatever name the host knows it by.
            below = own[kind].relative_to(top) if own[kind].is_relative_to(top) else PurePosixPath()
            if ".." not in below.parts:
                yield from (root / point.lstrip("/") / each for each in (below, *below.parents))


def _lines(path: Path) -> list[str]:
    return [os.fsdecode(line) for line in path.read_bytes().splitlines()]


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _quota_of(group: Path) -> int | None:
    """No limit is written as "max" in version 2, and as -1 in version 1."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            quota, period = (int(word) for name in names for word in (group / name).read_bytes().split())
            if quota > 0 and period > 0:
                return math.ceil(quota / period)
    return None
