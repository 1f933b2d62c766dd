"""Log densities and tails against SciPy and mpmath, with arguments that are parameters and that are data."""

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

from mhcli.distributions import DISTRIBUTIONS
from tests.distributions.families import FAMILIES
from tests.model.harness import assert_density, build, memory_at, numpy_density, values_of

FUNCTIONS = ("logpdf", "logcdf", "logccdf")
COV = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 1.5]])
OTHER = np.array([[1.0, 0.3, 0.1], [0.3, 2.0, -0.4], [0.1, -0.4, 0.8]])
MEAN, POINT, SHARES = np.array([1.0, -1.0, 0.5]), np.array([0.2, 0.4, -1.0]), np.array([0.2, 0.5, 0.3])


def assert_values(expressions, expected, rtol=1e-9, atol=1e-12, **inputs):
    """The expressions hold with the inputs as data, and as parameters."""
    names = [f"result{i}" for i in range(len(expressions))]
    definitions = ";".join(f"{name} = {text}" for name, text in zip(names, expressions, strict=True))
    declarations = ";".join(f"{name} ~ flat(shape={list(np.shape(value))})" for name, value in inputs.items())
    folded = build(definitions, **inputs)
    varying = values_of(build(f"{declarations};{definitions}"), names, **inputs)
    for name, text, wanted, pair in zip(names, expressions, expected, varying, strict=True):
        constant = folded.variables[name].value
        assert constant.is_data, text
        for way, actual in zip(("data", "NumPy", "compiled"), (constant.array, *pair), strict=True):
            np.testing.assert_allclose(actual, wanted, rtol=rtol, atol=atol, err_msg=f"{text} by {way}")


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_density_and_tails_with_and_without_bounds(family):
    reference = family.reference
    x = np.concatenate([reference.ppf([1e-4, 0.1, 0.3, 0.45, 0.6, 0.8, 0.9999]), [-30.5, -3, 0.5, 1.5, 20]])
    low, high = ends = reference.ppf([0.2, 0.85]).astype(float)
    cuts = [(family.call, -np.inf, np.inf)]
    if family.takes_bounds:
        cuts += [(family.cut(lower="ends[0]", upper="ends[1]"), low, high)]
        cuts += [(family.cut(lower="ends[0] - 0.25"), low - 0.25, np.inf), (family.cut(upper="ends[1]"), -np.inf, high)]
    expressions, expected = [], []
    for call, lower, upper in cuts:
        before = np.ceil(lower) - 1 if family.discrete else lower
        clipped = np.clip(x, before, upper)
        with np.errstate(divide="ignore"):
            below = np.log(reference.cdf(clipped) - reference.cdf(before))
            above = np.log(np.maximum(reference.sf(clipped) - reference.sf(upper), 0))
            density = np.where((x >= lower) & (x <= upper), family.logpdf(x), -np.inf)
        mass = np.log(reference.cdf(upper) - reference.cdf(before))
        expressions.append(f"logpdf({call}, x)")
        expected.append(density - mass)
        if np.isfinite(lower) == np.isfinite(upper):
            expressions += [f"exp(logcdf({call}, x))", f"exp(logccdf({call}, x))"]
            expected += [np.exp(below - mass), np.exp(above - mass)]
    assert_values(expressions, expected, v=np.array(family.v, float), x=x, ends=ends)


def test_every_univariate_distribution_has_a_reference():
    joint = {"mvnormal", "mvstudent_t", "dirichlet", "multinomial", "wishart", "inv_wishart", "lkj"}
    # The last three have no tails, and are tested below.
    joint |= {"dirichlet_multinomial", "icar", "von_mises", "flat"}
    named = {family.call.split("(")[0] for family in FAMILIES}
    assert named - {"mixture", "zero_inflated", "hurdle"} == set(DISTRIBUTIONS) - joint


def student_tail(df, z):
    return mp.betainc(df / 2, 0.5, 0, df / (df + mp.mpf(z) ** 2), regularized=True) / 2


def expit(x):
    return 1 / (1 + mp.exp(-x))


