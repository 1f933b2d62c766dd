"""Fit the approximations that the compiled maths uses: python tools/fit_coefficients.py > mhcli/jit/coefficients.py"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import mpmath as mp

mp.mp.dps = 200
NODES, ROUNDS = 120, 12
HEADER = '''"""Near-minimax fits, constant term first. Written by tools/fit_coefficients.py: do not edit.

A pair of tables is a numerator and a denominator. Each error is the largest relative one, before rounding to doubles.
"""'''


@dataclass
class Fit:
    name: str
    meaning: str
    function: Callable[[Any], Any]
    end: Any
    degree: int
    denominator_degree: int = 0
    start: Any = 0

    def nodes(self) -> list[Any]:
        """Chebyshev nodes; for a ratio they crowd towards 0, which is nearest to the poles."""
        shares = [mp.sin(mp.pi * (i + 0.5) / (2 * NODES)) ** 2 for i in range(NODES)]
        if self.end == mp.inf:
            return [4 * share / (1 - share) for share in shares]
        if self.denominator_degree:
            return [mp.expm1(share * mp.log1p(self.end)) for share in shares]
        return [self.start + share * (self.end - self.start) for share in shares]

    def solve(self) -> tuple[Any, list[Any], list[Any]]:
        """Least squares, reweighted by the last denominator (Sanathanan and Koerner) and the last errors (Lawson)."""
        xs = self.nodes()
        ys = [self.function(x) for x in xs]
        emphasis = below = [mp.mpf(1)] * NODES
        attempts = []
        for attempt in range(ROUNDS):
            weights = [mp.sqrt(e) / q for e, q in zip(emphasis, below, strict=True)]
            rows = list(zip(xs, ys, weights, strict=True))
            columns = [[w * x**k / y for x, y, w in rows] for k in range(self.degree + 1)]
            columns += [[-w * x**k for x, _, w in rows] for k in range(1, self.denominator_degree + 1)]
            gram = mp.matrix([[mp.fdot(a, b) for b in columns] for a in columns])
            solution = list(mp.lu_solve(gram, [mp.fdot(column, weights) for column in columns]))
            top, bottom = solution[: self.degree + 1], [1, *solution[self.degree + 1 :]]
            below = [evaluate(bottom, x) for x in xs]
            errors = [abs(evaluate(top, x) / (q * y) - 1) for x, y, q in zip(xs, ys, below, strict=True)]
            attempts.append((max(errors), top, bottom))
            if attempt > 3:
                emphasis = [e * error / max(errors) for e, error in zip(emphasis, errors, strict=True)]
        return min(attempts)


def evaluate(coefficients: list[Any], x: Any) -> Any:
    return mp.fsum(c * x**k for k, c in enumerate(coefficients))


def of_square(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda z: function(mp.sqrt(z))


def stirling_error(x: Any) -> Any:
    return mp.loggamma(x) - (x - 0.5) * mp.log(x) + x - mp.log(2 * mp.pi) / 2


def quantile_ratio(w: Any) -> Any:
    centred = mp.sqrt(-mp.expm1(-w))
    return mp.sqrt(2) * mp.erfinv(centred) / centred


ROOT = mp.findroot(mp.digamma, 1.46)
EXP_END, ATANH_END, QUARTER = mp.mpf("0.3466"), mp.mpf("0.1716") ** 2, mp.mpf("0.79") ** 2
FITS = [
    Fit("EXP", "(exp(r) - 1 - r) / r²", lambda r: (mp.expm1(r) - r) / r**2, EXP_END, 9, start=-EXP_END),
    Fit("HALF_TANH", "tanh(r / 2) / r in r²", of_square(lambda r: mp.tanh(r / 2) / r), EXP_END**2, 2, 2),
    Fit("ATANH", "2 atanh(s) / s in s²", of_square(lambda s: 2 * mp.atanh(s) / s), mp.mpf(1) / 9, 9),
    Fit("LOG", "2 (atanh(s) - s) / s³ in s²", of_square(lambda s: 2 * (mp.atanh(s) - s) / s**3), ATANH_END, 6),
    Fit(
        "LONG_LOG",
        "2 (atanh(s) - s - s³ / 3) / s⁵ in s²",
        of_square(lambda s: 2 * (mp.atanh(s) - s - s**3 / 3) / s**5),
        ATANH_END,
        6,
    ),
    Fit("SIN", "(sin(r) - r) / r³ in r²", of_square(lambda r: (mp.sin(r) - r) / r**3), QUARTER, 5),
    Fit("COS", "(cos(r) - 1) / r² in r²", of_square(lambda r: (mp.cos(r) - 1) / r**2), QUARTER, 6),
    Fit("ATAN", "(atan(r) - r) / r³ in r²", of_square(lambda r: (mp.atan(r) - r) / r**3), mp.mpf("0.4143") ** 2, 10),
    Fit("SIN_PI", "sin(πr) / r in r²", of_square(lambda r: mp.sinpi(r) / r), 0.25, 8),
    Fit("LGAMMA", "lgamma(1 + t) / (t (t - 1))", lambda t: mp.loggamma(1 + t) / (t * (t - 1)), 7, 9, 9),
    Fit(
        "STIRLING",
        "x (lgamma(x) - Stirling's formula) in 1 / x²",
        of_square(lambda r: stirling_error(1 / r) / r),
        1 / 64,
        5,
    ),
    Fit("DIGAMMA", "x digamma(x) / (x - its positive root)", lambda x: x * mp.digamma(x) / (x - ROOT), 8, 8, 8),
    Fit(
        "FAR_DIGAMMA",
        "x² (log(x) - 1 / 2x - digamma(x)) in 1 / x²",
        of_square(lambda r: (-mp.log(r) - r / 2 - mp.digamma(1 / r)) / r**2),
        1 / 64,
        5,
    ),
    Fit("ERF", "erf(x) / x in x²", of_square(lambda x: mp.erf(x) / x), 1, 11),
    Fit("NORMAL_TAIL", "ndtr(-a) exp(a² / 2)", lambda a: mp.ncdf(-a) * mp.exp(a * a / 2), mp.inf, 10, 11),
    Fit("QUANTILE", "ndtri(p) / (2p - 1) in -log(4p (1 - p))", quantile_ratio, 8, 9, 9),
]


def print_table(name: str, coefficients: list[Any]) -> None:
    print(f"{name} = (", *(f"    {float(c)!r}," for c in coefficients), ")", sep="\n")


if __name__ == "__main__":
    print(HEADER)
    for fit in FITS:
        error, top, bottom = fit.solve()
        print(f"\n# {fit.meaning}, on [{float(fit.start):.4g}, {float(fit.end):.4g}]; error {float(error):.1e}")
        print_table(fit.name, top)
        if fit.denominator_degree:
            print_table(f"{fit.name}_BELOW", bottom)
    print(f"\n# The positive root of digamma, as a sum.\nDIGAMMA_ROOT = {float(ROOT), float(ROOT - float(ROOT))}")
