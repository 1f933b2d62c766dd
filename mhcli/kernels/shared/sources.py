"""Candidates from distributions that the spec writes out."""

import ast
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema

from mhcli.arrays import Array
from mhcli.blocks.block import Block, Computed
from mhcli.blocks.conditional import Space
from mhcli.blocks.context import Site
from mhcli.blocks.support import plain_bounds
from mhcli.distributions import Distribution
from mhcli.errors import InputError
from mhcli.graph.dependencies import reaches_own_row
from mhcli.graph.nodes import Node, data, slots
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value
from mhcli.kernels.shared.prior import Prior, summed_once
from mhcli.language.lowering import Lowering
from mhcli.language.parser import parse_expression
from mhcli.language.values import Item, Scope, broadcast_shape, describe_shape
from mhcli.model.selection import Selection, select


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
        point = self._gathered([each.array for each in drawn])
        both = np.column_stack([point, graph.in_slots(self._log_density(drawn))])
        self.draw = Computed(block.context, slots(both))
        reads_block = reaches_own_row(graph, block.moving, graph.in_slots(density)[:, None])
        self.independent = not self._gradients and not reads_block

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
            own.run(space.preparation).forward()
            space.evaluate(own, sloped=True, valued=False)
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


def independent_source(block: Block, source: str | Mapping[str, str], kind: str) -> Written | Prior:
    if source == "prior":
        graph, priors = block.context.graph, block.model.priors_of(block.table)
        if block.carry and any(graph.depends_on(factor.log_density, block.carry.table) for factor in priors):
            raise block.refuse("the prior of the block depends on what it carries", "from")
        return Prior(block)
    written = Written(block, source)
    if not written.independent:
        message = f"the 'from' of {kind} must not depend on the block itself"
        raise block.refuse(message, "from", hint="Use 'kind: custom'.")
    return written
