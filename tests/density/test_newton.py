"""Newton's method on arrays, and the points that it starts from, against closed forms."""

import numpy as np
from scipy import special, stats

from mhcli.density.log_density import LogDensity
from mhcli.density.newton import derivatives, first_widths, maximise
from mhcli.density.search_starts import prior_points
from tests.density.targets import model_for


def test_the_hessian_of_a_gamma_in_logs():
    density, points = LogDensity(model_for("x ~ gamma(3, 2)")), np.array([[-1.0, 0.3, 2.0]])
    gradient, neg_hessian, _ = derivatives(density, points, 1.0, first_widths(points))
    np.testing.assert_allclose(gradient[:, 0], 3 - 2 * np.exp(points[0]), rtol=1e-12)
    np.testing.assert_allclose(neg_hessian[:, 0, 0], 2 * np.exp(points[0]), rtol=1e-6)


def test_a_search_leaves_a_saddle():
    density = LogDensity(model_for("x ~ flat(shape=2); logp += -(x[0]**2 - 1)**2 - x[1]**2"))
    modes, logps = maximise(density, np.array([[1e-3, -0.2], [2.0, 1.0]]), 1.0, 50, 1e-13)
    np.testing.assert_allclose(modes, [[1, -1], [0, 0]], atol=1e-6)
    np.testing.assert_allclose(logps, 0, atol=1e-12)


def test_prior_points_follow_the_proper_priors_and_not_init():
    model = model_for("s ~ flat(lower=0); m ~ normal(1000, 2); p ~ beta(2, 5)", init={"m": 0})
    points = prior_points(LogDensity(model), 2000, np.random.default_rng(0))
    assert points.shape == (3, 2000) and np.ptp(points[0]) > 1
    assert stats.kstest(points[1], stats.norm(1000, 2).cdf).pvalue > 0.001
    assert stats.kstest(special.expit(points[2]), stats.beta(2, 5).cdf).pvalue > 0.001
