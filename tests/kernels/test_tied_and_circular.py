"""Moves on ordered vectors, zero sums and circles."""

import numpy as np
import pytest
from scipy import special

from mhcli.errors import InputError
from tests.kernels.harness import Target, assert_invariant
from tests.sampling.running import assert_moments, sample

ORDERED = Target("s ~ gamma(4, 4); c ~ gamma(3, s, shape=3, ordered=True); y ~ normal(c[1], 2)", "{y: 2}")
FIELD = Target("s ~ gamma(4, 4); u ~ icar([0, 1, 2, 3], [1, 2, 0, 4], s); y ~ normal(u[[0, 3]], 2)", "{y: [1, -1]}")
EFFECTS = Target("s ~ gamma(4, 4); u ~ normal(0, s, shape=4, sum_to_zero=True); y ~ normal(u[0], 1)", "{y: 1}")
CIRCLES = Target(
    "a ~ von_mises(3, 1); h ~ uniform(0, 24, circular=True); y ~ von_mises([a, h * pi / 12], 1)", "{y: [-3, 0.2]}"
)
KERNELS = [
    "random_walk",
    "{kind: random_walk, scale: 0.7}",
    "{kind: hmc, step_size: 0.2, steps: 4}",
    "slice",
    "nuts",
    "independence",
]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("target", [ORDERED, FIELD, CIRCLES], ids=["ordered", "field", "circles"])
def test_a_kernel_leaves_them_invariant(target, kernel):
    assert_invariant(target, f"proposal: {kernel}")


@pytest.mark.parametrize("target", [FIELD, EFFECTS], ids=["field", "effects"])
@pytest.mark.parametrize(
    "scheme",
    [
        "proposal: {kind: reparametrised, coordinates: {u: u / s}}",
        "blocks: [{update: s, proposal: {kind: skew, step: slice, carry: u, hold: u / s}}]",
    ],
)
def test_a_zero_sum_is_rescaled_with_its_own_jacobian(target, scheme):
    assert_invariant(target, scheme)


def test_only_a_common_factor_may_carry_a_zero_sum():
    with pytest.raises(InputError, match="times or over one number"):
        FIELD.sampler("proposal: {kind: reparametrised, coordinates: {u: u - s}}")


def test_a_proposal_on_a_circle_that_begins_elsewhere():
    assert_invariant(CIRCLES, "blocks: [{update: a, proposal: {kind: custom, from: 'von_mises(a + 1, 2)'}}]")


def test_a_fixed_step_goes_round_the_ends():
    run = sample(["a ~ uniform(0, 1, circular=True)"], proposal={"kind": "random_walk", "scale": 0.4}, burn_in=0)
    assert run.sampler.blocks(run.state)[0]["acceptance"] == 1
    assert_moments(run.draws["a"], 0.5, 12**-0.5)


@pytest.mark.parametrize("proposal", ["auto", "random_walk", "nuts", "slice", "mala"])
def test_every_chain_crosses_the_cut_and_finds_each_phase(proposal):
    """Were the ends walls, a chain that starts on the wrong side would stay against one."""
    places, kappa = np.array([np.pi, 2.0, -2.6, 0.3]), 200
    run = sample(
        ["a ~ uniform(-pi, pi, shape=4, circular=True)", "y ~ von_mises(a, 200)"],
        data={"y": places.tolist()},
        proposal=proposal,
        thin=3,
    )
    sd = np.sqrt(special.i1e(kappa) / special.i0e(kappa) / kappa)
    assert_moments(np.sin(run.draws["a"] - places), 0, sd)
    assert (abs((run.draws["a"][..., 0] > 0).mean(axis=1) - 0.5) < 0.15).all() and abs(run.draws["a"]).max() <= np.pi


def test_auto_non_centres_a_field_that_the_data_hardly_sees():
    side = np.arange(36).reshape(6, 6)
    edges = np.hstack([[side[:-1].ravel(), side[1:].ravel()], [side[:, :-1].ravel(), side[:, 1:].ravel()]])
    target = ["s ~ half_normal(1)", "u ~ icar(i, j, s)", "y ~ normal(u, 1e4)"]
    run = sample(target, data={"i": edges[0].tolist(), "j": edges[1].tolist(), "y": [0.0] * 36})
    assert "u / s" in run.plan
    assert_moments(run.draws["s"], np.sqrt(2 / np.pi), np.sqrt(1 - 2 / np.pi))
