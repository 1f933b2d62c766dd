"""Which elements of the data each statement observes, and how often."""

import ast
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.language import ragged
from mhcli.language.functions import DENSITY_FUNCTIONS
from mhcli.language.parser import Statement, called, names_in, root_of
from mhcli.language.subscripts import Position
from mhcli.language.values import Item, element_name, numbered_from
from mhcli.model.slips.target import Target, adds_axis, arguments_of

_ONE_TO_ONE = ("log", "log1p", "exp", "expm1", "sqrt", "logit", "expit")


@dataclass(frozen=True)
class Use:
    """One observation of some data: the left of a ~, or a density that logp gets whole, with its sign."""

    statement: Statement
    tree: ast.expr
    sign: int
    is_tail: bool
    distribution: ast.expr
    source: str
    shape: Shape
    # The data's name with its subscripts, the flat positions that it takes, and how often it takes each.
    reference: ast.expr
    positions: Array
    counts: Array
    # Whether there are loops, and each pass takes the same elements.
    is_fixed: bool
    # Whether the arguments of a density broadcast its value to a larger shape, with no None to ask for that.
    is_enlarged: bool

    def element(self, position: int) -> str:
        return element_name(self.source, self.shape, numbered_from(self.statement.first_index, self.shape), position)


def uses_by_source(target: Target) -> dict[str, list[Use]]:
    found, finder = defaultdict[str, list[Use]](list), _Finder(target)
    for statement in target.statements:
        if statement.kind == "logp":
            uses = [finder.density(*each) for each in _added_densities(target, statement)]
        elif statement.left is not None and target.names.is_observation(statement):
            uses = [finder.use(statement, statement.left, statement.left, statement.right)]
        else:
            continue
        for use in filter(None, uses):
            found[use.source].append(use)
    return found


def _added_densities(target: Target, statement: Statement) -> Iterator[tuple[Statement, ast.Call, int]]:
    """Each with the statement that has it, which may be a definition, and with its sign."""
    pending, seen = [(statement, statement.right, 1)], set()
    while pending:
        owner, tree, sign = pending.pop()
        match tree:
            case ast.BinOp(op=ast.Add()):
                pending += [(owner, tree.right, sign), (owner, tree.left, sign)]
            case ast.BinOp(op=ast.Sub()):
                pending += [(owner, tree.right, -sign), (owner, tree.left, sign)]
            case ast.UnaryOp(op=ast.USub()):
                pending.append((owner, tree.operand, -sign))
            case ast.Call(func=ast.Name(id="sum"), args=[inner, *_]):
                pending.append((owner, inner, sign))
            case ast.GeneratorExp() | ast.ListComp():
                pending.append((owner, tree.elt, sign))
            case ast.Call(func=ast.Name(id=name)) if name in DENSITY_FUNCTIONS and name not in target.names.extras:
                yield owner, tree, sign
            case ast.Name() if (definition := target.definition(tree)) and definition not in seen:
                seen.add(definition)
                pending.append((definition, definition.right, sign))


def scores(target: Target, statement: Statement, source: str) -> bool:
    """Whether it has a density of this data, or its squared residuals, in a sum, a choice or a mixture."""
    pending, seen = [(statement.right, False)], set()
    while pending:
        tree, is_weighted = pending.pop()
        if (tree := target.expanded(tree)) in seen:
            continue
        seen.add(tree)
        match tree:
            case ast.Call(func=ast.Name(id="logpdf")) if not is_weighted:
                # With a weight, it would adjust the density of a ~.
                value = arguments_of(tree).get("x", tree)
                if target.source(root_of(value)) == source or _is_residual(target, value, source):
                    return True
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=2)) if _is_residual(target, tree.left, source):
                return True
            case ast.Call(func=ast.Name(id="sum" | "where" | "logsumexp" | "logaddexp")):
                pending += [(each, is_weighted) for each in tree.args]
            case ast.GeneratorExp(elt=inner) | ast.UnaryOp(operand=inner):
                pending.append((inner, is_weighted))
            case ast.BinOp():
                pending.append((tree.right, is_weighted or not isinstance(tree.op, ast.Add)))
                pending.append((tree.left, is_weighted or not isinstance(tree.op, ast.Add | ast.Sub)))
    return False


def _is_residual(target: Target, tree: ast.expr, source: str) -> bool:
    """Whether it is the data less something that has parameters, perhaps over a scale."""
    sources, tree = target.behind(target.sources_in(tree)), target.expanded(tree)
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Div):
        tree = target.expanded(tree.left)
    is_difference = False
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub):
        tree, is_difference = tree.left, True
    return is_difference and target.source(root_of(tree)) == source and not target.parameters.isdisjoint(sources)


