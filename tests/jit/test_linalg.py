import numpy as np
import pytest

from mhcli.jit import linalg
from mhcli.jit.module import Module, Storage
from tests.jit.harness import IR, TARGETS, assert_same_bits

CHAINS = 8
# Written out, and in loops.
each_size = pytest.mark.parametrize("n", [1, 3, 7, 24, 26])


def normals(*shape):
    return np.random.default_rng(shape).normal(size=(CHAINS, *shape))


def covariances(n):
    factors = normals(n, n + 3)
    return factors @ factors.mT


def run(write, *arrays, shared=(0.0,), lanes=8, processor=None):
    """Call `write` with a vector for each array, whose first axis is the chain, and give the arrays' new contents."""
    starts = np.cumsum([0, *(array[0].size for array in arrays)]).tolist()

    def main(code):
        write(*(code.state.part(start, array[0].size) for start, array in zip(starts, arrays, strict=False)))

    rows = np.hstack([array.reshape(CHAINS, -1) for array in arrays]).T
    parts = np.split(IR(main, lanes, processor)(rows, shared=shared), starts[1:-1])
    return [part.T.reshape(array.shape) for part, array in zip(parts, arrays, strict=True)]


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


@each_size
def test_cholesky_reads_the_lower_triangle_and_may_work_in_place(n):
    def write(a, out):
        linalg.cholesky(a, out, n)
        linalg.cholesky(a, a, n)

    a = covariances(n)
    for result in run(write, np.tril(a) + np.triu(normals(n, n), 1), normals(n, n)):
        assert_close(result, np.linalg.cholesky(a))


@each_size
def test_cholesky_gives_nan_only_in_the_lanes_that_are_not_positive_definite(n):
    a = covariances(n)
    a[0, 0, 0], a[1, -1, -1], a[2], a[3, -1, 0] = -1, -1, 0, np.nan
    (result,) = run(lambda a: linalg.cholesky(a, a, n), a)
    assert (np.isnan(result[:4]) == np.tri(n)).all()
    assert_close(result[4:], np.linalg.cholesky(a[4:]))


@each_size
@pytest.mark.parametrize("uniform", [False, True])
def test_triangular_products_and_solutions(n, uniform):
    def write(lower, x, product, transposed_product, b, transposed_b):
        lower = lower.code.shared.part(0) if uniform else lower
        linalg.lower_times(lower, x, product)
        linalg.lower_transposed_times(lower, x, transposed_product)
        linalg.solve_lower(lower, b, n, 2)
        linalg.solve_lower_transposed(lower, transposed_b, n, 2)
        linalg.solve_lower(lower, x, n)

    lower, x, b = np.linalg.cholesky(covariances(n)), normals(n, 1), normals(n, 2)
    cluttered = lower + np.triu(normals(n, n), 1)
    results = run(write, cluttered, x, x, x, b, b, shared=cluttered[0].ravel())[1:]
    lower = lower[0] if uniform else lower
    solve = np.linalg.solve
    for result, expected in zip(
        results, [solve(lower, x), lower @ x, lower.mT @ x, solve(lower, b), solve(lower.mT, b)], strict=True
    ):
        assert_close(result, expected)


def solved(a, b, uniform=False):
    def write(a, b, determinant):
        determinant[0], determinant[1] = linalg.solve(a.code.shared if uniform else a, b, n, columns)

    n, columns = b.shape[1:]
    _, solution, determinant = run(write, a, b, np.zeros((CHAINS, 2)), shared=a[0].ravel())
    return solution, *determinant.T


@each_size
@pytest.mark.parametrize(("columns", "uniform"), [(0, False), (1, True), (5, False)])
def test_solve_pivots_in_each_lane(n, columns, uniform):
    a, b = normals(n, n), normals(n, columns)
    a[1], a[2, 0, 0] = np.eye(n)[::-1], 1e-18
    solution, log_size, sign = solved(a, b, uniform)
    a = a[[0] * CHAINS] if uniform else a
    assert_close(solution, np.linalg.solve(a, b))
    assert_close([sign, log_size], np.linalg.slogdet(a))


def test_a_singular_matrix_has_a_zero_determinant():
    a = normals(3, 3)
    a[0], a[1, :, 0], a[2, 1, 1] = 1, 0, np.nan
    solution, log_size, sign = solved(a, normals(3, 1))
    np.testing.assert_array_equal([log_size[:3], sign[:3]], [[-np.inf, -np.inf, np.nan], [0, 0, np.nan]])
    assert np.isfinite(solution).all(axis=(1, 2)).tolist() == [False] * 3 + [True] * 5


@each_size
def test_the_adjoint_matches_finite_differences(n):
    a, weights = covariances(n), normals(n, n)
    *_, actual = run(lambda *vectors: linalg.cholesky_adjoint(*vectors, n), np.linalg.cholesky(a), weights, a)
    expected = np.zeros_like(a)
    for i, j in zip(*np.tril_indices(n), strict=True):
        step = np.zeros((n, n))
        step[i, j] = 1e-5
        change = np.linalg.cholesky(a + step) - np.linalg.cholesky(a - step)
        expected[:, i, j] = (weights * change).sum(axis=(1, 2)) / 2e-5
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-8)


def everything(a, b, c, n):
    linalg.cholesky(a, a, n)
    linalg.cholesky_adjoint(a, b, c, n)
    linalg.solve_lower(a, c, n, n)
    a[0], a[1] = linalg.solve(b, c, n, n)


def test_masked_lanes_are_left_alone():
    def write(a, b, c):
        with a.code.masked(a.code.lane_numbers() < 3):
            everything(a, b, c, 5)

    arrays = covariances(5), normals(5, 5), normals(5, 5)
    unmasked = run(lambda *vectors: everything(*vectors, 5), *arrays)
    for before, after, expected in zip(arrays, run(write, *arrays), unmasked, strict=True):
        np.testing.assert_array_equal(after, np.concatenate([expected[:3], before[3:]]))


def test_the_code_does_not_grow_with_the_matrix():
    def lines(n):
        module = Module(Storage())
        everything(*(module.main.state.part(i * n * n) for i in range(1, 4)), n)
        return module.text().count("\n")

    assert lines(6) == lines(20) and lines(61) == lines(601)


@pytest.mark.parametrize(("lanes", "processor"), TARGETS)
def test_the_bits_are_the_same_on_every_target(lanes, processor):
    def results(**target):
        arrays = covariances(5), normals(5, 5), normals(5, 5)
        return np.array(run(lambda *vectors: everything(*vectors, 5), *arrays, **target))

    assert_same_bits(results(lanes=lanes, processor=processor), results())
