"""A sweep as code: the forward pass, which sums the terms, and the reverse pass, which finds their gradient."""

import math
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mhcli.arrays import Array
from mhcli.codegen.calls import reverse_opaque, run_opaque
from mhcli.codegen.expression import Frame, Level
from mhcli.codegen.products import Product, Update
from mhcli.codegen.row_sums import RowSum
from mhcli.codegen.rows_in_lanes import goes_across, sum_across
from mhcli.codegen.singularities import finite_slots
from mhcli.codegen.tables import int_at, rows_of, span
from mhcli.graph.dependencies import Sweep
from mhcli.graph.graph import FAULT_SLOT
from mhcli.graph.interpreter import SEARCH_STEPS
from mhcli.graph.nodes import Node, walk
from mhcli.graph.operations import OPERATIONS
from mhcli.graph.passes.rolling import rolled
from mhcli.graph.passes.sufficient_statistics import factored
from mhcli.graph.stages import (
    EMPTY,
    PAIRWISE,
    Assign,
    Opaque,
    Piece,
    PythonCall,
    Recurrence,
    Reduce,
    Search,
    Stage,
    Term,
    calls_python,
)
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, Value, finite_or_zero, maximum, where

_SMALL_FORMULA = 16
_FEWEST_TO_PART, _PART = 64, 16
_SUMMED = ("prior", "likelihood", "adjustment", "guard")
_INFINITY_BITS = 0x7FF << 52


@dataclass
class Linkage:
    """What the sweeps of one program share: room in `scratch` for a copy of the state, and the users' functions."""

    adjoint_start: int
    saved_start: int
    size: int = 0
    functions: list[PythonCall] = field(default_factory=list)
    # Whether the chains are too few to keep all lanes and cores busy, so that long sums should put rows in the lanes.
    few_chains: bool = False

    def adjoint(self, code: Code) -> Vector:
        return code.scratch.part(self.adjoint_start).disposable()

    def saved(self, code: Code) -> Vector:
        return code.scratch.part(self.saved_start).disposable()


