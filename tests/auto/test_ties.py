"""Discrete states that no change of one element can leave, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
import yaml
from scipy import special, stats

from mhcli.errors import InputError
from tests.auto.networks import outcome
from tests.sampling.running import assert_moments, sample

LEAF = "g ~ categorical([0.57, 0.37, 0.06])\nsick ~ categorical(P[g, :])"
TABLE = {"P": [[1, 0], [1, 0], [0, 1]]}


def assert_distribution(draws, values, masses):
    mean = np.average(values, weights=masses, axis=0)
    assert_moments(draws, mean, np.sqrt(np.average((values - mean) ** 2, weights=masses, axis=0)))


@pytest.mark.parametrize("scan", ["systematic", "shuffled"])
def test_a_leaf_with_zeros_in_its_table_does_not_lock_its_parent(scan):
    result = sample(LEAF + "\ny ~ normal(g, 1)", data=TABLE | {"y": 2}, scan=scan)
    masses = np.array([0.57, 0.37, 0.06]) * stats.norm.pdf(2, np.arange(3))
    assert_distribution(result.draws["sick"], np.array([0, 0, 1]), masses)


def test_a_leaf_still_has_its_index_checked():
    with pytest.raises(InputError, match="not a position in 'P'"):
        sample("g ~ poisson(1)\nsick ~ categorical(P[g, :])", data=TABLE)


@pytest.mark.parametrize("law", ["normal", "laplace"])
def test_a_spike_and_slab_switches(law):
    result = sample(
        f"z ~ bernoulli(0.1)\nb ~ {law}(0, where(z == 1, 10, 0.0001))\ny ~ normal(b, 0.15)", data={"y": 0.5}
    )
    b = np.linspace(-2, 3, 5001)
    slab = np.trapezoid(
        {"normal": stats.norm, "laplace": stats.laplace}[law].pdf(b, 0, 10) * stats.norm.pdf(0.5, b, 0.15), b
    )
    assert_distribution(result.draws["z"], np.arange(2), [0.9 * stats.norm.pdf(0.5, 0, 0.15), 0.1 * slab])


@pytest.mark.parametrize(
    ("statements", "spike"),
    [
        ("b ~ normal(0, where(z == 1, 30, 0.0001))\ny ~ normal(a + X @ b, 1)", 1e-4),
        ("b ~ normal(0, 30, shape=5)\ny ~ normal(a + X @ (z * b), 1)", 0),
    ],
)
def test_variables_are_selected_in_a_regression_and_the_plan_can_be_pasted(statements, spike):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(40, 5)) + 2
    x[:, 1] = 0.9 * x[:, 0] + 0.3 * x[:, 1]
    data = {"X": x, "y": x @ [0.6, 0, 0.45, 0.3, 0] + generator.normal(size=40)}
    target = "z ~ bernoulli(0.9, shape=5)\na ~ normal(0, 10)\n" + statements
    models = np.array(list(itertools.product([0, 1], repeat=5)))
    covariances = (100 + np.eye(40) + x * np.where(z, 30, spike) ** 2 @ x.T for z in models)
    evidence = np.array([stats.multivariate_normal.logpdf(data["y"], cov=each) for each in covariances])
    result = sample(target, data=data, draws=1000)
    masses = special.softmax(evidence + models.sum(axis=1) * np.log(9))
    assert_distribution(result.draws["z"][..., :4], models[:, :4], masses)
    assert (
        sample(target, data=data, draws=1, burn_in=1, **yaml.safe_load(result.sampler.plan(result.state))).kinds
        == result.kinds
    )


@pytest.mark.parametrize(
    "tie",
    [
        "require a + 2 * b == 60",
        "total ~ binomial(a + 2 * b, 1)",
        "total ~ discrete_uniform(a + 2 * b, a + 2 * b)",
        "one ~ bernoulli(a == total - 2 * b)",
        "total ~ normal(a + 2 * b, 0.01)",
    ],
)
def test_counts_with_a_known_total_move_together(tie):
    result = sample(f"a ~ poisson(3)\nb ~ poisson(9)\n{tie}", data={"total": 60, "one": 1}, draws=1000)
    b = np.arange(31)
    assert_distribution(result.draws["b"], b, stats.poisson.pmf(60 - 2 * b, 3) * stats.poisson.pmf(b, 9))


def test_a_table_with_both_margins_known_is_hypergeometric():
    target = "x ~ poisson(1, shape=(3, 3))\nrequire sum(x, axis=1) == rows\nrequire sum(x, axis=0) == columns"
    rows, columns = np.array([40, 15, 65]), np.array([20, 70, 30])
    exact = stats.hypergeom(120, rows[:, None], columns)
    assert_moments(sample(target, data={"rows": rows, "columns": columns}).draws["x"], exact.mean(), exact.std())


def test_groups_of_fixed_size_swap_their_members():
    y = np.linspace(0, 2, 9)
    target = "z ~ categorical([1, 1, 1], shape=9)\nrequire sum(z == k) == 3 for k in range(3)\ny ~ normal(z, 1)"
    result, orders = sample(target, data={"y": y}), np.array(list(itertools.product(range(3), repeat=9)))
    orders = orders[((orders == 0).sum(axis=1) == 3) & ((orders == 1).sum(axis=1) == 3)]
    assert_distribution(result.draws["z"], orders, stats.norm.pdf(y, orders).prod(axis=1))


@pytest.mark.parametrize("shape", [1, 20])
def test_an_indicator_crosses_its_threshold(shape):
    result = sample(
        f"x ~ normal(0, 1, shape={shape})\nz ~ bernoulli(x > 1)\ny ~ normal(z, 0.5)", data={"y": [1] * shape}
    )
    assert_distribution(result.draws["z"], np.arange(2), stats.norm.cdf([1, -1]) * stats.norm.pdf(1, [0, 1], 0.5))


@pytest.mark.parametrize("seed", [1, 2])
def test_a_random_network_is_sampled_rightly(seed):
    assert outcome(seed) == "right"
