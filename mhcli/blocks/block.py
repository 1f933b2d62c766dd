"""A block as a kernel sees it: units of parameters, with the means to read options and to compute expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.blocks.context import Context, Site
from mhcli.codegen.tables import real_at
from mhcli.errors import InputError, Place
from mhcli.graph.dependencies import Sweep, needed_for
from mhcli.graph.nodes import Node
from mhcli.graph.stages import Piece, Stage, Term
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value
from mhcli.language.lowering import Extra, Lowering
from mhcli.language.parser import parse_expression
from mhcli.language.values import Item, describe_shape, padded
from mhcli.model.model import Model
from mhcli.model.selection import Selection

COUNTERS = ("proposed", "accepted", "nan", "trials", "divergences", "judged_divergences")


@dataclass
class SamplerStats:
    """The slots in which all the kernels that serve one entry of `blocks` count what happens."""

    counters: dict[str, int]
    # The slot with the log of target / proposal for the last candidate, where a kernel keeps one.
    log_weight: int | None = None
    # The slots that count by element or by component.
    tallied: list[Array] = field(default_factory=list)


@dataclass
class Carry:
    """Parameters that follow the block, by stages that compute them or else by a function that does."""

    table: Array
    # Values to set aside, each into its slots, before the block moves.
    anchors: list[tuple[Array, Computed]] = field(default_factory=list)
    overrides: list[Stage] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    # Once the block is at its new place: the carried values, and the log Jacobian. It is handed `Visit.undo`.
    follow: Callable[[Site, Callable[[], None]], tuple[Vector, Value]] | None = None
    # What `follow` would give for that log where the chain stands, if not 0.
    log_jacobian: Callable[[Site], Value] | None = None
    # Further slots that `follow` writes, and that a rejection must put back.
    own: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    # Where the carried parameters have coordinates that move too: their slots, and those of their current values.
    coordinates: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Block:
    context: Context
    # The context's, or that without the parameters that are integrated out while this block moves.
    model: Model
    selection: Selection
    # For each unit, the positions in the flattened selection of the elements that move together.
    positions: Array
    # Where in the spec the proposal stands, or the proposal that `auto` stands in for.
    path: tuple[str | int, ...]
    stats: SamplerStats
    carry: Carry | None = None
    # The `mhcli.kernels.StepSize`s that a plug-in has made for it.
    step_sizes: list[Any] = field(default_factory=list)

    @property
    def table(self) -> Array:
        """The slots of each unit."""
        return np.asarray(self.selection.table.ravel()[self.positions])

    @property
    def moving(self) -> Array:
        """Those, and the slots that a skew move carries along."""
        return self.table if self.carry is None else np.hstack([self.table, self.carry.table])

    @property
    def units(self) -> int:
        return len(self.positions)

    @property
    def size(self) -> int:
        return int(self.positions.shape[1])

    @property
    def shape(self) -> Shape:
        return self.selection.table.shape[1:]

    @property
    def has_circles(self) -> bool:
        return bool(np.isin(self.table, self.model.circles.table).any())

    def regrouped(self, positions: Array) -> Block:
        return replace(self, positions=positions)

    def place(self, *option: str | int) -> Place:
        return self.model.loaded.place(*self.path, *option)

    def refuse(self, message: str, *option: str | int, hint: str | None = None) -> InputError:
        return InputError(message, self.place(*option), hint)

    def require_continuous(self, kind: str) -> None:
        if (discrete := self.model.is_discrete(self.table)).any():
            name = self.model.element_at(int(self.table[discrete][0]))
            raise self.refuse(f"{kind} cannot move {name}, which is discrete", hint="Use gibbs or random_walk for it.")

    def require_as_declared(self) -> None:
        if self.carry is not None and self.carry.coordinates:
            raise self.refuse("this kernel acts on the variables as declared, so it cannot be reparametrised")

    def count(self, site: Site, counter: str, amount: Operand = 1.0) -> None:
        site.code.state[self.stats.counters[counter]] += amount

    def depends_on_itself(self, node: Node) -> bool:
        return self.context.graph.depends_on(node, self.moving)

    @contextmanager
    def reading(self, text: str, *option: str | int, extras: Mapping[str, Extra] | None = None) -> Iterator[Lowering]:
        with self.model.lowering(self.place(*option), text, extras) as lowering:
            yield lowering

    def read(self, value: Any, *option: str | int) -> Item:
        """A numeric option: a number, an expression, or nested lists of these."""
        if (numbers := listed_numbers(value)) is not None and np.isfinite(numbers).all():
            return Item.of(numbers)
        text = option_text(value)
        with self.reading(text, *option) as lowering:
            item = lowering.number(parse_expression(text), self.selection.scope)
            if item.node.is_data and not np.isfinite(item.node.table).all():
                raise InputError(f"{option[-1]} must be finite")
        return item

    def spread(self, item: Item, name: str) -> Node:
        """An option with one value for each element, arranged by unit."""
        rows, count = self.selection.scope.rows, math.prod(self.shape)
        shape = (count,) if item.shape == (count,) else self.shape
        fits = item.ndim <= len(shape) and all(a in (1, b) for a, b in zip(item.shape[::-1], shape[::-1], strict=False))
        if not fits:
            message = f"{name} has {describe_shape(item.shape)}, but the block has {describe_shape(shape)}"
            raise self.refuse(message, name)
        return padded(item.node, len(shape)).with_shape((rows, *shape)).reshape((rows * count,))[self.positions]

    def by_unit(self, node: Node) -> Node:
        """A value for each row of the block's loop, arranged by unit."""
        rows = self.positions[:, 0] // math.prod(self.shape)
        return node.with_shape((self.selection.scope.rows, *node.shape[1:]))[rows]

    def scalar(self, value: Any, *option: str | int) -> Node:
        item = self.read(value, *option)
        if item.ndim:
            raise self.refuse(f"{option[-1]} must be a single number", *option)
        return self.by_unit(item.node)

    def number(self, value: Any, name: str, above: float = 0.0, below: float = math.inf) -> float:
        """An option that is one fixed number."""
        node = self.scalar(value, name).flat()
        if not node.is_data or node.varies or not above < float(node.table) < below:
            ends = [f" {word} {end:g}" for word, end in (("above", above), ("below", below)) if math.isfinite(end)]
            raise self.refuse(f"{name} must be a number{' and'.join(ends)}, from the data alone", name)
        return float(node.table)

    def integer(self, value: Any, name: str, most: int) -> int:
        number = self.number(value, name, 0, most + 1)
        if not number.is_integer():
            raise self.refuse(f"{name} must be an integer", name)
        return int(number)

    # The name that plug-ins of version 0.1 use.
    whole_number = integer

    def square(self, item: Item, name: str, size: int | None = None) -> Node:
        """An option with one matrix for each unit. One number stands for a multiple of the identity."""
        size = size or self.size
        if not item.ndim:
            return self.by_unit(item.node)[:, None, None] * np.eye(size)
        if item.shape != (size, size):
            message = f"{name} must be a matrix of {size} x {size}, but it has {describe_shape(item.shape)}"
            raise self.refuse(message, name)
        return self.by_unit(item.node)


