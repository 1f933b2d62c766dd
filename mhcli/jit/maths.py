"""The elementary functions, to a few ulp, from operations that every processor rounds alike. Results are wide.

Integers move in and out of reals through their bits, since AVX2 cannot convert 64-bit ones. Beyond 2**45,
the angle of a sine or cosine is off by a part in 2**104, far less than its own rounding.
"""

import math
import sys
from collections.abc import Sequence

from mhcli.jit import coefficients
from mhcli.jit.module import routine
from mhcli.jit.values import Operand, Value, floor, fma, maximum, minimum, real_intrinsic, where

LN2, LN2_REST = 0.6931471805599453, 2.3190468138462996e-17
SMALLEST_NORMAL = sys.float_info.min
# The square of anything smaller does not overflow.
SQUARABLE = 2.0**511
_BIAS = 1023
_ONE_BITS = _BIAS << 52
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
LIFT = 64  # Scaling by this power of two takes any subnormal number into the normal range.
# Adding this rounds a real to an integer, and leaves that number in the low bits.
ROUNDER = 1.5 * 2.0**52
# π / 2 as a sum, each part the rounding of what the earlier ones leave.
_RIGHT_ANGLE = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Estrin's scheme, whose chains of dependent steps are short. The constant term comes last, for accuracy."""
    terms: list[Operand] = list(coefficients[1:])
    power = x
    while len(terms) > 1:
        pairs = [fma(high, power, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms = [*pairs, *terms[2 * len(pairs) :]]
        if len(terms) > 1:
            power = power * power
    return fma(terms[0], x, coefficients[0])


def rational(x: Value, above: Sequence[float], below: Sequence[float]) -> Value:
    return polynomial(x, above) / polynomial(x, below)


def _split_exponent(x: Value, bias: int) -> tuple[Value, Value]:
    """x = n log(2) + r. Gives r, and an integer whose low bits are n + bias."""
    shifted = fma(x, 1 / LN2, ROUNDER + bias)
    n = shifted - (ROUNDER + bias)
    return fma(n, -LN2_REST, fma(n, -LN2, x)), shifted.bits_as("int")


def _power_of_two(biased: Value) -> Value:
    return (biased << 52).bits_as("real")


def _small_expm1(r: Value) -> Value:
    return fma(r * r, polynomial(r, coefficients.EXP), r)


def exp_of_sum(x: Value, rest: Value | None) -> Value:
    """exp(x + rest), where rest is the rounding error of x. It must be small even where x is not finite."""
    r, exponent = _split_exponent(minimum(710.0, maximum(-746.0, x)), 2 * _BIAS)
    # Two factors reach the subnormal numbers and infinity without a special case.
    half = exponent >> 1
    first = _power_of_two(half)
    return fma(_small_expm1(r if rest is None else r + rest), first, first) * _power_of_two(exponent - half)


@routine(inline=True)
def exp(x: Value) -> Value:
    return exp_of_sum(x, None)


@routine(inline=True)
def expm1(x: Value) -> Value:
    r, exponent = _split_exponent(minimum(710.0, maximum(-40.0, x)), _BIAS - 1)
    half_scale = _power_of_two(exponent)
    return where(abs(x) < 2.0**-54, x, 2.0 * fma(half_scale, _small_expm1(r), half_scale - 0.5))


def exp_as_ratio(x: Value, rest: Value | None = None) -> tuple[Value, Value]:
    """`exp_of_sum` for x <= 0, as above / (below * 2**LIFT): half the terms, for a caller that divides anyway."""
    r, exponent = _split_exponent(maximum(-746.0, x), _BIAS + LIFT)
    r = r if rest is None else r + rest
    square = r * r
    odd, even = polynomial(square, coefficients.HALF_TANH), polynomial(square, coefficients.HALF_TANH_BELOW)
    return fma(r, odd, even) * _power_of_two(exponent), fma(-r, odd, even)


def add_twice_atanh(s: Value, addend: Value) -> Value:
    """addend + log((1 + s) / (1 - s)) for |s| <= 1/3."""
    return fma(s, polynomial(s * s, coefficients.ATANH), addend)


@routine(inline=True)
def softplus(x: Value) -> Value:
    """log(1 + exp(x)), by log(1 + t) = 2 atanh(t / (2 + t)) at t = exp(-|x|)."""
    above, below = exp_as_ratio(-abs(x))
    s = above / fma(below, 2.0 ** (LIFT + 1), above)
    return add_twice_atanh(s, maximum(x, 0.0))


@routine(inline=True)
def expit(x: Value) -> Value:
    above, below = exp_as_ratio(-abs(x))
    below = below * 2.0**LIFT
    return where(x < 0, above, below) / (above + below)


@routine(inline=False)
def tanh(x: Value) -> Value:
    t = expm1(-2.0 * abs(x))
    return real_intrinsic("copysign", t / (t + 2.0), x)


def _split_mantissa(x: Value) -> tuple[Value, Value]:
    """x = 2**n (1 + f) with 1 + f between √½ and √2, for a positive normal x. Gives f and the integer n + _BIAS."""
    bits = x.bits_as("int") + (_ONE_BITS - _ROOT_HALF_BITS)
    return ((bits & (2**52 - 1)) + _ROOT_HALF_BITS).bits_as("real") - 1.0, bits >> 52


def _unbiased(exponent: Value, bias: Operand = _BIAS) -> Value:
    return (exponent | ((_BIAS + 52) << 52)).bits_as("real") - (2.0**52 + bias)


def _split_any(x: Value) -> tuple[Value, Value]:
    """Like `_split_mantissa`, but x may be subnormal, and n comes as a real."""
    subnormal = x < SMALLEST_NORMAL
    f, exponent = _split_mantissa(where(subnormal, x * 2.0**LIFT, x))
    return f, _unbiased(exponent, where(subnormal, float(_BIAS + LIFT), float(_BIAS)))


def match_scale(target: Value, x: Value) -> tuple[Value, Value]:
    """x 2**n and n, such that the first is within a factor 1.51 of the target. Both are positive and normal."""
    exponent = (target.bits_as("int") - x.bits_as("int") + (_ONE_BITS + 2**51)) >> 52
    return x * _power_of_two(exponent), _unbiased(exponent)


def _shortfall_factors(f: Value) -> tuple[Value, Value]:
    s = f / (f + 2.0)
    square = s * s
    return s, fma(-square, polynomial(square, coefficients.LOG), f)


def log1p_shortfall(f: Value) -> Value:
    """f - log(1 + f) without cancellation, for 1 + f between √½ and √2."""
    s, factor = _shortfall_factors(f)
    return s * factor


def _log_of_parts(f: Value, n: Value) -> Value:
    s, factor = _shortfall_factors(f)
    return fma(n, LN2, fma(-s, factor, f))


def _with_log_limits(x: Value, logarithm: Value) -> Value:
    return where(x > 0, where(x < math.inf, logarithm, x), where(x.eq(0), -math.inf, math.nan))


@routine(inline=True)
def log_ordinary(x: Value) -> Value:
    """A faster `log` for an x that is known to be positive, finite and not subnormal."""
    f, exponent = _split_mantissa(x)
    return _log_of_parts(f, _unbiased(exponent))


@routine(inline=True)
def log(x: Value) -> Value:
    return _with_log_limits(x, _log_of_parts(*_split_any(x)))


@routine(inline=True)
def log1p(x: Value) -> Value:
    total = x + 1.0
    _, exponent = _split_mantissa(total)
    # The mantissa comes from x itself, which has not been rounded. The scale is 4 / 2**n, as 1 / 2**n can underflow.
    scale = _power_of_two(2 * _BIAS + 2 - exponent)
    return _with_log_limits(total, _log_of_parts(0.25 * fma(x, scale, scale - 4.0), _unbiased(exponent)))


@routine(inline=True)
def log1p_square(x: Value) -> Value:
    """log(1 + x²), also where the square overflows."""
    ordinary = abs(x) < SQUARABLE
    logged = log1p(where(ordinary, x * x, abs(x)))
    return where(ordinary, logged, logged + logged)


@routine(inline=False)
def logit(p: Value) -> Value:
    smaller = minimum(1.0 - p, p)
    # The odds of a tiny p can overflow, so they are scaled down.
    tiny = smaller < 2.0**-900
    excess = abs(fma(p, 2.0, -1.0)) / where(tiny, abs(smaller) * 2.0**LIFT, smaller)
    size = log1p(excess) + where(tiny, LIFT * LN2, 0.0)
    return where(smaller >= 0, real_intrinsic("copysign", size, p - 0.5), math.nan)


@routine(inline=True)
def logaddexp(a: Value, b: Value) -> Value:
    # Equal infinities have no difference.
    return maximum(a, b) + softplus(where(a.eq(b), 0.0, -abs(a - b)))


@routine(inline=False)
def log1mexp(x: Value) -> Value:
    """log(1 - exp(x)) for x <= 0, switching where Mächler (2012) does."""
    near = x > -LN2
    return where(near, log(-expm1(x)), log1p(-exp(x)))


def power(x: Operand, y: Operand) -> Value:
    if isinstance(x, Value) and not isinstance(y, Value) and y in (-1, 1, 2, 3, 4):
        x = x.code.real(x)
        if y in (-1, 1):
            return x if y == 1 else 1.0 / x
        square = x * x
        return square if y == 2 else square * (x if y == 3 else square)
    return _power(x, y)


@routine(inline=False)
def _power(x: Value, y: Value) -> Value:
    size = abs(x)
    high, low = _long_log(size)
    product = y * _with_log_limits(size, high)
    rest = where(abs(product) < 746, fma(y, low, fma(y, high, -product)), 0.0)
    result = where(y.eq(0) | x.eq(1) | (size.eq(1) & abs(y).eq(math.inf)), 1.0, exp_of_sum(product, rest))
    is_integer = floor(y).eq(y)
    odd = is_integer & (2.0 * floor(0.5 * y)).ne(y)
    result = where(odd, real_intrinsic("copysign", result, x), result)
    return where((x < 0) & (x > -math.inf) & ~is_integer, math.nan, result)


def _long_log(x: Value) -> tuple[Value, Value]:
    """log(x) as a sum that is good to 63 bits, because `power` magnifies its error up to 745 times."""
    f, n = _split_any(x)
    below, below_rest = _ordered_sum(f.code.real(2.0), f)
    inverse = 1.0 / below
    s = f * inverse
    s_rest = fma(-s, below_rest, fma(-s, below, f)) * inverse
    square, square_rest = _product(s, s)
    cube, cube_rest = _product(square, s)
    third, third_rest = _product(cube, 2 / 3)
    # log(1 + f) = 2s + 2s³/3 + ..., with derivative 2 / (1 - s²); 2 / 3 rounds down by a part in 2**54.
    rest = fma(fma(square_rest, s, cube_rest), 2 / 3, fma(third, 2.0**-54, third_rest))
    rest = fma(2.0 * s_rest, fma(square, square, square) + 1.0, rest)
    rest = fma(cube * square, polynomial(square, coefficients.LONG_LOG), rest)
    series, series_rest = _ordered_sum(2.0 * s, third)
    octaves, octaves_rest = _product(n, LN2)
    total, total_rest = _ordered_sum(octaves, series)
    return _ordered_sum(total, fma(n, LN2_REST, octaves_rest) + total_rest + series_rest + rest)


def _product(a: Value, b: Operand) -> tuple[Value, Value]:
    """The rounded product and its exact error."""
    product = a * b
    return product, fma(a, b, -product)


def _ordered_sum(larger: Value, smaller: Value) -> tuple[Value, Value]:
    """The rounded sum and its exact error (Dekker, 1971)."""
    total = larger + smaller
    return total, smaller - (total - larger)


def _less_right_angles(x: Value, count: Value) -> Value:
    for part in _RIGHT_ANGLE:
        x = fma(count, -part, x)
    return x


def _reduced(x: Value) -> tuple[Value, Value, Value]:
    """With x = n π / 2 + r: sin(r), cos(r), and an integer whose low bits are n."""
    angle = x.code.variable(x)
    with x.code.while_(lambda: abs(angle.value) > 2.0**45):
        angle.value = _less_right_angles(angle.value, 4.0 * floor(angle.value * (0.5 / math.pi)))
    shifted = fma(angle.value, 2 / math.pi, ROUNDER)
    r = _less_right_angles(angle.value, shifted - ROUNDER)
    square = r * r
    sine = fma(r * square, polynomial(square, coefficients.SIN), r)
    return sine, fma(square, polynomial(square, coefficients.COS), 1.0), shifted.bits_as("int")


def _turned(sine: Value, cosine: Value, right_angles: Value) -> Value:
    size = where((right_angles & 1).eq(0), sine, cosine)
    return where((right_angles & 2).eq(0), size, -size)


@routine(inline=False)
def sin(x: Value) -> Value:
    return _turned(*_reduced(x))


@routine(inline=False)
def cos(x: Value) -> Value:
    sine, cosine, right_angles = _reduced(x)
    return _turned(sine, cosine, right_angles + 1)


@routine(inline=False)
def tan(x: Value) -> Value:
    sine, cosine, right_angles = _reduced(x)
    even = (right_angles & 1).eq(0)
    return where(even, sine, -cosine) / where(even, cosine, sine)


@routine(inline=False)
def arctan2(y: Value, x: Value) -> Value:
    is_steep = abs(y) > abs(x)
    smaller, larger = where(is_steep, abs(x), abs(y)), where(is_steep, abs(y), abs(x))
    ratio = where(smaller.eq(larger), smaller > 0, smaller / larger)
    is_turned = ratio > math.sqrt(2) - 1
    r = where(is_turned, (ratio - 1.0) / (ratio + 1.0), ratio)
    angle = fma(r * r * r, polynomial(r * r, coefficients.ATAN), r) + where(is_turned, math.pi / 4, 0.0)
    angle = where(is_steep, math.pi / 2 - angle, angle)
    return real_intrinsic("copysign", where(x.bits_as("int") < 0, math.pi - angle, angle), y)


def round_to_even(x: Value) -> Value:
    return where(abs(x) < 2.0**52, real_intrinsic("copysign", (abs(x) + 2.0**52) - 2.0**52, x), x)


def sin_pi(r: Value) -> Value:
    """sin(πr) for |r| <= 1/2."""
    return r * polynomial(r * r, coefficients.SIN_PI)
