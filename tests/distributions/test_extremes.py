"""Densities, tails and gradients against mpmath, over the whole range of their arguments.

A result may be off by as much as the last digits of its inputs can move it, and by little more.
"""

import mpmath as mp
import numpy as np
import pytest

from mhcli.distributions import DISTRIBUTIONS
from tests.distributions.extremes import EXTREMES, lbeta
from tests.distributions.test_densities import assert_values
from tests.model.harness import Compiled, build, memory_at, numpy_density

POINTS, DIGITS, LAST_DIGITS = 36, 200, 5e-14
CASES = [(each, name) for each in EXTREMES for name in ("logpdf", "logcdf", "logccdf") if getattr(each, name)]


def moved(point, position, share):
    return [each * (1 + mp.mpf(share)) if i == position else each for i, each in enumerate(point)]


def with_tolerance(function, point, real):
    value = function(*point)
    sensitivity = sum(abs(function(*moved(point, i, sign * LAST_DIGITS)) - value) for i in real for sign in (1, -1))
    return float(mp.re(value)), float(1e-6 + 1e-10 * abs(value) + sensitivity)


def assert_within(actual, references, points, what):
    for found, (right, tolerance), point in zip(actual, references, points.T, strict=True):
        if abs(right) < 1e140 and np.isfinite(tolerance):
            assert abs(found - right) <= tolerance, f"{what} at {point.tolist()} is {found}, not {right}"


@pytest.mark.parametrize(("family", "name"), CASES, ids=str)
def test_over_the_whole_range(family, name):
    rng, function = np.random.default_rng(7), getattr(family, name)
    points = np.array([family.point(rng) for _ in range(POINTS)], float).T
    inputs = dict(zip("xabc", points, strict=False))
    real = [i for i, each in enumerate(inputs) if each not in family.counts]
    expression = f"{name}({family.call}, x)"
    model = build(";".join(f"{each} ~ flat()" for each in inputs) + f"; logp += {expression}")
    memory = memory_at(model, POINTS, **inputs)
    compiled = Compiled(model, memory, with_gradient=True)
    with mp.workdps(DIGITS):
        exact = [list(map(mp.mpf, point)) for point in points.T]
        references = [with_tolerance(function, point, real) for point in exact]
        assert sum(np.isfinite(right) for right, _ in references) >= 3
        assert_within(build(f"v = {expression}", **inputs).variables["v"].value.array, references, points, "from data")
        assert_within(numpy_density(model, memory), references, points, "NumPy's")
        assert_within(compiled.density, references, points, "the compiled value")
        for i in real:

            def by_log(*point, i=i):
                """The derivative in the log of an input. A value that doubles cannot hold has none."""
                above, below = (function(*moved(point, i, sign * 1e-20)) for sign in (1, -1))
                return (above - below) / 2e-20 if abs(above) < 1e140 else mp.nan

            slopes = [with_tolerance(by_log, point, real) for point in exact]
            # A tail's derivative in a shape is a finite difference.
            allowed = [(right, most + 1e-5 * abs(right) * (name != "logpdf")) for right, most in slopes]
            assert_within(compiled.adjoint[model.parameters[i]] * points[i], allowed, points, f"derivative {i}")


def test_every_univariate_distribution_is_swept():
    listed = {"categorical", "categorical_logit", "choice", "discrete_uniform", "flat", "hypergeometric"}
    listed |= {"dirichlet_multinomial", "icar"}
    joint = {"mvnormal", "mvstudent_t", "dirichlet", "multinomial", "wishart", "inv_wishart", "lkj"}
    assert {each.call.split("(")[0] for each in EXTREMES} == set(DISTRIBUTIONS) - listed - joint


def log_multigamma(a):
    return mp.log(mp.pi) / 2 + mp.loggamma(a) + mp.loggamma(a - 0.5)


def log_wishart(x, df, scale):
    trace = sum((scale**-1 * x)[i, i] for i in range(2))
    dets = (df - 3) * mp.log(mp.det(x)) - df * mp.log(4 * mp.det(scale))
    return (dets - trace) / 2 - log_multigamma(df / 2)


@pytest.mark.parametrize("t", [2.0**4, 2.0**22, 2.0**26, 2.0**48], ids="{:.0e}".format)
def test_vectors_and_matrices_that_are_sharply_concentrated(t):
    """Each value is about an sd from the mode, and exact in doubles."""
    step, weights, scale = t**-0.5, np.array([0.25, 0.25, 0.5]), np.array([[2.0, 0.5], [0.5, 1]])
    shares, near = weights + step * np.array([0.25, -0.25, 0]), scale + step * np.array([[1, 0.5], [0.5, -1]])
    inputs = {"t": np.array(t), "w": weights, "p": shares, "S": scale, "X": near, "r": np.array(step)}
    with mp.workdps(60):
        t, r, S, X = mp.mpf(t), mp.mpf(step), mp.matrix(scale), mp.matrix(near)
        pairs = [(mp.mpf(w), mp.mpf(p)) for w, p in zip(weights, shares, strict=True)]
        cases = {
            "dirichlet(t * w), p": mp.loggamma(t) + sum((t * w - 1) * mp.log(p) - mp.loggamma(t * w) for w, p in pairs),
            "multinomial(t, p), t * w": mp.loggamma(t + 1)
            + sum(t * w * mp.log(p) - mp.loggamma(t * w + 1) for w, p in pairs),
            "dirichlet_multinomial(t, t * p), t * w": mp.loggamma(t)
            + mp.loggamma(t + 1)
            - mp.loggamma(2 * t)
            + sum(mp.loggamma(t * (w + p)) - mp.loggamma(t * p) - mp.loggamma(t * w + 1) for w, p in pairs),
            "wishart(t, S / t), X": log_wishart(X, t, S / t),
            "inv_wishart(t, S * t), X": log_wishart(X**-1, t, S**-1 / t) - 3 * mp.log(mp.det(X)),
            "lkj(2, t), [[1, r], [r, 1]]": (t - 1) * mp.log(1 - r * r) - lbeta(t, 0.5),
            "mvstudent_t(t, 0, eye(2)), [1, 1]": -mp.log(2 * mp.pi) - (t / 2 + 1) * mp.log1p(2 / t),
        }
    expected = [float(each) for each in cases.values()]
    assert_values([f"logpdf({each})" for each in cases], expected, rtol=0, atol=1e-6, **inputs)
