"""A sparse precision matrix, against SciPy's dense density."""

import numpy as np
import pytest
from scipy import stats

from tests.model.harness import assert_density, assert_gradient, build, memory_at, numpy_density
from tests.sampling.running import assert_moments, sample

_LINE = np.eye(7, k=1) + np.eye(7, k=-1)
W = np.kron(_LINE, np.eye(7)) + np.kron(np.eye(7), _LINE)
D, U = np.diag(W.sum(axis=1)), np.random.default_rng(0).normal(size=(2, 49))
FIELD = "m ~ flat(); tau ~ flat(); rho ~ flat(); {}u ~ mvnormal(m, precision={}, shape=(2, 49))"
ROWS = "_Q[i, j] = tau * (D[i, j] - rho * W[i, j]) for i in range(49) for j in range(49); "


@pytest.mark.parametrize("parts", [("", "tau * (D - rho * W)"), ("", "tau * D - W * rho * tau"), (ROWS, "_Q")])
def test_the_density_and_its_gradient(parts):
    model, values = build(FIELD.format(*parts), W=W, D=D), {"m": 0.3, "tau": 1.7, "rho": 0.9, "u": U}
    assert [stage.op for stage in model.steps if hasattr(stage, "operation")] == ["sparse_logdet"]
    assert_density(
        model, stats.multivariate_normal.logpdf(U - 0.3, cov=np.linalg.inv(1.7 * (D - 0.9 * W))).sum(), **values
    )
    assert_gradient(model, memory_at(model, **values))
    assert np.isnan(numpy_density(model, memory_at(model, **values | {"rho": 1.2})))


def test_its_scale_is_still_conjugate():
    target, precision = "tau ~ gamma(2, 1)\nu ~ mvnormal(0, precision=tau * (D - 0.9 * W))", D - 0.9 * W
    draws = sample(target, data={"u": U[0], "W": W, "D": D}, proposal="gibbs").draws["tau"]
    law = stats.gamma(2 + 49 / 2, scale=1 / (1 + U[0] @ precision @ U[0] / 2))
    assert_moments(draws, law.mean(), law.std())
