"""A chain's columns in a temporary file, so that reading it takes little memory however long it is."""

import tempfile
from collections.abc import Iterable, Sequence

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.names import gather
from mhcli.tables.cells import EXACT_INTEGERS

NUMBERS_AT_ONCE = 2**20


def spilled_columns(names: Sequence[str], pieces: Iterable[Array]) -> list[Array]:
    """From pieces of rows. Each variable's elements lie together and in order, so that `gather` copies nothing."""
    tables = [each.ravel() for each in gather({name: np.array([[k]]) for k, name in enumerate(names)})[0].values()]
    order, is_integer, rows = np.concatenate(tables), np.ones(len(names), bool), 0
    with tempfile.TemporaryFile() as file:
        for piece in pieces:
            is_integer &= ((abs(piece) < EXACT_INTEGERS) & (piece == np.rint(piece))).all(axis=0)
            file.write(np.ascontiguousarray(piece[:, order]).data)
            rows += len(piece)
        for table in tables:
            is_integer[table] = is_integer[table].all()
        step, narrowed = max(NUMBERS_AT_ONCE // len(names), 1), np.flatnonzero(is_integer[order])
        for start in range(0, rows, step) if len(narrowed) else ():
            piece = np.empty((min(step, rows - start), len(names)))
            position = file.seek(start * len(names) * piece.itemsize)
            file.readinto(piece.data)
            piece.view(np.int64)[:, narrowed] = piece[:, narrowed].astype(np.int64)
            file.seek(position)
            file.write(piece.data)
        file.flush()
        mapped = np.asarray(np.memmap(file, np.float64, "r", shape=(rows, len(names))))
    views = mapped, mapped.view(np.int64)
    return [views[flag][:, place] for flag, place in zip(is_integer.tolist(), np.argsort(order).tolist(), strict=True)]
