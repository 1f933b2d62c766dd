"""Each rule of gibbs: by invariance, and against the joint density."""

import math

import numpy as np
import pytest
from scipy import stats

from mhcli.errors import InputError
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import Target, assert_invariant, evaluated, log_density

Y, COUNTS, ROWS = "{y: [0.5, 1.5, -0.3], x: [-1, 0.5, 1]}", "{y: [1, 0, 3]}", "{y: [[0.5, 1], [-1, -0.2]]}"
SCALE = "[[0.4, 0.1], [0.1, 0.3]]"

# The target, its data, and the rules that must be found.
RULES = {
    "regression": (
        "b ~ normal(0, 1, shape=2); t ~ gamma(3, 2); y ~ normal(b[0] + b[1] * x, precision=t)",
        Y,
        "joint normal, gamma",
    ),
    "hierarchy": (
        "m ~ normal(0, 1); v ~ inv_gamma(4, 3); u ~ normal(m, var=v, shape=3); y ~ normal(u, 2)",
        Y,
        "normal, inverse gamma, normal by element",
    ),
    "autoregression": (
        "r ~ normal(0, 0.5); z[0] ~ normal(0, 1);z[t] ~ normal(r * z[t - 1], 1) for t in range(1, 3); y ~ normal(z, 2)",
        Y,
        "normal, joint normal",
    ),
    "multivariate mean": (f"m ~ mvnormal([0, 1], {SCALE}); y ~ mvnormal(m, [[2, 1], [1, 2]])", ROWS, "joint normal"),
    "flat": ("m ~ flat(); t ~ flat(lower=0.3, upper=5); y ~ normal(m, precision=t)", Y, "normal, gamma"),
    "flat sd": ("s ~ flat(lower=0.2, upper=4); y ~ normal(0, s)", Y, "inverse gamma"),
    "truncated": (
        "m ~ normal(0, 1, lower=0.5); t ~ gamma(2, 1, lower=0.5, upper=2); y ~ normal(m, precision=t)",
        Y,
        "normal, gamma",
    ),
    "half normal and exponential": ("a ~ half_normal(1); b ~ exponential(1); y ~ normal(a + b * x, 1)", Y, "normal"),
    "require": ("m ~ normal(0, 1, shape=2); require m[1] > m[0] + 2; y ~ normal(sum(m), 2)", Y, "joint normal"),
    "a rare require": ("m ~ normal(0, 1); require abs(m - 1) < 0.06; y ~ normal(m, 2)", Y, "normal"),
    "a bound from below": ("t ~ gamma(3, 1); y ~ uniform(-t, t)", Y, "gamma"),
    "rates": (
        "b ~ gamma(4, 4); r ~ gamma(2, b, shape=3); y ~ poisson(r * [1, 0.5, 2])",
        COUNTS,
        "gamma, gamma by element",
    ),
    "a shifted rate": ("r ~ gamma(2, 1); y ~ poisson(r - 1)", "{y: [0, 0]}", "gamma"),
    "a scaled probability": ("p ~ beta(2, 2); y ~ bernoulli(1.5 * p)", "{y: [1, 1]}", "beta"),
    "beta": (
        "p ~ beta(2, 1); q ~ beta(1, 2, upper=0.6); y ~ binomial(4, p); n ~ geometric(q)",
        "{y: [1, 3], n: 2}",
        "beta",
    ),
    "beta of a complement": ("p ~ beta(2, 3); y ~ bernoulli(1 - p)", "{y: [1, 0, 0]}", "beta"),
    "change point": (
        "c ~ discrete_uniform(0, 3); r ~ gamma(2, 1, shape=2); y ~ poisson(where(arange(3) < c, r[0], r[1]))",
        COUNTS,
        "enumeration, gamma by element",
    ),
    "mixture labels": (
        "w ~ dirichlet([2, 2]); z ~ categorical(w, shape=3); m ~ normal([-1, 1], 1); v ~ inv_gamma(4, 4, shape=2);"
        "y ~ normal(m[z], var=v[z])",
        Y,
        "dirichlet, enumeration by element, joint normal, inverse gamma by element",
    ),
    "switched probabilities": (
        "z ~ bernoulli(0.4, shape=3); p ~ beta(2, 2); q ~ beta(1, 3); y ~ binomial(3, where(z, p, q))",
        COUNTS,
        "enumeration by element, beta",
    ),
    "hidden markov": (
        "P ~ dirichlet([1, 2], shape=(2, 2)); z[0] ~ categorical([0.5, 0.5]);"
        "z[t] ~ categorical(P[z[t - 1]]) for t in range(1, 3); y ~ normal(z, 1)",
        Y,
        "dirichlet, enumeration",
    ),
    "a scaled share": ("w ~ dirichlet([1, 2]); y ~ bernoulli(2 * w[0])", "{y: [1, 1]}", "dirichlet"),
    "tiny units": ("t ~ gamma(3, 1e20); y ~ normal(0, precision=t * 1e20)", Y, "gamma"),
    "hidden counts": (
        "w ~ dirichlet([2, 2, 1]); m ~ multinomial([4, 2], w); y ~ normal(m, 2)",
        "{y: [[1, 0, 3], [0, 2, 1]]}",
        "dirichlet, enumeration",
    ),
    "multinomial": ("w ~ dirichlet([1, 2, 1.5]); y ~ multinomial(4, w)", COUNTS, "dirichlet"),
    "ordered shares": ("w ~ dirichlet([1, 2, 1.5]); y ~ multinomial(4, w); require w[0] > w[1]", COUNTS, "dirichlet"),
    "wishart": (f"P ~ wishart(4, {SCALE}); y ~ mvnormal([0, 0], precision=2 * P)", ROWS, "wishart"),
    "wishart inverted": (f"P ~ wishart(4, {SCALE}); y ~ mvnormal([0, 0], inv(P))", ROWS, "wishart"),
    "inverse wishart": (
        f"S ~ inv_wishart(5, 8 * ones((2, 2)) * {SCALE}); m ~ mvnormal([0, 0], S / 2); y ~ mvnormal(m, S)",
        ROWS,
        "inverse wishart, joint normal",
    ),
    "wisharts by label": (
        f"P ~ wishart(4, {SCALE}, shape=(2, 2, 2)); z ~ bernoulli(0.5, shape=2);"
        "y[i] ~ mvnormal([0, 0], precision=P[z[i]]) for i in range(2)",
        ROWS,
        "wishart, enumeration by element",
    ),
    "unobserved leaves": ("a ~ weibull(2, 1); b ~ cauchy(a, a); R ~ lkj(2, 2); n ~ poisson(a)", "{}", "prior"),
    "a forecast": ("m ~ normal(0, 1); y ~ normal(m, 1); ahead ~ normal(m, 1); far ~ gumbel(0, 1)", Y, "normal, prior"),
    "missing": (
        "m ~ normal(0, 1); t ~ gamma(3, 3); y ~ normal(m, precision=t)",
        "{y: [1, null, 0.3]}",
        "normal, gamma, prior",
    ),
    "missing in a vector": (
        "y ~ mvnormal([0, 1], [[1, 0.7], [0.7, 1]])",
        "{y: [[1, null], [null, 0.3]]}",
        "joint normal",
    ),
    "neighbours": (
        "s ~ choice([-1, 1], shape=(3, 3)); logp += 0.2 * sum(s[1:] * s[:-1]) - 0.1 * sum(s)",
        "{}",
        "enumeration by element",
    ),
    "enumerated together": (
        "a ~ binomial(3, 0.4); b ~ choice([0.5, 2, 3], p=[0.5, 0.3, 0.2]); y ~ normal(a - b, 2)",
        Y,
        "enumeration",
    ),
    "moving ends": (
        "n ~ poisson(3, upper=9); k ~ binomial(n, 0.5); j ~ discrete_uniform(k, n); y ~ normal(j, 3)",
        Y,
        "enumeration",
    ),
}


