"""How the density depends on some parameters, read from its structure alone: the basis of conjugacy.

An expression's *form* is the monomials in x that it may be a sum of, with coefficients that do not depend on x.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from mhcli.arrays import Array
from mhcli.graph.graph import Graph
from mhcli.graph.nodes import Node, slots, walk
from mhcli.graph.passes.split_terms import is_validity_check
from mhcli.graph.stages import Assign, Opaque, PythonCall, Recurrence, Reduce, Stage, Term


class Monomial(NamedTuple):
    """x**power * (1 - x)**complement, or else a log, or else something that has no name here."""

    power: float = 0
    complement: float = 0
    special: Literal["", "log", "log_complement", "other"] = ""


ONE, X, X_SQUARED = Monomial(), Monomial(1), Monomial(2)
LOG, LOG_COMPLEMENT, OTHER = Monomial(special="log"), Monomial(special="log_complement"), Monomial(special="other")
# "scalar": x is one number. "polynomial": any of several. "separate": any of several, which must never be multiplied.
Mode = Literal["scalar", "polynomial", "separate"]
_MOST_MONOMIALS, _MOST_ROUNDS = 8, 8


@dataclass(frozen=True)
class Form:
    monomials: frozenset[Monomial]
    # Whether just one of the monomials is present at a time, as in a choice between branches.
    single: bool = True
    # What it equals exactly wherever it depends on x, if that is known.
    exact: Literal["x", "-x", "1-x", "x-1"] | None = None

    @property
    def is_constant(self) -> bool:
        return self.monomials == {ONE}


CONSTANT, OPAQUE = Form(frozenset({ONE})), Form(frozenset({OTHER}), False)


def _form(monomials: Iterable[Monomial], single: bool) -> Form:
    found = frozenset(monomials)
    return OPAQUE if OTHER in found or len(found) > _MOST_MONOMIALS else Form(found, single)


def either(forms: Iterable[Form]) -> Form:
    forms = list(forms)
    joined = _form((each for form in forms for each in form.monomials), all(form.single for form in forms))
    exact = {form.exact for form in forms if not form.is_constant}
    return replace(joined, exact=exact.pop()) if len(exact) == 1 and joined != OPAQUE else joined


class MonomialAnalysis:
    """The forms of stages' results, in each unit's own row of `table`."""

    def __init__(self, graph: Graph, table: Array, mode: Mode, lower: float = -np.inf, upper: float = np.inf) -> None:
        """x lies between `lower` and `upper`."""
        self.mode, self.units, self.positive, self.below_one = mode, len(table), lower >= 0, upper <= 1
        self.owner = np.full(graph.size, -1)
        self.owner[table] = np.arange(len(table))[:, None]
        self._x = Form(frozenset({X}), mode != "polynomial", "x" if mode == "scalar" else None)
        self._forms, self._form_of = [CONSTANT], np.zeros(graph.size, np.int64)

    def terms(self, steps: Sequence[Stage]) -> Iterator[tuple[Term, Form]]:
        for stage in steps:
            if not isinstance(stage, Term):
                self.learn(stage)
            elif stage.role not in ("constraint", "guard"):
                form = either([CONSTANT, *(self.of(part) for part in stage.parts if not is_validity_check(part))])
                if not form.is_constant:
                    yield stage, form

    def learn(self, stage: Stage) -> bool:
        """Record a stage's form, and say whether that is news."""
        if isinstance(stage, Recurrence):
            for _ in range(_MOST_ROUNDS):
                if not sum(self.learn(member.stage) for member in stage.members):
                    return True
            form = OPAQUE
        elif isinstance(stage, Opaque):
            form = self._matrix(stage)
        else:
            assert isinstance(stage, Assign | Reduce)
            form = self.of(stage.expr)
            if isinstance(stage, Reduce) and not form.is_constant:
                form = self._sum([form, form]) if stage.op == "sum" else OPAQUE
        if form not in self._forms:
            self._forms.append(form)
        written, number = stage.writes[1], self._forms.index(form)
        news = bool((self._form_of[written] != number).any())
        self._form_of[written] = number
        return news

    def of(self, expr: Node) -> Form:
        """Rows differ in which of their leaves are x, so each pattern of leaves is analysed by itself."""
        nodes = walk(expr)
        leaves = [node for node in nodes if node.op == "slot" and (self.owner[node.table] >= 0).any()]
        owners = np.stack(np.broadcast_arrays(np.zeros(1, np.int64), *(self.owner[leaf.table] for leaf in leaves)))[1:]
        patterns: set[tuple[bool, ...]] = set()
        if self.units > 1 or (owners < 0).all(axis=0).any():
            patterns.add((False,) * len(leaves))
        for anchor in owners:
            same = (owners == anchor)[:, anchor >= 0]
            while same.size:
                patterns.add(tuple(same[:, 0].tolist()))
                same = same[:, (same != same[:, :1]).any(axis=0)]
        fixed = {node: self._read(node) for node in nodes if node.op == "slot" or node.choices}
        return either(
            self._evaluate(nodes, fixed | {leaf: self._x for leaf, is_x in zip(leaves, pattern, strict=True) if is_x})
            for pattern in patterns
        )

    def _computed(self, table: Array) -> Form:
        return either(self._forms[i] for i in np.flatnonzero(np.bincount(self._form_of[table].ravel())))

    def _any_of(self, table: Array) -> Form:
        own = self.owner[table] >= 0
        if own.all() and self.units == 1:
            return self._x
        return either([self._computed(table), self._x]) if own.any() else self._computed(table)

    def _read(self, node: Node) -> Form:
        if node.choices:
            return self._any_of(node.choices.table) if node.choices.of_slots else CONSTANT
        return self._computed(node.table)

    def _evaluate(self, nodes: list[Node], forms: dict[Node, Form]) -> Form:
        for node in nodes:
            args = [forms[arg] for arg in node.args]
            if node.op == "restated":
                forms[node] = args[0]
            elif all(arg.is_constant for arg in args):
                forms.setdefault(node, CONSTANT)
            else:
                forms[node] = OPAQUE if node.choices or OPAQUE in args else self._apply(node, *args)
        return forms[nodes[-1]]

    def _apply(self, node: Node, a: Form, *rest: Form) -> Form:
        b = rest[0] if rest else CONSTANT
        match node.op:
            case "sub" if node.args[0].equals(1) and b.exact in ("x", "1-x"):
                flipped = Monomial(0, 1) if b.exact == "x" else X
                return Form(frozenset({flipped} | (b.monomials & {ONE})), True, "1-x" if b.exact == "x" else "x")
            case "add" | "sub":
                return self._sum([a, b])
            case "neg":
                return replace(a, exact="-x" if a.exact == "x" else "x-1" if a.exact == "1-x" else None)
            case "mul" | "weigh":
                return self._product(a, b)
            case "div":
                return self._product(a, self._power(b, -1))
            case "square":
                return self._power(a, 2) if a.single else self._product(a, a)
            case "sqrt":
                return self._power(a, 0.5)
            case "power" if node.args[1].is_data and not node.args[1].varies:
                return self._power(a, float(node.args[1].table))
            case "log":
                return self._log(a)
            case "log1p" if a.exact in ("-x", "x-1"):
                return _form({ONE, LOG_COMPLEMENT if a.exact == "-x" else LOG}, False)
            case "where" if a.is_constant:
                return either(rest)
        return OPAQUE

    def _sum(self, forms: list[Form]) -> Form:
        monomials = {each for form in forms for each in form.monomials}
        return _form(monomials, len(monomials) == 1 and self.mode == "scalar")

    def _product(self, a: Form, b: Form) -> Form:
        if self.mode == "separate" and not a.is_constant and not b.is_constant:
            return OPAQUE

        def times(m: Monomial, n: Monomial) -> Monomial:
            if m.special or n.special:
                return m if n == ONE else n if m == ONE else OTHER
            return Monomial(m.power + n.power, m.complement + n.complement)

        return _form((times(m, n) for m in a.monomials for n in b.monomials), a.single and b.single)

    def _power(self, a: Form, exponent: float) -> Form:
        if a.is_constant:
            return a
        if not a.single or any(m.special for m in a.monomials):
            return OPAQUE
        raised = {m: Monomial(m.power * exponent, m.complement * exponent) for m in a.monomials}
        # The root of what may be negative is undefined, and that of its even power is an absolute value.
        if not float(exponent).is_integer() and any(map(self._may_be_negative, [*raised, *raised.values()])):
            return OPAQUE
        return _form(raised.values(), True)

    def _may_be_negative(self, m: Monomial) -> bool:
        return bool((m.power % 2 and not self.positive) or (m.complement % 2 and not self.below_one))

    def _log(self, a: Form) -> Form:
        if not a.single or any(m.special for m in a.monomials):
            return OPAQUE
        logs = [LOG for m in a.monomials if m.power] + [LOG_COMPLEMENT for m in a.monomials if m.complement]
        return _form({ONE, *logs}, not logs)

    def _matrix(self, stage: Opaque) -> Form:
        matrix, *right = (self._any_of(table) for table in stage.inputs)
        if all(form.is_constant for form in (matrix, *right)):
            return CONSTANT
        degree = None if isinstance(stage, PythonCall) else stage.operation.degree
        # A matrix of which every element has the same monomial is that monomial times a constant matrix.
        is_multiple = matrix.single and len(matrix.monomials) == 1 and (matrix.is_constant or self.mode == "scalar")
        if degree is None or not is_multiple:
            return OPAQUE
        factor = self._log(matrix) if degree == "log" else self._power(matrix, degree)
        return self._product(factor, self._sum(right * 2)) if right else factor