def listed_numbers(value: Any) -> Array | None:
    """Nested lists of plain numbers, with NaN for null. They need no parsing, so they may be of any length."""
    items = np.array(value, object) if isinstance(value, list) else np.zeros(0)
    kinds = set(map(type, items.flat))
    if not kinds or not kinds <= {int, float, type(None)} or any(abs(each or 0) > 2**53 for each in items.flat):
        return None
    return items.astype(np.int64 if kinds == {int} else np.float64)


def option_text(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(option_text, value))}]"
    return value if isinstance(value, str) else repr(value)


class Computed:
    """An expression with a row for each unit, evaluated at the chain's state when asked."""

    def __init__(self, block: Block, node: Node, sweep: Sweep | None = None) -> None:
        self.node = node.reshape((node.shape[0], math.prod(node.shape[1:])))
        guards = [Piece(guard) for guard in block.model.graph.take_guards()]
        if not node.is_data:
            self.table = block.model.graph.in_slots(self.node)
            needed = sweep or needed_for(block.model.graph, self.table, block.model.live, guards)
            self.sweep = replace(needed, pieces=needed.pieces + guards)

    def __call__(self, site: Site) -> Vector:
        if not self.node.is_data:
            site.run(self.sweep).forward()
            return site.load(self.table)
        size, table = self.node.shape[1], self.node.array
        if self.node.table.ndim < 2 or len(self.node.table) == 1:
            return site.code.vector(size).fill(lambda i: real_at(site.code, table[0], i))
        return site.code.vector(size).fill(lambda i: real_at(site.code, table, site.unit * size + i))
