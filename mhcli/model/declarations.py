"""Statements in any order to variables and factors. A name is worked out when it is first needed."""

import ast
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from mhcli.arrays import Array, Shape
from mhcli.errors import InputError, suggest
from mhcli.graph.graph import ZERO_SLOT, Graph
from mhcli.graph.interpreter import constant_value
from mhcli.graph.nodes import Node, data, slots, walk, where
from mhcli.graph.schedule import CycleError
from mhcli.language.data_names import Columns
from mhcli.language.distribution_calls import Draft, is_discrete
from mhcli.language.inlining import OwnFunctions
from mhcli.language.lowering import CONSTANTS, Extra, Lowering
from mhcli.language.parser import Statement, located, quoted_column
from mhcli.language.record import Record
from mhcli.language.shapes import Part, fitted_right, joined_parts, layout
from mhcli.language.values import Item, Labels, element_name, numbered_from
from mhcli.model import responses
from mhcli.model.factors import (
    censoring_note,
    conditioning_factors,
    impute,
    prior_factor,
    with_named_column,
    written_factor,
)
from mhcli.model.variables import Factor, Variable

# A longer definition is computed into slots, not copied into each place that uses it.
_INLINED_NODES = 120


class _NotYet(Exception):
    """A variable was needed while its own shape was still being worked out."""


