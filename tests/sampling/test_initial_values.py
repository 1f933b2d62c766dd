import numpy as np
import pytest

from mhcli.errors import InputError
from tests.sampling.running import sampler_of


def starts(target, name="x", **keys):
    sampler = sampler_of(target, proposal="random_walk", **keys)
    return sampler.start().values[:, 0, sampler.model.variables[name].free]


def test_starts_are_dispersed_inside_the_support():
    x = starts("x ~ beta(0.5, 0.5, shape=3)")
    assert len(np.unique(x)) == x.size
    assert ((x > 0) & (x < 1)).all()


def test_a_narrow_prior_far_from_zero_is_started_in():
    assert abs(starts("x ~ normal(1e6, 1)") - 1e6).max() < 6


def test_many_constraints_come_to_hold_at_once():
    signs = np.random.default_rng(0).choice([-1, 1], 300)
    assert (starts("x ~ normal(0, 1, shape=300)\nrequire signs * x > 0", data={"signs": signs}) * signs > 0).all()


def test_a_region_far_from_the_usual_starts_is_found():
    assert (starts("x ~ flat()\nrequire x > 5000\nlogp += -x") > 5000).all()


def test_a_region_outside_the_bulk_of_the_prior_is_found():
    assert ((starts("x ~ normal(5, 1, shape=3)\nrequire sum(x**2) < 1") ** 2).sum(axis=1) < 1).all()


def test_a_start_on_a_closed_bound_moves_a_hair_inside():
    assert 0 < starts("x ~ exponential(1)", init={"x": 0}).min() < 1e-9


def test_init_takes_values_expressions_distributions_and_elements():
    init = {"x[0]": 3, "x[1]": "mean(y) + s", "x[2:]": "uniform(10, 11)", "s": 0.5}
    x = starts("x ~ normal(0, s, shape=4)\ns ~ exponential(1)", data={"y": [1, 2]}, init=init)
    assert (x[:, :2] == [3, 2]).all()
    assert ((x[:, 2:] > 10) & (x[:, 2:] < 11)).all()
    assert len(np.unique(x[:, 2:])) == 16


@pytest.mark.parametrize(
    ("target", "init", "words"),
    [
        ("x ~ gamma(2, 1)", {"x": -1}, r"'x ~ gamma\(2, 1\)' is zero at x = -1"),
        ("x ~ normal(0, 1)\nlogp += log(x - 5)", {"x": 1}, r"'logp \+= log\(x - 5\)' is undefined at x = 1"),
        ("x ~ half_normal(1)\nlogp += logpdf(normal(0, x), 1)", {"x": 0}, "undefined at x = 0"),
        ("x ~ beta(1, 1)\nrequire x > 2", {}, "'require x > 2' is zero at x = "),
        ("x ~ normal(0, 1, shape=2)", {"x": [1, 2, 3]}, "do not broadcast"),
        ("x ~ normal(0, 1)", {"xx": 1}, "Did you mean 'x'"),
        ("x ~ normal(0, 1)\nd = 2 * x", {"d": 1}, "not a parameter"),
        ("x ~ poisson(3)", {"x": 1.5}, "x = 1.5"),
    ],
)
def test_a_start_that_cannot_be_is_refused_with_its_cause(target, init, words):
    with pytest.raises(InputError, match=words):
        starts(target, init=init)
