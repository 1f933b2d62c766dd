"""Random models with censoring, ordered categories, extra zeros, constrained vectors, circles and functions."""

import math

import numpy as np
from scipy import special, stats

from tests.random_models.generator import RandomModel, closed_form, log_beta_binomial, random_size, random_unit
from tests.random_models.priors import Parameter, pick, positive, real, share, text
from tests.random_models.reference import Axis


def _log_difference(larger, smaller):
    return larger + np.log(-np.expm1(np.minimum(smaller - larger, 0)))


def censoring(rng):
    unit, n = random_unit(rng), random_size(rng) + 3
    y = unit * rng.gamma(2, 0.5, n)
    sort = np.append([0, 0], rng.integers(4, size=n - 2))
    data = {"y": y, "sort": sort, "end": np.where(sort == 3, 2 * y, y)}
    shape, scale = positive(rng, "a", 2), positive(rng, "s", unit)

    def weibull(a, s, at):
        hazard = a.x * (np.log(at) - s.log)
        return (
            a.log + hazard - np.exp(hazard),
            np.where(hazard < -30, hazard, np.log(-np.expm1(-np.exp(hazard)))),
            -np.exp(hazard),
        )

    def lognormal(a, s, at):
        z = (np.log(at) - s.log) / a.x
        return -z * z / 2 - a.log, special.log_ndtr(z), special.log_ndtr(-z)

    call, logs = pick(rng, [("weibull(a, s)", weibull), ("lognormal(log(s), precision=a**-2)", lognormal)])

    def log_likelihood(a, s):
        (density, below, above), (_, below_end, above_end) = logs(a, s, y), logs(a, s, 2 * y)
        between = np.where(below < above, _log_difference(below_end, below), _log_difference(above, above_end))
        return np.select([sort == 0, sort == 1, sort == 2], [density, above, below], between)

    statement = f"y ~ censored({call}, right_if=sort == 1, left_if=sort == 2, upto=end)"
    return RandomModel([shape, scale], statement, data, log_likelihood)


def ordinal(rng):
    (name, log_cdf), n = (
        pick(rng, [("logistic", special.log_expit), ("probit", special.log_ndtr)]),
        3 * random_size(rng),
    )
    x, unit = rng.normal(size=n), random_unit(rng)
    y = np.searchsorted([0, 1], x + rng.normal(size=n))

    def log_likelihood(b, c):
        low, high = -b.x * x * unit, c.x - b.x * x * unit
        is_right = low + high > 0
        between = _log_difference(log_cdf(np.where(is_right, -low, high)), log_cdf(np.where(is_right, -high, low)))
        # A gap that rounding hides has the density at its place.
        density = (log_cdf(low) + log_cdf(-low)) if name == "logistic" else stats.norm.logpdf(low)
        return np.select(
            [y == 0, y == 2], [log_cdf(low), log_cdf(-high)], np.where(c.log < -15, density + c.log, between)
        )

    parameters = [real(rng, "b", 1, 1 / unit), positive(rng, "c")]
    return RandomModel(parameters, f"y ~ ordered_{name}(b * x, [0, c])", {"x": x * unit, "y": y}, log_likelihood)


def extra_zeros(rng):
    n, mean, kind = 2 * random_size(rng), pick(rng, [0.5, 3, 40]), pick(rng, ["zero_inflated", "hurdle", "continuous"])
    y = rng.poisson(mean, n) * (rng.random(n) < pick(rng, [0.2, 0.7, 1]))

    def log_likelihood(p, m):
        own = -y / m.x - m.log if kind == "continuous" else y * m.log - m.x
        if kind == "hurdle":
            own = own - np.where(m.log < -30, m.log, np.log(-np.expm1(-m.x)))
        return np.where(
            y > 0, p.log_rest + own, np.logaddexp(p.log, p.log_rest - m.x) if kind == "zero_inflated" else p.log
        )

    call = "hurdle(p, exponential(1 / m))" if kind == "continuous" else f"{kind}(p, poisson(m))"
    return RandomModel([share(rng, "p"), positive(rng, "m", mean)], f"y ~ {call}", {"y": y}, log_likelihood)


