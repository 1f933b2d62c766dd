"""The race, and the recipes that it turns to for each kind of trouble."""

from dataclasses import replace

import numpy as np
import pytest
import yaml
from scipy import special, stats

from mhcli.auto.recipes import RECIPES, Recipe
from mhcli.sampling.engine import LocalEngine
from mhcli.sampling.state import Standing
from tests.auto.test_auto import moments_on
from tests.sampling.running import assert_moments, sample, sampler_of

rng = np.random.default_rng(0)
SOUND = Standing(scheme=0, ess_rate=0.5, cost=1e3, trouble="", are_apart=False, work=1e6, has_room=True)
MODES = "x ~ normal(0, 3)\nlogp += logpdf(mixture([1, 3], [normal(-1.5, 0.01), normal(1.5, 0.01)]), x)"


def winner(result):
    return result.sampler.schemes.race.entrants[result.state.progress.scheme][0].name


def race_of(size=30):
    return sampler_of(f"x ~ flat(shape={size})\nlogp += -x**4").schemes.race


def test_the_leader_is_the_cheapest_of_those_with_the_least_trouble():
    dear, divergent = replace(SOUND, scheme=1, cost=1e5), replace(SOUND, scheme=2, cost=1, trouble="divergent")
    assert race_of().leader([dear, SOUND, divergent]) == SOUND
    assert race_of().leader([SOUND, dear, replace(SOUND, trouble="apart")]) == dear


@pytest.mark.parametrize(
    ("changes", "sweeps"),
    [
        ({}, 1),
        ({"ess_rate": 0.01}, 30),
        ({"ess_rate": 0.01, "cost": 1e6}, 5),
        ({"ess_rate": 1e-4, "cost": 1e6}, 30),
        ({"ess_rate": 1e-4, "cost": 1e6, "trouble": "apart"}, 2),
    ],
)
def test_a_costly_draw_is_thinned_no_more_than_it_needs(changes, sweeps):
    assert race_of().sweeps(replace(SOUND, **changes)) == sweeps


def test_a_new_recipe_is_one_entry(monkeypatch):
    recipe = Recipe("langevin", lambda s: s.is_smooth, lambda s: [s.block("mala")], lambda _: 5)
    monkeypatch.setattr("mhcli.auto.race.RECIPES", [recipe, *RECIPES])
    result = sample("x ~ flat()\nlogp += -x**2 / 2")
    assert result.kinds == ["mala"]
    assert_moments(result.draws["x"], 0, 1)


def test_chains_that_disagree_are_tempered_and_the_plan_says_so():
    result = sample(MODES)
    assert winner(result) == "tempering"
    assert_moments(result.draws["x"], 0.75, np.sqrt(2.25 - 0.75**2))
    pasted = sample(MODES, **yaml.safe_load(result.sampler.plan(result.state)))
    assert len(pasted.state.shared) == 8
    assert_moments(pasted.draws["x"], 0.75, np.sqrt(2.25 - 0.75**2))


def test_a_race_that_is_taken_up_by_new_samplers_gives_the_same_draws():
    whole, state, engine, built = sample(MODES, draws=20), None, LocalEngine(), -1
    while state is None or state.progress.phase != "sampling":
        if state is None or len(state.progress.standings) > built:
            sampler, engine = sampler_of(MODES), LocalEngine()
            state = state or sampler.start()
            sampler.adopt(state)
            built = len(state.progress.standings)
        sampler.burn(engine, state, 333)
    assert built > 1
    np.testing.assert_array_equal(sampler.sample(engine, state, 20)[0], whole.draws["x"])


def test_many_latent_states_are_summed_out():
    y = rng.binomial(5, 0.3 * (rng.random(300) < 0.6))
    result = sample(
        "w ~ beta(1, 1)\np ~ beta(1, 1)\nz ~ bernoulli(w, shape=300)\ny ~ binomial(5, p * z)", data={"y": y}
    )
    w, p = np.meshgrid(*[np.linspace(0.002, 0.998, 250)] * 2)
    logs = sum((y == k).sum() * np.log(w * stats.binom.pmf(k, 5, p) + (1 - w) * (k == 0)) for k in range(6))
    assert result.kinds == ["marginalised"]
    assert_moments(result.draws["w"], *moments_on(w, logs))
    present = w * (1 - p) ** 5
    share = np.average(present / (present + 1 - w), weights=special.softmax(logs))
    assert_moments(result.draws["z"][..., np.argmin(y)], share, np.sqrt(share * (1 - share)))


