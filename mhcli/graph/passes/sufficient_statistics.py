"""Sufficient statistics: the same sum from fewer rows.

Rows that differ only in a coefficient merge into one. A sum of squared residuals that are linear in a few
expressions becomes the few rows of its QR factor, which is as accurate as the original sum.
"""

from functools import reduce

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, data, square, walk, weigh
from mhcli.graph.stages import Reduce

_FEWEST_ROWS = 8
_MOST_ATOMS = 64
_WORTHWHILE = 0.85
# What is left of a column that depends on the others is rounding error of about this relative size.
_NEGLIGIBLE = 1e-14


def compressed(graph: Graph, part: Node) -> list[Node] | None:
    """Parts with the same total as this flat one, if they have notably fewer rows."""
    if part.size < _FEWEST_ROWS:
        return None
    coefficient, factors = factored(part)
    if not np.isfinite(coefficient).all():
        return None
    squares = [i for i, factor in enumerate(factors) if factor.op == "square" and factor.varies]
    if (coefficient >= 0).all() or (coefficient <= 0).all():
        # A normal density has two: the residual's, and that of one over the scale.
        for i in squares[:2]:
            others = factors[:i] + factors[i + 1 :]
            if shorter := _squares(graph, coefficient, factors[i].args[0].with_shape(part.shape), others):
                return shorter
    merged = _merged(coefficient, factors)
    return [merged] if merged.size <= _WORTHWHILE * part.size else None


def distinct_rows(check: Node) -> Node:
    """A flat expression without the rows that repeat others, if there are many."""
    if check.size < _FEWEST_ROWS:
        return check
    first, _ = equal_rows([check], check.size)
    return check if len(first) == check.size else check[first].flat()


def factored(node: Node) -> tuple[Array, list[Node]]:
    """A product as its data coefficient and its other factors."""
    coefficient, factors, pending = np.ones(node.size), [], [node]
    silenced = np.zeros(node.size, bool)
    while pending:
        each = pending.pop().with_shape(node.shape)
        if each.is_data:
            with np.errstate(all="ignore"):
                coefficient = coefficient * each.table
        elif each.op == "neg":
            coefficient = -coefficient
            pending += each.args
        elif each.op == "mul":
            pending += each.args
        elif each.op == "weigh" and each.args[0].is_data:
            silenced |= each.args[0].table == 0
            pending += each.args
        elif each.op == "div" and each.args[1].is_data:
            pending += [each.args[0], 1 / each.args[1]]
        else:
            factors.append(each)
    return np.where(silenced, 0.0, coefficient), factors


def product(factors: list[Node], rows: int) -> Node:
    return reduce(lambda a, b: a * b, factors, data(1.0)).with_shape((rows,))