# Each is an expression in t, a value of t, and the probability or density that it is the log of.
FAR_TAILS = [
    ("logcdf(normal(0, 1), t)", -300, mp.ncdf),
    ("logccdf(normal(0, 1), t)", 50, lambda t: mp.ncdf(-t)),
    ("logcdf(normal(0, 1), t)", 9, mp.ncdf),
    ("logpdf(normal(0, 1, lower=t), t + 0.01)", 60, lambda t: mp.npdf(t + 0.01) / mp.ncdf(-t)),
    ("logpdf(normal(0, 1, lower=t, upper=t + 1), t)", 40, lambda t: mp.npdf(t) / (mp.ncdf(-t) - mp.ncdf(-t - 1))),
    ("logpdf(normal(0, 1, lower=t - 1, upper=t), t)", -40, lambda t: mp.npdf(t) / (mp.ncdf(t) - mp.ncdf(t - 1))),
    ("logpdf(normal(t, 1, lower=-inf, upper=inf), 0)", 3, mp.npdf),
    ("logccdf(student_t(4, 0, 1), t)", 1e30, lambda t: student_tail(4, t)),
    ("logcdf(student_t(300, 0, 1), t)", -200, lambda t: student_tail(300, t)),
    ("logcdf(cauchy(0, 1), t)", -1e100, lambda t: mp.atan(-1 / t) / mp.pi),
    ("logcdf(half_cauchy(1), t)", 1e-50, lambda t: 2 * mp.atan(t) / mp.pi),
    ("logcdf(half_normal(1), t)", 1e-50, lambda t: mp.erf(t / mp.sqrt(2))),
    ("logccdf(half_normal(1), t)", 70, lambda t: 2 * mp.ncdf(-t)),
    ("logccdf(laplace(0, 1), t)", 2000, lambda t: mp.exp(-t) / 2),
    ("logpdf(logistic(0, 1), t)", -2000, lambda t: expit(t) * expit(-t)),
    ("logccdf(gumbel(0, 1), t)", 900, lambda t: -mp.expm1(-mp.exp(-t))),
    ("logcdf(exponential(1), t)", 1e-200, lambda t: -mp.expm1(-t)),
    ("logccdf(gamma(2.5, 1), t)", 5000, lambda t: mp.gammainc(2.5, t, regularized=True)),
    ("logcdf(gamma(400, 1), t)", 2, lambda t: mp.gammainc(400, 0, t, regularized=True)),
    ("logcdf(inv_gamma(2, 1), t)", 1e-4, lambda t: mp.gammainc(2, 1 / t, regularized=True)),
    ("logccdf(lognormal(0, 1), t)", 1e40, lambda t: mp.ncdf(-mp.log(t))),
    ("logcdf(weibull(30, 1), t)", 1e-20, lambda t: -mp.expm1(-(t**30))),
    ("logcdf(beta(200, 3), t)", 1e-5, lambda t: mp.betainc(200, 3, 0, t, regularized=True)),
    ("logpdf(bernoulli_logit(t), 0)", 900, lambda t: expit(-t)),
    ("logpdf(bernoulli_probit(t), 1)", -60, mp.ncdf),
    ("logpdf(binomial_logit(5, t), 3)", 800, lambda t: 10 * expit(t) ** 3 * expit(-t) ** 2),
    ("logcdf(binomial_logit(5, t), 0)", 50, lambda t: expit(-t) ** 5),
    ("logpdf(binomial(10**15, t), 1)", 1e-18, lambda t: 10**15 * t * (1 - t) ** (10**15 - 1)),
    ("logpdf(poisson_log(t), 2)", -900, lambda t: mp.exp(2 * t - mp.exp(t)) / 2),
    ("logccdf(poisson(t), 500)", 2, lambda t: mp.gammainc(501, 0, t, regularized=True)),
    ("logpdf(poisson(t, lower=1), 2)", 1e-30, lambda t: t**2 / 2 / mp.expm1(t)),
    ("logpdf(neg_binomial(3, t), 2)", 1e13, lambda t: t * (t + 1) / 2 * (3 / (t + 3)) ** 2 * (t / (t + 3)) ** t),
    ("logpdf(student_t(t, 0, 1), 2)", 1e14, lambda t: mp.npdf(2)),
    ("logpdf(categorical_logit([t, 0, -t]), 2)", 800, lambda t: mp.exp(-2 * t)),
    ("logpdf(mixture([1, 1], [normal(0, 1), normal(1, 1)]), t)", 200, lambda t: (mp.npdf(t) + mp.npdf(t - 1)) / 2),
    ("logpdf(ordered_logistic(t, [0, 1]), 1)", -900, lambda t: expit(t) - expit(t - 1)),
    ("logpdf(ordered_logistic(0, [t, 2 * t]), 1)", 1e-30, lambda t: t / 4),
    ("logpdf(ordered_probit(t, [0, 1]), 1)", -70, lambda t: mp.ncdf(t) - mp.ncdf(t - 1)),
    ("logpdf(ordered_probit(t, [0, 1]), 1)", 70, lambda t: mp.ncdf(1 - t) - mp.ncdf(-t)),
    ("logpdf(ordered_probit(3, [t, 2 * t]), 1)", 1e-30, lambda t: t * mp.npdf(3)),
    ("logpdf(zero_inflated(1e-300, poisson(t)), 0)", 690, lambda t: 1e-300 + mp.exp(-t)),
    ("logpdf(hurdle(0.5, poisson(t)), 2)", 1e-30, lambda t: t**2 / 4 / mp.expm1(t)),
    ("logcdf(skew_normal(0, 1, 1), t)", -200, lambda t: mp.ncdf(t) ** 2),
    ("logccdf(skew_normal(0, 1, 1), t)", 200, lambda t: mp.ncdf(-t) * (1 + mp.ncdf(t))),
    ("logcdf(skew_normal(0, 1, t), 0)", 1e30, lambda t: mp.atan(1 / t) / mp.pi),
]


