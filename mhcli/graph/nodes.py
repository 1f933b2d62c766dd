"""The one node type: an array-valued expression that is a scalar formula over tables.

A leaf is a table of numbers (`data`) or of addresses in a chain's memory (`slot`). All tables of an expression
broadcast to the shape of its root. Indexing, transposing and reshaping act on the tables alone, so they mean exactly
what they mean in NumPy, and the formula stays the size that the spec wrote it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, Literal, TypeAlias

import numpy as np

from mhcli import limits
from mhcli.arrays import Array, Shape
from mhcli.errors import InputError
from mhcli.graph.operations import OPERATIONS

Kind: TypeAlias = Literal["real", "int", "bool", "text"]
_NO_TABLE = np.zeros(())


@dataclass(frozen=True, eq=False)
class Choices:
    """What a `pick` node chooses from: `table[base + offset]`, where the offset is one of `offsets`."""

    table: Array
    of_slots: bool
    offsets: Array


class Node:
    __slots__ = ("args", "choices", "kind", "op", "shape", "table", "tree_size", "varies")
    # Makes `array + node` come here, not go element by element.
    __array_ufunc__ = None

    def __init__(
        self,
        op: str,
        args: tuple[Node, ...],
        shape: Shape,
        kind: Kind,
        table: Array = _NO_TABLE,
        choices: Choices | None = None,
    ) -> None:
        self.op, self.args, self.shape, self.kind, self.choices = op, args, shape, kind, choices
        self.table = _compact(table)
        self.varies: bool = self.table.ndim > 0 or any(arg.varies for arg in args)
        # How many nodes it would have if none were shared.
        self.tree_size: int = 1 + sum(arg.tree_size for arg in args)

    @property
    def is_data(self) -> bool:
        return self.op == "data"

    @property
    def is_integer(self) -> bool:
        return self.kind in ("int", "bool")

    @property
    def is_rare(self) -> bool:
        """Whether it chooses its first branch so seldom that the branch is computed only then."""
        return self.op == "where" and self.args[0].op == "rarely" and self.args[2].equals(0)

    @property
    def operands(self) -> tuple[Node, ...]:
        """The arguments that are always computed."""
        return self.args[1:] if self.op == "restated" else self.args[:1] if self.is_rare else self.args

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def array(self) -> Array:
        """A leaf's table, at full shape."""
        return np.broadcast_to(self.table, self.shape)

    def equals(self, number: float) -> bool:
        return self.is_data and self.table.size > 0 and bool((self.table == number).all())

    def is_constant_along_last(self, axes: int = 1) -> bool:
        return all(math.prod(leaf.table.shape[-axes:]) == 1 for leaf in walk(self))

    def with_shape(self, shape: Shape) -> Node:
        """The same formula as the root of another shape, to which its tables must broadcast."""
        return self if shape == self.shape else Node(self.op, self.args, shape, self.kind, self.table, self.choices)

    def with_kind(self, kind: Kind) -> Node:
        return Node(self.op, self.args, self.shape, kind, self.table, self.choices)

    def rearranged(self, change: Callable[[Array], Array]) -> Node:
        """Apply a NumPy function that only moves elements about."""

        def moved(leaf: Node) -> Node:
            table = np.asarray(change(np.broadcast_to(leaf.table, self.shape)))
            return Node(leaf.op, (), table.shape, leaf.kind, table)

        shape = np.shape(change(np.broadcast_to(np.int8(0), self.shape)))
        return self.rebuilt(moved, shape, lambda node: node.varies)

    def rebuilt(self, leaf: Callable[[Node], Node], shape: Shape, affected: Callable[[Node], bool]) -> Node:
        """This formula with other leaves, simplified again."""
        new: dict[Node, Node] = {}
        for node in walk(self, into=affected):
            if not affected(node):
                new[node] = node.with_shape(())
            elif not node.args:
                new[node] = leaf(node)
            elif node.op in OPERATIONS:
                new[node] = apply(node.op, *(new[arg] for arg in node.args))
            else:
                args = tuple(new[arg] for arg in node.args)
                new[node] = Node(node.op, args, shape, node.kind, choices=node.choices)
        result = new[self].with_shape(shape)
        return result if result.kind == self.kind else result.with_kind(self.kind)

    def flat(self) -> Node:
        """One axis, on which a table that repeats one value has become a scalar."""

        def flattened(leaf: Node) -> Node:
            if leaf.table.size and (leaf.table == leaf.table.flat[0]).all():
                return Node(leaf.op, (), (), leaf.kind, np.asarray(leaf.table.flat[0]))
            return Node(leaf.op, (), (self.size,), leaf.kind, np.broadcast_to(leaf.table, self.shape).ravel())

        return self.rebuilt(flattened, (self.size,), lambda node: node.varies)

    def reshape(self, shape: Shape) -> Node:
        return self if shape == self.shape else self.rearranged(lambda table: table.reshape(shape))

    def swapped(self, first: int = -1, second: int = -2) -> Node:
        return self.rearranged(lambda table: table.swapaxes(first, second))

    def __getitem__(self, index: Any) -> Node:
        return self.rearranged(lambda table: table[index])

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth until it is evaluated")

    def __add__(self, other: Like) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Array | float) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Like) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Array | float) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Like) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Array | float) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Like) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Array | float) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Like) -> Node:
        return apply("power", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)

    def __abs__(self) -> Node:
        return apply("abs", self)

    def __lt__(self, other: Node | float) -> Node:
        return apply("lt", self, other)

    def __le__(self, other: Node | float) -> Node:
        return apply("le", self, other)

    def __gt__(self, other: Node | float) -> Node:
        return apply("lt", other, self)

    def __ge__(self, other: Node | float) -> Node:
        return apply("le", other, self)

    def __and__(self, other: Like) -> Node:
        return apply("and", self, other)

    def __or__(self, other: Like) -> Node:
        return apply("or", self, other)

    def __invert__(self) -> Node:
        return apply("not", self)

    def eq(self, other: Like) -> Node:
        return apply("eq", self, other)


