import numpy as np
import pytest

from mhcli.markov.chain import analyse, metropolis_hastings, n_step


def random_chain(size, seed):
    return np.random.default_rng(seed).dirichlet(np.ones(size), size)


@pytest.mark.parametrize("size", [3, 7, 40])
def test_a_dense_chain_agrees_with_its_eigenvectors(size):
    transition = random_chain(size, size)
    values, vectors = np.linalg.eig(transition.T)
    leading = vectors[:, np.argmax(values.real)].real
    analysis = analyse(transition)
    np.testing.assert_allclose(analysis.stationary, [leading / leading.sum()], rtol=1e-10)
    assert analysis.spectral_gap == pytest.approx(1 - np.sort(np.abs(values))[-2])
    assert (analysis.irreducible, analysis.period, analysis.reversible) == (True, 1, False)


def test_tiny_stationary_probabilities_keep_their_digits():
    up, size = 1e-6, 30
    transition = up * np.eye(size, k=1) + 0.5 * np.eye(size, k=-1)
    transition += np.diag(1 - transition.sum(axis=1))
    exact = (up / 0.5) ** np.arange(size)
    analysis = analyse(transition)
    np.testing.assert_allclose(analysis.stationary[0], exact / exact.sum(), rtol=1e-12)
    assert analysis.reversible


def test_the_period_is_the_gcd_of_the_cycles():
    transition = np.roll(np.eye(6), 1, axis=1)
    assert analyse(transition).period == 6
    transition[3] = [0.5, 0, 0, 0, 0.5, 0]
    analysis = analyse(transition)
    assert (analysis.period, analysis.spectral_gap) == (2, 0)


def test_a_reducible_chain_has_a_distribution_for_each_closed_class():
    analysis = analyse(np.array([[1, 0, 0, 0], [0.5, 0, 0.5, 0], [0, 0, 0, 1], [0, 0, 1, 0]]))
    classes = [(group.members, group.closed, group.period) for group in analysis.classes]
    assert classes == [([0], True, 1), ([1], False, None), ([2, 3], True, 2)]
    np.testing.assert_allclose(analysis.stationary, [[1, 0, 0, 0], [0, 0, 0.5, 0.5]])
    assert (analysis.irreducible, analysis.period) == (False, None)


def test_powers():
    transition = random_chain(4, 0)
    for steps in (0, 1, 13):
        np.testing.assert_allclose(n_step(transition, steps), np.linalg.matrix_power(transition, steps))
    np.testing.assert_allclose(n_step(transition, 10**18)[2], analyse(transition).stationary[0], rtol=1e-12)


@pytest.mark.parametrize("target", [[1, 2, 3, 4], [0, 1, 1, 5]])
def test_the_mh_kernel_is_reversible_for_its_target(target):
    target = np.array(target) / sum(target)
    kernel, _ = metropolis_hastings(random_chain(4, 1), target)
    analysis = analyse(kernel)
    np.testing.assert_allclose(kernel.sum(axis=1), 1)
    np.testing.assert_allclose(analysis.stationary[0], target)
    assert analysis.reversible


def test_the_mh_kernel_of_two_states():
    kernel, acceptance = metropolis_hastings(np.array([[0.0, 1], [1, 0]]), np.array([0.25, 0.75]))
    np.testing.assert_allclose(kernel, [[0, 1], [1 / 3, 2 / 3]])
    assert acceptance == pytest.approx(0.5)