def test_a_scale_mixture_gets_long_steps_of_its_local_scales():
    y = np.append([4.0, 2.5], np.zeros(48))
    target = "s ~ half_cauchy(1, shape=50)\nb ~ normal(0, 0.01 * s)\ny ~ normal(b, 1)"
    result = sample(target, data={"y": y}, keep="b", draws=4000)
    assert winner(result) == "non-centred" and "exchange" in result.plan
    scales = 0.01 * np.exp(logs := np.linspace(-12, 14, 4000))
    weights = special.softmax(logs - np.logaddexp(0, 2 * logs) + stats.norm.logpdf(4, 0, np.hypot(scales, 1)))
    shrinkage = scales**2 / (1 + scales**2)
    mean = weights @ (4 * shrinkage)
    assert_moments(result.draws["b"][..., 0], mean, np.sqrt(weights @ (shrinkage + (4 * shrinkage - mean) ** 2)))


def counts_in_groups(level):
    rng, group = np.random.default_rng(3), np.arange(720) // 12
    exposure = np.tile(np.linspace(0.5, 1.5, 12), 60)
    y = rng.poisson(exposure * np.exp(rng.normal(level, 0.5, 60))[group])
    target = "a ~ normal(0, 10)\ns ~ half_normal(1)\nu ~ normal(0, s, shape=60)\ny ~ poisson_log(a + u[g] + log(e))"
    return sample(target, data={"y": y, "g": group, "e": exposure}), y.reshape(60, 12).sum(axis=1)


def assert_matches_quadrature(result, totals):
    """Each group's log rate is summed over a grid of its own, about where its counts put it."""
    centres = np.log((totals + 0.5) / 12)
    rates = centres[:, None] + np.linspace(-7, 7, 57) / np.sqrt(totals + 0.5)[:, None]
    a, s = np.meshgrid(centres.mean() + np.linspace(-0.5, 0.5, 41), np.linspace(0.25, 1, 41))
    terms = (
        totals[:, None] * rates - 12 * np.exp(rates) + stats.norm.logpdf(rates, a[..., None, None], s[..., None, None])
    )
    logs = special.logsumexp(terms, axis=-1).sum(axis=-1) - a**2 / 200 - s**2 / 2
    assert_moments(result.draws["a"], *moments_on(a, logs))
    assert_moments(result.draws["s"], *moments_on(s, logs))


def test_a_crowd_moves_member_by_member(monkeypatch):
    monkeypatch.setattr("mhcli.auto.structure._CROWD", 50)
    result, totals = counts_in_groups(level=-0.5)
    assert winner(result) == "member by member"
    assert_matches_quadrature(result, totals)


def test_a_lost_bet_is_followed_up_when_the_budget_is_spent(monkeypatch):
    """Large counts fix each a + u, so that neither can move without the other."""
    monkeypatch.setattr("mhcli.auto.structure._CROWD", 50)
    monkeypatch.setattr("mhcli.auto.race._BUDGET", 0)
    result, totals = counts_in_groups(level=4)
    assert [recipe.name for recipe, _ in result.sampler.schemes.race.entrants] == ["member by member", winner(result)]
    assert_matches_quadrature(result, totals)


def test_a_hierarchy_with_a_statement_for_each_group_is_non_centred():
    lines = (f"t{k} ~ student_t(4, m, s)\ny{k} ~ poisson_log(t{k})" for k in range(60))
    target = "\n".join(["m ~ normal(0, 5)", "s ~ half_normal(2)", *lines])
    race = sampler_of(target, data={f"y{k}": [k % 5, k % 3] for k in range(60)}).schemes.race
    assert race.entrants[0][0].name == "non-centred"