class Pass:
    """One run through a sweep, for one unit. `inverse_temperature` is the power of the tempered terms."""

    def __init__(
        self, code: Code, linkage: Linkage, sweep: Sweep, unit: Operand, inverse_temperature: Operand = 1.0
    ) -> None:
        self.code, self.linkage, self.sweep, self.unit = code, linkage, rolled(sweep), unit
        self.adjoint, self.inverse_temperature = linkage.adjoint(code), inverse_temperature

    def forward(self, differentiate: bool = False) -> dict[str, Value]:
        """Compute the slots and sum the terms of each role. The prior's sum is -inf at an impossible state.

        With `differentiate`, the terms also add their derivatives to the adjoints, which must have been cleared.
        """
        code = self.code
        totals, possible = (
            self._forward(self.sweep.pieces, differentiate) if not self._parts else self._in_parts(differentiate)
        )
        fault = totals.pop("guard")
        if any(term.role == "guard" for term in self.sweep.terms):
            known = code.state[FAULT_SLOT]
            counts = possible & known.eq(0) & totals["prior"].ne(-math.inf)
            code.state[FAULT_SLOT] = where(counts, fault, known)
            possible &= fault.eq(0)
        if not possible.constant:
            totals = {
                role: where(possible, total, -math.inf if role == "prior" else 0.0) for role, total in totals.items()
            }
        return totals

    def _forward(self, pieces: list[Piece], differentiate: bool) -> tuple[dict[str, Value], Value]:
        code = self.code
        totals: dict[str, Value] = {role: code.real(0.0) for role in _SUMMED}
        possible = code.value(True, wide=True)
        for piece in pieces:
            stage = piece.stage
            if isinstance(stage, PythonCall):
                with code.when(possible):
                    self._run(piece, reverse=False)
            elif not isinstance(stage, Term):
                self._run(piece, reverse=False)
            elif stage.role == "constraint":
                possible &= self._fold_term(piece, True, lambda so_far, row: so_far & row.to("bool"))
            elif stage.role == "guard":
                totals["guard"] = maximum(totals["guard"], self._fold_term(piece, 0.0, maximum))
            else:
                seed = (self.inverse_temperature if stage.role == "likelihood" else 1.0) if differentiate else None
                totals[stage.role] += self._sum(piece, stage, seed)
        return totals, possible

    def reverse(self) -> None:
        """Carry the adjoints of computed slots back to the slots that they were computed from."""
        if not self._parts:
            self._reverse(self.sweep.pieces)
        for part in reversed(self._parts):
            self._apart(partial(Pass._reverse, pieces=part))

    def _reverse(self, pieces: list[Piece]) -> list[Value]:
        for piece in reversed(pieces):
            if not isinstance(piece.stage, Term):
                self._run(piece, reverse=True)
        return []

    @cached_property
    def _parts(self) -> list[list[Piece]]:
        """Of a long sweep, for a function each, since LLVM takes more than linear time over one; else none."""
        stages = [piece.stage for piece in self.sweep.pieces]
        if len(stages) < _FEWEST_TO_PART or calls_python(stages):
            return []
        return [self.sweep.pieces[first : first + _PART] for first in range(0, len(stages), _PART)]

    def _apart(self, write: Callable[["Pass"], list[Value]]) -> list[Value]:
        def body(code: Code, unit: Value, inverse_temperature: Value) -> list[Value]:
            inner = copy(self)
            inner._finite = self._finite
            inner.code, inner.adjoint, inner.inverse_temperature = code, self.linkage.adjoint(code), inverse_temperature
            inner.unit = unit if isinstance(self.unit, Value) else self.unit
            return write(inner)

        arguments = [self.code.value(each) for each in (self.unit, self.inverse_temperature)]
        return self.code.module.call(self.code, body, body, arguments, "apart")

    def _in_parts(self, differentiate: bool) -> tuple[dict[str, Value], Value]:
        def flattened(inner: Pass, pieces: list[Piece]) -> list[Value]:
            totals, possible = inner._forward(pieces, differentiate)
            return [possible, *totals.values()]

        totals, possible = self._forward([], differentiate)
        for part in self._parts:
            is_possible, *found = self._apart(partial(flattened, pieces=part))
            possible &= is_possible
            for role, value in zip(_SUMMED, found, strict=True):
                totals[role] = maximum(totals[role], value) if role == "guard" else totals[role] + value
        return totals, possible

    @cached_property
    def _finite(self) -> Array:
        return finite_slots(self.sweep)

    def _frame(self, stage: Stage, starts: Array | None, reverse: bool, volatile: Array | None = None) -> Frame | None:
        if not isinstance(stage, Assign | Reduce | Term) or isinstance(stage, Search):
            return None
        frame = Frame(self.code, stage.expr, None if isinstance(stage, Reduce) else starts, volatile)
        if reverse:
            frame.differentiate(self.sweep.changed, self._finite, isinstance(stage, Term))
        frame.evaluate(Level.FIXED)
        return frame

    def _rows(self, piece: Piece, frame: Frame | None, reverse: bool) -> Iterator[Operand]:
        """The unit's rows, between the work of the frame's outer levels."""
        small = frame is not None and len(frame.nodes) <= _SMALL_FORMULA and not isinstance(piece.stage, Reduce)
        if frame is None:
            yield from rows_of(self.code, piece, self.unit, small)
            return
        frame.evaluate(Level.UNIT, self.unit)
        yield from rows_of(self.code, piece, self.unit, small, frame.slots_by_row)
        if reverse:
            with self.code.when(self._has_rows(piece)):
                frame.backward(Level.UNIT, self.adjoint)
                frame.backward(Level.FIXED, self.adjoint)

    def _has_rows(self, piece: Piece) -> Value:
        count = 1 if piece.starts is None else int_at(self.code, np.minimum(np.diff(piece.starts), 1), self.unit)
        return self.code.value(count) > 0

    def _sum(self, piece: Piece, term: Term, seed: Operand | None) -> Value:
        if (condition := shared_rare_condition(term)) is None:
            return self._sum_rows(piece, term, seed)
        frame, total = Frame(self.code, condition), self.code.variable(0.0)
        frame.evaluate(Level.FIXED)
        with self.code.when(frame.value):
            total.value = self._sum_rows(piece, term, seed)
        return total.value

    def _sum_rows(self, piece: Piece, term: Term, seed: Operand | None) -> Value:
        if self.linkage.few_chains and piece.starts is None and goes_across(term.expr):
            return sum_across(self.code, term.expr, self.sweep.changed, self._finite, self.adjoint, seed)
        total = RowSum(self.code, term.expr, term.rows / (1 if piece.starts is None else self.sweep.units))
        for frame in self._term_rows(Piece(replace(term, parts=(total.expr,)), piece.starts), seed):
            total.add(frame)
        return total.total()

    def _fold_term(self, piece: Piece, empty: float, fold: Callable[[Value, Value], Value]) -> Value:
        total = self.code.variable(empty)
        for frame in self._term_rows(piece):
            total.value = fold(total.value, frame.value)
        return total.value

    def _term_rows(self, piece: Piece, seed: Operand | None = None) -> Iterator[Frame]:
        frame = self._frame(piece.stage, piece.starts, seed is not None)
        assert frame is not None
        for row in self._rows(piece, frame, seed is not None):
            frame.evaluate(Level.ROW, row)
            yield frame
            if seed is not None:
                frame.backward(Level.ROW, self.adjoint, seed)

    def _run(self, piece: Piece, reverse: bool) -> None:
        if isinstance(piece.stage, Recurrence):
            self._recur(piece, piece.stage, reverse)
            return
        if isinstance(piece.stage, Update):
            if reverse:
                piece.stage.reverse(self.unit, self.adjoint)
            else:
                piece.stage.forward(self.code, self.unit, self.linkage.saved(self.code))
            return
        if isinstance(piece.stage, Reduce) and piece.starts is None and (product := Product.of(piece.stage)):
            if reverse:
                product.reverse(self.adjoint)
            else:
                product.forward(self.code)
            return
        frame = self._frame(piece.stage, piece.starts, reverse)
        for row in self._rows(piece, frame, reverse):
            self._row(piece.stage, frame, row, reverse)

    def _recur(self, piece: Piece, stage: Recurrence, reverse: bool) -> None:
        code = self.code
        volatile = np.zeros(len(self.sweep.changed), bool)
        for member in stage.members:
            volatile[member.stage.writes[1]] = True
        frames = [(member, self._frame(member.stage, None, reverse, volatile)) for member in stage.members]
        for strand in rows_of(code, piece, self.unit, write_out=False):
            first, count = int_at(code, stage.first, strand), int_at(code, stage.count, strand)
            for step in code.loop(count):
                level = code.safe(first + (count - 1 - step if reverse else step))
                for member, frame in frames:
                    assert member.starts is not None
                    for row in span(code, member.starts, level, write_out=False):
                        self._row(member.stage, frame, row, reverse)
        if reverse:
            for _, frame in frames:
                if frame is not None:
                    frame.backward(Level.FIXED, self.adjoint)

    def _row(self, stage: Stage, frame: Frame | None, row: Operand, reverse: bool) -> None:
        code = self.code
        if isinstance(stage, Opaque):
            if reverse:
                reverse_opaque(code, stage, row, self.adjoint)
            else:
                run_opaque(code, stage, row, self.linkage.functions)
            return
        out = int_at(code, stage.out, row)
        if isinstance(stage, Search):
            self._search(stage, row, out)
            return
        assert frame is not None
        if isinstance(stage, Reduce):
            self._reduce(stage, frame, row, out, reverse)
            return
        frame.evaluate(Level.ROW, row)
        if reverse:
            frame.backward(Level.ROW, self.adjoint, self.adjoint[out])
        else:
            code.state[out] = frame.value

    def _reduce(self, stage: Reduce, frame: Frame, row: Operand, out: Operand, reverse: bool) -> None:
        code = self.code
        first, count = int_at(code, stage.first, row), int_at(code, stage.count, row)
        if not reverse:
            total = code.variable(EMPTY[stage.op])
            for inner in code.loop(count):
                frame.evaluate(Level.ROW, code.safe(first + inner))
                total.value = OPERATIONS[PAIRWISE[stage.op]].compiled(total.value, frame.value.to("real"))
            code.state[out] = total.value
            return
        seed, result = code.variable(self.adjoint[out]), code.state[out]
        if stage.op == "prod":
            zeros, nonzero = self._product_apart_from_zeros(frame, first, count)
        for inner in code.loop(count):
            frame.evaluate(Level.ROW, code.safe(first + inner))
            share, value = seed.value, code.real(frame.value)
            if stage.op == "max":
                # Only the first of several equal largest elements gets the seed.
                share = where(value.eq(result), share, 0.0)
                seed.value -= share
            elif stage.op == "prod":
                others_vanish = zeros > value.eq(0).to("real")
                share = where(others_vanish, 0.0, share * finite_or_zero(nonzero / where(value.eq(0), 1.0, value)))
            frame.backward(Level.ROW, self.adjoint, share)

    def _product_apart_from_zeros(self, frame: Frame, first: Operand, count: Operand) -> tuple[Value, Value]:
        """How many factors are zero, and the product of the rest."""
        zeros, product = self.code.variable(0.0), self.code.variable(1.0)
        for inner in self.code.loop(count):
            frame.evaluate(Level.ROW, self.code.safe(first + inner))
            value = self.code.real(frame.value)
            zeros.value += value.eq(0).to("real")
            product.value *= where(value.eq(0), 1.0, value)
        return zeros.value, product.value

    def _search(self, stage: Search, row: Operand, out: Operand) -> None:
        """Bisect the doubles themselves, which are in the order of their bits."""
        code = self.code

        def as_double(rank: Value) -> Value:
            return where(rank < 0, -(-rank).bits_as("real"), rank.bits_as("real"))

        def at_row(frame: Frame) -> Value:
            frame.evaluate(Level.FIXED)
            frame.evaluate(Level.ROW, row)
            return frame.value

        start = code.real(at_row(Frame(code, stage.start)))
        code.state[out] = start
        with code.when(start.is_nan()):
            low, high = code.variable(-_INFINITY_BITS), code.variable(_INFINITY_BITS)
            for _ in code.loop(SEARCH_STEPS):
                middle = low.value + ((high.value - low.value) >> 1)
                code.state[out] = as_double(middle)
                reached = at_row(Frame(code, stage.expr))
                low.value, high.value = where(reached, low.value, middle), where(reached, middle, high.value)
            code.state[out] = as_double(high.value)


