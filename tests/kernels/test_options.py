"""Invariance under each option, each kind of block and each kind of parameter."""

import numpy as np
import pytest
from scipy import stats

from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import AWKWARD, Target, assert_invariant
from tests.sampling.running import assert_moments, sample

PAIR = Target("x ~ mvnormal([1, 2], [[1, 0.8], [0.8, 1]]); logp += log_ndtr(2 * x[0] - 1)")
SERIES = Target(
    "r ~ uniform(0, 0.9); s ~ gamma(6, 6); z[0] ~ normal(0, 1); z[t] ~ normal(r * z[t - 1], s) for t in range(1, 4);"
    "y ~ poisson_log(0.5 * z)",
    data="{y: [1, 0, 2, 1]}",
)
GROUPS = Target(
    "mu ~ normal(0, 1); tau ~ gamma(3, 3); theta ~ normal(mu, tau, shape=3); y ~ normal(theta, 2)", "{y: [1, -1, 2]}"
)
RATES = Target(
    "mu ~ normal(0, 0.5); s ~ gamma(6, 10); a ~ lognormal(mu, s, shape=3); y ~ poisson(a)", data="{y: [1, 0, 2]}"
)
PAIRS = Target("a ~ gamma(3, 2, shape=2); b ~ normal(a, 0.5); y ~ normal(b, 2)", data="{y: [0, 3]}")
COUNTS = Target("n ~ poisson(4); k ~ binomial(n, 0.4); c ~ choice([-2, 0.5, 7], p=[0.2, 0.5, 0.3]); x ~ normal(c, 3)")
SHAPES = Target(
    "w ~ dirichlet([2, 3, 1.5]); S ~ wishart(6, [[0.3, 0.1], [0.1, 0.2]]); R ~ lkj(3, 2); y ~ categorical(w)",
    data="{y: [0, 0]}",
)
NESTED = Target("u ~ gamma(4, 2); v[0] ~ uniform(0, u); v[1] ~ uniform(v[0], u); w ~ normal(0, 1, upper=v[1])")
SIGNS = Target("k ~ bernoulli(0.3); x ~ gumbel(2 * k - 1, 1); j ~ poisson(2 + k)")
WRITTEN = "{a: 'gamma(2, 1.2)', p: 'beta(1, 2)', b: 'student_t(4, 3, 2)'}"
THREE = "[{update: [a, p], weight: 2}, {update: [p, b], proposal: slice}, {update: a, proposal: mala, repeat: 2}]"

