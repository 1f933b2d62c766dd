"""Definitions lowered to a graph whose inputs are stored draws."""

import ast
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.derivation.indexing import ElementIndexer, is_run_from_one, typed
from mhcli.draws import Draws
from mhcli.errors import InputError, suggest
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, slots
from mhcli.language.data_names import Columns
from mhcli.language.inlining import OwnFunctions
from mhcli.language.lowering import CONSTANTS, Extra, Lowering
from mhcli.language.parser import Statement
from mhcli.language.shapes import Part
from mhcli.language.subscripts import Indexer, Position
from mhcli.language.values import Item, Scope
from mhcli.model.declarations import Declarations
from mhcli.text import first_few


@dataclass(frozen=True)
class Context:
    """What definitions may read. `stored` leads from an identifier to a variable of the draws."""

    draws: Draws
    stored: Mapping[str, str]
    # The parameters that the run did not store.
    dropped: frozenset[str]
    # The statements that come from the run's spec, and are right as they stand.
    inherited: frozenset[Statement]


class Namespace(Declarations):
    def __init__(
        self,
        statements: Sequence[Statement],
        columns: Columns,
        extras: Mapping[str, Extra],
        functions: OwnFunctions,
        context: Context,
    ) -> None:
        self.context = context
        # The slots of each stored variable that is read.
        self.inputs: dict[str, Array] = {}
        # The arrays that are indexed by position, each with whether a slice has an end; what each statement compares.
        self.by_position: list[tuple[str, bool]] = []
        self.compared: list[tuple[str, Node]] = []
        super().__init__(Graph(), statements, columns, extras, functions)

    def lowering(self, statement: Statement) -> Lowering:
        kind = _Lowering if statement in self.context.inherited else _WatchedLowering
        return kind(self.graph, self, statement.place, statement.text, self.extras, self.record)

    def has(self, name: str) -> bool:
        return name in self.context.stored or super().has(name)

    def variable(self, name: str, imputing: bool = True) -> Item:
        stored = self.context.stored
        if name in stored and name not in self._items:
            self._items[name] = self._input(stored[name])
        if name in self.context.dropped:
            raise InputError(f"this needs '{name}', which the run did not store", hint="Add it to 'keep'.")
        if not (self.has(name) or name in CONSTANTS or self.columns.alike(name)):
            known = [*stored.values(), *self.about, *self.columns.keys]
            hint = suggest(name, known) or f"The draws have {first_few(list(stored.values()), 10)}."
            raise InputError(f"'{name}' is not in the draws, and is not defined", hint=hint)
        return super().variable(name, imputing)

    def _input(self, name: str) -> Item:
        array = self.context.draws.variables[name]
        self.inputs[name] = table = self.graph.allocate(tuple(array.shape[2:]))
        labels = tuple(None if axis is None else typed(axis) for axis in self.context.draws.labels.get(name, ()))
        if self.first_index:
            labels = tuple(None if is_run_from_one(axis) else axis for axis in labels)
        return Item.of(slots(table, "real" if np.dtype(array.dtype).kind == "f" else "int"), labels)

    def _is_data(self, name: str, seen: set[str]) -> bool:
        return name not in self.context.stored and super()._is_data(name, seen)

    def _begin(self, name: str, statements: list[Statement]) -> list[Part]:
        """Indices on the left that do not run from the first become labels, so that no element is left over."""
        parts = super()._begin(name, statements)
        for axis in range(min((len(part.indices) for part in parts), default=0)):
            indices = [index for part in parts if isinstance(index := part.indices[axis], Position)]
            if len(indices) < len(parts) or any(each.item.node.kind == "bool" for each in indices):
                continue
            tables = [(each.written or each.item).node.table.ravel() for each in indices]
            if len({each.dtype.kind == "U" for each in tables}) > 1:
                continue
            used = np.unique(np.concatenate(tables))
            is_positional = used.dtype.kind != "U" and (used <= np.arange(len(used)) + self.first_index).all()
            if used.size and not is_positional and all(each.item.levels is None for each in indices):
                for part, index in zip(parts, indices, strict=True):
                    part.indices[axis] = replace(index, item=replace(index.item, levels=used))
        return parts

    def undeclared(self, name: str) -> Array | None:
        return self._items[name].undeclared

    def remarks(self) -> list[str]:
        """On what a reader of the definitions could take another way."""
        found, labels = [], {name: self._items[alias].labels for alias, name in self._read().items()}
        from_one = [name for name, axes in labels.items() if any(map(is_run_from_one, axes))]
        for what, has_end in dict.fromkeys(self.by_position):
            if self.first_index and has_end and "spec" not in self.context.draws.meta:
                found.append(f"The slice of {what} includes its end, as in Stan and BUGS.")
            elif from_one and not self.first_index:
                found.append(f"'{from_one[0]}' counts from 1, but {what} counts from 0: its [1] is its second element.")
        nodes = [node for each in self.statements for tree in each.trees for node in ast.walk(tree)]
        indexed = {node.value for node in nodes if isinstance(node, ast.Subscript)}
        whole = {
            self.context.stored.get(each.id) for each in nodes if isinstance(each, ast.Name) and each not in indexed
        }
        for name, axes in labels.items() if self.first_index else ():
            if name in whole and any(axis is not None for axis in axes) and "spec" not in self.context.draws.meta:
                count = math.prod(self.inputs[name].shape)
                found.append(
                    f"The draws have only part of '{name}', so the whole of it means those {count:,} elements."
                )
        return list(dict.fromkeys(found))

    def _read(self) -> dict[str, str]:
        return {alias: name for alias, name in self.context.stored.items() if name in self.inputs}


class _Lowering(Lowering):
    names: Namespace

    def indexer(self, scope: Scope, what: str) -> Indexer:
        guard = super().indexer(scope, what).guard
        return ElementIndexer(self.graph, scope, what, guard, self.first_index, on_position=self._on_position)

    def _on_position(self, what: str, has_end: bool) -> None:
        pass


class _WatchedLowering(_Lowering):
    def _on_position(self, what: str, has_end: bool) -> None:
        self.names.by_position.append((what, has_end))

    def _compare(self, tree: ast.Compare, scope: Scope) -> Item:
        """A comparison with NaN is false, which would hide the NaN."""
        item = super()._compare(tree, scope)
        pending = [item.node] if scope.active.equals(1) else []
        while pending:
            if (node := pending.pop()).op == "and":
                pending += node.args
            else:
                self.names.compared += [(self.text, each) for each in node.args if not each.is_data]
        return item