Like: TypeAlias = Node | Array | float


def _compact(table: Array) -> Array:
    """The table without the repeats that broadcasting made."""
    if 0 in table.strides and table.size:
        table = table[tuple(slice(0, 1) if stride == 0 else slice(None) for stride in table.strides)]
    return table.reshape(()) if table.size == 1 else table


def data(values: Like, kind: Kind | None = None) -> Node:
    if isinstance(values, Node):
        return values
    array = np.asarray(values)
    if array.dtype.kind == "U":
        return Node("data", (), array.shape, "text", array)
    kind = kind or ("bool" if array.dtype.kind == "b" else "real" if array.dtype.kind == "f" else "int")
    return Node("data", (), array.shape, kind, _compact(array).astype(np.float64, copy=False))


def slots(table: Array, kind: Kind = "real") -> Node:
    return Node("slot", (), table.shape, kind, table)


def walk(*roots: Node, into: Callable[[Node], bool] | None = None, computed: bool = False) -> list[Node]:
    """Every node once, each after its arguments. With `computed`, only those that are always computed."""
    order: dict[Node, None] = {}
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, ready = pending.pop()
        if node in order:
            continue
        if ready or not node.args or (into is not None and not into(node)):
            order[node] = None
        else:
            pending.append((node, True))
            pending.extend((arg, False) for arg in reversed(node.operands if computed else node.args))
    return list(order)


def checked_size(shape: Shape, has_rows: bool = True) -> Shape:
    """A node's first axis counts the rows of a loop, and the user does not see it."""
    if (axes := len(shape) - has_rows) > limits.ARRAY_AXES:
        raise InputError(f"an array of {axes} axes is past the limit of {limits.ARRAY_AXES} axes")
    if math.prod(max(size, 1) for size in shape) > limits.ARRAY_ELEMENTS:
        sizes = " x ".join(f"{size:,}" if size < 10**15 else f"{float(size):.3g}" for size in shape if size != 1) or "1"
        raise InputError(f"an array of {sizes} is past the limit of {limits.ARRAY_ELEMENTS:,} elements")
    return shape


def common_shape(shapes: Iterable[Shape]) -> Shape:
    distinct = list(dict.fromkeys(shapes))
    if len(distinct) == 1:
        return distinct[0]
    # Checked before NumPy sees it, which refuses a huge size with an error of its own.
    longest = [max(sizes) for sizes in zip_longest(*(shape[::-1] for shape in distinct), fillvalue=1)]
    checked_size(tuple(longest[::-1]))
    return np.broadcast_shapes(*distinct)