def test_far_tails():
    with mp.workdps(80):
        expected = [float(mp.log(exact(mp.mpf(t)))) for _, t, exact in FAR_TAILS]
    expressions = [text for text, _, _ in FAR_TAILS]
    expressions = [f"sum({text} for t in at[{i} : {i + 1}])" for i, text in enumerate(expressions)]
    assert_values(expressions, expected, rtol=1e-11, atol=1e-25, at=np.array([float(t) for _, t, _ in FAR_TAILS]))


def test_probabilities_at_the_edges():
    expressions = ["logpdf(binomial(4, v[0]), [0, 1])", "logpdf(binomial(4, v[1]), [4, 3])"]
    expressions += ["logpdf(poisson(v[0]), [0, 1])", "logpdf(geometric(v[1]), [0, 1])"]
    expressions += ["logpdf(categorical(v), [1, 0])", "logpdf(multinomial(2, v), [[0, 2], [1, 1]])"]
    expressions += ["logpdf(neg_binomial(v[0], 2), [0, 1])", "logpdf(bernoulli(v[1]), [1, 0])"]
    assert_values(expressions, [[0, -np.inf]] * len(expressions), v=np.array([0.0, 1.0]))


def test_bounds_that_are_infinite_in_some_rows():
    lower, upper = np.array([-np.inf, 1, -np.inf, 0.5]), np.array([np.inf, np.inf, 3, 2])
    references = {"normal(1, 2": stats.norm(1, 2), "gamma(2, 1": stats.gamma(2), "student_t(3, 0, 1": stats.t(3)}
    references |= {"weibull(2, 1": stats.weibull_min(2), "gumbel(0, 1": stats.gumbel_r(), "cauchy(0, 1": stats.cauchy()}
    expressions = [f"logpdf({call}, lower=a, upper=b), 1.5)" for call in references]
    expected = [each.logpdf(1.5) - np.log(each.cdf(upper) - each.cdf(lower)) for each in references.values()]
    for call, each in {"poisson(2": stats.poisson(2), "neg_binomial(2, 2": stats.nbinom(2, 0.5)}.items():
        expressions.append(f"logpdf({call}, lower=a, upper=b), 2)")
        expected.append(each.logpmf(2) - np.log(each.cdf(upper) - each.cdf(np.ceil(lower) - 1)))
    assert_values(expressions, expected, a=lower, b=upper)


