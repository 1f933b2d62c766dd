"""What the data alone decides in a BUGS model. The language itself computes it, from the definitions that are fixed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.bugs.code import Line
from mhcli.bugs.expressions import Writer
from mhcli.bugs.functions import every_helper
from mhcli.bugs.symbols import Symbols
from mhcli.bugs.syntax import ONE, Call, Loop, Number, Reference, Relation, Tree, ends_of, names_in
from mhcli.errors import InputError, Place
from mhcli.graph.graph import Graph
from mhcli.language.data_names import Columns
from mhcli.language.distribution_calls import NAMES
from mhcli.language.inlining import OwnFunctions
from mhcli.language.lowering import BUILT_IN
from mhcli.language.parser import Statement, parse_statement
from mhcli.language.values import Scope
from mhcli.model.declarations import Declarations

_NOWHERE = Place("the model")


class Elements(NamedTuple):
    """A row of indices for each element, and the pass of the loops that it belongs to."""

    indices: Array
    passes: Array

    @property
    def keys(self) -> list[tuple[float, ...]]:
        return list(map(tuple, self.indices.tolist()))


class Facts:
    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self._scopes: dict[tuple[str, ...], Scope] = {}
        self._values: dict[tuple[object, ...], Array | None] = {}
        self._fixed = {name for name in symbols.relations if symbols.definitions(name)}
        self._fixed -= {name for name in self._fixed if name in symbols.data.values and self._has_data(name)}
        while True:
            self._drop_dependents()
            self._declare()
            # A ~ observes elements that are defined. On others it makes the variable partly random.
            stochastic = (each for name in self._fixed for each in symbols.stochastic(name))
            if not (random := {each.left.name for each in stochastic if self.values(each.left, each.loops) is None}):
                break
            self._fixed -= random

    def _has_data(self, name: str) -> bool:
        return not np.isnan(self.symbols.data.values[name]).all()

    def is_fixed(self, name: str) -> bool:
        """Data counts, though some of it be missing."""
        return name in self._fixed or (name in self.symbols.data.values and not self.symbols.definitions(name))

    def _drop_dependents(self) -> None:
        reads = {
            name: {n for each in self.symbols.definitions(name) for n in each.names_read()} for name in self._fixed
        }
        while random := {name for name in self._fixed if not all(map(self.is_fixed, reads[name]))}:
            self._fixed -= random

    def _definitions(self) -> Iterator[str]:
        for relation in self.symbols.program.relations:
            if not relation.is_stochastic and relation.left.name in self._fixed:
                writer = Writer(self.symbols, relation.loops)
                with suppress(InputError):  # It is reported in its turn.
                    yield Line(
                        writer.left(relation.left).text, "=", writer.code(relation.right).text, writer.clauses
                    ).text

    def _declare(self) -> None:
        texts, self._statements = list(self._definitions()), list[Statement]()
        self._functions = OwnFunctions(map(_parsed, every_helper()), BUILT_IN, (), NAMES)
        for text in ["_ = 0", *texts]:
            with suppress(InputError):
                self._statements.append(self._functions.in_statement(_parsed(text)))
        self._values.clear()
        self._begin()

    def _begin(self) -> None:
        self._scopes.clear()
        self._names = Declarations(Graph(), self._statements, Columns(self.symbols.data), {}, self._functions)

    def values(self, tree: Tree, loops: Sequence[Loop], reads_gaps: bool = True) -> Array | None:
        """With a row for each pass, or for each element if their lengths differ. What is missing is NaN."""
        counters = {loop.counter for loop in loops}
        if not all(name in counters or self.is_fixed(name) for name in names_in(tree)):
            return None
        writer = Writer(self.symbols, tuple(loops))
        try:
            return self.evaluated(writer.code(tree).text, writer.clauses, reads_gaps)
        except InputError:
            return None

    def known(self, tree: Tree, loops: Sequence[Loop]) -> Array | None:
        """The same, if it reads nothing that is missing."""
        values = self.values(tree, loops, reads_gaps=False)
        return None if values is None or np.isnan(values).any() else values

    def evaluated(self, text: str, clauses: Sequence[str], reads_gaps: bool = True) -> Array | None:
        if (key := (reads_gaps, text, *clauses)) not in self._values:
            try:
                self._values[key] = self._evaluated(text, tuple(clauses), reads_gaps)
            except InputError:
                # The declarations may have been left half made.
                self._values[key] = None
                self._begin()
        return self._values[key]

    def _evaluated(self, text: str, clauses: tuple[str, ...], reads_gaps: bool) -> Array | None:
        statement = self._functions.in_statement(_parsed(" ".join(["logp +=", text, *clauses])))
        lowering = self._names.lowering(statement)
        if clauses not in self._scopes:
            self._scopes[clauses] = lowering.enter(statement.clauses)
        if not (scope := replace(self._scopes[clauses], reads_gaps=reads_gaps)).rows:
            return np.zeros(0)
        item = lowering.number(statement.right, scope, may_be_ragged=True)
        rows = scope.rows if item.counts is None else int(item.counts.sum())
        return item.node.with_shape((rows, *item.shape)).array if item.node.is_data else None

    def given(self, tree: Reference, loops: Sequence[Loop]) -> Array | None:
        """What is observed of these elements, with NaN for the rest; or None if nothing of the variable is."""
        if tree.name not in self.symbols.data.values:
            return self.values(tree, loops)
        writer = Writer(self.symbols, tuple(loops))
        return (
            self.values(tree, loops)
            if tree.name in self._fixed
            else self.evaluated(writer.given(tree).text, writer.clauses)
        )

    def spelt_out(self, tree: Reference) -> Reference | None:
        """With a range for each index that is empty or left out, if the sizes can be told."""
        rank = Writer(self.symbols).rank_of(tree.name)
        indices = (tree.indices or (None,) * rank)[:rank]
        found = [index or self._whole_axis(tree.name, axis) for axis, index in enumerate(indices)]
        return None if None in found else Reference(tree.name, tuple(found))

    def _whole_axis(self, name: str, axis: int) -> Tree | None:
        sizes: list[float] = []
        if name in self.symbols.data.values:
            sizes += self.symbols.data.values[name].shape[axis : axis + 1]
        elif declared := self.symbols.program.dimensions.get(name, ())[axis : axis + 1]:
            return Call(":", (ONE, declared[0]))
        else:
            sizes += [size for each in self.symbols.relations[name] if (size := self._extent(each, axis))]
        return Call(":", (ONE, Number(f"{max(sizes):.0f}"))) if sizes else None

    def _extent(self, relation: Relation, axis: int) -> float | None:
        index = relation.left.indices[axis] if axis < len(relation.left.indices) else None
        if index is None and relation.is_stochastic and relation.distribution.name in ("ddirch", "ddirich"):
            index = Call("length", relation.distribution.arguments)
        values = None if index is None else self.known((ends_of(index) or [index])[-1], relation.loops)
        return None if values is None else float(values.max(initial=0))

    def elements(self, tree: Reference, loops: Sequence[Loop]) -> Elements | None:
        if (whole := self.spelt_out(tree)) is None:
            return None
        inner, indices = list(loops), []
        for axis, index in enumerate(filter(None, whole.indices)):
            if Writer(self.symbols, tuple(loops)).code(index).rank:
                inner.append(Loop(f"_{axis}", index))
            indices.append(Reference(f"_{axis}") if inner[len(loops) :] and inner[-1].counter == f"_{axis}" else index)
        columns = [self.known(each, inner) for each in (ONE, *(Reference(loop.counter) for loop in loops), *indices)]
        if any(each is None or each.ndim > 1 for each in columns):
            return None
        table = np.column_stack([each for each in columns if each is not None])
        is_new = np.r_[False, (np.diff(table[:, : 1 + len(loops)], axis=0) != 0).any(axis=1)]
        return Elements(table[:, 1 + len(loops) :], np.cumsum(is_new)[: len(table)])


def _parsed(text: str) -> Statement:
    return parse_statement(text, _NOWHERE, first_index=1)