@pytest.mark.parametrize("case", RULES)
def test_the_rule_leaves_the_target_invariant(case):
    statements, data, rules = RULES[case]
    outcome = assert_invariant(Target(statements, data), "{proposal: gibbs, burn_in: 0}", steps=4)
    assert outcome.kernels == [rules]
    assert outcome.blocks[0]["acceptance"] == 1


@pytest.mark.parametrize("case", ["regression", "mixture labels", "inverse wishart", "a forecast"])
def test_rules_follow_the_temperature(case):
    assert_invariant(Target(*RULES[case][:2], extra="temperatures: [1, 3]"), "{proposal: gibbs, burn_in: 0}", steps=4)


@pytest.mark.parametrize(
    "case", ["regression", "flat sd", "rates", "switched probabilities", "mixture labels", "hidden markov"]
)
def test_plain_conjugate_draws_cost_no_evaluation_of_the_density(case):
    gibbs = Target(*RULES[case][:2]).sampler("proposal: gibbs").schemes.entries(0)[0].kernels[0]
    assert not any(getattr(kernel, "is_checked", False) for kernel in gibbs.kernels)


def test_an_integer_between_real_bounds():
    target = Target("x ~ uniform(0, 3); k ~ geometric(0.3, lower=x, upper=x + 4); y ~ normal(k, 3)", "{y: 1}")
    assert_invariant(target, "{blocks: [{update: k, proposal: gibbs}], proposal: slice}")


