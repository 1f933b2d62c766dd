"""Candidates as `from` names them: from distributions that the spec writes out, or from the block's own prior."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space, without_terms
from mhcli.blocks.context import Site
from mhcli.blocks.support import plain_bounds
from mhcli.distributions import Distribution
from mhcli.distributions.censored import Censored
from mhcli.distributions.enumerated import Neighbours
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.dependencies import Sweep, needed_for, reaches_own_row, touched_by
from mhcli.graph.graph import assignment
from mhcli.graph.nodes import Node, data, floor, slots, where
from mhcli.graph.schedule import CycleError
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value
from mhcli.language.distribution_calls import Draft
from mhcli.language.lowering import Lowering
from mhcli.language.parser import bind, parse_expression
from mhcli.language.values import Item, Scope, broadcast_shape, describe_shape
from mhcli.model.selection import Selection, select

_CUTS = ("lower", "upper", "shape")
_CIRCULAR = "the block's prior depends on the block itself in a circle, so nothing can be drawn from it"


def _source(value: Any) -> Any:
    named = isinstance(value, dict) and value and all(isinstance(each, str) for each in value.values())
    if not (isinstance(value, str) or named):
        raise ValueError("must be a distribution, or a mapping from names to distributions")
    return value


Source = Annotated[Any, PlainValidator(_source), WithJsonSchema({"type": ["string", "object"]})]


@dataclass
class _Part:
    """One distribution, and for each element of its value the slot that it proposes for."""

    table: Array
    distribution: Distribution
    path: tuple[str, ...]

    @property
    def event_size(self) -> int:
        return math.prod(self.distribution.event_shape)

    def fixed_end(self, side: int) -> Array:
        """The lower or the upper end of each element's candidates, or NaN where that moves."""
        end = data(self.distribution.bounds[side])
        return np.broadcast_to(end.table if end.is_data else math.nan, self.table.shape)


def _let_choices_move(draft: Draft, tree: ast.expr) -> None:
    """In choice([x - 1, x + 1]), the items of the list are the alternatives, whatever the shape of x."""
    assert isinstance(tree, ast.Call)
    if draft.name == "mixture":
        listed = bind(tree, "mixture", ["weights", "components"], _CUTS)["components"]
        for component, own in zip(draft.components, getattr(listed, "elts", ()), strict=True):
            _let_choices_move(component, own)
    if draft.name != "choice" or ((values := draft.args["values"].node).is_data and values.size == values.shape[-1]):
        return
    draft.kind = Neighbours
    for key, written in bind(tree, "choice", ["values", "p"], _CUTS).items():
        if key in draft.args and isinstance(written, ast.List | ast.Tuple):
            node = draft.args[key].node
            for axis in range(1, node.ndim - 1):
                node = node.swapped(axis, axis + 1)
            draft.args[key] = Item(node)


