"""Which exact conditional a block has, decided from the model's structure."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.support import declared_bounds, is_unbounded
from mhcli.distributions.multivariate import InvWishart, MvNormal, Wishart
from mhcli.errors import InputError
from mhcli.graph.dependencies import touched_by
from mhcli.graph.nodes import Node, walk
from mhcli.graph.passes.monomials import (
    LOG,
    LOG_COMPLEMENT,
    X_SQUARED,
    Form,
    Mode,
    Monomial,
    MonomialAnalysis,
    X,
    expanded,
    matrix_power,
)
from mhcli.graph.passes.split_terms import is_validity_check
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Term
from mhcli.kernels.shared.sources import Prior
from mhcli.model.variables import Factor

MOST_VALUES, MOST_JOINT_VALUES, LARGEST_NORMAL = 100_000, 256, 200
_TRIED_ONE_BY_ONE, _MOST_LISTED = 8, 2_000_000
Family = Literal["prior", "enumeration", "normal", "gamma", "beta", "dirichlet", "wishart"]


@dataclass(frozen=True)
class Rule:
    family: Family
    block: Block
    # For gamma and wishart: the power of the parameter that has that distribution.
    power: float = 1.0


@dataclass
class NoRule(Exception):
    block: Block
    reason: str
    factor: Factor | None = None

    def error(self) -> InputError:
        model, slot = self.block.model, int(self.block.table[0, 0])
        advice = "random_walk" if model.is_discrete(np.array(slot)) else "slice or random_walk"
        at = f"{self.factor.title} ({self.factor.place}) " if self.factor else ""
        message = f"gibbs knows no exact conditional for {model.element_at(slot)}: {at}{self.reason}"
        return self.block.refuse(message, hint=f"Give it a block of its own with {advice}, or leave it to auto.")


def find_rules(block: Block) -> list[Rule]:
    """Jointly where that is possible and differs from one by one; else by variable; else by element."""
    model, table = block.model, block.table
    overlapping = np.bincount(table.ravel()).max() > 1
    if not overlapping and (block.size == 1 or not is_separable(block)):
        try:
            return [_rule(block)]
        except NoRule:
            pass
    positions = block.positions.ravel()[np.sort(np.unique(table, return_index=True)[1])]
    owners = model.declared_by[block.selection.table.ravel()[positions]]
    names = np.array([factor.name for factor in model.priors])[owners[:, 0]]
    if block.units == 1 and (names != names[0]).any():
        parts = [positions[names == name] for name in dict.fromkeys(names.tolist())]
        return [rule for part in parts for rule in find_rules(block.regrouped(part[None]))]
    rules = []
    for position in dict.fromkeys(owners[:, 0].tolist()):
        factor, own = model.priors[position], owners[:, 0] == position
        events = positions[own][np.lexsort((owners[own, 2], owners[own, 1]))]
        width = _event_size(factor)
        complete_events = (np.bincount(owners[own, 1]) % width == 0).all()
        if factor.structure and not complete_events:
            reason = "ties its elements together, and the block holds only some"
            raise NoRule(block.regrouped(events[:, None]), reason, factor)
        choices = [width] * (width > 1 and bool(complete_events)) + [1] * (not factor.structure)
        rules += _first_that_fits([block.regrouped(events.reshape(-1, size)) for size in choices])
    return rules


def _first_that_fits(blocks: list[Block]) -> list[Rule]:
    try:
        return [_rule(blocks[0])]
    except NoRule:
        if blocks[1:]:
            return _first_that_fits(blocks[1:])
        if not 1 < blocks[0].units <= _TRIED_ONE_BY_ONE:
            raise
    return [_rule(blocks[0].regrouped(unit[None])) for unit in blocks[0].positions]


def is_separable(block: Block) -> bool:
    """Whether no term holds two of the block's elements, so that they are independent given the rest."""
    model, table = block.model, block.table
    if any(factor.distribution and factor.distribution.event_shape for factor in model.priors_of(table)):
        return False
    steps = schedule(model.graph, model.unsplit_terms)
    apart, together = (touched_by(model.graph, steps, table.reshape(shape)) for shape in ((-1, 1), (1, -1)))
    pieces = [piece for piece in apart.pieces if isinstance(piece.stage, Term)]
    shared = any(piece.starts is None for piece in pieces) and table.size > 1
    return not shared and sum(piece.stage.rows for piece in pieces) == sum(term.rows for term in together.terms)


