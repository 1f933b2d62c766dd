"""Quantiles of a density that is only a formula, by adding up its mass from the left."""

import math
from collections.abc import Callable

from mhcli.jit import maths
from mhcli.jit.code import Code
from mhcli.jit.memory import Vector
from mhcli.jit.values import Value, floor, fma, maximum, minimum, real_intrinsic, sqrt, where
from mhcli.numerics.formula import Formula

# Cells are laid out in asinh(x), as far as this.
_REACH = 80.0
# A cell is halved while it may hold this mass and its log density is not straight, or its share of the error is large.
_NEGLIGIBLE, _BEND, _ERROR = 1e-9, 0.2, 2e-4
_MOST_CELLS, _MOST_COUNTS = 5000, 1_000_000
# A sum of probabilities ends once so many falling terms in a row have added less than this share.
_SPENT, _SPENT_SHARE = 8, 1e-13
# About how many evaluations a quantile takes.
EVALUATIONS = 300
# With its derivative.
LogDensity = Callable[[Value], tuple[Value, Value]]


def quantile_and_mass(formula: Formula, is_discrete: bool, given: Vector) -> Vector:
    """`given` is a share of the mass, the two ends, and the formula's inputs. Where it is undefined, there is no mass.

    The quantile is NaN if the mass is 0 or has no end.
    """
    code = given.code
    share, lower, upper, *inputs = (given[i] for i in range(given.size))

    def log_density(x: Value) -> tuple[Value, Value]:
        (value,), (slopes,) = formula.evaluate([x, *inputs], () if is_discrete else (0,))
        return where(value < math.inf, value, -math.inf), slopes.get(0, code.real(0.0))

    wanted, result = code.variable(math.inf), code.vector(2)
    for turn in code.loop(2):
        point, mass = (_summed if is_discrete else _integrated)(code, log_density, lower, upper, wanted.value)
        with code.when(turn.eq(0)):
            result[1], wanted.value = mass, where(mass < math.inf, share * mass, 0.0)
        result[0] = where(wanted.value > 0, minimum(maximum(point, lower), upper), math.nan)
    return result


def _summed(code: Code, log_mass: LogDensity, lower: Value, upper: Value, wanted: Value) -> tuple[Value, Value]:
    """The count at which the sum reaches what is wanted, or ends; and the sum, which is infinite if it did neither."""
    first = -floor(-lower)
    count, total, before, spent = (code.variable(each) for each in (first - 1.0, 0.0, 0.0, 0.0))

    def is_unfinished() -> Value:
        return (total.value < wanted) & (count.value + 1.0 <= upper) & (spent.value < _SPENT)

    with code.while_(lambda: is_unfinished() & (count.value - first < _MOST_COUNTS)):
        count.value += 1.0
        mass = maths.exp(log_mass(count.value)[0])
        total.value += mass
        is_spent = (mass < _SPENT_SHARE * total.value) & (mass <= before.value)
        spent.value, before.value = where(is_spent, spent.value + 1.0, 0.0), mass
    return count.value, where(is_unfinished(), math.inf, total.value)


def _asinh(x: Value) -> Value:
    size = minimum(abs(x), math.sinh(_REACH))
    return real_intrinsic("copysign", maths.log1p(size + size * size / (1.0 + sqrt(fma(size, size, 1.0)))), x)


def _sinh(w: Value) -> tuple[Value, Value]:
    """With its derivative."""
    less_one = maths.expm1(abs(w))
    x = 0.5 * (less_one + less_one / (less_one + 1.0))
    return real_intrinsic("copysign", x, w), x + 1.0 / (less_one + 1.0)


def _slant(left: Value, right: Value) -> Value:
    """How much a log density rises over a cell. At an edge of the support it counts as level."""
    return where(abs(right - left) < math.inf, right - left, 0.0)


def _highest_between(left: tuple[Value, Value], right: tuple[Value, Value], width: Value) -> Value:
    """A peak between two points may be of any height. Next to an edge of the support, the tangent is believed."""
    (a, slope_a), (b, slope_b) = left, right
    has_peak = ((slope_a > 0) & ((slope_b < 0) | (b < a))) | ((slope_b < 0) & (a < b))
    at_edge = where(a < b, fma(maximum(-slope_b, 0.0), width, b), fma(maximum(slope_a, 0.0), width, a))
    return where(minimum(a, b) > -math.inf, where(has_peak, math.inf, -math.inf), at_edge)


def _mass(left: Value, right: Value, width: Value) -> Value:
    """Under a log density that is straight between these ends."""
    fall = -maximum(abs(_slant(left, right)), 1e-30)
    return width * maths.exp(maximum(left, right)) * (maths.expm1(fall) / fall)


def _integrated(code: Code, log_density: LogDensity, lower: Value, upper: Value, wanted: Value) -> tuple[Value, Value]:
    def at(w: Value) -> tuple[Value, Value]:
        x, stretch = _sinh(w)
        value, slope = log_density(x)
        return value + maths.log_ordinary(stretch), fma(slope, stretch, x / stretch)

    first, last = _asinh(lower), _asinh(upper)
    start, left, slope, following, total = (code.variable(each) for each in (first, *at(first), 0.25, 0.0))
    point, count = code.variable(math.nan), code.variable(0, wide=False)
    with code.while_(lambda: (start.value < last) & (total.value < wanted) & (count.value < _MOST_CELLS)):
        shortest = maximum(2.0**-50 * abs(start.value), 1e-300)
        width = minimum(maximum(following.value, shortest), last - start.value)
        points = (left.value, slope.value), at(fma(width, 0.5, start.value)), at(start.value + width)
        logs = [value for value, _ in points]
        highest, bend = maximum(maximum(logs[0], logs[1]), logs[2]), logs[0] + logs[2] - 2.0 * logs[1]
        peaks = [_highest_between(points[k], points[k + 1], 0.5 * width) for k in range(2)]
        most = width * maths.exp(maximum(maximum(*peaks), highest))
        is_fine = (abs(bend) < _BEND) & (abs(bend) * width * maths.exp(highest) < _ERROR * maximum(total.value, 1.0))
        is_fine &= (most < math.inf) | (abs(logs[2] - logs[0]) < 1)
        is_fine |= (most < _NEGLIGIBLE) | (width <= shortest)
        following.value, count.value = 0.5 * width, count.value + 1
        with code.masked(is_fine):
            factor = 0.5 * width * where(abs(bend) < _BEND, 1.0 - bend / 12.0, 1.0)
            halves = [_mass(logs[k], logs[k + 1], factor) for k in range(2)]
            rest, total.value = wanted - total.value, total.value + halves[0] + halves[1]
            with code.when(total.value >= wanted):
                is_first = rest < halves[0]
                share = where(is_first, rest / halves[0], (rest - halves[0]) / halves[1])
                slant = _slant(where(is_first, logs[0], logs[1]), where(is_first, logs[1], logs[2]))
                within = where(slant.eq(0), share, maths.log1p(share * maths.expm1(minimum(slant, 700.0))) / slant)
                point.value = _sinh(fma(0.5 * width, minimum(within, 1.0) + (~is_first), start.value))[0]
            start.value, (left.value, slope.value) = start.value + width, points[2]
            # Where it is undefined, nothing tells how far its support is.
            blind = maximum(0.25, 0.125 * abs(start.value))
            following.value = where(highest > -math.inf, 2.0 * width, minimum(2.0 * width, blind))
    return point.value, where(count.value < _MOST_CELLS, total.value, math.inf)
