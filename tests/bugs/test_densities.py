"""The joint density of a translation, against the one that JAGS computes at the same point."""

import re

import numpy as np
import pytest
from scipy import special, stats

from mhcli.bugs.distributions import ALIASES, FAMILIES
from tests.bugs.bench import Case, needs_jags

NA = np.nan
PRIORS = "a ~ dgamma(2, 1); b ~ dgamma(3, 2); p ~ dbeta(2, 3); v <- c(a, b, p); S <- a * R\n"
POINT, DATA = {"a": 1.7, "b": 2.6, "p": 0.35}, {"R": [[2, 0.5, 0.1], [0.5, 1, -0.3], [0.1, -0.3, 3]]}
DATA |= {"Q": [[-1, 0.7, 0.3], [0.2, -0.5, 0.3], [0, 0, 0]]}
CUT = {
    **{f"{name}(a, b)": 0.7 for name in ("dbeta", "ddexp", "df", "dgamma", "dlnorm", "dlogis", "dnorm", "dweib")},
    "dchisqr(a)": 0.7,
    "dexp(a)": 0.7,
    "dgen.gamma(a, b, p)": 0.7,
    "dpar(a, p)": 0.7,
    "dt(a, b, 3 + p)": 0.7,
    "dbin(p, 9)": 3,
    "dnegbin(p, a)": 3,
    "dpois(a + b)": 3,
    "dbetabin(a, b, 9)": 3,
}
OTHERS = {
    "dchisq(a)": 0.7,
    "dggamma(a, b, p)": 0.7,
    "dweibull(a, b)": 0.7,
    "dbinom(p, 9)": 3,
    "dnbinom(p, a)": 3,
    "dunif(p, a + b)": 0.7,
    "dnormmix(v, v + 1, v)": 0.7,
    "dscaled.gamma(a, b)": 0.7,
    "dbern(p)": 1,
    "dcat(v)": 3,
    "dmstate(1, a, Q)": 2,
    "dpick(p, 4, 1.5)": 1.5,
    **{f"dordered.{link}(p, sort(v))": y for link, y in (("logit", 2), ("probit", 4))},
    "ddirch(v)": [0.2, 0.3, 0.5],
    "ddirich(v)": [0.2, 0.3, 0.5],
    "dmulti(v, 6)": [1, 0, 5],
    **{f"{name}(v, S{more})": [1, -1, 2] for name, more in (("dmnorm", ""), ("dmnorm.vcov", ""), ("dmt", ", b"))},
    "dhyper(5, 6, 8, a)": 3,
    "dsample(c(v, 2), 2)": [0, 1, 0, 1],
    "dwish(S, 4 + p)": np.eye(3) + 0.2,
}
CASES = {**CUT, **OTHERS}
CASES |= {f"{call} T({'2, 5' if y == 3 else '0.5, 0.9'})": y for call, y in CUT.items()}
CASES |= {"dnorm(a, b) T(p, )": 0.7, "dpois(a) T(, 3)": 3, "dgamma(a, b) T(, a)": 0.7, "dnorm(1, 2) I(p, a)": 0.7}
# Their tests sample, or have no JAGS to go by.
ELSEWHERE = {"dnt", "dnchisqr", "dnchisq", "dscaled.wishart", "drw1", "dflat", "car.normal", "gen.gamma"}


def assert_as_in_jags(case, **point):
    assert case.log_density(**point) == pytest.approx(case.jags_log_density(**point), rel=1e-5, abs=1e-5)


@needs_jags
@pytest.mark.parametrize("call", CASES)
def test_distribution(tmp_path, call):
    assert_as_in_jags(Case(tmp_path, f"{PRIORS} y ~ {call}", DATA | {"y": CASES[call]}), **POINT)


def test_no_distribution_is_left_out():
    assert {re.match(r"[\w.]+", call)[0] for call in CASES} | ELSEWHERE == {*FAMILIES, *ALIASES}


