"""Which observations are left out together."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.comparison.likelihood import scored
from mhcli.comparison.loo import Observed
from mhcli.errors import InputError, Place, suggest
from mhcli.language.data_names import Columns
from mhcli.model.model import Model
from mhcli.spec import Data
from mhcli.text import counted


@dataclass(frozen=True)
class Folds:
    """For each observation, in the order that all the models share: its fold, and its group if there are groups."""

    count: int
    of_observation: Array
    groups: Array | None


def make_folds(count: int, observations: int, groups: Array | None, seed: int) -> Folds:
    """At random, and as near equal in their numbers of observations, or of groups, as can be."""
    units = observations if groups is None else int(groups.max()) + 1
    if count > units:
        there = counted(units, "observation" if groups is None else "group")
        hint = (
            "A multivariate distribution makes one observation of each vector." if units == observations == 1 else None
        )
        hint = hint or (f"With {units:,} folds, each is left out by itself." if units > 1 else None)
        raise InputError(f"{count:,} folds cannot be made of {there}", hint=hint)
    folds = np.random.default_rng(seed).permutation(units) % count
    return Folds(count, folds if groups is None else folds[groups], groups)


def groups_of(name: str, fits: Sequence[tuple[str, Model, Observed]]) -> Array:
    """Each observation's group, numbered from 0. It is enough that one of the runs has the column."""
    sources = [(fit, fit[1].columns) for fit in fits]
    if not any(_key(columns, name) for _, columns in sources):
        sources += [(fit, Columns(data)) for fit in fits for data in _unchanged_files(*fit[:2])]
    for (origin, model, observed), columns in sources:
        if key := _key(columns, name):
            labels = _by_observation(model, key, columns.given(key), Place(origin))[observed.order]
            if gaps_in(labels).any():
                raise InputError(f"'{key}' is missing for {observed.names[np.argmax(gaps_in(labels))]}", Place(origin))
            return np.unique(labels, return_inverse=True)[1]
    hint = suggest(name, {key for _, columns in sources for key in columns.keys})
    hint = hint or "A run stores the columns that its model uses. Others need its data file, unchanged, beside it."
    raise InputError(f"none of the runs has the column '{name}' to group by", hint=hint)


def _key(columns: Columns, name: str) -> str | None:
    key = columns.exact(name) or columns.alike(name)
    return key if key in columns.source.values else None


def _unchanged_files(origin: str, model: Model) -> Iterator[Data]:
    """The data files that the run names, where they can be found and still have its responses."""
    given, named = model.given_data, model.loaded.spec.data
    responses = {each.column for each in scored(model) if each.column} or set(given)
    for name in (each for each in (named if isinstance(named, list) else [named]) if isinstance(each, str)):
        paths = (os.path.join(folder, name) for folder in (os.path.dirname(origin), ""))
        for path in filter(os.path.isfile, paths):
            with suppress(InputError):
                (data := Data()).add_file(path, model.loaded.spec.read)
                if all(key in data.values and _same(data.values[key], given[key]) for key in responses):
                    yield data


def _same(a: Array, b: Array) -> bool:
    return np.array_equal(a, b, equal_nan="U" not in (a.dtype.kind, b.dtype.kind))


def _by_observation(model: Model, key: str, column: Array, place: Place) -> Array:
    """The column's value in the row of each event of the observing statements."""
    parts = []
    for each in scored(model):
        shape = model.loaded.data.values[each.column].shape if each.column else each.positions.shape
        # A computed left side has an axis for the passes of its loop, even where there is none.
        shape = shape[1:] if not each.column and shape[0] == 1 else shape
        if column.ndim and column.shape == shape[: column.ndim]:
            labels = column.ravel()[each.event_positions // (np.prod(shape) // column.size)]
            if ((labels == labels[:, :1]) | gaps_in(labels)).all():
                parts.append(labels[:, 0])
                continue
        raise InputError(f"'{key}' does not give one group for each observation of {each.factor.title}", place)
    return np.concatenate(parts)
