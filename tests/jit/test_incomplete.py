"""The incomplete gamma and beta functions, compiled and in NumPy, against series summed by mpmath."""

import functools
import itertools

import mpmath as mp
import numpy as np
import pytest

from mhcli.jit import special
from mhcli.jit.special import numpy_forms
from tests.jit.harness import TARGETS, assert_same_bits, compiled

INF, NAN = np.inf, np.nan
pytestmark = pytest.mark.filterwarnings("error")
both_versions = pytest.mark.parametrize("version", ["compiled", "twin"])


@functools.cache
def function(name, version):
    return getattr(numpy_forms, name) if version == "twin" else compiled(getattr(special, name), 2 + ("beta" in name))


def expit(logit):
    return 1 / (1 + mp.exp(-mp.mpf(logit)))


def assert_logs_close(actual, expected, tolerance):
    """A log near 0 stands for the other tail, which must be as accurate as its own log would make it."""
    expected = np.array(expected, float)
    other_tail = np.log(np.maximum(abs(expected), 1e-300))
    allowed = tolerance * abs(expected) * np.maximum(1, -other_tail) + 1e-300
    worst = np.argmax(abs(actual - expected) / allowed)
    assert abs(actual[worst] - expected[worst]) <= allowed[worst], (worst, actual[worst], expected[worst])


def gamma_tails(a, x):
    a, x = mp.mpf(a), mp.mpf(x)
    kernel = a * mp.log(x) - x - mp.loggamma(a)
    if x < a + 1:
        lower = kernel + mp.log(mp.hyp1f1(1, a + 1, x, maxterms=10**6) / a)
        return lower, mp.log1p(-mp.exp(lower))
    upper = mp.log(mp.gammainc(a, x, regularized=True))
    return mp.log1p(-mp.exp(upper)), upper


def log_beta_tail(a, b, x):
    if x > (a + 1) / (a + b + 2):
        return mp.log1p(-mp.exp(log_beta_tail(b, a, 1 - x)))
    total, term, n = 0, 1 / a, 0
    while term > 1e-25 * total:
        total, term, n = total + term, term * (a + b + n) * x / (a + 1 + n), n + 1
    return a * mp.log(x) + b * mp.log1p(-x) - mp.log(mp.beta(a, b)) + mp.log(total)


@functools.cache
def gamma_table():
    shapes = [1e-20, 1e-3, 0.4, 1, 2.5, 7.9, 8, 31.7, 1000]
    points = [(a, x) for a in shapes for x in [1e-310, 1e-8, 0.3, 0.99, 1, 1.7, 9, 50, 900, 1e7]]
    points += [(a, a + z * a**0.5) for a in [60, 2000, 10**5] for z in [-7, -3, -0.1, 0, 0.1, 1, 5, 45]]
    with mp.workdps(60):
        return np.array(points).T, np.array([gamma_tails(*point) for point in points], float).T


@functools.cache
def beta_table():
    shapes = [0.05, 0.5, 1, 3.3, 8, 70]
    points = list(itertools.product(shapes, shapes, [1e-300, 1e-5, 0.1, 0.5, 0.8, 1 - 1e-9]))
    points += [(3000, 7000, x) for x in [0.01, 0.28, 0.2999, 0.3, 0.31, 0.4]] + [(2.5, 1e9, 1e-9), (1e6, 0.5, 0.99)]
    a, b, x = np.array(points).T
    points = np.array([a, b, numpy_forms.logit(x)])
    with mp.workdps(50):
        return points, [log_beta_tail(mp.mpf(a), mp.mpf(b), expit(logit)) for a, b, logit in points.T]


@both_versions
def test_gamma_tails(version):
    points, (lower, upper) = gamma_table()
    assert_logs_close(function("log_gammainc", version)(*points), lower, 3e-14)
    assert_logs_close(function("log_gammaincc", version)(*points), upper, 3e-14)


@both_versions
def test_beta_tails(version):
    points, expected = beta_table()
    assert_logs_close(function("log_betainc", version)(*points), expected, 1e-13)


@both_versions
def test_huge_shapes(version):
    a, z = 1e9, np.array([-30, -5, -1, 0, 0.5, 6, 30])
    x = a + z * a**0.5

    def log_integral(log_density, end, step):
        """Of the tail that starts at `end`, in the direction of `step`."""
        end = mp.mpf(end)
        area = mp.quad(lambda t: mp.exp(log_density(end + step * t) - log_density(end)), [0, 1, 4, 14])
        return log_density(end) + mp.log(abs(step) * area)

    with mp.workdps(30):
        constant = mp.loggamma(a)
        expected = [log_integral(lambda t: (a - 1) * mp.log(t) - t - constant, end, a**0.5) for end in x[2:]]
        assert_logs_close(function("log_gammaincc", version)(a, x[2:]), expected, 1e-12)
        expected = [log_integral(lambda t: (a - 1) * mp.log(t) - t - constant, end, -(a**0.5)) for end in x[:5]]
        assert_logs_close(function("log_gammainc", version)(a, x[:5]), expected, 1e-12)
        sd, constant = (8 * a) ** -0.5, mp.log(mp.beta(a, a))
        logits = 4 * z[:5] * sd
        expected = [log_integral(lambda t: (a - 1) * mp.log(t * (1 - t)) - constant, expit(end), -sd) for end in logits]
        assert_logs_close(function("log_betainc", version)(a, a, logits), expected, 1e-11)


@both_versions
@pytest.mark.parametrize("a", [0.5, 3, 1e9])
def test_an_x_outside_the_domain_gives_the_limit(version, a):
    x = [-INF, -1, 0, INF, NAN]
    np.testing.assert_array_equal(function("log_gammainc", version)(a, x), [-INF, -INF, -INF, 0, NAN])
    np.testing.assert_array_equal(function("log_gammaincc", version)(a, x), [0, 0, 0, -INF, NAN])
    np.testing.assert_array_equal(function("log_betainc", version)(a, 2, [-INF, INF, NAN]), [-INF, 0, NAN])


@both_versions
def test_an_invalid_shape_gives_nan(version):
    bad = [0, -1, INF, NAN]
    assert np.isnan(function("log_gammainc", version)(bad, 1)).all()
    assert np.isnan(function("log_gammaincc", version)(bad, 1)).all()
    assert np.isnan(function("log_betainc", version)(bad, 1, 0.5)).all()
    assert np.isnan(function("log_betainc", version)(1, bad, 0.5)).all()


def test_absurd_arguments_end_and_give_no_probability_above_one():
    sizes = [5e-324, 1e-300, 1e-17, 0.5, 1e18, 1e300, 1.7e308]
    a, b, x = np.array(list(itertools.product(sizes, repeat=3))).T
    assert not (function("log_betainc", "compiled")(a, b, x) > 0).any()
    a, x = np.array(list(itertools.product(sizes, repeat=2))).T
    assert not (function("log_gammainc", "compiled")(a, x) > 0).any()


@pytest.mark.parametrize(("lanes", "processor"), TARGETS)
def test_the_bits_are_the_same_on_every_target(lanes, processor):
    for name, (points, _) in [("log_gammaincc", gamma_table()), ("log_betainc", beta_table())]:
        actual = compiled(getattr(special, name), len(points), lanes, processor)(*points)
        assert_same_bits(actual, function(name, "compiled")(*points))
