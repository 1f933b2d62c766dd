"""The hierarchies of a model, and the moves that get through their funnels, written as a user would write them.

A scale and the values that it governs form a funnel. A move in the standardised values is the non-centred step; a sweep
that also has the centred one mixes whether the data are strong or weak (Yu and Meng, 2011).
"""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions.multivariate import MvNormal
from mhcli.distributions.positive import Lognormal
from mhcli.distributions.real import LocationScale, Normal
from mhcli.language.distribution_calls import bind
from mhcli.language.parser import Statement, is_hidden_loop
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.model.variables import Factor

_LARGEST_GOVERNOR, _MOST_GOVERNORS, _LARGEST_CORRELATED = 4, 8, 40
_CENTRES = ("mean", "loc", "meanlog")


@dataclass(frozen=True)
class Hierarchy:
    slots: Array
    # Expressions for its members, and for their standardised values.
    members: str
    standardised: str
    # The other parameters that it depends on; and the few of them to move with the standardised values held.
    parents: Array
    governors: Array
    is_correlated: bool

    def skew(self, model: Model) -> list[dict[str, Any]]:
        if not self.governors.size or (self.is_correlated and self.slots.size > _LARGEST_CORRELATED):
            return []
        proposal = {"kind": "skew", "step": "slice", "carry": self.members, "hold": self.standardised}
        return [{"update": describe(model, self.governors), "proposal": proposal}]


def hierarchies(model: Model, table: Array) -> list[Hierarchy]:
    """Those within these parameters whose scale is one of them too."""
    found, graph = [], model.graph
    for factor in model.priors_of(table):
        assert factor.slots is not None and factor.distribution is not None
        own = model.variables[factor.name or ""]
        if own.role != "parameter" or not factor.can_draw or not np.isin(factor.slots, table).all():
            continue
        if factor.scope.counts is not None:  # A list cannot hold ragged slices.
            continue
        statement = next(each for each in model.statements if each.place is factor.place and each.text == factor.text)
        if (written := _standardised(factor, statement)) is None:
            continue
        others, arguments = np.setdiff1d(table, own.free), factor.distribution.args
        in_scale = graph.sources(arguments[written[1]])
        if not in_scale[others].any() or in_scale[own.free].any():
            continue
        parents = others[np.any([graph.sources(each)[others] for each in arguments.values()], axis=0)]
        by_variable = [np.intersect1d(parents, each.free) for each in model.variables.values()]
        governors = np.sort(
            np.concatenate([parents[:0], *(own for own in by_variable if own.size <= _LARGEST_GOVERNOR)])
        )
        governors = governors[in_scale[governors] | (len(governors) <= _MOST_GOVERNORS)]
        members, standardised = (_listed(tree, statement) for tree in (statement.left, written[0]))
        is_correlated = bool(factor.distribution.event_shape)
        found.append(Hierarchy(factor.slots.ravel(), members, standardised, parents, governors, is_correlated))
    return found


def _called(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _standardised(factor: Factor, statement: Statement) -> tuple[ast.expr, str] | None:
    """The statement's value less its centre, over its scale; and the name of the scale."""
    distribution, call, left = factor.distribution, statement.right, statement.left
    if not (type(distribution) is MvNormal or isinstance(distribution, Normal | LocationScale | Lognormal)):
        return None
    assert isinstance(call, ast.Call) and left is not None
    args = bind(call, distribution.name, list(distribution.parameters), [*distribution.alternatives, "shape"])
    centre = next(args[key] for key in _CENTRES if key in args)
    scale = next(key for key in args if key not in (*_CENTRES, "df", "shape"))
    left = _called("log", left) if isinstance(distribution, Lognormal) else left
    is_zero = isinstance(centre, ast.Constant) and centre.value == 0
    deviation, size = left if is_zero else ast.BinOp(left, ast.Sub(), centre), args[scale]
    if not distribution.event_shape:
        operator = ast.Mult() if scale == "precision" else ast.Div()
        return ast.BinOp(deviation, operator, _called("sqrt", size) if scale in ("var", "precision") else size), scale
    one_matrix = distribution[scale].size == distribution.event_shape[0] ** 2
    if not one_matrix or len(factor.batch) > 2 - bool(statement.clauses):
        return None
    if statement.clauses:
        deviation = ast.ListComp(deviation, statement.clauses)
    root = size if scale == "chol" else _called("cholesky", _called("inv", size) if scale == "precision" else size)
    columns = ast.Attribute(deviation, "T") if statement.clauses or len(factor.batch) == 2 else deviation
    return _called("solve", root, columns), scale


def _listed(tree: ast.expr | None, statement: Statement) -> str:
    assert tree is not None
    clauses = [each for each in statement.clauses if not is_hidden_loop(getattr(each.target, "id", ""))]
    has_loop = any(each is clause for each in ast.walk(tree) for clause in clauses)
    return ast.unparse(ast.ListComp(tree, clauses) if clauses and not has_loop else tree)
