"""Which exact conditional a block has, decided from the model's structure."""

import math
from contextlib import suppress

import numpy as np

from mhcli.arrays import Array
from mhcli.blocks.block import Block
from mhcli.blocks.support import declared_bounds
from mhcli.errors import InputError
from mhcli.graph.dependencies import touched_by
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import walk
from mhcli.graph.schedule import schedule
from mhcli.graph.stages import Term
from mhcli.kernels.gibbs.families import conjugate_rule
from mhcli.kernels.gibbs.rule import NoRule, Rule
from mhcli.kernels.shared.sources import Prior
from mhcli.model.variables import Factor

MOST_VALUES, MOST_JOINT_VALUES = 100_000, 256
_TRIED_ONE_BY_ONE, _MOST_LISTED = 8, 2_000_000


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
        if isinstance(term := piece.stage, Term) and term.role != "guard":
            tempered = term.role == "likelihood" and block.context.tempered
            if term.factor is None or model.factors[term.factor] not in priors or tempered:
                return False
            if term.role != "constraint":
                width = _event_size(model.factors[term.factor])
                rows += term.rows * width * (block.units if piece.starts is None else 1)
    return rows == table.size and _has_draws(block)


def _has_draws(block: Block) -> bool:
    try:
        Prior(block, guarded=False)
    except InputError:
        return False
    return True


def _event_size(factor: Factor) -> int:
    return math.prod(factor.distribution.event_shape) if factor.distribution else 1


def _logs_are_read(block: Block) -> bool:
    model = block.model
    kept = model.log_gaps.slots[:, block.table]
    kept = kept[kept != ZERO_SLOT]
    return bool(kept.size) and any(model.graph.depends_on(each.value, kept) for each in model.variables.values())


def _rule(block: Block) -> Rule:
    model, table = block.model, block.table
    if is_unobserved_leaf(block):
        # A distribution's own draw is rounded at its bounds, where a conjugate one knows its logs.
        with suppress(NoRule):
            if _logs_are_read(block):
                return conjugate_rule(block)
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
        return conjugate_rule(block)
    if discrete.any():
        if not discrete.all():
            raise NoRule(block, "the block is partly discrete")
        _check_finite(block, priors)
        return Rule("enumeration", block)
    return conjugate_rule(block)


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
