"""Polynomials and their ratios, from coefficients with the constant term first."""

from collections.abc import Sequence

from mhcli.jit.values import Operand, Value, fma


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
