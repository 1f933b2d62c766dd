"""`compare`, against ArviZ and closed forms."""

import numpy as np
import pytest
from scipy import stats

from mhcli.comparison import loo
from mhcli.density import stored_draws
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
    found, expected = loo.pointwise(terms, relative_ess=0.8), arviz.loo(data, pointwise=True, reff=0.8)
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
