"""Each univariate distribution in mpmath, with random arguments from the whole range of doubles."""

from collections.abc import Callable
from dataclasses import dataclass

import mpmath as mp
import numpy as np
from scipy import special


@dataclass(frozen=True)
class Extreme:
    """`call` is written in a, b and c. The functions take x and then those, as `point` draws them."""

    call: str
    point: Callable
    logpdf: Callable
    # The log of each tail, where mpmath can give it.
    logcdf: Callable | None = None
    logccdf: Callable | None = None
    # The inputs that are counts.
    counts: str = ""

    def __str__(self):
        return self.call


def lbeta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def log_choose(n, k):
    return mp.loggamma(n + 1) - mp.loggamma(k + 1) - mp.loggamma(n - k + 1)


def _exp(x):
    return mp.exp(max(min(x, 10**4), -(10**4)))


def _log1mexp(x):
    return mp.log(-mp.expm1(max(x, -(10**4))))


def _softplus(x):
    return max(x, 0) + mp.log1p(_exp(-abs(x)))


def _log_ndtr(z):
    return -z * z / 2 - mp.log(-z * mp.sqrt(2 * mp.pi)) - z**-2 if z < -1e6 else mp.log(mp.ncdf(min(z, 100)))


def _decades(rng, low, high):
    return 10 ** rng.uniform(low, high)


def _size(rng, most=140):
    """As often of an ordinary size, or where formulas begin to cancel, as anywhere at all."""
    return _decades(rng, *[(-3, 3), (3, 20), (-most, most)][rng.integers(3)])


def _z(rng):
    return rng.normal() * [1, 1, 30, _decades(rng, -20, 20)][rng.integers(4)]


def _around(rng, centre, precision):
    """Mostly within a few relative sds of the centre."""
    return centre * np.exp(np.clip(_z(rng) / np.sqrt(precision), -40, 40))


def _count(rng, mean, variance, most=np.inf):
    return np.clip(np.round(mean + np.sqrt(variance) * np.clip(_z(rng), -1e3, 1e3)), 0, most)


def _share(rng):
    return min(special.expit(rng.normal() * [1, 10, 100][rng.integers(3)]), 1 - 1e-15)


def _located(rng):
    scale = _size(rng)
    loc = scale * rng.normal() * _decades(rng, -2, 6)
    return loc + scale * _z(rng), loc, scale


def _location_scale(call, logpdf, logcdf, logccdf=None, power=1.0):
    """From the standard shape. The scale is b to this power."""

    def point(rng):
        x, loc, scale = _located(rng)
        return x, loc, scale ** (1 / power)

    def standardised(function):
        return lambda x, a, b: function((x - a) / b**power)

    def density(x, a, b):
        return logpdf((x - a) / b**power) - power * mp.log(b)

    return Extreme(call, point, density, standardised(logcdf), standardised(logccdf or (lambda z: logcdf(-z))))


def _log_bell(z):
    return -z * z / 2 - mp.log(2 * mp.pi) / 2


def _log_cauchy_cdf(z):
    return mp.log(mp.atan2(1, -z) / mp.pi)


def _scaled(rng):
    return (scale := _size(rng)) * abs(_z(rng)), scale


def _shaped(mean):
    def point(rng):
        a, b = _size(rng), _size(rng, 100)
        return _around(rng, mean(a, b), a), a, b

    return point


def _gamma(x, a, rate):
    return (a - 1) * mp.log(x) - rate * x + a * mp.log(rate) - mp.loggamma(a)


def _gamma_tail(a, x, upper):
    """Beyond moderate arguments mpmath does not converge. There, test_incomplete integrates."""
    if not (1e-6 < a < 1e3 and x < 1e6):
        return mp.nan
    with mp.workdps(60):
        return mp.log(mp.gammainc(a, *((x, mp.inf) if upper else (0, x)), regularized=True))


def _beta_tail(a, b, x):
    if not (min(a, b) > 1e-6 and max(a, b) < 1e3 and x < 1 - 1e-8):
        return mp.nan
    with mp.workdps(60):
        return mp.log(mp.betainc(a, b, 0, x, regularized=True))


def _beta_point(rng):
    a = _size(rng)
    b = a * _decades(rng, -3, 3) if rng.random() < 0.6 else _size(rng)
    odds = _around(rng, a / b, min(a, b))
    return np.clip(odds / (1 + odds), 1e-290, 1 - 1e-12), a, b


