"""What prediction does with censoring: it draws the true values, and knows only bounds for some of the data."""

import ast
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.censored import Censored
from mhcli.graph.passes.known_values import known_values
from mhcli.language.distribution_calls import components_of, distribution_name
from mhcli.language.parser import Statement
from mhcli.model.model import Model
from mhcli.prediction.observed import observations


def true_distribution(statement: Statement) -> ast.expr:
    is_censored = statement.kind == "sample" and distribution_name(statement.right) == "censored"
    return components_of(statement.right)[0] if is_censored else statement.right


def uncensored(model: Model, statements: Sequence[Statement]) -> list[Statement]:
    """Also without the definitions that only say which values are censored, so that new rows need none of that."""
    kept = [
        each if true_distribution(each) is each.right else replace(each, right=true_distribution(each))
        for each in statements
    ]
    dropped: Sequence[Statement] = statements
    while dropped:
        needed = {name for each in kept for name in each.names_read() - {each.name}} | {
            each.name for each in kept if each.kind == "sample"
        }
        idle = {name for each in dropped for name in each.names_read()} - needed
        idle = {name for name in idle if name in model.variables and model.variables[name].role == "constant"}
        dropped, kept = [each for each in kept if each.name in idle], [each for each in kept if each.name not in idle]
    return kept


def true_ranges(model: Model, name: str, observed: Array) -> tuple[Array, Array]:
    """For each value of a response, the ends between which it lies."""
    lower, upper = (np.array(observed, np.float64) for _ in range(2))
    for each in observations(model):
        factor = each.factor
        if each.name == name and isinstance(factor.distribution, Censored) and factor.value is not None:
            for ends, node in zip((lower, upper), factor.distribution.interval(factor.value), strict=True):
                ends.flat[each.event_positions] = known_values(model.graph, factor.by_event(node))[1]
    return lower, upper
