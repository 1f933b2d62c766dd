"""The data that stands beside predictions: each row's own columns, and which of its values are censored."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.censored import Censored
from mhcli.draws.indices import element_names
from mhcli.errors import InputError
from mhcli.language.data_names import Columns
from mhcli.language.values import label_text
from mhcli.model.model import Model
from mhcli.prediction.censoring import true_ranges
from mhcli.prediction.new_data import matched
from mhcli.prediction.observed import columns_read, observations
from mhcli.prediction.predictive import Prediction
from mhcli.prediction.simulation import with_values
from mhcli.prediction.tracing import TracedModel
from mhcli.spec import Data


class Column(NamedTuple):
    values: Array
    # As they were written, where that is known.
    cells: list[str]
    is_predictor: bool


@dataclass(frozen=True)
class Table:
    """Columns of one length, under the names that the user gave them."""

    length: int
    columns: dict[str, Column] = field(default_factory=dict)

    @property
    def predictors(self) -> dict[str, Column]:
        return {name: column for name, column in self.columns.items() if column.is_predictor}


def tables_of(model: Model, found: Prediction, new: Data | None) -> dict[str, Table]:
    """For each variable that runs along rows: the new data's table, or else the fit's."""
    old, by_length = Data(model.given_data), {}
    for fitted, name in {fitted: name for name, fitted in found.tables.items()}.items():
        beside = [key for key, array in old.values.items() if array.shape[:1] == (fitted,)]
        data = new if new and any(Columns(new).meant_by(key) in new.values for key in beside) else old
        predictors = {Columns(data).meant_by(key) for key in beside if key in found.predictors}
        by_length[fitted] = _table(data, found.draws.variables[name].shape[2], predictors)
    return {name: by_length[fitted] for name, fitted in found.tables.items()}


def _table(data: Data, length: int, predictors: set[str]) -> Table:
    columns = {}
    for key, array in data.values.items():
        if array.shape[:1] != (length,):
            continue
        source = data.source(key)
        cells = source.written() if source.written else None
        if cells is None or len(cells) != array.size:
            cells = ["" if each != each else label_text(each) for each in array.ravel().tolist()]
        # 007 is no number, and the codes of Stata or SPSS stand for their labels.
        values = np.array(codes.cells) if (codes := data.codes(key)) else array
        names = element_names(key, array.shape[1:], None)
        for k, name in enumerate(names):
            columns[name] = Column(values.reshape(length, -1)[:, k], cells[k :: len(names)], key in predictors)
    return Table(length, columns)


def censored_ranges(model: Model, found: Prediction, new: Data | None) -> dict[str, tuple[Array, Array]]:
    """For each censored response that is given, the ends between which its values lie."""
    ranges = {}
    for each in observations(model):
        if not isinstance(each.factor.distribution, Censored) or each.name not in found.observed:
            continue
        if new is None:
            ranges[each.name] = true_ranges(model, each.name, found.observed[each.name])
            continue
        try:
            ranges[each.name] = _of_new_rows(model, each.name, found, matched(model, new.copy()))
        except InputError:
            found.notes.append(f"The new data does not say which values of '{each.name}' are censored.")
    return ranges


def _of_new_rows(model: Model, name: str, found: Prediction, new: Data) -> tuple[Array, Array]:
    """They are read after the fit's rows, whose levels and summaries the statement may need."""
    observed, fitted = found.observed[name], found.tables.get(name)
    old = {key: array for key, array in model.used_data.items() if array.shape[:1] == (fitted,)}
    if fitted is None or (old.keys() & _censoring_columns(model, name)) - new.values.keys():
        raise InputError("a column is lacking")
    is_given, joined = np.isfinite(observed).reshape(len(observed), -1).any(axis=1), {}
    for key, array in old.items():
        rest = new.values[key] if key in new.values else np.resize(array, (len(observed), *array.shape[1:]))
        joined[key] = np.concatenate([array, rest[is_given]])
    counts = {key: np.array(fitted + is_given.sum()) for key, each in model.used_data.items() if _counts(each, fitted)}
    joint = TracedModel(model, with_values(model.loaded, joined | counts))
    lower, upper = observed.astype(np.float64), observed.astype(np.float64)
    every = np.concatenate([np.zeros((fitted, *observed.shape[1:])), observed[is_given]])
    lower[is_given], upper[is_given] = (each[fitted:] for each in true_ranges(joint, name, every))
    return lower, upper


def _censoring_columns(model: Model, name: str) -> set[str]:
    calls = (each.statement.right for each in observations(model) if each.name == name)
    parts = [part for call in calls for part in getattr(call, "keywords", ()) if part.arg != "dist"]
    return columns_read(model, parts)


def _counts(array: Array, rows: int) -> bool:
    return not array.ndim and array.dtype.kind == "i" and bool(array == rows)
