"""The compiled functions and their NumPy twins against mpmath, with a bound in ulp for each."""

import functools
import itertools
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass

import mpmath as mp
import numpy as np
import pytest
import scipy.special

from mhcli.jit import maths, special
from mhcli.jit.special import numpy_forms
from tests.jit.harness import IR, TARGETS, assert_same_bits, assert_within, compiled

INF, NAN, HUGE = np.inf, np.nan, sys.float_info.max
EDGES = np.array([0.0, -0.0, 5e-324, -5e-324, 1e-310, -1e-310, 0.5, 1, -1, 2, -2, -3, HUGE, -HUGE, INF, -INF, NAN])
rng = np.random.default_rng(5)


def even(low, high, size=150):
    return rng.uniform(low, high, size)


def decades(low, high, size=150):
    return 10 ** even(low, high, size)


def both_signs(*parts):
    x = np.concatenate(parts)
    return x * rng.choice([-1, 1], x.size)


def exact_log_ndtr(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def exact_ndtri_exp(log_p):
    start = mp.mpf(scipy.special.ndtri_exp(float(log_p)))
    for _ in range(2):
        start -= (exact_log_ndtr(start) - log_p) * mp.ncdf(start) / mp.npdf(start)
    return start


def exact_lbeta(a, b):
    with mp.workdps(340 if max(a, b) > 1e20 else 60):
        return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def scipy_mills(x):
    return np.where(x < -1e9, -x, np.sqrt(2 / np.pi) / scipy.special.erfcx(-x / np.sqrt(2)))


def scipy_lgamma(x):
    tiny = abs(x) < 1e-300
    return np.where(tiny, -np.log(abs(x)), np.where(np.isinf(x), INF, scipy.special.gammaln(x)))


@dataclass
class Case:
    name: str
    bound: float
    exact: Callable
    points: list
    at_edges: Callable | None = None
    # Where the result is a difference of larger terms, the error is in ulp of this at least.
    floor: float = 0.0

    @functools.cached_property
    def expected(self):
        with mp.workdps(50):
            return np.array([float(self.exact(*map(mp.mpf, point))) for point in zip(*self.points, strict=True)])


LINE = both_signs(even(0, 4, 400), even(0, 40), even(700, 750), decades(-320, 3))
POSITIVE = np.r_[even(0, 3, 400), even(3, 20), decades(-323, 305), 1 + both_signs(decades(-16, -1))]
ANGLES = both_signs(even(0, 7), decades(-320, 0), decades(0, 13.5), np.arange(1, 150) * np.pi / 2)
SCORES = both_signs(even(0, 5, 300), even(5, 40), decades(-320, 0, 50), decades(1, 12, 50))
NEGATIVE = -np.r_[even(0, 20), decades(-20, 14), np.arange(1, 31) + both_signs(decades(-12, -1, 30))]
BASES = np.r_[even(0.5, 2, 400), decades(-320, 300)]
SHAPES = np.r_[even(0, 16, 200), decades(-5, 12, 200), decades(-300, 300, 20)]
CASES = [
    Case("exp", 1, mp.exp, [LINE], np.exp),
    Case("expm1", 2, mp.expm1, [LINE], np.expm1),
    Case("log", 1, mp.log, [POSITIVE], np.log),
    Case("log1p", 2, mp.log1p, [np.r_[POSITIVE, -decades(-320, 0), decades(-16, 0) - 1]], np.log1p),
    Case("sin", 2, mp.sin, [ANGLES]),
    Case("cos", 2, mp.cos, [ANGLES]),
    Case("tan", 4, mp.tan, [ANGLES]),
    Case("tanh", 3, mp.tanh, [LINE], np.tanh),
    Case("power", 2, mp.power, [BASES, even(-745, 709, BASES.size) / np.log(BASES)], np.power),
    Case("softplus", 4, lambda x: mp.log1p(mp.exp(x)), [LINE], lambda x: np.logaddexp(0, x)),
    Case("expit", 4, lambda x: 1 / (1 + mp.exp(-x)), [LINE], scipy.special.expit),
    Case(
        "logit",
        3,
        lambda p: mp.log(p / (1 - p)),
        [np.r_[even(0, 1), decades(-323, 0), 1 - decades(-15, 0), 0.5 + both_signs(decades(-16, -1))]],
        scipy.special.logit,
    ),
    Case("logaddexp", 4, lambda a, b: mp.log(mp.exp(a) + mp.exp(b)), [LINE, LINE[::-1] / 9], np.logaddexp, 0.5),
    Case(
        "log1mexp",
        3,
        lambda x: mp.log(-mp.expm1(x)) if x > -1 else mp.log1p(-mp.exp(x)),
        [-abs(LINE)],
        lambda x: np.log(-np.expm1(x)),
    ),
    Case("lgamma", 8, mp.loggamma, [np.r_[POSITIVE, 2 + both_signs(decades(-15, -1))]], scipy_lgamma),
    Case("lgamma", 8, lambda x: mp.loggamma(x).real, [NEGATIVE], floor=16.0),
    Case("digamma", 8, mp.digamma, [np.r_[POSITIVE, 1.4616321449683622 + decades(-16, -1)]], scipy.special.digamma),
    Case("digamma", 8, mp.digamma, [NEGATIVE], floor=2.0),
    Case("lbeta", 12, exact_lbeta, [SHAPES, rng.permutation(SHAPES)], floor=8.0),
    Case("erf", 2, mp.erf, [SCORES], scipy.special.erf),
    Case("ndtr", 8, mp.ncdf, [SCORES], scipy.special.ndtr),
    Case("log_ndtr", 8, exact_log_ndtr, [SCORES], scipy.special.log_ndtr),
    Case("mills", 8, lambda x: mp.npdf(x) / mp.ncdf(x), [SCORES], scipy_mills),
    Case(
        "ndtri_exp",
        8,
        exact_ndtri_exp,
        [-np.r_[even(0, 12), decades(-320, 0, 50), decades(-5, 18, 100), np.log(2) + decades(-12, -1, 20)]],
        lambda x: np.where(x == -HUGE, -np.sqrt(2) * np.sqrt(HUGE), scipy.special.ndtri_exp(x)),
    ),
]
each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
each_twin = pytest.mark.parametrize(
    "case", [c for c in CASES if hasattr(numpy_forms, c.name)], ids=lambda case: case.name
)


def lane_function(name):
    return getattr(special, name, None) or getattr(maths, name)


@functools.cache
def native(name, arity=1):
    return compiled(lane_function(name), arity)


def edges_of(case):
    return np.array(list(itertools.product(EDGES, repeat=len(case.points)))).T


@each_case
def test_accuracy(case):
    actual = native(case.name, len(case.points))(*case.points)
    assert_within(case.bound, actual, case.expected, *case.points, floor=case.floor)


@pytest.mark.parametrize("case", [case for case in CASES if case.at_edges], ids=lambda case: case.name)
def test_infinities_nan_zeros_and_subnormals(case):
    edges = edges_of(case)
    with np.errstate(all="ignore"):
        expected = case.at_edges(*edges)
    assert_within(case.bound + 4, native(case.name, len(edges))(*edges), expected, *edges, floor=case.floor)


@each_twin
@pytest.mark.filterwarnings("error")
def test_a_twin_has_the_same_values(case):
    points = np.hstack([case.points, edges_of(case)])
    expected = native(case.name, len(points))(*points)
    assert_within(2 * case.bound, getattr(numpy_forms, case.name)(*points), expected, *points, floor=case.floor)


@functools.cache
def all_results(lanes, processor):
    cases = list({case.name: case for case in CASES}.values())

    def write(code):
        x, y = code.state[0], code.state[1]
        for row, case in enumerate(cases):
            code.state[row] = lane_function(case.name)(*(x, y)[: len(case.points)])

    x = np.random.default_rng(0).permutation(np.r_[LINE, POSITIVE, NEGATIVE, EDGES])
    return IR(write, lanes, processor)([x, *[x[::-1]] * len(cases)])


@pytest.mark.parametrize(("lanes", "processor"), TARGETS)
def test_the_bits_are_the_same_on_every_target(lanes, processor):
    assert_same_bits(all_results(lanes, processor), all_results(8, None))


def test_huge_angles_stay_on_the_circle():
    x = both_signs(decades(13, 308), [HUGE])
    sine, cosine = native("sin")(x), native("cos")(x)
    np.testing.assert_allclose(sine**2 + cosine**2, 1, rtol=1e-15)
    x = decades(13, 16)
    np.testing.assert_allclose(native("sin")(x), np.sin(x), rtol=0, atol=1e-15)
    for name in ("sin", "cos", "tan"):
        assert np.isnan(native(name)([INF, -INF, NAN])).all()


def test_lbeta_at_the_ends_of_its_domain():
    actual = native("lbeta", 2)([0, 2, INF, 3, -1, NAN, 1], [2, 0, 3, INF, 2, 1, NAN])
    np.testing.assert_array_equal(actual, [INF, INF, -INF, -INF, NAN, NAN, NAN])


@pytest.mark.parametrize("exponent", [-3, -1, 0, 1, 2, 3, 4, 0.5])
def test_a_constant_exponent(exponent):
    x = np.r_[even(-9, 9), 0.0, INF, NAN]
    with np.errstate(all="ignore"):
        assert_within(2, compiled(lambda base: maths.power(base, exponent))(x), x ** float(exponent), x)


def test_uniform_values_and_numbers_are_accepted():
    def write(code):
        code.state[0] = maths.power(2, code.shared[0])
        code.state[1] = special.lbeta(code.shared[0].to("int"), 1)

    np.testing.assert_allclose(IR(write)(np.zeros((2, 1)), shared=[3])[:, 0], [8, -np.log(3)], rtol=1e-14)


def test_twins_broadcast():
    assert numpy_forms.lbeta(np.ones((3, 1)), [1, 2]).shape == (3, 2)
    assert numpy_forms.lgamma(3).shape == ()
    assert numpy_forms.log_betainc(1, 2, np.empty((0, 2))).shape == (0, 2)


def test_the_common_twins_do_not_import_scipy():
    script = """if True:
        import sys
        from mhcli.jit.special import numpy_forms
        for name in "softplus expit logit log1mexp lgamma erf ndtr log_ndtr mills".split():
            getattr(numpy_forms, name)([0.5, -1])
        numpy_forms.lbeta(1, 2)
        sys.exit("scipy" in sys.modules)"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