PROPOSALS = {
    "uniform noise from the state": (PAIR, "random_walk, noise: uniform, scale: 0.5 + abs(x)"),
    "laplace noise from the state": (PAIR, "random_walk, noise: laplace, scale: '0.3 + 0.3 * x[0]**2'"),
    "t noise from the state": (PAIR, "random_walk, noise: student_t, df: 3, scale: '0.3 + 0.3 * abs(x[1])'"),
    "one t scale from the state": (PAIR, "random_walk, noise: mvstudent_t, df: 3, scale: '0.3 + 0.3 * abs(x[1])'"),
    "multiplicative t": (AWKWARD, "multiplicative, noise: mvstudent_t, scale: 0.1 + 0.3 * p"),
    "multiplicative uniform": (AWKWARD, "multiplicative, noise: uniform, scale: 0.3 + p"),
    "neighbours": (Target("k ~ poisson(3)"), "custom, from: 'choice([k - 1, k + 1, 2 * k, k / 2], [1, 2, 1 + k, 2])'"),
    "neighbours of a vector": (
        Target("k ~ binomial(6, [0.3, 0.6])"),
        "custom, from: 'choice([k - 1, k, k + 1], [1 + k, 2 + 0 * k, 7 - k])'",
    ),
    "neighbours or a jump": (
        Target("k ~ poisson(3)"),
        "custom, from: 'mixture([0.7, 0.3], [choice([k - 1, k + 1]), poisson(2)])'",
    ),
    "a fraction for a count": (Target("k ~ bernoulli(0.3)"), "independence, from: 'choice([0, 0.5, 1])'"),
    "hmc with a jitter": (AWKWARD, "hmc, step_size: 0.1, steps: [2, 5], persistence: 0.6, short_steps: true"),
    "slice along given axes": (PAIR, "slice, width: 2, cov: [[1, 0.7], [0.7, 1]]"),
    "cov from the state": (PAIR, "random_walk, cov: [['0.2 + x[0]**2', 0.3], [0.3, 1]], scale: [1, 0.5]"),
    "cov at the mode": (PAIR, "random_walk, cov: laplace, scale: 1.5"),
    "tuned from a given size": (AWKWARD, "random_walk, scale: 0.1 * a, adapt: true, target_acceptance: 0.4"),
    "tuned as declared": (AWKWARD, "random_walk, space: declared, noise: uniform"),
    "given and unconstrained": (AWKWARD, "random_walk, space: unconstrained, scale: 0.3 + p"),
    "multiplicative from the state": (AWKWARD, "multiplicative, scale: 0.2 + 0.5 * p"),
    "reflection": (PAIR, "autoregressive, center: [1, 2], matrix: -1, noise: uniform, scale: 1"),
    "dense pull, tuned": (PAIR, "autoregressive, center: 1.5, matrix: [[0.5, 0.3], [-0.1, 0.6]]"),
    "from a mapping": (AWKWARD, f"independence, from: {WRITTEN}"),
    "from one distribution": (PAIR, "independence, from: 'mvstudent_t(4, [1, 2], eye(2))'"),
    "from a hierarchy": (GROUPS, "independence, from: prior"),
    "from a series": (SERIES, "independence, from: prior"),
    "from the mode": (AWKWARD, "independence, from: laplace, df: 3"),
    "from the gradient": (PAIR, "custom, from: 'normal(x + 0.2 * grad(x), 0.6)'"),
    "mala from the state": (PAIR, "mala, step_size: '0.3 + 0.2 * abs(x[0])', cov: [[1, 0.5], [0.5, 1]]"),
    "hmc as declared": (AWKWARD, "hmc, step_size: 0.1, steps: 4"),
    "nuts with a mass": (PAIR, "nuts, step_size: 0.9, cov: laplace, max_depth: 3"),
    "newton as declared": (AWKWARD, "newton, steps: 1, df: 3, space: declared"),
    "slice, seldom stepping out": (AWKWARD, "slice, width: 0.4, max_steps: 3"),
    "evolution with a gamma": (PAIR, "differential_evolution, gamma: 0.7, jump: 0"),
    "rejection from a mapping": (AWKWARD, f"pseudo_rejection, from: {WRITTEN}, log_c: -3"),
    "integers together": (COUNTS, "random_walk"),
    "integers with a size": (COUNTS, "random_walk, scale: [1.5, 1, 1, 3], noise: uniform"),
    "a composition": (Target("m ~ multinomial(6, [0.2, 0.3, 0.5])"), "random_walk"),
    "shapes by a walk": (SHAPES, "random_walk"),
    "shapes as declared": (SHAPES, "random_walk, scale: 0.1"),
    "shapes by hmc": (SHAPES, "hmc"),
    "shapes written": (SHAPES, "custom, from: {w: 'dirichlet(1 + 9 * w)', S: 'wishart(12, S / 12)', R: 'lkj(3, 1.5)'}"),
    "moving bounds by a walk": (NESTED, "random_walk"),
    "moving bounds by nuts": (NESTED, "nuts"),
    "non-centred": (GROUPS, "reparametrised, coordinates: {theta: (theta - mu) / tau}"),
    "non-centred, with a cov": (
        GROUPS,
        "reparametrised, coordinates: {theta: (theta - mu) / tau}, step: {kind: random_walk, cov: 0.2 * eye(5)}",
    ),
    "non-centred in logs": (RATES, "reparametrised, coordinates: {a: (log(a) - mu) / s}"),
    "innovations of logs": (RATES, "reparametrised, coordinates: {'a[1:]': '(log(a[1:]) - log(a[:-1])) / s'}"),
    "innovations": (SERIES, "reparametrised, step: slice, coordinates: {'z[1:]': '(z[1:] - r * z[:-1]) / s'}"),
    "whitened": (
        GROUPS,
        "reparametrised, step: nuts, coordinates: {theta: 'solve(cholesky(tau * eye(3) + 0.5), theta - mu)'}",
    ),
    "reparametrised, with fitted steps": (
        GROUPS,
        "reparametrised, coordinates: {theta: theta / tau}, step: {kind: mixture, of: [independence, newton]}",
    ),
    "fitted, with a walk": (AWKWARD, "independence, antithetic: true, walk: true"),
    "hmc of low rank": (GROUPS, "hmc, metric: low_rank"),
    "nuts of low rank": (AWKWARD, "nuts, metric: low_rank"),
    "hmc with a sparse metric": (SERIES, "hmc, metric: sparse"),
    "nuts with a sparse metric": (NESTED, "nuts, metric: sparse"),
    "antithetic": (AWKWARD, "independence, antithetic: true, df: 2.5"),
    "antithetic on shapes": (SHAPES, "independence, antithetic: true"),
    "collapsed groups": (GROUPS, "collapsed, latent: theta, step: {kind: independence, antithetic: true}"),
    "collapsed series": (SERIES, "collapsed, latent: z, step: slice"),
    "collapsed, as declared": (SERIES, "collapsed, latent: 'z[1:]', step: {kind: random_walk, scale: 0.3}"),
    "collapsed with bounds": (PAIRS, "collapsed, latent: a, step: random_walk"),
    "collapsed with moving bounds": (NESTED, "collapsed, latent: [v, w]"),
    "collapsed shapes": (SHAPES, "collapsed, latent: [w, S]"),
    "collapsed, from an integer step": (
        Target("k ~ poisson(2); x ~ gumbel(k, 1 + k, shape=2)"),
        "collapsed, latent: x, step: random_walk",
    ),
    "collapsed where the density is not concave": (
        Target("s ~ gamma(4, 2); x ~ normal(0, s, shape=2); y ~ cauchy(x**2, 1)", "{y: [3, 1]}"),
        "collapsed, latent: x",
    ),
    "all latent": (AWKWARD, "collapsed, latent: [a, p, b]"),
    "collapsed in a mixture": (GROUPS, "mixture, of: [random_walk, {kind: collapsed, latent: theta}]"),
    "marginal, fixed": (
        AWKWARD,
        f"mixture, ratio: marginal, of: [{{kind: multiplicative, scale: 0.4, weight: 2}},"
        f" {{kind: independence, from: {WRITTEN}}}, {{kind: random_walk, noise: uniform, scale: 0.5}}]",
    ),
    "marginal, tuned": (
        AWKWARD,
        "mixture, ratio: marginal, of: [random_walk, mala, independence, {kind: independence, from: prior}]",
    ),
    "marginal on shapes": (SHAPES, "mixture, ratio: marginal, of: [random_walk, {kind: independence, from: prior}]"),
    "component, with gradients": (AWKWARD, "mixture, of: [hmc, {kind: mixture, weight: 2, of: [mala, random_walk]}]"),
}


