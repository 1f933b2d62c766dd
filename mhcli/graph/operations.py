"""Every elementwise operation: its NumPy form, its compiled form, its derivatives and its rough cost."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from mhcli.jit import batches, maths, special
from mhcli.jit.special import numpy_forms
from mhcli.jit.values import Operand, Value, clamp, floor, fma, maximum, minimum, sqrt, where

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


def _by_difference(function: Callable[..., Value], arguments: Sequence[Value], position: int, share: Value) -> Value:
    """A central difference, for the shape arguments of the incomplete functions: no closed form exists."""
    high, low = (arguments[position] * (1 + sign * share) for sign in (1, -1))
    ahead, behind = (function(*arguments[:position], end, *arguments[position + 1 :]) for end in (high, low))
    return (ahead - behind) / (high - low)


def _step_share(log_tail: Value, shape: Value) -> Value:
    """The step that balances rounding against curvature. A large shape narrows the centre, but not the far tails."""
    return clamp(1e-5 * sqrt(1 - log_tail) * maths.power(shape, -1 / 3), 2.0**-50, 1e-5)


def _incomplete_gamma(function: Callable[..., Value], sign: int) -> Partials:
    def partials(y: Value, a: Value, x: Value) -> Sequence[Operand]:
        return _by_difference(function, (a, x), 0, _step_share(y, a)), sign * special.gamma_tail_slope(y, a, x)

    return partials


def _incomplete_beta(y: Value, a: Value, b: Value, logit: Value) -> Sequence[Operand]:
    share = _step_share(y, minimum(a, b))
    by_shape = (_by_difference(special.log_betainc, (a, b, logit), i, share) for i in (0, 1))
    return *by_shape, special.beta_tail_slope(y, a, b, logit)


def _power_partials(y: Value, base: Value, exponent: Value) -> Sequence[tuple[Value, Value]]:
    at_zero = base.eq(0) & exponent.eq(1)
    return (where(at_zero, 1.0, y), exponent / where(at_zero, 1.0, base)), (y, maths.log(base))


def _log1p_square_partials(_: Value, x: Value) -> Sequence[Operand]:
    ordinary = abs(x) < maths.SQUARABLE
    return (where(ordinary, x + x, 2.0) / where(ordinary, fma(x, x, 1.0), x),)


def _log_poisson_partials(_: Value, a: Value, excess: Value, log_mean: Value) -> Sequence[Operand | None]:
    """The excess only restates the mean, so the log takes all of that derivative."""
    return special.log_poisson_slope(a, excess, log_mean), None, -excess


def _lbeta_partials(_: Value, a: Value, b: Value) -> Sequence[Operand]:
    both = special.digamma(a + b)
    return special.lbeta_slope(a, b, both), special.lbeta_slope(b, a, both)


def _logaddexp_partials(_: Value, a: Value, b: Value) -> Sequence[Operand]:
    smaller = maths.expit(-abs(a - b))
    return where(a < b, smaller, 1 - smaller), where(a < b, 1 - smaller, smaller)


def _arctan2_partials(_: Value, y: Value, x: Value) -> Sequence[Operand]:
    """Written so that no square overflows."""
    return 1 / fma(y, y / x, x), -1 / fma(x, x / y, y)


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
    "round": Operation(np.rint, maths.round_to_even, None, "int", cost=4),
    "constant": Operation(lambda x: x, lambda x: x, None, "same", cost=0),
    # A condition that seldom holds: the first branch of a `where` on it is computed only when it does.
    "rarely": Operation(lambda c: c, lambda c: c.to("bool"), None, "bool", cost=0),
    # Two forms of one function. Structure is read from the first, and only the second is computed.
    "restated": Operation(lambda *forms: forms[-1], lambda x: x, lambda y, x: (1,), cost=0),
    "exp": Operation(np.exp, maths.exp, lambda y, x: (y,), cost=18),
    "log": Operation(np.log, maths.log, lambda y, x: (1 / x,), cost=22),
    "log1p": Operation(np.log1p, maths.log1p, lambda y, x: (1 / (1 + x),), cost=28),
    "log1p_square": Operation(numpy_forms.log1p_square, maths.log1p_square, _log1p_square_partials, cost=30),
    "expm1": Operation(np.expm1, maths.expm1, lambda y, x: (maths.exp(x),), cost=25),
    "sin": Operation(np.sin, maths.sin, lambda y, x: (maths.cos(x),), cost=30),
    "cos": Operation(np.cos, maths.cos, lambda y, x: (-maths.sin(x),), cost=30),
    "tan": Operation(np.tan, maths.tan, lambda y, x: (1 + y * y,), cost=40),
    "arctan2": Operation(np.arctan2, maths.arctan2, _arctan2_partials, cost=40),
    "tanh": Operation(np.tanh, maths.tanh, lambda y, x: (1 - y * y,), cost=30),
    "logit": Operation(numpy_forms.logit, maths.logit, lambda y, x: (1 / (x * (1 - x)),), cost=35),
    "expit": Operation(numpy_forms.expit, maths.expit, lambda y, x: (y * (1 - y),), cost=25),
    "softplus": Operation(numpy_forms.softplus, maths.softplus, lambda y, x: (maths.expit(x),), cost=35),
    # What is left of softplus once a `RowSum` has taken its log out. It keeps softplus's derivative.
    "ramp": Operation(lambda x: np.maximum(x, 0), lambda x: maximum(x, 0.0), lambda y, x: (maths.expit(x),)),
    "log1mexp": Operation(numpy_forms.log1mexp, maths.log1mexp, lambda y, x: (-1 / maths.expm1(-x),), cost=70),
    "logaddexp": Operation(np.logaddexp, maths.logaddexp, _logaddexp_partials, cost=40),
    "lgamma": Operation(numpy_forms.lgamma, special.lgamma, lambda y, x: (special.digamma(x),), cost=90),
    "lbeta": Operation(numpy_forms.lbeta, special.lbeta, _lbeta_partials, cost=250),
    "log_poisson": Operation(numpy_forms.log_poisson, special.log_poisson, _log_poisson_partials, cost=150),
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
    "log_i0e": Operation(
        batches.elementwise(special.log_i0e, 1, 300),
        special.log_i0e,
        lambda y, x: (special.log_i0e_slope(x),),
        cost=300,
    ),
    "log_skew_ndtr": Operation(
        batches.elementwise(special.log_skew_ndtr, 2, 4000), special.log_skew_ndtr, special.skew_tail_slopes, cost=4000
    ),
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
