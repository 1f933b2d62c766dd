"""Censored, circular, textual and written models, and differential equations, through the commands."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws, list_elements
from mhcli.draws.read import read_draws
from mhcli.plots import Run, Settings
from mhcli.plots.loading import panels_of
from mhcli.plots.predictive import censored_cdf
from tests.cli.shell import Shell, write_fit, write_spec
from tests.prediction.fits import Fitted


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


SURVIVAL = ["r ~ gamma(2, 1)", "lost = status == 1", "t ~ censored(exponential(r * x), right_if=lost)"]
TIMES = {"t": [2, 3.5, 1, 6, 6, 4.2], "status": [2, 2, 2, 1, 1, 2], "x": [1, 1, 2, 0.5, 1, 2]}


def test_predict_draws_true_values_and_needs_no_status():
    fit = Fitted(SURVIVAL, TIMES, 4000, r=0.1)
    for drawn, x in ((fit.predict()["t"][:, 3], 0.5), (fit.predict(x=[3.0])["t"][:, 0], 3)):
        assert stats.kstest(drawn, stats.expon(0, 10 / x).cdf).pvalue > 1e-4
    assert "true values" in fit.notes


def test_compare_scores_censored_rows(mhcli):
    t, x, is_exact = np.array(TIMES["t"]), np.array(TIMES["x"]), np.array(TIMES["status"]) == 2
    shape, rate = 2 + is_exact.sum(), 1 + t @ x
    for name in ("a.npz", "b.npz"):
        write_fit(name, SURVIVAL, TIMES, {"r": stats.gamma(shape, 0, 1 / rate).rvs(40_000, 1)})
    found = mhcli.json("compare", "a.npz", "b.npz")
    others, exposure = shape - is_exact, rate - t * x
    exact = others * np.log(exposure / rate) + is_exact * np.log(x * others / rate)
    evidence = special.gammaln(shape) - shape * np.log(rate) + np.log(x[is_exact]).sum()
    assert found["models"][0]["elpd_loo"] == pytest.approx(exact.sum(), abs=0.05)
    assert found["models"][0]["log_evidence"] == pytest.approx(evidence, abs=0.01)
    write_fit("c.npz", ["r ~ gamma(2, 1)", "t ~ exponential(r * x)"], TIMES, {"r": np.linspace(0.1, 0.3, 400)})
    assert "censor the same ones" in mhcli.refusal("compare", "a.npz", "c.npz")
    mhcli("report", "a.npz")
    assert "allows for the 2 censored values" in Path("report.html").read_text()


def test_the_curve_of_censored_data_is_kaplan_and_meiers():
    rng = np.random.default_rng(1)
    true, ends = rng.geometric(0.1, (2, 200)).astype(float)
    recorded, is_cut = np.minimum(true, ends), true > ends
    points, shares = censored_cdf(recorded, np.where(is_cut, np.inf, recorded))
    expected = stats.ecdf(stats.CensoredData.right_censored(recorded, is_cut)).cdf.evaluate(points)
    np.testing.assert_allclose(shares, expected, atol=1e-5)


NORMAL = "f(y, m) = -(y - m)**2 / 2"


def test_a_density_is_drawn_from_and_its_mass_is_checked(mhcli):
    data, draws = {"y": [0.5, 1.5, 2.5], "x": [1, 2, 3]}, {"b": stats.norm(11 / 15, 15**-0.5).rvs(8000, 1)}
    statements = ["b ~ normal(0, 1)", "y ~ density(f, b * (x - mean(x) + 2))"]
    whole = [f"{NORMAL} - log(2 * pi) / 2", *statements]
    drawn = Fitted(whole, data, 4000, b=2).predict(x=[10.0])["y"][:, 0]
    assert stats.kstest(drawn, stats.norm(20).cdf).pvalue > 1e-4
    write_fit("own.npz", whole, data, draws), write_fit("part.npz", [NORMAL, *statements], data, draws)
    write_fit("built.npz", ["b ~ normal(0, 1)", "y ~ normal(b * x, 1)"], data, draws)
    found = mhcli.json("compare", "own.npz", "built.npz")
    assert found["models"][1]["loo_diff"] == pytest.approx(0, abs=1e-9)
    assert found["models"][1]["log_bayes_factor"] == pytest.approx(0, abs=1e-6)
    assert "integrates to 2.51, and not to 1" in " ".join(mhcli.json("compare", "part.npz", "built.npz")["notes"])


def test_a_density_of_counts_draws_counts():
    fit = Fitted(
        ["f(k, r) = k * log(r) - r - lgamma(k + 1)", "r ~ flat()", "y ~ density(f, r)"], {"y": [0, 3]}, 4000, r=2
    )
    drawn = fit.predict()["y"][:, 0]
    assert drawn.dtype.kind == "i" and stats.binomtest(int((drawn == 1).sum()), 4000, 2 * np.exp(-2)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("sum(-(y - m)**2 / 2)", "'loglik(y) = -(y - m) ** 2 / 2' and 'y ~ density(loglik)'"),
        ("logccdf(normal(m, 1), y)", "censored(normal(m, 1), right_if=...)"),
    ],
)
def test_a_written_likelihood_is_shown_how_to_be_observed(mhcli, term, advice):
    for name in ("a.npz", "b.npz"):
        write_fit(name, ["m ~ normal(0, 1)", f"logp += {term}"], {"y": [0.5, 1.5]}, {"m": np.linspace(0, 1, 400)})
    for command in (("predict", "a.npz"), ("compare", "a.npz", "b.npz")):
        assert advice in " ".join(mhcli.refusal(*command).split())


def test_a_text_response_is_kept_as_text_and_predicted_by_number(mhcli):
    Path("d.csv").write_text("x,rating\n-1,poor\n0,fair\n1,good\n2,good\n0.5,\n")
    Path("new.csv").write_text("x,rating\n-30,poor\n30,good\n")
    Path("m.yaml").write_text(
        "data: d.csv\nread: {levels: {rating: [poor, fair, good]}}\nseed: 1\n"
        "target: ['b ~ normal(2, 0.1)', 'rating ~ ordered_probit(b * x, [-1, 1])']"
    )
    mhcli("run", "m.yaml", "--strict")
    assert np.load("draws.npz")["_data/rating"].tolist() == ["poor", "fair", "good", "good", ""]
    mhcli("run", "m.yaml", "--resume", "--draws", 2100)
    found = mhcli.json("predict", "draws.npz", "--data", "new.csv")
    assert [(row["mean"], row["observed"]) for row in found["variables"].values()] == [(0, 0), (2, 2)]
    assert "'poor' is 0, 'fair' is 1, 'good' is 2" in " ".join(found["notes"])
    assert "read.levels" in mhcli.refusal("run", "m.yaml", "--resume", "--set", "read.levels.rating=[good, fair, poor]")


def test_a_spline_keeps_its_knots_and_an_equation_takes_new_times():
    x, w = np.linspace(0, 1, 9) ** 2, np.array([1.0, -2, 0.5, 3, 1])
    fit = Fitted(["w ~ flat(shape=5)", "m = bspline(x, 5) @ w", "y ~ normal(m, 1)"], {"x": x, "y": x}, w=w)
    fitted = fit.model.evaluate(fit.model.variables["m"].value, w[:, None])[:, 0]
    np.testing.assert_allclose(fit.predict(x=x[[7, 2, 2, 3]])["m"][0], fitted[[7, 2, 2, 3]])
    target = ["f(t, z, k) = -k * z", "k ~ flat()", "m = ode(f, 5, x, k)", "y ~ normal(m, 1)"]
    found = Fitted(target, {"x": x, "y": x}, k=2).predict(x=[3, 0.3, 0.01])["m"][0]
    np.testing.assert_allclose(found, 5 * np.exp(-2 * np.array([3, 0.3, 0.01])), rtol=1e-5)


def test_a_summary_inside_a_function_keeps_the_fits_value():
    target = ["z(v) = (v - median(v)) / std(v, ddof=1)", "b ~ flat()", "m = b * z(x) + z(u)", "y ~ normal(m, 1)"]
    fit = Fitted(target, {"x": [1, 2, 3], "u": [10, 30, 20], "y": [0, 0, 0]}, b=2)
    np.testing.assert_allclose(fit.predict(x=[7, 8], u=[0, 0])["m"][0], [8, 10])


def test_rows_that_isnan_selects_are_predicted():
    fit = Fitted(["p ~ flat()", "y[not isnan(y)] ~ hurdle(p, gamma(2, 1))"], {"y": [0, np.nan, 1.5]}, 2000, p=0.5)
    for drawn in (fit.predict()["y"][:, 2], fit.predict(y=[np.nan])["y"][:, 0]):
        assert stats.binomtest(int((drawn == 0).sum()), 2000).pvalue > 1e-4


def test_the_prior_of_unlike_ordered_elements_is_drawn_by_rejection(mhcli):
    write_spec("m.yaml", ["c ~ normal([1, 0], 1, ordered=True)"])
    mhcli("predict", "m.yaml", "--prior", "-o", "p.npz")
    gaps = np.diff(np.load("p.npz")["c"][0])[:, 0]
    assert stats.kstest(gaps, stats.truncnorm(0.5**0.5, np.inf, -1, 2**0.5).cdf).pvalue > 1e-4


def test_a_circle_in_every_summary_and_plot(mhcli):
    write_spec("m.yaml", ["hour ~ uniform(0, 24, circular=True)", "y ~ von_mises(hour * pi / 12, 4)"], {"y": [6.2]})
    mean, sd = 6.2 * 12 / np.pi, np.sqrt(-2 * np.log(special.i1(4) / special.i0(4))) * 12 / np.pi
    row = mhcli.json("run", "m.yaml", "--strict")["variables"]["hour"]
    assert row["mean"] == pytest.approx(mean, abs=4.5 * row["mcse_mean"]) and row["mcse_mean"] < 0.03
    assert row["sd"] == pytest.approx(sd, abs=4.5 * row["mcse_sd"]) and row["mcse_sd"] < 0.03
    assert [row["lower"], row["upper"]] == pytest.approx(
        mean + stats.vonmises(4).ppf([0.025, 0.975]) * 12 / np.pi, abs=0.3
    )
    assert mhcli.json("exact", "m.yaml", "--against", "draws.npz")["variables"]["hour"]["sd"] == pytest.approx(
        sd, rel=1e-5
    )
    assert abs(mhcli.json("predict", "draws.npz")["variables"]["y[0]"]["mean"] + 0.083) < 0.05
    mhcli("export", "draws.npz", "-o", "part.npz", "--var", "hour")
    assert mhcli.json("diagnose", "part.npz")["variables"]["hour"] == row
    draws = read_draws(["draws.npz"])
    (panel,), _ = panels_of(Run(draws, list_elements(draws)), Settings(), True, False)
    assert abs(panel.values - mean).max() < 12.1
    mhcli("plot", "density", "draws.npz", "--exact", "--prior"), mhcli("report", "draws.npz")


def test_the_errors_of_a_circular_summary_are_its_spread_over_runs():
    angles = stats.vonmises(0.5).rvs((4, 250, 300), 1) + 3
    meta = {"circular": {"a": [[k, -np.pi, np.pi] for k in range(300)]}}
    rows = summarise(Draws({"a": (angles + np.pi) % (2 * np.pi) - np.pi}, meta=meta)).variables.values()
    for field, error in (("mean", "mcse_mean"), ("sd", "mcse_sd")):
        spread = np.std([row[field] % (2 * np.pi) for row in rows])
        assert np.mean([row[error] for row in rows]) == pytest.approx(spread, rel=4.5 / np.sqrt(600))


def test_a_limit_on_steps_that_cuts_the_posterior_fails_the_verdict(mhcli):
    def run(options):
        write_spec(
            "m.yaml",
            ["f(t, z, k) = 1 - k * z", "k ~ lognormal(4, 0.5)", f"y ~ normal(ode(f, 0, 5, k{options}), 1)"],
            {"y": 0},
            proposal="random_walk",
        )
        return mhcli.json("run", "m.yaml")

    assert "limit cuts the posterior" in run(", max_steps=120")["problems"][0]["message"]
    row = run(", stiff=True, max_steps=120")
    assert row["converged"] and row["variables"]["k"]["median"] == pytest.approx(np.exp(4), rel=0.05)


def test_solves_that_blow_up_far_from_the_data_are_only_counted(mhcli):
    target = ["f(t, z, k) = k * z**2", "k ~ normal(0, 1)", "y ~ normal(ode(f, 1, 1, k), 0.3)"]
    found = mhcli.json(
        "run", write_spec("m.yaml", target, {"y": 2}, proposal={"kind": "random_walk", "scale": 0.3}), "--strict"
    )
    moments = [
        integrate.quad(lambda k, n=n: k**n * stats.norm.pdf(k) * stats.norm.pdf(2, 1 / (1 - k), 0.3), -5, 0.99)[0]
        for n in (0, 1)
    ]
    assert found["variables"]["k"]["mean"] == pytest.approx(
        moments[1] / moments[0], abs=4.5 * found["variables"]["k"]["mcse_mean"]
    )
    assert "ode(f, 1, 1, k)" in next(each["message"] for each in found["warnings"] if each["code"] == "ode_failures")


def test_verify_passes_a_sound_sampler_of_an_angle_at_the_ends(mhcli):
    target = ["mu ~ uniform(-pi, pi, circular=True)", "y ~ von_mises(mu, 5)"]
    write_spec("m.yaml", target, data={"y": [3.0, -3.1, 3.1]})
    assert [each["outcome"] for each in mhcli.json("verify", "m.yaml")["tests"]] == ["passed", "passed"]


@pytest.mark.parametrize("read", [{}, {"levels": {"y": ["low", "mid", "high"]}}])
def test_verify_draws_a_text_response(mhcli, read):
    target = ["c ~ normal(0, 1, shape=2, ordered=True)", "y ~ ordered_logistic(0, c)"]
    write_spec("m.yaml", target, data={"y": ["high", "low", "mid", "high"]}, read=read)
    assert [each["outcome"] for each in mhcli.json("verify", "m.yaml")["tests"]] == ["passed", "passed"]


def test_the_mode_of_angles_is_found_across_their_ends(mhcli):
    y = [3.0, -3.0] * 6
    write_spec("m.yaml", ["mu ~ uniform(-pi, pi, shape=12, circular=True)", "y ~ von_mises(mu, 4)"], data={"y": y})
    found = mhcli.json("mode", "m.yaml")
    np.testing.assert_allclose([each["mode"] for each in found["variables"].values()], y, atol=1e-5)
    np.testing.assert_allclose([each["se"] for each in found["variables"].values()], 0.5, rtol=1e-3)


def test_levels_follow_their_column_through_a_change_of_case(mhcli):
    target, read = ["p ~ beta(1, 1)", "seen ~ bernoulli(p)"], {"levels": {"seen": ["yes", "no"]}}
    write_spec("m.yaml", target, data={"SEEN": ["no", "yes", "no", "no"]}, read=read)
    assert mhcli.json("mode", "m.yaml")["variables"]["p"]["mode"] == pytest.approx(0.75, abs=1e-5)
