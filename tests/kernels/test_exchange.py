"""Groups that take each other's values."""

import numpy as np
import pytest

import mhcli
from mhcli.blocks.conditional import Visit
from mhcli.errors import InputError
from tests.codegen.test_products import REGRESSION
from tests.kernels.harness import LARGEST_Z, Target, assert_invariant, step_from_exact_draws
from tests.sampling.running import sampler_of

# No two groups are alike, and many of the states that an exchange passes through are impossible.
UNEVEN = Target(
    "s ~ gamma([2, 3, 4], 3); b ~ normal([0, 1, -1], s); require b[0] < b[1] + 1; require b[1] * b[2] < 1;"
    "y ~ normal(b[0] + 2 * b[1] - b[2], 1.5)",
    data="{y: [2]}",
)
INDICATORS = Target(
    "z ~ bernoulli([0.3, 0.5, 0.8]); b ~ normal(0, 0.2 + z); y ~ normal(sum(b * [1, 2, -1]), 1)", data="{y: [2]}"
)
# It barely moves, so that it hides no fault.
STILL = "{update: [s, b], proposal: {kind: random_walk, scale: 0.001}}"


def pairs(count, options="", first="s"):
    return f"{{update: '[{first}[j], b[j]] for j in range({count})', proposal: {{kind: exchange, {options}}}}}"


@pytest.mark.parametrize(
    ("target", "blocks"),
    [
        (UNEVEN, f"{pairs(3)}, {STILL}"),
        (UNEVEN, f"{pairs(3, 'signed: true, visits: 7')}, {STILL}"),
        (REGRESSION, f"{pairs(30, 'signed: true')}, {STILL}"),
        (INDICATORS, pairs(3, first="z") + ", {update: z, proposal: gibbs}, {update: b, proposal: random_walk}"),
    ],
)
def test_the_target_is_invariant(target, blocks):
    assert_invariant(target, f"blocks: [{blocks}]")


def test_without_the_first_groups_share_of_the_ratio_it_would_not_be(monkeypatch):
    decide = Visit.decide
    monkeypatch.setattr(Visit, "decide", lambda visit, x, density, rest=0: decide(visit, x, density, rest * 0.001))
    assert step_from_exact_draws(UNEVEN, f"blocks: [{pairs(3)}, {STILL}]").largest_z > 1.5 * LARGEST_Z


@pytest.mark.parametrize(
    ("target", "block", "cause"),
    [
        ("x ~ normal(0, 1, shape=2)", {}, "two or more groups"),
        ("x ~ normal(0, 1, shape=2)", {"each": True}, "only rearranges"),
        ("x ~ dirichlet([1, 1, 1])", {"update": "x[j] for j in range(3)"}, "constrain each other"),
        ("x ~ gamma(0.001, 1, shape=2)", {"each": True}, "within rounding of a bound"),
        ("x[0] ~ normal(0, 1)\nx[1] ~ cauchy(0, 1)", {"update": "x[j] for j in range(2)"}, "the same statements"),
        ("x ~ gamma(2, 1, shape=2)", {"each": True, "proposal": {"kind": "exchange", "signed": True}}, "no effect"),
    ],
)
def test_what_cannot_be_exchanged_is_refused(target, block, cause):
    with pytest.raises(InputError, match=cause):
        sampler_of(target, blocks=[{"update": "x", "proposal": "exchange"} | block])


def test_auto_moves_between_two_predictors_that_stand_in_for_each_other():
    generator = np.random.default_rng(0)
    design = generator.normal(size=(40, 60))
    design[:, 7] = -design[:, 3]
    target = "s ~ cauchy(0, 1, lower=0, shape=60)\nb ~ normal(0, 0.001 * s)\ny ~ normal(X @ b, 0.5)"
    data = {"X": design, "y": 3 * design[:, 3] + generator.normal(size=40) / 2}
    draws = mhcli.run({"target": target, "data": data, "seed": 1, "draws": 500})
    b = np.asarray(draws.variables["b"])
    # By symmetry each is the larger half the time; 0.15 is four standard errors for a chain of 180 effective draws.
    np.testing.assert_allclose((abs(b[..., 3]) > abs(b[..., 7])).mean(axis=1), 0.5, atol=0.15)
