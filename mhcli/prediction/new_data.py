"""New data joined to the fit's: which rows are new, and what else it replaces."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place
from mhcli.language.data_names import Columns, as_labels, coded
from mhcli.language.values import describe_shape
from mhcli.model.model import Model
from mhcli.prediction.consistency import refuse_stale, settled
from mhcli.prediction.extension import Extension, Fit, extended, spans_rows
from mhcli.prediction.groups import Population, columns_behind, group_effects
from mhcli.prediction.observed import observations, observed_columns
from mhcli.prediction.placement import NewTable
from mhcli.prediction.probe import Probe
from mhcli.prediction.rows import Rows, feeding_of, inputs_of, is_whole, with_targets
from mhcli.prediction.simulation import with_values
from mhcli.spec import Data, LoadedSpec
from mhcli.text import counted


@dataclass
class _Joined(Data):
    """Data in which errors point to the lines of the new file."""

    new: Data = field(default_factory=Data)
    # For each column that the new file gives: what to subtract from a row to count it in that file.
    offsets: dict[str, int] = field(default_factory=dict)

    def place(self, name: str, row: int | None = None) -> Place:
        if name not in self.offsets:
            return super().place(name, row)
        return self.new.place(name, None if row is None else row - self.offsets[name])


def new_rows(fit: Fit, new: Data, origin: str, population: Population, from_prior: bool = False) -> Rows:
    model, old = fit.model, fit.model.used_data
    given = matched(model, new)
    if not given.values:
        hint = f"The model uses {', '.join(old)}. With no predictors, give the response's column, with empty cells."
        raise InputError("it has none of the model's variables", Place(origin), hint)
    tables = {
        length: {key: given.values[key] for key in keys if key in given.values} for length, keys in fit.tables.items()
    }
    tables = {length: columns for length, columns in tables.items() if columns}
    probe = Probe.of(fit, tables or fit.tables)
    feeding = feeding_of(model, probe.reading)
    values, shown, offsets, notes = {}, {}, dict.fromkeys(given.values, 0), []
    unknown: set[str] = set()
    for length, columns in tables.items():
        _refuse_lacking(fit, probe, population, length, columns, origin)
        table = NewTable(old, columns, fit.responses - feeding or fit.responses)
        own = np.arange(0) if from_prior else _own_rows(fit, probe, table, origin)
        added = table.length - len(own)
        shown[length] = np.concatenate([own, length + np.arange(added)])
        for key in fit.tables[length]:
            rest = columns[key][len(own) :] if key in columns else _filler(fit, key, added)
            if key in fit.computed_from and rest.dtype.kind == "f" and np.isnan(rest).any():
                if not np.isnan(rest).all():
                    notes.append(f"The new rows are predicted without the values of '{key}' that some of them have.")
                rest, unknown = _filler(fit, key, added), unknown | {key}
            values[key] = np.concatenate([old[key], rest])
        offsets |= dict.fromkeys(columns, length - len(own))
        notes += _placement_notes(probe, length, len(own), added)
    replaced, counts = _replaced(given, old, tables)
    # Other data that only goes on from the fit's, such as the points of a latent process, is joined already.
    longer = {key: array for key, array in replaced.items() if _goes_on(array, old[key], probe.reading.counts(key))}
    replaced = {key: array for key, array in replaced.items() if key not in longer}
    data = _Joined(model.loaded.data.values, _sources=model.loaded.data._sources, new=given, offsets=offsets)
    found = joint = _extension(fit, probe, values | longer, replace(model.loaded, data=data), shown)
    if from_prior and _can_start_afresh(joint, probe):
        values, shown, notes = {key: array[len(old[key]) :] for key, array in values.items()}, {}, []
        found = extended(fit, values | longer, joint.reading)
    counts |= {key for key, array in old.items() if not array.ndim and array != found.model.loaded.data.values[key]}
    notes += [f"'{key}' is taken to count the rows." for key in sorted(counts - fit.responses)]
    if replaced:
        found = Extension(fit, with_values(found.model.loaded, replaced), found.reading.copy(replaced))
    if not from_prior:
        refuse_stale(joint, found, {key for key, array in replaced.items() if array.ndim})
    absent = (fit.responses | values.keys()) - given.values.keys() | unknown
    rows = Rows(
        fit, found.model, found.reading, {}, set(), absent, shown, given.values, probe, joint, notes, population
    )
    return with_targets(rows, from_prior)


def _filler(fit: Fit, key: str, rows: int) -> Array:
    old = fit.model.used_data[key]
    shape = (rows, *old.shape[1:])
    return np.full(shape, np.nan) if key in fit.responses - fit.computed_from else np.resize(old, shape)


def _can_start_afresh(joint: Extension, probe: Probe) -> bool:
    """A prior has no fitted series to go on from. But sums over the fit's rows and its groups need those rows."""
    has_labels = any(map(joint.model.names.has_labels, joint.model.variables))
    return probe.is_serial and not joint.reading.confined and not has_labels


def _goes_on(array: Array, start: Array, is_length: bool) -> bool:
    if not array.ndim:
        return is_length and bool(array > start)
    return np.array_equal(array[: len(start)], start, equal_nan=start.dtype.kind != "U")