STRUCTURES = {
    "links": (
        """for (i in 1:3) {
          logit(p[i]) <- a * x[i]; probit(q[i]) <- a - x[i]; cloglog(r[i]) = a / x[i]; log(m[i]) <- a + x[i]
          y[i, 1] ~ dbern(p[i]); y[i, 2] ~ dbin(q[i], 4); y[i, 3] ~ dbern(r[i]); y[i, 4] ~ dpois(m[i])
        }
        a ~ dnorm(0, 1)""",
        {"x": [0.5, -1, 2], "y": [[1, 2, 0, 3], [0, 4, 1, 0], [1, 0, 1, 9]]},
        {"a": 0.4},
    ),
    "nested indices and ragged loops": (
        """for (g in 1:2) {
          m[g] ~ dnorm(0, 1)
          for (i in start[g]:(start[g + 1] - 1)) { y[i] ~ dnorm(m[other[g]] + sum(x[start[g]:i]), 2) }
        }
        for (i in 3:2) { never[i] ~ dnorm(0, 1) }
        for (i in c(5, 1)) { x[i] ~ dnorm(m[1], 1) }""",
        {"start": [1, 3, 6], "other": [2, 1], "x": [1, 2, 3, 4, 5], "y": [1, 2, 4, 7, 11]},
        {"m": [0.3, -0.8]},
    ),
    "a data block, var and empty indices": (
        """var z[N], X[N, 2], b[2], mu[N];
        data { D <- dim(y); for (i in 1:length(y)) { z[i] <- sqrt(y[i]); X[i, ] <- c(1, i) } }
        model { mu[] <- X[, ] %*% b[]; for (i in 1:D[1]) { z[i] ~ dnorm(mu[i], 1) }
                b[] ~ dmnorm(rep(0, 2), t(X) %*% X) }""",
        {"N": 3, "y": [1, 4, 10]},
        {"b": [0.3, 0.9]},
    ),
    "missing values": (
        "for (i in 1:3) { x[i] ~ dnorm(0, 1); y[i] ~ dpois(exp(x[i])) }",
        {"x": [0.5, NA, 1], "y": [NA, 2, 1]},
        {"x": [NA, 0.3, NA], "y": [4, NA, NA]},
    ),
    "elements that nothing declares, beside a discrete index": (
        """for (i in 1:2) {
          for (t in first[i]:3) { P[1, i, t] <- q; P[2, i, t] <- q^t
                                  z[i, t] ~ dcat(c(q, 1)); y[i, t] ~ dbern(P[z[i, t], i, t]) }
        }
        q ~ dunif(0, 1)""",
        {"first": [1, 3], "y": [[1, 0, 1], [NA, NA, 1]]},
        {"q": 0.6, "z": [[1, 2, 2], [NA, NA, 2]]},
    ),
    "a variable that is part data, part defined and part sampled": (
        """for (i in 1:2) {
          z[i, first[i]] <- 1
          for (t in (first[i] + 1):4) { z[i, t] ~ dbern(q * z[i, t - 1]); y[i, t] ~ dbern(0.7 * z[i, t]) }
        }
        q ~ dunif(0, 1)""",
        {"first": [1, 2], "y": [[1, 0, 1, 0], [0, 1, 0, 0]], "z": [[NA, 1, 1, NA], [0, NA, NA, NA]]},
        {"q": 0.6, "z": [[NA, NA, NA, 0], [NA, NA, 1, 1]]},
    ),
    "the zeros and ones tricks": (
        """data { for (i in 1:3) { zeros[i] <- 0 } }
        model { for (i in 1:3) { zeros[i] ~ dpois(10 + abs(x[i] - m)); ones[i] ~ dbern(exp(-(x[i] - m)^2) / 5) }
                m ~ dnorm(0, 1) }""",
        {"x": [1, 2, 0.5], "ones": [1, 1, 1]},
        {"m": 0.8},
    ),
    "names that differ only in case, and words of the language": (
        """n ~ dpois(N); y ~ dnorm(n, 1); lambda ~ dexp(1); pi <- 3; logp <- lambda * pi; inf <- 2
        tau.y ~ dexp(tau.Y); or ~ dnorm(logp + inf, tau.y); Y ~ dnorm(if, 1)""",
        {"N": 4, "Y": 2, "tau.Y": 3, "or": 1.5, "if": 0.5},
        {"n": 3, "y": 0.2, "lambda": 0.7, "tau.y": 1.1},
    ),
    "one number as a vector": (
        "for (i in 1:N) { y[i] ~ dnorm(m[1] * x[i], s) }\n m ~ dnorm(0, 1)",
        {"N": [1], "y": 2.0, "x": 3.0, "s": [2]},
        {"m": 0.5},
    ),
    "vectors of unequal length": (
        "for (g in 1:2) { p[g, 1:K[g]] ~ ddirch(a[1:K[g]]); y[g] ~ dcat(p[g, 1:K[g]]) }",
        {"K": [2, 3], "a": [1, 2, 3], "y": [2, 3]},
        {"p": [[0.4, 0.6, NA], [0.2, 0.3, 0.5]]},
    ),
    "structural zeros": (
        "for (g in 1:2) { p[g, 2:4] ~ ddirch(a[g, ]); y[g] ~ dcat(p[g, 2:4]) }",
        {"a": [[2, 0, 3], [1, 2, 3]], "y": [3, 2]},
        {"p": [[NA, 0.4, 0, 0.6], [NA, 0.2, 0.3, 0.5]]},
    ),
    "a vector that is missing whole, among fixed ones": (
        """e[2, 1:2] ~ ddirch(a[1:2]); e[3, ] ~ ddirch(a[])
        for (i in 1:2) { k[i] ~ dcat(a); y[i, ] ~ dmulti(e[k[i], ], 3) }""",
        {"a": [1, 2, 3], "e": [[1, 0, 0], [NA, NA, 0], [NA, NA, NA]], "y": [[1, 2, 0], [1, 1, 1]]},
        {"e": [[NA, NA, NA], [0.4, 0.6, NA], [0.2, 0.3, 0.5]], "k": [2, 3]},
    ),
    "a range beside a sum": ("for (i in 1:2 + 1) { y[i] ~ dnorm(m, 1) }\n m ~ dnorm(0, 1)", {"y": [9, 1, 2]}, {"m": 1}),
}


