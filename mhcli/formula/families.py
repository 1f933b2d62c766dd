"""The families: what each takes as a response, its link, and its statements."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place, suggest


@dataclass(frozen=True)
class Support:
    words: str
    holds: Callable[[Array], Array]


@dataclass(frozen=True)
class Family:
    """`likelihood` and `others` are templates. Each of the other parameters has a prior and the reason for it.

    A family with no `support` observes levels.
    """

    name: str
    link: Literal["identity", "log", "logit"]
    support: Support | None
    likelihood: str
    predictor: str
    others: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    can_be_censored: bool = False


REAL = Support("numbers", np.isfinite)
COUNTS = Support("counts: whole numbers from 0", lambda y: (y >= 0) & (y == np.floor(y)))
BINARY = Support("0 and 1", lambda y: np.isin(y, (0, 1)))
_POSITIVE = Support("numbers above 0", lambda y: y > 0)
_SHARES = Support("numbers strictly between 0 and 1", lambda y: (y > 0) & (y < 1))

_SIGMA = {"sigma": ("half_normal({wide})", "the noise can be wider than all the response's spread")}
_NU = {"nu": ("gamma(2, 0.1)", "degrees of freedom, from heavy tails to nearly normal ones")}
_SIZE = {"shape": ("lognormal(1, 2)", "the variance is mean + mean**2 / shape: from very dispersed to Poisson")}
_ZI = {"zi": ("beta(1, 1)", "the share of extra zeros, which may be any")}
_ALPHA = {"shape": ("lognormal({log_precision}, 2)", "mean**2 / variance: within 50 times that of the response")}
_PHI = {"phi": ("lognormal({log_precision}, 2)", "the precision: within 50 times that of the response")}
_HAZARD = {"shape": ("lognormal(0, 1.5)", "the hazard falls below 1 and rises above it")}

FAMILIES = {
    each.name: each
    for each in (
        Family("gaussian", "identity", REAL, "normal({eta}, {sigma})", "the mean", _SIGMA, True),
        Family("student", "identity", REAL, "student_t({nu}, {eta}, {sigma})", "the centre", _SIGMA | _NU, True),
        Family("bernoulli", "logit", BINARY, "bernoulli_logit({eta})", "the log odds"),
        Family("binomial", "logit", COUNTS, "binomial_logit({trials}, {eta})", "the log odds"),
        Family("poisson", "log", COUNTS, "poisson_log({eta})", "the log of the mean", {}, True),
        Family("negbinomial", "log", COUNTS, "neg_binomial(exp({eta}), {shape})", "the log of the mean", _SIZE, True),
        Family("zero_inflated_poisson", "log", COUNTS, "zero_inflated({zi}, poisson_log({eta}))", "the log rate", _ZI),
        Family("gamma", "log", _POSITIVE, "gamma({shape}, {shape} / exp({eta}))", "the log of the mean", _ALPHA, True),
        Family("lognormal", "log", _POSITIVE, "lognormal({eta}, {sigma})", "the log of the median", _SIGMA, True),
        Family("beta", "logit", _SHARES, "beta({phi} * expit({eta}), {phi} * expit(-{eta}))", "the mean's logit", _PHI),
        Family("cumulative", "logit", None, "ordered_logistic({eta}, {cutpoints})", "the log odds of higher levels"),
        Family("categorical", "logit", None, "categorical_logit({eta})", "each level's log odds against the baseline"),
        Family("weibull", "log", _POSITIVE, "weibull({shape}, exp({eta}))", "the log of the time scale", _HAZARD, True),
    )
}
_OTHER_NAMES = {
    "normal": "gaussian",
    "student_t": "student",
    "ordinal": "cumulative",
    "multinomial": "categorical",
    **dict.fromkeys(("neg_binomial", "negative_binomial", "negative.binomial"), "negbinomial"),
}


def family_named(name: str) -> Family:
    wanted = name.strip().lower().removesuffix("()")
    if found := FAMILIES.get(_OTHER_NAMES.get(wanted, wanted)):
        return found
    if found := FAMILIES.get(wanted.partition("(")[0]):
        hint = f"Give {found.name} alone, whose link is the {found.link}, and edit the spec's last statement."
        raise InputError("a family takes no link or other argument", Place("--family"), hint)
    hint = f"{suggest(wanted, FAMILIES) or ''} The families are {', '.join(FAMILIES)}."
    raise InputError(f"there is no family '{name}'", Place("--family"), hint.strip())


def looks_counted(y: Array) -> bool:
    """Whole numbers that come near 0, or that are as dispersed as counts and lean no other way than counts do."""
    if not COUNTS.holds(y).all():
        return False
    if y.min() <= 1:
        return True
    # Grams or millimetres keep well clear of 0, and yet vary far more than a Poisson count of their size would.
    if y.mean() > 3 * y.std() and y.var() > 10 * y.mean():
        return False
    skewness, error = np.mean((y - y.mean()) ** 3) / y.std() ** 3, np.sqrt(6 / len(y))
    return bool(y.var() > y.mean() * (1 - 2 * error) and skewness > y.std() / y.mean() - 2 * error)
