"""What `auto` reads from a model's structure: hierarchies, latent variables and unobserved leaves."""

import ast
import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli.adaptation.sparse_laplace import MOST_PRODUCTS, hessian_pattern
from mhcli.arrays import Array
from mhcli.blocks.block import Block, SamplerStats
from mhcli.blocks.context import Context
from mhcli.blocks.support import is_unbounded
from mhcli.distributions.multivariate import MvNormal
from mhcli.distributions.positive import Lognormal
from mhcli.distributions.real import LocationScale, Normal
from mhcli.graph.dependencies import touched_by
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import PythonCall, Term
from mhcli.kernels.discrete.factor_graph import readers
from mhcli.kernels.gibbs.families import is_jointly_normal
from mhcli.kernels.gibbs.rules import is_unobserved_leaf
from mhcli.language.distribution_calls import bind
from mhcli.language.parser import Statement, is_hidden_loop
from mhcli.language.values import Scope
from mhcli.model.model import Model
from mhcli.model.selection import Selection, describe
from mhcli.model.variables import Factor

_LARGEST_HYPERPARAMETER, _MOST_HYPERPARAMETERS, _LARGEST_CORRELATED = 4, 8, 40
_CENTRES = ("mean", "loc", "meanlog")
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
    # Expressions for its members, and for their standardised values.
    members: str
    standardised: str
    # The other parameters that it depends on; and the few of them to move with the standardised values held.
    parents: Array
    hyperparameters: Array
    is_correlated: bool

    def skew(self, model: Model) -> list[dict[str, Any]]:
        if not self.hyperparameters.size or (self.is_correlated and self.slots.size > _LARGEST_CORRELATED):
            return []
        proposal = {"kind": "skew", "step": "slice", "carry": self.members, "hold": self.standardised}
        return [{"update": describe(model, self.hyperparameters), "proposal": proposal}]


def by_variable(model: Model, table: Array) -> tuple[list[Array], list[Array]]:
    """The discrete ones of these parameters, and the continuous ones, each with a table for each variable."""
    chosen = np.zeros(len(model.declared_by), bool)
    chosen[table] = True
    tables = [each.free.ravel()[chosen[each.free.ravel()]] for each in model.variables.values()]
    discrete = [part for own in tables if (part := own[model.is_discrete(own)]).size]
    return discrete, [part for own in tables if (part := own[~model.is_discrete(own)]).size]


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
        each_variable = [np.intersect1d(parents, each.free) for each in model.variables.values()]
        short = (own for own in each_variable if own.size <= _LARGEST_HYPERPARAMETER)
        hyperparameters = np.sort(np.concatenate([parents[:0], *short]))
        hyperparameters = hyperparameters[in_scale[hyperparameters] | (len(hyperparameters) <= _MOST_HYPERPARAMETERS)]
        members, standardised = (_listed(tree, statement) for tree in (statement.left, written[0]))
        is_correlated = bool(factor.distribution.event_shape)
        found.append(Hierarchy(factor.slots.ravel(), members, standardised, parents, hyperparameters, is_correlated))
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


def joined(tables: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *tables])


def latent_among(block: Block, tables: list[Array], hierarchies: list[Hierarchy], most_others: int) -> Array:
    """Of the block's variables, some whose Hessian is cheap and that leave few others; or else none."""
    latent = _candidates(block, tables, hierarchies, most_others)
    others = sum(map(len, tables)) - latent.size
    if not latent.size or others > most_others:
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


def joint_block(context: Context, model: Model, table: Array) -> Block:
    """A block to ask questions about, not to build a kernel on."""
    selection = Selection(table[None], Scope(), False)
    return Block(context, model, selection, np.arange(table.size)[None], ("proposal",), SamplerStats({}))


def is_smooth(block: Block) -> bool:
    model = block.model
    touched = touched_by(model.graph, model.steps, block.table.reshape(1, -1)).changed
    calls = (stage for stage in model.live if isinstance(stage, PythonCall))
    return not model.is_discrete(block.table).any() and not any(touched[stage.out].any() for stage in calls)


def unobserved_leaves(context: Context, table: Array) -> Array:
    """Parameters with no children but each other, such as predictions.

    They integrate out exactly. So if they are drawn last, parents first, they need not hold the other blocks back.
    """
    model = context.model
    others = model.priors_of(model.parameters[~np.isin(model.parameters, table)])
    free = [factor for factor in model.priors if factor.can_draw and factor not in others]
    below = [factor.log_density for factor in model.factors if factor not in free]
    below += [] if model.tilt is None else [model.tilt]
    while below and free:
        needed = model.graph.sources(below.pop(0))
        below += [factor.log_density for factor in free if needed[factor.slots].any()]
        free = [factor for factor in free if not needed[factor.slots].any()]
    found = table[np.isin(model.declared_by[table, 0], [model.priors.index(factor) for factor in free])]
    return found if found.size and is_unobserved_leaf(joint_block(context, model, found)) else table[:0]


def marginalised(model: Model, leaves: Array) -> tuple[Model, Model]:
    """The model as the other blocks see it; and as the leaves' block does, knowing what they leave out of date."""
    dropped = {model.factors.index(factor) for factor in model.priors_of(leaves)}

    def kept(terms: list[Term]) -> list[Term]:
        found = [unguarded(term) if term.role == "guard" else term for term in terms if term.factor not in dropped]
        return [term for term in found if term.rows]

    def unguarded(guard: Term) -> Term:
        """Leaves are out of date while the other blocks move, so only their own block checks their indices."""
        pairs = readers(model, leaves, [guard.expr])[0]
        rows = np.arange(guard.rows)
        return guard.take(rows[:0] if pairs is None else np.setdiff1d(rows, pairs[0]))

    marginal, full = copy.copy(model), copy.copy(model)
    marginal.terms, marginal.unsplit_terms = kept(model.terms), kept(model.unsplit_terms)
    marginal.steps = schedule(model.graph, marginal.terms)
    # A leaf's kept log is its own block's to set: computing it again would lose what rounding hides.
    marginal.live = full.live = model.graph.members(marginal.steps) | (model.live & set(model.log_gaps.stages))
    return marginal, full
