"""From a syntax tree to an item."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, MhcliError, Place, suggest
from mhcli.graph import tensors
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, checked_size, common_shape, data, floor
from mhcli.language import arrays, functions, loops, matrices, ragged
from mhcli.language.distribution_calls import NAMES, Draft, read_draft
from mhcli.language.forms import FORMS, KNOTS, complete, lower_form, seeing_gaps
from mhcli.language.functions import DENSITY_FUNCTIONS, FUNCTIONS, REDUCTIONS, elementwise
from mhcli.language.inlining import OwnFunctions, blamed
from mhcli.language.parser import bind, names_in, quoted_column, shortened, shown
from mhcli.language.record import Record
from mhcli.language.subscripts import Index, Indexer, Position, read_indices
from mhcli.language.values import (
    Item,
    Scope,
    aligned,
    describe_shape,
    element_name,
    merged_labels,
    misused_ragged,
    numbered_from,
    padded,
)

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "power"}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "lt", ast.GtE: "le", ast.Eq: "eq", ast.NotEq: "ne"}
CONSTANTS = {"pi": math.pi, "inf": math.inf}
# A larger formula is computed into slots. Nesting could otherwise double it at every level.
_LARGEST_FORMULA = 1500

BUILT_IN = (*FUNCTIONS, *DENSITY_FUNCTIONS, *FORMS, *NAMES)

Extra = Callable[["Lowering", ast.Call, Scope], Item]


class Names(Protocol):
    @property
    def functions(self) -> OwnFunctions: ...
    @property
    def first_index(self) -> int: ...
    def as_given(self, item: Item) -> Item: ...
    def as_text(self, item: Item) -> Item: ...
    def wants_labels(self, item: Item, even_plain: bool = False) -> None: ...
    def levels_of(self, item: Item, present: Item) -> Item: ...
    def variable(self, name: str, imputing: bool = True) -> Item: ...
    def column(self, name: str, imputing: bool = True) -> Item: ...
    def has(self, name: str) -> bool: ...
    def missing_value(self, column: str, position: int) -> InputError: ...
    def not_numeric(self, column: str) -> InputError: ...


@dataclass(frozen=True)
class Lowering:
    """Lowers the expressions of one statement or option. `extras` are functions that exist only there."""

    graph: Graph
    names: Names
    place: Place
    text: str
    extras: Mapping[str, Extra] = field(default_factory=dict)
    record: Record = field(default_factory=Record)
    # The arguments of the spec's functions, which are lowered once however often a body uses them.
    _arguments: dict[object, tuple[ast.expr, Scope, Item]] = field(default_factory=dict)

    @property
    def first_index(self) -> int:
        return self.names.first_index

    def enter(self, clauses: list[ast.comprehension]) -> Scope:
        return loops.enter(clauses, Scope(), self.maybe_ragged, self.first_index)[0]

    def number(self, tree: ast.expr, scope: Scope, may_be_ragged: bool = False) -> Item:
        item = self.maybe_ragged(tree, scope) if may_be_ragged else self.lower(tree, scope)
        self._refuse_text(tree, item)
        return item

    def _refuse_text(self, tree: ast.expr, item: Item) -> None:
        if item.node.kind == "text":
            raise self.names.not_numeric(item.column) if item.column else InputError(f"{shown(tree)} is text")

    def draft(self, tree: ast.expr, scope: Scope, is_statement: bool = False) -> Draft:
        self.record.drafts[tree] = draft = read_draft(self, tree, scope, is_statement)
        return draft

    def inlined(self, tree: ast.expr, scope: Scope) -> ast.expr:
        """For an expression outside the target, whose statements have been inlined whole."""
        return self.names.functions.inlined(tree, scope.names) if self.names.functions.expands(tree) else tree

    def applied(self, function: ast.Lambda, arguments: Sequence[Item], scope: Scope) -> Item:
        names = {each.arg: item for each, item in zip(function.args.args, arguments, strict=True)}
        inner = Scope(scope.rows, scope.names | names, scope.active)
        return Lowering(self.graph, self.names, self.place, self.text, self.extras).number(function.body, inner)

    def lower(self, tree: ast.expr, scope: Scope) -> Item:
        item = self._without_gaps(tree, scope)
        if item.counts is not None:
            raise misused_ragged(f"'{shown(tree)}'")
        return item

    def maybe_ragged(self, tree: ast.expr, scope: Scope) -> Item:
        if scope.rows == 1 or tree in scope.lowered or not (operands := ragged.operands(tree)):
            return self._without_gaps(tree, scope)
        inner = self.meeting(operands, seeing_gaps(tree, scope))
        return replace(self.lower(tree, inner), counts=inner.counts)

    def meeting(self, operands: ragged.Operands, scope: Scope, counts: Array | None = None) -> Scope:
        """The scope in which to lower something that has these operands, any of which may be ragged."""
        return ragged.joined(scope, {each: self.maybe_ragged(each, scope) for each in operands}, operands, counts)

    def _without_gaps(self, tree: ast.expr, scope: Scope) -> Item:
        try:
            item = self._once(tree, scope)
        except InputError as error:
            raise blamed(error, tree) from None
        self.record.shapes[tree], self.record.passes[tree] = item.shape, scope.rows
        if item.gaps is not None and item.column is not None:
            raise self.names.missing_value(item.column, int(np.flatnonzero(item.gaps)[0]))
        if item.undeclared is not None:
            raise self._undeclared(tree, item, int(np.argmax(item.undeclared)))
        return item if item.node.tree_size <= _LARGEST_FORMULA else replace(item, node=self.graph.stored(item.node))

    def _undeclared(self, tree: ast.expr, item: Item, position: int) -> InputError:
        element = element_name(shown(tree), item.shape, numbered_from(1, item.shape, item.labels), position)
        return InputError(f"{element} is read, but never declared")

    def _once(self, tree: ast.expr, scope: Scope) -> Item:
        if (argument := getattr(tree, "argument", None)) is None or tree in scope.lowered:
            return self._with_gaps(tree, scope)
        first, where, item = self._arguments.get(argument, (tree, None, None))
        if item is None or where is not scope:
            item = self._with_gaps(tree, scope)
        self.record.share(first if where is scope else tree, tree)
        self._arguments[argument] = tree, scope, item
        return item

    def _named(self, tree: ast.expr, find: Callable[[str, bool], Item], name: str, scope: Scope) -> Item:
        item = find(name, not scope.reads_gaps)
        item = self.names.as_given(item) if scope.reads_gaps else item
        return item if hasattr(tree, "is_response") else self.names.as_text(item)

    def _measured(self, tree: ast.expr, scope: Scope) -> Item:
        """A value of which only the shape matters, so that missing elements do not."""
        if (key := quoted_column(tree)) is not None:
            return self.names.column(key, imputing=False)
        if isinstance(tree, ast.Name) and tree.id not in scope.names:
            return self.names.variable(tree.id, imputing=False)
        if isinstance(tree, ast.Subscript):
            base = self._measured(tree.value, scope)
            if base.counts is not None:
                return self._of_ragged(base, tree, scope)
            indices = self.indices(tree.slice, scope, base.ndim)
            return self.indexer(scope, f"'{shown(tree.value)}'").apply(base, indices)
        return self.maybe_ragged(tree, scope)

    def _with_gaps(self, tree: ast.expr, scope: Scope) -> Item:
        if tree in scope.lowered:
            return scope.lowered[tree]
        match tree:
            case ast.Constant(value=bool() | str() as value):
                return Item.of(np.array(value))
            case ast.Constant(value=int() | float() as value):
                number = float(value) if abs(value) < 1.7e308 else math.inf
                return Item.of(data(number, "int" if isinstance(value, int) else "real"))
            case ast.Name(id=name):
                return scope.names[name] if name in scope.names else self._named(tree, self.names.variable, name, scope)
            case ast.Subscript(value=ast.Name(id="data"), slice=ast.Constant(value=str() as key)):
                return self._named(tree, self.names.column, key, scope)
            case ast.Subscript():
                return self._subscript(tree, scope)
            case ast.List() | ast.Tuple():
                item = self._list([self.lower(each, scope) for each in tree.elts])
                if item.shape == (2,) and item.node.op == "slot" and _are_complements(*tree.elts):
                    self.graph.complements.append(self.graph.sorted_runs(item.node.array))
                return item
            case ast.Attribute():
                item = self.lower(tree.value, scope)
                order = (0, *range(item.ndim, 0, -1))
                return Item(item.node.rearranged(lambda table: table.transpose(order)), item.axis_labels[::-1])
            case ast.UnaryOp():
                item = self.number(tree.operand, scope)
                if isinstance(tree.op, ast.UAdd):
                    return item
                return elementwise("not" if isinstance(tree.op, ast.Not) else "neg", item)
            case ast.BinOp(op=ast.MatMult()):
                return self._product(tree, scope)
            case ast.BinOp():
                return self._binary(tree.op, self.number(tree.left, scope), self.number(tree.right, scope))
            case ast.BoolOp():
                return self._logical(tree, scope)
            case ast.Compare():
                return self._compare(tree, scope)
            case ast.IfExp():
                return self._conditional(tree, scope)
            case ast.Call():
                return self._call(tree, scope)
            case ast.ListComp():
                return Item.in_runs(*self._generate(tree, scope))
            case ast.GeneratorExp():
                raise InputError(f"a generator belongs inside one of {', '.join(REDUCTIONS)}")
        raise InputError(f"'{shown(tree)}' has no value here")

    def _list(self, items: list[Item]) -> Item:
        if not items:
            return Item.of(np.zeros(0, np.int64))
        if len({item.shape for item in items}) > 1:
            shapes = " and ".join(dict.fromkeys(describe_shape(item.shape) for item in items))
            raise InputError(f"the elements of a list must have one shape, but they have {shapes}")
        if len({item.node.kind == "text" for item in items}) > 1:
            raise InputError("a list cannot mix text and numbers")
        return Item(tensors.stack(self.graph, [item.node for item in items], axis=1))

    def _product(self, tree: ast.BinOp, scope: Scope) -> Item:
        a, b = (self.number(each, scope, may_be_ragged=True) for each in (tree.left, tree.right))
        if a.counts is None and b.counts is None:
            return matrices.matmul(self.graph, a, b)
        if a.counts is not None and b.counts is None and a.ndim == 1 and b.ndim <= 2:
            return replace(matrices.matmul(self.graph, a, b.spread(a.counts)), counts=a.counts)
        if a.counts is None or b.counts is None or a.ndim or b.ndim > 1:
            raise misused_ragged("one side of @")
        inner = ragged.joined(scope, {tree.left: a, tree.right: b}, {tree.left: 0, tree.right: b.ndim})
        terms = elementwise("mul", *inner.lowered.values())
        return self._reduced("sum", replace(terms, counts=a.counts), scope, flattened=False)

    def _reduced(self, name: str, x: Item, scope: Scope, flattened: bool) -> Item:
        assert x.counts is not None
        body, counts = x.node.with_shape((int(x.counts.sum()), *x.shape)), x.counts
        if flattened:
            body, counts = body.flat(), counts * math.prod(x.shape)
        return Item(loops.reduce_passes(self.graph, name, body, counts, scope.active))

    def _binary(self, op: ast.operator, a: Item, b: Item) -> Item:
        if type(op) in _ARITHMETIC:
            result = elementwise(_ARITHMETIC[type(op)], a, b)
            by_count = b.node.is_data and b.node.is_integer and (b.node.table >= 0).all()
            if isinstance(op, ast.Pow) and a.node.is_integer and by_count:
                return replace(result, node=result.node.with_kind("int"))
            return result
        x, y = aligned([a, b])
        return Item(floor(x / y) if isinstance(op, ast.FloorDiv) else x - y * floor(x / y), merged_labels([a, b]))

    def _within(self, scope: Scope, condition: Item) -> Scope:
        return scope if condition.ndim else replace(scope, active=scope.active & condition.node)

    def _logical(self, tree: ast.BoolOp, scope: Scope) -> Item:
        both = isinstance(tree.op, ast.And)
        result = self.number(tree.values[0], scope)
        for each in tree.values[1:]:
            undecided = self._within(scope, result if both else elementwise("not", result))
            result = elementwise("and" if both else "or", result, self.number(each, undecided))
        return result

    def _conditional(self, tree: ast.IfExp, scope: Scope) -> Item:
        test, scope = self.number(tree.test, scope), seeing_gaps(tree, scope)
        if not test.ndim and test.node.is_data and (test.node.table.all() or not test.node.table.any()):
            return self.lower(tree.body if test.node.table.all() else tree.orelse, scope)
        then = self.number(tree.body, self._within(scope, test))
        otherwise = self.number(tree.orelse, self._within(scope, elementwise("not", test)))
        return elementwise("where", test, then, otherwise)

    def _compare(self, tree: ast.Compare, scope: Scope) -> Item:
        trees = [tree.left, *tree.comparators]
        items, result = [self.lower(each, scope) for each in trees], Item.of(True)
        if any(isinstance(op, ast.Eq | ast.NotEq) for op in tree.ops):
            self.record.compared[tree] = items
        for i, op in enumerate(tree.ops):
            pair = items[i : i + 2]
            if all(item.node.kind == "text" for item in pair) and isinstance(op, ast.Eq | ast.NotEq):
                a, b = aligned(pair)
                checked_size(common_shape([a.shape, b.shape]))
                holds = Item(data((a.array == b.array) == isinstance(op, ast.Eq)))
            else:
                for item in pair if any(each.node.kind == "text" for each in pair) else ():
                    self.names.wants_labels(item)
                for each, item in zip(trees[i : i + 2], pair, strict=True):
                    self._refuse_text(each, item)
                holds = elementwise(_COMPARISONS[type(op)], *(pair[::-1] if isinstance(op, ast.Gt | ast.GtE) else pair))
            result = elementwise("and", result, holds)
        return result

    def indices(self, tree: ast.expr, scope: Scope, ndim: int) -> list[Index]:
        return read_indices(tree, ndim, lambda each: self.maybe_ragged(each, scope), self.first_index)

    def indexer(self, scope: Scope, what: str) -> Indexer:
        def guard(holds: Node, rows: Scope, problem: str) -> None:
            def fault(row: int) -> MhcliError:
                at = rows.describe_position([int(i) for i in np.unravel_index(row, holds.shape)])
                hint = "The index depends on a parameter whose prior allows that value."
                return InputError(f"in '{shortened(self.text)}':{at and at + ','} {problem}", self.place, hint)

            self.graph.guard(holds, fault)

        return Indexer(self.graph, scope, what, guard, self.first_index)

    def _subscript(self, tree: ast.Subscript, scope: Scope) -> Item:
        try:
            base = (self.maybe_ragged if ragged.operands(tree.value) else self._once)(tree.value, scope)
        except InputError as error:
            raise blamed(error, tree.value) from None
        if base.counts is not None:
            return self._of_ragged(base, tree, scope)
        indexer = self.indexer(scope, f"'{shown(tree.value)}'")
        indices = indexer.with_masks_opened(base, self.indices(tree.slice, scope, base.ndim))
        self.record.subscripts[tree] = indexer, indices
        for labels, index in zip(base.axis_labels, filter(None, indices), strict=False):
            if labels is not None and labels.dtype.kind == "U" and isinstance(index, Position):
                self.names.wants_labels(index.item, even_plain=True)
        marks = base.gaps if base.column is not None else base.undeclared
        if marks is not None and (position := indexer.first_marked(marks, base.labels, indices)) is not None:
            if base.column is not None:
                raise self.names.missing_value(base.column, position)
            read = indexer.apply(Item.of(marks, base.labels), indices)
            if read.node.is_data or read.counts is not None:
                raise self._undeclared(tree.value, base, position)
            is_safe = read.node.eq(0) | ~padded(scope.active, read.ndim)
            indexer.guard(is_safe, scope, f"an element of {indexer.what} is read, but never declared")
        return replace(indexer.apply(base, indices), column=base.column)

    def _of_ragged(self, base: Item, tree: ast.Subscript, scope: Scope) -> Item:
        """The ragged axis can only be turned round, or be passed over on the way to the others."""
        first, *rest = tree.slice.elts if isinstance(tree.slice, ast.Tuple) else [tree.slice]
        if not rest or ast.unparse(first) != ":" or (counts := base.counts) is None:
            return ragged.backwards(base, tree.slice)
        indices = read_indices(
            ast.Tuple(rest), base.ndim, lambda each: self.lower(each, scope).spread(counts), self.first_index
        )
        indexer = self.indexer(scope.spread(counts), f"'{shown(tree.value)}'")
        return replace(indexer.apply(base.spread(counts), indices), counts=counts)

    def _generate(self, tree: ast.GeneratorExp | ast.ListComp, scope: Scope) -> tuple[Node, Array]:
        """A generator's values, and how many each row of the scope has."""
        if not names_in(tree) & scope.names.keys() and scope.active.equals(1):
            scope = Scope(reads_gaps=scope.reads_gaps)
        inner, parents = loops.enter(tree.generators, scope, self.maybe_ragged, self.first_index)
        body = self.number(tree.elt, inner).node if inner.rows else data(np.zeros(0, np.int64))
        return body.with_shape((inner.rows, *body.shape[1:])), np.bincount(parents, minlength=scope.rows)

    def _call(self, tree: ast.Call, scope: Scope) -> Item:
        if not isinstance(tree.func, ast.Name):
            raise InputError(f"'{shown(tree.func)}' is not a function")
        name, first = tree.func.id, tree.args[0] if len(tree.args) == 1 and not tree.keywords else None
        if name in self.extras:
            return self.extras[name](self, tree, scope)
        if name not in NAMES and (inlined := self.inlined(tree, scope)) is not tree:
            return self.maybe_ragged(inlined, scope)
        if name in FORMS or name == KNOTS:
            return lower_form(self, name, tree, scope)
        if name in DENSITY_FUNCTIONS:
            return self._density(name, tree, scope)
        if name in REDUCTIONS and isinstance(first, ast.GeneratorExp):
            return Item(loops.reduce_passes(self.graph, name, *self._generate(first, scope), scope.active))
        if name == "column_stack" and isinstance(first, ast.List | ast.Tuple):
            return arrays.column_stack(self.graph, [self.number(each, scope) for each in first.elts])
        if name == "len" and first is not None:
            return FUNCTIONS[name].build(self.graph, self._measured(first, scope))
        if name in NAMES:
            raise InputError(f"{name} is a distribution, not a value", hint=f"Use ~, or logpdf({name}(...), x).")
        if name not in FUNCTIONS:
            known = [*FUNCTIONS, *DENSITY_FUNCTIONS, *FORMS, *self.names.functions.by_name]
            hint = f"Index with brackets: {name}[...]." if self.names.has(name) else None
            hint = hint or functions.ELSEWHERE.get(name) or suggest(name, [*known, *self.extras])
            raise InputError(f"'{name}' is not a function", hint=hint)
        function = FUNCTIONS[name]
        if name in ("min", "max") and len(tree.args) > 1:
            raise InputError(f"{name} reduces one array", hint=f"Write {name}imum(a, b), or {name}(x, axis=...).")
        bound, scope = complete(tree, name, function.parameters, function.required), seeing_gaps(tree, scope)
        if name == "concatenate" and isinstance(listed := bound["arrays"], ast.List | ast.Tuple):
            axis = self.number(bound["axis"], scope) if "axis" in bound else None
            return arrays.concatenate(self.graph, [self.number(each, scope) for each in listed.elts], axis)
        if name in REDUCTIONS:
            x = self.number(bound["x"], scope, may_be_ragged=True)
            axis, *rest = (self.number(bound[key], scope) if key in bound else None for key in function.parameters[1:])
            if x.counts is None:
                return function.build(self.graph, x, axis, *rest)
            if axis is not None and axis.integer("axis") != 0:
                raise misused_ragged(f"'{shown(bound['x'])}' takes only axis=0, since it")
            result = self._reduced(name, x, scope, flattened=axis is None)
            return (
                functions.with_ddof(result, x.counts * (1 if axis else math.prod(x.shape)), *rest) if rest else result
            )
        lower = self.lower if function.takes_text else self.number
        arguments = {key: lower(bound[key], scope) for key in function.parameters if key in bound}
        if name == "cholesky":
            self.record.factorised[bound["a"]] = arguments["a"].node
        result = function.build(self.graph, *map(arguments.get, function.parameters))
        return self.names.levels_of(arguments["x"], result) if name == "levels" else result

    def _density(self, name: str, tree: ast.Call, scope: Scope) -> Item:
        bound = bind(tree, name, ("dist", "x"))
        if len(bound) < 2:
            raise InputError(f"{name}(dist, x) needs a distribution and a value")
        return self.draft(bound["dist"], scope).evaluate(name, self.number(bound["x"], scope))


def _are_complements(a: ast.expr, b: ast.expr) -> bool:
    pairs = ((a, b), (b, a))
    return any(ast.dump(ast.BinOp(ast.Constant(1), ast.Sub(), one)) == ast.dump(other) for one, other in pairs)
