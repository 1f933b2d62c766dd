"""New data joined to the fit's: what is to be predicted of it, and where it lies in the joint model."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import InputError, Place
from mhcli.language.data_names import Columns
from mhcli.language.values import describe_shape, label_text
from mhcli.model.model import Model
from mhcli.prediction.extension import Extension, Fit, extended, settled, spans_rows
from mhcli.prediction.observed import columns_read, observations, observed_columns
from mhcli.prediction.placement import NewTable
from mhcli.prediction.probe import Probe
from mhcli.prediction.simulation import with_values
from mhcli.prediction.summaries import Reading, called
from mhcli.spec import Data, LoadedSpec
from mhcli.text import counted


@dataclass(frozen=True)
class Rows:
    """The rows to predict at. `loaded` has the fit's rows and then the new ones, where an absent response is gaps."""

    fit: Fit
    loaded: LoadedSpec
    reading: Reading
    # For each response to draw though it has values: the rows in which to draw it.
    redrawn: dict[str, Array | slice]
    # Responses of which only the empty cells are predicted.
    with_gaps: set[str] = field(default_factory=set)
    # Columns that the new data lacks. Those that are not responses, or that a left side is computed from, hold filler.
    absent: set[str] = field(default_factory=set)
    # For the length of each of the fit's tables: the row of the joint table for each row of the new one.
    shown: dict[int, Array] = field(default_factory=dict)
    # The responses as the new data gives them.
    given: dict[str, Array] = field(default_factory=dict)
    probe: Probe | None = None
    extension: Extension | None = None
    notes: list[str] = field(default_factory=list)

    def shown_of(self, fitted: Shape, shape: Shape, doubled: Shape | None) -> Iterator[tuple[int, Array]]:
        """Each axis of an array that runs along the rows, and the positions on it that belong to the new data."""
        for axis, (before, now) in enumerate(zip(fitted, shape, strict=False)):
            for length, rows in self.shown.items():
                added = int((rows >= length).sum())
                follows = now - before == added and (
                    doubled[axis] - before == length if doubled else added or before == length
                )
                if follows and not _is_whole(rows, length):
                    yield axis, (rows + before - length)[rows + before >= length]
                if follows:
                    break
            else:
                is_selection = doubled is not None and doubled[axis] != before
                if (
                    is_selection
                    and self.shown
                    and not all(_is_whole(rows, length) for length, rows in self.shown.items())
                ):
                    yield axis, np.arange(before, now)


def _is_whole(rows: Array, length: int) -> bool:
    return len(rows) >= length and np.array_equal(rows, np.arange(len(rows)))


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


def fitted_rows(fit: Fit) -> Rows:
    """For replicates. A summary of a response keeps its observed value."""
    model = fit.model
    is_read = _inputs(model, Reading(model)) & fit.responses
    reading = Probe.of(fit, fit.tables).reading if is_read else Reading(model)
    return Rows(fit, model.loaded, reading, {each.column: slice(None) for each in observations(model) if each.column})


def new_rows(fit: Fit, new: Data, origin: str, from_prior: bool) -> Rows:
    model, old = fit.model, fit.model.used_data
    given = _matched(model, new)
    if not given.values:
        raise InputError("it has none of the model's variables", Place(origin), f"The model uses {', '.join(old)}.")
    columns = {
        length: {key: given.values[key] for key in keys if key in given.values} for length, keys in fit.tables.items()
    }
    columns = {length: own for length, own in columns.items() if own}
    probe = Probe.of(fit, columns or fit.tables)
    seen = observations(model)
    observed = {each.column for each in seen if each.column}
    feeds = {
        key
        for each in seen
        for key in columns_read(model, [each.statement.right], probe.reading.summaries) - {each.column}
    }
    values, shown, offsets, notes = {}, {}, dict.fromkeys(given.values, 0), []
    for length, own in columns.items():
        _refuse_lacking(fit, probe, length, own, origin)
        table = NewTable(old, own, fit.responses - (feeds if fit.responses - feeds else set()))
        first = np.arange(0) if from_prior else _own_rows(fit, probe, table, origin)
        added = table.length - len(first)
        shown[length] = np.concatenate([first, length + np.arange(added)])
        for key in fit.tables[length]:
            filler = np.resize(old[key], (added, *old[key].shape[1:]))
            if key in observed - fit.computed_from:
                filler = np.full(filler.shape, np.nan)
            values[key] = np.concatenate([old[key], own[key][len(first) :] if key in own else filler])
        offsets |= dict.fromkeys(own, length - len(first))
        notes += _placement_notes(probe, length, len(first), added)
    replaced = _replaced(given, old, columns, notes)
    # Other data that only goes on from the fit's, such as the points of a latent process, is joined already.
    longer = {key: array for key, array in replaced.items() if array.ndim and _begins_with(array, old[key])}
    replaced = {key: array for key, array in replaced.items() if key not in longer}
    data = _Joined(model.loaded.data.values, _sources=model.loaded.data._sources, new=given, offsets=offsets)
    found = _extension(fit, probe, values | longer, replace(model.loaded, data=data), shown)
    notes += [
        f"'{key}' is taken to count the rows."
        for key, array in old.items()
        if not array.ndim and array != found.model.loaded.data.values[key]
    ]
    absent = (fit.responses | values.keys()) - given.values.keys()
    gaps = {key for key in (observed - fit.computed_from) & given.values.keys() if np.isnan(given.values[key]).any()}
    # What the new data gives is an input, unless nothing else would be predicted.
    targets = observed & absent if fit.responses & absent or gaps - feeds else observed - feeds or observed
    loaded = with_values(found.model.loaded, replaced)
    redrawn: dict[str, Array | slice] = {}
    for key in (targets | gaps) - (gaps - values.keys()):
        rows = shown.get(len(old[key])) if old[key].ndim else None
        if rows is None or (from_prior and key in targets):
            redrawn[key] = slice(None)
        elif key in gaps:
            emptied = np.zeros(values[key].shape, bool)
            emptied[rows] = np.isnan(given.values[key])
            redrawn[key] = emptied & ~np.isnan(values[key])
        else:
            redrawn[key] = _redrawn_rows(fit, probe, key, rows)
    reading = found.reading.copy(replaced)
    if not from_prior:
        _refuse_stale(found, loaded, {key for key, array in replaced.items() if array.ndim})
    return Rows(
        fit, loaded, reading, redrawn, gaps, absent, shown, given.values, probe, found, list(dict.fromkeys(notes))
    )


