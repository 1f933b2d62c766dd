"""Hierarchies in a model, and the latent values that a Laplace approximation can integrate out."""

import ast
import itertools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mhcli.adaptation.sparse_laplace import MOST_PRODUCTS, hessian_pattern
from mhcli.arrays import Array
from mhcli.auto.blocks import joined, joint_block
from mhcli.blocks.block import Block
from mhcli.blocks.support import is_unbounded
from mhcli.distributions.multivariate import MvNormal
from mhcli.distributions.positive import Lognormal
from mhcli.distributions.real import LocationScale, Normal
from mhcli.distributions.zero_sum import Icar, SumToZero
from mhcli.graph.dependencies import touched_by
from mhcli.kernels.exchange import why_not_exchangeable
from mhcli.kernels.gibbs.families import is_jointly_normal
from mhcli.language.parser import Statement, bind, is_hidden_loop, source
from mhcli.model.model import Model
from mhcli.model.selection import describe
from mhcli.model.variables import Factor, Variable

_LARGEST_HYPERPARAMETER, _MOST_HYPERPARAMETERS, _LARGEST_CORRELATED = 4, 8, 40
# In the log of a local scale: about as far as the slab lies from the spike. And the visits that are always affordable.
_LONG_STEP, _VISITS = 6, 300
_CENTRES = ("mean", "loc", "meanlog")
_SCALES = ("sd", "var", "precision", "scale", "sdlog", "cov", "chol")
_SHORT, _FEW_GROUPS, _SMALL = 4, 8, 40
# A step of the other parameters takes a gradient for each product. Beyond a few, a path of HMC is cheaper, unless the
# approximation is exact or the block is small.
_FEW_PRODUCTS, _SOME_PRODUCTS = 8, 16