@needs_jags
@pytest.mark.parametrize("name", STRUCTURES)
def test_structure(tmp_path, name):
    text, data, point = STRUCTURES[name]
    case = Case(tmp_path, text, data)
    ours = case.log_density(**{key.replace(".", "_"): value for key, value in point.items()})
    assert ours == pytest.approx(case.jags_log_density(**point), rel=1e-5)


def test_winbugs_censors_where_jags_would_refuse(tmp_path):
    """A missing value keeps its whole density inside its bounds, and an observed one ignores them."""
    data = {"t": [1.5, NA, NA], "c": [9, 2, 3], "n": [NA, 1]}
    text = "r ~ dflat(); for (i in 1:3) { t[i] ~ dexp(r) I(c[i], ) }\n for (i in 1:2) { n[i] ~ dpois(r) C(2, 4) }"
    case = Case(tmp_path, text, data)
    expected = stats.expon(0, 2).logpdf([1.5, 2.5, 3.25]).sum() + stats.poisson(0.5).logpmf([2, 1]).sum()
    assert case.log_density(r=0.5, t=[NA, 2.5, 3.25], n=[2, NA]) == pytest.approx(expected)
    assert case.log_density(r=0.5, t=[NA, 2.5, 2.9], n=[2, NA]) == -np.inf
    assert case.log_density(r=0.5, t=[NA, 2.5, 3.25], n=[1, NA]) == -np.inf
    assert "as in WinBUGS, as censoring" in case.translation().notes[0]


@pytest.mark.parametrize("bounds", ["0, ", ", 2", "0, 2", "low, 2"])
def test_winbugs_does_not_scale_a_bounded_prior(tmp_path, bounds):
    case = Case(tmp_path, f"m ~ dflat(); for (i in 1:2) {{ x[i] ~ dnorm(m, 1) I({bounds}) }}", {"low": 0})
    assert case.log_density(m=0.3, x=[0.5, 1]) == pytest.approx(stats.norm(0.3).logpdf([0.5, 1]).sum())
    assert case.log_density(m=0.3, x=[-1, 3]) == -np.inf


def test_winbugs_orders_parameters_by_mutual_bounds(tmp_path):
    text = "a[1] ~ dnorm(0, 1) I(, a[2]); a[2] ~ dnorm(0, 1) I(a[1], a[3]); a[3] ~ dnorm(0, 1) I(a[2], 5)"
    case = Case(tmp_path, text)
    assert case.log_density(a=[-1, 0.5, 2]) == pytest.approx(stats.norm.logpdf([-1, 0.5, 2]).sum())
    assert case.log_density(a=[-1, 2.5, 2]) == case.log_density(a=[-1, 0.5, 6]) == -np.inf


def test_openbugs_orders_flat_parameters_by_truncation(tmp_path):
    case = Case(tmp_path, "a[1] ~ dflat() T(-9, a[2]); a[2] ~ dflat() T(a[1], 9)")
    assert [case.log_density(a=a) for a in ([-1, 3], [3, -1], [-1, 10])] == [0, -np.inf, -np.inf]


def test_a_sum_is_solved_for_the_term_that_is_no_parent(tmp_path):
    case = Case(tmp_path, "y ~ dsum(b, a); a ~ dpois(3); b ~ dbin(0.4, a)", {"y": 7})
    assert case.log_density(a=5) == pytest.approx(stats.poisson(3).logpmf(5) + stats.binom(5, 0.4).logpmf(2))


def test_the_rest_of_winbugs(tmp_path):
    text = """model tricks; {
      for (i in 1:2) { z[i] <- log(y[i]); z[i] ~ dnorm(m, 1); dummy[i] <- 0; dummy[i] ~ dloglik(-m * y[i]) }
      for (i in 1:N - 1) { y[i] ~ gen.gamma(2, m, 3) }
      m ~ dunif(0, 9) T(0.5, 2.5)
    }"""
    case = Case(tmp_path, text, {"y": [2, 3], "N": 2})
    expected = stats.norm(0.7).logpdf(np.log([2, 3])).sum() - 0.7 * 5 + stats.gengamma(2, 3, 0, 1 / 0.7).logpdf(2)
    assert case.log_density(m=0.7) == pytest.approx(expected - np.log(2))
    assert "as in WinBUGS" in case.translation().warnings[0]


def test_the_intrinsic_autoregression(tmp_path):
    data = {"adj": [2, 3, 1, 3, 1, 2, 4, 3], "w": [1] * 8, "num": [2, 2, 3, 1]}
    case, x = Case(tmp_path, "tau ~ dflat(); x[1:4] ~ car.normal(adj[], w[], num[], tau)", data), [1, -2, 0.25, 0.75]
    squares = 3**2 + 0.75**2 + 2.25**2 + 0.5**2
    change = case.log_density(tau=3, x=x) - case.log_density(tau=1, x=np.zeros(4))
    assert change == pytest.approx(special.xlogy(3 / 2, 3) - 3 * squares / 2)
