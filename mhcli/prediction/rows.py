"""The rows to predict at: which of their values are drawn, and where they lie in the model's arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.model.model import Model
from mhcli.prediction.extension import Extension, Fit
from mhcli.prediction.groups import Population
from mhcli.prediction.observed import columns_read, observations
from mhcli.prediction.probe import Probe
from mhcli.prediction.summaries import Reading
from mhcli.prediction.tracing import TracedModel


@dataclass(frozen=True)
class Rows:
    """`model` has the fit's rows and then the new ones, where an absent response is gaps."""

    fit: Fit
    model: TracedModel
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
    # The joint model before any other data was replaced, which can be compared with the fit.
    extension: Extension | None = None
    notes: list[str] = field(default_factory=list)
    population: Population = field(default_factory=Population)

    def shown_of(self, fitted: Shape, shape: Shape, doubled: Shape | None) -> Iterator[tuple[int, Array]]:
        """Each axis of an array that runs along the rows, and the positions on it that belong to the new data."""
        for axis, (before, now) in enumerate(zip(fitted, shape, strict=False)):
            for length, rows in self.shown.items():
                added = int((rows >= length).sum())
                follows = now - before == added and (
                    doubled[axis] - before == length if doubled else added or before == length
                )
                if follows and not is_whole(rows, length):
                    yield axis, (rows + before - length)[rows + before >= length]
                if follows:
                    break
            else:
                is_selection = doubled is not None and doubled[axis] != before
                if (
                    is_selection
                    and self.shown
                    and not all(is_whole(rows, length) for length, rows in self.shown.items())
                ):
                    yield axis, np.arange(before, now)


def is_whole(rows: Array, length: int) -> bool:
    return len(rows) >= length and np.array_equal(rows, np.arange(len(rows)))


def fitted_rows(fit: Fit, population: Population) -> Rows:
    """For replicates. A summary of a response keeps its observed value."""
    model = fit.model
    is_read = inputs_of(model, Reading(model)) & fit.responses
    reading = Probe.of(fit, fit.tables).reading if is_read else Reading(model)
    redrawn: dict[str, Array | slice] = {each.column: slice(None) for each in observations(model) if each.column}
    return Rows(fit, model, reading, redrawn, population=population)


def inputs_of(model: Model, reading: Reading) -> set[str]:
    """The data that the statements read, outside summaries."""
    parts = [part for each in model.statements for part in (each.right, *each.clauses)]
    indices = [each.left.slice for each in model.statements if each.is_indexed and each.left]  # type: ignore[attr-defined]
    return columns_read(model, [*parts, *indices], reading.summaries)


def feeding_of(model: Model, reading: Reading) -> set[str]:
    """The data that the distribution of some other response reads."""
    rights = ((each.statement.right, each.column) for each in observations(model))
    return {key for right, own in rights for key in columns_read(model, [right], reading.summaries) - {own}}


def with_targets(rows: Rows, from_prior: bool) -> Rows:
    """What the new data gives is an input, unless nothing else would be predicted."""
    fit, given, values = rows.fit, rows.given, rows.model.loaded.data.values
    observed = {each.column for each in observations(fit.model) if each.column}
    feeding = feeding_of(fit.model, rows.reading)
    gaps = {key for key in (observed - fit.computed_from) & given.keys() if np.isnan(given[key]).any()}
    targets = (
        observed & rows.absent if fit.responses & rows.absent or gaps - feeding else observed - feeding or observed
    )
    redrawn: dict[str, Array | slice] = {}
    for key in targets | gaps:
        old = fit.model.used_data[key]
        shown = rows.shown.get(len(old)) if old.ndim else None
        if key in targets and (shown is None or from_prior):
            redrawn[key] = slice(None)
        elif key in targets and shown is not None:
            redrawn[key] = _redrawn_rows(rows, key, shown)
        elif shown is not None:
            emptied = np.zeros(values[key].shape, bool)
            emptied[shown] = np.isnan(given[key])
            redrawn[key] = emptied & ~np.isnan(values[key])
    return replace(rows, redrawn=redrawn, with_gaps=gaps)


def _redrawn_rows(joint: Rows, column: str, rows: Array) -> Array | slice:
    """A response that reads its own past goes on from observed values: the fit's, or the first of another series."""
    model, length = joint.fit.model, len(joint.fit.model.used_data[column])
    own = [each for each in observations(model) if each.column == column]
    if column not in columns_read(model, [each.statement.right for each in own], joint.reading.summaries):
        return rows
    if rows.max() < length:
        return slice(None)
    starts = min(int(each.positions.min()) for each in own) * length // model.used_data[column].size
    return np.asarray(rows[rows >= length + (starts if rows[0] >= length else 0)])
