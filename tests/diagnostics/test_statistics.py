"""The summary's numbers against ArviZ, SciPy, R's posterior and closed forms."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from mhcli.diagnostics import convergence, measurement
from mhcli.diagnostics.normal import ndtri, upper_mean_square_quantile
from mhcli.diagnostics.psis import fit_generalised_pareto, pareto_k, smooth_log_weights
from mhcli.diagnostics.ranks import normal_scores, sort_rows
from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws, read_draws
from mhcli.errors import InputError
from tests.diagnostics.simulated import autoregressive, random_walk

with warnings.catch_warnings(action="ignore"):
    import arviz

BLOCKER = Path("../shared/data/draws/cmdstan/blocker")
CHAINS = {
    "independent": autoregressive(0, (4, 500)),
    "slow": autoregressive(0.99, (4, 3000)),
    "antithetic": autoregressive(-0.7, (3, 400)),
    "odd length": autoregressive(0.5, (5, 333)),
    "repeated values": random_walk(5, (8, 600)),
    "skewed": np.exp(2 * autoregressive(0.6, (4, 800))),
    "counts": np.random.default_rng(1).poisson(30, (4, 500)).astype(float),
    "apart": autoregressive(0.3, (4, 400)) + np.arange(4)[:, None],
    "unequal spread": autoregressive(0.3, (2, 400)) * [[1], [3]],
}


def row_of(values, **options):
    return summarise(Draws({"x": values}, options.pop("stats", {})), **options).variables["x"]


@pytest.mark.parametrize("case", CHAINS)
def test_diagnostics_match_arviz(case):
    x = CHAINS[case]
    row = row_of(x, prob=0.9)
    expected = {
        "mean": x.mean(),
        "sd": x.std(ddof=1),
        "median": np.median(x),
        "lower": np.quantile(x, 0.05),
        "upper": np.quantile(x, 0.95),
        "hpd_lower": arviz.hdi(x.ravel(), 0.9)[0],
        "hpd_upper": arviz.hdi(x.ravel(), 0.9)[1],
        "rhat": arviz.rhat(x),
        "ess_bulk": arviz.ess(x, method="bulk"),
        "ess_tail": arviz.ess(x, method="tail"),
        "mcse_mean": arviz.mcse(x, method="mean"),
        "mcse_sd": arviz.mcse(x, method="sd"),
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("case", CHAINS)
def test_building_blocks_match_arviz_and_skip_constants(case):
    x = CHAINS[case]
    draws = np.stack([np.ones_like(x), x, np.full_like(x, np.nan)], axis=2)
    for statistic, expected in [
        (convergence.rhat, arviz.rhat(x)),
        (convergence.ess_bulk, arviz.ess(x, method="bulk")),
        (convergence.ess_tail, arviz.ess(x, method="tail")),
        (convergence.ess_mean, arviz.ess(x, method="mean")),
    ]:
        np.testing.assert_allclose(statistic(draws), [np.nan, expected, np.nan], rtol=1e-8)


@pytest.mark.skipif(not BLOCKER.exists(), reason="needs Stan's blocker files")
def test_diagnostics_match_r_posterior():
    summary = summarise(read_draws([BLOCKER / "blocker.1.csv", BLOCKER / "blocker.2.csv"]))
    reference = list(csv.DictReader((BLOCKER / "reference_posterior.csv").read_text().splitlines()))
    assert len(reference) == len(summary.variables)
    for expected, row in zip(reference, summary.variables.values(), strict=True):
        expected["rhat"] = expected["rhat_rank"]
        for field in ("rhat", "ess_bulk", "ess_tail", "mcse_mean", "mcse_sd"):
            assert row[field] == pytest.approx(float(expected[field]), rel=1e-6), (expected[""], field)


def test_scale_reduction_and_r_squared_follow_the_analysis_of_variance():
    x = CHAINS["apart"]
    (chains, draws), f, row = x.shape, stats.f_oneway(*x).statistic, row_of(x)
    assert row["scale_reduction"] == pytest.approx(1 + (f - 1) / draws)
    assert row["r_squared"] == pytest.approx((chains - 1) * f / (chains * (draws - 1) + (chains - 1) * f))


def test_errors_of_an_autoregression_match_the_closed_form():
    row = row_of(autoregressive(0.8, (4, 50_000)))
    assert row["lag1"] == pytest.approx(0.8, abs=0.005)
    assert row["mcse_mean"] == pytest.approx(np.sqrt(9 / 200_000), rel=0.05)
    assert row["mcse_batch"] == pytest.approx(np.sqrt(9 / 200_000), rel=0.1)


def test_geweke_is_standard_normal_in_equilibrium_and_large_after_a_bad_start():
    x = autoregressive(0.5, (2, 1500, 200))
    scores = [row["geweke_z"] for row in summarise(Draws({"x": x})).variables.values()]
    assert stats.kstest(scores, "norm").pvalue > 0.01
    x[:, :150] += 1
    assert row_of(x[..., 0])["geweke_z"] > 5


@pytest.mark.parametrize(("shift", "scale"), [(0, 2.0**-50), (0, 2.0**-900), (0, 2.0**900), (2.0**50, 1)])
def test_results_do_not_depend_on_the_units(shift, scale):
    x = np.rint(8 * autoregressive(0.5, (4, 500)))
    plain, moved = row_of(x), row_of(shift + scale * x)
    for field in ("ess_bulk", "ess_tail", "rhat", "lag1", "geweke_z", "scale_reduction"):
        assert moved[field] == pytest.approx(plain[field])
    for field in ("sd", "mcse_mean", "mcse_sd", "mcse_batch"):
        assert moved[field] / scale == pytest.approx(plain[field])


def tilted_run(draws, seed):
    """Draws of normal(0.7, 1.3), weighted back to the standard normal."""
    x = 0.7 + 1.3 * autoregressive(0.5, (4, draws), seed)
    return Draws({"x": x}, {"log_weight": 1000 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 0.7, 1.3)})


def test_weights_undo_a_tilt():
    draws = tilted_run(25_000, seed=1)
    summary = summarise(draws)
    expected = {"mean": 0, "sd": 1, "median": 0, "lower": -1.96, "upper": 1.96, "hpd_lower": -1.96, "hpd_upper": 1.96}
    assert {name: summary.variables["x"][name] for name in expected} == pytest.approx(expected, abs=0.05)
    weights = special.softmax(draws.stats["log_weight"])
    assert summary.weight_ess == pytest.approx(1 / np.sum(weights**2))
    assert summary.converged


def test_weighted_errors_match_the_scatter_between_runs():
    rows = [summarise(tilted_run(400, seed)).variables["x"] for seed in range(120)]
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    for estimate, error in [("mean", "mcse_mean"), ("mean", "mcse_batch"), ("sd", "mcse_sd")]:
        assert column[error].mean() == pytest.approx(column[estimate].std(), rel=0.2)
    assert column["ess_bulk"].mean() == pytest.approx(1 / column["mean"].var(), rel=0.35)


def test_equal_weights_change_nothing():
    x = CHAINS["skewed"]
    assert row_of(x, stats={"log_weight": np.full(x.shape, 3.0)}) == pytest.approx(row_of(x), rel=0.02)


def test_unusable_weights_are_refused():
    with pytest.raises(InputError, match="weights cannot be used"):
        row_of(np.ones((2, 30)), stats={"log_weight": np.full((2, 30), np.nan)})


def test_a_very_long_run_keeps_exact_moments_and_sees_every_bad_value(monkeypatch):
    x = autoregressive(0.9, (3, 20_000, 2))
    x[1, 4321, 1] = np.inf
    exact = row_of(x[..., 0])
    monkeypatch.setattr(measurement, "LONGEST_SERIES", 20_000)
    summary = summarise(Draws({"x": x}))
    row = summary.variables["x[0]"]
    for field in ("mean", "sd", "lag1"):
        assert row[field] == pytest.approx(exact[field], rel=1e-4)
    assert row["ess_bulk"] == pytest.approx(exact["ess_bulk"], rel=0.2)
    assert [(problem.code, problem.variable) for problem in summary.problems] == [("nonfinite", "x[1]")]


def test_threads_and_batches_keep_elements_apart():
    x = autoregressive(0.3, (2, 700, 400)) + np.arange(400)
    means = [row["mean"] for row in summarise(Draws({"x": x})).variables.values()]
    np.testing.assert_allclose(means, x.mean(axis=(0, 1)), atol=1e-12)


def test_normal_quantiles_match_scipy():
    p = np.concatenate([np.geomspace(1e-11, 0.5, 500), np.linspace(0.001, 0.999, 999)])
    np.testing.assert_allclose(ndtri(p), special.ndtri(p), rtol=1e-13, atol=1e-15)
    assert upper_mean_square_quantile(1e-4, 15) == pytest.approx(stats.chi2.isf(1e-4, 15) / 15, rel=0.02)


def test_ranks_are_right_for_values_that_differ_in_their_last_bits():
    generator = np.random.default_rng(2)
    steps = generator.integers(-3000, 3000, (4, 2000))
    rows = np.stack([1 + steps[0] * 2.0**-52, -1e15 + steps[1], steps[2] * 5e-324, np.sign(steps[3]) * 0.0])
    expected = special.ndtri((stats.rankdata(rows, axis=1) - 3 / 8) / 2000.25)
    np.testing.assert_allclose(normal_scores(*sort_rows(rows)), expected, atol=1e-12)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.9])
def test_the_pareto_fit_finds_the_shape(shape):
    sample = np.sort(stats.genpareto.rvs(shape, scale=2, size=5000, random_state=1))
    assert fit_generalised_pareto(sample) == pytest.approx((shape, 2), abs=0.1)


def test_pareto_smoothing_matches_arviz():
    logs = 1.5 * np.random.default_rng(3).standard_normal(4000)
    smoothed, k = smooth_log_weights(logs, 0.7)
    expected, expected_k = arviz.psislw(logs.copy(), 0.7)
    np.testing.assert_allclose(smoothed, expected, rtol=1e-9)
    assert k == pytest.approx(float(expected_k))
    assert pareto_k(np.zeros(1000)) == -np.inf