def _student(x, df, loc, scale):
    return -lbeta(df / 2, 0.5) - mp.log(df) / 2 - (df + 1) / 2 * mp.log1p(((x - loc) / scale) ** 2 / df) - mp.log(scale)


def _student_tail(z, df):
    return _beta_tail(df / 2, 0.5, df / (df + z * z)) - mp.log(2) if z < 0 else mp.nan


def _student_point(rng):
    x, loc, scale = _located(rng)
    return x, _size(rng), loc, scale


def _trials(rng):
    return np.ceil(_decades(rng, 0, [2, 15][rng.integers(2)]))


def _binomial_point(link):
    def point(rng):
        n, p = _trials(rng), _share(rng)
        return _count(rng, n * p, n * p * (1 - p) + 1, n), n, link(p)

    return point


def _poisson_point(link):
    def point(rng):
        rate = min(_size(rng), _decades(rng, 10, 15))
        return _count(rng, rate, rate + 1), link(rate)

    return point


def _neg_binomial_point(rng):
    mean, size = min(_size(rng), _decades(rng, 10, 15)), _size(rng)
    return _count(rng, mean, mean + mean**2 / max(size, 1) + 1, 1e15), mean, size


def _neg_binomial(x, mean, size):
    return log_choose(x + size - 1, x) - size * mp.log1p(mean / size) - x * mp.log1p(size / mean)


def _beta_binomial_point(rng):
    n, (p, a, b) = _trials(rng), _beta_point(rng)
    return _count(rng, n * p, n * p * (1 - p) + 1, n), n, a, b


def _bernoulli(call, point, log_p, log_q):
    return Extreme(
        call, lambda rng: (rng.integers(2), point(rng)), lambda x, a: log_p(a) if x else log_q(a), counts="x"
    )


def _gen_gamma_point(rng):
    a, b, c = _size(rng, 12), _size(rng, 40), _decades(rng, -0.5, 1)
    return _around(rng, a, a) ** (1 / c) / b, a, b, c


def _weibull_hazard(x, a, b):
    return _exp(a * mp.log(x / b))


def _uniform_point(rng):
    _, low, width = _located(rng)
    return low + width * rng.uniform(0.001, 0.999), low, low + width


def _von_mises(x, loc, kappa):
    scaled = mp.log(mp.besseli(0, kappa)) - kappa if kappa < 1e20 else -mp.log(2 * mp.pi * kappa) / 2
    return -2 * kappa * mp.sin((x - loc) / 2) ** 2 - scaled - mp.log(2 * mp.pi)


def _loguniform_point(rng):
    low, width = _size(rng), min(max(_size(rng), 1e-6), 300)
    return low * np.exp(width * rng.uniform(0.001, 0.999)), low, low * np.exp(width)


def _ordinal(name, log_cdf):
    def log_between(x, eta, low, high):
        low, high = [-mp.inf, low - eta, high - eta][int(x)], [low - eta, high - eta, mp.inf][int(x)]
        low, high = (-high, -low) if low + high > 0 else (low, high)
        return log_cdf(high) + (0 if low == -mp.inf else _log1mexp(log_cdf(low) - log_cdf(high)))

    def point(rng):
        low = np.clip(_z(rng), -1e3, 1e3)
        return rng.integers(3), np.clip(_z(rng), -1e3, 1e3), low, low + _decades(rng, -8, 2)

    return Extreme(f"{name}(a, [b, c].T)", point, log_between, counts="x")


