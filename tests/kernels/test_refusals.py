"""What cannot be honoured is refused, with its place and its cause."""

import pytest

from mhcli.errors import InputError, RunError
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import Target

TARGET = Target(
    "x ~ normal(0, 1); s ~ gamma(2, 1); v ~ normal(x, s, shape=2); k ~ poisson(2); w ~ dirichlet([1, 1, 1]);"
    "f ~ flat(lower=0, upper=1); g ~ mvnormal([0, 0], eye(2)); u ~ uniform(0, s); d = 2 * x"
)


@pytest.mark.parametrize(
    ("update", "proposal", "cause"),
    [
        ("x", "random_wlak", "Did you mean 'random_walk'"),
        ("x", "random_walk, scael: 1", "Did you mean 'scale'"),
        ("'v[1:1]'", "random_walk", "no elements"),
        ("[x, v]", "reparametrised, coordinates: {v: v - x}, step: multiplicative", "as declared"),
        ("d", "random_walk", "not a parameter"),
        ("[x, x]", "random_walk", "named twice"),
        ("'w[0]'", "random_walk", "must move all"),
        ("x", "random_walk, scale: 0", "must be positive"),
        ("x", "random_walk, scale: 1 / 0", "finite"),
        ("v", "random_walk, scale: [1, 2, 3]", "the block has"),
        ("v", "random_walk, cov: [[1, 2], [2, 1]]", "positive definite"),
        ("v", "random_walk, cov: [1, 2]", "2 x 2"),
        ("x", "random_walk, df: 3", "no effect"),
        ("x", "random_walk, scale: 1, target_acceptance: 0.3", "no effect"),
        ("x", "random_walk, target_acceptance: 2", "below 1"),
        ("x", "random_walk, adapt: false", "must be given"),
        ("k", "random_walk, scale: 1 + k", "integer step"),
        ("k", "random_walk, cov: laplace", "discrete"),
        ("x", "multiplicative", "never changes a sign"),
        ("x", "mixture, of: [multiplicative, {kind: multiplicative, scale: 2}]", "never changes a sign"),
        ("s", "multiplicative, space: unconstrained", "declared"),
        ("w", "autoregressive, matrix: 0.5", "simplex"),
        ("x", "autoregressive", "matrix"),
        ("x", "independence, from: 'exponential(1)'", "support is wider"),
        ("x", "independence, from: 'normal(x, 1)'", "kind: custom"),
        ("x", "independence, from: 'normal(0, 1)', df: 3", "no effect"),
        ("x", "independence, from: 'poisson(1)'", "discrete"),
        ("x", "independence, from: 'flat()'", "no random draws"),
        ("x", "independence, from: 'normal([0, 0], 1)'", "the block has"),
        ("f", "independence, from: prior", "proper prior"),
        ("'g[0]'", "independence, from: prior", "multivariate"),
        ("[x, s]", "independence, from: {x: 'normal(0, 1)'}", "no distribution for s"),
        ("x", "custom, from: {x: 'normal(0, 1)', s: 'gamma(1, 1)'}", "more than the block"),
        ("x", "custom, from: x + 1", "distribution"),
        ("x", "custom, from: 'normal(grad(k), 1)'", "discrete"),
        ("x", "custom, from: 'normal(grad(d), 1)'", "a parameter"),
        ("w", "custom, from: 'normal(w, 1)'", "different constraints"),
        *(("k", kind, "discrete") for kind in ("mala", "newton", "hmc", "nuts", "slice", "differential_evolution")),
        ("x", "newton, steps: 1.5", "integer"),
        ("x", "hmc, step_size: 1 + x**2", "the block itself"),
        ("x", "differential_evolution, jump: -1", "from 0 to 1"),
        ("x", "accept_reject, from: prior", "exactly one of c and log_c"),
        ("x", "pseudo_rejection, from: prior, c: -1", "positive"),
        ("x", "pseudo_rejection, from: prior, log_c: x", "the block itself"),
        ("x", "pseudo_rejection, from: laplace, c: 1", "distribution"),
        ("x", "gibbs, scale: 1", "scale"),
        ("x", "mixture, of: [auto]", "auto cannot"),
        ("x", "mixture, of: [{kind: slice, weight: abs(x)}]", "invariant"),
        ("x", "mixture, of: [{kind: slice, weight: 0}]", "positive"),
        ("x", "mixture, of: [{weight: 1}]", "needs a 'kind'"),
        ("x", "mixture, ratio: marginal, of: [slice, random_walk]", "have a density"),
        ("x", "mixture, of: [slice, {kind: skew, step: slice, carry: s, hold: s - x, weight: s}]", "invariant"),
        ("x", "skew, step: random_walk, carry: v", "exactly one"),
        ("x", "skew, step: random_walk, hold: v - x", "needs 'carry'"),
        ("x", "skew, step: random_walk, carry: x, hold: x", "both"),
        ("x", "skew, step: random_walk, carry: v, hold: v**2 - x", "affine"),
        ("x", "skew, step: random_walk, carry: s, hold: log(s)**2 - x", "affine"),
        ("x", "skew, step: random_walk, carry: s, hold: log(s) + s - x", "affine"),
        ("x", "skew, step: random_walk, carry: v, hold: 'v[0] - x'", "2 numbers are carried"),
        ("x", "skew, step: random_walk, carry: v, hold: '[v[0] - x, v[0] + x]'", "does not determine"),
        ("x", "skew, step: random_walk, carry: k, hold: k - x", "discrete"),
        ("x", "skew, step: random_walk, carry: k, to: k + new(x) - x", "integer"),
        ("x", "skew, step: random_walk, carry: w, hold: w", "constrain each other"),
        ("x", "skew, step: gibbs, carry: v, hold: v - x", "Use slice"),
        ("x", "skew, step: random_walk, carry: v, to: v + new(x)", "not undone"),
        ("x", "skew, step: random_walk, carry: v, to: v + new(s) - s", "that 'step' moves"),
        ("x", "skew, step: random_walk, carry: v, to: v + log(-1 - new(x)**2)", "undefined"),
        ("x", "skew, step: slice, carry: v, to: v + (new(x) - x)**3", "only on where the block ends"),
        ("x", "skew, step: mala, carry: v, to: v + new(x) - x", "gradient"),
        ("u", "skew, step: random_walk, carry: s, hold: s - u", "space: declared"),
        ("x", "skew, carry: v, to: -v", "must hold the block"),
        ("[x, v]", "reparametrised, coordinates: {v: v**2}", "affine"),
        ("[x, v]", "reparametrised, coordinates: {v: v - x}, step: gibbs", "gibbs cannot"),
        (
            "[x, v]",
            "reparametrised, coordinates: {v: v - x}, step: {kind: custom, from: 'normal(x, 1)'}",
            "as declared",
        ),
        ("x", "independence, from: prior, antithetic: true", "for a fitted proposal"),
        ("x", "mixture, ratio: marginal, of: [mala, {kind: independence, antithetic: true}]", "density"),
        ("x", "collapsed, latent: v", "v[0] is not in the block"),
        ("[x, k]", "collapsed, latent: k", "discrete"),
        ("v", "collapsed, latent: v, step: slice", "no effect"),
        ("[x, v]", "collapsed, latent: v, step: hmc", "gradient"),
        ("[x, v]", "collapsed, latent: v, step: gibbs", "gibbs cannot"),
        ("v, each: true", "collapsed, latent: v", "one joint block"),
        ("[s, u]", "collapsed, latent: s", "bounds depend"),
        ("x", "skew, to: -x", "back and forth"),
        ("x", "mixture, of: [slice, {kind: skew, to: 2 * x}]", "own inverse"),
        ("x", "mixture, of: [slice, {kind: skew, to: new(x)}]", "that 'step' moves"),
    ],
)
def test_refused_before_sampling(update, proposal, cause):
    with pytest.raises(InputError) as caught:
        TARGET.sampler(
            f"{{proposal: random_walk, blocks: [{{update: {update}, proposal: {{kind: {proposal}}}}}]}}"
        ).start()
    assert cause in str(caught.value)
    assert caught.value.place is not None


