"""A response as a curve needs it: its data, and the expressions for its expectation at some of its elements."""

import ast
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.draws.circles import Circle
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.interpreter import constant_value
from mhcli.graph.nodes import Node, data
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.censoring import true_ranges
from mhcli.prediction.centres import chances_of, innermost, mean_of, median_of
from mhcli.prediction.extension import Fit
from mhcli.prediction.groups import columns_behind
from mhcli.prediction.observed import Observation, observations, observed_columns, positions_in
from mhcli.prediction.predictive import categories_of


class Expected(NamedTuple):
    """Expressions with a row for each of the flat `positions` in the response."""

    positions: Array
    # A column for each category, or else one for its mean or median. None where neither has a formula.
    centre: Node | None
    statistic: str
    trials: Node | None
    replicate: Node


@dataclass(frozen=True)
class Response:
    name: str
    # The model that was run, which still has its censoring, and the same as prediction reads it.
    model: Model
    fit: Fit
    observations: list[Observation]

    @staticmethod
    def all_of(model: Model, fit: Fit) -> list["Response"]:
        by_name: dict[str, dict[str, Observation]] = {}
        for each in observations(fit.model):
            by_name.setdefault(each.name, {}).setdefault(each.statement.text, each)
        own = ((name, list(each.values())) for name, each in by_name.items())
        return [Response(name, model, fit, each if each[0].column else each[:1]) for name, each in own]

    @cached_property
    def columns(self) -> set[str]:
        return observed_columns(self.fit.model, self.observations[0])

    @cached_property
    def values(self) -> Array:
        """NaN where it is missing."""
        model, first = self.fit.model, self.observations[0]
        if first.column:
            return np.asarray(model.used_data[first.column], np.float64)
        assert first.factor.value is not None
        values = constant_value(model.graph, first.factor.value)
        return np.asarray(values if first.statement.clauses else values[0])

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The ends between which each value lies. Categories count from 0."""
        lower, upper = true_ranges(self.model, self.name, self.values)
        return lower - min(self.categories, default=0), upper - min(self.categories, default=0)

    @cached_property
    def categories(self) -> dict[int, str]:
        return categories_of(self.fit.model).get(self.name, {})

    @cached_property
    def predictors(self) -> list[str]:
        """The columns that its distribution depends on, and that run along one of its axes."""
        behind, used = self.behind(), self.fit.model.used_data
        return [key for key, array in used.items() if key in behind and self.axis_of(array) is not None]

    def behind(self, skipped: Collection[ast.expr] = ()) -> set[str]:
        trees = [tree for each in self.observations for tree in each.statement.trees]
        return columns_behind(self.fit.model, trees, skipped) - self.columns

    @cached_property
    def circle(self) -> Circle | None:
        family = self.observations[0].factor.distribution
        if family is None or not family.circular:
            return None
        return Circle(*(float(data(end).table.flat[0]) for end in family.bounds))

    @cached_property
    def trials(self) -> Array:
        """Of each value in the data, flat; 1 if it does not count successes."""
        expected, trials = self.expected(self.fit.model), np.ones(self.values.size)
        if expected.trials is not None:
            trials[expected.positions] = constant_value(self.fit.model.graph, expected.trials)
        return trials

    def axis_of(self, column: Array) -> int | None:
        shape = self.values.shape
        return shape.index(len(column)) if column.ndim and len(column) in shape else None

    def expected(self, model: Model, first: int = 0) -> Expected:
        """In the fit's model or one with more rows, from this flat position on."""
        parts = []
        for each in self.observations:
            factor = next((own for own in model.factors if own.text == each.statement.text), None)
            if factor is not None and factor.value is not None:
                at = positions_in(model, each.statement, each.column) if each.column else np.arange(factor.value.size)
                parts.append(_expected(factor, at.ravel()))
        if len({(part.statistic, 0 if part.centre is None else part.centre.shape[1]) for part in parts}) > 1:
            raise InputError(f"the statements about '{self.name}' give it outcomes of different kinds")
        positions, order = np.unique(np.concatenate([part.positions for part in parts]), return_index=True)
        positions, order = positions[positions >= first], order[positions >= first]

        def joined(nodes: list[Node | None]) -> Node | None:
            known = [node for node in nodes if node is not None]
            if len(known) < len(nodes):
                return None
            return (known[0] if len(known) == 1 else tensors.concatenate(model.graph, known, 0))[order]

        replicate = joined([part.replicate for part in parts])
        assert replicate is not None
        centre, trials = joined([part.centre for part in parts]), joined([part.trials for part in parts])
        return Expected(positions, centre, parts[0].statistic, trials, replicate)


def _expected(factor: Factor, positions: Array) -> Expected:
    family = factor.distribution
    assert family is not None and factor.value is not None
    shape, size = factor.value.shape, factor.value.size

    def flat(node: Node) -> Node:
        return node.with_shape(shape).reshape((size,))

    inner, trials = innermost(family), None
    if "n" in inner.args and inner["n"].is_data:
        trials = flat(data(inner["n"])[(..., *[None] * len(family.event_shape))])
    replicate = flat(family.draw(factor.batch))
    if (chances := chances_of(family)) is not None:
        count = chances.shape[-1]
        return Expected(positions, chances.with_shape((*shape, count)).reshape((size, count)), "mean", None, replicate)
    centre, statistic = mean_of(family), "mean"
    if centre is None:
        centre, statistic = median_of(family, factor.batch), "median"
    return Expected(positions, None if centre is None else flat(centre)[:, None], statistic, trials, replicate)
