"""Where a distribution lies, as a node: its mean, its median, and the chances of its categories."""

import math
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from mhcli.arrays import Shape
from mhcli.distributions import Distribution
from mhcli.distributions.base import LOG_2PI
from mhcli.distributions.compound import Mixture, Truncated
from mhcli.distributions.enumerated import Categorical, Enumerated, log_shares
from mhcli.distributions.ordinal import Ordinal
from mhcli.distributions.positive import Lognormal
from mhcli.distributions.real import Normal
from mhcli.distributions.zero_sum import SumToZero, ZeroSum
from mhcli.distributions.zeros import Hurdle, ZeroInflated
from mhcli.errors import InputError
from mhcli.graph import tensors
from mhcli.graph.nodes import Like, Node, data, exp, expm1, lgamma, log, sqrt, square, where


def _lognormal(family: Lognormal) -> Node:
    variance = square(family["sdlog"]) if "sdlog" in family.args else 1 / family["precision"]
    return exp(family["meanlog"] + variance / 2)


# Student's t is given its centre of symmetry, which is its mean wherever it has one.
_MEANS: dict[str, Callable[[Any], Like]] = {
    **dict.fromkeys(("normal", "mvnormal", "mvstudent_t", "neg_binomial"), lambda f: f["mean"]),
    **dict.fromkeys(("student_t", "laplace", "logistic", "von_mises"), lambda f: f["loc"]),
    **dict.fromkeys(("uniform", "discrete_uniform"), lambda f: (f["lower"] + f["upper"]) / 2),
    **dict.fromkeys(("gamma", "chi_square"), lambda f: f.shape_and_rate[0] / f.shape_and_rate[1]),
    **dict.fromkeys(("bernoulli", "bernoulli_logit", "bernoulli_probit"), lambda f: f.p),
    **dict.fromkeys(("binomial", "binomial_logit"), lambda f: f.trials * f.p),
    **dict.fromkeys(("poisson", "poisson_log"), lambda f: f.rate),
    "gumbel": lambda f: f["loc"] + f.scale * np.euler_gamma,
    "skew_normal": lambda f: f["loc"] + f.scale * math.sqrt(2 / math.pi) * f["alpha"] / sqrt(1 + square(f["alpha"])),
    "half_normal": lambda f: f["sd"] * math.sqrt(2 / math.pi),
    "exponential": lambda f: 1 / f["rate"],
    "lognormal": _lognormal,
    "loguniform": lambda f: (f["upper"] - f["lower"]) / log(f["upper"] / f["lower"]),
    "weibull": lambda f: f.scale * exp(lgamma(1 + 1 / f["alpha"])),
    "gen_gamma": lambda f: exp(lgamma(f["alpha"] + 1 / f["power"]) - lgamma(f["alpha"])) / f["rate"],
    "beta": lambda f: f["a"] / (f["a"] + f["b"]),
    "beta_binomial": lambda f: f["n"] * f["a"] / (f["a"] + f["b"]),
    "geometric": lambda f: (1 - f["p"]) / f["p"],
    "dirichlet": lambda f: exp(log_shares(f, f["alpha"])),
    "multinomial": lambda f: f["n"][..., None] * exp(log_shares(f, f["p"])),
    "dirichlet_multinomial": lambda f: f["n"][..., None] * exp(log_shares(f, f["alpha"])),
}


def mean_of(family: Distribution) -> Node | None:
    """None if it has no closed form, or may be infinite."""
    if (formula := _MEANS.get(getattr(family, "name", ""))) is not None:
        return data(formula(family))
    if isinstance(family, Enumerated):
        return tensors.total(family.graph, family.outcomes[0] * exp(family.outcomes[1]))
    if isinstance(family, Truncated):
        return _truncated_mean(family)
    if isinstance(family, ZeroInflated):
        if (base := mean_of(family.base)) is None:
            return None
        is_conditioned = isinstance(family, Hurdle) and family.discrete
        return (1 - family["p"]) * (base / -expm1(family.base.logpdf(data(0))) if is_conditioned else base)
    if isinstance(family, Mixture) and not family.event_shape and not family.circular:
        means, shares = [mean_of(each) for each in family.components], exp(log_shares(family, family["weights"]))
        parts = [shares[..., k] * each for k, each in enumerate(means) if each is not None]
        return reduce(add, parts) if len(parts) == len(means) else None
    return None


def _truncated_mean(family: Truncated) -> Node | None:
    base = family.base
    if isinstance(base, Enumerated):
        outcomes, logs = base.outcomes
        inside = (family.lower[..., None] <= outcomes) & (outcomes <= family.upper[..., None])
        return tensors.total(family.graph, where(inside, outcomes * exp(logs - family.log_mass[..., None]), 0.0))
    if isinstance(base, Normal):
        low, high = (
            exp(-square((end - base["mean"]) / base.sd) / 2 - LOG_2PI / 2 - family.log_mass)
            for end in (family.lower, family.upper)
        )
        return base["mean"] + base.sd * (low - high)
    loses_only_zero = base.is_integer and data(base.bounds[0]).equals(0) and family.lower.equals(1)
    if loses_only_zero and "upper" not in family.args and (whole := mean_of(base)) is not None:
        return whole * exp(-family.log_mass)
    return None


def median_of(family: Distribution, batch: Shape) -> Node | None:
    """None if it has no distribution function."""
    if isinstance(family, Lognormal):
        return exp(family["meanlog"])
    if getattr(family, "name", "") == "cauchy":
        return family["loc"]
    if family.event_shape or family.circular or not family.proper:
        return None
    try:
        return family.quantile(data(math.log(0.5)), data(False), data(math.nan).with_shape(batch))
    except InputError:
        return None


def centre_of(family: Distribution, batch: Shape) -> Node | None:
    """Its mean. But a lognormal effect stands where the exponential of a normal one would: at its median."""
    if isinstance(family, ZeroSum):
        free = centre_of(family.base, (*batch, *family.event_shape)) if isinstance(family, SumToZero) else None
        if free is None or free.equals(0):
            return data(0.0)
        return family.parts.centred(family.graph, free.with_shape((*batch, *family.event_shape)))
    mean = None if isinstance(family, Lognormal) else mean_of(family)
    return median_of(family, batch) if mean is None else mean


def chances_of(family: Distribution) -> Node | None:
    """If its outcomes are categories: the probability of each, along a last axis."""
    if isinstance(family, Categorical | Ordinal):
        return exp(family.outcomes[1])
    if isinstance(family, Truncated) and isinstance(family.base, Categorical | Ordinal):
        outcomes, logs = family.base.outcomes
        inside = (family.lower[..., None] <= outcomes) & (outcomes <= family.upper[..., None])
        return where(inside, exp(logs - family.log_mass[..., None]), 0.0)
    return None


def innermost(family: Distribution) -> Distribution:
    """Without censoring, truncation or added zeros."""
    return innermost(family.base) if hasattr(family, "base") else family


def category_codes(family: Distribution) -> range:
    """The numbers of its categories. There are none if its outcomes are amounts."""
    inner = innermost(family)
    is_category = isinstance(inner, Categorical | Ordinal) or getattr(inner, "name", "").startswith("bernoulli")
    return range(inner.first, int(data(inner.bounds[1]).table.max()) + 1) if is_category else range(0)
