"""What the names of columns mean: counters, the sampler's own records, and the elements of arrays."""

import math
import re
from collections.abc import Mapping

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.value import Labels

CHAIN_COLUMNS = ("chain", ".chain", "chain__", "chain_id", "chains", "walker")
DRAW_COLUMNS = (".iteration", "iteration", "iter__", "iter", "draw", ".draw", "draw__")
LIKELY_COUNTERS = ("step", "sample", "state", "index", "row", "unnamed: 0")
"""These name a counter only where the values rise as a counter's do."""
# The next three count only in a table that lacks the usual columns, so mhcli's own CSV need not escape them.
OTHER_COUNTERS = ("gen", "generation", "cycle", "sweep", "steps", "samples", "iterations")
REPLICATE_COLUMN = "replicate_id"
LIKELY_CHAINS = ("run", "run_id", "replicate", "chain_idx", "chain_index", "chain_number", "walker_id")
STAT_COLUMNS = {
    "_logp": "logp",
    "lp__": "logp",
    "_log_weight": "log_weight",
    ".log_weight": "log_weight",
    "_divergent": "divergent",
    "divergent__": "divergent",
    "n_divergent__": "divergent",
    "energy__": "energy",
}

_BRACKETED = re.compile(r"([^\[]+)\[(.*)\]", re.DOTALL)
_DOTTED = re.compile(r"([^.]+)((?:\.[0-9]{1,9})+)")
_INDEX = re.compile(r"[0-9]{1,9}")


def column_name(element: str) -> str:
    """The element's name, with `[]` after it if a reader would take it for something else."""
    folded = element.casefold()
    is_reserved = folded in (*CHAIN_COLUMNS, *DRAW_COLUMNS, *LIKELY_COUNTERS, *STAT_COLUMNS) or folded.endswith("__")
    return f"{element}[]" if is_reserved or _DOTTED.fullmatch(element) else element


def gather(columns: Mapping[str, Array]) -> tuple[dict[str, Array], Labels]:
    """Join columns such as `x[0,1]`, `a[HENNEPIN]` and Stan's `x.1.2` into arrays, with the indices as labels."""
    groups: dict[str, list[tuple[str, str]]] = {}
    for column in columns:
        variable, index = _parse(column)
        groups.setdefault(variable, []).append((index, column))
    variables: dict[str, Array] = {}
    labels: Labels = {}
    for variable, members in groups.items():
        by_index = dict(members)
        if list(by_index) == [""] and len(members) == 1:
            variables[variable] = columns[by_index[""]]
        elif "" in by_index or len(by_index) < len(members):
            # Such as `x` beside `x.1`: no array fits, so each stands alone under its own name.
            variables.update((column, columns[column]) for _, column in members)
        else:
            axes, order = _layout(list(by_index))
            stacked = _stacked([columns[by_index[index]] for index in order])
            variables[variable] = np.moveaxis(stacked, 0, -1).reshape(*stacked.shape[1:], *map(len, axes))
            shown = [None if axis == list(map(str, range(len(axis)))) else axis for axis in axes]
            if any(shown):
                labels[variable] = shown
    return variables, labels


def _stacked(columns: list[Array]) -> Array:
    """With no copy, where they are evenly spaced in one array."""
    first, steps = columns[0], set(np.diff([each.ctypes.data for each in columns]).tolist()) or {0}
    layouts = {(id(each.base), each.dtype, each.shape, each.strides) for each in columns}
    base = first.base
    if not isinstance(base, np.ndarray) or not base.flags.forc or len(layouts) > 1 or len(steps) != 1:
        return np.stack(columns)
    # Unlike as_strided, this keeps the way back to a mapped file, whose pages can then be given back.
    offset, strides = first.ctypes.data - base.ctypes.data, (steps.pop(), *first.strides)
    return np.ndarray((len(columns), *first.shape), first.dtype, base, offset, strides)


def _parse(column: str) -> tuple[str, str]:
    if found := _BRACKETED.fullmatch(column):
        return found[1], found[2]
    if found := _DOTTED.fullmatch(column):
        return found[1], found[2][1:].replace(".", ",")
    return column, ""


def _layout(indices: list[str]) -> tuple[list[list[str]], list[str]]:
    """The labels along each axis, and the indices in row-major order. What is not a full grid becomes a vector."""
    parts = {index: tuple(index.split(",")) for index in indices}
    ranks = set(map(len, parts.values()))
    # A comma and a space belong to a label, as in "Duluth, MN", unless only numbers are involved.
    if all(_INDEX.fullmatch(part.strip()) for cell in parts.values() for part in cell):
        parts = {index: tuple(map(str.strip, cell)) for index, cell in parts.items()}
    elif any(", " in index for index in indices):
        return [indices], indices
    if len(ranks) > 1 or max(ranks) > 16 or len(set(parts.values())) < len(indices):
        return [indices], indices
    axes = [list(dict.fromkeys(axis)) for axis in zip(*parts.values(), strict=True)]
    if math.prod(map(len, axes)) != len(indices):
        return [indices], indices
    axes = [sorted(axis, key=int) if all(map(_INDEX.fullmatch, axis)) else axis for axis in axes]
    positions = [{label: position for position, label in enumerate(axis)} for axis in axes]
    return axes, sorted(indices, key=lambda index: [at[p] for at, p in zip(positions, parts[index], strict=True)])
