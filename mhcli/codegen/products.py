"""A matrix of data times a vector of slots, as in X @ b: several sums at once, so that none waits for its last term."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mhcli.arrays import Array
from mhcli.codegen.tables import int_at, span
from mhcli.graph.dependencies import Sweep
from mhcli.graph.stages import Piece, Reduce, distinct_pairs, join
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Operand, fma

_TOGETHER = 8


@dataclass(frozen=True)
class Product:
    matrix: Array
    vector: Array
    out: Array

    @staticmethod
    def of(stage: Reduce) -> "Product | None":
        return None if stage.product is None else Product(*stage.product, stage.out)

    def forward(self, code: Code) -> None:
        _multiply(self.matrix, code.state, self.vector, self.out, adds=False)

    def reverse(self, adjoint: Vector) -> None:
        _multiply(self.matrix.T, adjoint, self.out, self.vector, adds=True)


@dataclass(frozen=True, eq=False)
class Update(Reduce):
    """A product of which each unit changes a few factors. It adds their columns to what the visit found.

    The first unit computes it whole, so that rounding errors last no longer than one pass over the units.
    """

    whole: Product
    columns: Array
    starts: Array

    def forward(self, code: Code, unit: Operand, saved: Vector) -> None:
        product, is_first = self.whole, code.value(unit).eq(0)
        with code.when(is_first):
            product.forward(code)
        with code.when(~is_first):
            for row in code.loop(self.rows):
                code.state[int_at(code, self.out, row)] = saved[int_at(code, self.out, row)]
            for factor, numbers in self._columns(code, unit):
                change = code.state[factor] - saved[factor]
                for row in code.loop(self.rows):
                    place = int_at(code, self.out, row)
                    code.state[place] = fma(numbers[row], change, code.state[place])

    def reverse(self, unit: Operand, adjoint: Vector) -> None:
        code = adjoint.code
        for factor, numbers in self._columns(code, unit):
            total = code.variable(0.0)
            for row in code.loop(self.rows):
                total.value = fma(numbers[row], adjoint[int_at(code, self.out, row)], total.value)
            adjoint[factor] += total.value

    def _columns(self, code: Code, unit: Operand) -> Iterator[tuple[Operand, Vector]]:
        first = code.module.storage.reals.add(self.whole.matrix.T.ravel())
        for position in span(code, self.starts, unit, write_out=False):
            column = int_at(code, self.columns, position)
            yield int_at(code, self.whole.vector, column), code.reals.part(first + column * self.rows)


def with_updates(sweep: Sweep, sources: Array) -> Sweep:
    """A sweep of several units, for use within a visit, in which long products are updated and not computed anew."""
    units, altered, pieces = [np.repeat(np.arange(len(sources)), sources.shape[1])], [sources.ravel()], []
    by_all = np.zeros(len(sweep.changed), bool)
    for piece in sweep.pieces:
        stage, (rows, written) = piece.stage, piece.stage.writes
        product = Product.of(stage) if isinstance(stage, Reduce) and piece.starts is None else None
        if isinstance(stage, Reduce) and product is not None and not by_all[product.vector].any():
            pair, column = join(np.concatenate(altered), product.vector)
            unit, column = distinct_pairs(
                np.concatenate(units)[pair] * len(product.vector) + column, len(product.vector)
            )
            if len(column) * _TOGETHER < sweep.units * len(product.vector):
                starts = np.searchsorted(unit, np.arange(sweep.units + 1))
                stage = Update(stage.out, stage.op, stage.expr, stage.first, stage.count, product, column, starts)
        pieces.append(piece if stage is piece.stage else Piece(stage))
        if piece.starts is None:
            by_all[written] = True
        else:
            units.append(piece.groups_of(rows))
            altered.append(written)
    return replace(sweep, pieces=pieces)


def _multiply(matrix: Array, memory: Vector, read: Array, written: Array, adds: bool) -> None:
    code, (rows, columns) = memory.code, matrix.shape
    whole = rows - rows % _TOGETHER
    for first, last, width in ((0, whole, _TOGETHER), (whole, rows, rows - whole)):
        if first == last:
            continue
        # Groups by columns by rows, which is the order in which they are read.
        packed = matrix[first:last].reshape(-1, width, columns).swapaxes(1, 2)
        numbers = code.reals.part(code.module.storage.reals.add(packed.ravel()))
        for group in code.loop(len(packed)):
            sums = [code.variable(0.0) for _ in range(width)]
            for column in code.loop(columns):
                value, own = memory[int_at(code, read, column)], numbers.part((group * columns + column) * width)
                for k, total in enumerate(sums):
                    total.value = fma(own[k], value, total.value)
            for k, total in enumerate(sums):
                place = int_at(code, written[first:last], group * width + k)
                memory[place] = memory[place] + total.value if adds else total.value