def skew(update: str, options: str, rest: str = "random_walk") -> str:
    """The move runs several times for each step of a plain kernel, which would otherwise hide its faults."""
    return f"blocks: [{{update: {update}, repeat: 3, proposal: {{kind: skew, {options}}}}}, {rest}]"


THETA, ALL_Z = "{update: theta, proposal: gibbs}", "{update: z, proposal: {kind: random_walk, scale: 0.3}}"
STANDARDISED = "carry: theta, hold: (theta - mu) / tau"
SCHEMES = {
    "overlapping blocks": (AWKWARD, f"{{scan: random, blocks: {THREE}}}"),
    "shuffled": (AWKWARD, f"{{scan: shuffled, blocks: {THREE.replace(', weight: 2', '')}}}"),
    "each, fitted": (PAIRS, "blocks: [{update: [a, b], each: true, proposal: {kind: independence, antithetic: true}}]"),
    "collapsed, given what another block moves": (
        SERIES,
        "blocks: [{update: [r, z], proposal: {kind: collapsed, latent: z}}, {update: s, proposal: slice}]",
    ),
    "each of mixed kinds": (COUNTS, "blocks: [{update: [n, k, c, x], each: true, proposal: random_walk}]"),
    "each with moving bounds": (NESTED, "blocks: [{update: [u, v, w], each: true, proposal: random_walk}]"),
    "each of shapes": (SHAPES, "blocks: [{update: [w, S, R], each: true, proposal: slice}]"),
    "each with a gradient": (
        PAIR,
        "blocks: [{update: x, each: true, proposal: {kind: custom, from: 'normal(x + 0.2 * grad(x), 0.7)'}}]",
    ),
    "each from the prior": (
        SERIES,
        "blocks: [{update: [r, s, z], each: true, proposal: {kind: independence, from: prior}}]",
    ),
    "each, marginal": (
        SERIES,
        "blocks: [{update: [r, s, z], each: true, proposal: {kind: mixture, ratio: marginal, of: [mala, newton]}}]",
    ),
    "loops": (
        SERIES,
        """{proposal: random_walk, blocks: [
        {update: 'z[t] for t in range(1, 3)', proposal: {kind: custom, from: 'normal((z[t - 1] + z[t + 1]) / 2, t)'}},
        {update: 'z[t] for t in [0, 3]', proposal: {kind: custom, from: 'normal(z[t] + 0.3 * grad(z[t]), 1)'}}]}""",
    ),
    "overlapping windows": (
        SERIES,
        "{proposal: slice, blocks: [{update: '(z[t], z[t + 1]) for t in range(3)', proposal: hmc}]}",
    ),
    "a loop by rejection": (
        SERIES,
        """{proposal: slice, blocks: [{update: 'z[t] for t in range(4)',
        proposal: {kind: pseudo_rejection, from: 'normal(0, 1 + s)', c: 0.05 * (t + 1)}}]}""",
    ),
    "a loop over hierarchies": (
        PAIRS,
        "blocks: [{update: '(a[i], b[i]) for i in range(2)', proposal: {kind: independence, from: prior}}]",
    ),
    "windows from the prior": (
        SERIES,
        "{proposal: slice, blocks: [{update: '(z[t], z[t + 1]) for t in range(3)',"
        " proposal: {kind: independence, from: prior}}]}",
    ),
    "weights from the rest": (
        AWKWARD,
        """{proposal: slice, blocks: [{update: a, proposal: {kind: mixture, ratio: marginal,
        of: [{kind: multiplicative, weight: p}, {kind: random_walk, scale: 1, weight: 1 - p}]}}]}""",
    ),
    "an index from the candidate": (
        Target("k ~ categorical([0.2, 0.5, 0.3])", data="{reach: [1, 2, 2]}"),
        "proposal: {kind: custom, from: 'discrete_uniform(k - reach[k], k + reach[k])'}",
    ),
    "skew to": (
        GROUPS,
        skew("[mu, tau]", "step: random_walk, carry: theta, to: new(mu) + new(tau) / tau * (theta - mu)", THETA),
    ),
    "skew to, by slice": (
        GROUPS,
        skew("[mu, tau]", "step: slice, carry: theta, to: new(mu) + new(tau) / tau * (theta - mu)", THETA),
    ),
    "skew to, dense": (
        GROUPS,
        skew(
            "tau", "step: multiplicative, carry: theta, to: mean(theta) + (theta - mean(theta)) * new(tau) / tau", THETA
        ),
    ),
    "skew to, each": (
        PAIRS,
        "blocks: [{update: a, each: true, proposal: {kind: skew, step: random_walk, carry: b, to: b * new(a) / a}},"
        " {update: b, proposal: gibbs}]",
    ),
    "skew in a loop": (
        PAIRS,
        skew("'a[i] for i in range(2)'", "step: slice, carry: 'b[i]', hold: 'b[i] / a[i]'", "{update: b}"),
    ),
    "skew hold, sized by what is carried": (
        GROUPS,
        skew("[mu, tau]", f"step: {{kind: random_walk, scale: '0.2 + 0.3 * abs(theta[0])'}}, {STANDARDISED}", THETA),
    ),
    "skew hold by mala": (GROUPS, skew("[mu, tau]", f"step: mala, {STANDARDISED}", THETA)),
    "skew hold from the prior": (
        GROUPS,
        skew("[mu, tau]", f"step: {{kind: independence, from: prior}}, {STANDARDISED}", THETA),
    ),
    "skew hold, triangular, by hmc": (
        SERIES,
        skew("[r, s]", "step: hmc, carry: 'z[1:]', hold: '(z[1:] - r * z[:-1]) / s'", ALL_Z),
    ),
    "skew hold, triangular in logs": (
        RATES,
        skew(
            "[mu, s]",
            "step: slice, carry: 'a[1:]', hold: '(log(a[1:]) - mu * log(a[:-1])) / s'",
            "{update: a, proposal: random_walk}",
        ),
    ),
    "skew hold, dense": (
        SERIES,
        skew("[r, s]", "step: slice, carry: z, hold: '(eye(4) + r * ones((4, 4))) @ z / s'", ALL_Z),
    ),
    "skew without a step": (AWKWARD, skew("[a, b]", "to: [2 / a, 2 * b / a**2]", "{update: [a, p, b]}")),
    "skew between labels": (SIGNS, skew("[k, x]", "to: [1 - k, -x]", "{update: [k, x, j], each: true}")),
    "skew from an integer step": (
        SIGNS,
        skew(
            "k",
            "step: random_walk, carry: [x, j], to: [x * 2**(new(k) - k), j + new(k) - k]",
            "{update: [x, j], each: true}",
        ),
    ),
}


