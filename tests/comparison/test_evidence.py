"""The three estimators of the evidence, and their errors."""

import json
from math import log

import numpy as np
import pytest
from scipy import stats

from mhcli.comparison.bridge_sampling import METHODS, estimate_evidence
from mhcli.draws import Draws
from mhcli.errors import InputError
from tests.density import targets
from tests.density.targets import command, model_for, sampled, write_spec

SHAPE = (4, 1000)


def test_errors_cover_the_truth_on_challenger():
    runs, data = 10, str(targets.CHALLENGER_FILE)
    draws = sampled(targets.CHALLENGER, data=data, proposal="random_walk", chains=4 * runs, draws=1000)
    model, truth = model_for(targets.CHALLENGER, data=data), targets.challenger_truth()[0]
    for method in METHODS:
        parts = (draws.sliced(slice(None), slice(run, None, runs)) for run in range(runs))
        found = np.array([estimate_evidence(model, part, method, seed)[:2] for seed, part in enumerate(parts)])
        assert abs(found[:, 0] - truth).max() < 0.05
        assert 0.001 < stats.chi2.cdf(np.square((found[:, 0] - truth) / found[:, 1]).sum(), runs) < 0.999


def _edge(generator):
    return Draws({"x": np.sort(generator.normal(size=(*SHAPE, 2)))})


def _mixed(generator):
    k = generator.poisson(2, SHAPE)
    return Draws({"k": k, "x": generator.gamma(k + 1), "p": generator.dirichlet([1, 2, 3], SHAPE)})


def _far_modes(generator):
    return Draws({"x": generator.normal(generator.choice([-50, 50], SHAPE, p=[0.2, 0.8]))})


def _tilted(generator):
    x = generator.normal(1, 1, SHAPE)
    return Draws({"x": x}, {"log_weight": -x})


@pytest.mark.parametrize(
    ("target", "make", "truth"),
    [
        ("x ~ normal(0, 1, shape=2); require x[0] < x[1]", _edge, -log(2)),
        ("k ~ poisson(2); x ~ gamma(k + 1, 1); p ~ dirichlet([1, 2, 3])", _mixed, 0),
        ("x ~ mixture([0.2, 0.8], [normal(-50, 1), normal(50, 1)])", _far_modes, 0),
        ("x ~ normal(0, 1)", _tilted, 0),
    ],
)
def test_closed_forms(target, make, truth):
    model, draws = model_for(target), make(np.random.default_rng(1))
    for method in METHODS:
        found = estimate_evidence(model, draws, method)
        assert abs(found.log_evidence - truth) < 4 * found.error < 0.2
        assert any("unnormalised" in text for text in found.warnings) == ("require" in target)


def test_repeated_draws_do_not_shrink_the_error():
    model, x = model_for("x ~ logistic(0, 1)"), np.random.default_rng(2).logistic(size=(4, 250))
    plain, sticky = (estimate_evidence(model, Draws({"x": np.repeat(x, n, axis=1)}), "reciprocal") for n in (1, 20))
    assert 0.6 < sticky.error / plain.error < 1.6


def test_importance_sampling_owns_up_to_the_neck_of_a_funnel():
    generator = np.random.default_rng(4)
    v = generator.normal(0, 3, SHAPE)
    draws = Draws({"v": v, "x": generator.normal(size=(*SHAPE, 9)) * np.exp(v / 2)[..., None]})
    found = estimate_evidence(model_for("v ~ normal(0, 3); x ~ normal(0, exp(v / 2), shape=9)"), draws, "importance")
    assert abs(found.log_evidence) < 3 * found.error and "did not reach" in " ".join(found.warnings)


def test_bad_draws_are_named():
    model, x = model_for("x ~ normal(0, 1)"), np.random.default_rng(3).normal(size=SHAPE)
    assert "Pareto k" in " ".join(estimate_evidence(model, Draws({"x": x / 300}), "importance").warnings)
    assert "not converged" in " ".join(estimate_evidence(model, Draws({"x": x + np.arange(4)[:, None]})).warnings)
    for draws, cause in (
        (Draws({"x": x}, {"logp": -(x**2)}), "does not give the log density"),
        (Draws({"x": x * 0}), "never moves"),
        (Draws({"x": x[:, :5]}), "at least"),
    ):
        with pytest.raises(InputError, match=cause):
            estimate_evidence(model, draws)


def test_the_command_needs_only_the_file(tmp_path, capsys):
    keys = {"data": {"y": 7}, "proposal": "random_walk", "temperatures": 2}
    spec = write_spec(tmp_path / "spec.yaml", "p ~ beta(1, 1); y ~ binomial(10, p); odds = p / (1 - p)", **keys)
    whole, part = tmp_path / "whole.npz", tmp_path / "part.npz"
    assert command(capsys, "run", spec, "-o", whole)[0] == 0
    assert command(capsys, "run", spec, "-o", part, "--set", "keep=[odds]")[0] == 0
    spec.unlink()
    first, again, other = (command(capsys, "evidence", whole, "--format", "json", "--seed", n)[1] for n in (1, 1, 2))
    found = json.loads(first)
    assert first == again != other and found["warnings"] == []
    assert abs(found["log_evidence"] + log(11)) < 4 * found["error"] < 0.02
    status, _, error = command(capsys, "evidence", part)
    assert status == 2 and "'p'" in error


# A gamma(3, 2) posterior and a uniform one, under the density as written.
OWN = "r ~ gamma(1, 1); y ~ poisson(r); p ~ uniform(0, 1)"


def own_estimate(method, source):
    generator = np.random.default_rng(0)
    draws = Draws({"r": generator.gamma(3, 0.5, SHAPE), "p": generator.random(SHAPE)})
    return estimate_evidence(model_for(OWN, data={"y": 2}), draws, method, 1, source)


@pytest.mark.parametrize(
    ("method", "source"),
    [
        ("importance", "prior"),
        ("importance", "normal(1, 2)"),
        ("bridge", {"r": "uniform(1, 3)", "p": "beta(2, 2)"}),
        ("reciprocal", {"r": "gamma(6, 4)", "p": "normal(0.5, 0.4)"}),
    ],
)
def test_the_users_own_density_gives_the_evidence(method, source):
    found = own_estimate(method, source)
    assert abs(found.log_evidence - log(1 / 8)) < 4 * found.error < 0.15 and not found.warnings


def test_the_posterior_itself_gives_it_without_error():
    for method in METHODS:
        found = own_estimate(method, {"r": "gamma(3, 2)", "p": "uniform(0, 1)"})
        assert found.log_evidence == pytest.approx(log(1 / 8), abs=1e-9) and found.error < 1e-6


@pytest.mark.parametrize(
    ("method", "r", "words"), [("importance", "uniform(1, 2)", "too low"), ("reciprocal", "uniform(0, 50)", "too high")]
)
def test_a_density_that_does_not_suit_its_estimator_is_warned_of(method, r, words):
    assert any(words in text for text in own_estimate(method, {"r": r, "p": "uniform(0, 1)"}).warnings)


@pytest.mark.parametrize(
    ("source", "words"), [({"r": "gamma(3, 2)"}, "no distribution for p"), ("normal(r, 1)", "must not depend")]
)
def test_a_density_that_is_none_is_refused(source, words):
    with pytest.raises(InputError, match=f"--from.*{words}"):
        own_estimate("importance", source)
