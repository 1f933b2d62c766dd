import numpy as np
import pytest
import yaml
from scipy import stats

from mhcli.sampling.engine import LocalEngine
from tests.sampling.running import assert_moments, sample, sampler_of

SCHOOLS = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
HIERARCHY = "mu ~ normal(0, 5)\ntau ~ half_normal(5)\ntheta ~ normal(mu, tau, shape=8)\ny ~ normal(theta, sigma)"
TWO_MODES = "x ~ flat()\nlogp += logpdf(mixture([1, 3], [normal(-10, 0.5), normal(10, 0.5)]), x)"


def moments_on(grid, log_density):
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))


def spread_of_schools():
    taus = np.linspace(0.005, 40, 4000)
    covariances = (np.diag(np.square(SCHOOLS["sigma"]) + tau**2) + 25 for tau in taus)
    evidence = np.array([stats.multivariate_normal.logpdf(SCHOOLS["y"], cov=each) for each in covariances])
    return moments_on(taus, evidence + stats.halfnorm.logpdf(taus, scale=5))


def test_a_small_posterior_near_normal_gets_a_fitted_proposal():
    x = np.arange(3950.0, 4010.0)
    y = 0.02 * x - 60 + np.random.default_rng(0).normal(size=60)
    result = sample("b ~ flat(shape=2)\ny ~ normal(b[0] + b[1] * x, 1)", data={"x": x, "y": y})
    design = np.column_stack([np.ones(60), x])
    assert result.kinds == ["independence"]
    assert_moments(result.draws["b"], np.linalg.lstsq(design, y)[0], np.sqrt(np.diag(np.linalg.inv(design.T @ design))))


def test_a_model_with_nothing_observed_is_drawn_parents_first():
    result = sample("v ~ normal(0, 3)\nx ~ normal(0, exp(v / 2), shape=9)")
    assert result.kinds == ["gibbs"]
    assert_moments(result.draws["v"], 0, 3)
    assert_moments(result.draws["x"] * np.exp(-result.draws["v"] / 2)[..., None], 0, 1)


def test_predictions_do_not_hold_back_what_they_predict_from():
    target = "m ~ flat(shape=8)\ny ~ normal(m, 1)\ntotal = sum(m)\nnew ~ normal(total, 0.01, shape=50)"
    result = sample(target, data={"y": np.arange(8.0)})
    m, new = result.draws["m"], result.draws["new"]
    assert result.state.progress.sweeps == 1
    assert_moments(result.draws["total"], 28, np.sqrt(8))
    assert_moments(new[..., :3] - m.sum(axis=-1, keepdims=True), 0, 0.01)
    expected = stats.norm.logpdf(m, np.arange(8)).sum(-1) + stats.norm.logpdf(new, m.sum(-1)[..., None], 0.01).sum(-1)
    assert np.allclose(result.draws["logp"], expected)
    assert np.allclose(result.draws["total"], m.sum(axis=-1))


def test_modes_that_the_starts_find_get_their_right_weights():
    result = sample(TWO_MODES, draws=4000)
    assert_moments(result.draws["x"], 5, np.sqrt(75.25))


@pytest.mark.parametrize("seed", [2, 27, 60])
def test_a_fit_does_not_empty_a_mode_that_the_starts_found(seed):
    sampler, engine = sampler_of(TWO_MODES, seed=seed), LocalEngine()
    state = sampler.start()
    while not state.progress.scheme and sampler.is_burning(state):
        sampler.burn(engine, state)
    assert set(np.sign(state.values[:, 0, sampler.model.parameters[0]])) == {-1, 1}


def test_a_poor_fit_is_not_used():
    result = sample("x ~ normal(0, 1)\nw ~ flat()\nlogp += logpdf(normal(2 * x**2, 0.5), w)", draws=4000)
    assert "independence" not in result.kinds
    assert_moments(result.draws["x"], 0, 1)


# Too short for a fitted proposal, so that the schemes that need none are tried.
UNFITTED = 5000


@pytest.mark.parametrize(("burn_in", "kind"), [("auto", "collapsed"), (UNFITTED, "skew")])
def test_a_funnel_gets_a_move_for_it_and_the_plan_can_be_pasted(burn_in, kind):
    result = sample(HIERARCHY, data=SCHOOLS, burn_in=burn_in)
    assert kind in result.kinds
    assert_moments(result.draws["tau"], *spread_of_schools())
    pasted = sample(HIERARCHY, data=SCHOOLS, **yaml.safe_load(result.sampler.plan(result.state)))
    assert pasted.kinds == result.kinds
    assert pasted.sampler.plan(pasted.state) is None
    assert_moments(pasted.draws["tau"], *spread_of_schools())


def test_no_chain_is_lost_in_the_neck_of_a_funnel_on_its_way_in():
    generator = np.random.default_rng(0)
    group = np.arange(600) % 60
    data = {"g": group, "y": 5 + generator.normal(0, 0.2, 60)[group] + generator.normal(0, 0.7, 600)}
    target = (
        "m ~ normal(0, 10)\nt ~ half_normal(1)\ns ~ half_normal(1)\na ~ normal(m, t, shape=60)\ny ~ normal(a[g], s)"
    )
    assert sample(target, data=data, chains=256, burn_in=100, draws=10).draws["t"].min() > 1e-8


