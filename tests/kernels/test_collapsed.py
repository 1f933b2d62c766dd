"""The sparse approximation is exact for a normal conditional of any pattern, and harmless for any other."""

import numpy as np
import pytest
from scipy import stats

from mhcli.adaptation import sparse_laplace
from mhcli.codegen import sparse_cholesky
from mhcli.errors import InputError
from mhcli.graph.passes.hessian_sparsity import pattern_of
from mhcli.sampling.engine import LocalEngine
from tests.kernels.harness import LARGEST_Z, step_from_exact_draws
from tests.kernels.test_options import PAIRS, SERIES
from tests.sampling.running import assert_moments, sample, sampler_of

SIZE = 24
_GRID = np.arange(SIZE).reshape(4, 6)
# The pairs that are tied together, and the most products that their pattern should take.
PATTERNS = {
    "chain": ([(i, i + 1) for i in range(SIZE - 1)], 3),
    "ring, out of order": ([(i, (i + 7) % SIZE) for i in range(SIZE)], 4),
    "star": ([(5, i) for i in range(SIZE) if i != 5], 2),
    "blocks": ([(i + a, i + b) for i in range(0, SIZE, 3) for a, b in ((0, 1), (0, 2), (1, 2))], 3),
    "crossed": ([(i, j) for i in range(20) for j in range(20, SIZE)], 5),
    "grid": ([*zip(_GRID[:, 1:].flat, _GRID[:, :-1].flat, strict=True), *enumerate(_GRID[1:].flat)], 8),
}
TIED = "x ~ normal(y, 2)\nlogp += -w * (x[first] - 0.7 * x[second])**2 / 2"


@pytest.mark.parametrize("name", PATTERNS)
def test_a_normal_conditional_is_drawn_exactly(name):
    pairs, generator = np.array(PATTERNS[name][0]), np.random.default_rng(0)
    y, w = generator.normal(50, 20, SIZE), generator.gamma(2, size=len(pairs))
    data = {"y": y, "w": w, "first": pairs[:, 0], "second": pairs[:, 1]}
    result = sample(TIED, data=data, proposal={"kind": "collapsed", "latent": "x"}, burn_in=400)
    differences = np.eye(SIZE)[pairs[:, 0]] - 0.7 * np.eye(SIZE)[pairs[:, 1]]
    covariance = np.linalg.inv(np.eye(SIZE) / 4 + differences.T * w @ differences)
    assert result.sampler.blocks(result.state)[0]["acceptance"] > 0.9999
    assert_moments(result.draws["x"], covariance @ y / 4, np.sqrt(np.diag(covariance)))
    assert len(pattern_of(SIZE, pairs, 64, 10**6).readings) <= PATTERNS[name][1]


def test_a_step_sees_the_marginal_density():
    """Proposed from its exact marginal, a parameter is always accepted."""
    target = (
        "m ~ normal(0, 3)\nx[0] ~ normal(m, 1)\nx[t] ~ normal(x[t - 1], 0.5) for t in range(1, 30)\ny ~ normal(x, 2)"
    )
    y, steps = np.linspace(-3, 9, 30), np.arange(30)
    weights = np.linalg.solve(1 + 0.25 * np.minimum.outer(steps, steps) + 4 * np.eye(30), np.ones(30))
    precision = 1 / 9 + weights.sum()
    step = {"kind": "independence", "from": f"normal({weights @ y / precision}, precision={precision})"}
    result = sample(target, data={"y": y}, proposal={"kind": "collapsed", "latent": "x", "step": step}, burn_in=300)
    assert result.sampler.blocks(result.state)[0]["acceptance"] > 0.9999


def test_counts_far_from_the_start_are_found():
    y = np.array([4000, 5200, 4700, 3900, 6100, 5000])
    target = "m ~ flat()\nx ~ normal(m, 0.2, shape=6)\ny ~ poisson_log(x)"
    result = sample(target, data={"y": y}, proposal={"kind": "collapsed", "latent": "x"})
    grid = np.linspace(7.9, 9.1, 1201)
    fits = stats.norm.pdf(grid[:, None], grid, 0.2) @ stats.poisson.pmf(y, np.exp(grid)[:, None])
    mean = np.average(grid, weights=fits.prod(axis=1))
    assert_moments(result.draws["m"], mean, np.sqrt(np.average((grid - mean) ** 2, weights=fits.prod(axis=1))))


def test_the_draws_depend_on_neither_lanes_nor_chunks():
    spec = SERIES.spec("{proposal: {kind: collapsed, latent: z, step: slice}, chains: 6, draws: 40, burn_in: 120}")
    one, other = (
        sample(engine=LocalEngine(1, lanes), chunk=chunk, **spec).draws["z"] for lanes, chunk in ((1, 7), (4, 999))
    )
    assert np.ptp(one, axis=1).all()
    np.testing.assert_array_equal(one, other)


def test_a_dense_hessian_is_refused():
    with pytest.raises(InputError, match="share terms"):
        sampler_of("x ~ normal(0, 1, shape=70)\nlogp += -sum(x)**2", proposal={"kind": "collapsed", "latent": "x"})


class TestPower:
    SCHEME = "proposal: {kind: collapsed, latent: %s, step: random_walk}"

    def test_without_the_log_determinant_of_the_approximation(self, monkeypatch):
        factor = sparse_cholesky.SparseFactor.factor
        monkeypatch.setattr(sparse_cholesky.SparseFactor, "factor", lambda self, fallback: factor(self, fallback) * 0.0)
        assert step_from_exact_draws(SERIES, self.SCHEME % "z").largest_z > 1.5 * LARGEST_Z

    def test_without_the_jacobian_of_a_bound(self, monkeypatch):
        monkeypatch.setattr(sparse_laplace, "Computed", lambda *_: lambda site: [0.0])
        assert step_from_exact_draws(PAIRS, self.SCHEME % "a").largest_z > 1.5 * LARGEST_Z
