"""Which exact conditional a block has, decided from the model's structure."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.kernels.block import Block
from mhcli.kernels.support import declared_bounds
from mhcli.model.distributions.multivariate import InvWishart, MvNormal, Wishart
from mhcli.model.forms import LOG, LOG_COMPLEMENT, X_SQUARED, Analysis, Form, Mode, Monomial, X, expanded
from mhcli.model.graph import Graph
from mhcli.model.nodes import Node, slots, walk
from mhcli.model.reach import touched_by
from mhcli.model.schedule import schedule
from mhcli.model.stages import Assign, Opaque, Term
from mhcli.model.variables import Factor

MOST_VALUES, MOST_JOINT_VALUES, LARGEST_NORMAL = 100_000, 256, 200
_TRIED_ONE_BY_ONE = 8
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
    factor: Factor | None = field(default=None)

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
        assert factor.distribution is not None
        events = positions[own][np.lexsort((owners[own, 2], owners[own, 1]))]
        width = math.prod(factor.distribution.event_shape)
        whole_events = (np.bincount(owners[own, 1]) % width == 0).all()
        if factor.distribution.structure and not whole_events:
            raise NoRule(
                block.regrouped(events[:, None]), "ties its elements together, and the block holds only some", factor
            )
        choices = [width] * (width > 1 and bool(whole_events)) + [1] * (not factor.distribution.structure)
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
    steps = schedule(model.graph, model.whole_terms)
    apart, together = (touched_by(model.graph, steps, table.reshape(shape)) for shape in ((-1, 1), (1, -1)))
    pieces = [piece for piece in apart.pieces if isinstance(piece.stage, Term)]
    shared = any(piece.starts is None for piece in pieces) and table.size > 1
    return not shared and sum(piece.stage.rows for piece in pieces) == sum(term.rows for term in together.terms)


def has_nothing_below(block: Block) -> bool:
    model, table = block.model, block.table
    priors = model.priors_of(table)
    if not all(factor.can_draw for factor in priors):
        return False
    sweep = touched_by(model.graph, schedule(model.graph, model.whole_terms), table)
    rows = 0
    for piece in sweep.pieces:
        if isinstance(term := piece.stage, Term):
            tempered = term.role == "likelihood" and block.context.tempered
            if term.factor is None or model.factors[term.factor] not in priors or tempered:
                return False
            if term.role != "constraint":
                width = model.factors[term.factor].slots.shape[1]  # type: ignore[union-attr]
                rows += term.rows * width * (block.units if piece.starts is None else 1)
    return rows == table.size


def _rule(block: Block) -> Rule:
    model, table = block.model, block.table
    if has_nothing_below(block):
        return Rule("prior", block)
    priors, discrete = model.priors_of(table), model.is_discrete(table)
    structures = {factor.distribution.structure for factor in priors if factor.distribution}
    if (block.size == 1 or structures != {None}) and len(priors) > 1:
        raise NoRule(block, "its elements are declared by several statements")
    if structures != {None}:
        if structures not in ({"simplex"}, {"covariance"}) or block.size != priors[0].slots.shape[1]:  # type: ignore[union-attr]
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
    lower, upper = declared_bounds(model, table)
    if block.size > 1:
        if block.size > LARGEST_NORMAL or any(
            not end.equals(inf) for f in priors for end, inf in zip(f.bounds, (-math.inf, math.inf), strict=True)
        ):
            raise NoRule(block, "the block is bounded, or too large")
        _require(block, _forms(block, "polynomial", False), [{X, X_SQUARED}])
        return Rule("normal", block)
    positive = bool((lower >= 0).all())
    forms = _forms(block, "scalar", positive)
    powers = sorted(
        {m.power for m in expanded(form for _, form in forms) if 0.25 <= abs(m.power) <= 8 and not m.complement}
    )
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
    return list(Analysis(block.context.graph, block.table, mode, positive).terms(block.model.steps))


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


def support_sizes(block: Block) -> Array:
    model, table = block.model, block.table
    lower, upper = declared_bounds(model, table)
    listed = np.array(
        [
            0 if f.distribution is None or f.distribution.values is None else len(f.distribution.values)
            for f in model.priors
        ]
    )
    lengths = listed[model.declared_by[table, 0]]
    return np.where(lengths > 0, lengths, np.maximum(upper - lower + 1, 1))


def _wishart_power(block: Block, prior: Factor) -> float:
    """+1 where the matrix is a precision to all its terms, and -1 where it is a covariance."""
    model, graph, table = block.model, block.context.graph, block.table
    power = -1 if isinstance(prior.distribution, InvWishart) else 1
    if not isinstance(prior.distribution, Wishart) or any(
        graph.depends_on(arg, table) for arg in prior.distribution.args.values()
    ):
        raise NoRule(block, "is not conjugate", prior)
    for term in touched_by(graph, model.steps, table.reshape(1, -1)).terms:
        factor = None if term.factor is None else model.factors[term.factor]
        if factor is prior or term.role in ("constraint", "guard"):
            continue
        below = factor.distribution if factor else None
        if type(below) is not MvNormal or below.form == "chol" or graph.depends_on(below["mean"], table):
            raise NoRule(block, "is not conjugate" if factor else "log_tilt is not conjugate", factor)
        if _matrix_power(graph, below[below.form], table) != (power if below.form == "precision" else -power):
            raise NoRule(
                block, "is not conjugate: wishart is for a precision, and inv_wishart for a covariance", factor
            )
    return power


def _matrix_power(graph: Graph, matrix: Node, table: Array) -> int:
    """1 if the matrices are multiples of the block's own, -1 if of their inverses, and 0 if neither."""
    args = [arg.with_shape(matrix.shape) for arg in matrix.args]
    if matrix.op in ("mul", "div"):
        for inner, scalar in [args] if matrix.op == "div" else [args, args[::-1]]:
            if scalar.is_constant_along_last(2) and not graph.depends_on(scalar, table):
                return _matrix_power(graph, inner, table)
        return 0
    if matrix.choices and matrix.choices.of_slots and args[1].is_constant_along_last(2):
        found = matrix.choices.table[
            args[0].array.astype(np.int64)[..., None, :, :] + matrix.choices.offsets[:, None, None]
        ]
    elif matrix.op == "slot":
        found = matrix.array
    else:
        return 0
    rows = found.reshape(-1, table.shape[1]) if found.shape[-1] ** 2 == table.shape[1] else np.zeros((1, 1), int)
    mine = np.isin(rows, table).any(axis=1)
    if mine.any():
        return int(all(any(np.array_equal(row, own) for own in table) for row in np.unique(rows[mine], axis=0)))
    written = graph.writer_of(found)
    if written is None or not isinstance(stage := written[0], Opaque) or stage.op != "solve":
        return 0
    is_inverse = np.array_equal(stage.out[written[1][..., 0, 0]], found) and _is_identity(graph, stage.inputs[1])
    return -_matrix_power(graph, slots(stage.inputs[0]), table) if is_inverse else 0


def _is_identity(graph: Graph, table: Array) -> bool:
    written = graph.writer_of(table)
    if written is None or not isinstance(stage := written[0], Assign) or not stage.expr.is_data:
        return False
    return bool((stage.expr.array[written[1]] == np.eye(table.shape[-1])).all())