def apply(op: str, *operands: Like) -> Node:
    """An elementwise operation, folded where its arguments are data."""
    args = tuple(data(operand) for operand in operands)
    shape = common_shape(arg.shape for arg in args)
    operation = OPERATIONS[op]
    valued = args[1:] if op == "where" else args
    if operation.result != "same":
        kind: Kind = operation.result
    elif op == "where" and all(arg.kind == "bool" for arg in valued):
        kind = "bool"
    else:
        kind = "int" if all(arg.is_integer for arg in valued) else "real"
    if all(arg.is_data for arg in args):
        with np.errstate(all="ignore"):
            return Node("data", (), shape, kind, np.asarray(operation.numpy(*(arg.table for arg in args)), np.float64))
    simpler = _simplified(op, *args)
    if simpler is None:
        return Node(op, args, shape, kind)
    return (simpler.with_kind(kind) if simpler.kind == "bool" and kind != "bool" else simpler).with_shape(shape)


def _simplified(op: str, a: Node, *rest: Node) -> Node | None:
    """Identities that save work or keep a tail accurate."""
    b = rest[0] if rest else a
    inner = a.args[0].with_shape(a.shape) if a.args else a
    match op:
        case "add" | "sub" if b.equals(0):
            return a
        case "add" | "sub" if a.equals(0):
            return b if op == "add" else -b
        case "mul" | "div" if b.equals(1):
            return a
        case "mul" if a.equals(1):
            return b
        case "div" if b.op == "exp":
            return a * exp(-b.args[0].with_shape(b.shape))
        case "weigh" if a.equals(0):
            return a
        case "weigh" if (a.is_data and a.table.all()) or (b.is_data and np.isfinite(b.table).all()):
            return a * b
        case "neg" if a.op == "neg":
            return inner
        case "where" if a.is_data and (a.table.all() or not a.table.any()):
            return rest[0] if a.table.all() else rest[1]
        case "and" | "or" if a.is_data or b.is_data:
            known, other = (a, b) if a.is_data else (b, a)
            if other.kind == "bool" and (known.table.all() or not known.table.any()):
                return other if bool(known.table.all()) == (op == "and") else data(op == "or")
        case "log" if a.op == "exp":
            return inner
        case "log" if a.op == "where" and not any(branch.varies for branch in a.args[1:]):
            return where(inner, *(log(branch.with_shape(())) for branch in a.args[1:]))
        case "log" if a.op == "expit":
            return -softplus(-inner)
        case "log" if a.op == "ndtr":
            return apply("log_ndtr", inner)
        case "log1p" if a.op == "neg" and inner.op in ("expit", "ndtr"):
            return log(apply(inner.op, -inner.args[0].with_shape(a.shape)))
        case "log" if a.op == "sub" and inner.equals(1) and a.args[1].op in ("expit", "ndtr"):
            return log1p(-a.args[1].with_shape(a.shape))
        case "logit" if a.op == "expit":
            return inner
        case "power" if b.is_data and b.table.ndim == 0:
            return _small_power(a, float(b.table))
    return None


def _small_power(base: Node, exponent: float) -> Node | None:
    if exponent == 0.5:
        return sqrt(base)
    if exponent == -0.5:
        return 1 / sqrt(base)
    if not exponent.is_integer() or not 0 < abs(exponent) <= 16:
        return None
    if exponent < 0:
        return 1 / base**-exponent
    if exponent == 1:
        return base
    return base * base ** (exponent - 1) if exponent % 2 else square(base ** (exponent / 2))


def rarely(condition: Node, value: Like) -> Node:
    """The value where a condition holds, and else 0, at next to no cost while it holds for no chain."""
    return apply("where", apply("rarely", condition), value, 0.0)


def _function(op: str) -> Callable[..., Node]:
    return lambda *operands: apply(op, *operands)


exp, log, log1p, expm1, sqrt, square = map(_function, ("exp", "log", "log1p", "expm1", "sqrt", "square"))
floor, lgamma, lbeta, softplus, expit = map(_function, ("floor", "lgamma", "lbeta", "softplus", "expit"))
where, weigh, minimum, maximum = map(_function, ("where", "weigh", "minimum", "maximum"))
logit, log1p_square, log_poisson = map(_function, ("logit", "log1p_square", "log_poisson"))
log_ndtr, log1mexp, logaddexp = map(_function, ("log_ndtr", "log1mexp", "logaddexp"))