def equal_rows(nodes: list[Node], rows: int) -> tuple[Array, Array]:
    """For rows in which the expressions are the same: one row of each group, and each row's group."""
    tables = [np.ascontiguousarray(leaf.table).view(np.uint64) for leaf in walk(*nodes) if leaf.table.ndim]
    if not tables:
        return np.zeros(1, np.int64), np.zeros(rows, np.int64)
    key = np.zeros(rows, np.uint64)
    for table in tables:
        key = (key ^ (key >> np.uint64(29)) ^ table ^ (table >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    ordered = np.sort(key)
    if np.count_nonzero(ordered[1:] != ordered[:-1]) < _WORTHWHILE * rows:
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        if all(np.array_equal(table[first][group], table) for table in tables):
            order = np.argsort(first)
            return first[order], np.argsort(order)[group]
    return np.arange(rows), np.arange(rows)


def _merged(coefficient: Array, factors: list[Node]) -> Node:
    first, group = equal_rows(factors, len(coefficient))
    both = product(factors, len(coefficient))
    if len(first) == len(coefficient):
        return weigh(coefficient, both)
    return weigh(np.bincount(group, coefficient), both[first]).flat()


def _linear(graph: Graph, node: Node) -> tuple[list[Node], list[Array]] | None:
    """Expressions and their data coefficients, the last of which stands alone, that add up to the node."""
    atoms: list[Node] = []
    columns, constant, pending = [], np.zeros(node.size), [(node, np.ones(node.size))]
    while pending:
        each, scale = pending.pop()
        coefficient, factors = factored(each.with_shape(node.shape))
        coefficient = coefficient * scale
        if not factors:
            constant += coefficient
        elif len(factors) == 1 and factors[0].op in ("add", "sub"):
            a, b = factors[0].args
            pending += [(b, coefficient if factors[0].op == "add" else -coefficient), (a, coefficient)]
        elif len(factors) == 1 and (summands := _summands(graph, factors[0])):
            pending += [(summand, coefficient) for summand in summands]
        else:
            atoms.append(product(factors, node.size))
            columns.append(coefficient)
        if len(atoms) > _MOST_ATOMS:
            return None
    return (atoms, [*columns, constant]) if np.isfinite([*columns, constant]).all() else None


def _summands(graph: Graph, node: Node) -> list[Node]:
    """Those of a leaf that reads sums such as X @ b, in whose rows only the data differs. Else none."""
    found = graph.writer_of(node.array) if node.op == "slot" and node.varies else None
    if not found or not isinstance(stage := found[0], Reduce) or stage.op != "sum":
        return []
    first, counts, summands = stage.first[found[1]], stage.count[found[1]], []
    for position in range(counts[0]) if (counts == counts[0]).all() and counts[0] <= _MOST_ATOMS else ():
        summands.append(stage.expr[first + position].flat())
        if any(factor.varies for factor in factored(summands[-1])[1]):
            return []
    return summands


def _squares(graph: Graph, coefficient: Array, residual: Node, others: list[Node]) -> list[Node] | None:
    rows, linear = len(coefficient), _linear(graph, residual)
    if linear is None:
        return None
    atoms, columns = linear
    first, group = equal_rows([*atoms, *others], rows)
    if 3 * len(first) > rows:
        return None
    root, sign = np.sqrt(np.abs(coefficient)), -1.0 if (coefficient < 0).any() else 1.0
    # Scaling by a power of two is exact, and keeps the squares of a column in any units within range.
    units = np.array([np.ldexp(0.5, np.frexp(abs(column * root).max())[1]) for column in columns])
    scaled = [column * root / unit for column, unit in zip(columns, units, strict=True)]
    factor = _triangular(scaled, group, len(first)) * units
    kept_groups, kept_rows = np.nonzero(factor[:, :-1].any(axis=2))
    if len(kept_groups) + 1 > 0.7 * rows:
        return None
    origin, weights, scale = first[kept_groups], factor[kept_groups, kept_rows], product(others, rows) * sign
    shorter = reduce(
        lambda a, b: a + b, (atom[origin] * weights[:, j] for j, atom in enumerate(atoms)), data(weights[:, -1])
    )
    unexplained = _merged(factor[:, -1, -1] ** 2, [scale[first].flat()])
    return [part.flat() for part in (square(shorter) * scale[origin], unexplained) if part.size]


def _triangular(columns: list[Array], group: Array, groups: int) -> Array:
    """The R of a QR factorisation of each group's rows, by modified Gram-Schmidt."""
    size = len(columns)
    factor = np.zeros((groups, size, size))
    if groups == 1:
        found = np.linalg.qr(np.column_stack(columns), mode="r")
        factor[0, : len(found)] = found
        return factor
    sizes = [np.sqrt(np.bincount(group, column * column)) for column in columns]
    for j in range(size):
        norm = np.sqrt(np.bincount(group, columns[j] * columns[j]))
        factor[:, j, j] = norm = np.where((norm > _NEGLIGIBLE * sizes[j]) | (j == size - 1), norm, 0)
        direction = columns[j] * np.divide(1, norm, out=np.zeros(groups), where=norm > 0)[group]
        for k in range(j + 1, size):
            factor[:, j, k] = np.bincount(group, direction * columns[k])
            columns[k] = columns[k] - factor[:, j, k][group] * direction
    return factor