def test_vectors_and_matrices():
    normal, rows = stats.multivariate_normal(MEAN, COV), np.array([POINT, 2 * POINT])
    cases = {
        "mvnormal(m, A), x": normal.logpdf(POINT),
        "mvnormal(m, A), [x, 2 * x]": normal.logpdf(rows),
        "mvnormal(m, [A, B]), x": [normal.logpdf(POINT), stats.multivariate_normal(MEAN, OTHER).logpdf(POINT)],
        "mvnormal(0, precision=A), x": stats.multivariate_normal(cov=np.linalg.inv(COV)).logpdf(POINT),
        "mvnormal(m, chol=cholesky(A)), x": normal.logpdf(POINT),
        "mvstudent_t(4 * m[0], m, A), [x, 2 * x]": stats.multivariate_t(MEAN, COV, 4).logpdf(rows),
        "dirichlet(m + 2), p": stats.dirichlet(MEAN + 2).logpdf(SHARES),
        "dirichlet(m + 2), 2 * p": -np.inf,
        "multinomial(7, 3 * p), [[1, 4, 2], [1, 4, 1]]": [stats.multinomial(7, SHARES).logpmf([1, 4, 2]), -np.inf],
        "dirichlet_multinomial(7, m + 2), [[1, 4, 2], [0, 0, 7], [1, 4, 1]]": [
            *stats.dirichlet_multinomial(MEAN + 2, 7).logpmf([[1, 4, 2], [0, 0, 7]]),
            -np.inf,
        ],
        "von_mises(m[1], 30 * p), 9 * x": stats.vonmises(30 * SHARES, -1).logpdf(9 * POINT),
        "von_mises(m[1], 0 * m[0]), 1": -np.log(2 * np.pi),
        "hurdle(p[0], gamma(2, m[0])), [0, 1.5, -1]": [np.log(0.2), np.log(0.8) + stats.gamma(2).logpdf(1.5), -np.inf],
        "wishart(4.5 * m[0], A), B": stats.wishart(4.5, COV).logpdf(OTHER),
        "wishart(4, A), -B": -np.inf,
        "inv_wishart(4.5 * m[0], A), [A, B]": [stats.invwishart(4.5, COV).logpdf(each) for each in (COV, OTHER)],
        "mixture(p[:2], [mvnormal(m, A), mvnormal(0, B)]), x": np.log(
            (2 * normal.pdf(POINT) + 5 * stats.multivariate_normal(cov=OTHER).pdf(POINT)) / 7
        ),
    }
    expressions = [f"logpdf({text})" for text in cases]
    assert_values(expressions, cases.values(), m=MEAN, x=POINT, p=SHARES, A=COV, B=OTHER)


def test_lkj_is_normalised():
    # Of order 3, by partial correlations: r12 = a b + c sqrt((1 - a²)(1 - b²)).
    nodes, weights = special.roots_legendre(30)
    a, b, c = (each.ravel() for each in np.meshgrid(nodes, nodes, nodes, indexing="ij"))
    stretch, one = np.sqrt((1 - a * a) * (1 - b * b)), np.ones_like(a)
    matrices = np.array([[one, a, b], [a, one, a * b + c * stretch], [b, a * b + c * stretch, one]])
    model = build("R ~ lkj(3, 3)")
    density = np.exp(numpy_density(model, memory_at(model, len(a), R=matrices)))
    assert density * stretch @ np.einsum("i,j,k", weights, weights, weights).ravel() == pytest.approx(1, rel=1e-6)
    area = integrate.quad(lambda r: (1 - r * r) ** 1.5, -1, 1)[0]
    assert_density(build("R ~ lkj(2, 2.5)"), np.log(0.84**1.5 / area), R=[[1, 0.4], [0.4, 1]])


@pytest.mark.parametrize("function", FUNCTIONS)
def test_invalid_arguments_give_no_density(function):
    calls = ["normal(0, s)", "gamma(s, 1)", "gamma(2, s)", "beta(s, 1)", "poisson(s)", "binomial(3, s)"]
    calls += ["student_t(s, 0, 1)", "categorical([s, 2])", "weibull(s, 1)", "geometric(s)", "neg_binomial(1, s)"]
    text = ", ".join(f"{function}({call}, {0.5 if call[0] in 'bw' and 'bin' not in call else 1})" for call in calls)
    for actual in values_of(build(f"s ~ flat(); r = [{text}]"), ["r"], s=-0.5)[0]:
        assert np.isnan(actual).all()


def test_flat_is_one_inside_its_bounds():
    model = build("x ~ flat(lower=0, upper=5)")
    assert numpy_density(model, memory_at(model, 3, x=[-1, 2, 6])).tolist() == [-np.inf, 0, -np.inf]
