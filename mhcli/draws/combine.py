"""Checking the draws of each file, joining several files' chains into one run, and cutting chains apart."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.draws.identity import have_one_sampler, model_difference
from mhcli.draws.pieces import pieces
from mhcli.draws.value import Draws
from mhcli.errors import InputError, Place
from mhcli.text import counted

_JOINED_IN_MEMORY_BYTES = 2**27
_SHORTEST_SEGMENT = 4
_RATES_APART = ("acceptances", "component_acceptances")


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
        blocks=_pooled_blocks(parts),
        meta=first.meta | flags | _pooled_remarks(parts),
        extras=first.lasting_extras(_joined_burn_in(runs, notes)),
        notes=notes,
    )


def _joined_burn_in(runs: Sequence[Draws], notes: list[str]) -> Draws | None:
    stored = [before for draws in runs if (before := draws.burn_in)]
    if len(stored) == len(runs) and len({(before.draws, *before.stats) for before in stored}) == 1:
        return combine([("", before) for before in stored])
    notes += ["the stored burn-ins are left out, since they differ in length"] * bool(stored)
    return None


def in_segments(draws: Draws, count: int) -> Draws:
    """Each chain cut into so many consecutive ones. The first draws are dropped where they do not come out even."""
    if not isinstance(count, int) or count < 2:
        raise InputError(f"segments must be an integer of at least 2, not {count!r}")
    length, spare = divmod(draws.draws, count)
    if length < _SHORTEST_SEGMENT:
        raise InputError(f"{count:,} segments need {_SHORTEST_SEGMENT * count:,} draws a chain, not {draws.draws:,}")
    if draws.chains * count > limits.CHAINS:
        raise InputError(f"{draws.chains * count:,} segments pass the limit of {limits.CHAINS:,} chains")

    def cut(arrays: Mapping[str, Array]) -> dict[str, Array]:
        chains = [
            {
                name: np.reshape(each[k : k + 1, spare:], (count, length, *each.shape[2:]))
                for name, each in arrays.items()
            }
            for k in range(draws.chains)
        ]
        return _join(chains, length, sum(array.nbytes for array in arrays.values()) > _JOINED_IN_MEMORY_BYTES)

    notes = [f"so that the segments are equal, each chain loses its first {counted(spare, 'draw')}"] * bool(spare)
    variables, stats = cut(draws.variables), cut(draws.stats)
    meta = draws.meta | {"segments": count}
    return replace(draws, variables=variables, stats=stats, meta=meta, extras=draws.lasting_extras(), notes=notes)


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
    heats = [draws.meta.get("sampled_at_temperature", 1) for draws in (other, first)]
    if heats[0] != heats[1]:
        return "these ran at a temperature of {:g}, and those at {:g}".format(*heats)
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


def _pooled_blocks(parts: Sequence[tuple[str, Draws]]) -> list[dict[str, Any]]:
    """Rates averaged and counts added where all runs had one sampler; else every run's blocks, with its name."""
    runs = [draws for _, draws in parts]
    schemes = [[(block.get("update"), block.get("kind")) for block in draws.blocks] for draws in runs]
    if any(scheme != schemes[0] for scheme in schemes) or not all(have_one_sampler(runs[0], each) for each in runs):
        return [{"run": origin} | block for origin, draws in parts for block in draws.blocks]
    sizes = [draws.chains * draws.draws for draws in runs]
    pooled = []
    for blocks in zip(*(draws.blocks for draws in runs), strict=True):
        # Each run has had a tuning of its own.
        block = {key: value for key, value in blocks[0].items() if key not in ("tuned", *_RATES_APART)}
        for key in ("acceptance", "trials", "divergences", "nan_proposals"):
            if all(other.get(key) is not None for other in blocks):
                values = [other[key] for other in blocks]
                is_rate = key in ("acceptance", "trials")
                block[key] = float(np.average(values, weights=sizes)) if is_rate else sum(values)
        for key in _RATES_APART:
            if (lengths := {len(other.get(key) or ()) for other in blocks}) != {0} and len(lengths) == 1:
                rates = np.average(np.array([other[key] for other in blocks], float), axis=0, weights=sizes)
                block[key] = [None if math.isnan(rate) else rate for rate in rates.tolist()]
        pooled.append(block)
    return pooled
