"""Skew moves for hierarchies, written as a user would write them.

A scale and the values that it governs form a funnel. Moving the scale while their standardised values are held is the
non-centred step; a sweep that also has the centred one mixes whether the data are strong or weak (Yu and Meng, 2011).
"""

import ast
from typing import Any

import numpy as np

from mhcli.arrays import Array
from mhcli.kernels.selection import describe
from mhcli.model.distributions.multivariate import MvNormal
from mhcli.model.distributions.real import LocationScale, Normal
from mhcli.model.language.drafts import bind
from mhcli.model.language.syntax import Statement, is_hidden_loop
from mhcli.model.model import Model
from mhcli.model.variables import Factor

_LARGEST_GOVERNOR, _MOST_GOVERNORS, _LARGEST_CORRELATED = 4, 8, 40


def skew_blocks(model: Model, movable: Array) -> list[dict[str, Any]]:
    """`movable` marks the slots that the blocks may update or carry."""
    found = []
    for factor in model.priors:
        assert factor.slots is not None and factor.distribution is not None
        statement = next(each for each in model.statements if each.place is factor.place and each.text == factor.text)
        if (
            not factor.can_draw
            or not movable[factor.slots].all()
            or model.variables[factor.name or ""].role != "parameter"
        ):
            continue
        if (written := _standardised(factor, statement)) is None:
            continue
        (held, scale), sources = written, np.zeros(len(movable), bool)
        for argument in factor.distribution.args.values():
            sources |= model.graph.sources(argument)[: len(movable)]
        small = [
            each.free.ravel()
            for each in model.variables.values()
            if each.name != factor.name and 0 < np.count_nonzero(each.free) <= _LARGEST_GOVERNOR
        ]
        governors = np.concatenate(
            [np.zeros(0, np.int64), *(table[sources[table] & movable[table]] for table in small)]
        )
        untied = [slot for slot in governors if not model.priors[model.declared_by[slot, 0]].distribution.structure]  # type: ignore[union-attr]
        if untied and model.graph.depends_on(factor.distribution[scale], np.array(untied)):
            in_scale = model.graph.sources(factor.distribution[scale])[untied]
            moved = np.array(untied)[in_scale | (len(untied) <= _MOST_GOVERNORS)]
            proposal = {
                "kind": "skew",
                "step": "slice",
                "carry": _listed(statement.left, statement),
                "hold": _listed(held, statement),
            }
            found.append({"update": describe(model, moved), "proposal": proposal})
    return found


def _standardised(factor: Factor, statement: Statement) -> tuple[ast.expr, str] | None:
    """The statement's value less its centre, over its scale; and the name of the scale."""
    distribution, call = factor.distribution, statement.right
    assert (
        distribution is not None
        and factor.slots is not None
        and isinstance(call, ast.Call)
        and statement.left is not None
    )
    is_vector = type(distribution) is MvNormal and len(factor.slots) == 1 and factor.slots.size <= _LARGEST_CORRELATED
    if not (is_vector or isinstance(distribution, Normal | LocationScale)) or (is_vector and statement.clauses):
        return None
    args = bind(call, distribution.name, list(distribution.parameters), [*distribution.alternatives, "shape"])
    centre = args["mean" if "mean" in args else "loc"]
    scale = next(key for key in args if key not in ("mean", "loc", "df", "shape"))
    is_zero = isinstance(centre, ast.Constant) and centre.value == 0
    deviation, size = statement.left if is_zero else ast.BinOp(statement.left, ast.Sub(), centre), args[scale]

    def called(name: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(name), list(arguments), [])

    if is_vector and scale == "precision":
        return ast.BinOp(ast.Attribute(called("cholesky", size), "T"), ast.MatMult(), deviation), scale
    if is_vector:
        return called("solve", size if scale == "chol" else called("cholesky", size), deviation), scale
    operator = ast.Mult() if scale == "precision" else ast.Div()
    return ast.BinOp(deviation, operator, called("sqrt", size) if scale in ("var", "precision") else size), scale


def _listed(tree: ast.expr | None, statement: Statement) -> str:
    assert tree is not None
    clauses = [each for each in statement.clauses if not is_hidden_loop(getattr(each.target, "id", ""))]
    return ast.unparse(ast.ListComp(tree, clauses) if clauses else tree)
