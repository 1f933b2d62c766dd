"""JAGS drops the axes of length 1 from an array, and never broadcasts. A column times a row must not be a table."""

import ast
import math
from collections.abc import Iterator

from mhcli.errors import InputError
from mhcli.language import ragged
from mhcli.language.parser import called, shown
from mhcli.language.values import describe_shape
from mhcli.model.model import Model


def refuse_broadcasts(model: Model) -> None:
    shapes = model.names.record.shapes
    for statement in model.statements:
        for tree in _written(statement.right):
            if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.MatMult):
                found = [shapes.get(each, ()) for each in (tree.left, tree.right)]
                is_wrong = all(len(each) == 2 for each in found) and found[0][1] == 1 < min(found[0][0], found[1][1])
            else:
                operands = getattr(tree, "values", None) or ragged.operands(tree)
                is_density = called(tree) == "logpdf" and any(ragged.operands(tree).values())
                found = [shapes[each] for each in operands if math.prod(shapes.get(each, ())) > 1 and not is_density]
                is_wrong = len(set(found)) > 1
            if is_wrong:
                problem = f"in '{shown(tree)}', {' and '.join(map(describe_shape, found))} do not conform"
                raise InputError(problem, statement.place, "Index an axis of length 1 by a number, as in x[, 1].")


def _written(tree: ast.expr) -> Iterator[ast.expr]:
    """Without the bodies of the functions that the translation defines."""
    return (each for each in ast.walk(tree) if isinstance(each, ast.expr) and not getattr(each, "origin", ()))