def shared_rare_condition(term: Term) -> Node | None:
    """A condition that is the same in all rows, and without which they are all 0."""
    if not term.expr.varies or not any(node.is_rare for node in walk(term.expr, computed=True)):
        return None
    conditions = (each.args[0] for each in factored(term.expr)[1] if each.is_rare)
    return next((each for each in conditions if not each.varies), None)


def sweep_cost(sweep: Sweep) -> float:
    """Roughly how many multiply-adds one unit's forward pass takes."""
    return sum(_cost(piece.stage) / (1 if piece.starts is None else sweep.units) for piece in sweep.pieces)


def _cost(stage: Stage) -> float:
    if isinstance(stage, Recurrence):
        starts = stage.members[0].starts
        assert starts is not None
        levels = len(starts) - 1
        return sum(_cost(member.stage) + 10 * levels for member in stage.members) * int(stage.count.sum()) / levels
    if isinstance(stage, PythonCall):
        return stage.rows * 1e6
    if isinstance(stage, Opaque):
        return stage.rows * (stage.operation.cost(*(table.shape[1:] for table in stage.inputs)) + 50.0)
    assert isinstance(stage, Assign | Reduce | Term)
    if isinstance(stage, Term) and shared_rare_condition(stage) is not None:
        return 1.0
    rows = int(stage.count.sum()) if isinstance(stage, Reduce) else stage.rows
    if isinstance(stage, Update):
        return stage.rows * (1 + len(stage.columns) / (len(stage.starts) - 1))
    if isinstance(stage, Reduce) and Product.of(stage):
        return rows / 2
    nodes = walk(stage.expr, computed=True)
    costs = ((OPERATIONS[node.op].cost if node.op in OPERATIONS else 1, node.varies) for node in nodes)
    return rows + sum(cost * (rows if varies else 1) for cost, varies in costs)