@pytest.mark.parametrize("case", PROPOSALS)
def test_proposal(case):
    target, proposal = PROPOSALS[case]
    assert_invariant(target, f"proposal: {{kind: {proposal}}}")


@pytest.mark.parametrize("case", SCHEMES)
def test_scheme(case):
    assert_invariant(*SCHEMES[case])


def test_a_written_full_conditional_is_always_accepted():
    target = Target("r ~ gamma(2, 1); y ~ poisson(r)", data="{y: [1, 3]}")
    outcome = assert_invariant(target, "proposal: {kind: custom, from: 'gamma(2 + sum(y), 1 + len(y))'}")
    assert outcome.blocks[0]["acceptance"] == 1


def test_accept_reject_takes_c_over_the_evidence_trials():
    outcome = assert_invariant(Target("x ~ beta(2, 2)"), "proposal: {kind: accept_reject, from: 'uniform(0, 1)', c: 3}")
    # The trials are geometric, with variance 6, and there are 40,000 of them.
    assert outcome.blocks[0]["trials"] == pytest.approx(3, abs=5 * (6 / 40_000) ** 0.5)


@pytest.mark.parametrize("step", ["random_walk, scale: 0.1", "slice, width: 0.1", "nuts, step_size: 0.1"])
def test_a_hold_that_rounding_would_ruin_leaves_the_chain_alone(step):
    target = Target("r ~ normal(0, 2); z ~ normal(0, 1, shape=200)")
    move = f"{{kind: skew, step: {{kind: {step}}}, carry: 'z[1:]', hold: 'z[1:] - r * z[:-1]'}}"
    still = "{update: z, proposal: {kind: random_walk, scale: 1000}}"
    sampler = target.sampler(f"{{burn_in: 0, init: {{r: 1.9}}, blocks: [{{update: r, proposal: {move}}}, {still}]}}")
    state = sampler.start()
    before = state.values[:, 0, sampler.model.parameters]
    sampler.sample(LocalEngine(threads=1), state, 20)
    np.testing.assert_array_equal(state.values[:, 0, sampler.model.parameters], before)


def test_multivariate_t_steps_share_one_scale():
    keys = {"proposal": {"kind": "random_walk", "scale": 1, "noise": "mvstudent_t", "df": 3}, "burn_in": 0}
    x = sample("x ~ uniform(-1e9, 1e9, shape=4)", init={"x": 0}, **keys).draws["x"]
    assert stats.kstest((np.diff(x, axis=1) ** 2).mean(axis=2).ravel(), stats.f(4, 3).cdf).pvalue > 1e-4


def test_a_flip_of_each_spin_has_the_metropolis_acceptance():
    blocks = [{"update": "s", "each": True, "proposal": {"kind": "custom", "from": "choice([-s])"}}]
    result = sample("s ~ choice([-1, 1], [0.2, 0.8], shape=3)", blocks=blocks)
    assert result.sampler.blocks(result.state)[0]["acceptances"] == pytest.approx([0.4] * 3, abs=0.025)
    assert_moments(result.draws["s"], 0.6, 0.8)