def expanded(forms: Iterable[Form]) -> set[Monomial]:
    """All their monomials but the constant, with integer powers of 1 - x multiplied out."""
    found: set[Monomial] = reduce(set.union, (set(form.monomials) for form in forms), set())
    binomials = {m for m in found if m.complement > 0 and float(m.complement).is_integer()}
    return (found - binomials | {Monomial(m.power + k) for m in binomials for k in range(int(m.complement) + 1)}) - {
        ONE
    }


def matrix_power(graph: Graph, matrix: Node, table: Array) -> int:
    """1 if the matrices are multiples of the block's own, -1 if of their inverses, and 0 if neither."""
    args = [arg.with_shape(matrix.shape) for arg in matrix.args]
    if matrix.op in ("mul", "div"):
        for inner, scalar in [args] if matrix.op == "div" else [args, args[::-1]]:
            if scalar.is_constant_along_last(2) and not graph.depends_on(scalar, table):
                return matrix_power(graph, inner, table)
        return 0
    if matrix.choices and matrix.choices.of_slots and args[1].is_constant_along_last(2):
        starts = args[0].array.astype(np.int64)[..., None, :, :]
        found = matrix.choices.table[starts + matrix.choices.offsets[:, None, None]]
    elif matrix.op == "slot":
        found = matrix.array
    else:
        return 0
    rows = found.reshape(-1, table.shape[1]) if found.shape[-1] ** 2 == table.shape[1] else np.zeros((1, 1), int)
    mine = np.isin(rows, table).any(axis=1)
    if mine.any():
        return int(all(any(np.array_equal(row, own) for own in table) for row in np.unique(rows[mine], axis=0)))
    written = graph.writer_of(found)
    if written is None or not isinstance(stage := written[0], Opaque) or stage.op != "solve":
        return 0
    is_inverse = np.array_equal(stage.out[written[1][..., 0, 0]], found) and _is_identity(graph, stage.inputs[1])
    return -matrix_power(graph, slots(stage.inputs[0]), table) if is_inverse else 0


def _is_identity(graph: Graph, table: Array) -> bool:
    written = graph.writer_of(table)
    if written is None or not isinstance(stage := written[0], Assign) or not stage.expr.is_data:
        return False
    return bool((stage.expr.array[written[1]] == np.eye(table.shape[-1])).all())
