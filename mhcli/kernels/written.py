"""Candidates from distributions that the spec writes out, or from the prior."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value
from mhcli.kernels.block import Block, Computed
from mhcli.kernels.context import Site
from mhcli.kernels.selection import Selection, select
from mhcli.kernels.space import Space
from mhcli.kernels.support import plain_bounds
from mhcli.model import tensors
from mhcli.model.distributions import Distribution
from mhcli.model.graph import assignment
from mhcli.model.language.expressions import Lowering
from mhcli.model.language.items import Item, Scope, broadcast_shape, describe_shape
from mhcli.model.language.syntax import parse_expression
from mhcli.model.nodes import Node, data, slots
from mhcli.model.reach import needed_for, reaches_own_row, touched_by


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
        self.density = Computed(block.context, density)
        with block.reading("from", "from"):
            drawn = [graph.copy(self._draw(part)) for part in self.parts]
        # One pass gives a draw and its density, so that they share the work on the arguments.
        both = np.column_stack(
            [self._gathered([each.array for each in drawn]), graph.in_slots(self._log_density(drawn))]
        )
        self.draw = Computed(block.context, slots(both))
        moving = np.hstack([block.table, block.carry.table]) if block.carry else block.table
        self.independent = not self._gradients and not reaches_own_row(graph, moving, graph.in_slots(density)[:, None])

    def _part(self, table: Array, text: str, path: tuple[str, ...]) -> _Part:
        block = self.block
        with block.reading(text, *path, extras={"grad": self._gradient}) as lowering:
            draft = lowering.draft(parse_expression(text), block.selection.scope)
            if draft.event and draft.value_shape != table.shape[1:] and math.prod(draft.value_shape) == table[0].size:
                table = table.reshape(len(table), *draft.value_shape)
            distribution = draft.for_value(table.shape[1:])
            if broadcast_shape([draft.value_shape, table.shape[1:]]) != table.shape[1:]:
                sizes = f"{describe_shape(draft.value_shape)}, but the block has {describe_shape(table.shape[1:])}"
                raise InputError(f"the distribution has {sizes}")
            if not distribution.proper:
                raise InputError("flat has no random draws", hint="Use uniform(lower, upper).")
            for factor in block.model.priors_of(table):
                assert factor.distribution is not None
                if factor.distribution.discrete != distribution.discrete:
                    kinds = ["continuous", "discrete"][:: 1 if distribution.discrete else -1]
                    raise InputError(f"'{factor.name}' is {kinds[0]}, but {distribution.title} is {kinds[1]}")
                if factor.distribution.structure != distribution.structure:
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
        keys = np.concatenate(
            [(np.arange(len(p.table))[:, None] * size + p.table.reshape(len(p.table), -1)).ravel() for p in self.parts]
        )
        whole = block.selection.table.reshape(len(block.selection.table), -1)
        wanted = (np.arange(len(whole))[:, None] * size + whole).ravel()
        if len(keys) != len(wanted) or not np.array_equal(np.sort(keys), np.sort(wanted)):
            absent = np.setdiff1d(wanted, keys)
            problem = (
                f"has no distribution for {block.model.element_at(int(absent[0] % size))}"
                if len(absent)
                else "names more than the block holds"
            )
            raise block.refuse(f"'from' {problem}", "from")
        order = np.argsort(keys)
        return np.asarray(order[np.searchsorted(keys[order], wanted[block.positions])])

    def _gathered(self, tables: list[Array]) -> Array:
        return np.asarray(np.concatenate([np.ravel(table) for table in tables])[self._index])

    def _batch(self, part: _Part) -> tuple[int, ...]:
        return part.table.shape[: part.table.ndim - len(part.distribution.event_shape)]

    def _draw(self, part: _Part) -> Node:
        return part.distribution.draw(self._batch(part)).with_shape(part.table.shape)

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
            space.evaluate(own, sloped=True, valued=False)
            own.store(out, space.gradient(own, site.code.vector(space.size)))
        return _WrittenCandidate(self, site)

    def unreachable(self) -> dict[int, str]:
        lower, upper = plain_bounds(self.block)
        ends = [[data(end) for end in part.distribution.bounds] for part in self.parts]
        own = [
            self._gathered(
                [
                    np.broadcast_to(pair[k].table if pair[k].is_data else math.nan, part.table.shape)
                    for pair, part in zip(ends, self.parts, strict=True)
                ]
            )
            for k in (0, 1)
        ]
        short = (own[0] > lower) | (own[1] < upper)
        return {
            int(slot): f"its candidates lie between {low:g} and {high:g}, and its support is wider"
            for slot, low, high in zip(self.block.table[short], own[0][short], own[1][short], strict=True)
        }


def summed_once(block: Block, events: Array, sizes: Array, what: str) -> Node:
    """Each unit's sum of its events' log densities, given for each element its event's slot and size."""
    order = np.argsort(events, axis=1, kind="stable")
    events, sizes = np.take_along_axis(events, order, 1), np.take_along_axis(sizes, order, 1)
    first = np.diff(events, prepend=-1) != 0
    if (np.where(first, sizes, 0).sum(axis=1) != block.size).any():
        raise block.refuse(f"{what} is multivariate, so the block must move all of its elements together", "from")
    return tensors.total(block.context.graph, slots(events[first].reshape(block.units, -1)))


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


class Prior:
    """The block's own distributions, drawn parents first. Its density is known only where the chain stands."""

    independent = True

    def __init__(self, block: Block) -> None:
        model, graph, table = block.model, block.context.graph, block.table
        drawn, density, sizes = (np.zeros(len(model.declared_by), np.int64) for _ in range(3))
        for factor in model.priors_of(table):
            assert factor.slots is not None
            if not factor.can_draw:
                raise block.refuse(f"nothing can be drawn from {factor.title}", "from", hint="It needs a proper prior.")
            drawn[factor.slots] = graph.copy(factor.draw()).array
            density[factor.slots], sizes[factor.slots] = (
                graph.copy(factor.log_density).array[:, None],
                factor.slots.shape[1],
            )
        self.density = Computed(block.context, summed_once(block, density[table], sizes[table], "the prior"))
        sweep = None
        if block.units == 1:
            moving = touched_by(graph, model.steps, table)
            stale = {stage for stage in model.live if moving.changed[stage.writes[1]].any()}
            sweep = needed_for(
                graph, drawn[table], model.live - stale, overrides=[assignment(table, slots(drawn[table]))]
            )
        self.draw = Computed(block.context, slots(drawn[table]), sweep)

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


def independent_source(block: Block, source: str | Mapping[str, str], kind: str) -> Written | Prior:
    if source == "prior":
        if block.carry is not None and any(
            block.context.graph.depends_on(f.log_density, block.carry.table) for f in block.model.priors_of(block.table)
        ):
            raise block.refuse("the prior of the block depends on what it carries", "from")
        return Prior(block)
    written = Written(block, source)
    if not written.independent:
        raise block.refuse(
            f"the 'from' of {kind} must not depend on the block itself", "from", hint="Use 'kind: custom'."
        )
    return written