class _Finder:
    def __init__(self, target: Target) -> None:
        self.target, self.record = target, target.record
        self._wholes: dict[str, tuple[str, Item] | None] = {}
        self._shapes: dict[str, Shape] = {}

    def density(self, statement: Statement, call: ast.Call, sign: int) -> Use | None:
        bound = arguments_of(call)
        return self.use(statement, call, bound["x"], bound["dist"], sign) if call in self.record.shapes else None

    def use(
        self, statement: Statement, tree: ast.expr, value: ast.expr, distribution: ast.expr, sign: int = 1
    ) -> Use | None:
        reference = self._reference(value) if tree in self.record.shapes else None
        if reference is None or (found := self._numbered(reference)) is None or not found[1].node.size:
            return None
        (source, item), passes = found, self.record.passes[tree]
        ordered = np.sort(item.node.array.astype(np.int64), axis=None, kind="stable")
        firsts = np.flatnonzero(np.diff(ordered, prepend=-1))
        counts = np.diff(firsts, append=len(ordered))
        is_fixed = passes > 1 and item.node.shape[0] == 1 and item.counts is None
        shape, copies = self._shapes[source], 1
        parts = (self.target.expanded(each) for each in ast.walk(tree) if isinstance(each, ast.expr))
        if tree is not value and shape and item.counts is None and not any(map(adds_axis, parts)):
            copies = max(math.prod(self.record.shapes[tree]) // math.prod(item.shape), 1)
        counts *= copies * (passes if is_fixed else 1)
        is_tail = tree is not value and called(tree) != "logpdf"
        where = (source, shape, reference, ordered[firsts], counts, is_fixed, copies > 1)
        return Use(statement, tree, sign, is_tail, distribution, *where)

    def _reference(self, tree: ast.expr) -> ast.expr | None:
        """The elements of data that this is a one-to-one function of, if it is."""
        target = self.target
        if not target.parameters.isdisjoint(target.behind(target.sources_in(tree))):
            return None
        while target.source(root_of(tree)) is None:
            is_arithmetic = isinstance(tree, ast.BinOp) and not isinstance(tree.op, ast.Mod | ast.FloorDiv)
            operands = ragged.operands(tree) if is_arithmetic or called(tree) in _ONE_TO_ONE else {}
            parts = [each for each in operands if target.sources_in(each)]
            if len(parts) > 1:
                parts = [each for each in parts if self.record.shapes.get(each)]
            if len(parts) != 1:
                return None
            tree = parts[0]
        return tree

    def _numbered(self, reference: ast.expr) -> tuple[str, Item] | None:
        """The data that is referred to, and the positions in it."""
        if isinstance(reference, ast.Subscript) and reference in self.record.subscripts:
            (indexer, indices), found = self.record.subscripts[reference], self._numbered(reference.value)
            is_data = all(each.item.node.is_data for each in indices if isinstance(each, Position))
            return (found[0], indexer.apply(found[1], indices)) if found and is_data else None
        if (source := self.target.source(reference)) is None:
            return None
        if source not in self._wholes:
            self._wholes[source] = self._whole(source, self.target.definition(reference))
        return self._wholes[source]

    def _whole(self, source: str, definition: Statement | None) -> tuple[str, Item] | None:
        """After `z = log(y)`, to observe z is to observe y."""
        if (values := self.target.values(source)) is None:
            return None
        labels = self.target.names.variables[source].labels if self.target.names.has_labels(source) else ()
        if definition and not definition.is_indexed and not definition.clauses:
            inner = self._reference(definition.right)
            found = self._numbered(inner) if inner and not is_gathered(self.target, inner) else None
            if found and found[1].shape == values.shape:
                return found[0], Item(found[1].node, labels)
        self._shapes[source] = values.shape
        return source, Item.of(np.arange(values.size).reshape(values.shape), labels)


def is_gathered(target: Target, reference: ast.expr, loops: Sequence[ast.comprehension] = ()) -> bool:
    """Whether data lists the positions, as it does to expand a table of frequencies."""
    listed = {ast.unparse(each.target) for each in loops if called(each.iter) != "range"}
    while isinstance(reference, ast.Subscript) and reference in target.record.subscripts:
        indices = [each for each in target.record.subscripts[reference][1] if isinstance(each, Position)]
        arrays = (target.values(each) for each in target.sources_in(reference.slice))
        is_listed = any(each is not None and each.ndim for each in arrays) or names_in(reference.slice) & listed
        if is_listed and any(not each.masked for each in indices):
            return True
        reference = reference.value
    return False
