"""Where doubles cannot hold the answer, the verdict says so; and a false peak never replaces sound chains."""

import numpy as np
import pytest
from scipy import special, stats

import mhcli
from mhcli.auto import build_sampler
from mhcli.sampling.engine import LocalEngine
from mhcli.spec import load_spec
from tests.sampling.running import assert_moments

SCHOOLS = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "se": [15, 10, 16, 11, 9, 11, 10, 18]}
COUNTS = [7, 6, 7, 7, 10, 6, 10, 10, 3, 6, 5, 4, 8, 9, 2, 5, 5, 8, 7, 6, 6, 15, 17, 4, 3, 4, 9, 0, 2, 17]


def rounding(target, data=None, **keys):
    draws = mhcli.run({"target": target, "seed": 1} | ({"data": data} if data else {}), **keys)
    return " ".join(each.message for each in mhcli.diagnose(draws).problems if each.code == "rounding")


@pytest.mark.parametrize(
    ("target", "data", "named"),
    [
        (["m ~ uniform(-1e6, 1e6)", "y ~ logistic(m, 1e-10)"], {"y": [1.2e-10, 7e-11, 2.1e-10]}, "y ~ logistic"),
        (["m ~ uniform(-1e6, 1e6)", "y ~ normal(m, 1e-10)"], {"y": [1.2e-10, 7e-11, 2.1e-10, 1.6e-10]}, "y ~ normal"),
        (["x ~ normal(1e16, 1)", "y ~ normal(x, 1)"], {"y": 1e16}, "rounding noise"),
        (["tau ~ gamma(0.01, 0.01)", "th ~ normal(5, tau, shape=8)", "y ~ normal(th, se)"], SCHOOLS, "th ~ normal"),
    ],
)
def test_a_density_that_is_noise_fails(target, data, named):
    assert named in rounding(target, data, draws=500)


@pytest.mark.parametrize(
    ("target", "data"),
    [
        (["p ~ beta(0.01, 0.01)", "k ~ binomial(9, p)", "d = p / (1 - p)"], {"k": 9}),
        (["x ~ gamma(0.001, 1)", "y ~ poisson(x)", "d = 1 / sqrt(x)"], {"y": 0}),
    ],
)
def test_a_definition_that_needs_the_rounded_value_fails(target, data):
    assert rounding(target, data).startswith("d is computed from")


def test_a_kernel_that_cannot_follow_the_mass_fails():
    target, proposal = ["x ~ gamma(0.001, 1)", "y ~ poisson(x)"], {"kind": "multiplicative", "scale": 100}
    assert rounding(target, {"y": 0}, proposal=proposal).startswith("x has mass within rounding of a bound")


@pytest.mark.parametrize(
    ("target", "data", "keys"),
    [
        (["m ~ uniform(-1e6, 1e6)", "y ~ normal(m, 1e-10)"], {"y": [1.2e-10, 7e-11]}, {"proposal": "gibbs"}),
        (["x ~ normal(1.7e9, 0.01)", "y ~ normal(x, 0.01)"], {"y": 1.7e9}, {}),
        (["p ~ beta(0.01, 0.01)", "k ~ binomial(9, p)", "q = 1 - p", "root = sqrt(p)"], {"k": 9}, {}),
        (["x ~ gamma(0.001, 0.001)"], None, {}),
        (["k ~ binomial(9, 0.5)", "m ~ normal(0, 1)", "y ~ normal(m + 50 * (k / 10 * 10 == k), 1)"], {"y": 50}, {}),
    ],
)
def test_what_doubles_can_hold_passes(target, data, keys):
    assert not rounding(target, data, **keys)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_written_density_whose_log_gammas_cancel(seed):
    target = ["ls ~ normal(0, 3)", "_r = exp(ls)"]
    target += ["logp += lgamma(y + _r) - lgamma(_r) + _r * log(_r / (_r + 7)) + y * log(7 / (_r + 7))"]
    draws = mhcli.run({"data": {"y": COUNTS}, "target": target, "seed": seed})
    size = np.exp(grid := np.linspace(-3, 15, 2000))
    weights = special.softmax(sum(stats.nbinom.logpmf(y, size, size / (size + 7)) for y in COUNTS) - grid**2 / 18)
    assert mhcli.diagnose(draws).converged
    assert_moments(draws.variables["ls"], mean := weights @ grid, np.sqrt(weights @ (grid - mean) ** 2))


def warmed_up(target, starts):
    spec = {"target": target, "proposal": {"kind": "random_walk", "scale": 0.5}, "seed": 1}
    sampler, engine = build_sampler(load_spec(spec)), LocalEngine()
    state = sampler.start(at=sampler.model.states_at(np.array([starts], float))[0])
    while sampler.is_burning(state):
        sampler.burn(engine, state)
    return state.values[:, 0, sampler.model.parameters[0]], state.progress


def test_a_chain_on_a_false_peak_goes_back_to_the_sound_ones():
    # The last statement is 0 but for rounding, which gives it hundreds of nats near 42.
    target = ["x ~ normal(0, 3)", "r = exp(x)", "logp += r * log(r / (r + 300)) + r * log1p(300 / r)"]
    ends, progress = warmed_up(target, [0, 0, 0, 0, 0, 0, 0, 45])
    assert ends.max() < 30 and progress.noisy_factors == [1]


def test_a_chain_on_a_true_peak_still_replaces_the_others():
    target = ["x ~ normal(0, 100)", "logp += logaddexp(-x**2, 300 - (x - 45)**2)"]
    ends, progress = warmed_up(target, [0, 0, 0, 0, 0, 0, 0, 45])
    assert ends.min() > 40 and not progress.noisy_factors


def test_a_matrix_that_is_often_singular_within_rounding_fails():
    """Half of this prior has 1 - r² below 1e-16."""
    target = ["C ~ lkj(2, 0.02)", "y ~ normal(C[0, 1], 100)"]
    assert rounding(target, {"y": 0}, proposal="slice", draws=500).startswith("C is often singular")


def test_draws_of_a_nearly_singular_prior_have_a_density():
    draws = mhcli.run({"target": ["C ~ lkj(4, 0.2)", "W ~ wishart(2.1, eye(3))"], "seed": 1})
    assert mhcli.diagnose(draws).converged
    assert_moments(draws.variables["C"][..., 2, 3], 0, 3.4**-0.5)
    assert_moments(draws.variables["W"][..., 2, 2], 2.1, 4.2**0.5)


def test_a_tail_that_overflow_cuts_off_fails():
    """The likelihood levels off, and half of the prior lies past 1e300."""
    target = ["r ~ inv_gamma(0.001, 0.003)", "y ~ neg_binomial(9, r)"]
    assert rounding(target, {"y": [9, 8, 11]}, proposal="slice").startswith("r has mass")


@pytest.mark.parametrize(("shape", "fails"), [(0.1, True), (0.5, False)])
def test_a_funnel_whose_neck_goes_on_into_rounding_noise(shape, fails):
    """Under the first prior, 3% of the mass has a scale below the last digit of the mean."""
    target = ["m ~ normal(2.5, 3)", f"s ~ gamma({shape}, 0.1)", "u ~ normal(m, s, shape=4)", "y ~ normal(u, 1)"]
    assert bool(rounding(target, {"y": [0.8, 1.4, -0.9, 0.3]})) == fails
