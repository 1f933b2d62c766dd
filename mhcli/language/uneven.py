"""A statement whose arrays differ in length between passes, where no ragged item will do: one for each length."""

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mhcli import limits
from mhcli.arrays import Array
from mhcli.errors import InputError
from mhcli.language.lowering import Lowering
from mhcli.language.parser import Statement, called, copied, name_tree, names_in, shortened, source
from mhcli.language.values import Uneven

# The calls whose first argument is a length.
_SIZED = ("zeros", "ones", "eye", "lkj")


def _lengths(tree: ast.AST) -> Iterator[ast.expr]:
    """Expressions that may tell how long its arrays are."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Subscript):
            for index in node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]:
                if isinstance(index, ast.Slice):
                    both = index.upper and index.lower and ast.BinOp(index.upper, ast.Sub(), index.lower)
                    yield both or index.upper or index.lower or ast.Constant(0)
                elif isinstance(index, ast.Compare | ast.BoolOp | ast.UnaryOp):
                    yield ast.Call(name_tree("sum"), [ast.Compare(index, [ast.NotEq()], [ast.Constant(0)])], [])
        elif isinstance(node, ast.Call):
            sizes = [each.value for each in node.keywords if each.arg == "shape"] + node.args[:1] * (
                called(node) in _SIZED
            )
            yield from (size for each in sizes for size in getattr(each, "elts", [each]))
            if called(node) in ("range", "arange"):
                yield ast.Call(name_tree("len"), [node], [])


def parted_by_length(
    statements: list[Statement], error: Uneven, lowering: Callable[[Statement], Lowering]
) -> list[Statement]:
    """The statements, with that of the error parted; or else the error again."""
    for position, each in enumerate(statements):
        is_its = each.place is error.place and error.message.startswith(f"in '{shortened(each.text)}'")
        with suppress(InputError):
            if is_its and (parts := _by_length(each, lowering(each))):
                return [*statements[:position], *parts, *statements[position + 1 :]]
    raise error


def _by_length(statement: Statement, lowering: Lowering) -> list[Statement] | None:
    """None if lengths are not the trouble. The last statement is for the lengths that only new data can have."""
    if not statement.clauses or hasattr(statement.clauses[-1], "has_one_length"):
        return None
    scope, varying = lowering.enter(statement.clauses), dict[bytes, tuple[ast.expr, Array]]()
    for tree in (each for part in (statement.left, statement.right) if part for each in _lengths(part)):
        if names_in(tree).isdisjoint(scope.names):
            continue
        try:
            lengths = np.broadcast_to(lowering.number(tree, scope).integers("a length"), (scope.rows,))
        except InputError:  # It stands in a loop of its own, or is no length.
            continue
        if np.ptp(lengths):
            varying.setdefault((lengths - lengths[0]).tobytes(), (tree, lengths))
    if not varying:
        return None
    trees, columns = zip(*varying.values(), strict=True)
    if len(kinds := np.unique(np.column_stack(columns), axis=0)) > limits.DISTINCT_LENGTHS:
        return None
    tests: list[ast.expr] = [
        ast.BoolOp(ast.And(), [ast.Compare(a, [ast.Eq()], [ast.Constant(b)]) for a, b in zip(trees, kind, strict=True)])
        for kind in kinds.tolist()
    ]
    found = []
    for test in [*tests, ast.UnaryOp(ast.Not(), ast.BoolOp(ast.Or(), tests))]:
        clauses = [copied(each) for each in statement.clauses]
        clauses[-1].ifs.append(copied(test))
        vars(clauses[-1])["has_one_length"] = True
        left, text = statement.left and copied(statement.left), f"{statement.text} if {source(test)}"
        found.append(replace(statement, left=left, right=copied(statement.right), clauses=clauses, text=text))
    return found
