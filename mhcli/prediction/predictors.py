"""The columns that a response depends on: which are factors, which values to try, and where the others stand."""

import ast
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhcli.arrays import Array, gaps_in
from mhcli.language.parser import called, quoted_column
from mhcli.language.values import label_text, nearest_positions
from mhcli.layout import to_error
from mhcli.model.responses import distributions_in
from mhcli.prediction.centres import category_codes
from mhcli.prediction.observed import columns_read, observations
from mhcli.prediction.tracing import TracedModel
from mhcli.tables.dates import moments

_POINTS, _MOST_LEVELS = 80, 400
_WITH_TRIALS = ("binomial", "binomial_logit", "beta_binomial", "multinomial", "dirichlet_multinomial")


@dataclass(frozen=True)
class Predictor:
    name: str
    # With NaN or "" for a gap, and the levels of a coded response in place of their numbers.
    values: Array
    # In their order, if it is a factor.
    levels: Array | None
    # Whether only its own values will do, as for a number of trials.
    is_count: bool = False
    date_format: str | None = None

    @cached_property
    def known(self) -> Array:
        return np.asarray(self.values[~gaps_in(self.values).reshape(len(self.values), -1).any(axis=1)])

    @cached_property
    def typical(self) -> Array:
        """Its commonest level, or else its mean."""
        if self.levels is not None or self.values.dtype.kind == "U":
            return np.asarray(self.commonest(1)[0])
        return np.asarray(np.sort(self.known, axis=0)[len(self.known) // 2] if self.is_count else self.known.mean(0))

    def commonest(self, most: int) -> Array:
        """Some of its levels, in their order."""
        if self.levels is None:
            distinct, counts = np.unique(self.known, axis=0, return_counts=True)
        else:
            distinct, counts = self.levels, np.bincount(self.codes(self.known), minlength=len(self.levels))
        return np.asarray(distinct[np.sort(np.argsort(-counts, kind="stable")[:most])])

    def codes(self, values: Array) -> Array:
        assert self.levels is not None
        return nearest_positions(values, self.levels)

    def grid(self) -> Array:
        if self.levels is not None:
            return self.commonest(_MOST_LEVELS)
        if self.is_count:
            return np.unique(np.quantile(self.known, np.linspace(0, 1, _POINTS), method="nearest"))
        # Some of the points go where the data are, since a skewed predictor has its curve's bend there.
        evenly = np.linspace(0, 1, _POINTS)
        return np.asarray(
            0.7 * (self.known.min() + evenly * np.ptp(self.known)) + 0.3 * np.quantile(self.known, evenly)
        )

    @cached_property
    def days(self) -> Array | None:
        """For levels that are dates: the days since 1970 began."""
        if self.levels is None or self.date_format is None:
            return None
        found = moments(self.levels.tolist(), self.date_format)
        return None if found is None else np.array(found, "datetime64[s]").astype(np.float64) / 86400

    def fixed_by(self, factor: "Predictor") -> Array | None:
        """Its value at each level of the factor, if it has only one there: a patient's treatment, say."""
        if factor.levels is None or len(self.known) < len(self.values) or len(factor.known) < len(factor.values):
            return None
        codes = factor.codes(factor.values)
        own = self.values[np.unique(codes, return_index=True)[1]]
        return own if np.array_equal(own[codes], self.values) else None

    def text_of(self, value: Array) -> str:
        if value.ndim:
            return "its means" if self.values.dtype.kind != "U" else "its commonest row"
        if self.levels is not None or self.is_count or value.item() % 1 == 0:
            return label_text(value.item())
        text = to_error(value.item(), float(self.known.std()) / 100)
        return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def predictors_of(model: TracedModel, keys: Collection[str]) -> dict[str, Predictor]:
    factors, counts = set(_factors(model)), set(_trials(model))
    return {key: _predictor(model, key, key in factors, key in counts) for key in keys}


def _predictor(model: TracedModel, key: str, is_factor: bool, is_count: bool) -> Predictor:
    values, columns = model.columns.given(key), model.columns
    if values.ndim > 1:
        return Predictor(key, values, None, is_count or is_factor)
    distinct = np.unique(values[~gaps_in(values)])
    if not (is_factor or values.dtype.kind == "U" or key in columns.grouping or len(distinct) <= 2):
        return Predictor(key, values, None, is_count)
    ordered = columns.levels[key] if key in columns.levels else _in_order(model, key, distinct)
    return Predictor(key, values, ordered[np.isin(ordered, distinct)], is_count, columns.dates.get(key))


def _in_order(model: TracedModel, key: str, distinct: Array) -> Array:
    """As `levels` has them, where the spec asks for that."""
    for tree, trace in model.traces.items():
        is_own = isinstance(tree, ast.Call) and called(tree) == "levels" and _column_named(model, tree.args[0]) == key
        if is_own and trace.item.levels is not None:
            return trace.item.levels
    return distinct


def _column_named(model: TracedModel, tree: ast.AST) -> str | None:
    trace = model.traces.get(tree) if isinstance(tree, ast.expr) else None
    if isinstance(tree, ast.Subscript) and not quoted_column(tree):
        return _column_named(model, tree.value)
    return None if trace is None else trace.item.column


def _factors(model: TracedModel) -> Iterator[str]:
    """The columns that are indices, that are tested for a value, or that hold categories."""
    for tree in model.traces:
        if isinstance(tree, ast.Subscript) and not quoted_column(tree):
            parts = tree.slice.elts if isinstance(tree.slice, ast.Tuple) else [tree.slice]
            yield from (key for part in parts for key in _coding(model, part))
        elif isinstance(tree, ast.Compare) and any(isinstance(op, ast.Eq | ast.NotEq) for op in tree.ops):
            yield from filter(None, (_column_named(model, each) for each in (tree.left, *tree.comparators)))
    for each in observations(model):
        if each.column and each.factor.distribution and category_codes(each.factor.distribution):
            yield each.column


def _coding(model: TracedModel, index: ast.expr) -> Iterator[str]:
    """The column that an index is, but for a shift: g - 1. One that is rounded or compared stays a number."""
    if isinstance(index, ast.BinOp) and isinstance(index.op, ast.Add | ast.Sub | ast.Mult):
        yield from (key for side in (index.left, index.right) for key in _coding(model, side))
    elif key := _column_named(model, index):
        yield key
    elif isinstance(index, ast.Name) and index in model.traces and not model.traces[index].is_looped:
        defining = (each for each in model.names.about.get(index.id, ()) if each.kind == "define" and not each.clauses)
        yield from (key for each in defining for key in _coding(model, each.right))


def _trials(model: TracedModel) -> Iterator[str]:
    for each in observations(model):
        for call in distributions_in(each.statement.right):
            if isinstance(call, ast.Call) and called(call) in _WITH_TRIALS:
                named = [keyword.value for keyword in call.keywords if keyword.arg == "n"]
                yield from columns_read(model, named or call.args[:1])