EXTREMES = [
    _ordinal("ordered_logistic", lambda z: -_softplus(-z)),
    _ordinal("ordered_probit", _log_ndtr),
    Extreme(
        "skew_normal(0, 1, a)",
        lambda rng: (_z(rng), _z(rng)),
        lambda x, a: mp.log(2) + _log_bell(x) + _log_ndtr(a * x),
    ),
    Extreme(
        "von_mises(0, a)",
        lambda rng: (np.clip(_z(rng) / np.sqrt(kappa := _size(rng)), -3.1, 3.1), kappa),
        lambda x, a: _von_mises(x, 0, a),
    ),
    Extreme(
        "loguniform(a, b)",
        _loguniform_point,
        lambda x, a, b: -mp.log(x * mp.log(b / a)),
        lambda x, a, b: mp.log(mp.log(x / a) / mp.log(b / a)),
        lambda x, a, b: mp.log(mp.log(b / x) / mp.log(b / a)),
    ),
    _location_scale("normal(a, b)", _log_bell, _log_ndtr),
    _location_scale("normal(a, var=b)", _log_bell, _log_ndtr, power=0.5),
    _location_scale("normal(a, precision=b)", _log_bell, _log_ndtr, power=-0.5),
    _location_scale("cauchy(a, b)", lambda z: -mp.log(mp.pi * (1 + z * z)), _log_cauchy_cdf),
    _location_scale(
        "laplace(a, b)", lambda z: -abs(z) - mp.log(2), lambda z: z - mp.log(2) if z < 0 else mp.log1p(-_exp(-z) / 2)
    ),
    _location_scale("logistic(a, b)", lambda z: -_softplus(z) - _softplus(-z), lambda z: -_softplus(-z)),
    _location_scale(
        "gumbel(a, b)", lambda z: -z - _exp(-z), lambda z: -_exp(-z), lambda z: -z if z > 900 else _log1mexp(-_exp(-z))
    ),
    Extreme(
        "student_t(a, b, c)",
        _student_point,
        _student,
        lambda x, df, loc, scale: _student_tail((x - loc) / scale, df),
        lambda x, df, loc, scale: _student_tail((loc - x) / scale, df),
    ),
    Extreme(
        "uniform(a, b)",
        _uniform_point,
        lambda x, a, b: -mp.log(b - a),
        lambda x, a, b: mp.log((x - a) / (b - a)),
        lambda x, a, b: mp.log((b - x) / (b - a)),
    ),
    Extreme(
        "half_normal(a)",
        _scaled,
        lambda x, a: _log_bell(x / a) + mp.log(2 / a),
        lambda x, a: mp.log(mp.erf(min(x / a, 100) / mp.sqrt(2))),
        lambda x, a: _log_ndtr(-x / a) + mp.log(2),
    ),
    Extreme(
        "half_cauchy(a)",
        _scaled,
        lambda x, a: mp.log(2 * a / mp.pi / (a * a + x * x)),
        lambda x, a: mp.log(mp.atan(x / a) * 2 / mp.pi),
        lambda x, a: mp.log(mp.atan(a / x) * 2 / mp.pi),
    ),
    Extreme(
        "exponential(a)",
        lambda rng: (abs(_z(rng)) / (rate := _size(rng)), rate),
        lambda x, a: mp.log(a) - a * x,
        lambda x, a: _log1mexp(-a * x),
        lambda x, a: -a * x,
    ),
    Extreme(
        "gamma(a, b)",
        _shaped(lambda a, b: a / b),
        _gamma,
        lambda x, a, b: _gamma_tail(a, b * x, False),
        lambda x, a, b: _gamma_tail(a, b * x, True),
    ),
    Extreme("gamma(a, scale=b)", _shaped(lambda a, b: a * b), lambda x, a, b: _gamma(x, a, 1 / b)),
    Extreme("chi_square(a)", lambda rng: _shaped(lambda a, b: a)(rng)[:2], lambda x, a: _gamma(x, a / 2, mp.mpf(0.5))),
    Extreme(
        "inv_gamma(a, b)",
        _shaped(lambda a, b: b / a),
        lambda x, a, b: _gamma(1 / x, a, b) - 2 * mp.log(x),
        lambda x, a, b: _gamma_tail(a, b / x, True),
        lambda x, a, b: _gamma_tail(a, b / x, False),
    ),
    Extreme(
        "lognormal(a, b)",
        lambda rng: (_around(rng, centre := _size(rng), (sd := _size(rng)) ** -2), np.log(centre), sd),
        lambda x, a, b: _log_bell((mp.log(x) - a) / b) - mp.log(b * x),
        lambda x, a, b: _log_ndtr((mp.log(x) - a) / b),
        lambda x, a, b: _log_ndtr((a - mp.log(x)) / b),
    ),
    Extreme(
        "weibull(a, b)",
        lambda rng: (_around(rng, b := _size(rng), (a := min(_size(rng), 1e10)) ** 2), a, b),
        lambda x, a, b: mp.log(a / x) + a * mp.log(x / b) - _weibull_hazard(x, a, b),
        lambda x, a, b: _log1mexp(-_weibull_hazard(x, a, b)) if (z := a * mp.log(x / b)) > -900 else z,
        lambda x, a, b: -_weibull_hazard(x, a, b),
    ),
    Extreme(
        "weibull(a, rate=b)",
        lambda rng: (_around(rng, (b := _size(rng, 40)) ** (-1 / (a := _decades(rng, -0.5, 4))), a**2), a, b),
        lambda x, a, b: mp.log(a * b / x) + a * mp.log(x) - _weibull_hazard(x, a, b ** (-1 / a)),
        None,
        lambda x, a, b: -_weibull_hazard(x, a, b ** (-1 / a)),
    ),
    Extreme(
        "gen_gamma(a, b, c)",
        _gen_gamma_point,
        lambda x, a, b, c: _gamma((b * x) ** c, a, 1) + mp.log(c / x) + c * mp.log(b * x),
        lambda x, a, b, c: _gamma_tail(a, (b * x) ** c, False),
        lambda x, a, b, c: _gamma_tail(a, (b * x) ** c, True),
    ),
    Extreme(
        "fisher_f(a, b)",
        lambda rng: (_around(rng, 1, min(a := _size(rng, 12), b := _size(rng, 12))), a, b),
        lambda x, a, b: a / 2 * mp.log(a * x / b) - (a + b) / 2 * mp.log1p(a * x / b) - lbeta(a / 2, b / 2) - mp.log(x),
        lambda x, a, b: _beta_tail(a / 2, b / 2, a * x / (a * x + b)),
        lambda x, a, b: _beta_tail(b / 2, a / 2, b / (a * x + b)),
    ),
    Extreme(
        "pareto(a, b)",
        lambda rng: ((a := _size(rng)) * (1 + np.clip(abs(_z(rng)) / (b := _size(rng)), 1e-9, 1e100)), a, b),
        lambda x, a, b: mp.log(b / x) + b * mp.log(a / x),
        lambda x, a, b: _log1mexp(b * mp.log(a / x)),
        lambda x, a, b: b * mp.log(a / x),
    ),
    Extreme(
        "beta(a, b)",
        _beta_point,
        lambda x, a, b: (a - 1) * mp.log(x) + (b - 1) * mp.log1p(-x) - lbeta(a, b),
        lambda x, a, b: _beta_tail(a, b, x),
        lambda x, a, b: _beta_tail(b, a, 1 - x),
    ),
    _bernoulli("bernoulli(a)", _share, mp.log, lambda p: mp.log(abs(1 - p))),
    _bernoulli("bernoulli_logit(a)", _z, lambda a: -_softplus(-a), lambda a: -_softplus(a)),
    _bernoulli("bernoulli_probit(a)", _z, _log_ndtr, lambda a: _log_ndtr(-a)),
    Extreme(
        "binomial(a, b)",
        _binomial_point(float),
        lambda x, n, p: log_choose(n, x) + x * mp.log(p) + (n - x) * mp.log(abs(1 - p)),
        lambda x, n, p: _beta_tail(n - x, x + 1, 1 - p),
        lambda x, n, p: _beta_tail(x + 1, n - x, p),
        counts="xa",
    ),
    Extreme(
        "binomial_logit(a, b)",
        _binomial_point(special.logit),
        lambda x, n, odds: log_choose(n, x) + x * odds - n * _softplus(odds),
        counts="xa",
    ),
    Extreme(
        "poisson(a)",
        _poisson_point(float),
        lambda x, a: x * mp.log(a) - a - mp.loggamma(x + 1),
        lambda x, a: _gamma_tail(x + 1, a, True),
        lambda x, a: _gamma_tail(x + 1, a, False),
        counts="x",
    ),
    Extreme("poisson_log(a)", _poisson_point(np.log), lambda x, a: x * a - mp.exp(a) - mp.loggamma(x + 1), counts="x"),
    Extreme(
        "neg_binomial(a, b)",
        _neg_binomial_point,
        _neg_binomial,
        lambda x, mean, size: _beta_tail(size, x + 1, size / (size + mean)),
        lambda x, mean, size: _beta_tail(x + 1, size, mean / (size + mean)),
        counts="x",
    ),
    Extreme(
        "geometric(a)",
        lambda rng: (_count(rng, 1 / (p := min(_share(rng), 1 - 1e-9)), p**-1.5, 1e15), p),
        lambda x, p: x * mp.log1p(-p) + mp.log(p),
        lambda x, p: _log1mexp((x + 1) * mp.log1p(-p)),
        lambda x, p: (x + 1) * mp.log1p(-p),
        counts="x",
    ),
    Extreme(
        "beta_binomial(a, b, c)",
        _beta_binomial_point,
        lambda x, n, a, b: log_choose(n, x) + lbeta(x + a, n - x + b) - lbeta(a, b),
        counts="xa",
    ),
]
