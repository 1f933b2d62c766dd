"""Each chain has a scan of its own, over the blocks and over the elements of each."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from mhcli.errors import InputError
from mhcli.kernels import registry
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import Target, assert_invariant
from tests.kernels.test_options import SERIES, SHAPES
from tests.kernels.test_registry import scheme_for, target_for
from tests.sampling.running import assert_moments, sample, sampler_of

LATTICE = Target(
    "s ~ choice([-1, 1], shape=(3, 3));"
    "logp += 0.2 * (sum(s[1:] * s[:-1]) + sum(s[:, 1:] * s[:, :-1])) - 0.1 * sum(s) + 0.2 * s[0, 0] * s[2, 2]"
)
# Groups with from none to six rows, whose sums and maxima are stages of their own.
RAGGED = Target(
    "b ~ gamma(4, 4, shape=4); y ~ normal(b[g], 3); logp += -0.1 * sum(b)**2 - 0.3 * max(b[:3]) * prod(b[1:]) / 5",
    data="{g: [0, 0, 0, 0, 0, 0, 2, 3, 3], y: [1, 2, 0, 1, 3, 1, 0, 2, 2]}",
)
INNOVATIONS = Target(
    "e ~ normal(0, 1, shape=4); z[0] = e[0]; z[t] = 0.6 * z[t - 1] + e[t] for t in range(1, 4); y ~ normal(z, 2)",
    data="{y: [1, 0, 2, 1]}",
)
REGRESSION = Target(
    "b ~ normal(0, 0.3, shape=12); y ~ student_t(4, X @ b, 3)",
    data=str({"X": np.random.default_rng(0).normal(size=(10, 12)).round(2).tolist(), "y": [1, -1] * 5}),
)
MIXED = Target(
    "k ~ poisson(3, shape=2); x ~ normal(k[0], 2, shape=3); w ~ dirichlet([2, 3, 4]); n ~ binomial(5, w[0]);"
    "y ~ normal(x[0] - n, 3)",
    data="{y: 1}",
)
PAIRS = Target("a ~ normal(0, 1, shape=3); b ~ gamma(3, 2, shape=3); y ~ normal(a, precision=b)", "{y: [0, 1, 0]}")
EACH = "update: b, each: true, proposal: "
BLOCKS = {
    "a lattice by gibbs": (LATTICE, "update: s, each: true, proposal: gibbs"),
    "a lattice by a walk": (LATTICE, "update: s, each: true, proposal: random_walk"),
    "a recurrence by gibbs": (INNOVATIONS, "update: e, each: true, proposal: gibbs"),
    "a recurrence by mala": (INNOVATIONS, "update: e, each: true, proposal: mala"),
    "a product": (REGRESSION, EACH + "mala"),
    "kinds of elements": (MIXED, "update: [k, x, w, n], each: true, proposal: random_walk"),
    "shapes": (SHAPES, "update: [w, S, R], each: true, proposal: random_walk"),
    "pairs": (PAIRS, "update: '[a[j], b[j]] for j in range(3)', proposal: hmc"),
    "pairs, fitted": (PAIRS, "update: '[a[j], b[j]] for j in range(3)', proposal: independence"),
    "pairs by gibbs": (PAIRS, "update: '[a[j], b[j]] for j in range(3)', proposal: gibbs"),
    "gibbs in a mixture": (PAIRS, "update: [b, a], each: true, proposal: {kind: mixture, of: [gibbs, slice]}"),
    "skew": (
        PAIRS,
        "update: 'b[j] for j in range(3)', proposal: {kind: skew, step: slice, carry: 'a[j]', hold: 'a[j] * b[j]'}",
    ),
    "written": (
        SERIES,
        "update: 'z[t] for t in range(1, 4)', proposal: {kind: custom, from: 'normal(z[t] + 0.1 * grad(z[t]), 0.7)'}",
    ),
    **{
        kind: (RAGGED, EACH + kind)
        for kind in ("multiplicative", "slice", "hmc", "nuts", "newton", "differential_evolution")
    },
    "from the mode": (RAGGED, EACH + "{kind: independence, from: laplace}"),
    "by rejection": (RAGGED, EACH + "{kind: pseudo_rejection, from: prior, log_c: -60}"),
}


def final_state(target, scheme, lanes):
    sampler, engine = target.sampler(scheme), LocalEngine(1, lanes)
    state = sampler.start(5)
    while sampler.is_burning(state):
        sampler.burn(engine, state)
    sampler.sample(engine, state, 30)
    return state.values[:, :, sampler.model.parameters], sampler.blocks(state)


def assert_chains_ignore_their_neighbours(target, scheme):
    """A chain that is alone in its register has no idle lane beside it, and no other chain's unit."""
    np.testing.assert_equal(*(final_state(target, scheme, lanes) for lanes in (1, 8)))


