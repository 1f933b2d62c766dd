"""`compare`, against ArviZ and closed forms."""

from dataclasses import astuple
from functools import partial

import numpy as np
import pytest
from scipy import stats

from mhcli.comparison import loo
from mhcli.comparison.likelihood import Likelihood
from mhcli.comparison.terms import ComputedTerms, Terms
from mhcli.density import stored_draws
from mhcli.draws import Draws
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.cli.shell import Shell, write_fit

N = 8000
GENERATOR = np.random.default_rng(3)
Y, NOISE = GENERATOR.normal(0.7, 1, 12), GENERATOR.standard_normal(N)


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


def posterior(y, prior_sd):
    """Of the mean of normal data with sd 1."""
    variance = 1 / (len(y) + prior_sd**-2)
    return y.sum() * variance, variance**0.5


def exact_loo(prior_sd):
    fits = [posterior(np.delete(Y, i), prior_sd) for i in range(len(Y))]
    return np.array([stats.norm(mean, np.hypot(sd, 1)).logpdf(y) for y, (mean, sd) in zip(Y, fits, strict=True)])


def fit(name, prior_sd, statements=("y ~ normal(m, 1)",), y=Y):
    mean, sd = posterior(Y, prior_sd)
    return write_fit(name, [f"m ~ normal(0, {prior_sd})", *statements], {"y": y}, {"m": mean + sd * NOISE})


@pytest.mark.filterwarnings("ignore")
def test_loo_and_waic_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    terms = stats.norm(0.4 * NOISE[:2000, None], 1).logpdf(np.append(Y, 9)).reshape(4, 500, -1)
    data = arviz.from_dict(posterior={"m": NOISE[:2000].reshape(4, 500)}, log_likelihood={"y": terms})
    found, expected = loo.pointwise(Terms(terms), relative_ess=0.8), arviz.loo(data, pointwise=True, reff=0.8)
    np.testing.assert_allclose(found.loo, expected.loo_i, rtol=1e-9)
    np.testing.assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-9)
    np.testing.assert_allclose(found.waic, arviz.waic(data, pointwise=True).waic_i, rtol=1e-9)
    assert loo.standard_error(found.loo) == pytest.approx(expected.se)
    assert (found.fitted - found.loo).sum() == pytest.approx(expected.p_loo)


def test_loo_differences_and_bayes_factors_match_closed_forms(mhcli):
    # The second model takes the observations in another order.
    files = fit("tight.npz", 0.1, ["y[5:] ~ normal(m, 1)", "y[:5] ~ normal(m, 1)"]), fit("wide.npz", 2)
    wide, tight = mhcli.json("compare", *files)["models"]
    assert (wide["file"], wide["loo_diff"]) == ("wide.npz", 0)
    differences, error = exact_loo(0.1) - exact_loo(2), 4 * np.sqrt(len(Y) / N)
    assert wide["elpd_loo"] == pytest.approx(exact_loo(2).sum(), abs=error)
    assert tight["loo_diff"] == pytest.approx(differences.sum(), abs=error)
    assert tight["se_loo_diff"] == pytest.approx(np.sqrt(len(Y) * differences.var()), abs=error)
    evidence = [stats.multivariate_normal(cov=np.eye(len(Y)) + sd**2).logpdf(Y) for sd in (0.1, 2)]
    assert abs(tight["log_bayes_factor"] - (evidence[0] - evidence[1])) < 4 * tight["se_log_bayes_factor"] + 1e-3
    assert "log_bayes_factor" in mhcli("compare", *files)


def test_a_tilted_run_is_weighted_back(mhcli, monkeypatch):
    monkeypatch.setattr(stored_draws, "_HELD_NUMBERS", 10)
    mean, sd = posterior(Y, 2)
    target, wider = ["m ~ normal(0, 2)", "y ~ normal(m, 1)"], {"m": mean + 2 * sd * NOISE}
    file = write_fit("fit.npz", target, {"y": Y}, wider, log_weight=-1.5 * NOISE**2)
    found = mhcli.json("compare", file, "--no-evidence", "--pointwise")["pointwise"][file]
    assert found["observation"][3] == "y[3]"
    np.testing.assert_allclose(found["loo"], exact_loo(2), atol=4 / np.sqrt(N))


