"""The functions of the language, on items."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, apply, checked_size, data, exp, sqrt, square, where
from mhcli.graph.stages import ranges
from mhcli.language.values import Item, aligned, as_integers, broadcast_shape, describe_shape, merged_labels, padded


@dataclass(frozen=True)
class Function:
    """`build` takes the graph and then the arguments; those past `required` are None when left out."""

    build: Callable[..., Item]
    parameters: tuple[str, ...]
    required: int = 1
    takes_text: bool = False


def elementwise(op: str, *items: Item) -> Item:
    return Item(apply(op, *aligned(items)), merged_labels(items))


def _elementwise(op: str, *parameters: str) -> Function:
    return Function(lambda _, *items: elementwise(op, *items), parameters, len(parameters))


def _axis(x: Item, axis: Item) -> int:
    number = axis.integer("axis")
    if not -x.ndim <= number < x.ndim:
        raise InputError(f"axis {number} does not exist in {describe_shape(x.shape)}")
    return number % x.ndim


def _axis_last(x: Item, axis: Item | None) -> Node:
    if axis is None:
        return x.node.reshape((x.node.shape[0], math.prod(x.shape)))
    position = _axis(x, axis) + 1
    return x.node.rearranged(lambda table: np.moveaxis(table, position, -1))


def _mean(graph: Graph, x: Node) -> Node:
    return tensors.total(graph, x) / x.shape[-1]


def _std(graph: Graph, x: Node) -> Node:
    return sqrt(_mean(graph, square(x - graph.stored(_mean(graph, x))[..., None])))


REDUCTIONS: dict[str, Callable[[Graph, Node], Node]] = {
    "sum": tensors.total,
    "prod": lambda graph, x: tensors.reduce_last(graph, "prod", x),
    "mean": _mean,
    "std": _std,
    "min": lambda graph, x: -tensors.reduce_last(graph, "max", -x),
    "max": lambda graph, x: tensors.reduce_last(graph, "max", x),
    "logsumexp": tensors.logsumexp,
}


def _reduction(name: str) -> Function:
    def build(graph: Graph, x: Item, axis: Item | None) -> Item:
        rows = _axis_last(x, axis)
        if not rows.shape[-1] and name not in ("sum", "prod", "logsumexp"):
            raise InputError(f"the {name} of an empty array is undefined")
        kept = () if axis is None else tuple(each for i, each in enumerate(x.axis_labels) if i != _axis(x, axis))
        return Item(REDUCTIONS[name](graph, rows), kept)

    return Function(build, ("x", "axis"))


def _along(change: Callable[[Graph, Node], Node], flattens: bool) -> Function:
    def build(graph: Graph, x: Item, axis: Item | None) -> Item:
        result = change(graph, _axis_last(x, axis))
        if axis is not None:
            position = _axis(x, axis) + 1
            return Item(result.rearranged(lambda table: np.moveaxis(table, -1, position)), x.labels)
        return Item(result) if flattens and x.ndim != 1 else Item(result.reshape(x.node.shape), x.labels)

    return Function(build, ("x", "axis"))


def _len(_: Graph, x: Item) -> Item:
    if x.counts is not None:
        return Item(data(x.counts))
    if not x.ndim:
        raise InputError("len needs an array, but this is a single value")
    return Item.of(x.shape[0])


def within_limit(counts: Array) -> Array:
    if counts.sum(dtype=float) > limits.LOOP_ROWS:
        raise InputError(f"the loop makes more passes than the limit of {limits.LOOP_ROWS:,}")
    return counts


def ranges_by_row(rows: int, *arguments: Item) -> tuple[Node, Array]:
    """`range` in each row: the numbers end to end, and how many each row has."""
    ends = [each.integers("each argument of range") for each in arguments]
    if len(ends) == 1:
        ends.insert(0, np.array(0))
    if len(ends) == 2:
        ends.append(np.array(1))
    start, stop, step = (np.broadcast_to(end, (rows,)) for end in ends)
    if not step.all():
        raise InputError("the step of a range must not be 0")
    counts = within_limit(np.maximum(-((start - stop) // step), 0))
    passes = ranges(np.zeros(rows, np.int64), counts)
    return data(np.repeat(start, counts) + np.repeat(step, counts) * passes), counts


def _arange(_: Graph, start: Item, stop: Item | None, step: Item | None) -> Item:
    given = [item for item in (start, stop, step) if item is not None]
    if any(item.ndim for item in given):
        raise InputError("the arguments of a range must be single numbers")
    rows, in_order = max(item.node.shape[0] for item in given), stop is not None or step is None
    if rows > 1 and in_order and all(item.node.is_integer for item in given):
        return Item.in_runs(*ranges_by_row(rows, *given))
    first, last, stride = 0.0, float(start.constant("a range")), 1.0
    if stop is not None:
        first, last = last, float(stop.constant("a range"))
    if step is not None:
        stride = float(step.constant("a range"))
    if stride == 0 or not math.isfinite((last - first) / stride):
        raise InputError("a range must be finite, with a step that is not 0")
    count = checked_size((max(math.ceil((last - first) / stride), 0),))[0]
    is_integer = first.is_integer() and stride.is_integer()
    return Item.of(data(first + stride * np.arange(count), "int" if is_integer else "real"))


def _range(graph: Graph, start: Item, stop: Item | None, step: Item | None) -> Item:
    for end in (start, stop, step):
        if end is not None:
            end.integers("each argument of range")
    return _arange(graph, start, stop, step)


def shape_from(item: Item) -> tuple[int, ...]:
    if item.ndim > 1 or item.node.kind == "text":
        raise InputError("a shape must be a number or a list of numbers")
    sizes = as_integers(item.constant("a shape"), "a shape").ravel()
    if (sizes < 0).any():
        raise InputError("a shape must not be negative")
    return checked_size(tuple(sizes.tolist()))


def _filled(value: float) -> Function:
    return Function(lambda _, shape: Item.of(data(value).with_shape(shape_from(shape))), ("shape",))


def _eye(_: Graph, n: Item) -> Item:
    n.integer("the order of eye")
    return Item.of(tensors.eye(checked_size(shape_from(n) * 2)[0]))


def _diag(_: Graph, x: Item) -> Item:
    if x.ndim == 2:
        return Item(tensors.diagonal(x.node))
    if x.ndim != 1:
        raise InputError(f"diag needs a vector or a matrix, but this is {describe_shape(x.shape)}")
    return Item(where(np.eye(checked_size(x.shape * 2)[0], dtype=bool), x.node[..., None], 0))


def column_stack(graph: Graph, columns: list[Item]) -> Item:
    if not columns or any(not 1 <= item.ndim <= 2 or item.shape[0] != columns[0].shape[0] for item in columns):
        shapes = ", ".join(describe_shape(item.shape) for item in columns)
        raise InputError(f"column_stack needs vectors or matrices of one length, but it has {shapes or 'none'}")
    rows = max(item.node.shape[0] for item in columns)
    nodes = [item.node if item.ndim == 2 else item.node[..., None] for item in columns]
    return Item(tensors.concatenate(graph, [node.with_shape((rows, *node.shape[1:])) for node in nodes]))


def _columns_of(_: Graph, vectors: Item) -> Item:
    if vectors.ndim != 2:
        raise InputError("column_stack needs a list of vectors")
    return Item(vectors.node.swapped())


def _square(matrix: Item, name: str) -> Node:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise InputError(f"{name} needs a square matrix, but this is {describe_shape(matrix.shape)}")
    return matrix.node


def _defined(result: Node, name: str, need: str) -> Item:
    if result.is_data and np.isnan(result.table).any():
        raise InputError(f"{name} needs a matrix that {need}")
    return Item(result)


def _cholesky(graph: Graph, a: Item) -> Item:
    factor = tensors.matrix_routine(graph, "cholesky", _square(a, "cholesky"))
    return _defined(factor, "cholesky", "is positive definite")


def _logdet(graph: Graph, a: Item) -> Item:
    size = tensors.matrix_routine(graph, "logdet", _square(a, "logdet"))
    return _defined(size, "logdet", "has a positive determinant")


def _solve(graph: Graph, a: Item, b: Item, name: str = "solve") -> Item:
    matrix, right = _square(a, name), b.node[..., None] if b.ndim == 1 else b.node
    if not b.ndim or right.shape[-2] != a.shape[-1]:
        raise InputError(f"solve cannot pair {describe_shape(a.shape)} with {describe_shape(b.shape)}")
    ndim = 2 + len(broadcast_shape([matrix.shape[1:-2], right.shape[1:-2]]))
    result = tensors.matrix_routine(graph, "solve", padded(matrix, ndim), padded(right, ndim))
    return _defined(result[..., 0] if b.ndim == 1 else result, name, "is not singular")


def _inv(graph: Graph, a: Item) -> Item:
    return _solve(graph, a, Item.of(tensors.eye(_square(a, "inv").shape[-1])), "inv")


def matmul(graph: Graph, a: Item, b: Item) -> Item:
    left = a.node[..., None, :] if a.ndim == 1 else a.node
    right = b.node[..., None] if b.ndim == 1 else b.node
    if not a.ndim or not b.ndim or left.shape[-1] != right.shape[-2]:
        raise InputError(f"@ cannot multiply {describe_shape(a.shape)} by {describe_shape(b.shape)}")
    ndim = 2 + len(broadcast_shape([left.shape[1:-2], right.shape[1:-2]]))
    product = tensors.matmul(graph, padded(left, ndim), padded(right, ndim))
    labels = a.axis_labels[-2:-1] + (b.axis_labels[-1:] if b.ndim > 1 else ())
    return Item(product[..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None)], labels)


def _levels(_: Graph, x: Item) -> Item:
    ordered = np.sort(x.constant("the argument of levels"), axis=None)
    levels = ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(ordered)]]
    return Item(data(levels, x.node.kind)[None], levels=levels)


_ONE_ARGUMENT = "exp log log1p expm1 sqrt abs sin cos tan tanh floor lgamma logit expit softplus ndtr log_ndtr erf"

ELEMENTWISE = {
    **{name: _elementwise(name, "x") for name in _ONE_ARGUMENT.split()},
    **{name: _elementwise(name, "a", "b") for name in ("minimum", "maximum", "logaddexp")},
    "where": _elementwise("where", "condition", "a", "b"),
}
FUNCTIONS: dict[str, Function] = {
    **ELEMENTWISE,
    **{name: _reduction(name) for name in REDUCTIONS},
    "softmax": _along(lambda graph, x: exp(tensors.log_softmax(graph, x)), flattens=False),
    "cumsum": _along(tensors.cumsum, flattens=True),
    "len": Function(_len, ("x",), takes_text=True),
    "range": Function(_range, ("start", "stop", "step")),
    "arange": Function(_arange, ("start", "stop", "step")),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "eye": Function(_eye, ("n",)),
    "diag": Function(_diag, ("x",)),
    "column_stack": Function(_columns_of, ("columns",)),
    "cholesky": Function(_cholesky, ("a",)),
    "solve": Function(_solve, ("a", "b"), 2),
    "inv": Function(_inv, ("a",)),
    "logdet": Function(_logdet, ("a",)),
    "levels": Function(_levels, ("x",), takes_text=True),
}
DENSITY_FUNCTIONS = ("logpdf", "logcdf", "logccdf")
