"""The directions that correct a diagonal mass matrix."""

import numpy as np
import pytest

from mhcli.adaptation.low_rank import corrections


def draws_and_gradients():
    """Of a normal whose first axis has an sd of 30, and the others of 1."""
    sds = np.array([30.0, *[1.0] * 8])
    x = sds * np.random.default_rng(0).normal(size=(360, 9))
    return x, -x / sds**2


def test_a_wide_axis_is_found_with_its_sd():
    basis, factors = corrections(*draws_and_gradients(), most=4)
    # The imagined draw adds 1 to a sum of 180 squared gradients, which is about 180 / 30².
    assert factors[0] == pytest.approx(30 * (0.2 / 1.2) ** 0.25, rel=0.15)
    assert abs(basis[0, 0]) > 0.99


@pytest.mark.parametrize("gradient", [np.nan, np.inf, 1e200, 1e30, 1e12])
def test_a_gradient_that_swamps_the_others_leaves_the_diagonal_as_it_is(gradient):
    x, g = draws_and_gradients()
    g[300] = gradient * np.arange(1, 10)
    basis, factors = corrections(x, g, most=12)
    assert basis.shape == (9, 0) and not factors.size