@pytest.mark.parametrize("update", ["u, each: true", "'(m[i], u[i]) for i in range(3)'", "'u[1:]'"])
def test_parts_of_a_block(update):
    target = Target("m ~ normal(0, 1, shape=3); d = 2 * m; u ~ normal(d, 1)")
    assert_invariant(target, f"{{blocks: [{{update: {update}, proposal: gibbs}}, {{update: [m, u], proposal: mala}}]}}")


def wishart_density(x, arguments, power):
    slopes = arguments[1:].reshape(2, 2)
    scale, df = -power * (slopes + slopes.T), 2 * arguments[0] + 3 * power
    law = stats.wishart(df, np.linalg.inv(scale)) if power > 0 else stats.invwishart(df, scale)
    return law.logpdf(x.reshape(2, 2))


def gamma_density(x, arguments, power):
    return stats.gamma.logpdf(x[0] ** power, arguments[0], scale=1 / arguments[1]) + (power - 1) * math.log(x[0])


FITTED = {
    "normal": lambda x, arguments, _: stats.norm.logpdf(x[0], arguments[0], arguments[1] ** -0.5),
    "gamma": gamma_density,
    "beta": lambda x, arguments, _: stats.beta.logpdf(x[0], *arguments),
    "dirichlet": lambda x, arguments, _: stats.dirichlet.logpdf(x, arguments + 1),
    "wishart": wishart_density,
}


