"""A column of n against a row of n, which broadcast to n x n where n pairs were meant."""

import ast
from collections.abc import Iterator

from mhcli.arrays import Shape
from mhcli.language import ragged
from mhcli.language.distribution_calls import distribution_name
from mhcli.language.functions import DENSITY_FUNCTIONS
from mhcli.language.parser import Statement, called, root_of, shown
from mhcli.language.values import describe_shape
from mhcli.model.slips.target import Target, adds_axis, arguments_of, at


def warnings(target: Target) -> Iterator[str]:
    yield from (message for _, message in crossings(target))


def crossings(target: Target) -> Iterator[tuple[Statement, str]]:
    if not any(_is_column(shape) for shape in target.record.shapes.values()):
        return
    # Where a square table is observed, its rows and its columns are meant to cross.
    tables = {values.shape[-2:] for values in target.columns_among(target.observed).values()}
    for statement, tree in target.expressions():
        operands = _operands(target, tree)
        for column, shape in operands.items():
            if not _is_column(shape) or (size := shape[-2], size) in tables:
                continue
            row = next((each for each, other in operands.items() if other[-2:] in ((size,), (1, size))), None)
            if row is None or (origin := _accidental(target, column, row)) is None:
                continue
            problem = (
                f"'{shown(column)}' has {describe_shape(shape)} and '{shown(row)}' has "
                f"{describe_shape(target.record.shapes[row])}, so they broadcast to {size} x {size}: every element "
                "meets every other."
            )
            text = shown(origin) if isinstance(origin, ast.Name | ast.Subscript | ast.Call) else f"({shown(origin)})"
            remedy = f"To pair them, write {text}[:, 0]. For an outer product, write {text}[:, 0][:, None]."
            yield statement, at(statement, f"{problem} {remedy}")
            break


def _is_column(shape: Shape) -> bool:
    return len(shape) >= 2 and shape[-1] == 1 and shape[-2] > 1


def _operands(target: Target, tree: ast.AST) -> dict[ast.expr, Shape]:
    """What it broadcasts together, each with the axes that take part."""
    shapes, ranks = target.record.shapes, ragged.Operands()
    if isinstance(tree, ast.BoolOp):
        ranks = dict.fromkeys(tree.values, 0)
    elif isinstance(tree, ast.Subscript):
        ranks = dict.fromkeys(tree.slice.elts if isinstance(tree.slice, ast.Tuple) else [tree.slice], 0)
    elif isinstance(tree, ast.IfExp):
        ranks = dict.fromkeys([tree.test, tree.body, tree.orelse], 0)
    elif isinstance(tree, ast.Call) and called(tree) in DENSITY_FUNCTIONS and tree in shapes:
        bound = arguments_of(tree)
        if draft := target.record.drafts.get(bound.get("dist", tree)):
            ranks = ragged.arguments(bound["dist"]) | {bound["x"]: len(draft.event)}
    elif isinstance(tree, ast.expr) and distribution_name(tree):
        ranks = ragged.arguments(tree)
        if 2 in ranks.values():
            # The last axis of a mean meets an axis of the matrix.
            ranks = {each: rank - 1 for each, rank in ranks.items() if rank}
    elif isinstance(tree, ast.expr):
        ranks = ragged.operands(tree)
    return {each: shapes[each][: len(shapes[each]) - rank] for each, rank in ranks.items() if each in shapes}


def _origin(target: Target, tree: ast.expr) -> ast.expr:
    """The part of a formula that gives it its shape."""
    shapes, seen = target.record.shapes, set()
    while tree not in seen:
        seen.add(tree)
        definition = target.definition(tree)
        parts = [definition.right] if definition and not definition.is_indexed else _operands(target, tree)
        tree = next((each for each in parts if shapes.get(each) == shapes[tree]), tree)
    return tree


def _accidental(target: Target, column: ast.expr, row: ast.expr) -> ast.expr | None:
    """Where the column comes from, unless the spec itself turns one of the two on its side."""
    column, row = _origin(target, column), _origin(target, row)
    if _is_turned(target, column) or (len(target.record.shapes[row]) > 1 and _is_turned(target, row)):
        return None
    sources = [
        target.source(root_of(each.value if isinstance(each, ast.Attribute) else each)) for each in (column, row)
    ]
    is_with_itself = sources[0] is not None and sources[0] == sources[1]
    return None if is_with_itself and not all(isinstance(each, ast.Subscript) for each in (column, row)) else column


def _is_turned(target: Target, tree: ast.expr) -> bool:
    """Whether it is written with None, as a list or as ones, or is the transpose of a row that is."""
    while isinstance(tree, ast.Attribute):
        tree = _origin(target, tree.value)
    is_built = isinstance(tree, ast.List | ast.ListComp) or called(tree) == "ones"
    return is_built or adds_axis(tree) or adds_axis(target.expanded(tree))
