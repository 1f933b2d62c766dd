"""Checking the draws of each file, and joining several files' chains into one run."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.draws.identity import model_difference
from mhcli.draws.pieces import pieces
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place

_JOINED_IN_MEMORY_BYTES = 2**27


def unequal_lengths(lengths: Sequence[int], what: str = "chains") -> str:
    return (
        f"the {what} have from {min(lengths):,} to {max(lengths):,} draws; the first {min(lengths):,} of each are used"
    )


def checked(draws: Draws, origin: str) -> Draws:
    place = Place(origin)
    for name, array in [*draws.variables.items(), *draws.stats.items()]:
        if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8 or array.ndim < 2:
            raise InputError(f"'{name}' should be real numbers of shape (chain, draw, ...)", place)
        if array.shape[:2] != (draws.chains, draws.draws):
            raise InputError(
                f"'{name}' has shape {array.shape}, which does not start with the {draws.chains:,} chains "
                f"and {draws.draws:,} draws of '{next(iter(draws.variables or draws.stats))}'",
                place,
            )
    if any(array.ndim != 2 for array in draws.stats.values()):
        raise InputError("the sampler's records should have shape (chain, draw)", place)
    if not any(array.size for array in draws.variables.values()):
        raise InputError("this file holds no draws", place)
    if draws.chains > limits.CHAINS:
        raise InputError(f"{draws.chains:,} chains pass the limit of {limits.CHAINS:,}", place)
    return draws


def combine(parts: Sequence[tuple[str, Draws]]) -> Draws:
    """All the chains of these files, each given with its name, cut to the shortest."""
    (first_origin, first), runs = parts[0], [draws for _, draws in parts]
    notes = list(dict.fromkeys(note for draws in runs for note in draws.notes))
    if len(parts) == 1:
        return replace(first, notes=notes)
    for origin, draws in parts[1:]:
        if difference := _difference(first, draws):
            raise InputError(f"these draws cannot join those of {first_origin}: {difference}", Place(origin))
    lengths = [draws.draws for draws in runs]
    length = min(lengths)
    if length < max(lengths):
        notes.append(f"{parts[lengths.index(length)][0]} is the shortest: {unequal_lengths(lengths)}")
    shared_stats = [name for name in first.stats if all(name in draws.stats for draws in runs)]
    flags = {key: True for key in ("interrupted", "timed_out") if any(draws.meta.get(key) for draws in runs)}
    is_large = sum(array.nbytes for draws in runs for array in draws.variables.values()) > _JOINED_IN_MEMORY_BYTES
    return replace(
        first,
        variables=_join([dict(draws.variables) for draws in runs], length, is_large),
        stats=_join([{name: draws.stats[name] for name in shared_stats} for draws in runs], length, is_large),
        blocks=_pooled_blocks(runs),
        meta=first.meta | flags | _pooled_remarks(parts),
        extras=first.extras_without_state(),
        notes=notes,
    )


def _pooled_remarks(parts: Sequence[tuple[str, Draws]]) -> dict[str, list[Any]]:
    """What was found wrong with any of the runs holds for them all, and so does a difference between their models."""
    remarks: dict[str, list[Any]] = {"warnings": [], "findings": []}
    for key, pooled in remarks.items():
        for remark in (remark for _, draws in parts for remark in draws.meta.get(key, ())):
            pooled += [] if remark in pooled else [remark]
    first_origin, first = next((part for part in parts if "spec" in part[1].meta), parts[0])
    for origin, draws in parts:
        if draws is not first and (difference := model_difference(first, draws)):
            message = f"{first_origin} and {origin} are not draws of one model: {difference}. Diagnose each by itself."
            remarks["findings"].append(
                {"code": "different_models", "variable": None, "message": message, "fails": True}
            )
            break
    return {key: pooled for key, pooled in remarks.items() if pooled}


def _difference(first: Draws, other: Draws) -> str | None:
    for name in first.variables.keys() ^ other.variables.keys():
        return f"only one has '{name}'"
    for name, array in first.variables.items():
        if array.shape[2:] != other.variables[name].shape[2:]:
            return f"'{name}' has shape {other.variables[name].shape[2:]} here and {array.shape[2:]} there"
        unlabelled: list[list[str] | None] = [None] * (array.ndim - 2)
        if first.labels.get(name, unlabelled) != other.labels.get(name, unlabelled):
            return f"'{name}' has other labels"
    if ("log_weight" in first.stats) != ("log_weight" in other.stats):
        return "only one has weights"
    return None


def _join(runs: Sequence[dict[str, Array]], length: int, on_disk: bool) -> dict[str, Array]:
    layouts = {
        name: (
            (sum(len(run[name]) for run in runs), length, *a.shape[2:]),
            np.result_type(*{r[name].dtype for r in runs}),
        )
        for name, a in runs[0].items()
    }
    sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in layouts.values()]
    starts = np.cumsum([0, *(-(-size // 8) * 8 for size in sizes)]).tolist()
    ordered = (
        (start, dtype, [run[name][:, :length] for run in runs])
        for start, (name, (_, dtype)) in zip(starts, layouts.items(), strict=False)
    )
    if not on_disk or not starts[-1]:
        return {name: np.concatenate(arrays) for name, (_, _, arrays) in zip(layouts, ordered, strict=True)}
    import tempfile

    with tempfile.TemporaryFile() as file:
        file.truncate(starts[-1])
        for start, dtype, arrays in ordered:
            file.seek(start)
            for piece in (piece for array in arrays for _, _, piece in pieces(array)):
                file.write(piece.astype(dtype, copy=False).tobytes())
        file.flush()
        mapped = np.asarray(np.memmap(file, np.uint8, "r"))
    return {
        name: mapped[start : start + size].view(dtype).reshape(shape)
        for start, size, (name, (shape, dtype)) in zip(starts, sizes, layouts.items(), strict=False)
    }


def _pooled_blocks(runs: Sequence[Draws]) -> list[dict[str, Any]]:
    """Rates averaged and counts added where all runs had the same blocks; else every run's blocks."""
    schemes = [[(block.get("update"), block.get("kind")) for block in draws.blocks] for draws in runs]
    if any(scheme != schemes[0] for scheme in schemes):
        return [block for draws in runs for block in draws.blocks]
    sizes = [draws.chains * draws.draws for draws in runs]
    pooled = []
    for blocks in zip(*(draws.blocks for draws in runs), strict=True):
        block = dict(blocks[0])
        for key in ("acceptance", "trials", "divergences", "nan_proposals"):
            if all(other.get(key) is not None for other in blocks):
                values = [other[key] for other in blocks]
                is_rate = key in ("acceptance", "trials")
                block[key] = float(np.average(values, weights=sizes)) if is_rate else sum(values)
        pooled.append(block)
    return pooled
