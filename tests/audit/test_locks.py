"""Runs whose blocks cannot leave some discrete states, and runs that rightly never do."""

import numpy as np
import pytest

import mhcli
from mhcli.diagnostics.summary import summarise

pytestmark = pytest.mark.filterwarnings("ignore")
SLAB = "z ~ bernoulli(0.1)\nb ~ normal(0, where(z == 1, 10, 0.0001))\ny ~ normal(b, 0.14)"


def locked(target, blocks=None, **keys):
    keys |= {"blocks": [{"update": name, "proposal": kind} for name, kind in blocks.items()]} if blocks else {}
    summary = summarise(mhcli.run({"target": target, "seed": 1, "draws": 500, "burn_in": 300, **keys}))
    # A variable that is not stored is named in the message.
    return {
        each.variable or each.message.split(":")[0]: each.message for each in summary.problems if each.code == "locked"
    }


@pytest.mark.parametrize("keep", [None, "m"])
def test_a_class_that_no_chain_is_in_is_named_with_its_probability(keep):
    """Every parameter moves, within the class that the chains start in."""
    target = "m ~ normal(0, 1)\na ~ categorical([0.4, 0.4, 0.1, 0.1])\nb ~ categorical(P[a, :])"
    table = np.kron(np.eye(2), np.full((2, 2), 0.5))
    found = locked(target, {"a": "gibbs", "b": "gibbs"}, data={"P": table}, init={"a": 0}, keep=keep)
    assert set(found) == {"a", "b"}
    assert "about 0.1" in found["a"]


def test_chains_in_different_classes_are_seen_though_the_draws_leave_them_out():
    target = "m ~ normal(0, 1)\na ~ bernoulli(0.5)\nb ~ bernoulli(a)"
    assert set(locked(target, {"a": "gibbs", "b": "gibbs"}, keep="m")) == {"a", "b"}


@pytest.mark.parametrize("kernel", ["gibbs", "random_walk"])
@pytest.mark.parametrize("start", [{"z": 0, "b": 0}, {"z": 1, "b": 0.6}])
def test_a_continuous_child_that_locks_its_parent_is_seen(kernel, start):
    """The slab has a probability of 0.94."""
    assert set(locked(SLAB, {"z": "gibbs", "b": kernel}, data={"y": 0.6}, init=start, keep="b")) == {"z"}


def test_a_value_beyond_a_threshold_is_not_taken_for_impossible():
    target = "x ~ normal(0, 1)\nz ~ bernoulli(x > 2.5)\ny ~ normal(z, 0.3)"
    assert set(locked(target, {"z": "gibbs", "x": "slice"}, data={"y": 1})) == {"z"}


def test_counts_that_their_total_holds_still_are_seen():
    target = "m ~ normal(0, 1)\nx ~ poisson(2, shape=10)\nrequire sum(x) == 20"
    blocks = [{"update": "x", "each": True, "proposal": "random_walk"}]
    summary = summarise(
        mhcli.run({"target": target, "blocks": blocks, "init": {"x": 2}, "keep": "m", "seed": 1, "burn_in": 100})
    )
    assert "locked" in [each.code for each in summary.problems]


def test_a_lock_out_of_a_negligible_value_passes():
    assert not locked(SLAB, {"z": "gibbs", "b": "gibbs"}, data={"y": 3})


def test_well_separated_allocations_pass():
    y = np.random.default_rng(0).normal(np.repeat([-8, 8], 50))
    target = "z ~ bernoulli(0.5, shape=100)\nm ~ normal([-5, 5], 2)\ny ~ normal(m[z], 1)"
    assert not locked(target, data={"y": y}, init={"m": [-5, 5]})


def test_a_change_point_that_is_certain_passes():
    y = np.random.default_rng(0).poisson(np.repeat([2, 40], 30))
    target = "k ~ discrete_uniform(1, 59)\nr ~ gamma(1, 0.1, shape=2)\ny ~ poisson(where(arange(60) < k, r[0], r[1]))"
    assert not locked(target, data={"y": y})


def test_states_that_the_data_fix_pass():
    target = "p ~ beta(1, 1)\nz[0] = 1\nz[t] ~ bernoulli(0.8 * z[t - 1]) for t in range(1, 6)\ny ~ bernoulli(p * z)"
    assert not locked(target, {"z": "gibbs", "p": "slice"}, data={"y": [1, 0, 0, 1, 0, 0]})


def test_an_element_that_is_seldom_visited_is_not_taken_for_locked():
    target = ["_z ~ bernoulli(0.01, shape=300)", "total = sum(_z)"]
    blocks = [{"update": "_z", "each": True, "order": "random", "proposal": "gibbs"}]
    draws = mhcli.run({"target": target, "blocks": blocks}, draws=60_000, seed=1)
    assert "findings" not in draws.meta
