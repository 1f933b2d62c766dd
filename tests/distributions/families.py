"""Every univariate distribution beside its counterpart in SciPy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Family:
    """`call` is written in the elements of `v`."""

    call: str
    v: list[float]
    reference: Any

    @property
    def discrete(self):
        return hasattr(self.reference, "pmf")

    def logpdf(self, x):
        return self.reference.logpmf(x) if self.discrete else self.reference.logpdf(x)

    def cut(self, **bounds):
        return f"{self.call[:-1]}, {', '.join(f'{key}={value}' for key, value in bounds.items())})"

    @property
    def takes_bounds(self):
        return "uniform" not in self.call

    def __str__(self):
        return self.call


def _listed(values, weights):
    return stats.rv_discrete(values=(values, np.divide(weights, np.sum(weights))))


_WEIGHTS = [0.5, 1.0, 2.0, 0.3, 1.2, 0.9, 0.4, 0.7]
_SCORES = [0.3, -1.2, -0.6, 0.0, 0.4, 0.9, 1.5, 2.6]


def _ordinal(noise):
    return _listed(range(8), np.diff(noise.cdf(np.subtract(_SCORES[1:], _SCORES[0])), prepend=0, append=1))


FAMILIES = [
    Family("normal(v[0], v[1])", [1, 2], stats.norm(1, 2)),
    Family("normal(v[0], var=v[1])", [1, 4], stats.norm(1, 2)),
    Family("normal(v[0], precision=v[1])", [1, 4], stats.norm(1, 0.5)),
    Family("student_t(v[0], v[1], v[2])", [3.5, 1, 2], stats.t(3.5, 1, 2)),
    Family("cauchy(v[0], v[1])", [1, 2], stats.cauchy(1, 2)),
    Family("laplace(v[0], v[1])", [1, 2], stats.laplace(1, 2)),
    Family("logistic(v[0], v[1])", [1, 2], stats.logistic(1, 2)),
    Family("gumbel(v[0], v[1])", [1, 2], stats.gumbel_r(1, 2)),
    Family("uniform(v[0], v[1])", [-1, 2], stats.uniform(-1, 3)),
    Family("half_normal(v[0])", [2], stats.halfnorm(0, 2)),
    Family("half_cauchy(v[0])", [2], stats.halfcauchy(0, 2)),
    Family("exponential(v[0])", [2], stats.expon(0, 0.5)),
    Family("gamma(v[0], v[1])", [2.5, 2], stats.gamma(2.5, 0, 0.5)),
    Family("gamma(v[0], scale=v[1])", [0.6, 2], stats.gamma(0.6, 0, 2)),
    Family("inv_gamma(v[0], v[1])", [2.5, 2], stats.invgamma(2.5, 0, 2)),
    Family("lognormal(v[0], v[1])", [1, 0.7], stats.lognorm(0.7, 0, np.e)),
    Family("weibull(v[0], v[1])", [1.5, 2], stats.weibull_min(1.5, 0, 2)),
    Family("weibull(v[0], rate=v[1])", [1.5, 2], stats.weibull_min(1.5, 0, 2 ** (-1 / 1.5))),
    Family("gen_gamma(v[0], v[1], v[2])", [2.5, 2, 0.7], stats.gengamma(2.5, 0.7, 0, 0.5)),
    Family("fisher_f(v[0], v[1])", [3, 7.5], stats.f(3, 7.5)),
    Family("chi_square(v[0])", [3], stats.chi2(3)),
    Family("pareto(v[0], v[1])", [2, 3], stats.pareto(3, 0, 2)),
    Family("beta(v[0], v[1])", [2.5, 1.5], stats.beta(2.5, 1.5)),
    Family("skew_normal(v[0], v[1], v[2])", [1, 2, -3], stats.skewnorm(-3, 1, 2)),
    Family("loguniform(v[0], v[1])", [0.01, 30], stats.loguniform(0.01, 30)),
    Family("student_t(v[0], v[1], precision=v[2])", [3.5, 1, 4], stats.t(3.5, 1, 0.5)),
    Family("lognormal(v[0], precision=v[1])", [1, 4], stats.lognorm(0.5, 0, np.e)),
    Family("ordered_logistic(v[0], v[1:])", _SCORES, _ordinal(stats.logistic)),
    Family("ordered_probit(v[0], v[1:])", _SCORES, _ordinal(stats.norm)),
    Family("bernoulli(v[0])", [0.3], stats.bernoulli(0.3)),
    Family("bernoulli_logit(v[0])", [-0.8], stats.bernoulli(special.expit(-0.8))),
    Family("bernoulli_probit(v[0])", [0.4], stats.bernoulli(special.ndtr(0.4))),
    Family("binomial(12, v[0])", [0.3], stats.binom(12, 0.3)),
    Family("binomial_logit(90, v[0])", [0.4], stats.binom(90, special.expit(0.4))),
    Family("poisson(v[0])", [4.5], stats.poisson(4.5)),
    Family("poisson_log(v[0])", [3.5], stats.poisson(np.exp(3.5))),
    Family("neg_binomial(v[0], v[1])", [6, 2.5], stats.nbinom(2.5, 2.5 / 8.5)),
    Family("geometric(v[0])", [0.2], stats.geom(0.2, -1)),
    Family("beta_binomial(14, v[0], v[1])", [2, 3.5], stats.betabinom(14, 2, 3.5)),
    Family("hypergeometric(14, 11, 15, v[0])", [0.7], stats.nchypergeom_fisher(25, 14, 15, 0.7)),
    Family("categorical(v)", _WEIGHTS, _listed(range(8), _WEIGHTS)),
    Family("categorical_logit(v)", _WEIGHTS[:5], _listed(range(5), np.exp(_WEIGHTS[:5]))),
    Family("discrete_uniform(-2, 5)", [1], stats.randint(-2, 6)),
    Family("choice([7, -2, 3, 0], p=v)", _WEIGHTS[:4], _listed([7, -2, 3, 0], _WEIGHTS[:4])),
    Family("choice([7, -2, 3, 0])", [1], _listed([7, -2, 3, 0], [1] * 4)),
]


class Mixed:
    def __init__(self, weights, components):
        self._parts = list(zip(np.divide(weights, sum(weights)), components, strict=True))
        if hasattr(components[0], "pmf"):
            self.pmf = self._mixed("pmf")
            self.logpmf = lambda x: np.log(self.pmf(x))
        else:
            self.logpdf = lambda x: np.log(self._mixed("pdf")(x))
        self.cdf, self.sf = self._mixed("cdf"), self._mixed("sf")

    def _mixed(self, method):
        return lambda x: sum(weight * getattr(part, method)(x) for weight, part in self._parts)

    def ppf(self, p):
        """Near enough to choose points by."""
        grid = np.arange(-20, 60, 1 if hasattr(self, "pmf") else 0.0137)
        return grid[np.searchsorted(self.cdf(grid), p)]


_NOT_ZERO = _listed(range(1, 60), stats.poisson(3.5).pmf(range(1, 60)))
FAMILIES += [
    Family(
        "zero_inflated(v[0], poisson(v[1]))", [0.15, 3.5], Mixed([3, 17], [stats.randint(0, 1), stats.poisson(3.5)])
    ),
    Family("hurdle(v[0], poisson(v[1]))", [0.15, 3.5], Mixed([3, 17], [stats.randint(0, 1), _NOT_ZERO])),
    Family(
        "hurdle(v[0], choice([-3, -1, 0, 2, 5], v[1:]))",
        [0.25, 1, 2, 4, 2, 1],
        _listed([-3, -1, 0, 2, 5], [1, 2, 2, 2, 1]),
    ),
    Family(
        "mixture([v[0], 1 - v[0]], [normal(v[1], 1, lower=-3), gamma(3, v[2])])",
        [0.3, -1, 2],
        Mixed([0.3, 0.7], [stats.truncnorm(-2, np.inf, -1), stats.gamma(3, 0, 0.5)]),
    ),
    Family(
        "mixture(v[:3], [choice([0]), poisson(v[3]), beta_binomial(9, 2, v[4])])",
        [1, 2, 3, 6, 1.5],
        Mixed([1, 2, 3], [stats.randint(0, 1), stats.poisson(6), stats.betabinom(9, 2, 1.5)]),
    ),
]