@pytest.mark.parametrize("name", BLOCKS)
def test_a_random_order_leaves_the_target_invariant(name):
    target, block = BLOCKS[name]
    scheme = f"blocks: [{{{block}, order: random, repeat: 4}}]" + "\nproposal: slice" * (name in ("skew", "written"))
    assert_invariant(target, scheme)
    assert_chains_ignore_their_neighbours(target, scheme)


@pytest.mark.parametrize("name", ["a lattice by gibbs", "a product", "kinds of elements", "pairs by gibbs"])
def test_so_does_a_shuffled_order_under_a_random_scan_with_temperatures(name):
    target, block = BLOCKS[name]
    scheme = f"{{scan: random, blocks: [{{{block}, order: shuffled}}, {{{block}, order: random}}]}}"
    assert_invariant(tempered := replace(target, extra="temperatures: [1, 3]"), scheme)
    assert_chains_ignore_their_neighbours(tempered, scheme)


@pytest.mark.parametrize("name", registry.kernel_names())
def test_every_kernel_can_wait_for_its_turn(name):
    keys = target_for(name).spec(scheme_for(name))
    blocks = keys.get("blocks", []) + [{"update": ["a", "p", "b"], "proposal": keys.get("proposal")}] * (
        "proposal" in keys
    )
    if name == "gibbs":
        blocks[-1]["update"] = ["a", "p"]
    scheme = str({"scan": "shuffled", "blocks": [*blocks, {"update": "p", "proposal": "slice"}]})
    assert_invariant(target_for(name), scheme)
    assert_chains_ignore_their_neighbours(target_for(name), scheme)


def assert_shares(flags, expected):
    """Over the chains, which are the first axis."""
    error = np.sqrt(np.multiply(expected, np.subtract(1, expected)) / len(flags))
    assert (abs(flags.mean(axis=0) - expected) <= 4.5 * error).all(), flags.mean(axis=0)


FAR = {"init": {"x": 9}, "burn_in": 0, "chains": 4000, "draws": 4}


def test_the_chains_together_show_the_law_of_a_random_scan():
    blocks = [{"update": "x[0]", "proposal": "gibbs"}, {"update": "x[1]", "proposal": "gibbs", "weight": 3}]
    is_unmoved = sample("x ~ normal(0, 1, shape=2)", blocks=blocks, scan="random", **FAR).draws["x"] == 9
    assert_shares(is_unmoved, np.array([0.75, 0.25]) ** np.arange(1, 5)[:, None])


def test_and_that_of_a_random_order():
    blocks = [{"update": "x", "each": True, "order": "random", "proposal": "gibbs"}]
    x = sample("x ~ normal(0, 1, shape=5)", blocks=blocks, **FAR).draws["x"]
    assert ((np.diff(x, axis=1) != 0).sum(axis=2) == 1).all()
    assert_shares(x == 9, np.full(5, 0.8) ** np.arange(1, 5)[:, None])


@pytest.mark.parametrize("key", ["scan", "order"])
def test_each_chain_shuffles_for_itself(key):
    # Each step copies the largest value so far and adds about 1, so the values record the order.
    step = {"kind": "custom", "from": "normal(max(x) + 1, 1e-3)"}
    keys = {"scan": "shuffled", "blocks": [{"update": f"x[{i}]", "proposal": step} for i in range(3)]}
    if key == "order":
        keys = {"blocks": [{"update": "x[i] for i in range(3)", "order": "shuffled", "proposal": step}]}
    x = sample("x ~ flat(shape=3)\nlogp += 1e12 * sum(x)", **keys, **FAR).draws["x"]
    assert np.allclose(np.sort(x), 10 + np.arange(12).reshape(4, 3), atol=0.05)
    # The orders of two successive iterations are independent, too.
    counts = np.unique(np.argsort(x[:, :2]).reshape(4000, 6), axis=0, return_counts=True)[1]
    assert len(counts) == 36 and stats.chisquare(counts).pvalue > 1e-4


def test_one_random_element_a_step_is_tuned_as_well_as_a_sweep():
    scales = np.geomspace(1e-3, 1e3, 40)
    blocks = [{"update": "x", "each": True, "order": "random", "proposal": "random_walk"}]
    result = sample("x ~ normal(0, s)", data={"s": scales}, blocks=blocks, thin=80)
    assert np.allclose(result.sampler.blocks(result.state)[0]["acceptances"], 0.44, atol=0.08)
    assert_moments(result.draws["x"], 0, scales)


@pytest.mark.parametrize(
    ("block", "words"),
    [
        ({"update": "x", "proposal": "slice"}, "all its elements at once"),
        ({"update": "x", "each": True, "proposal": "exchange"}, "chooses the elements"),
    ],
)
def test_an_order_without_effect_is_refused(block, words):
    with pytest.raises(InputError, match=words):
        sampler_of("x ~ normal(0, 1, shape=3)", blocks=[block | {"order": "random"}])
