"""Every elementwise operation: its NumPy form, its compiled form, its derivatives and its rough cost."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mhcli.jit import maths, special
from mhcli.jit.special import numpy_forms
from mhcli.jit.values import Operand, Value, floor, maximum, minimum, sqrt, where

# Takes the result and then the arguments; gives one partial derivative an argument. A pair is two factors, whose
# product could overflow where the gradient does not.
Partials = Callable[..., Sequence[Operand | tuple[Value, Value] | None]]


@dataclass(frozen=True)
class Operation:
    numpy: Callable[..., Any]
    compiled: Callable[..., Value]
    partials: Partials | None = None
    # "same" is an integer where all the arguments are.
    result: Literal["real", "int", "bool", "same"] = "real"
    # In multiply-adds.
    cost: float = 1


def _by_difference(function: Callable[..., Value], arguments: Sequence[Value], position: int) -> Value:
    """A central difference, for the shape arguments of the incomplete functions: no closed form exists."""
    at = arguments[position]
    step = 1e-5 * minimum(at, sqrt(at))
    ahead, behind = ([*arguments[:position], at + sign * step, *arguments[position + 1 :]] for sign in (1, -1))
    return (function(*ahead) - function(*behind)) / (2 * step)


def _incomplete_gamma(function: Callable[..., Value], sign: int) -> Partials:
    def partials(y: Value, a: Value, x: Value) -> Sequence[Operand]:
        return _by_difference(function, (a, x), 0), sign * maths.exp((a - 1) * maths.log(x) - x - special.lgamma(a) - y)

    return partials


def _incomplete_beta(y: Value, a: Value, b: Value, x: Value) -> Sequence[Operand]:
    log_density = (a - 1) * maths.log(x) + (b - 1) * maths.log1p(-x) - special.lbeta(a, b)
    return *(_by_difference(special.log_betainc, (a, b, x), i) for i in (0, 1)), maths.exp(log_density - y)


def _power_partials(y: Value, base: Value, exponent: Value) -> Sequence[tuple[Value, Value]]:
    at_zero = base.eq(0) & exponent.eq(1)
    return (where(at_zero, 1.0, y), exponent / where(at_zero, 1.0, base)), (y, maths.log(base))


def _lbeta_partials(_: Value, a: Value, b: Value) -> Sequence[Operand]:
    both = special.digamma(a + b)
    return special.digamma(a) - both, special.digamma(b) - both


def _bell(x: Value) -> Value:
    return maths.exp(-0.5 * x * x) * (1 / math.sqrt(2 * math.pi))


def _keeping_nan(choose: Callable[[Operand, Operand], Value]) -> Callable[[Value, Value], Value]:
    return lambda a, b: where(a.is_nan(), a, choose(a, b))


OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, operator.add, lambda y, a, b: (1, 1), "same"),
    "sub": Operation(np.subtract, operator.sub, lambda y, a, b: (1, -1), "same"),
    "mul": Operation(np.multiply, operator.mul, lambda y, a, b: (b, a), "same"),
    "div": Operation(np.divide, operator.truediv, lambda y, a, b: (1 / b, (1 / b, -y)), cost=5),
    # A product in which a zero weight silences an infinite or undefined factor, as in 0 * log(0).
    "weigh": Operation(
        lambda w, x: np.where(w == 0, 0.0, w * x), lambda w, x: where(w.eq(0), 0.0, w * x), lambda y, w, x: (x, w)
    ),
    "neg": Operation(np.negative, operator.neg, lambda y, x: (-1,), "same"),
    "abs": Operation(np.abs, abs, lambda y, x: (where(x < 0, -1.0, 1.0),), "same"),
    "square": Operation(np.square, lambda x: x * x, lambda y, x: (x + x,), "same"),
    "sqrt": Operation(np.sqrt, sqrt, lambda y, x: (0.5 / y,), cost=8),
    "power": Operation(np.power, maths.power, _power_partials, cost=60),
    "floor": Operation(np.floor, floor, None, "int"),
    "constant": Operation(lambda x: x, lambda x: x, None, "same", cost=0),
    "exp": Operation(np.exp, maths.exp, lambda y, x: (y,), cost=18),
    "log": Operation(np.log, maths.log, lambda y, x: (1 / x,), cost=22),
    "log1p": Operation(np.log1p, maths.log1p, lambda y, x: (1 / (1 + x),), cost=28),
    "expm1": Operation(np.expm1, maths.expm1, lambda y, x: (maths.exp(x),), cost=25),
    "sin": Operation(np.sin, maths.sin, lambda y, x: (maths.cos(x),), cost=30),
    "cos": Operation(np.cos, maths.cos, lambda y, x: (-maths.sin(x),), cost=30),
    "tan": Operation(np.tan, maths.tan, lambda y, x: (1 + y * y,), cost=40),
    "tanh": Operation(np.tanh, maths.tanh, lambda y, x: (1 - y * y,), cost=30),
    "logit": Operation(numpy_forms.logit, maths.logit, lambda y, x: (1 / (x * (1 - x)),), cost=35),
    "expit": Operation(numpy_forms.expit, maths.expit, lambda y, x: (y * (1 - y),), cost=25),
    "softplus": Operation(numpy_forms.softplus, maths.softplus, lambda y, x: (maths.expit(x),), cost=35),
    # What is left of softplus once a `RowSum` has taken its log out. It keeps softplus's derivative.
    "ramp": Operation(lambda x: np.maximum(x, 0), lambda x: maximum(x, 0.0), lambda y, x: (maths.expit(x),)),
    "log1mexp": Operation(numpy_forms.log1mexp, maths.log1mexp, lambda y, x: (-1 / maths.expm1(-x),), cost=70),
    "logaddexp": Operation(
        np.logaddexp,
        maths.logaddexp,
        lambda y, a, b: [where(x.eq(-math.inf), 0.0, maths.exp(x - y)) for x in (a, b)],
        cost=40,
    ),
    "lgamma": Operation(numpy_forms.lgamma, special.lgamma, lambda y, x: (special.digamma(x),), cost=90),
    "lbeta": Operation(numpy_forms.lbeta, special.lbeta, _lbeta_partials, cost=250),
    "erf": Operation(
        numpy_forms.erf, special.erf, lambda y, x: (maths.exp(-x * x) * (2 / math.sqrt(math.pi)),), cost=60
    ),
    "ndtr": Operation(numpy_forms.ndtr, special.ndtr, lambda y, x: (_bell(x),), cost=60),
    "log_ndtr": Operation(numpy_forms.log_ndtr, special.log_ndtr, lambda y, x: (special.mills(x),), cost=90),
    "ndtri_exp": Operation(numpy_forms.ndtri_exp, special.ndtri_exp, lambda y, x: (1 / special.mills(y),), cost=200),
    "log_gammainc": Operation(
        numpy_forms.log_gammainc, special.log_gammainc, _incomplete_gamma(special.log_gammainc, 1), cost=600
    ),
    "log_gammaincc": Operation(
        numpy_forms.log_gammaincc, special.log_gammaincc, _incomplete_gamma(special.log_gammaincc, -1), cost=600
    ),
    "log_betainc": Operation(numpy_forms.log_betainc, special.log_betainc, _incomplete_beta, cost=900),
    "minimum": Operation(np.minimum, _keeping_nan(minimum), lambda y, a, b: (a < b, ~(a < b)), "same"),
    "maximum": Operation(np.maximum, _keeping_nan(maximum), lambda y, a, b: (a > b, ~(a > b)), "same"),
    "where": Operation(np.where, where, lambda y, c, a, b: (None, c.to("bool"), ~c.to("bool")), "same"),
    "lt": Operation(np.less, operator.lt, None, "bool"),
    "le": Operation(np.less_equal, operator.le, None, "bool"),
    "eq": Operation(np.equal, Value.eq, None, "bool"),
    "ne": Operation(np.not_equal, Value.ne, None, "bool"),
    "and": Operation(np.logical_and, lambda a, b: a.to("bool") & b.to("bool"), None, "bool"),
    "or": Operation(np.logical_or, lambda a, b: a.to("bool") | b.to("bool"), None, "bool"),
    "not": Operation(np.logical_not, lambda a: ~a.to("bool"), None, "bool"),
}
