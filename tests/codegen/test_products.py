"""X @ b in blocks, and updated an element at a time."""

import numpy as np
import pytest
from scipy import special

from mhcli.codegen.products import Update
from tests.kernels.harness import Target, assert_invariant
from tests.model.harness import assert_density, assert_gradient, build, memory_at

rng = np.random.default_rng(0)
WIDE = rng.normal(size=(9, 30)).round(2) / 4
REGRESSION = Target(
    "s ~ gamma(4, 4, shape=30); b ~ normal(0, s); y ~ bernoulli_logit(X @ b)",
    data=f"{{X: {WIDE.tolist()}, y: [0, 1, 1, 0, 1, 1, 1, 0, 0]}}",
)


@pytest.mark.parametrize("shape", [(8, 40), (21, 35), (64, 27)])
def test_a_product_and_its_gradient(shape):
    design, b = rng.normal(size=shape), rng.normal(size=shape[1])
    model = build(f"b ~ flat(shape={shape[1]}); logp += -softplus(X @ b)", X=design)
    assert_density(model, special.log_expit(-design @ b).sum(), b=b)
    assert_gradient(model, memory_at(model, b=b))


@pytest.mark.parametrize(
    "blocks",
    [
        "{update: b, each: true, proposal: mala}, {update: s, each: true, proposal: slice}",
        "{update: 's[j] for j in range(30)', proposal: {kind: skew, step: random_walk, carry: 'b[j]', visits: 90,"
        " hold: '(b / s)[j]'}}, {update: b, each: true, proposal: random_walk}",
    ],
)
def test_updates_leave_the_target_invariant(blocks):
    kernel = REGRESSION.sampler(f"blocks: [{blocks}]").schemes.entries(0)[0].kernels[0]
    space = getattr(kernel, "inner", kernel).space
    assert any(isinstance(piece.stage, Update) for piece in space.sweep.pieces)
    assert_invariant(REGRESSION, f"blocks: [{blocks}]")