def _begins_with(array: Array, start: Array) -> bool:
    return np.array_equal(array[: len(start)], start, equal_nan=start.dtype.kind != "U")


def _refuse_stale(joint: Extension, loaded: LoadedSpec, replaced: set[str]) -> None:
    """A fitted value belongs to the data that its own distribution was given."""
    if not replaced:
        return
    found = Extension(joint.fit, loaded, joint.reading.copy(replaced))
    model, summaries = found.model, found.reading.summaries
    hint = "To predict for new groups, declare it by levels(...). For new points, give the fit's and then the new ones."
    for name, variable in model.variables.items():
        if variable.role != "parameter":
            continue
        statements, before = model.names.about[name], joint.model.variables[name].shape
        by_position = all(labels is None for labels in variable.labels)
        if variable.shape != before and by_position:
            shapes = f"{describe_shape(variable.shape)} for the new data, but {describe_shape(before)} in the fit"
            raise InputError(f"'{name}' has {shapes}", statements[0].place, hint)
        for tree in (tree for each in statements for tree in found.arguments(each)):
            if (read := columns_read(model, [tree], summaries) & replaced) and (by_position or found.changes(tree)):
                raise InputError(f"'{name}' was fitted to other values of '{min(read)}'", statements[0].place, hint)
    for tree in model.traces:
        if called(tree) == "cholesky" and (read := columns_read(model, [tree], summaries) & replaced):
            raise found.refusal(tree, f"ties the parameters to the fit's values of '{min(read)}'", hint)


def _inputs(model: Model, reading: Reading) -> set[str]:
    """The data that the statements read, outside summaries."""
    parts = [part for each in model.statements for part in (each.right, *each.clauses)]
    indices = [each.left.slice for each in model.statements if each.is_indexed and each.left]  # type: ignore[attr-defined]
    return columns_read(model, [*parts, *indices], reading.summaries)


def _refuse_lacking(fit: Fit, probe: Probe, length: int, columns: dict[str, Array], origin: str) -> None:
    for key in sorted((set(fit.tables[length]) & _inputs(fit.model, probe.reading)) - fit.responses - columns.keys()):
        raise InputError(f"it lacks '{key}', which the model needs for each row", Place(origin))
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
        which = f"The first {counted(own, 'row')}" if added else "The rows"
        notes.append(f"{which} of the new data: taken to be the fit's own, with the values that it found there.")
    if added and probe.is_serial:
        notes.append(f"The order of the rows matters to the model: the new ones go on after the fit's {length:,}.")
    return notes


def _replaced(
    given: Data, old: dict[str, Array], columns: dict[int, dict[str, Array]], notes: list[str]
) -> dict[str, Array]:
    """What the new data gives that does not run along the rows. A count of its own rows says nothing new."""
    lengths = {length: len(next(iter(own.values()))) for length, own in columns.items()}
    replaced = {key: array for key, array in given.values.items() if all(key not in own for own in columns.values())}
    counts = [key for key, array in replaced.items() if not array.ndim and lengths.get(old[key].item()) == array.item()]
    notes += [f"'{key}' is taken to count the rows." for key in counts]
    return {key: array for key, array in replaced.items() if key not in counts}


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
    return settled(found, probe.folds, all(_is_whole(rows, length) for length, rows in shown.items()))


def _redrawn_rows(fit: Fit, probe: Probe, column: str, rows: Array) -> Array | slice:
    """A response that reads its own past goes on from observed values: the fit's, or the first of another series."""
    model, length = fit.model, len(fit.model.used_data[column])
    own = [each for each in observations(model) if each.column == column]
    if column not in columns_read(model, [each.statement.right for each in own], probe.reading.summaries):
        return rows
    if rows.max() < length:
        return slice(None)
    starts = min(int(each.positions.min()) for each in own) * length // model.used_data[column].size
    return np.asarray(rows[rows >= length + (starts if rows[0] >= length else 0)])


def _matched(fitted: Model, new: Data) -> Data:
    """The new data that the model uses, under the names that it had in the fit."""
    columns, found = Columns(new), Data()
    for key, old in fitted.used_data.items():
        name = columns.exact(key) or columns.alike(key)
        if name is None or (name != key and name in fitted.used_data):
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
