"""A fitted model carried over to other data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.graph.graph import ZERO_SLOT
from mhcli.language.data_names import Columns
from mhcli.language.values import describe_shape, label_text
from mhcli.model.model import Model
from mhcli.model.variables import Variable
from mhcli.prediction.observed import column_of, columns_read, observations
from mhcli.prediction.simulation import with_fixed_summaries, with_values
from mhcli.spec import Data


@dataclass(frozen=True)
class NewRows:
    """In `model`, an `absent` response is all gaps; one from which a left side is computed has placeholder values."""

    model: Model
    absent: set[str]
    # Responses with empty cells, which are all that is to be predicted of them.
    with_gaps: set[str]
    # The parameters that have an element for each row, and so belong to the old rows.
    by_row: set[str]
    notes: list[str]


def new_rows(fitted: Model, new: Data, origin: str, allow_code: bool) -> NewRows:
    old, seen = fitted.used_data, observations(fitted)
    lefts = [each.statement.left for each in seen if each.column is None and each.statement.left]
    computed_from = columns_read(fitted, lefts)
    responses = {each.column for each in seen if each.column} | computed_from
    lengths = {len(old[key]) for key in responses if old[key].ndim}
    given = _matched(fitted, new)
    if not given.values:
        raise InputError("it has none of the model's variables", Place(origin), f"The model uses {', '.join(old)}.")
    by_row = {key for key, array in old.items() if array.ndim and len(array) in lengths}
    rows = {len(old[key]): len(given.values[key]) for key in sorted(by_row & given.values.keys())}
    absent = responses - given.values.keys()
    inputs = columns_read(fitted, [part for each in fitted.statements for part in (each.right, *each.clauses)])
    for key in sorted((by_row & inputs) - responses - given.values.keys()):
        if len(old[key]) in rows:
            raise InputError(f"it lacks '{key}', which the model needs for each row", Place(origin))
    values = dict(given.values) | {key: _placeholder(old[key], rows, key in computed_from) for key in absent}
    counts = {
        key: np.array(rows[int(array)])
        for key, array in old.items()
        if key not in values and not array.ndim and array.dtype.kind == "i" and int(array) in rows
    }
    model, recounted = _built(fitted, given, values, counts, allow_code)
    notes = [f"'{key}' is taken to count the rows, and is now {counts[key]}." for key in recounted]
    with_gaps = {key for key in responses - computed_from if np.isnan(values[key]).any()}
    changing = _by_row(fitted, model, rows)
    if any(before == after for before, after in rows.items()):
        changing |= _by_row_if_longer(fitted, model, {key for key in by_row if len(old[key]) in rows}, rows, allow_code)
    return NewRows(model, absent, with_gaps, changing, notes)


def _matched(fitted: Model, new: Data) -> Data:
    """The new data that the model uses, under the names that it had in the fit."""
    columns, found = Columns(new), Data()
    for key, old in fitted.used_data.items():
        if (name := columns.exact(key) or columns.alike(key)) is None:
            continue
        columns.item(name)
        array = new.values[name]
        if old.dtype.kind == "U" and array.dtype.kind != "U":
            array = np.array([label_text(each) if each == each else "" for each in array.ravel().tolist()]).reshape(
                array.shape
            )
        elif array.dtype.kind == "U" and old.dtype.kind != "U":
            raise columns.not_numeric(name)
        if array.ndim != old.ndim and array.size == 1 and old.ndim <= 1:
            array = array.reshape((1,) * old.ndim)
        if array.shape[1:] != old.shape[1:] or array.ndim != old.ndim or not array.size:
            shapes = f"{describe_shape(array.shape)}, but in the fit it had {describe_shape(old.shape)}"
            raise InputError(f"'{name}' has {shapes}", new.place(name))
        found.values[key], found._sources[key] = array, new._sources[name]
    return found


def _placeholder(old: Array, rows: dict[int, int], with_values: bool) -> Array:
    shape = (rows.get(len(old), len(old)), *old.shape[1:]) if old.ndim else ()
    return np.resize(old, shape) if with_values else np.full(shape, np.nan)


def _built(
    fitted: Model, given: Data, values: dict[str, Array], counts: dict[str, Array], allow_code: bool
) -> tuple[Model, list[str]]:
    """The first reading of the spec under which it observes as much of the new rows as it did of the old."""
    failures = []
    for labels in (given, None):
        loaded = with_fixed_summaries(fitted, labels)
        loaded = replace(loaded, data=replace(loaded.data, _sources=loaded.data._sources | given._sources))
        for recount in ({}, counts) if counts else ({},):
            try:
                model = Model(with_values(loaded, values | recount), allow_code)
            except InputError as error:
                failures.append(error)
                continue
            if recount or not counts or _unobserved(model) == _unobserved(fitted):
                return model, list(recount)
    raise failures[0]


def _unobserved(model: Model) -> dict[str, int]:
    """For each response, how many of its elements no statement is about."""
    left = {
        key: each.free.ravel() == ZERO_SLOT
        for each in model.variables.values()
        if each.role == "missing" and (key := column_of(model, each.name))
    }
    for seen in observations(model):
        if seen.column:
            flags = left.setdefault(seen.column, np.ones(model.loaded.data.values[seen.column].size, bool))
            flags[seen.positions.ravel()] = False
    return {key: int(flags.sum()) for key, flags in left.items()}


def _by_row(fitted: Model, model: Model, rows: dict[int, int]) -> set[str]:
    growth = {after - before for before, after in rows.items()} - {0}
    return {
        name
        for name, before, after in _pairs(fitted, model)
        for was, size, labels in zip(before.shape, after.shape, _axis_labels(after), strict=False)
        if labels is None and size - was in growth
    }


def _by_row_if_longer(fitted: Model, model: Model, keys: set[str], rows: dict[int, int], allow_code: bool) -> set[str]:
    """With as many new rows as old ones, shapes say nothing. One row more shows which follow the rows."""
    values = model.loaded.data.values
    longer = {key: np.concatenate([values[key], values[key][-1:]]) for key in keys}
    counts = {
        key: array + 1
        for key, array in model.used_data.items()
        if not array.ndim and array.dtype.kind == "i" and int(array) in rows.values()
    }
    for extra in ({}, counts):
        try:
            probe = Model(with_values(model.loaded, longer | extra), allow_code)
        except InputError:
            continue
        if _unobserved(probe) == _unobserved(model):
            return _by_row(model, probe, {0: 1})
    return set()


def _pairs(fitted: Model, model: Model) -> Iterator[tuple[str, Variable, Variable]]:
    for name, variable in model.variables.items():
        if variable.role == "parameter" and name in fitted.variables:
            yield name, fitted.variables[name], variable


def _axis_labels(variable: Variable) -> tuple[Array | None, ...]:
    return (None,) * (len(variable.shape) - len(variable.labels)) + variable.labels


def fitted_slots(fitted: Model, model: Model, unmatched: set[str]) -> Array:
    """For each slot of `model`, the slot of the same element in the fit; ZERO_SLOT where there is none."""
    found = np.full(model.graph.size, ZERO_SLOT)
    for name, after in model.variables.items():
        before = fitted.variables.get(name)
        if before is None or name in unmatched or not after.free.any():
            continue
        table = before.free
        for axis, (old, new) in enumerate(zip(_axis_labels(before), _axis_labels(after), strict=True)):
            if old is not None and new is not None:
                at = np.minimum(np.searchsorted(old, new), len(old) - 1)
                known = (old[at] == new).reshape(-1, *[1] * (table.ndim - axis - 1))
                table = np.where(known, table.take(at, axis), ZERO_SLOT)
        if table.shape != after.shape:
            shapes = f"{describe_shape(after.shape)} for the new data, but {describe_shape(before.shape)} in the fit"
            place = next(each.place for each in model.statements if each.name == name)
            raise InputError(f"'{name}' has {shapes}", place, "To predict for new groups, declare it by levels(...).")
        found[after.free] = table
    found[ZERO_SLOT] = ZERO_SLOT
    return found