def test_it_says_what_it_left_out_and_what_is_unreliable(mhcli):
    file = fit("fit.npz", 2, ["y ~ normal(m, 1)", "logp += -m**4"], np.append(Y, 30))
    (row,) = mhcli.json("compare", file)["models"]
    assert "'logp += -m**4' is left out" in mhcli.err
    assert "No Bayes factor" in mhcli.err and row["log_evidence"] is None
    assert "worst: y[12]" in mhcli.err and row["high_pareto_k"] == 1


@pytest.mark.parametrize(
    ("statement", "y", "cause"),
    [
        ("exp(y) ~ lognormal(m, 1)", Y, "it observes exp(y)"),
        ("y ~ normal(m, 1)", Y + 1, "differ from those in a.npz"),
        ("y[1:] ~ normal(m, 1)", Y, "(11 values)"),
        ("y ~ mvnormal(m * ones(12), eye(12))", Y, "as 1 observation"),
        ("logp += -sum((y - m)**2)", Y, "observes nothing"),
    ],
)
def test_other_observations_are_refused(mhcli, statement, y, cause):
    assert cause in mhcli.refusal("compare", fit("a.npz", 2), fit("b.npz", 2, [statement], y))


def test_a_dropped_parameter_is_named(mhcli):
    file = write_fit("fit.npz", ["m ~ normal(0, 1)", "s ~ half_normal(1)", "y ~ normal(m, s)"], {"y": Y}, {"m": NOISE})
    assert "needs 's'" in mhcli.refusal("compare", file)


PAIRS = [[1.2, None], [None, -1.3], [0.1, 0.4], [None, None], [2.0, None], [1.1, 0.5]]
COVARIANCE = np.array([[1, 0.8], [0.8, 2]])


def terms_of(target, data, variables):
    """The log likelihoods that LOO is given, a draw a row."""
    model = Model(load_spec({"target": target, "data": data}))
    return Likelihood(model).at_draws(
        Draws({name: np.array(each, float)[None] for name, each in variables.items()}), "fit"
    )[0]


def test_only_the_observed_part_of_a_vector_is_scored(mhcli):
    known = ~np.isnan(pairs := np.array(PAIRS, float))
    parts = [(row[at], COVARIANCE[np.ix_(at, at)]) for row, at in zip(pairs, known, strict=True) if at.any()]
    precisions, sums = np.array([np.linalg.solve(cov, np.c_[np.ones(len(y)), y]).sum(axis=0) for y, cov in parts]).T
    precision, total = 1 + precisions.sum(), sums.sum()
    expected = [
        stats.multivariate_normal(np.full(len(y), (total - own) / (precision - p)), cov + 1 / (precision - p)).logpdf(y)
        for (y, cov), p, own in zip(parts, precisions, sums, strict=True)
    ]
    target = ["m ~ normal(0, 1)", f"y ~ mvnormal([m, m], {COVARIANCE.tolist()})"]
    file = write_fit("fit.npz", target, {"y": PAIRS}, {"m": total / precision + NOISE / precision**0.5})
    found = mhcli.json("compare", file, "--no-evidence", "--pointwise")["pointwise"][file]
    assert found["observation"] == ["y[0,0]", "y[1,1]", "y[2,0]", "y[4,0]", "y[5,0]"]
    np.testing.assert_allclose(found["loo"], expected, atol=4 / np.sqrt(N))


@pytest.mark.parametrize(
    ("family", "marginal"),
    [
        ("mvnormal([m, m], precision=inv(m * S))", stats.norm),
        ("mvnormal([m, m], chol=cholesky(m * S))", stats.norm),
        ("mvstudent_t(4, [m, m], m * S)", partial(stats.t, 4)),
    ],
)
def test_the_observed_part_under_each_form_of_the_matrix(family, marginal):
    terms = terms_of(["m ~ exponential(1)", f"y ~ {family}"], {"y": PAIRS[:2], "S": COVARIANCE.tolist()}, {"m": [3]})
    np.testing.assert_allclose(terms[0], marginal(3, np.sqrt([3, 6])).logpdf([1.2, -1.3]))


def test_the_observed_part_under_a_mixture():
    target = ["m ~ exponential(1)", "y ~ mixture([1, 3], [mvnormal(m, S), mvnormal(0, 4 * S)])"]
    terms = terms_of(target, {"y": PAIRS[:2], "S": COVARIANCE.tolist()}, {"m": [3]})
    sds, y = np.sqrt([1, 2]), [1.2, -1.3]
    np.testing.assert_allclose(np.exp(terms[0]), (stats.norm(3, sds).pdf(y) + 3 * stats.norm(0, 2 * sds).pdf(y)) / 4)