@pytest.mark.parametrize(
    ("case", "update"),
    [
        ("hierarchy", "v"),
        ("hierarchy", "u"),
        ("autoregression", "r"),
        ("flat sd", "s"),
        ("truncated", "m"),
        ("change point", "r"),
        ("mixture labels", "v"),
        ("switched probabilities", "q"),
        ("beta of a complement", "p"),
        ("hidden markov", "P"),
        ("wishart inverted", "P"),
        ("inverse wishart", "S"),
    ],
)
def test_the_metropolis_hastings_ratio_is_one(case, update):
    """The fitted conditional's log density differs from the joint's by a constant."""
    target = Target(*RULES[case][:2])
    everything = list(target.sampler("proposal: gibbs").model.variables)
    blocks = f"[{{update: {everything}, proposal: gibbs}}, {{update: {update}, proposal: gibbs}}]"
    sampler = target.sampler(f"{{burn_in: 0, blocks: {blocks}}}")
    model, state = sampler.model, sampler.start(6)
    sampler.sample(LocalEngine(threads=1), state, 3)
    gibbs, values = sampler.entries(state)[1].kernels[0], state.values[:, 0]
    rule, kernel = gibbs.rules[-1], gibbs.kernels[-1]
    own = rule.block.table[-1]
    for chain in values:
        points = np.tile(chain, (len(values), 1))
        points[:, own] = values[:, own]
        fitted = [FITTED[rule.family](x, chain[kernel.arguments[-1]], rule.power) for x in values[:, own]]
        assert np.ptp(log_density(model, points[:, model.parameters].T) - fitted) < 1e-9


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_joint_normal_draw_is_the_conditional_in_any_units(unit):
    """With the same noise, a draw does not depend on the start, and whitened draws are standard normal."""
    target = Target(f"b ~ normal(0, {10 * unit}, shape=2); y ~ normal((b[0] + b[1] * x) / {unit}, 0.5)", Y)
    sampler, engine, draws = target.sampler("{proposal: gibbs, burn_in: 0}"), LocalEngine(threads=1), []
    for start in (0.0, 50 * unit):
        state = sampler.start(4000, at=evaluated(sampler.model, np.full((2, 4000), start)).memory)
        draws.append(sampler.sample(engine, state, 1)[0][:, 0] / unit)
    np.testing.assert_allclose(*draws, atol=1e-10)
    design = np.array([[1, -1], [1, 0.5], [1, 1]])
    precision = 4 * design.T @ design + np.eye(2) / 100
    white = (draws[0] - np.linalg.solve(precision, 4 * design.T @ [0.5, 1.5, -0.3])) @ np.linalg.cholesky(precision)
    assert stats.kstest((white**2).sum(axis=1), stats.chi2(2).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("statements", "in_the_way"),
    [
        ("m ~ normal(0, 1); y ~ student_t(4, m, 1)", "y ~ student_t"),
        ("m ~ normal(0, 1); y ~ normal(m**2, 1)", "y ~ normal"),
        ("m ~ normal(0, 1); y ~ normal(abs(m), 1)", "y ~ normal"),
        ("m ~ normal(0, 1); y ~ normal(sqrt(m**2), 1)", "y ~ normal"),
        ("m ~ normal(0, 1); y ~ normal(where(m > 0, m, 0), 1)", "y ~ normal"),
        ("m ~ normal(0, 1); y ~ normal(m, 1, lower=-1)", "y ~ normal"),
        ("m ~ normal(0, 1); y ~ normal(m, exp(m))", "y ~ normal"),
        ("m ~ cauchy(0, 1); y ~ normal(m, 1)", "m ~ cauchy"),
        ("m ~ normal(0, 1); y ~ normal(m, 1); logp += -m**4", "logp +="),
        ("s ~ gamma(2, 1); y ~ normal(0, s)", "y ~ normal"),
        ("s ~ gamma(2, 1); y ~ normal(0, var=s)", "y ~ normal"),
        ("s ~ gamma(2, 1); y ~ normal(0, precision=s + 1)", "y ~ normal"),
        ("s ~ gamma(2, 1); y[:2] ~ gamma(s, 1)", "y[:2] ~ gamma"),
        ("p ~ beta(2, 2); k ~ binomial(3, p / 2)", "k ~ binomial"),
        ("w ~ dirichlet([1, 1, 1]); k ~ categorical((w + 1) / 4)", "k ~ categorical"),
        ("S ~ wishart(4, eye(3)); y ~ mvnormal(zeros(3), S)", "y ~ mvnormal"),
        ("S ~ wishart(4, eye(3)); y ~ mvnormal(zeros(3), precision=S + eye(3))", "y ~ mvnormal"),
        ("S ~ wishart(4, eye(3)); y ~ mvnormal(S[0], precision=S)", "y ~ mvnormal"),
        ("R ~ lkj(3, 1); y ~ mvnormal(zeros(3), R)", "R ~ lkj"),
        ("n ~ poisson(3); y ~ normal(n, 1)", "n ~ poisson"),
    ],
)
def test_a_look_alike_is_refused_with_the_term_in_the_way(statements, in_the_way):
    with pytest.raises(InputError, match="no exact conditional") as caught:
        Target(statements, "{y: [0.5, 1.5, -0.3], k: 2}").sampler("proposal: gibbs")
    assert in_the_way in caught.value.message
    assert "random_walk" in caught.value.hint