@pytest.mark.parametrize(("burn_in", "kind"), [("auto", "collapsed"), (UNFITTED, "reparametrised")])
def test_a_latent_series_moves_with_its_scale(burn_in, kind):
    generator, count = np.random.default_rng(3), 60
    y = np.cumsum(generator.normal(0, 0.2, count)) + generator.normal(size=count)
    target = (
        "q ~ half_normal(1)\nx[0] ~ normal(0, 1)\nx[t] ~ normal(x[t - 1], q) for t in range(1, 60)\ny ~ normal(x, 1)"
    )
    result = sample(target, data={"y": y}, keep="q", draws=5000, burn_in=burn_in)
    grid, walk = np.linspace(0.002, 1.5, 750), np.minimum.outer(np.arange(count), np.arange(count))
    evidence = np.array([stats.multivariate_normal.logpdf(y, cov=1 + q**2 * walk + np.eye(count)) for q in grid])
    assert result.kinds[0] == kind
    assert_moments(result.draws["q"], *moments_on(grid, evidence + stats.halfnorm.logpdf(grid)))


@pytest.mark.parametrize(("burn_in", "kind"), [("auto", "collapsed"), (UNFITTED, "reparametrised")])
def test_a_latent_gaussian_vector_is_moved_in_whitened_coordinates(burn_in, kind):
    t, y = np.arange(6.0), np.array([0.5, 1.0, 1.6, 1.1, 0.2, -0.4])
    shape = np.exp(-0.5 * np.subtract.outer(t, t) ** 2 / 4) + 1e-8 * np.eye(6)
    target = "a ~ half_normal(1)\nf ~ mvnormal(0, a**2 * shape)\nlogp += -exp(2 * log(abs(y - f))) / 2"
    result = sample(target, data={"y": y, "shape": shape}, burn_in=burn_in)
    grid = np.linspace(0.003, 6, 1000)
    evidence = np.array([stats.multivariate_normal.logpdf(y, cov=a**2 * shape + np.eye(6)) for a in grid])
    assert result.kinds[0] == kind
    assert_moments(result.draws["a"], *moments_on(grid, evidence + stats.halfnorm.logpdf(grid)))


def test_a_lognormal_funnel_gets_a_move_for_it():
    target = HIERARCHY.replace("theta ~ normal", "theta ~ lognormal").replace("(theta, sigma", "(log(theta), sigma")
    result = sample(target, data=SCHOOLS, burn_in=UNFITTED)
    assert "log(theta)" in result.sampler.plan(result.state)
    assert_moments(result.draws["tau"], *spread_of_schools())


def test_scales_in_one_vector_are_not_taken_for_latent_values():
    statements = (f"a{k} ~ normal(0, s[{k}], shape=8)\ny[{k}] ~ normal(a{k}, 2)" for k in range(5))
    y = np.random.default_rng(0).normal(0, 3, (5, 8))
    result = sample("\n".join(["s ~ half_normal(2, shape=5)", *statements]), data={"y": y}, keep="s")
    assert yaml.safe_load(result.sampler.plan(result.state))["blocks"][0]["proposal"]["latent"][0] == "a0"
    grid = np.linspace(0.002, 12, 3000)
    evidence = stats.norm.logpdf(y[0][:, None], 0, np.hypot(grid, 2)).sum(axis=0)
    assert_moments(result.draws["s"][..., 0], *moments_on(grid, evidence + stats.halfnorm.logpdf(grid, scale=2)))


def test_a_costly_density_still_gets_the_walk_that_its_fit_needs():
    generator = np.random.default_rng(0)
    design = generator.normal(size=(3000, 12)) * np.logspace(-1, 2, 12)
    y = (generator.random(3000) < 0.5).astype(float)
    result = sample("b ~ flat(shape=12)\ny ~ bernoulli_logit(X @ b)", data={"X": design, "y": y}, draws=1)
    assert result.kinds == ["independence"]


def test_discrete_parameters_are_enumerated_or_walked():
    result = sample("k ~ discrete_uniform(1, 6)\nn ~ poisson(30)\nlogp += log(k) + n * log(2)", draws=4000)
    assert result.kinds == ["gibbs", "random_walk"]
    assert_moments(result.draws["k"], *moments_on(np.arange(1, 7), np.log(np.arange(1, 7))))
    assert_moments(result.draws["n"], 60, np.sqrt(60))


def test_a_block_without_a_proposal_keeps_its_members():
    blocks = [{"update": "theta", "each": True}, {"update": ["mu", "tau"]}]
    result = sample(HIERARCHY, data=SCHOOLS, blocks=blocks, draws=5)
    assert result.kinds == ["gibbs", "slice"]


@pytest.mark.parametrize("burn_in", [300, 20_000])
def test_auto_works_within_a_burn_in_that_is_given(burn_in):
    result = sample("x ~ flat(shape=2, lower=0)\nlogp += 2 * log(x) - 2 * x", burn_in=burn_in)
    assert result.state.progress.burned == burn_in
    assert_moments(result.draws["x"], 1.5, np.sqrt(0.75))
