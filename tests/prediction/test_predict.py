"""`predict`, against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from mhcli.density import stored_draws
from mhcli.draws import read_draws
from tests.cli.shell import Shell, write_fit, write_spec

N = 8000
NOISE = np.random.default_rng(5).standard_normal((3, N))
X, Y = [1.0, 2.0, 6.0], [0.5, 1.0, 4.0]
LINE = ["b ~ normal(0, 10)", "y ~ normal(b * (x - mean(x)), 0.5)"]
GROUPS = ["mu ~ normal(0, 9)", "a[c] ~ normal(mu, 2) for c in levels(g)", "y ~ normal(a[g], 1)"]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


def predicted(name="y"):
    array = np.load("predictive.npz")[name]
    return array.reshape(-1, *array.shape[2:])


def assert_normal(sample, mean, sd):
    assert stats.kstest(sample, stats.norm(mean, sd).cdf).pvalue > 1e-4


def new_data(text):
    Path("new.csv").write_text(text)
    return "--data", "new.csv"


def line_fit():
    return write_fit("fit.npz", LINE, {"x": X, "y": Y}, {"b": 2 + 0.3 * NOISE[0]})


def test_posterior_predictive_adds_the_noise_to_the_posterior(mhcli):
    summary = mhcli.json("predict", line_fit())
    assert np.load("predictive.npz")["y"].shape == (4, N // 4, 3)
    for row, x in enumerate(X):
        assert_normal(predicted()[:, row], 2 * (x - 3), np.hypot(0.3 * (x - 3), 0.5))
    assert summary["variables"]["y[2]"]["observed"] == 4
    assert summary["variables"]["y[2]"]["mean"] == pytest.approx(predicted()[:, 2].mean())


def test_new_rows_are_centred_by_the_mean_of_the_fit(mhcli):
    mhcli("predict", line_fit(), *new_data("X\n10\n20\n"))
    assert predicted().shape == (N, 2)
    assert_normal(predicted()[:, 1], 34, np.hypot(0.3 * 17, 0.5))


def test_a_response_in_the_new_data_is_shown_beside_its_prediction(mhcli):
    row = mhcli.json("predict", line_fit(), *new_data("x,y\n3,9\n"))["variables"]["y[0]"]
    assert row["observed"] == 9
    assert_normal(predicted()[:, 0], 0, 0.5)


def test_labels_are_looked_up_and_unseen_groups_come_from_their_prior(mhcli):
    variables = {"mu": np.full(N, 5.0), "a": np.tile([10.0, 20.0, 30.0], (N, 1))}
    fit = write_fit("fit.npz", GROUPS, {"g": ["b", "d", "f"], "y": Y}, variables)
    mhcli("predict", fit, *new_data("g\nf\na\nd\na\n"))
    assert "a[a]" in mhcli.err
    y = predicted()
    for row, (mean, sd) in enumerate([(30, 1), (5, 5**0.5), (20, 1)]):
        assert_normal(y[:, row], mean, sd)
    # Two rows of one new group share its effect.
    assert_normal(y[:, 1] - y[:, 3], 0, 2**0.5)


def test_an_unseen_group_with_a_flat_prior_is_refused(mhcli):
    target = ["a[c] ~ flat() for c in levels(g)", "y ~ normal(a[g], 1)"]
    fit = write_fit("fit.npz", target, {"g": [1, 2, 2], "y": Y}, {"a": NOISE[:2].T})
    assert "'a' has a flat prior" in mhcli.refusal("predict", fit, *new_data("g\n3\n"))


@pytest.mark.parametrize("rows", [2, 3])
def test_a_parameter_for_each_row_is_drawn_anew_for_new_rows(mhcli, rows):
    target = ["m ~ normal(0, 1)", "u ~ normal(m, 1, shape=len(x))", "y ~ normal(u + x, 1)"]
    fit = write_fit("fit.npz", target, {"x": X, "y": Y}, {"m": np.ones(N), "u": np.full((N, 3), 50.0)})
    mhcli("predict", fit, *new_data("x\n" + "2\n" * rows))
    assert_normal(predicted()[:, 1], 3, 2**0.5)


def test_a_count_of_the_rows_follows_the_new_data(mhcli):
    target = ["b ~ normal(0, 1)", "y[i] ~ normal(b * x[i], 1) for i in range(n)"]
    fit = write_fit("fit.npz", target, {"n": 3, "x": X, "y": Y}, {"b": np.ones(N)})
    mhcli("predict", fit, *new_data("x\n1\n2\n3\n4\n5\n"))
    assert_normal(predicted()[:, 4], 5, 1)


def test_a_series_is_simulated_from_its_own_simulated_past(mhcli):
    target = ["phi ~ normal(0, 1)", "y[t] ~ normal(phi * y[t - 1], 1) for t in range(1, len(y))"]
    fit = write_fit("fit.npz", target, {"y": [8.0, 100, 100]}, {"phi": np.full(N, 0.5)})
    mhcli("predict", fit)
    assert (predicted()[:, 0] == 8).all()
    assert_normal(predicted()[:, 2], 2, 1.25**0.5)
    mhcli("predict", fit, *new_data("t,y\n0,1\n1,40\n2,\n3,\n"))
    assert_normal(predicted()[:, 3], 10, 1.25**0.5)


def test_a_left_side_that_is_computed(mhcli):
    fit = write_fit("fit.npz", ["b ~ normal(0, 1)", "log(y) ~ normal(b * x, 1)"], {"x": X, "y": Y}, {"b": np.ones(N)})
    mhcli("predict", fit, *new_data("x\n4\n5\n"))
    assert_normal(predicted("log(y)")[:, 1], 5, 1)
    np.testing.assert_allclose(predicted(), np.exp(predicted("log(y)")))


def test_counts_and_a_column_that_needs_quoting(mhcli):
    target = ["p ~ beta(1, 1)", 'data["hits (n)"] ~ binomial(n, p)']
    p = stats.beta(3, 5).rvs(N, random_state=1)
    mhcli("predict", write_fit("fit.npz", target, {"n": [9, 9], "hits (n)": [4, 7]}, {"p": p}), *new_data("n\n2\n"))
    hits = predicted("hits (n)")[:, 0]
    assert hits.dtype == np.int64
    assert stats.chisquare(np.bincount(hits), N * stats.betabinom(2, 3, 5).pmf([0, 1, 2])).pvalue > 1e-4


def test_weights_are_carried_over(mhcli):
    # Draws of normal(1, 1), weighted back to normal(0, 1).
    b = 1 + NOISE[0]
    fit = write_fit("fit.npz", ["b ~ normal(0, 1)", "y ~ normal(b, 1)"], {"y": [0.0]}, {"b": b}, log_weight=-b)
    row = mhcli.json("predict", fit)["variables"]["y[0]"]
    assert abs(row["mean"]) < 4 * np.sqrt(3 * np.e / N)
    np.testing.assert_array_equal(read_draws(["predictive.npz"]).stats["log_weight"].ravel(), -b)


def test_only_the_parameters_that_are_needed_must_be_stored(mhcli):
    data = {"g": ["b", "d", "d"], "y": Y}
    mhcli("predict", write_fit("fit.npz", GROUPS, data, {"a": NOISE[:2].T}))
    assert "needs 'mu'" in mhcli.refusal("predict", "fit.npz", *new_data("g\nz\n"))
    assert "needs 'a'" in mhcli.refusal("predict", write_fit("fit.npz", GROUPS, data, {"mu": NOISE[0]}))


def test_prior_predictive_honours_require(mhcli):
    target = ["m ~ normal(0, 1, shape=2)", "require m[0] < m[1]", "y ~ normal(m[1] + m[0], 1)"]
    mhcli("predict", "--prior", write_spec("m.yaml", target, {"y": Y}), "--draws", N)
    m = predicted("m")
    assert stats.kstest(m[:, 1], lambda x: stats.norm.cdf(x) ** 2).pvalue > 1e-4
    assert_normal(predicted()[:, 0], 0, 3**0.5)


def test_large_results_go_through_a_file_and_the_seed_fixes_them(mhcli, monkeypatch):
    mhcli("predict", line_fit(), "--seed", 3)
    held = predicted()
    monkeypatch.setattr(stored_draws, "_HELD_NUMBERS", 10)
    mhcli("predict", "fit.npz", "--seed", 3)
    np.testing.assert_array_equal(predicted(), held)
    assert mhcli("predict", "fit.npz", "-o", "-", "--thin", 100).startswith("chain,draw,y[0],y[1],y[2]\n")


def test_bad_input(mhcli):
    target = ["b ~ flat()", "y ~ normal(b * x + z, 1)"]
    data = {"x": X, "z": X, "y": Y}
    fit, spec = write_fit("fit.npz", target, data, {"b": NOISE[0]}), write_spec("m.yaml", target, data)
    assert "lacks 'z'" in mhcli.refusal("predict", fit, *new_data("x\n1\n2\n3\n"))
    assert "new.csv:3" in mhcli.refusal("predict", fit, *new_data("x,z\n1,1\nNA,2\n"))
    assert "new.csv:2" in mhcli.refusal("predict", fit, *new_data("x,z\nten,1\n"))
    assert "none of the model's variables" in mhcli.refusal("predict", fit, *new_data("w\n1\n"))
    assert "flat prior" in mhcli.refusal("predict", "--prior", spec)
    assert "Add --prior" in mhcli.refusal("predict", spec)
    assert "go with --prior" in mhcli.refusal("predict", fit, "--draws", 5)


def test_the_report_plots_the_data_against_replicates(mhcli):
    fit = write_fit("fit.npz", LINE, {"x": X, "y": [-4, -2, 60]}, {"b": 2 + 0.3 * NOISE[0, :400]})
    page = mhcli("report", fit, "-o", "-")
    assert "2 of 3 values lie in their 90% predictive intervals" in page