def other_families(rng):
    unit, n, kind = random_unit(rng), random_size(rng) + 2, pick(rng, ["skew", "cut", "log", "angles", "counts", "own"])
    if kind in ("skew", "cut"):
        z = stats.skewnorm(3).rvs(n, random_state=rng)
        if kind == "cut":
            # The mass above the location has a closed form.
            z, statement = abs(z), f"y ~ skew_normal(0, {unit}, a, lower=0)"

            def cut(a):
                return special.log_ndtr(a.x * z) - np.log(np.arctan2(1, -a.x))

            return RandomModel([real(rng, "a", 2)], statement, {"y": unit * z}, cut)

        def skew(a, m):
            return special.log_ndtr(a.x * (z - m.x / unit)) - (z - m.x / unit) ** 2 / 2

        return RandomModel(
            [real(rng, "a", 2), real(rng, "m", 0, unit)], f"y ~ skew_normal(m, {unit}, a)", {"y": unit * z}, skew
        )
    if kind == "log":
        ends, y = (-math.log(pick(rng, [2, 1e3, 1e20])), math.log(pick(rng, [2, 1e6]))), unit * rng.standard_t(4, n)
        prior = Parameter(
            f"s ~ loguniform({text(*(unit * np.exp(ends)))})", Axis("s", "positive", lambda v: -v.log, 0.0, ends, unit)
        )
        return RandomModel(
            [prior],
            "y ~ student_t(4, 0, precision=s**-2)",
            {"y": y},
            lambda s: -s.log - 2.5 * np.log1p((y / s.x) ** 2 / 4),
        )
    if kind == "angles":
        y = rng.vonmises(pick(rng, [0, 2, np.pi]), pick(rng, [0.5, 30]), n)
        call, pull = pick(rng, [("uniform(-pi, pi, circular=True)", 0), ("von_mises(3, 2)", 2)])
        phase = Parameter(f"m ~ {call}", Axis("m", "real", lambda v: pull * np.cos(v.x - 3), tuple(y), (-np.pi, np.pi)))

        def angles(m, k):
            return -2 * k.x * np.sin((y - m.x) / 2) ** 2 - np.log(special.i0e(k.x))

        return RandomModel([phase, positive(rng, "k", 3)], "y ~ von_mises(m, k)", {"y": y}, angles)
    if kind == "counts":
        y = rng.multinomial(12, rng.dirichlet([1, 1, 2], n))

        def counts(c):
            first = log_beta_binomial(y[:, 0], 12, c.log, c.log + math.log(3))
            return first + log_beta_binomial(y[:, 1], 12 - y[:, 0], c.log, c.log + math.log(2))

        return RandomModel([positive(rng, "c")], "y ~ dirichlet_multinomial(12, c * [1, 1, 2])", {"y": y}, counts)
    y = unit * rng.rayleigh(size=n)
    statements = "f(y, s) = log(y) - 2 * log(s) - (y / s)**2 / 2; y ~ density(f, s, lower=0, discrete=False)"
    return RandomModel([positive(rng, "s", unit)], statements, {"y": y}, lambda s: -2 * s.log - (y / s.x) ** 2 / 2)


def tied_vectors(rng):
    unit, size, kind = random_unit(rng), pick(rng, [2, 5, 12]), pick(rng, ["ordered", "sum", "icar"])
    if kind == "ordered":
        call, law = pick(rng, [(f"normal(0, {unit}", stats.norm), (f"logistic(0, {unit}", stats.logistic)])
        statements = f"c ~ {call}, shape={size}, ordered=True); second = c[1]"

        def second(v):
            return law.logpdf(v.x / unit) + law.logcdf(v.x / unit) + special.xlogy(size - 2, law.sf(v.x / unit))

        return closed_form(statements, {}, Axis("second", "real", second, unit=unit))
    # The edges of a path, and a chord.
    edges = np.array([*zip(range(size - 1), range(1, size), strict=True), *[(0, size - 1)] * (size > 2)])
    incidence = np.eye(size)[edges[:, 0]] - np.eye(size)[edges[:, 1]]
    values, vectors = np.linalg.eigh(incidence.T @ incidence if kind == "icar" else np.eye(size) - 1 / size)
    y = unit * rng.normal(0, pick(rng, [1, 4]), size)

    def marginal(s):
        log_variance = np.logaddexp(2 * math.log(unit), 2 * s.log - np.log(values[1:]))
        return -(log_variance + (y @ vectors[:, 1:]) ** 2 * np.exp(-log_variance)) / 2

    prior = "icar(i, j, s)" if kind == "icar" else f"normal(0, s, shape={size}, sum_to_zero=True)"
    data = {"y": y} | ({"i": edges[:, 0], "j": edges[:, 1]} if kind == "icar" else {})
    return RandomModel([positive(rng, "s", unit)], f"u ~ {prior}; y ~ normal(u, {unit})", data, marginal)


def equations(rng):
    unit, span, n = random_unit(rng), random_unit(rng), random_size(rng) + 2
    t, start = span * rng.uniform(0, 3, n), pick(rng, [0.1, 3])
    rates, solution = pick(
        rng,
        [
            ("-k * z", lambda decay: start * decay),
            (f"k * z * (1 - z / {unit})", lambda decay: 1 / (1 + (1 / start - 1) * decay)),
        ],
    )
    y = unit * (solution(np.exp(-t / span)) + 0.1 * rng.normal(size=n))
    call = f"ode(f, {start * unit}, t, k, stiff={pick(rng, [False, True])})"
    statements = f"f(t, z, k) = {rates}; y ~ normal({call}, {0.1 * unit})"
    spread = pick(rng, [0.3, 1])
    rate = Parameter(
        f"k ~ lognormal({-math.log(span)}, {spread})",
        Axis("k", "positive", lambda v: -(((v.log + math.log(span)) / spread) ** 2) / 2 - v.log, unit=1 / span),
    )
    return RandomModel(
        [rate], statements, {"t": t, "y": y}, lambda k: -(((y / unit - solution(np.exp(-k.x * t))) / 0.1) ** 2) / 2
    )


FAMILIES = [censoring, ordinal, extra_zeros, other_families, tied_vectors, equations, other_families]
