"""The folder that an unfinished run keeps beside its output.

`state.npz` is a file of draws without the draws. Its metadata says where in the *spool*, the folder's other file, each
array lies, and how many draws of each chain are valid. The spool only gains draws, and `state.npz` is replaced whole.
"""

import io
import math
import os
import re
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from mhcli import system
from mhcli.arrays import Array, Shape
from mhcli.draws.formats.npz import read_npz, value_offsets
from mhcli.draws.metadata import with_metadata
from mhcli.draws.value import STATS, Draws
from mhcli.errors import InputError, Place

STATE_FILE = "state.npz"
SPOOL_NAME = re.compile(r"[0-9a-f]{12}\.spool")


class Column(NamedTuple):
    """A variable or a stat: its key in a file, int64 or float64, and the shape of one draw."""

    key: str
    dtype: str
    shape: Shape

    @property
    def bytes(self) -> int:
        return 8 * math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    """A spool has room for `capacity` draws of each chain, where an .npz of that many has them."""

    columns: list[Column]
    chains: int
    capacity: int
    offsets: list[int]
    """Where each column starts, and then where the last one ends."""

    @staticmethod
    def of(columns: list[Column], chains: int, capacity: int) -> "Layout":
        members = ((key, np.dtype(dtype), (chains, capacity, *shape)) for key, dtype, shape in columns)
        return Layout(columns, chains, capacity, value_offsets(members))

    @property
    def is_npz(self) -> bool:
        """Another version may have left other gaps for the headers."""
        return self == Layout.of(self.columns, self.chains, self.capacity)

    def arrays(self, file: BinaryIO, count: int) -> dict[str, Array]:
        """The first `count` draws, mapped from the spool."""
        mapped, arrays = np.asarray(np.memmap(file, np.uint8, "r")), {}
        for column, offset in zip(self.columns, self.offsets, strict=False):
            content = mapped[offset : offset + self.chains * self.capacity * column.bytes].view(column.dtype)
            arrays[column.key] = content.reshape(self.chains, self.capacity, *column.shape)[:, :count]
        return arrays


@dataclass(frozen=True)
class Spool:
    name: str
    layout: Layout
    count: int


def checkpoint_folder(output: str) -> str:
    return (os.path.realpath(output) if os.path.islink(output) else output) + ".checkpoint"


def has_checkpoint(folder: str) -> bool:
    return os.path.isfile(os.path.join(folder, STATE_FILE))


def checkpoint_for(name: str) -> str | None:
    """The checkpoint that a name stands for: the folder itself, or an output that does not exist yet."""
    folder = name if os.path.exists(name) else checkpoint_folder(name)
    return folder if has_checkpoint(folder) else None


def from_keyed(arrays: dict[str, Array], draws: Draws) -> Draws:
    """`draws` with these variables and stats."""
    return replace(
        draws,
        variables={key: array for key, array in arrays.items() if not key.startswith(STATS)},
        stats={key.removeprefix(STATS): array for key, array in arrays.items() if key.startswith(STATS)},
    )


def as_state_file(draws: Draws, spool: Spool | None) -> Draws:
    """What `state.npz` holds, given all but the arrays of the draws."""
    stored = spool and {"name": spool.name, "count": spool.count, "labels": draws.labels, **vars(spool.layout)}
    return replace(draws, meta=draws.meta | {"interrupted": True, "spool": stored})


def read_checkpoint(folder: str) -> tuple[Draws, Spool | None]:
    """There are no variables, and no spool, while the burn-in lasts."""
    path = os.path.join(folder, STATE_FILE)
    draws = _read_state(path)
    if (stored := draws.meta.pop("spool", None)) is None:
        return replace(draws, variables={}, stats={}), None
    try:
        spool = _spool_of(stored)
        with system.open_shared(os.path.join(folder, spool.name)) as file:
            draws = from_keyed(spool.layout.arrays(file, spool.count), draws)
        record = {"format": 1, **draws.meta, "labels": stored["labels"], "blocks": draws.blocks}
        return with_metadata(draws, record, Place(path)), spool
    except (OSError, ValueError, TypeError, LookupError, AttributeError, OverflowError):
        hint = "Remove the folder to start afresh."
        raise InputError(
            "this checkpoint is damaged: its draws are missing or cut short", Place(folder), hint
        ) from None


def _read_state(path: str) -> Draws:
    """It is never mapped, which on Windows would keep a run from replacing it in one step."""
    return read_npz(io.BytesIO(system.read_whole(path)), path)


def _spool_of(stored: dict[str, Any]) -> Spool:
    columns = [Column(key, dtype, tuple(shape)) for key, dtype, shape in stored["columns"]]
    layout = Layout(columns, stored["chains"], stored["capacity"], stored["offsets"])
    sizes = [layout.chains, layout.capacity, stored["count"], *layout.offsets, *(n for c in columns for n in c.shape)]
    labels = [label for axes in stored["labels"].values() for axis in axes for label in axis or ()]
    if not (
        SPOOL_NAME.fullmatch(stored["name"])
        and all(type(size) is int and size >= 0 for size in sizes)
        and all(column.dtype in ("int64", "float64") for column in columns)
        and all(isinstance(label, str) for label in labels)
        and len(layout.offsets) == len(columns) + 1
        and stored["count"] <= layout.capacity
    ):
        raise ValueError
    return Spool(stored["name"], layout, stored["count"])


def draws_so_far(folder: str) -> Draws:
    draws = read_checkpoint(folder)[0]
    if not draws.draws:
        hint = "If it has stopped, 'mhcli run --resume' goes on with it."
        raise InputError("this run has not got past its burn-in, so it has no draws yet", Place(folder), hint)
    return replace(draws, notes=[f"{folder}: these are the draws so far of an unfinished run"])


def is_spent(folder: str, output: str) -> bool:
    """Whether the run was killed just after its spool had become the output."""
    path = os.path.join(folder, STATE_FILE)
    if not os.path.exists(output) or os.path.getmtime(output) < os.path.getmtime(path):
        return False
    spool = _read_state(path).meta.get("spool")
    return isinstance(spool, dict) and spool.get("name") not in os.listdir(folder)
