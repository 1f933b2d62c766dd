"""The distributions of JAGS and WinBUGS, each as a call in mhcli's language."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mhcli.bugs.code import Code
from mhcli.errors import InputError, suggest
from mhcli.text import counted


@dataclass(frozen=True)
class Family:
    """`template` takes the arguments by position, as does `quantile`, with the probability as p."""

    arity: int
    template: str
    rank: int = 0
    is_discrete: bool = False
    # Whether its tails are known, so that it takes lower= and upper=.
    has_tails: bool = True
    quantile: str | None = None
    # For a mixture: the distribution of the latent value that the template reads as `latent`.
    mixing: str | None = None

    def call(self, arguments: Sequence[Code], latent: str = "", **keywords: Code | None) -> str:
        text = self.template.format(*arguments, latent=latent)
        given = [f"{key}={value}" for key, value in keywords.items() if value is not None]
        return f"{text[:-1]}{', ' * (not text.endswith('()'))}{', '.join(given)})" if given else text


def _count(arity: int, template: str, has_tails: bool = True) -> Family:
    return Family(arity, template, is_discrete=True, has_tails=has_tails)


def _vector(arity: int, template: str, rank: int = 1) -> Family:
    return Family(arity, template, rank, has_tails=False)


FAMILIES = {
    "dbeta": Family(2, "beta({0}, {1})"),
    "dchisqr": Family(1, "chi_square({0})"),
    "ddexp": Family(
        2,
        "laplace({0}, 1 / {1:signed})",
        quantile="{0:sum} + where({p:sum} < 0.5, log(2 * {p:signed}), -log(2 - 2 * {p:signed})) / {1:signed}",
    ),
    "dexp": Family(1, "exponential({0})", quantile="-log1p(-{p:signed}) / {0:signed}"),
    "df": Family(2, "fisher_f({0}, {1})"),
    "dflat": Family(0, "flat()"),
    "dgamma": Family(2, "gamma({0}, {1})"),
    "dgen.gamma": Family(3, "gen_gamma({0}, {1}, {2})"),
    "dlnorm": Family(2, "lognormal({0}, precision={1})", quantile="exp({0:sum} + ndtri({p}) / sqrt({1}))"),
    "dlogis": Family(2, "logistic({0}, 1 / {1:signed})", quantile="{0:sum} + logit({p}) / {1:signed}"),
    "dnchisqr": Family(2, "chi_square({0:sum} + 2 * {latent})", has_tails=False, mixing="poisson({1:product} / 2)"),
    "dnorm": Family(2, "normal({0}, precision={1})", quantile="{0:sum} + ndtri({p}) / sqrt({1})"),
    "dnormmix": Family(
        3, "density(normal_mixture, {0:vector}, {1:vector}, {2:vector}, discrete=False)", has_tails=False
    ),
    "dnt": Family(
        3,
        "normal({0:product} / sqrt({latent}), precision={1:product} * {latent})",
        has_tails=False,
        mixing="gamma({2:product} / 2, {2:product} / 2)",
    ),
    "dpar": Family(2, "pareto({1}, {0})", quantile="{1:product} * (1 - {p:product})**(-1 / {0:signed})"),
    "dscaled.gamma": Family(2, "density(scaled_gamma, {0}, {1}, lower=0, discrete=False)", has_tails=False),
    "dt": Family(3, "student_t({2}, {0}, precision={1})"),
    "dunif": Family(2, "uniform({0}, {1})", has_tails=False),
    "dweib": Family(2, "weibull({0}, rate={1})", quantile="(-log1p(-{p:signed}) / {1:signed})**(1 / {0:signed})"),
    "dbern": _count(1, "bernoulli({0})"),
    "dbetabin": _count(3, "beta_binomial({2}, {0}, {1})"),
    "dbin": _count(2, "binomial({1}, {0})"),
    "dcat": _count(1, "categorical({0:vector})"),
    "dhyper": _count(4, "hypergeometric({0}, {1}, {2}, {3})"),
    "dmstate": _count(3, "categorical(maximum(expm({1:product} * {2:signed})[{0}, :], 0))"),
    "dnegbin": _count(2, "neg_binomial({1:product} * (1 - {0:product}) / {0:signed}, {1})"),
    "dordered.logit": _count(2, "ordered_logistic({0}, {1:vector})"),
    "dordered.probit": _count(2, "ordered_probit({0}, {1:vector})"),
    "dpick": _count(3, "choice([{1}, {2}], [{0}, 1 - {0:product}])", has_tails=False),
    "dpois": _count(1, "poisson({0})"),
    "car.normal": _vector(4, "icar(repeat(range(1, len({2}) + 1), {2}), {0}, 1 / sqrt({3}), shape=len({2}))"),
    "ddirch": _vector(1, "dirichlet({0:vector})"),
    "dmnorm": _vector(2, "mvnormal({0:vector}, precision={1})"),
    "dmnorm.vcov": _vector(2, "mvnormal({0:vector}, {1})"),
    "dmt": _vector(3, "mvstudent_t({2}, {0:vector}, inv({1}))"),
    "dmulti": replace(_vector(2, "multinomial({1}, {0:vector})"), is_discrete=True),
    "drw1": _vector(2, "icar(range(1, len({1})), range(2, len({1}) + 1), 1 / sqrt({0}))"),
    "dsample": replace(_vector(2, "multinomial({1}, {0:vector})"), is_discrete=True),
    # Huang and Wand (2013).
    "dscaled.wishart": replace(
        _vector(2, "wishart({1:sum} + len({0:vector}) - 1, diag(1 / (2 * {1:signed} * {latent})))", rank=2),
        mixing="gamma(0.5, 1 / {0:atom}**2)",
    ),
    "dwish": _vector(2, "wishart({1}, inv({0}))", rank=2),
}
ALIASES = {
    "dbinom": "dbin",
    "dchisq": "dchisqr",
    "ddirich": "ddirch",
    "dggamma": "dgen.gamma",
    "dnbinom": "dnegbin",
    "dnchisq": "dnchisqr",
    "dweibull": "dweib",
    "gen.gamma": "dgen.gamma",
}
# They observe a function of their arguments.
OBSERVABLE = ("dinterval", "dround", "dsum", "sum")
# OpenBUGS's way to add a term to the log likelihood.
LOG_LIKELIHOOD = "dloglik"


def canonical(name: str) -> str:
    return ALIASES.get(name, name)


def check_arity(name: str, expected: int, given: int) -> None:
    if given != expected:
        raise InputError(f"{name} takes {counted(expected, 'argument')}, but is given {given}")


def family_of(name: str, arity: int) -> Family:
    if (family := FAMILIES.get(canonical(name))) is None:
        hint = suggest(name, [*FAMILIES, *ALIASES, *OBSERVABLE]) or "docs/bugs.md lists those that are."
        raise InputError(f"'{name[:40]}' is not a distribution that can be translated", hint=hint)
    check_arity(name, family.arity, arity)
    return family
