import numpy as np
import pytest
from scipy import special, stats

from mhcli.errors import InputError
from mhcli.jit import tiers
from mhcli.sampling.engine import LocalEngine
from tests.sampling.running import assert_moments, sample, sampler_of

WALK = {"kind": "random_walk", "scale": 1}
FAR_MODES = "x ~ mixture([0.25, 0.75], [normal(-10, 0.5), normal(10, 0.5)])"


def moves(draws):
    return np.diff(draws, axis=1) != 0


def test_a_random_scan_updates_one_block_an_iteration_by_weight():
    blocks = [{"update": "a", "proposal": "gibbs", "weight": 3}, {"update": "b", "proposal": "gibbs"}]
    draws = sample("a ~ normal(0, 1)\nb ~ normal(0, 1)", blocks=blocks, scan="random", draws=4001, burn_in=0).draws
    assert (moves(draws["a"]) != moves(draws["b"])).all()
    assert stats.binomtest(int(moves(draws["a"])[0].sum()), 4000, 0.75).pvalue > 1e-4


def test_a_shuffled_scan_takes_all_orders_equally_often():
    # Each block copies the largest value so far and adds about 1, so the values record the order.
    step = {"kind": "custom", "from": "normal(max([a, b, c]) + 1, 1e-3)"}
    target = "a ~ flat()\nb ~ flat()\nc ~ flat()\nlogp += 1e12 * (a + b + c)"
    blocks = [{"update": name, "proposal": step} for name in "abc"]
    draws = sample(target, blocks=blocks, scan="shuffled", draws=1200, burn_in=0, chains=1).draws
    orders = np.argsort([draws[name][0] for name in "abc"], axis=0).T
    counts = np.unique(orders, axis=0, return_counts=True)[1]
    assert len(counts) == 6
    assert stats.chisquare(counts).pvalue > 1e-4


def test_thinning_keeps_every_nth_iteration():
    every, thinned = (sample("x ~ normal(0, 1)", proposal=WALK, thin=n, draws=60 // n).draws["x"] for n in (1, 5))
    assert np.array_equal(every[:, 4::5], thinned)


@pytest.mark.parametrize(
    "keys", [{"proposal": "random_walk"}, {"proposal": "gibbs"}, {"temperatures": 3}, {"log_tilt": "s"}]
)
def test_logp_is_the_target_as_written(keys):
    y = np.array([0.3, -1.0, 2.0])
    draws = sample(
        "s ~ inv_gamma(3, 2)\ny ~ normal(0, var=s)",
        data={"y": y},
        draws=20,
        burn_in=50,
        **{"proposal": "slice", **keys},
    ).draws
    s = draws["s"]
    expected = stats.invgamma.logpdf(s, 3, scale=2) + stats.norm.logpdf(y, 0, np.sqrt(s)[..., None]).sum(axis=-1)
    assert np.allclose(draws["logp"], expected, rtol=1e-12)


def test_a_nan_density_is_rejected_and_counted():
    result = sample("x ~ flat()\nlogp += 2 * log(x) - x", proposal={"kind": "random_walk", "scale": 3}, draws=4000)
    assert result.sampler.blocks(result.state)[0]["nan_proposals"] > 1000
    assert_moments(result.draws["x"], 3, np.sqrt(3))


@pytest.mark.parametrize("temperatures", [6, [4, 16, 64, 256]])
def test_tempering_crosses_between_far_modes(temperatures):
    result = sample(FAR_MODES, proposal="random_walk", temperatures=temperatures, init={"x": -10}, draws=8000)
    assert_moments(result.draws["x"], 5, np.sqrt(75.25))
    meta = result.sampler.meta(result.state)
    assert meta["temperatures"][0] == 1
    assert min(meta["swap_rates"]) > 0.15


def test_tempering_leaves_the_prior_cold():
    result = sample(
        "x ~ normal(0, 1)\ny ~ normal(x, 0.1)",
        data={"y": 1},
        proposal="gibbs",
        temperatures=[1e6],
        chains=2048,
        burn_in=5,
        draws=4,
    )
    assert stats.kstest(result.state.values[:, 1, result.sampler.model.parameters[0]], "norm").pvalue > 1e-4
    assert_moments(result.draws["x"], 100 / 101, 101**-0.5)


def test_the_draws_do_not_depend_on_when_the_code_is_compiled_again(monkeypatch):
    def draws(quick_tier):
        monkeypatch.setattr(tiers, "_BESIDE", quick_tier)
        monkeypatch.setattr(tiers, "_INSTEAD", quick_tier)
        target = "s ~ gamma(2, 2)\nx ~ normal(0, s, shape=9)\ny ~ bernoulli_logit(x)"
        return sample(target, data={"y": np.arange(9) % 2}, draws=100, chains=3).draws

    np.testing.assert_equal(draws(0), draws(np.inf))


@pytest.mark.parametrize("kind", ["random_walk", "mala"])
def test_few_chains_on_many_rows_get_the_same_right_draws_on_any_threads(kind):
    generator = np.random.default_rng(0)
    x = generator.normal(size=1500)
    y = generator.random(1500) < special.expit(x)
    spec = {"data": {"x": x, "y": y}, "proposal": kind, "chains": 3, "burn_in": 400, "draws": 2000}
    one, two = (
        sample("b ~ flat()\ny ~ bernoulli_logit(b * x)", each, **spec) for each in (LocalEngine(1, 8), LocalEngine(2))
    )
    assert two.sampler.program.ir.by_rows
    assert np.array_equal(one.draws["b"], two.draws["b"])
    grid = np.linspace(0.5, 1.5, 500)
    log_density = special.log_expit(np.outer(grid, x * (2 * y - 1))).sum(axis=1)
    assert np.allclose(one.draws["logp"], np.interp(one.draws["b"], grid, log_density), atol=1e-3)
    weights = special.softmax(log_density)
    assert_moments(one.draws["b"], weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2))
    assert one.sampler.blocks(one.state)[0]["acceptance"] > 0.35


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"keep": ["xx"]}, "Did you mean 'x'"),
        ({"blocks": [{"update": "theta"}]}, "The parameters are x"),
        ({"blocks": [{"update": "x"}], "proposal": "slice"}, "has no effect"),
        ({"proposal": {"kind": "auto", "scale": 1}}, "auto has no option 'scale'"),
        ({"proposal": "independence", "burn_in": 0}, "burn_in is 0"),
        ({"proposal": "random_wlak"}, "Did you mean 'random_walk'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        sampler_of("x ~ normal(0, 1)", **keys)
