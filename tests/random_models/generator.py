"""Small random models, each with its likelihood written again for the reference.

Latent variables stand in the spec alone: the reference integrates them out in closed form.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from tests.random_models.priors import Parameter, above, integer, pick, positive, real, share, text
from tests.random_models.reference import Axis


@dataclass(frozen=True)
class RandomModel:
    parameters: list[Parameter]
    statements: str
    data: dict
    # From a `Value` for each parameter, to the terms on the last axis.
    log_likelihood: Callable


def random_unit(rng):
    return 10.0 ** pick(rng, [0, 0, 0, 1, -2, 4, -6, 9, -12, 20, -20, 30, -30])


def random_size(rng):
    return pick(rng, [1, 2, 3, 5, 10])


def _log_rising(log_a, k):
    """log a (a + 1) ... (a + k - 1), for any a."""
    a = np.exp(np.clip(log_a, -690, 690))
    small = special.gammaln(a + k) - special.gammaln(a + 1) + log_a
    return np.where(k == 0, 0, np.where(a > 1e8, k * log_a + k * (k - 1) / (2 * a), small))


def log_beta_binomial(k, n, log_a, log_b):
    return _log_rising(log_a, k) + _log_rising(log_b, n - k) - _log_rising(np.logaddexp(log_a, log_b), n)


def _neg_binomial(k, log_mean, log_size):
    # The log of size * log(1 + mean / size), which is finite where its factors are not.
    ratio = log_mean - log_size
    scaled = np.where(ratio < -30, log_mean, log_size + np.log(np.logaddexp(0, ratio)))
    return _log_rising(log_size, k) - np.exp(scaled) + k * special.log_expit(ratio)


def _binomial(k, n, p):
    return k * p.log + (n - k) * p.log_rest


def _student(z, df):
    return np.log(special.poch(df / 2, 0.5)) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(z * z / df)


_SHAPES = {
    "normal({}, {})": (stats.norm, lambda z: -z * z / 2),
    "student_t(4, {}, {})": (stats.t(4), lambda z: -2.5 * np.log1p(z * z / 4)),
    "cauchy({}, {})": (stats.cauchy, lambda z: -np.log1p(z * z)),
    "laplace({}, {})": (stats.laplace, lambda z: -abs(z)),
    "logistic({}, {})": (stats.logistic, lambda z: special.log_expit(z) + special.log_expit(-z)),
    "gumbel({}, {})": (stats.gumbel_r, lambda z: -z - np.exp(-z)),
}


def _observed(rng, call):
    return pick(rng, [f"y ~ {call}"] * 4 + [f"logp += logpdf({call}, y)"])


def location_and_scale(rng):
    call, unit, n = pick(rng, list(_SHAPES)), random_unit(rng), random_size(rng) + 2
    offset, (law, log_density) = unit * pick(rng, [0, 0, 0, 30, 1e6]), _SHAPES[call]
    y = offset + unit * law.rvs(size=n, random_state=rng)
    parameters = [real(rng, "m", 0, unit, offset, may_be_flat=True), positive(rng, "s", unit, may_be_flat=n > 5)]
    statement = _observed(rng, call.format("m", "s"))
    return RandomModel(parameters, statement, {"y": y}, lambda m, s: log_density((y - m.x) / s.x) - s.log)


def normal_variance(rng):
    (keyword, power), unit = pick(rng, [("var", 2), ("precision", -2)]), random_unit(rng)
    y = unit * rng.normal(size=random_size(rng) + 2)
    parameters = [real(rng, "m", 0, unit, may_be_flat=True), positive(rng, "v", unit**power)]

    def log_likelihood(m, v):
        return -((y - m.x) ** 2) / 2 * np.exp(-2 * v.log / power) - v.log / power

    return RandomModel(parameters, f"y ~ normal(m, {keyword}=v)", {"y": y}, log_likelihood)


def degrees_of_freedom(rng):
    unit = random_unit(rng)
    y = unit * rng.standard_t(pick(rng, [1, 4, 100]), size=10)
    by_hand = (
        f"logp += lgamma((nu + 1) / 2) - lgamma(nu / 2) - log(nu) / 2 - (nu + 1) / 2 * log1p((y / {unit})**2 / nu)"
    )
    statement = pick(rng, [f"y ~ student_t(nu, 0, {unit})"] * 3 + [by_hand])
    return RandomModel(
        [positive(rng, "nu", 4, may_be_flat=True)], statement, {"y": y}, lambda nu: _student(y / unit, nu.x)
    )


def positive_data(rng):
    unit, n = random_unit(rng), random_size(rng) + 1
    y = unit * rng.gamma(2, 0.5, size=n)
    logs, z = np.log(y), y / unit
    shape, scale = positive(rng, "a", 2), positive(rng, "s", unit)

    def gamma(a, log_ratio):
        return a.x * log_ratio - np.exp(log_ratio) - special.gammaln(a.x + 1) + a.log

    options = [
        ("exponential(s)", [positive(rng, "s", 1 / unit)], lambda s: s.log - s.x * y),
        ("half_normal(s)", [scale], lambda s: -s.log - (y / s.x) ** 2 / 2),
        ("half_cauchy(s)", [scale], lambda s: -s.log - np.logaddexp(0, 2 * (logs - s.log))),
        ("gamma(a, s)", [shape, positive(rng, "s", 1 / unit)], lambda a, s: gamma(a, logs + s.log)),
        ("inv_gamma(a, s)", [shape, scale], lambda a, s: gamma(a, s.log - logs)),
        ("weibull(a, s)", [shape, scale], lambda a, s: a.log + a.x * (logs - s.log) - np.exp(a.x * (logs - s.log))),
        ("lognormal(log(s), a)", [shape, scale], lambda a, s: -a.log - ((logs - s.log) / a.x) ** 2 / 2),
        (f"pareto({text(y.min() / 2)}, a)", [shape], lambda a: a.log - a.x * np.log(2 * y / y.min())),
        ("uniform(0, s)", [above(scale, y.max())], lambda s: -s.log + 0 * y),
        (
            "normal(0, s, lower=0)",
            [scale],
            lambda s: -s.log - (y / s.x) ** 2 / 2,
        ),
    ]
    if rng.random() < 0.15:
        y = z / (1 + z)
        return RandomModel(
            [shape, positive(rng, "b", 2)], "y ~ beta(a, b)", {"y": y}, lambda a, b: stats.beta.logpdf(y, a.x, b.x)
        )
    call, parameters, log_likelihood = pick(rng, options)
    return RandomModel(parameters, _observed(rng, call), {"y": y}, log_likelihood)


def counts(rng):
    mean, unit = pick(rng, [0, 0.3, 3, 40]), random_unit(rng)
    y = rng.poisson(mean * rng.gamma(size := pick(rng, [1, 1000]), 1 / size, random_size(rng)))
    exposure, about = rng.uniform(0.5, 2, len(y)) / unit, max(mean, 0.3)
    both = [positive(rng, "m", about), positive(rng, "r", 3, may_be_flat=True)]
    by_hand = "logp += lgamma(y + r) - lgamma(r) + r * log(r / (r + m)) + y * log(m / (r + m))"
    options = [
        ("y ~ poisson(m)", [positive(rng, "m", about, may_be_flat=True)], lambda m: y * m.log - m.x),
        ("y ~ poisson(m * t)", [positive(rng, "m", about * unit)], lambda m: y * m.log - m.x * exposure),
        ("y ~ poisson_log(m)", [real(rng, "m", math.log(about), may_be_flat=True)], lambda m: y * m.x - np.exp(m.x)),
        ("y ~ geometric(p)", [share(rng, "p")], lambda p: p.log + y * p.log_rest),
        (pick(rng, ["y ~ neg_binomial(m, r)"] * 3 + [by_hand]), both, lambda m, r: _neg_binomial(y, m.log, r.log)),
    ]
    statement, parameters, log_likelihood = pick(rng, options)
    return RandomModel(
        parameters, statement, {"y": y} | ({"t": exposure} if "* t" in statement else {}), log_likelihood
    )


def successes(rng):
    n = pick(rng, [1, 1, 10, 100, 10**6])
    y = rng.binomial(n, pick(rng, [0, 1, 0.02, 0.4, 0.4]), random_size(rng))
    free = [real(rng, "b", may_be_flat=True)]

    def linked(log_cdf):
        return lambda b: np.where(y > 0, y * log_cdf(b.x), 0) + np.where(y < n, (n - y) * log_cdf(-b.x), 0)

    options = [
        ("bernoulli(p)" if n == 1 else f"binomial({n}, p)", [share(rng, "p")], lambda p: _binomial(y, n, p)),
        (f"binomial({n}, 1 - p)", [share(rng, "p")], lambda p: _binomial(n - y, n, p)),
        ("bernoulli_logit(b)" if n == 1 else f"binomial_logit({n}, b)", free, linked(special.log_expit)),
        ("bernoulli_probit(b)" if n == 1 else f"binomial({n}, ndtr(b))", free, linked(special.log_ndtr)),
    ]
    pooled = (
        f"beta_binomial({n}, p * c, (1 - p) * c)",
        [share(rng, "p"), positive(rng, "c", 10)],
        lambda p, c: log_beta_binomial(y, n, p.log + c.log, p.log_rest + c.log),
    )
    call, parameters, log_likelihood = pick(rng, options + [pooled] * 2 * (1 < n < 1000))
    return RandomModel(parameters, _observed(rng, call), {"y": y}, log_likelihood)


def regression(rng):
    unit, n = random_unit(rng), random_size(rng) + 3
    z = np.append(rng.normal(size=n - 1), 0)
    x, slopes = z * unit, [real(rng, "a", 0.5), real(rng, "b", 1, 1 / unit)]
    kind = pick(rng, ["normal", "poisson", "logit", "dose"])
    if kind == "dose":
        y = abs(z) ** 0.6 + 0.3 * rng.normal(size=n)
        parameters = [share(rng, "a"), positive(rng, "k", 1 / unit)]

        def dose(a, k):
            return -(((y - np.where(x == 0, 0, np.exp(a.x * (k.log + np.log(abs(x)))))) / 0.3) ** 2) / 2

        return RandomModel(parameters, "y ~ normal((k * x)**a, 0.3)", {"x": abs(x), "y": y}, dose)
    call, y, log_density = {
        "normal": ("normal({}, 1)", 0.5 + z + rng.normal(size=n), lambda y, eta: -((y - eta) ** 2) / 2),
        "poisson": ("poisson_log({})", rng.poisson(np.exp(0.5 + z)), lambda y, eta: y * eta - np.exp(eta)),
        "logit": (
            "bernoulli_logit({})",
            rng.binomial(1, special.expit(0.5 + z)),
            lambda y, eta: special.log_expit((2 * y - 1) * eta),
        ),
    }[kind]
    statement = _observed(rng, call.format("a + b * x"))
    return RandomModel(slopes, statement, {"x": x, "y": y}, lambda a, b: log_density(y, a.x + b.x * x))


def discrete_and_continuous(rng):
    unit, kind = random_unit(rng), pick(rng, ["trials", "change", "shift", "slab", "outlier", "gate"])
    if kind == "trials":
        y = rng.binomial(8, pick(rng, [0, 0.5, 1]), random_size(rng))

        def trials(k, p):
            return np.log(special.comb(k.x, y)) + _binomial(y, k.x, p)

        return RandomModel([integer(rng, "k", 20), share(rng, "p")], "y ~ binomial(k, p)", {"y": y}, trials)
    if kind == "change":
        y, before = rng.poisson(np.repeat([pick(rng, [0, 2, 8]), 2], 4)), np.arange(8)

        def change(k, r):
            return np.where(before < k.x, y * r.log - r.x, y * math.log(2) - 2)

        statement = "y ~ poisson(where(arange(8) < k, r, 2))"
        return RandomModel([integer(rng, "k", 8), positive(rng, "r", 3)], statement, {"y": y}, change)
    if kind == "gate":
        y = rng.poisson(pick(rng, [0, 0, 1]), random_size(rng))

        def gate(k, r):
            return np.where(k.x == 0, np.log(y == 0), y * r.log - r.x)

        return RandomModel([integer(rng, "k", 1), positive(rng, "r")], "y ~ poisson(k * r)", {"y": y}, gate)
    y = unit * (pick(rng, [0, 0.5, 2]) + rng.normal(size=random_size(rng)))
    if kind == "shift":
        step = unit * pick(rng, [0.5, 3, 20])
        statement = f"y ~ normal(m + k * {text(step)}, {unit})"
        shifts, location = integer(rng, "k", pick(rng, [1, 4])), real(rng, "m", 0, unit)
        modes = tuple(-step / unit * np.array(shifts.axis.values))
        parameters = [shifts, replace(location, axis=replace(location.axis, near=modes))]
        return RandomModel(parameters, statement, {"y": y}, lambda k, m: -(((y - m.x - k.x * step) / unit) ** 2) / 2)
    if kind == "outlier":
        statement = f"y ~ normal(k * m, {unit})"
        parameters = [integer(rng, "k", 1), real(rng, "m", 0, unit)]
        return RandomModel(parameters, statement, {"y": y}, lambda k, m: -(((y - k.x * m.x) / unit) ** 2) / 2)
    spike, slab = unit * pick(rng, [0.1, 1e-2, 1e-4]), unit * pick(rng, [1, 10])
    effect = Parameter(
        f"b ~ normal(0, where(k == 1, {text(slab, spike)}))", Axis("b", "real", lambda v: 0 * v.x, unit=unit)
    )

    def spike_and_slab(k, b):
        return stats.norm.logpdf(b.x, 0, np.where(k.x == 1, slab, spike)) / len(y) - ((y - b.x) / unit) ** 2 / 2

    return RandomModel([integer(rng, "k", 1), effect], f"y ~ normal(b, {unit})", {"y": y}, spike_and_slab)


def hierarchy(rng):
    groups, unit, kind = pick(rng, [4, 8, 12]), random_unit(rng), pick(rng, ["normal", "normal", "beta", "gamma"])
    if kind == "normal":
        se = unit * rng.uniform(0.5, 2, groups)
        y = rng.normal(0, np.hypot(se, unit * pick(rng, [0, 1, 5])))
        keyword, power = pick(rng, [("sd", 1), ("sd", 1), ("var", 2), ("precision", -2)])

        def marginal(m, s):
            log_variance = np.logaddexp(2 * np.log(se), 2 * s.log / power)
            return -(log_variance + (y - m.x) ** 2 * np.exp(-log_variance)) / 2

        statements = f"effect ~ normal(m, {keyword}=s, shape={groups}); y ~ normal(effect, se)"
        parameters = [real(rng, "m", 0, unit, may_be_flat=True), positive(rng, "s", unit**power)]
        return RandomModel(parameters, statements, {"y": y, "se": se}, marginal)
    parameters = [positive(rng, "a"), positive(rng, "b")]
    if kind == "beta":
        y = rng.binomial(20, rng.beta(*pick(rng, [(1, 1), (2, 0.1), (0.3, 0.3)]), groups))
        statements = f"p ~ beta(a, b, shape={groups}); y ~ binomial(20, p)"
        return RandomModel(parameters, statements, {"y": y}, lambda a, b: log_beta_binomial(y, 20, a.log, b.log))
    y = rng.poisson(rng.gamma(pick(rng, [0.2, 1]), 5, groups))
    statements = f"rate ~ gamma(a, b, shape={groups}); y ~ poisson(rate)"
    return RandomModel(parameters, statements, {"y": y}, lambda a, b: _neg_binomial(y, a.log - b.log, a.log))


def closed_form(statements, data, axis):
    return RandomModel([Parameter(statements, axis)], "", data, lambda v: 0 * v.x)


def vectors(rng):
    unit, n, kind = (
        random_unit(rng),
        random_size(rng) + 2,
        pick(rng, ["shares", "wishart", "inverse", "lkj", "times", "mean"]),
    )
    rows = rng.multivariate_normal([0, 0], [[1, rho := pick(rng, [0, 0.9, -0.999])], [rho, 1]], n)
    y, squares = rows * unit, np.eye(2) + rows.T @ rows
    if kind == "shares":
        alpha, y = pick(rng, [0.001, 0.05, 1, 50]), rng.multinomial(n, pick(rng, [[0, 0.5, 0.5], [0.3, 0.3, 0.4]]))
        a, b = alpha + y[0], 2 * alpha + n - y[0]
        statements = f"w ~ dirichlet({alpha} * ones(3)); y ~ multinomial({n}, w); first = w[0]"
        return closed_form(statements, {"y": y}, Axis("first", "share", lambda v: _binomial(a - 1, a + b - 2, v)))
    if kind == "wishart":
        law = stats.loggamma((3 + n) / 2, math.log(2 * np.linalg.inv(squares)[0, 0] / unit**2))
        statements = f"P ~ wishart(3, eye(2) / {unit**2}); y ~ mvnormal(0, precision=P); first = P[0, 0]"
        return closed_form(
            statements, {"y": y}, Axis("first", "positive", lambda v: law.logpdf(v.log) - v.log, unit=unit**-2)
        )
    if kind == "inverse":
        law = stats.loggamma((2 + n) / 2, -math.log(squares[0, 0] * unit**2 / 2))
        statements = f"S ~ inv_wishart(3, eye(2) * {unit**2}); y ~ mvnormal(0, S); first = S[0, 0]"
        return closed_form(
            statements, {"y": y}, Axis("first", "positive", lambda v: law.logpdf(-v.log) - v.log, unit=unit**2)
        )
    if kind == "lkj":
        eta, (s, t) = pick(rng, [0.2, 1, 4]), rows.T

        def correlation(v):
            rest = 1 - v.x**2
            return (eta - 1 - n / 2) * np.log(rest) - (s @ s + t @ t - 2 * v.x * (s @ t)) / (2 * rest)

        statements = f"R ~ lkj(2, {eta}); y ~ mvnormal(0, R * {unit**2}); r = R[0, 1]"
        return closed_form(statements, {"y": y}, Axis("r", "real", correlation, ends=(-1, 1)))
    if kind == "mean":
        statement = f"y ~ mvstudent_t(5, [m, 0], eye(2) * {unit**2})"

        def student(m):
            return -3.5 * np.log1p((((y[:, 0] - m.x) / unit) ** 2 + rows[:, 1] ** 2) / 5)

        return RandomModel([real(rng, "m", 0, unit, may_be_flat=True)], statement, {"y": y}, student)
    times = pick(rng, [2000, 1e6, 1.7e9]) + np.sort(rng.integers(0, 60, n) + np.arange(n))
    centred = times - times.mean()
    law = stats.norm(centred @ y[:, 0] / (centred @ centred), unit / np.sqrt(centred @ centred))
    statements = f"b ~ flat(shape=2); y ~ normal(b[0] + b[1] * t, {unit}); slope = b[1]"
    return closed_form(
        statements, {"y": y[:, 0], "t": times}, Axis("slope", "real", lambda v: law.logpdf(v.x), unit=unit)
    )


FAMILIES = [
    location_and_scale,
    normal_variance,
    degrees_of_freedom,
    positive_data,
    counts,
    successes,
    regression,
    discrete_and_continuous,
    hierarchy,
    vectors,
]
