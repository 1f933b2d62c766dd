"""Matrices that are not of the form that their use needs. Symmetry is an identity, so any state shows it."""

import ast
from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.nodes import Node, walk
from mhcli.language.distribution_calls import Draft, components_of
from mhcli.language.parser import called, shown
from mhcli.model.slips.probe import probed
from mhcli.model.slips.target import Target, arguments_of, at

# Relative to the diagonal, with room for the rounding in typed-out data.
_TOLERANCE = 1e-5
# Past so many numbers, only so many rows and columns at each end are computed.
_WHOLE, _ENDS = 10_000, 6


def warnings(target: Target) -> Iterator[str]:
    record = target.record
    for statement, tree in target.expressions():
        uses = list(_matrices_of(tree, record.drafts[tree])) if tree in record.drafts else []
        if tree in record.factorised:
            uses.append((tree, "the argument of cholesky", record.factorised[tree]))
        for argument, role, node in uses:
            if not node.size or node.shape[-1] != node.shape[-2]:
                continue
            part, positions = _telling_part(node)
            if fault := _fault(probed(target, part), positions, role):
                yield at(statement, f"'{shown(argument)}' {fault}")
        if isinstance(tree, ast.BinOp) and (fault := _elementwise_product(target, tree)):
            yield at(statement, fault)


def _matrices_of(call: ast.AST, draft: Draft) -> Iterator[tuple[ast.AST, str, Node]]:
    assert isinstance(call, ast.Call)
    for key, item in draft.args.items():
        if draft.ranks[key] == 2 and not item.node.is_data:
            yield arguments_of(call)[key], "chol" if key == "chol" else f"the {key} of {draft.name}", item.node
    for pair in zip(components_of(call), draft.components, strict=True):
        yield from _matrices_of(*pair)


def _telling_part(node: Node) -> tuple[Node, Array]:
    """Of a large batch of square matrices, a few; and of large ones, these rows and columns.

    A wrong formula shows at the ends as well as anywhere. A wrong number in the data shows only where it is.
    """
    if node.size <= _WHOLE:
        return node, np.arange(node.shape[-1])
    chosen = [{*range(min(_ENDS, size)), *range(max(size - _ENDS, 0), size)} for size in node.shape]
    for leaf in walk(node):
        if leaf.is_data and leaf.table.shape[-2:] == node.shape[-2:]:
            table = leaf.table.reshape((1,) * (node.ndim - leaf.table.ndim) + leaf.table.shape)
            uneven = np.unravel_index(np.argmax(table != table.swapaxes(-1, -2)), table.shape)
            for own, position in zip(chosen, uneven, strict=True):
                own.add(int(position))
    positions = np.array(sorted(chosen[-1] | chosen[-2]))
    return node[np.ix_(*map(sorted, chosen[:-2]), positions, positions)], positions


def _fault(values: Array, positions: Array, role: str) -> str | None:
    matrix, nearby = values[..., 0], values[..., 1]
    above = np.triu(np.abs(matrix) > 0, 1)
    if role == "chol":
        if not above.any():
            return None
        if not np.tril(np.abs(matrix) > 0, -1).any():
            return "is upper triangular, as R's chol() is, but chol= takes the lower factor. Transpose it with .T."
        return (
            "is not lower triangular, as chol= must be. Give a symmetric covariance as cov=; from a correlation "
            "matrix R and scales s, the factor is diag(s) @ cholesky(R)."
        )
    gap = matrix - matrix.swapaxes(-1, -2)
    sds = np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    differs = np.abs(gap) > _TOLERANCE * sds[..., None] * sds[..., None, :]
    if differs.any():
        # Rounding, as in the inverse of a nearly singular matrix, is different at the other state.
        differs &= np.isinf(gap) | (np.abs(nearby - nearby.swapaxes(-1, -2) - gap) < 1e-6 * np.abs(gap))
    if not differs.any():
        return None
    row, column = positions[np.argwhere(differs)[0, -2:]]
    problem = f"is not symmetric, as {role} must be: [{row}, {column}] is not [{column}, {row}]."
    if above.any() and np.tril(np.abs(matrix) > 0, -1).any():
        return f"{problem} Only its lower triangle is read. Make them equal; scale a matrix as diag(s) @ R @ diag(s)."
    remedy = "L.T @ L" if above.any() else "L @ L.T" + ", or chol=L" * (role == "the cov of mvnormal")
    return f"{problem} It is triangular: if it is a Cholesky factor L, write {remedy}."


def _elementwise_product(target: Target, tree: ast.BinOp) -> str | None:
    """Stan's * multiplies matrices. Here, with a diagonal matrix or a factor's transpose, it leaves only a diagonal."""
    shape, other = (target.record.shapes.get(each, ()) for each in (tree.left, tree.right))
    if not isinstance(tree.op, ast.Mult) or len(shape) != 2 or not shape == other == shape[::-1]:
        return None
    left, right = target.expanded(tree.left), target.expanded(tree.right)
    is_transpose = isinstance(right, ast.Attribute) and ast.dump(target.expanded(right.value)) == ast.dump(left)
    is_squared = is_transpose and any(called(each) == "cholesky" for each in ast.walk(left))
    if not (is_squared or _scales(target, left, right) or _scales(target, right, left)):
        return None
    return f"'{shown(tree)}' multiplies element by element, which leaves only the diagonal. Multiply matrices with @."


def _scales(target: Target, diagonal: ast.expr, matrix: ast.expr) -> bool:
    if called(diagonal) != "diag" or any(called(each) in ("diag", "eye") for each in ast.walk(matrix)):
        return False
    sources = target.behind(target.sources_in(matrix))
    return any(
        each.structure in ("covariance", "correlation") and each.name in sources for each in target.names.factors
    )
