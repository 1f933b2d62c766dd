"""Hessians by differences, and Newton's method, in lane code against closed forms."""

import numpy as np
import pytest

from mhcli.adaptation.sparse_laplace import hessian_pattern
from mhcli.auto.blocks import joint_block
from mhcli.blocks.conditional import Space, Visit
from mhcli.blocks.context import Context, Site
from mhcli.blocks.newton import NewtonSearch, neg_hessian
from mhcli.codegen.passes import Linkage
from tests.model.harness import build, memory_at, run_compiled

# A Poisson series: the negative Hessian is the tridiagonal PRECISION, plus exp(x) on the diagonal.
SIZE, COUNTS = 6, np.array([3, 0, 5, 2, 9, 1])
SERIES = "x[0] ~ normal(0, 1); x[t] ~ normal(x[t - 1], 1) for t in range(1, 6); y ~ poisson_log(x)"
_DIFFERENCES = np.eye(SIZE) - np.eye(SIZE, k=-1)
PRECISION = _DIFFERENCES.T @ _DIFFERENCES
POINTS = np.random.default_rng(0).normal(size=(SIZE, 3))


def gradient(x):
    return COUNTS - np.exp(x) - PRECISION @ x


def results(compute):
    """For each point, what `compute(visit)` gives: some vectors, end to end."""
    model = build(SERIES, y=COUNTS)
    context = Context(model)
    space = Space(joint_block(context, model, model.parameters), "raw", with_gradient=True)
    out = model.graph.allocate((SIZE + SIZE * SIZE,))

    def write(code):
        size = model.graph.size
        context.linkage = Linkage(*(code.module.storage.reserve_scratch(size) for _ in range(2)), size)
        vector, matrix = compute(Visit(space, Site(context, code, 0), evaluate=False))
        code.state.part(int(out[0]), SIZE).assign(vector)
        code.state.part(int(out[SIZE]), matrix.size).assign(matrix)

    return [(own[:SIZE], own[SIZE:]) for own in run_compiled(write, memory_at(model, 3, x=POINTS))[out].T]


@pytest.mark.parametrize(("central", "tolerance"), [(False, 1e-4), (True, 1e-8)])
def test_a_dense_hessian(central, tolerance):
    def compute(visit):
        matrix = visit.code.vector(SIZE * SIZE)
        return neg_hessian(visit.space, visit.site, visit.here, lambda _: 1e-5, matrix, central=central), matrix

    for x, (base, matrix) in zip(POINTS.T, results(compute), strict=True):
        np.testing.assert_allclose(matrix.reshape(SIZE, SIZE), PRECISION + np.diag(np.exp(x)), atol=tolerance)
        if not central:
            np.testing.assert_allclose(base, gradient(x), rtol=1e-12)


def test_a_sparse_hessian_takes_fewer_differences():
    model = build(SERIES, y=COUNTS)
    pattern = hessian_pattern(model.graph, model.steps, model.parameters, 64)
    assert len(pattern.readings) < SIZE

    def compute(visit):
        entries = visit.code.vector(pattern.entries)
        return neg_hessian(visit.space, visit.site, visit.here, lambda _: 1e-6, entries, pattern), entries

    for x, (_, entries) in zip(POINTS.T, results(compute), strict=True):
        np.testing.assert_allclose(entries[: pattern.entries], [*np.diag(PRECISION) + np.exp(x), *[-1] * 5], rtol=1e-5)


def test_the_search_ends_at_the_mode_with_its_hessian():
    def compute(visit):
        search = NewtonSearch(visit, visit.here, 50)
        return search.mode, search.chol

    for mode, flat in results(compute):
        np.testing.assert_allclose(gradient(mode), 0, atol=1e-5)
        chol = flat.reshape(SIZE, SIZE)
        np.testing.assert_allclose(chol @ chol.T, PRECISION + np.diag(np.exp(mode)), atol=1e-6)
