"""The curves of `plot fit`, against NumPy on the draws and against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from mhcli.draws import Draws
from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.plots.fit import fit_figure
from mhcli.plots.panel import image_bytes
from mhcli.prediction.curves import fitted_curves, telling_predictors
from mhcli.spec import load_spec

N = 2000
RNG = np.random.default_rng(4)
X, W = np.linspace(1, 4, 12), RNG.normal(3, 1, 12)
G, H = np.tile(list("abc"), 4), ["q"] * 7 + ["p"] * 5
B = RNG.normal(0.5, 0.1, N)


def fitted(target, data, log_weight=None, read=None, **draws):
    listed = {key: np.asarray(value).tolist() for key, value in {"x": X, **data}.items()}
    model = Model(load_spec({"target": target.split("; "), "data": listed, "read": read}))
    arrays = {name: np.broadcast_to(each, (N, *model.variables[name].shape))[None] for name, each in draws.items()}
    return model, Draws(arrays, {} if log_weight is None else {"log_weight": log_weight[None]}), "fit"


def curve(run, *columns, **options):
    fits, _ = fitted_curves(*run, *columns, **options)
    image_bytes(fit_figure(fits)[0], "png", 30)
    return fits[0]


def assert_curve(series, values, k=0, prob=0.95):
    """`values` has a column for each draw. The draws are used four times each, which moves a quantile a little."""
    np.testing.assert_allclose(series.curve[1, k], values.mean(axis=1), rtol=1e-9, atol=1e-12)
    for end, share in zip(series.curve[::2, k], ((1 - prob) / 2, (1 + prob) / 2), strict=True):
        assert (abs((values <= end[:, None] + 1e-12).mean(axis=1) - share) < 2 / N).all()


def assert_band(series, cdf, prob=0.95):
    for end, share in zip(series.band, ((1 - prob) / 2, (1 + prob) / 2), strict=True):
        assert abs(cdf(end[:, None]).mean(axis=1) - share).max() < 4.5 * np.sqrt(share * (1 - share) / 8000)


MIXED = (
    "b ~ flat(); c ~ flat(); t ~ half_normal(1); f[k] ~ normal(0, 1) for k in levels(h); "
    "z[k] ~ normal(0, 1) for k in levels(g); y ~ normal(f[h] + b * (x - mean(x)) + c * w + t * z[g], 0.5)"
)


def mixed(h=H):
    return fitted(MIXED, {"w": W, "g": G, "h": h, "y": X}, b=B, c=2, t=3, f=[10, 20], z=[1, 2, 4])


def test_other_predictors_are_held_and_group_effects_centred():
    fit = curve(mixed(), "X", prob=0.8)
    (series,) = fit.series
    mean = 20 + B * (series.x[:, None] - 2.5) + 2 * W.mean()
    assert_curve(series, mean, prob=0.8)
    assert_band(series, stats.norm(mean, 0.5).cdf, 0.8)
    assert (series.x[0], series.x[-1]) == pytest.approx((1, 4)) and np.array_equal(series.data_x, X)
    assert fit.held == ["h = q", f"w = {W.mean():.3f}".rstrip("0")] and fit.remark.endswith("centre: z.")


def test_by_a_group_keeps_its_effects_and_what_is_constant_in_it():
    fit = curve(mixed(np.tile(list("pqq"), 4)), "x", "g")
    assert [each.label for each in fit.series] == ["a", "b", "c"]
    for k, (series, level) in enumerate(zip(fit.series, (13, 26, 32), strict=True)):
        assert_curve(series, level + B * (series.x[:, None] - 2.5) + 2 * W.mean())
        assert np.array_equal(series.lower, X[k::3])


def test_a_factor_along_the_axis_by_a_number():
    fit = curve(mixed(), "h", "x")
    assert fit.ticks == ["p", "q"] and sum(len(each.data_x) for each in fit.series) == 12
    for series, x in zip(fit.series, X[[2, 6, 9]], strict=True):
        assert_curve(series, np.array([[10], [20]]) + B * (x - 2.5) + 2 * W.mean())


def test_dates_lie_in_time():
    days = ["25/12/2020", "01/01/2021", "13/03/2021"] * 4
    target = "m[k] ~ normal(0, 9) for k in levels(day); y ~ normal(m[day], 1)"
    fit = curve(fitted(target, {"day": days, "y": X}, m=B[:, None] * [1, 2, 3]), "day")
    assert fit.is_date and fit.series[0].x.tolist() == [18621, 18628, 18699]
    assert_curve(fit.series[0], B * [[1], [2], [3]])


def test_the_draws_weights_count():
    run = fitted("b ~ flat(); y ~ normal(b * x, 1)", {"y": X}, 10 * B, b=B)
    (series,) = curve(run, "x").series
    np.testing.assert_allclose(series.curve[1, 0], np.average(B, weights=np.exp(10 * B)) * series.x, rtol=1e-3)


def test_successes_are_a_share_of_the_trials():
    n, y = np.arange(12) + 20, np.arange(12)
    fit = curve(fitted("b ~ flat(); y ~ binomial_logit(n, b * x)", {"n": n, "y": y}, b=B), "x")
    (series,) = fit.series
    assert_curve(series, p := special.expit(B * series.x[:, None]))
    np.testing.assert_allclose(series.lower, y / n)
    assert fit.is_share and fit.held == ["n = 26"]
    low = np.rint(26 * series.band[0])[:, None]
    assert (stats.binom(26, p).cdf(low - 1).mean(axis=1) < 0.033).all()
    assert (stats.binom(26, p).cdf(low).mean(axis=1) > 0.017).all()


def test_text_outcomes_have_a_curve_for_each_probability():
    levels = {"levels": {"y": ["low", "mid", "high"]}}
    run = fitted(
        "b ~ flat(); y ~ ordered_logistic(b * x, [1, 2])", {"y": ["mid", "low", "high"] * 4}, None, levels, b=B
    )
    fit = curve(run, "x")
    (series,) = fit.series
    below = [special.expit(cut - B * series.x[:, None]) for cut in (-np.inf, 1, 2, np.inf)]
    for k in range(3):
        assert_curve(series, below[k + 1] - below[k], k)
    assert fit.categories == ["low", "mid", "high"] and series.lower[:3].tolist() == [1, 0, 2]
    fit = curve(fitted("b ~ flat(); y ~ bernoulli_probit(b * x)", {"y": ["no", "yes"] * 6}, b=B), "x")
    assert_curve(fit.series[0], special.ndtr(B * fit.series[0].x[:, None]))


def test_a_censored_response_has_the_curve_of_its_true_values():
    target = "b ~ flat(); y ~ censored(weibull(2, exp(b * x)), right_if=lost)"
    (series,) = curve(fitted(target, {"y": X, "lost": [0, 1] * 6}, b=B), "x").series
    true = stats.weibull_min(2, 0, np.exp(B * series.x[:, None]))
    assert_curve(series, true.mean())
    assert_band(series, true.cdf)
    assert np.isinf(series.upper).tolist() == [False, True] * 6


@pytest.mark.parametrize(
    ("statement", "statistic", "expected"),
    [
        ("y ~ zero_inflated(0.25, poisson_log(b * x))", "mean", lambda m: 0.75 * np.exp(m)),
        ("y ~ cauchy(b * x, 1)", "median", lambda m: m),
        ("log1p(y) ~ normal(b * x, 1)", "mean", lambda m: m),
        ("y[i] ~ gamma(2, 1 / (b * x[i])) for i in range(len(y))", "mean", lambda m: 2 * m),
        ("y[x < 9] ~ normal(b * x[x < 9], 1); y[x >= 9] ~ normal(0, 1)", "mean", lambda m: m),
    ],
)
def test_other_ways_to_observe(statement, statistic, expected):
    (fit,), notes = fitted_curves(*fitted(f"b ~ flat(); {statement}", {"y": np.arange(1, 13)}, b=B), "x")
    assert fit.statistic == statistic and fit.is_even and not notes
    np.testing.assert_allclose(fit.series[0].curve[1, 0], expected(B * fit.series[0].x[:, None]).mean(axis=1))


def test_a_median_is_searched_for():
    (series,) = curve(fitted("b ~ flat(); y ~ pareto(0.5, b * x)", {"y": X}, b=0.5), "x").series
    np.testing.assert_allclose(series.curve[1, 0], stats.pareto(0.5 * series.x, 0, 0.5).median())


def test_angles_follow_their_curve_round_the_circle():
    angles = np.angle(np.exp(1.5j * X))
    (series,) = curve(fitted("b ~ flat(); y ~ von_mises(b * x, 50)", {"y": angles}, b=1.5), "x").series
    np.testing.assert_allclose(series.curve[1, 0], 1.5 * series.x)
    np.testing.assert_allclose(series.lower, 1.5 * X)
    np.testing.assert_allclose(series.band[1] - 1.5 * series.x, stats.vonmises(50).ppf(0.975), atol=0.02)


def test_a_series_is_drawn_at_its_own_rows_and_not_forecast():
    target = "b ~ flat(); y[t] ~ normal(b * y[t - 1] + x[t], 1) for t in range(1, len(y))"
    (fit,), notes = fitted_curves(*fitted(target, {"y": W}, b=B), "x")
    assert np.array_equal(fit.series[0].x, X[1:]) and "the fit's own rows" in notes[0]
    assert_curve(fit.series[0], B * W[:-1, None] + X[1:, None])


def test_a_matrix_is_drawn_by_column_or_averaged_over_its_rows():
    run = fitted("b ~ flat(); y ~ normal(b * x[:, None] * t, 1)", {"t": [1, 3, 4], "y": np.outer(X, [1, 2, 3])}, b=B)
    fits, _ = fitted_curves(*run, "x")
    assert [each.response for each in fits] == ["y[:,0]", "y[:,1]", "y[:,2]"]
    assert_curve(fits[1].series[0], 3 * B * fits[1].series[0].x[:, None])
    assert np.array_equal(fits[1].series[0].lower, 2 * X)
    assert_curve(curve(run, "t").series[0], 2.5 * B * [[1], [3], [4]])


def test_an_observed_process_has_the_median_of_its_conditional():
    target = "b ~ flat(); y ~ mvnormal(b * x, exp(-abs(x[:, None] - x)) + 0.04 * eye(len(x)))"
    (series,) = curve(fitted(target, {"y": W}, b=0), "x").series
    mean = np.exp(-abs(series.x[:, None] - X)) @ np.linalg.solve(np.exp(-abs(X[:, None] - X)) + 0.04 * np.eye(12), W)
    np.testing.assert_allclose(series.curve[1, 0], mean, atol=0.04)
    assert np.isnan(series.curve[0]).all()


def test_the_telling_predictors_are_those_that_move_the_response():
    assert telling_predictors(*mixed()) == ["h", "w", "x"]
    assert telling_predictors(*mixed(), most=1) == ["h"]
    assert telling_predictors(*fitted("b ~ flat(); y ~ normal(b, x)", {"y": W}, b=B)) == []
    assert telling_predictors(*fitted("b ~ flat(); y ~ normal(b, 1)", {"y": 3}, b=B)) == []


@pytest.mark.parametrize(
    ("columns", "options", "problem"),
    [
        (["xx"], {}, "--x: 'xx' is not a column of predictors"),
        (["y"], {}, "--x: 'y' is not a column of predictors"),
        (["x", "q"], {}, "--by: 'q' is not"),
        (["x", "x"], {}, "both 'x'"),
        (["x"], {"patterns": ["b"]}, "no variable matches 'b'"),
    ],
)
def test_refusals(columns, options, problem):
    with pytest.raises(InputError, match=problem):
        fitted_curves(*mixed(), *columns, **options)
