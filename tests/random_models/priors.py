"""Random priors, vague and sharp: each as a statement, and as an axis of the reference."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from tests.random_models.reference import Axis


@dataclass(frozen=True)
class Parameter:
    statement: str
    axis: Axis


def pick(rng, options):
    return options[rng.integers(len(options))]


def text(*numbers):
    return ", ".join(repr(float(each)) for each in numbers)


def real(rng, name, near=0.0, unit=1.0, offset=0.0, may_be_flat=False):
    """The data will put it about `near` units from `offset`."""
    width = pick(rng, [0.3, 1, 3, 10, 100, 1e4])
    centre = near + rng.normal() * min(width, 2)
    loc, scale = offset + centre * unit, width * unit
    low, high = min(near, centre) - width, max(near, centre) + 2 * width
    apart = stats.norm(centre, width), stats.norm(centre + 2 * width, width / 2)
    options = [
        (f"normal({text(loc, scale)})", stats.norm(centre, width).logpdf),
        (f"normal({text(loc)}, var={text(scale**2)})", stats.norm(centre, width).logpdf),
        (f"normal({text(loc)}, precision={text(scale**-2)})", stats.norm(centre, width).logpdf),
        (f"student_t(3, {text(loc, scale)})", stats.t(3, centre, width).logpdf),
        (f"cauchy({text(loc, scale)})", stats.cauchy(centre, width).logpdf),
        (f"laplace({text(loc, scale)})", lambda u: -abs(u - centre) / width),
        (f"logistic({text(loc, scale)})", stats.logistic(centre, width).logpdf),
        (f"gumbel({text(loc, scale)})", stats.gumbel_r(centre, width).logpdf),
        (f"uniform({text(offset + low * unit, offset + high * unit)})", np.zeros_like, (low, high)),
        (
            f"normal({text(loc, scale)}, lower={text(offset + near * unit)})",
            stats.norm(centre, width).logpdf,
            (near, np.inf),
        ),
        (
            f"mixture([0.5, 0.5], [normal({text(loc, scale)}), normal({text(loc + 2 * scale, scale / 2)})])",
            lambda u: np.logaddexp(*(each.logpdf(u) for each in apart)),
        ),
        *[("flat()", np.zeros_like)] * may_be_flat,
    ]
    call, log_prior, *ends = pick(rng, options)
    axis = Axis(name, "real", lambda v: log_prior((v.x - offset) / unit), near, *ends, unit=unit, offset=offset)
    return Parameter(f"{name} ~ {call}", axis)


def positive(rng, name, unit=1.0, may_be_flat=False):
    """The data will put it at about `unit`."""
    scale, shape = unit * pick(rng, [1, 1, 3, 30, 1e3]), pick(rng, [0.001, 0.01, 0.1, 0.5, 1, 2, 20])
    spread, power, rate = pick(rng, [0.2, 1, 3, 10]), pick(rng, [0.5, 1, 3]), max(shape, 0.01) / unit
    top, least = math.log(10 * scale / unit), unit / 10

    def over(v, size):
        return np.exp(v.log - math.log(size))

    def gamma(v):
        return (shape - 1) * v.log - over(v, 1 / rate)

    options = [
        (f"half_normal({text(scale)})", lambda v: -(over(v, scale) ** 2) / 2),
        (f"half_cauchy({text(scale)})", lambda v: -np.logaddexp(0, 2 * (v.log - math.log(scale)))),
        (f"exponential({text(1 / scale)})", lambda v: -over(v, scale)),
        (f"gamma({text(shape, rate)})", gamma),
        (f"gamma({text(shape)}, scale={text(1 / rate)})", gamma),
        (f"gamma({text(shape, rate)}, upper={text(10 * scale)})", gamma, (-np.inf, top)),
        (f"inv_gamma({text(shape, shape * unit)})", lambda v: -(shape + 1) * v.log - shape / over(v, unit)),
        (
            f"lognormal({text(math.log(unit), spread)})",
            lambda v: stats.norm.logpdf(v.log, math.log(unit), spread) - v.log,
        ),
        (f"weibull({text(power, scale)})", lambda v: (power - 1) * v.log - over(v, scale) ** power),
        (f"pareto({text(least, power)})", lambda v: -(power + 1) * v.log, (math.log(0.1), np.inf)),
        (f"uniform(0, {text(10 * scale)})", lambda v: 0 * v.log, (-np.inf, top)),
        (f"student_t(3, 0, {text(scale)}, lower=0)", lambda v: -2 * np.log1p(over(v, scale) ** 2 / 3)),
        *[("chi_square(3)", lambda v: v.log / 2 - over(v, 2))] * (0.1 < unit < 30),
        *[("flat(lower=0)", lambda v: 0 * v.log, (-np.inf, 600))] * may_be_flat,
    ]
    call, log_prior, *ends = pick(rng, options)
    return Parameter(f"{name} ~ {call}", Axis(name, "positive", log_prior, 0.0, *ends, unit=unit))


def share(rng, name):
    a, b = pick(rng, [(0.01, 0.01), (0.001, 0.001), (0.1, 0.1), (0.5, 0.5), (1, 1), (2, 0.05), (2, 5), (60, 40)])

    def beta(v):
        return (a - 1) * v.log + (b - 1) * v.log_rest

    options = [
        *[(f"beta({a}, {b})", beta)] * 4,
        (f"beta({a}, {b}, upper=0.9)", beta, (-np.inf, special.logit(0.9))),
        ("uniform(0, 1)", lambda v: 0 * v.log),
        (f"flat(0, 1); logp += {a - 1} * log({name}) + {b - 1} * log(1 - {name})", beta),
    ]
    call, log_prior, *ends = pick(rng, options)
    return Parameter(f"{name} ~ {call}", Axis(name, "share", log_prior, 0.0, *ends))


def integer(rng, name, most):
    """Among 0 to `most`."""
    p, values = pick(rng, [0.02, 0.3, 0.5, 0.8]), np.arange(most + 1)
    weights = np.round(rng.dirichlet(np.ones(most + 1)) + 0.001, 3)
    options = [
        (f"binomial({most}, {p})", stats.binom.pmf(values, most, p)),
        (f"binomial_logit({most}, {text(special.logit(p))})", stats.binom.pmf(values, most, p)),
        (f"beta_binomial({most}, 2, 3)", stats.betabinom.pmf(values, most, 2, 3)),
        (f"poisson({most * p}, upper={most})", stats.poisson.pmf(values, most * p)),
        (f"poisson_log({text(math.log(most * p))}, upper={most})", stats.poisson.pmf(values, most * p)),
        (f"neg_binomial({most / 2}, 2, upper={most})", stats.nbinom.pmf(values, 2, 2 / (2 + most / 2))),
        (f"geometric({p}, upper={most})", stats.geom.pmf(values + 1, p)),
        (f"categorical([{text(*weights)}])", weights),
        (f"categorical_logit([{text(*np.log(weights))}])", weights),
        (f"discrete_uniform(0, {most})", np.ones(most + 1)),
        (f"choice({values.tolist()}, p=[{text(*weights)}])", weights),
        *[
            (f"bernoulli({p})", [1 - p, p]),
            (f"bernoulli_logit({text(special.logit(p))})", [1 - p, p]),
            (f"bernoulli_probit({text(special.ndtri(p))})", [1 - p, p]),
        ]
        * (3 * (most == 1)),
    ]
    call, masses = pick(rng, options)
    axis = Axis(name, "integer", lambda v: np.log(masses)[v.x.astype(int)], values=tuple(values))
    return Parameter(f"{name} ~ {call}", axis)


def above(parameter, least):
    """The same positive parameter, where the data rule out all below `least`."""
    low, high = parameter.axis.ends
    return replace(
        parameter, axis=replace(parameter.axis, ends=(max(low, math.log(least / parameter.axis.unit)), high))
    )
