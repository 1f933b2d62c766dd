"""Discrete parameters that are summed out: invariance, and the sums against enumeration and the forward algorithm."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from mhcli.errors import InputError
from mhcli.kernels.discrete.marginalised import Marginalised
from tests.kernels.harness import LARGEST_Z, Target, assert_invariant, step_from_exact_draws
from tests.model.harness import Compiled, assert_gradient, memory_at, numpy_density
from tests.sampling.running import sampler_of

MIXTURE = Target(
    "w ~ dirichlet([2, 2, 2]); m ~ normal([-1, 0, 2], 1); z ~ categorical(w, shape=4); y ~ normal(m[z], 2)",
    data="{y: [0, 0, 3, -2]}",
)
HISTORIES = Target(
    "a ~ beta(3, 1); p ~ beta(2, 2); z[i, 0] = 1 for i in range(3);"
    "z[i, t] ~ bernoulli(a * z[i, t - 1]) for i in range(3) for t in range(1, 4); y ~ bernoulli(p * z[:, 1:])",
    data="{y: [[0, 0, 0], [1, 0, 0], [0, 0, 0]]}",
)
COUNTS = Target("r ~ gamma(3, 1); p ~ beta(3, 3); z ~ poisson(r, shape=2); y ~ binomial(z, p)", data="{y: [1, 2]}")
LOOP = Target(
    "c ~ normal(0, 1); z ~ choice([-1, 0.5, 2], shape=4); _next[i] = z[(i + 1) % 4] for i in range(4);"
    "logp += -(z - c * _next)**2 / 8"
)
# The rows of its tables are scaled, or made by a softmax, after a state has picked them.
HIDDEN = Target(
    "a ~ beta(2, 2); b ~ normal(0, 1); _P = [[a, 1 - a, 0], [1, a, 2], [1 - a, 0, a]]; z[0] ~ categorical([1, 1, 2]);"
    "z[t] ~ categorical(_P[z[t - 1], :]) for t in range(1, 4); _L = [[b, 0, 1], [0, -b, 0], [1, 1, 2 * b]];"
    "y[t] ~ categorical_logit(_L[z[t]]) for t in range(4)",
    data="{y: [0, 2, 2, 1]}",
)


def scheme(names, options="", rest=""):
    return f"blocks: [{{update: [{names}], proposal: {{kind: marginalised, latent: z, {options}}}}}, {rest}]"


@pytest.mark.parametrize(
    ("target", "blocks"),
    [
        (MIXTURE, scheme("w, m, z")),
        (MIXTURE, scheme("z", rest="{update: [w, m], proposal: slice}")),
        (HISTORIES, scheme("a, p, z", "step: {kind: independence, antithetic: true}")),
        (HISTORIES, scheme("a, z", "step: slice", "{update: p, proposal: slice}")),
        # Much of the mass lies beyond the sum, where only the walk goes.
        (COUNTS, scheme("r, p, z", "most: 3, step: slice", "{update: z, each: true, proposal: random_walk}")),
        (HIDDEN, scheme("a, b, z", "step: mala")),
        (LOOP, scheme("c, z", "step: mala")),
    ],
)
def test_the_target_is_invariant(target, blocks):
    assert_invariant(target, blocks)


def test_without_the_draw_back_it_would_not_be(monkeypatch):
    monkeypatch.setattr(Marginalised, "_draw_all", lambda *_: None)
    assert step_from_exact_draws(MIXTURE, scheme("w, m, z", "step: slice")).largest_z > 1.5 * LARGEST_Z


def marginal_model(target, data, **options):
    blocks = [
        {"update": [target[0], "z"], "proposal": {"kind": "marginalised", "latent": "z", "step": "slice"} | options}
    ]
    sampler = sampler_of(target, data=data, blocks=[*blocks, {"update": "z", "each": True, "proposal": "random_walk"}])
    return sampler.schemes.entries(0)[0].kernels[0].inner.block.model


def assert_marginal(model, expected, **values):
    memory = memory_at(model, **values)
    np.testing.assert_allclose([numpy_density(model, memory), Compiled(model, memory).density], expected, rtol=1e-10)
    return memory


def test_a_hidden_chain_is_summed_as_the_forward_algorithm_does():
    y, table, m = (
        np.random.default_rng(0).normal(size=60),
        np.array([[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0.5, 0, 0.5]]),
        [-1, 0, 2],
    )
    target = (
        "m ~ flat(shape=3)\nz[0] ~ categorical([1, 1, 2])\nz[t] ~ categorical(P[z[t - 1], :]) for t in range(1, 60)"
    )
    model, forward = marginal_model(target + "\ny ~ normal(m[z], 1)", {"y": y, "P": table}), np.array([1, 1, 2]) / 4
    for t, each in enumerate(y):
        forward = (forward @ table if t else forward) * stats.norm.pdf(each, m)
    memory = assert_marginal(model, np.log(forward.sum()), m=m)
    model.parameters = model.variables["m"].free
    assert_gradient(model, memory)


def test_counts_are_summed_up_to_the_most():
    y, counts = np.array([[3, 1], [0, 0], [3, 1]]), np.arange(31)[:, None]
    model = marginal_model("r ~ flat()\nz ~ poisson(r, shape=3)\ny ~ binomial(z[:, None], 0.4)", {"y": y}, most=30)
    terms = stats.poisson.logpmf(counts, 20) + stats.binom.logpmf(y, counts[..., None], 0.4).sum(axis=-1)
    assert_marginal(model, special.logsumexp(terms, axis=0).sum(), r=20)


def test_a_grid_of_spins_is_summed_as_enumeration_does():
    target = "c ~ flat()\nz ~ choice([-1, 1], shape=(3, 3))\n"
    target += "logp += c * z[1:] * z[:-1]\nlogp += c * z[:, 1:] * z[:, :-1] + h"
    states = np.array(list(itertools.product([-1, 1], repeat=9))).reshape(-1, 3, 3)
    bonds = (states[:, 1:] * states[:, :-1]).sum(axis=(1, 2)) + (states[..., 1:] * states[..., :-1]).sum(axis=(1, 2))
    assert_marginal(marginal_model(target, {"h": 0.5}), special.logsumexp(0.4 * bonds) + 3 - 9 * np.log(2), c=0.4)


def test_rows_that_are_alike_share_one_sum():
    target = "p ~ beta(1, 1)\nz ~ bernoulli(p, shape=500)\ny ~ bernoulli(0.1 + 0.7 * z)"
    sampler = sampler_of(target, data={"y": np.arange(500) % 2}, proposal={"kind": "marginalised", "latent": "z"})
    assert len(sampler.schemes.entries(0)[0].kernels[0].summation.sums) == 2


@pytest.mark.parametrize(
    ("target", "options", "cause"),
    [
        ("z ~ poisson(x)", {}, "no upper bound"),
        ("z ~ poisson(x)", {"most": 9}, "draws no value above 9"),
        ("z ~ bernoulli(0.5)", {"most": 9}, "most has no effect"),
        ("z ~ normal(x, 1)", {}, "must be discrete"),
        ("z ~ bernoulli(0.5, shape=40)\nlogp += -(sum(z) - x)**2", {}, "cannot be summed out of 'logp"),
        ("z ~ bernoulli(0.5)\nu ~ uniform(0, 1 + z)", {}, "depend on what is summed out"),
        ("z ~ bernoulli(0.5)", {"step": {"kind": "random_walk", "scale": "1 + z"}}, "depend on what is summed out"),
    ],
)
def test_what_cannot_be_summed_is_refused(target, options, cause):
    with pytest.raises(InputError, match=cause):
        sampler_of("x ~ gamma(2, 1)\n" + target, proposal={"kind": "marginalised", "latent": "z"} | options)