class Declarations:
    def __init__(
        self,
        graph: Graph,
        statements: Sequence[Statement],
        columns: Columns,
        extras: Mapping[str, Extra],
        functions: OwnFunctions,
    ) -> None:
        self.graph, self.statements, self.columns, self.extras = graph, statements, columns, extras
        self.first_index = max((each.first_index for each in statements), default=0)
        self.not_numeric = columns.not_numeric
        self.as_given, self.as_text, self.functions = columns.as_given, columns.as_text, functions
        self.wants_labels, self.levels_of = columns.wants_labels, columns.levels_of
        self.notes, self.warnings = columns.notes, columns.warnings
        self.variables: dict[str, Variable] = {}
        self.factors: list[Factor] = []
        self.record = Record()
        self._items: dict[str, Item] = {}
        self._open: list[str] = []
        self._waiting: list[tuple[Part, Array]] = []
        self.about: dict[str, list[Statement]] = defaultdict(list)
        self._observed: dict[Statement, None] = {}
        self._aliases: dict[str, str] = {}
        self._imputed: set[str] = set()
        self._defined = {each.name for each in statements if each.kind == "define"}
        self.read_by_others = {name for each in statements for name in each.names_read() if name != each.name}
        for statement in statements:
            if statement.left is not None:
                with located(statement.place, statement.text):
                    self._classify(statement)
        for statement in self._observed:
            if key := self._key_observed_by(statement):
                with located(statement.place, statement.text):
                    for remark in responses.prepare(statement, key, columns):
                        (self.warnings if remark.is_warning else self.notes).append(remark.text)

    def lowering(self, statement: Statement) -> Lowering:
        return Lowering(self.graph, self, statement.place, statement.text, self.extras, self.record)

    def _classify(self, statement: Statement) -> None:
        name = statement.name
        if name is None or with_named_column(statement).name != name:
            if statement.kind == "define":
                raise InputError("the data cannot be changed", hint="Define a variable with a name of its own.")
            self._observed[statement] = None
        elif name in self._defined:
            if self.columns.exact(name) and name not in self.about:
                self.notes.append(f"The definition of '{name}' hides the data's '{name}'.")
            self.about[name].append(statement)
        elif self._names_data(name):
            self._observed[statement] = None
        else:
            self.about[name].append(statement)

    def _names_data(self, name: str) -> bool:
        """For the left of ~, where a name that is only like a column's may be a parameter's."""
        if self._column_for(name, lenient=False):
            return True
        if self.first_index:
            return False
        key = self.columns.dotted(name) if name in self.read_by_others else self.columns.alike(name)
        if key is None or ("." in key and not self._may_observe_dotted(key)):
            return False
        self._alias(name, key)
        return True

    def _may_observe_dotted(self, key: str) -> bool:
        """A target that writes data["a.b"] tells it from a_b, and text cannot be observed."""
        values = self.columns.source.values.get(key)
        trees = (tree for each in self.statements for tree in (each.left, each.right, *each.clauses) if tree)
        is_quoted = any(quoted_column(node) == key for tree in trees for node in ast.walk(tree))
        return values is not None and values.dtype.kind != "U" and not is_quoted

    def is_observation(self, statement: Statement) -> bool:
        return statement in self._observed

    def key_of(self, name: str) -> str | None:
        """The data that a name stands for, if it does."""
        return None if name in self.about else self._column_for(name, lenient=False)

    def _key_observed_by(self, statement: Statement) -> str | None:
        quoted = with_named_column(statement).name
        return quoted if quoted != statement.name else statement.name and self.key_of(statement.name)

    def _column_for(self, name: str, lenient: bool) -> str | None:
        if key := self.columns.exact(name) or self._aliases.get(name):
            return key
        if self.first_index:
            # BUGS tells n from N.
            return self.columns.underscored(name)
        if lenient and (key := self.columns.alike(name)):
            self._alias(name, key)
        return key

    def _alias(self, name: str, key: str) -> None:
        self._aliases[name] = key
        self.notes.append(f"'{name}' is taken to be the data's '{key}'.")

    def resolve_all(self) -> None:
        for name in list(self.about):
            first = self.about[name][0]
            with located(first.place, first.text):
                self.variable(name)
        self._finish_waiting()
        for statement in self.statements:
            with located(statement.place, statement.text):
                if statement in self._observed:
                    self._observe(statement)
                elif statement.left is None:
                    self.factors += written_factor(statement, self.lowering(statement))
        order = {name: i for i, name in reversed(list(enumerate(each.name for each in self.statements)))}
        self.variables = dict(sorted(self.variables.items(), key=lambda pair: order.get(pair[0], len(order))))

    def _observe(self, statement: Statement) -> None:
        try:
            factors = conditioning_factors(statement, self.lowering(statement), self._imputed, self.columns.levels)
        except InputError as error:
            # With no variables in its distribution, it is written as a prior is.
            key = self.key_of(statement.name or "")
            if error.hint or key is None or statement.names_read() or statement.name not in self.read_by_others:
                raise
            hint = f"'{statement.name}' is the data's '{key}'. If it is meant as a parameter, rename it."
            raise InputError(error.message, error.place, hint) from None
        self.factors += factors
        self.notes += filter(None, map(censoring_note, factors))

    def has(self, name: str) -> bool:
        return name in self.about or bool(self.columns.exact(name))

    def missing_value(self, column: str, position: int) -> InputError:
        error, shape = self.columns.missing_value(column, position), self.columns.source.values[column].shape
        if not self.first_index:
            return error
        element = element_name(column, shape, numbered_from(self.first_index, shape), position)
        return InputError(f"{element} is missing in the data ({error.place})", hint=error.hint)

    def has_labels(self, name: str) -> bool:
        """Whether any axis is indexed by label. Under the conventions of BUGS, results number all the others too."""
        return name in self._items and any(each is not None for each in self._items[name].labels)

    def variable(self, name: str, imputing: bool = True) -> Item:
        if name in self._items:
            return self._items[name]
        if name in self.about:
            if name in self._open:
                raise _NotYet(name)
            self._open.append(name)
            try:
                self._declare(name)
            finally:
                self._open.pop()
            return self._items[name]
        if name in CONSTANTS and not self.columns.exact(name):
            return Item.of(CONSTANTS[name])
        if key := self._column_for(name, lenient=True):
            return self.column(key, imputing)
        hint = suggest(name, [*self.about, *self.columns.keys]) or "Declare it with ~ or =, or give it in the data."
        raise InputError(f"'{name}' is not defined", hint=hint)

    def column(self, name: str, imputing: bool = True) -> Item:
        """Without `imputing`, its missing values may still be gaps."""
        item = self.columns.item(name)
        if imputing and item.gaps is not None and name not in self._imputed and item.node.kind != "text":
            self._imputed.add(name)
            try:
                self._impute(name, item)
            except _NotYet:
                # The statement that observes it needs the variable that is asking, so it comes later.
                self._imputed.remove(name)
        return self.columns.item(name)

    def _impute(self, key: str, column: Item) -> None:
        parts = []
        for statement in [with_named_column(each) for each in self._observed if self._key_observed_by(each) == key]:
            with located(statement.place, statement.text):
                parts.append(Part.begin(statement, self.lowering(statement)))
        if found := impute(self.graph, column, [part for part in parts if part.scope.rows]):
            self.columns.used[key], variable = found
            self.variables[variable.name] = variable
            count = int((variable.free != ZERO_SLOT).sum())
            values = "1 missing value, sampled as a parameter"
            values = values if count == 1 else f"{count:,} missing values, sampled as parameters"
            self.notes.append(f"'{variable.name}' has {values}.")

    def _declare(self, name: str) -> None:
        statements = self.about[name]
        definitions = [each for each in statements if each.kind == "define"]
        if definitions:
            # A ~ on what is defined observes it. With shape=, it was meant to declare, and is found to overlap.
            defined_at_once = any(not each.is_indexed and not each.clauses for each in definitions)
            for each in statements:
                if each.kind == "sample" and (defined_at_once or not (each.is_indexed or _gives_shape(each))):
                    self._observed[each] = None
            statements = [each for each in statements if each not in self._observed]
        parts = self._begin(name, statements)
        if not parts:
            self._register(name, Item.of(np.zeros(0)))
            return
        is_entire_variable = len(parts) == 1 and not parts[0].indices
        right = parts[0].right
        if is_entire_variable and isinstance(right, Item) and parts[0].scope.rows == 1:
            if not right.node.is_data:
                node = right.node if len(walk(right.node)) <= _INLINED_NODES else self.graph.stored(right.node)
                right = replace(right, node=node, column=None)
            self._register(name, right)
            return
        shape, labels = layout(parts)
        if is_entire_variable and isinstance(right, Draft):
            labels = right.labels
        positions, undeclared = self._cover(name, parts, shape, labels)
        items = [part.right for part in positions if isinstance(part.right, Item)]
        is_one_formula = len(items) == 1 and undeclared is None
        if len(items) == len(positions) and (is_one_formula or all(item.node.is_data for item in items)):
            self._register(name, replace(Item.of(joined_parts(positions, shape), labels), undeclared=undeclared))
        else:
            self._give_slots(name, positions, shape, labels, undeclared)

    def _give_slots(
        self, name: str, positions: dict[Part, Array], shape: Shape, labels: Labels, undeclared: Array | None
    ) -> None:
        """The parts are lowered later, when all the variables that they may need have slots too."""
        parts = list(positions)
        table, free = self.graph.allocate(shape), np.full(math.prod(shape), ZERO_SLOT)
        for part in parts:
            self._waiting.append((part, table.ravel()[positions[part]]))
            if part.statement.kind == "sample":
                free[positions[part]] = table.ravel()[positions[part]]
        is_integer = all(_is_integer(part) for part in parts)
        if undeclared is not None:
            self.graph.assign(table[undeclared], math.nan)
        item = replace(Item.of(slots(table, "int" if is_integer else "real"), labels), undeclared=undeclared)
        self._register(name, item, free.reshape(shape))
        if self._is_data(name, set()) and not any(self._is_data(each, set()) for each in self._open[:-1]):
            self._fold_constants()

    def _begin(self, name: str, statements: list[Statement]) -> list[Part]:
        """Lower what can be lowered before the variable has a shape."""
        parts, blocked = [], None
        for statement in statements:
            with located(statement.place, statement.text):
                try:
                    part = Part.begin(statement, self.lowering(statement)).by_element()
                    if part.scope.rows:
                        parts.append(part)
                        part.lower_right()
                except _NotYet as error:
                    begun = bool(parts) and parts[-1].statement is statement
                    if begun and statement.is_indexed:
                        blocked = error
                    elif error.args[0] != name:
                        raise
                    else:
                        hint = "Only elements may depend on earlier ones, as in 's[t] = f(s[t - 1]) for t in ...'."
                        raise InputError(f"'{name}' depends on itself", hint=hint) from None
        if blocked is None or blocked.args[0] == name or any(part.right is not None for part in parts):
            return parts
        if all(each.is_indexed for each in self.about[blocked.args[0]]):
            # The outer variable may know its shape from another statement, and then so will this one.
            raise blocked
        return parts

    def _cover(
        self, name: str, parts: list[Part], shape: Shape, labels: Labels
    ) -> tuple[dict[Part, Array], Array | None]:
        """The elements that each part declares, and any that none does. A ~ on defined elements observes them."""
        numbered = Item.of(np.arange(math.prod(shape)).reshape(shape), labels)
        counts, positions = np.zeros(math.prod(shape), np.int64), {}
        defined = counts > 0
        for part in sorted(parts, key=lambda each: each.statement.kind == "sample"):
            with located(part.statement.place, part.statement.text):
                chosen = part.select(numbered)
                if part.statement.kind == "sample" and defined[chosen].all() and chosen.size:
                    self._observed[part.statement] = None
                    continue
                positions[part] = chosen
                counts += np.bincount(chosen.ravel(), minlength=len(counts))
                defined = counts > 0 if part.statement.kind == "define" else defined
                if (counts > 1).any():
                    twice = element_name(
                        name, shape, numbered_from(self.first_index, shape, labels), int(np.argmax(counts > 1))
                    )
                    hint = None if part.indices else "A variable in a loop needs the loop's index on the left."
                    raise InputError(f"{twice} is declared twice", hint=hint if part.scope.rows > 1 else None)
        if not counts.all() and not self.first_index:
            gap, first = int(np.argmin(counts)), parts[0].statement
            hint = "Indices start at 0." if gap == 0 and all(each is None for each in labels) else None
            with located(first.place, first.text):
                raise InputError(f"{element_name(name, shape, labels, gap)} is never declared", hint=hint)
        return positions, None if counts.all() else (counts == 0).reshape(shape)

    def _register(self, name: str, item: Item, free: Array | None = None) -> None:
        self._items[name] = item
        role: Literal["parameter", "definition", "constant"] = "constant" if item.node.is_data else "definition"
        if free is None:
            free = np.broadcast_to(ZERO_SLOT, item.shape)
        elif (free != ZERO_SLOT).any():
            role = "parameter"
        value, labels = item.node[0], numbered_from(self.first_index, item.shape, item.axis_labels)
        if item.undeclared is not None:
            value = where(item.undeclared, math.nan, value) if value.is_data else value.with_kind("real")
        self.variables[name] = Variable(name, role, value, labels, free)

    def _finish_waiting(self) -> None:
        while self._waiting:
            part, table = self._waiting.pop(0)
            with located(part.statement.place, part.statement.text):
                right = part.lower_right()
                if isinstance(right, Draft):
                    self.factors.append(prior_factor(part, right, table))
                else:
                    self.graph.assign(table, fitted_right(part, table.shape))

    def _is_data(self, name: str, seen: set[str]) -> bool:
        if name not in self.about or name in seen:
            return True
        seen.add(name)
        statements = [each for each in self.about[name] if each not in self._observed]
        return all(each.kind == "define" for each in statements) and all(
            self._is_data(other, seen) for each in statements for other in each.names_read()
        )

    def _fold_constants(self) -> None:
        """Turn recurrences on data alone into data."""
        others = [entry for entry in self._waiting if not self._is_data(entry[0].statement.name or "", set())]
        self._waiting = [entry for entry in self._waiting if all(entry is not other for other in others)]
        self._finish_waiting()
        self._waiting += others
        for name, item in list(self._items.items()):
            if not item.node.is_data and self._is_data(name, set()) and not self._depends_on_missing(item.node):
                try:
                    values = constant_value(self.graph, item.node)
                except CycleError:
                    raise InputError(f"elements of '{name}' are computed from themselves") from None
                self._register(name, replace(item, node=data(values)))

    def _depends_on_missing(self, node: Node) -> bool:
        tables = [each.free.ravel() for each in self.variables.values() if each.role == "missing"]
        return bool(tables) and self.graph.depends_on(node, np.concatenate(tables))


def _gives_shape(statement: Statement) -> bool:
    call = statement.right
    return isinstance(call, ast.Call) and any(keyword.arg == "shape" for keyword in call.keywords)


def _is_integer(part: Part) -> bool:
    if isinstance(part.right, Draft):
        return part.right.build(len(part.right.batch)).is_integer
    if part.right is None:
        return part.statement.kind == "sample" and is_discrete(part.statement.right)
    return part.right.node.is_integer
