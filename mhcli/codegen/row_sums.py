"""The running sum of a term's rows.

A logistic likelihood sums softplus(x) = max(x, 0) + log(1 + exp(-|x|)). The logs are taken out as the log of one
product, which halves the work of a row.
"""

import numpy as np

from mhcli.codegen.expression import Frame
from mhcli.graph.nodes import Node, apply, data
from mhcli.graph.passes.sufficient_statistics import factored
from mhcli.jit import maths
from mhcli.jit.code import Code
from mhcli.jit.values import Value, fma, where

_FEWEST_ROWS, _MOST_REPEATS = 8, 8
# Each factor is between 0.8 and 2.5, so this many rows cannot overflow.
_ROWS_A_LOG = 64


class _Product:
    """Of (1 + exp(-|x|)) ** repeats, as a ratio. Its log counts `scale` times."""

    def __init__(self, code: Code, x: Node, repeats: Node, scale: float) -> None:
        self.code, self.x, self.repeats, self.scale = code, x, repeats, scale
        self._above, self._below = code.variable(1.0), code.variable(1.0)

    def include(self, frame: Frame, counted: Value) -> None:
        rise, below = maths.exp_as_ratio(-abs(self.code.real(frame.value_of(self.x))))
        above = fma(rise, 2.0**-maths.LIFT, below)

        def multiply() -> None:
            self._above.value *= where(counted, above, 1.0)
            self._below.value *= where(counted, below, 1.0)

        multiply()
        if self.repeats.varies:
            repeats = frame.value_of(self.repeats)
            left = self.code.variable(repeats, repeats.wide)
            with self.code.while_(lambda: left.value > 1):
                multiply()
                left.value -= 1

    def take_log(self) -> Value:
        logged = maths.log(self._above.value / self._below.value) * self.scale
        self._above.value = self._below.value = 1.0
        return logged


class RowSum:
    """`expr` is what the frame must evaluate. It has the gradient of the expression that was given."""

    def __init__(self, code: Code, expr: Node, rows: float) -> None:
        """`rows` is about how many will be added."""
        self.code, self._total = code, code.variable(0.0)
        self._products: list[_Product] = []
        self.expr = self._without_logs(expr) if rows >= _FEWEST_ROWS else expr
        self._pending = code.variable(0, wide=False)

    def _without_logs(self, node: Node) -> Node:
        if node.op == "add":
            found = len(self._products)
            first, second = (self._without_logs(arg.with_shape(node.shape)) for arg in node.args)
            return first + second if len(self._products) > found else node
        coefficient, factors = factored(node)
        if [factor.op for factor in factors] != ["softplus"] or not factors[0].varies:
            return node
        scale = float(coefficient[np.argmin(abs(coefficient))])
        repeats = coefficient / scale if 0 < abs(scale) < np.inf else np.zeros(1)
        if not np.isin(repeats, range(1, _MOST_REPEATS + 1)).all():
            return node
        product = _Product(self.code, factors[0].args[0], data(repeats).flat(), scale)
        self._products.append(product)
        return (product.repeats * apply("ramp", product.x) * scale).with_shape(node.shape)

    def add(self, frame: Frame, counted: Value | None = None) -> None:
        """The frame's current row, in the lanes where it is `counted`."""
        row = frame.value.to("real")
        self._total.value += row if counted is None else where(counted, row, 0.0)
        if not self._products:
            return
        for product in self._products:
            product.include(frame, self.code.value(True) if counted is None else counted)
        self._pending.value += 1
        with self.code.when(self._pending.value.eq(_ROWS_A_LOG)):
            self._pending.value = 0
            self.total()

    def total(self) -> Value:
        for product in self._products:
            self._total.value += product.take_log()
        return self._total.value
