"""Sine, cosine and tangent.

They are good to a few ulp up to 2**45. Beyond it, the angle is off by a part in 2**104, far less than its own rounding.
"""

import math

from mhcli.jit import coefficients
from mhcli.jit.module import routine
from mhcli.jit.polynomials import polynomial
from mhcli.jit.values import Value, floor, fma, where

# Adding this rounds a real to a whole number, and leaves that number in the low bits.
ROUNDER = 1.5 * 2.0**52
# π / 2 as a sum, each part the rounding of what the earlier ones leave.
_RIGHT_ANGLE = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)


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


def sin_pi(r: Value) -> Value:
    """sin(πr) for |r| <= 1/2."""
    return r * polynomial(r * r, coefficients.SIN_PI)