def _needed(fit: Fit, probe: Probe, population: Population) -> set[str]:
    if not population.effects:
        return inputs_of(fit.model, probe.reading)
    trees = [tree for each in observations(fit.model) for tree in each.statement.trees]
    return columns_behind(fit.model, trees, probe.reading.summaries | population.neutral)


def _refuse_lacking(
    fit: Fit, probe: Probe, population: Population, length: int, columns: dict[str, Array], origin: str
) -> None:
    for key in sorted((set(fit.tables[length]) & _needed(fit, probe, population)) - fit.responses - columns.keys()):
        hint = None
        with suppress(InputError):
            if key not in _needed(fit, probe, Population.of(fit, group_effects(fit))):
                hint = "--population predicts for a typical group, and needs no such column."
        raise InputError(f"it lacks '{key}', which the model needs for each row", Place(origin), hint)
    if len({len(array) for array in columns.values()}) > 1:
        sizes = ", ".join(f"'{key}' has {len(array):,}" for key, array in columns.items())
        raise InputError(f"these ran along the same rows in the fit, but now {sizes}", Place(origin))


def _own_rows(fit: Fit, probe: Probe, table: NewTable, origin: str) -> Array:
    """Where nothing tells a row of the fit from a new one that is like it, all are taken for new."""
    old, doubled = fit.model, probe.model
    later = {each.text: each for each in doubled.factors} if doubled else {}
    spans = any(
        spans_rows(each.factor, later[each.factor.text]) if later else each.event_positions.shape[1] == table.fitted
        for each in observations(old)
    )
    by_row = doubled is None or any(
        each.role == "missing" or (each.role == "parameter" and each.shape != doubled.variables[name].shape)
        for name, each in old.variables.items()
    )
    # A vector along the rows is conditioned on the fit's values, even at the fit's own points.
    if not table.has_gaps if spans else not (by_row or probe.is_serial):
        return np.arange(0)
    first = table.own_rows(probe.is_serial)
    if probe.is_serial and not len(first) and table.repeats_predictors():
        problem = "the order of the rows matters to the model, and these could be rows of the fit or come after them"
        hint = "Add the response's column: with the fit's values for its own rows, and empty for later ones."
        raise InputError(problem, Place(origin), hint)
    return first


def _placement_notes(probe: Probe, length: int, own: int, added: int) -> list[str]:
    notes = []
    if own:
        has = "begins with" if added else "is"
        notes.append(f"The new data {has} {counted(own, 'row')} of the fit's own, where the fitted values are kept.")
    if added and probe.is_serial:
        notes.append(f"The order of the rows matters to the model: the new ones go on after the fit's {length:,}.")
    return notes


def _replaced(
    given: Data, old: dict[str, Array], columns: dict[int, dict[str, Array]]
) -> tuple[dict[str, Array], set[str]]:
    """What the new data gives that does not run along the rows; and, apart from that, the counts of its rows."""
    lengths = {length: len(next(iter(own.values()))) for length, own in columns.items()}
    replaced = {key: array for key, array in given.values.items() if all(key not in own for own in columns.values())}
    counts = {key for key, array in replaced.items() if not array.ndim and lengths.get(old[key].item()) == array.item()}
    return {key: array for key, array in replaced.items() if key not in counts}, counts


def _extension(
    fit: Fit, probe: Probe, values: dict[str, Array], loaded: LoadedSpec, shown: dict[int, Array]
) -> Extension:
    try:
        found = extended(fit, values, probe.reading, loaded)
    except InputError as error:
        counting = "".join(
            f" Here the new rows are counted on from the fit's {length:,}." for length in list(shown)[:1]
        )
        raise InputError(error.message, error.place, f"{error.hint or ''}{counting}".strip()) from None
    seen, grown = observations(fit.model), found.grown()
    for length, rows in shown.items():
        about = [each.statement for each in seen if observed_columns(fit.model, each) & set(fit.tables[length])]
        if rows.max() >= length and not any(each in grown for each in about):
            hint = "Let its loop or slice follow the data, as range(len(y)) does, and give new rows that it selects."
            raise InputError("no statement is about the new rows", about[0].place, hint)
    return settled(found, probe, all(is_whole(rows, length) for length, rows in shown.items()))


def matched(fitted: Model, new: Data) -> Data:
    """The new data that the model uses, under the names that it had in the fit."""
    columns, found = Columns(new), Data()
    for key, old in fitted.used_data.items():
        name = columns.exact(key) or columns.alike(key)
        if name is None or (name != key and name in fitted.used_data):
            continue
        columns.item(name)
        array = new.values[name]
        if key in fitted.columns.levels:
            array = coded(new, name, fitted.columns.levels[key])
        elif old.dtype.kind == "U" and array.dtype.kind != "U":
            array = as_labels(array)
        elif array.dtype.kind == "U" and old.dtype.kind != "U":
            raise columns.not_numeric(name)
        if array.ndim != old.ndim and array.size == 1 and old.ndim <= 1:
            array = array.reshape((1,) * old.ndim)
        if array.shape[1:] != old.shape[1:] or array.ndim != old.ndim or not array.size:
            shapes = f"{describe_shape(array.shape)}, but in the fit it had {describe_shape(old.shape)}"
            raise InputError(f"'{name}' has {shapes}", new.place(name))
        found.values[key], found._sources[key] = array, new._sources[name]
    new.notes += columns.warnings
    return found