def is_unobserved_leaf(block: Block) -> bool:
    model, table = block.model, block.table
    priors = model.priors_of(table)
    if not all(factor.can_draw for factor in priors):
        return False
    sweep = touched_by(model.graph, schedule(model.graph, model.unsplit_terms), table)
    rows = 0
    for piece in sweep.pieces:
        if isinstance(term := piece.stage, Term):
            tempered = term.role == "likelihood" and block.context.tempered
            if term.factor is None or model.factors[term.factor] not in priors or tempered:
                return False
            if term.role != "constraint":
                width = _event_size(model.factors[term.factor])
                rows += term.rows * width * (block.units if piece.starts is None else 1)
    return rows == table.size and _has_draws(block)


def _has_draws(block: Block) -> bool:
    try:
        Prior(block)
    except InputError:
        return False
    return True


def _event_size(factor: Factor) -> int:
    return math.prod(factor.distribution.event_shape) if factor.distribution else 1


def _rule(block: Block) -> Rule:
    model, table = block.model, block.table
    if is_unobserved_leaf(block):
        return Rule("prior", block)
    priors, discrete = model.priors_of(table), model.is_discrete(table)
    structures = {factor.structure for factor in priors}
    if (block.size == 1 or structures != {None}) and len(priors) > 1:
        raise NoRule(block, "its elements are declared by several statements")
    if structures == {"composition"} and block.size == _event_size(priors[0]):
        if not support_sizes(block).max() <= min(MOST_VALUES, _MOST_LISTED // block.size):
            raise NoRule(block, "has too many values to enumerate", priors[0])
        return Rule("enumeration", block)
    if structures != {None}:
        if structures not in ({"simplex"}, {"covariance"}) or block.size != _event_size(priors[0]):
            raise NoRule(block, "is conjugate to nothing", priors[0])
        if structures == {"covariance"}:
            return Rule("wishart", block, _wishart_power(block, priors[0]))
        _require(block, _forms(block, "separate", True), [{LOG}])
        return Rule("dirichlet", block)
    if discrete.any():
        if not discrete.all():
            raise NoRule(block, "the block is partly discrete")
        _check_finite(block, priors)
        return Rule("enumeration", block)
    if block.size == 1:
        return _scalar_rule(block)
    if block.size > LARGEST_NORMAL or not is_unbounded(model, table).all():
        raise NoRule(block, "the block is bounded, or too large")
    _require(block, _forms(block, "polynomial", False), [{X, X_SQUARED}])
    return Rule("normal", block)


def _scalar_rule(block: Block) -> Rule:
    lower, upper = declared_bounds(block.model, block.table)
    positive = bool((lower >= 0).all())
    forms = _forms(block, "scalar", positive)
    monomials = expanded(form for _, form in forms)
    powers = sorted({each.power for each in monomials if 0.25 <= abs(each.power) <= 8 and not each.complement})
    families: list[tuple[Rule, set[Monomial]]] = []
    if positive and (upper <= 1).all():
        families.append((Rule("beta", block), {LOG, LOG_COMPLEMENT}))
    if positive:
        families += [(Rule("gamma", block, power), {LOG, Monomial(power)}) for power in powers if power != 2]
    families.append((Rule("normal", block), {X, X_SQUARED}))
    if positive and 2 in powers:
        families.append((Rule("gamma", block, 2), {LOG, X_SQUARED}))
    return families[_require(block, forms, [allowed for _, allowed in families])][0]


def _forms(block: Block, mode: Mode, positive: bool) -> list[tuple[Term, Form]]:
    return list(MonomialAnalysis(block.context.graph, block.table, mode, positive).terms(block.model.steps))


def is_jointly_normal(block: Block) -> bool:
    return expanded(form for _, form in _forms(block, "polynomial", False)) <= {X, X_SQUARED}


def may_spoil_arguments(block: Block) -> bool:
    """Whether a value inside the block's own bounds may give another term invalid arguments, as in poisson(x - 1).

    The forms leave those conditions out, so a draw must then be checked.
    """
    model = block.model
    lower, upper = declared_bounds(model, block.table)
    positive, in_unit_interval = bool((lower >= 0).all()), bool(((lower >= 0) & (upper <= 1)).all())
    mode: Mode = "scalar" if block.size == 1 else "separate" if positive else "polynomial"
    analysis = MonomialAnalysis(model.graph, block.table, mode, positive)
    for stage in model.steps:
        if not isinstance(stage, Term):
            analysis.learn(stage)

    def may_change(holds: Node) -> bool:
        args = [arg.with_shape(holds.shape) for arg in holds.args]
        if holds.op == "and":
            return any(map(may_change, args))
        if analysis.of(holds).is_constant:
            return False
        for side, limit in (args, args[::-1]) if holds.op in ("lt", "le") else ():
            form = analysis.of(side)
            may_cross_zero = any(each.special or (each.complement and not in_unit_interval) for each in form.monomials)
            if limit.equals(0) and positive and form.single and not may_cross_zero:
                return False
            if limit.equals(1) and in_unit_interval and form.exact in ("x", "1-x"):
                return False
        return True

    checks = (part for term in model.terms for part in term.parts if is_validity_check(part))
    return any(may_change(part.args[0].with_shape(part.shape)) for part in checks)


def _require(block: Block, forms: list[tuple[Term, Form]], families: list[set[Monomial]]) -> int:
    """The first family that all terms belong to. Failing that, blame a term that the likeliest one cannot take."""
    model = block.model
    outside = [[term for term, form in forms if not expanded([form]) <= allowed] for allowed in families]
    best = min(range(len(families)), key=lambda i: len({term.factor for term in outside[i]}))
    if not outside[best]:
        return best
    own = model.priors_of(block.table)
    factors = [None if term.factor is None else model.factors[term.factor] for term in outside[best]]
    if None in factors:
        raise NoRule(block, "log_tilt is not conjugate")
    others = [
        model.factors[term.factor].title
        for term, _ in forms
        if term.factor is not None and model.factors[term.factor] not in (*own, factors[-1])
    ]
    raise NoRule(block, "is not conjugate" + (f" to {others[0]}" if others and factors[-1] in own else ""), factors[-1])


def _check_finite(block: Block, priors: list[Factor]) -> None:
    for factor in priors:
        if any(leaf.is_data and np.isinf(leaf.table).any() for end in factor.bounds for leaf in walk(end)):
            raise NoRule(block, "has no finite support to enumerate", factor)
    if block.size > 1 and (block.units > 1 or not all(end.is_data for factor in priors for end in factor.bounds)):
        raise NoRule(block, "its support changes")
    counts = support_sizes(block)
    most = MOST_VALUES if block.size == 1 else MOST_JOINT_VALUES
    if np.log(np.where(np.isfinite(counts), counts, 1)).sum(axis=1).max() > math.log(most) + 1e-9:
        raise NoRule(block, f"has more than {most:,} values to enumerate", priors[0])


def is_composition(block: Block) -> bool:
    priors = block.model.priors_of(block.table)
    return any(factor.structure == "composition" for factor in priors)


def support_sizes(block: Block) -> Array:
    """For each element; or for each unit, if that is counts with a fixed sum."""
    model, table = block.model, block.table
    lower, upper = declared_bounds(model, table)
    if is_composition(block):
        with np.errstate(over="ignore"):
            return np.asarray(np.prod(1 + upper[:, :1] / np.arange(1, block.size), axis=1, keepdims=True).round())
    listed = [factor.distribution.values if factor.distribution else None for factor in model.priors]
    lengths = np.array([0 if values is None else len(values) for values in listed])[model.declared_by[table, 0]]
    return np.asarray(np.where(lengths > 0, lengths, np.maximum(upper - lower + 1, 1)))


def _wishart_power(block: Block, prior: Factor) -> float:
    """+1 where the matrix is a precision to all its terms, and -1 where it is a covariance."""
    model, graph, table, own = block.model, block.context.graph, block.table, prior.distribution
    power = -1 if isinstance(own, InvWishart) else 1
    if not isinstance(own, Wishart) or any(graph.depends_on(arg, table) for arg in own.args.values()):
        raise NoRule(block, "is not conjugate", prior)
    for term in touched_by(graph, model.steps, table.reshape(1, -1)).terms:
        factor = None if term.factor is None else model.factors[term.factor]
        if factor is prior or term.role in ("constraint", "guard"):
            continue
        if factor is None:
            raise NoRule(block, "log_tilt is not conjugate")
        below = factor.distribution
        if type(below) is not MvNormal or below.form == "chol":
            raise NoRule(block, "is not conjugate", factor)
        if any(graph.depends_on(node, table) for node in (below["mean"], factor.value) if node is not None):
            raise NoRule(block, "is not conjugate", factor)
        if matrix_power(graph, below[below.form], table) != (power if below.form == "precision" else -power):
            reason = "is not conjugate: wishart is for a precision, and inv_wishart for a covariance"
            raise NoRule(block, reason, factor)
    return power
