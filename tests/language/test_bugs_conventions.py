"""Targets that begin with `use bugs_conventions`."""

import numpy as np
import pytest
from scipy import special, stats

from mhcli.errors import InputError
from mhcli.model.selection import describe, select
from tests.model.harness import Compiled, assert_density, both_ways, build, memory_at

X = np.arange(12.0).reshape(3, 4) ** 2


def from_one(target, **data):
    return build(f"use bugs_conventions; {target}", **data)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("X[1, 2]", X[0, 1]),
        ("X[2:3, :2]", X[1:3, :2]),
        ("X[3, 2:][::-1]", X[2, :0:-1]),
        ("X[1, 1:4:2]", X[0, ::2]),
        ("X[[3, 1], 4]", X[[2, 0], 3]),
        ("X[X[:, 1] > 0, 1 > 0]", X[1:, 0]),
        ("[sum(X[i, i:(i + 1)]) + sum(X[1:i - 1, 1]) for i in 1:3]", [1, 61, 237]),
        ("[i * j for i in 2:3 for j in i:len(X) if j > 0]", [4, 6, 9]),
        ("sum(i for i in 3:2)", 0),
    ],
)
def test_indices(expression, expected):
    np.testing.assert_array_equal(from_one(f"v = {expression}", X=X).variables["v"].value.array, expected)


def test_results_and_blocks_count_from_one():
    model = from_one("a[i] ~ normal(0, 1) for i in 1:4; b[c] ~ normal(0, 1) for c in levels(g); v = b[7]", g=[7, 3])
    slots = model.variables["a"].free
    assert model.element_at(slots[0]) == "a[1]" and model.variables["v"].value.array == model.variables["b"].free[1]
    assert describe(model, slots[[0, 2, 3]]) == ["a[1]", "a[3:4]"]
    assert select(model, ["a[t] for t in 2:3"], None).table.tolist() == slots[1:3].tolist()


def test_categories_count_from_one():
    target = (
        "p ~ flat(shape=3); y ~ categorical(p); y ~ categorical_logit(p, upper=3); y ~ ordered_probit(p[1], [0, 1])"
    )
    p, y = np.array([0.2, 0.3, 0.5]), np.array([1, 3, 3, 2])
    ordinal = np.diff(stats.norm.cdf([-np.inf, -0.2, 0.8, np.inf]))
    expected = np.log(p * special.softmax(p) * ordinal)[y - 1].sum()
    assert_density(from_one(target, y=y), expected, p=p)
    assert_density(from_one("p ~ flat(shape=3); y ~ categorical(p)", y=["c", "a", "b"]), np.log(p).sum(), p=p)


def test_categories_are_drawn_from_one():
    model = from_one("a ~ categorical([0, 1, 0]); b ~ ordered_logistic(-99, [0, 1]); c ~ beta_binomial(0, 1, 1)")
    drawn = both_ways(model, [each.draw() for each in model.priors], memory_at(model), np.random.default_rng(1))
    assert [np.ravel(each).tolist() for each in drawn] == [[2, 2], [1, 1], [0, 0]]


def test_a_name_is_data_only_as_it_is_spelt():
    model = from_one("n ~ poisson(N); a_b ~ normal(0, 1); c_d ~ normal(0, 1)", **{"N": 3, "a.b": 1, "c.D": 2})
    assert list(map(model.element_at, model.parameters)) == ["n", "c_d"]


def test_an_undeclared_element_is_read_at_no_state():
    model = from_one("a[2] ~ normal(0, 1); k ~ categorical([1, 1]); logp += a[k]")
    assert np.isnan(model.evaluate(model.variables["a"].value, np.ones((2, 1)))).ravel().tolist() == [True, False]
    faults = Compiled(model, memory_at(model, 2, a=[0, 0.5], k=[1, 2])).fault
    assert "is read, but never declared" in str(model.graph.describe_fault(faults[0])) and not faults[1]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("v = X[0, 1]", "the index 0 is not a position in 'X', which has 3 there\n  Indices start at 1"),
        ("v = X[-1, 1]", "the index -1 is not a position"),
        ("v = X[1:4, 1]", "the index 4 is outside 'X'"),
        ("v = X[3:1:-1, 1]", "runs backwards"),
        ("a[i] = i for i in 2:3; v = a[1]", r"a\[1\] is read, but never declared"),
        ("a[2] ~ normal(0, 1); v = 2 * a", r"a\[1\] is read, but never declared"),
        ("a[i] = 1 for i in 1:2; a[2] = 3", r"a\[2\] is declared twice"),
        ("v = x", "'x' is not defined"),
    ],
)
def test_errors(target, message):
    with pytest.raises(InputError, match=message):
        from_one(target, X=X)
