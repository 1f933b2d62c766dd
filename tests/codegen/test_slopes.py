"""The derivative of each elementwise function against its closed form in mpmath, from 1e-300 to 1e300."""

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from mhcli.language.functions import ELEMENTWISE
from tests.model.harness import Compiled, build, memory_at

rng = np.random.default_rng(4)
POSITIVE = 10 ** np.r_[rng.uniform(-300, 300, 30), rng.uniform(-20, 20, 30), rng.uniform(-1, 2.8, 40)]
REAL = POSITIVE * rng.choice([-1, 1], POSITIVE.size)
MODERATE = np.clip(REAL, -700, 700)
ANGLES = np.where(abs(REAL) < 1e13, REAL, 1 / REAL)
SHARES = np.minimum(POSITIVE / (1 + POSITIVE), 1 - 1e-15)


def exp(x):
    return mp.exp(max(x, -5000))


def bell(x):
    return exp(-abs(x)) / (1 + exp(-abs(x))) ** 2


def expit(x):
    return exp(min(x, 0)) / (1 + exp(-abs(x)))


def mills(x):
    return -x - 1 / x if x < -1e6 else 0 if x > 100 else mp.npdf(x) / mp.ncdf(x)


# An expression, points, and its derivative.
SLOPES = [
    ("exp(x)", MODERATE, exp),
    ("expm1(x)", MODERATE, exp),
    ("log(x)", POSITIVE, lambda x: 1 / x),
    ("log1p(x)", POSITIVE, lambda x: 1 / (1 + x)),
    ("sqrt(x)", POSITIVE, lambda x: 0.5 / mp.sqrt(x)),
    ("abs(x)", REAL, mp.sign),
    ("sin(x)", ANGLES, mp.cos),
    ("cos(x)", ANGLES, lambda x: -mp.sin(x)),
    ("tan(x)", ANGLES, lambda x: mp.sec(x) ** 2),
    ("tanh(x)", REAL, lambda x: 4 * bell(2 * x)),
    ("expit(x)", REAL, bell),
    ("logit(x)", SHARES, lambda x: 1 / (x * (1 - x))),
    ("softplus(x)", REAL, expit),
    ("lgamma(x)", POSITIVE, mp.digamma),
    ("erf(x)", REAL, lambda x: 2 / mp.sqrt(mp.pi) * exp(-x * x)),
    ("ndtr(x)", REAL, lambda x: exp(-x * x / 2) / mp.sqrt(2 * mp.pi)),
    ("ndtri(x)", SHARES, lambda x: 1 / mp.npdf(mp.mpf(special.ndtri(float(x))))),
    ("log_ndtr(x)", REAL, mills),
    ("logaddexp(x, 1)", REAL, lambda x: expit(x - 1)),
    ("logaddexp(x, x)", REAL, lambda x: 1),
    ("minimum(x, 1) + 2 * maximum(x, 1) + where(x > 0, x, floor(x))", REAL, lambda x: 1 + (x > 1) + (x > 0)),
    ("x + round(x) + ceil(x)", REAL, lambda x: 1),
    ("log10(x)", POSITIVE, lambda x: 1 / (x * mp.log(10))),
    ("log_expit(x)", REAL, lambda x: expit(-x)),
    ("xlogy(3, x) + xlogy(0, -x)", POSITIVE, lambda x: 3 / x),
    ("arctan(x)", REAL, lambda x: 1 / (1 + x * x)),
    ("arctan2(-2, x)", REAL, lambda x: 2 / (4 + x * x)),
    ("arcsin(x)", SHARES, lambda x: 1 / mp.sqrt(1 - x * x)),
    ("arccos(x)", -SHARES, lambda x: -1 / mp.sqrt(1 - x * x)),
    ("x**0.3", POSITIVE, lambda x: mp.mpf(0.3) * x ** (mp.mpf(0.3) - 1)),
    ("0.7**x", MODERATE, lambda x: mp.mpf(0.7) ** x * mp.log(0.7)),
    ("log(1 - expit(x))", REAL, lambda x: -expit(x)),
    ("logsumexp([x, x, x])", REAL, lambda x: 1),
    ("log(softmax([x, x, 0])[0])", MODERATE, lambda x: expit(-x - mp.log(2))),
]
# Their derivatives come from their values, which have few digits near 1.
SATURATING = ("tanh(x)", "expit(x)", "log(softmax([x, x, 0])[0])")


@pytest.fixture(scope="module")
def slopes():
    model = build(";".join(f"x{i} ~ flat(); logp += sum({row[0]} for x in [x{i}])" for i, row in enumerate(SLOPES)))
    memory = memory_at(model, POSITIVE.size, **{f"x{i}": points for i, (_, points, _) in enumerate(SLOPES)})
    return Compiled(model, memory, with_gradient=True).adjoint[model.parameters]


@pytest.mark.parametrize("position", range(len(SLOPES)), ids=[row[0] for row in SLOPES])
def test_slope(slopes, position):
    text, points, slope = SLOPES[position]
    with mp.workdps(40):
        expected = [float(slope(mp.mpf(x))) for x in points]
    np.testing.assert_allclose(slopes[position], expected, rtol=1e-12, atol=1e-15 if text in SATURATING else 1e-300)


def test_every_function_is_covered():
    assert not [name for name in ELEMENTWISE if not any(f"{name}(" in row[0] for row in SLOPES)]