class Written:
    """A written `from`. Its arguments are evaluated at the state where the chain stands."""

    def __init__(self, block: Block, source: str | Mapping[str, str]) -> None:
        self.block = block
        self._gradients: list[tuple[Space, Array]] = []
        graph, scope = block.context.graph, block.selection.scope
        if isinstance(source, str):
            self.parts = [self._part(block.selection.table, source, ("from",))]
        else:
            tables = {key: select(block.model, [key], block.place("from", key), scope).table for key in source}
            self.parts = [self._part(tables[key], text, ("from", key)) for key, text in source.items()]
        self._index = self._match()
        values = [slots(graph.allocate(part.table.shape)) for part in self.parts]
        self.values = self._gathered([value.array for value in values])
        density = self._log_density(values)
        self.density = Computed(block, density)
        with block.reading("from", "from"):
            drawn = [graph.copy(self._draw(part)) for part in self.parts]
        # One pass gives a draw and its density, so that they share the work on the arguments.
        point = self._gathered([each.array for each in drawn])
        both = np.column_stack([point, graph.in_slots(self._log_density(drawn))])
        self.draw = Computed(block, slots(both))
        reads_block = reaches_own_row(graph, block.moving, graph.in_slots(density)[:, None])
        self.independent = not self._gradients and not reads_block

    def _part(self, table: Array, text: str, path: tuple[str, ...]) -> _Part:
        block = self.block
        with block.reading(text, *path, extras={"grad": self._gradient}) as lowering:
            draft = lowering.draft(tree := parse_expression(text), block.selection.scope)
            _let_choices_move(draft, tree)
            if draft.event and draft.value_shape != table.shape[1:] and math.prod(draft.value_shape) == table[0].size:
                table = table.reshape(len(table), *draft.value_shape)
            distribution = draft.for_value(table.shape[1:])
            if broadcast_shape([draft.value_shape, table.shape[1:]]) != table.shape[1:]:
                sizes = f"{describe_shape(draft.value_shape)}, but the block has {describe_shape(table.shape[1:])}"
                raise InputError(f"the distribution has {sizes}")
            if not distribution.proper:
                raise InputError("flat has no random draws", hint="Use uniform(lower, upper).")
            if distribution.is_written or distribution.has_atom or isinstance(distribution, Censored):
                raise InputError(f"this {distribution.title} has no draws that follow its density exactly")
            for factor in block.model.priors_of(table):
                assert factor.distribution is not None
                if factor.distribution.discrete != distribution.discrete:
                    kinds = ["continuous", "discrete"][:: 1 if distribution.discrete else -1]
                    raise InputError(f"'{factor.name}' is {kinds[0]}, but {distribution.title} is {kinds[1]}")
                # A candidate that is out of order is only rejected.
                if distribution.structure != (None if factor.structure == "ordered" else factor.structure):
                    raise InputError(f"{distribution.title} and {factor.distribution.title} have different constraints")
        return _Part(table, distribution, path)

    def _gradient(self, lowering: Lowering, call: ast.Call, scope: Scope) -> Item:
        block = self.block
        node = lowering.number(call.args[0], scope).node if len(call.args) == 1 and not call.keywords else data(0)
        if node.op != "slot" or not np.isin(node.table, block.model.parameters).all():
            raise InputError("grad takes one argument: a parameter, or elements of one")
        by_unit = node.shape[0] == block.units > 1 and scope is block.selection.scope
        table = node.array.reshape(block.units if by_unit else 1, -1)
        own = replace(block, selection=Selection(table, Scope(len(table)), by_unit), carry=None)
        space = Space(own.regrouped(np.arange(table.size).reshape(table.shape)), "raw")
        space.require_gradient("grad")
        out = block.context.graph.allocate(table.shape)
        self._gradients.append((space, out))
        return Item(slots(out.reshape(node.shape)))

    def _match(self) -> Array:
        """For each element of each unit, its position among the parts' elements, laid end to end."""
        block, size = self.block, self.block.context.graph.size

        def keyed(table: Array) -> Array:
            return (np.arange(len(table))[:, None] * size + table.reshape(len(table), -1)).ravel()

        keys, wanted = np.concatenate([keyed(part.table) for part in self.parts]), keyed(block.selection.table)
        if len(absent := np.setdiff1d(wanted, keys)):
            name = block.model.element_at(int(absent[0] % size))
            raise block.refuse(f"'from' has no distribution for {name}", "from")
        if len(keys) > len(wanted):
            raise block.refuse("'from' names more than the block holds", "from")
        order = np.argsort(keys)
        return np.asarray(order[np.searchsorted(keys[order], wanted[block.positions])])

    def _gathered(self, tables: list[Array]) -> Array:
        return np.asarray(np.concatenate([np.ravel(table) for table in tables])[self._index])

    def _batch(self, part: _Part) -> tuple[int, ...]:
        return part.table.shape[: part.table.ndim - len(part.distribution.event_shape)]

    def _draw(self, part: _Part) -> Node:
        drawn, model = part.distribution.draw(self._batch(part)), self.block.model
        counts = [bool(each.distribution and each.distribution.is_integer) for each in model.priors]
        if part.distribution.discrete and not drawn.is_integer and any(counts):
            # The density takes an integer on trust, so a fraction becomes a value that is sure to be rejected.
            drawn, is_count = model.graph.stored(drawn), np.array(counts)[model.declared_by[part.table, 0]]
            drawn = where(data(is_count) & (floor(drawn) < drawn), -math.inf, drawn)
        return drawn.with_shape(part.table.shape)

    def _log_density(self, values: list[Node]) -> Node:
        graph, by_element = self.block.context.graph, []
        for part, value in zip(self.parts, values, strict=True):
            events = graph.copy(part.distribution.logpdf(value).with_shape(self._batch(part))).array
            by_element.append(np.repeat(events.ravel(), part.event_size))
        sizes = self._gathered([np.full(part.table.size, part.event_size) for part in self.parts])
        return summed_once(self.block, self._gathered(by_element), sizes, "the distribution in 'from'")

    def at(self, site: Site) -> "_WrittenCandidate":
        for space, out in self._gradients:
            own = site if space.block.units > 1 else replace(site, unit=0)
            own.run(space.preparation).forward()
            space.evaluate(own, with_gradient=True, valued=False)
            own.store(out, space.gradient(own, site.code.vector(space.size)))
        return _WrittenCandidate(self, site)

    def unreachable(self) -> dict[int, str]:
        lower, upper = plain_bounds(self.block)
        least, most = (self._gathered([part.fixed_end(side) for part in self.parts]) for side in (0, 1))
        short = (least > lower) | (most < upper)
        return {
            int(slot): f"its candidates lie between {low:g} and {high:g}, and its support is wider"
            for slot, low, high in zip(self.block.table[short], least[short], most[short], strict=True)
        }


@dataclass
class _WrittenCandidate:
    written: Written
    site: Site
    drawn: tuple[Vector, Value] | None = None

    def draw(self) -> Vector:
        both = self.written.draw(self.site)
        self.drawn = both.part(0, both.size - 1), both[both.size - 1]
        return self.drawn[0]

    def log_density(self, point: Vector) -> Value:
        if self.drawn is not None and self.drawn[0] is point:
            return self.drawn[1]
        self.site.store(self.written.values, point)
        return self.written.density(self.site)[0]