@dataclass(frozen=True)
class Hierarchy:
    """A scale and the values that have it, which form a funnel.

    A move in the standardised values is the non-centred step. A sweep that also has the centred one mixes whether the
    data are strong or weak (Yu and Meng, 2011).
    """

    slots: Array
    # Expressions for its members, and for their standardised values, unless a sparse precision would make those dense.
    members: str
    standardised: str | None
    # The other parameters that it depends on; and the few of them to move with the standardised values held.
    parents: Array
    hyperparameters: Array
    is_correlated: bool
    # Whether its members, or groups of them, are independent given the parents: it is no series and no field.
    is_exchangeable: bool
    # For a scale mixture, such as the horseshoe: the vector that gives each member a scale of its own.
    local_scales: str | None

    def local_steps(self, model: Model) -> list[dict[str, Any]]:
        """Long steps of each local scale, which take its member from the spike to the slab and back; and exchanges."""
        if self.local_scales is None:
            return []
        j = next(name for name in ("j" + "_" * count for count in itertools.count()) if not model.names.has(name))
        step = {"kind": "random_walk", "scale": _LONG_STEP, "space": "unconstrained"}
        proposal: dict[str, Any] = {
            "kind": "skew",
            "step": step,
            "carry": f"{self.members}[{j}]",
            "hold": f"({self.standardised})[{j}]",
        }
        size, scales = self.slots.size, model.variables[self.local_scales].free
        proposal["visits"] = visits = int(np.clip(size // 3, min(4 * size, _VISITS), 10 * _VISITS))
        loop = f"for {j} in range({size})"
        blocks = [{"update": [f"{self.local_scales}[{j}] {loop}"], "proposal": proposal}]
        if why_not_exchangeable(model, pairs := np.column_stack([scales, self.slots])) is None:
            exchange = {
                "kind": "exchange",
                "visits": 3 * visits // 2,
                "signed": bool(is_unbounded(model, pairs[0]).any()),
            }
            blocks.append({"update": [f"[{self.local_scales}[{j}], {self.members}[{j}]] {loop}"], "proposal": exchange})
        return blocks

    def skew(self, model: Model) -> list[dict[str, Any]]:
        is_costly = self.standardised is None or (self.is_correlated and self.slots.size > _LARGEST_CORRELATED)
        if not self.hyperparameters.size or is_costly:
            return []
        proposal = {"kind": "skew", "step": "slice", "carry": self.members, "hold": self.standardised}
        return [{"update": describe(model, self.hyperparameters), "proposal": proposal}]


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
        names = dict.fromkeys(model.priors[position].name for position in model.declared_by[parents, 0].tolist())
        each_variable = [np.intersect1d(parents, model.variables[name or ""].free) for name in names]
        short = (own for own in each_variable if own.size <= _LARGEST_HYPERPARAMETER)
        hyperparameters = np.sort(np.concatenate([parents[:0], *short]))
        hyperparameters = hyperparameters[in_scale[hyperparameters] | (len(hyperparameters) <= _MOST_HYPERPARAMETERS)]
        members = _listed(statement.left, statement)
        standardised: str | None = _listed(written[0], statement)
        is_correlated = bool(factor.distribution.event_shape) and not factor.structure
        if isinstance(factor.distribution, MvNormal) and factor.distribution.sparse_precision is not None:
            standardised = None
        is_exchangeable = len(factor.slots) > 1 and not any(
            graph.depends_on(each, own.free) for each in arguments.values()
        )
        local = (name for name, each in model.variables.items() if _is_local_scale(each, own, in_scale, table))
        local_scales = next(local, None) if members == own.name and standardised and not statement.clauses else None
        kinds = is_correlated, is_exchangeable, local_scales
        found.append(Hierarchy(factor.slots.ravel(), members, standardised, parents, hyperparameters, *kinds))
    return _with_scalars_joined(found)


def _with_scalars_joined(found: list[Hierarchy]) -> list[Hierarchy]:
    """A spec that has a statement for each group still has one hierarchy."""
    groups: dict[object, list[Hierarchy]] = {}
    for position, each in enumerate(found):
        is_scalar = each.slots.size == 1 and each.members.isidentifier() and not each.is_correlated
        groups.setdefault(each.parents.tobytes() if is_scalar else position, []).append(each)
    return [
        replace(
            own[0],
            slots=joined(each.slots for each in own),
            members=f"[{', '.join(each.members for each in own)}]",
            standardised=_as_one_expression(own),
            is_exchangeable=True,
        )
        if own[1:]
        else own[0]
        for own in groups.values()
    ]


def _as_one_expression(scalars: list[Hierarchy]) -> str:
    """The standardised values of them all. Only one formula over their list can be solved for it with a gradient."""
    forms = {tuple(re.split(rf"\b{each.members}\b", str(each.standardised))) for each in scalars}
    if len(forms) == 1:
        return f"[{', '.join(each.members for each in scalars)}]".join(forms.pop())
    return f"[{', '.join(str(each.standardised) for each in scalars)}]"


def _is_local_scale(scale: Variable, members: Variable, in_scale: Array, table: Array) -> bool:
    is_alike = scale.role == "parameter" and scale.shape == members.shape and len(scale.shape) == 1
    is_alike = is_alike and all(each is None for each in (*scale.labels, *members.labels))
    return bool(
        is_alike and scale.shape[0] > _SHORT and in_scale[scale.free].all() and np.isin(scale.free, table).all()
    )


def _called(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _standardised(factor: Factor, statement: Statement) -> tuple[ast.expr, str] | None:
    """The statement's value less its centre, over its scale; and the name of the scale."""
    distribution, call, left = factor.distribution, statement.right, statement.left
    if isinstance(distribution, SumToZero | Icar):
        # Only a common factor keeps the sums.
        distribution = distribution.base if isinstance(distribution, SumToZero) else distribution
        centres = (distribution[key] for key in _CENTRES if key in distribution.args)
        scales = (arg for key, arg in distribution.args.items() if key in ("sd", "var", "precision"))
        if len(factor.events) > 1 or not all(each.equals(0) for each in centres) or any(each.varies for each in scales):
            return None
    if not (type(distribution) in (MvNormal, Icar) or isinstance(distribution, Normal | LocationScale | Lognormal)):
        return None
    assert distribution is not None and isinstance(call, ast.Call) and left is not None
    args = bind(call, distribution.name, list(distribution.parameters), [each.arg or "" for each in call.keywords])
    centre = next((args[key] for key in _CENTRES if key in args), ast.Constant(0))
    scale = next(key for key in args if key in _SCALES)
    left = _called("log", left) if isinstance(distribution, Lognormal) else left
    is_zero = isinstance(centre, ast.Constant) and centre.value == 0
    deviation, size = left if is_zero else ast.BinOp(left, ast.Sub(), centre), args[scale]
    if not isinstance(distribution, MvNormal):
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
    return source(ast.ListComp(tree, clauses) if clauses and not has_loop else tree)


def has_dense_coordinates(model: Model, table: Array) -> bool:
    """Whether each free coordinate of some vector moves many of its elements, so that no Hessian in them is sparse."""
    return any(each.structure in ("ordered", "zero_sum") for each in model.priors_of(table))


def latent_among(block: Block, tables: list[Array], hierarchies: list[Hierarchy], most_others: int) -> Array:
    """Of the block's variables, some whose Hessian is cheap and that leave few others; or else none."""
    latent = _candidates(block, tables, hierarchies, most_others)
    others = sum(map(len, tables)) - latent.size
    if not latent.size or others > most_others or has_dense_coordinates(block.model, latent):
        return latent[:0]
    is_crossed = len(hierarchies) > 1
    # A few groups say little of their scale, and no one mass matrix then suits the ridges between crossed effects.
    if not others or (is_crossed and min(each.slots.size for each in hierarchies) <= _FEW_GROUPS):
        most = MOST_PRODUCTS
    elif is_jointly_normal(joint_block(block.context, block.model, latent)):
        most = MOST_PRODUCTS if is_crossed else _SOME_PRODUCTS
    else:
        most = _SOME_PRODUCTS if latent.size <= _SMALL else _FEW_PRODUCTS
    return latent if hessian_pattern(block.model.graph, block.model.steps, latent, most) else latent[:0]


def _candidates(block: Block, tables: list[Array], hierarchies: list[Hierarchy], most_others: int) -> Array:
    model, members = block.model, joined(each.slots for each in hierarchies)
    parents = joined(each.parents for each in hierarchies)

    def is_long(table: Array) -> bool:
        are_scales = (
            table.size <= most_others and np.isin(table, parents).all() and not is_unbounded(model, table).any()
        )
        return bool(np.isin(table, members).any() or (table.size > _SHORT and not are_scales))

    long = joined(filter(is_long, tables))
    short = [table for table in tables if table[0] not in long and is_unbounded(model, table).all()]
    if not long.size or sum(map(len, tables)) - long.size > most_others:
        return joined([long, *short])
    if is_jointly_normal(joint_block(block.context, model, long)):
        return long

    def meets_data(table: Array) -> bool:
        return any(term.role == "likelihood" for term in touched_by(model.graph, model.steps, table[None]).terms)

    # An intercept that moved by itself would take the linear predictor away from where the Hessian is found.
    return joined([long, *filter(meets_data, short)])