@pytest.mark.parametrize("update", ["x", "x, each: true"])
def test_a_prior_that_refers_to_itself_is_not_drawn_from(update):
    target = Target("x[i] ~ logistic(0.5 * mean(x), 1) for i in range(3)")
    for proposal, cause in (("gibbs", "no exact conditional"), ("{kind: independence, from: prior}", "itself")):
        with pytest.raises(InputError, match=cause):
            target.sampler(f"blocks: [{{update: {update}, proposal: {proposal}}}]")


def test_another_block_may_cover_the_rest_of_the_support():
    scheme = "blocks: [{update: x, proposal: multiplicative}, {update: x, proposal: slice}]"
    sampler = Target("x ~ normal(0, 1)").sampler(f"{{burn_in: 0, {scheme}}}")
    draws = sampler.sample(LocalEngine(threads=1), sampler.start(), 100)[0]
    assert (draws.min(axis=1) < 0).all() and (draws.max(axis=1) > 0).all()


@pytest.mark.parametrize(
    ("proposal", "cause"),
    [
        ("accept_reject, from: 'normal(0, 2)', c: 1.5", "pseudo_rejection"),
        ("accept_reject, from: 'normal(0, 2)', log_c: 40", "1,000,000 trials"),
        ("pseudo_rejection, from: 'normal(0, 2)', log_c: 40", "1,000,000 trials"),
    ],
)
def test_a_wrong_c_stops_the_run(proposal, cause):
    sampler = Target("x ~ normal(0, 1)").sampler(f"{{burn_in: 0, proposal: {{kind: {proposal}}}}}")
    with pytest.raises(RunError, match=cause):
        sampler.sample(LocalEngine(threads=1), sampler.start(2), 100)


def test_a_mode_on_a_bound_is_an_error():
    sampler = Target("x ~ exponential(1)").sampler("proposal: {kind: random_walk, cov: laplace, scale: 1}")
    with pytest.raises(InputError, match="space: unconstrained"):
        sampler.burn(LocalEngine(threads=1), sampler.start())
