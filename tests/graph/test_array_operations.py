"""What the table of array operations says beside their values and gradients, which the language's tests hold."""

import numpy as np
import pytest

from mhcli.graph.array_operations import ARRAY_OPERATIONS

MATRIX, RIGHT = np.array([[2.0, 0.3, 0.1], [0.3, 1.5, 0.2], [0.1, 0.2, 1.0]]), np.arange(6.0).reshape(3, 2)


def others(name):
    return [RIGHT] * name.startswith("solve")


@pytest.mark.parametrize("name", ARRAY_OPERATIONS)
def test_shape_and_degree_are_those_of_the_result(name):
    operation = ARRAY_OPERATIONS[name]
    plain, scaled = (operation.numpy(factor * MATRIX, *others(name)) for factor in (1, 4))
    assert plain.shape == operation.shape(MATRIX.shape, *(each.shape for each in others(name)))
    if operation.degree is None:
        return
    expected = plain + 3 * np.log(4) if operation.degree == "log" else plain * 4.0**operation.degree
    np.testing.assert_allclose(scaled, expected, rtol=1e-12)


@pytest.mark.parametrize("name", ARRAY_OPERATIONS)
def test_a_matrix_that_is_refused_spoils_only_its_own_result(name):
    operation, bad = ARRAY_OPERATIONS[name], -MATRIX if name == "logdet" else 0 * MATRIX
    # These take any finite matrix.
    bad = np.nan * MATRIX if name in ("expm", "eigh") else bad
    good, spoilt = operation.numpy(np.stack([MATRIX, bad]), *others(name))
    assert np.array_equal(good, operation.numpy(MATRIX, *others(name))) and np.isnan(spoilt).all()


@pytest.mark.parametrize("name", ["cholesky", "logdet"])
def test_a_factorisation_costs_the_cube_of_its_order(name):
    assert ARRAY_OPERATIONS[name].cost((100, 100)) == 100**3