def independent_source(block: Block, source: str | Mapping[str, str], kind: str) -> "Written | Prior":
    if source == "prior":
        graph, priors = block.context.graph, block.model.priors_of(block.table)
        if block.carry and any(graph.depends_on(factor.log_density, block.carry.table) for factor in priors):
            raise block.refuse("the prior of the block depends on what it carries", "from")
        return Prior(block, guarded=False)
    written = Written(block, source)
    if not written.independent:
        message = f"the 'from' of {kind} must not depend on the block itself"
        raise block.refuse(message, "from", hint="Use 'kind: custom'.")
    return written


class Prior:
    """Draws parents first, and may move the chain to do so. Its density is known only where the chain stands."""

    def __init__(self, block: Block, guarded: bool = True) -> None:
        """`guarded` is for a caller that never evaluates the density, and so would miss an index out of range."""
        self.block, model, graph, table = block, block.model, block.context.graph, block.table
        has_guards = guarded and any(term.role == "guard" for term in touched_by(graph, model.steps, table).terms)
        self._guarded = Space(block, "raw") if has_guards else None
        drawn, density, sizes = (np.zeros(len(model.declared_by), np.int64) for _ in range(3))
        for factor in model.priors_of(table):
            assert factor.slots is not None
            if not factor.can_draw:
                raise block.refuse(f"nothing can be drawn from {factor.title}", "from", hint="It needs a proper prior.")
            drawn[factor.slots] = graph.copy(factor.draw()).array
            density[factor.slots] = graph.copy(factor.log_density).array[:, None]
            sizes[factor.slots] = factor.slots.shape[1]
        self.density = Computed(block, summed_once(block, density[table], sizes[table], "the prior"))
        # For each generation: its slots, its draws, and the stages that bring the definitions up to date with it.
        self._generations: list[tuple[Array, Computed, Sweep]] = []
        self._joint_draw: Computed | None = None
        if not reaches_own_row(graph, table, drawn[table]):
            self._joint_draw = Computed(block, slots(drawn[table]))
        elif block.units == 1:
            self._joint_draw = Computed(block, slots(drawn[table]), self._in_order(drawn[table]))
        else:
            self._find_generations(drawn)

    def _in_order(self, drawn: Array) -> Sweep:
        model, table = self.block.model, self.block.table
        changed = touched_by(model.graph, model.steps, table).changed
        valid = {stage for stage in model.live if not changed[stage.writes[1]].any()}
        try:
            return needed_for(model.graph, drawn, valid, overrides=[assignment(table, slots(drawn))])
        except CycleError:
            raise self.block.refuse(_CIRCULAR, "from") from None

    def _find_generations(self, drawn: Array) -> None:
        """One schedule for all units would draw a unit's neighbours too, so each is drawn a few columns at a time."""
        model, left = self.block.model, self.block.table
        while left.size:
            waiting = np.array([reaches_own_row(model.graph, left, drawn[column, None]) for column in left.T])
            if waiting.all():
                raise self.block.refuse(_CIRCULAR, "from")
            own, left = left[:, ~waiting], left[:, waiting]
            definitions = without_terms(touched_by(model.graph, model.steps, own))
            self._generations.append((own, Computed(self.block, slots(drawn[own])), definitions))

    def draw(self, site: Site) -> Vector:
        point = self._draw(site)
        if self._guarded is not None:
            site.store(self.block.table, point)
            self._guarded.evaluate(site, with_gradient=False)
        return point

    def _draw(self, site: Site) -> Vector:
        if self._joint_draw is not None:
            return self._joint_draw(site)
        for table, draws, definitions in self._generations:
            site.store(table, draws(site))
            site.run(definitions).forward()
        return site.load(self.block.table)

    def at(self, site: Site) -> "_PriorCandidate":
        return _PriorCandidate(self, site)

    def unreachable(self) -> dict[int, str]:
        return {}


@dataclass
class _PriorCandidate:
    prior: Prior
    site: Site

    def draw(self) -> Vector:
        return self.prior.draw(self.site)

    def log_density(self, point: Vector) -> Value:
        return self.prior.density(self.site)[0]


def summed_once(block: Block, events: Array, sizes: Array, what: str) -> Node:
    """Each unit's sum of its events' log densities, given for each element its event's slot and size."""
    order = np.argsort(events, axis=1, kind="stable")
    events, sizes = np.take_along_axis(events, order, 1), np.take_along_axis(sizes, order, 1)
    first = np.diff(events, prepend=-1) != 0
    if (np.where(first, sizes, 0).sum(axis=1) != block.size).any():
        raise block.refuse(f"{what} is multivariate, so the block must move all of its elements together", "from")
    return tensors.total(block.context.graph, slots(events[first].reshape(block.units, -1)))