def test_a_missing_part_that_another_statement_reads_is_conditioned_on():
    target = [f"y ~ mvnormal(0, {COVARIANCE.tolist()})", "z ~ normal(y[0, 1], 1)"]
    terms = terms_of(target, {"y": PAIRS[:2], "z": 0}, {"y": [[[1.2, 2], [5, -1.3]]]})
    np.testing.assert_allclose(terms[0], stats.norm([0.8, 0, 2], np.sqrt([0.68, 2, 1])).logpdf([1.2, -1.3, 0]))


def test_a_label_of_one_observation_is_summed_out():
    # A positive count forces its label to 1 in every draw, so the draws alone cannot show the chance of a 0.
    target = ["w ~ beta(1, 1)", "z ~ bernoulli(w, shape=3)", "y ~ poisson(2 * z)"]
    terms = terms_of(target, {"y": [0, 3, 1]}, {"w": [0.3], "z": [[0, 1, 1]]})
    np.testing.assert_allclose(np.exp(terms[0]), 0.3 * stats.poisson(2).pmf([0, 3, 1]) + [0.7, 0, 0])


def test_values_under_a_flat_distribution_are_not_scored(mhcli):
    target, m = ["m ~ normal(0, 2)", "x ~ flat()", "y ~ normal(m + 0 * x, 1)"], posterior(Y, 2)[0] + NOISE / 3.5
    file = write_fit("flat.npz", target, {"x": Y, "y": Y}, {"m": m})
    assert mhcli.json("compare", file, fit("plain.npz", 2), "--no-evidence")["observations"] == len(Y)
    assert "'x ~ flat()' is left out" in mhcli.err


@pytest.mark.parametrize(
    ("statements", "remark"),
    [
        (["y ~ normal(m, 1)", "y[:2] ~ normal(m, 1)"], "No Bayes factor, because observing 'y' twice"),
        (["y[1:] ~ normal(m * y[:-1], 1)"], "no strict cross-validation"),
        (["y ~ uniform(m - 9, m + 9)"], "make y impossible"),
        (["y ~ mvnormal(m * ones(12), eye(12))"], "There is one observation"),
    ],
)
def test_it_says_where_dropping_a_term_is_not_leaving_out(mhcli, statements, remark):
    mhcli("compare", fit("fit.npz", 2, statements), "--thin", 8)
    assert remark in mhcli.err


def test_a_shared_state_that_an_observation_forces_is_reported(mhcli):
    target = ["z ~ bernoulli(0.5)", "y ~ bernoulli(z * 0.4)"]
    mhcli("compare", write_fit("fit.npz", target, {"y": [0, 1, 0]}, {"z": np.ones(400)}), "--no-evidence")
    assert "make y[1] impossible" in mhcli.err


def test_a_sound_model_gets_no_remark(mhcli):
    assert mhcli.json("compare", fit("fit.npz", 0.1), "--no-evidence")["notes"] == []


def test_terms_that_are_never_stored_give_the_same(monkeypatch):
    generator = np.random.default_rng(0)
    design, y = generator.normal(size=(90, 40)), generator.normal(size=90)
    target = "b ~ normal(0, 1, shape=40)\nk ~ bernoulli(0.5)\ny ~ student_t(4, X @ b, [1, 2][k])\nw ~ normal(b[0], 1)"
    likelihood = Likelihood(Model(load_spec({"target": target, "data": {"X": design, "y": y, "w": y[:7]}})))
    draws = Draws({"b": generator.normal(0, 0.1, (2, 300, 40)), "k": generator.integers(2, size=(2, 300))})
    expected = loo.pointwise(likelihood.terms(draws, "fit"))
    monkeypatch.setattr("mhcli.comparison.likelihood._STORED", 0)
    monkeypatch.setattr(ComputedTerms, "numbers_at_once", 600 * 20)
    terms = likelihood.terms(draws, "fit")
    assert isinstance(terms, ComputedTerms)
    np.testing.assert_allclose(astuple(loo.pointwise(terms)), astuple(expected), rtol=1e-7)
    # Even weights take the path that a tilted run does.
    np.testing.assert_allclose(astuple(loo.pointwise(terms, np.zeros((2, 300)))), astuple(expected), rtol=1e-7)
