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
from mhcli.graph.nodes import Node, apply, checked_size, data, exp, floor, log, softplus, sqrt, square, weigh, where
from mhcli.graph.stages import ranges
from mhcli.language import arrays, matrices
from mhcli.language.arrays import axis_back, axis_last
from mhcli.language.values import Item, aligned, as_integers, merged_labels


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


def _formula(formula: Callable[..., Node], *parameters: str) -> Function:
    return Function(lambda _, *items: Item(formula(*aligned(items)), merged_labels(items)), parameters, len(parameters))


def _log10(x: Node) -> Node:
    """Of data, it is exact at the powers of ten."""
    return data(np.log10(x.table)).with_shape(x.shape) if x.is_data else log(x) * (1 / math.log(10))


def _ndtri(p: Node) -> Node:
    """From the nearer tail, whose log keeps the digits."""
    z = apply("ndtri_exp", log(where(p < 0.5, p, 1 - p)))
    return where(p < 0.5, z, -z)


def _cosine_of(sine: Node) -> Node:
    return sqrt((1 - sine) * (1 + sine))


def _round(_: Graph, x: Item, decimals: Item | None) -> Item:
    places = 0 if decimals is None else decimals.integer("decimals")
    if abs(places) > 300:
        raise InputError("decimals must lie between -300 and 300")
    unit = 10.0 ** abs(places)
    if places:
        rounded = apply("round", x.node * unit) / unit if places > 0 else apply("round", x.node / unit) * unit
    return Item(rounded if places else apply("round", x.node), x.labels)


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
        rows = axis_last(x, axis)
        if not rows.shape[-1] and name not in ("sum", "prod", "logsumexp"):
            raise InputError(f"the {name} of an empty array is undefined")
        return Item(REDUCTIONS[name](graph, rows), arrays.labels_left(x, axis))

    return Function(build, ("x", "axis"))


def with_ddof(std: Item, counts: Array, ddof: Item | None) -> Item:
    """From the standard deviation that divides by the count, which may differ by row."""
    if ddof is None:
        return std
    if (lost := ddof.integer("ddof")) >= counts.max():
        raise InputError(f"std with ddof={lost} needs more than {counts.max()} elements")
    factor = np.where(counts > lost, np.sqrt(counts / (counts - lost)), np.nan)
    return Item(std.node * factor.reshape(-1, *[1] * std.ndim), std.labels)


def _std_of(graph: Graph, x: Item, axis: Item | None, ddof: Item | None) -> Item:
    return with_ddof(_reduction("std").build(graph, x, axis), np.array(axis_last(x, axis).shape[-1:]), ddof)


def _along(change: Callable[[Graph, Node], Node], flattens: bool) -> Function:
    def build(graph: Graph, x: Item, axis: Item | None) -> Item:
        result = change(graph, axis_last(x, axis))
        if axis is not None:
            return Item(axis_back(result, x, axis), x.labels)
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
    return checked_size(tuple(sizes.tolist()), has_rows=False)


def _filled(value: float) -> Function:
    return Function(lambda _, shape: Item.of(data(value).with_shape(shape_from(shape))), ("shape",))


def _eye(_: Graph, n: Item) -> Item:
    n.integer("the order of eye")
    return Item.of(tensors.eye(checked_size(shape_from(n) * 2)[0]))


def _levels(_: Graph, x: Item) -> Item:
    ordered = np.sort(x.constant("the argument of levels"), axis=None)
    levels = ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(ordered)]]
    return Item(data(levels, x.node.kind)[None], levels=levels)


_ONE_ARGUMENT = "exp log log1p expm1 sqrt abs sin cos tan tanh floor lgamma logit expit softplus ndtr log_ndtr erf"

ELEMENTWISE = {
    **{name: _elementwise(name, "x") for name in _ONE_ARGUMENT.split()},
    **{name: _elementwise(name, "a", "b") for name in ("minimum", "maximum", "logaddexp")},
    "where": _elementwise("where", "condition", "a", "b"),
    "round": Function(_round, ("x", "decimals")),
    "ceil": _formula(lambda x: -floor(-x), "x"),
    "log10": _formula(_log10, "x"),
    "ndtri": _formula(_ndtri, "x"),
    "log_expit": _formula(lambda x: -softplus(-x), "x"),
    "xlogy": _formula(lambda x, y: weigh(x, log(y)), "x", "y"),
    "arctan2": _elementwise("arctan2", "y", "x"),
    "arctan": _formula(lambda x: apply("arctan2", x, 1.0), "x"),
    "arcsin": _formula(lambda x: apply("arctan2", x, _cosine_of(x)), "x"),
    "arccos": _formula(lambda x: apply("arctan2", _cosine_of(x), x), "x"),
}
FUNCTIONS: dict[str, Function] = {
    **ELEMENTWISE,
    **{name: _reduction(name) for name in REDUCTIONS},
    "std": Function(_std_of, ("x", "axis", "ddof")),
    "median": Function(arrays.median, ("x", "axis")),
    "quantile": Function(arrays.quantile, ("x", "q", "axis"), 2),
    "sort": Function(arrays.sort, ("x", "axis")),
    "softmax": _along(lambda graph, x: exp(tensors.log_softmax(graph, x)), flattens=False),
    "cumsum": _along(tensors.cumsum, flattens=True),
    "len": Function(_len, ("x",), takes_text=True),
    "range": Function(_range, ("start", "stop", "step")),
    "arange": Function(_arange, ("start", "stop", "step")),
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "eye": Function(_eye, ("n",)),
    "diag": Function(arrays.diag, ("x",)),
    "column_stack": Function(arrays.columns_of, ("columns",)),
    "concatenate": Function(arrays.rows_joined, ("arrays", "axis")),
    "repeat": Function(arrays.repeat, ("x", "repeats", "axis"), 2, takes_text=True),
    "interp": Function(arrays.interp, ("x", "xp", "fp"), 3),
    "cholesky": Function(matrices.cholesky, ("a",)),
    "solve": Function(matrices.solve, ("a", "b"), 2),
    "inv": Function(matrices.inv, ("a",)),
    "logdet": Function(matrices.logdet, ("a",)),
    "expm": Function(matrices.expm, ("a",)),
    "eigvalsh": Function(matrices.eigvalsh, ("a",)),
    "eigvecsh": Function(matrices.eigvecsh, ("a",)),
    "kron": Function(matrices.kron, ("a", "b"), 2),
    "levels": Function(_levels, ("x",), takes_text=True),
}
DENSITY_FUNCTIONS = ("logpdf", "logcdf", "logccdf", "icdf")
# What to write for the functions of BUGS, R and Stan.
ELSEWHERE = {
    "acos": "Write arccos(x).",
    "asin": "Write arcsin(x).",
    "atan": "Write arctan(x).",
    "bs": "Write bspline(x, df).",
    "c": "Write a list as [a, b].",
    "ifelse": "Write where(condition, a, b).",
    "ilogit": "Write expit(x).",
    "inprod": "Write a @ b.",
    "inv_logit": "Write expit(x).",
    "length": "Write len(x).",
    "phi": "Write ndtr(x).",
    "Phi": "Write ndtr(x).",
    "probit": "Write ndtri(x).",
    "mod": "Write x % y.",
    "pow": "Write x ** y.",
    "sd": "Write std(x, ddof=1).",
    "square": "Write x ** 2.",
    "step": "Write x >= 0.",
    "t": "Write a.T.",
    "transpose": "Write a.T.",
}
