"""Rows that depend on each other: series and Gaussian processes, against Gaussian conditioning."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from mhcli.errors import InputError
from tests.prediction.fits import Fitted, assert_mvnormal, assert_normal

N, NA = 4000, np.nan
Y, M = np.array([0.2, 2.1, 3.9, 6.2, 8.0]), np.array([0.0, 2.0, 4.0, 6.0, 9.0])
STEPS = np.diff(M, prepend=0) / 2
WALK = ["m[0] ~ normal(0, 5)", "m[t] ~ normal(m[t - 1], 2) for t in range(1, len(y))"]
LEVELS = {
    "centred": (WALK, {"m": M}),
    "sliced": (
        ["m[0] ~ normal(0, 5)", "d ~ normal(0, 2, shape=T - 1)", "m[1:T] = m[0] + cumsum(d)"],
        {"m": M, "d": np.diff(M)},
    ),
    "cumsum": (["z ~ normal(0, 1, shape=len(y))", "m = cumsum(2 * z)"], {"z": STEPS}),
    "recurrence": (
        ["z ~ normal(0, 1, shape=T)", "m[0] = z[0]", "m[t] = m[t - 1] + 2 * z[t] for t in range(1, T)"],
        {"z": STEPS},
    ),
    "partial sums": (["z ~ normal(0, 1, shape=T)", "m[t] = 2 * sum(z[:t + 1]) for t in range(T)"], {"z": STEPS}),
    "triangle": (["z ~ normal(0, 1, shape=T)", "m = (arange(T)[:, None] >= arange(T)) @ (2 * z)"], {"z": STEPS}),
    "covariance": (["m ~ mvnormal(0, 4 * (1 + minimum(arange(T)[:, None], arange(T))))"], {"m": M}),
}


def level(form="centred"):
    target, parameters = LEVELS[form]
    return Fitted([*target, "y ~ normal(m, 0.5)"], {"y": Y, "T": 5}, N, **parameters)


@pytest.mark.parametrize(("form", "before"), [*product(LEVELS, [Y, []]), ("centred", Y[-2:]), ("covariance", Y[-2:])])
def test_a_level_goes_on_from_its_last_fitted_state(form, before):
    found = level(form).predict(y=[*before, NA, NA])
    assert (found["y"][:, : len(before)] == before).all()
    assert_mvnormal(found["y"][:, -2:], 9, [[4.25, 4], [4, 8.25]])
    assert_normal(found["y"][:, -1] - found["m"][:, -1], 0, 0.5)


@pytest.mark.parametrize("form", LEVELS)
def test_the_fits_own_rows_keep_their_states(form):
    for rows in ([3], [4, 0, 2, 1, 3]):
        y = level(form).predict(y=Y[rows])["y"]
        assert_mvnormal(y, M[rows], 0.25 * np.eye(len(rows)))


def test_later_values_are_shown_beside_a_forecast_but_cannot_steer_one():
    fit = level()
    assert_normal(fit.predict(y=[*Y, 50, 60])["y"][:, -1], 9, 8.25**0.5)
    with pytest.raises(InputError, match="new values of 'y' tell of new elements of 'm'"):
        fit.predict(y=[*Y, 50, NA])


def test_predictors_alone_cannot_say_where_their_rows_belong():
    fit = Fitted([*WALK, "y ~ normal(m + x, 0.5)"], {"y": Y, "x": M}, N, m=M)
    assert_normal(fit.predict(x=[1.0])["y"][:, 0], 10, 4.25**0.5)
    assert "go on after the fit's 5" in fit.notes
    assert_mvnormal(fit.predict(x=[*M, 1.0])["y"][:, -2:], [18, 10], np.diag([0.25, 4.25]))
    assert_normal(fit.predict(x=[2.0], y=[NA])["y"][:, 0], 11, 4.25**0.5)
    with pytest.raises(InputError, match="could be rows of the fit or come after them"):
        fit.predict(x=[2.0])


def test_a_trend_keeps_its_scale_and_a_lag_reaches_back_into_the_fit():
    target = ["b ~ normal(0, 1)", "y[1:] ~ normal(b * y[:-1] + x[:-1] + arange(1, len(y)) / len(y), 1)"]
    fit = Fitted(target, {"y": Y, "x": M}, N, b=0.5)
    for x in ([20.0, 0.0], [*M, 20.0, 0.0]):
        assert_mvnormal(fit.predict(x=x)["y"][:, -2:], [14, 7 + 20 + 1.2], [[1, 0.5], [0.5, 1.25]])


def test_a_gap_in_the_fit_keeps_its_imputed_value():
    target = ["b ~ normal(0, 1)", "y[t] ~ normal(b * y[t - 1], 1) for t in range(1, len(y))"]
    fit = Fitted(target, {"y": [1, 2, None]}, N, b=0.5, y=[1, 2, 40])
    y = fit.predict(y=[1, 2, NA, NA])["y"]
    assert (y[:, 2] == 40).all()
    assert_normal(y[:, 3], 20, 1)


def test_stochastic_volatility_with_one_state_more_than_rows():
    target = ["n = len(y)", "h[0] ~ normal(0, 1)", "h[t] ~ normal(0.5 * h[t - 1], 0.3) for t in range(1, n + 1)"]
    found = Fitted([*target, "y ~ normal(0, exp(h[1:] / 2))"], {"y": Y}, N, h=[0, 0, 0, 0, 0, 4]).predict(y=[NA])
    assert_normal(found["h"][:, 0], 2, 0.3)
    assert_normal(found["y"][:, 0] / np.exp(found["h"][:, 0] / 2), 0, 1)


def test_garch_starts_from_the_fits_variance():
    target = [
        "a ~ beta(1, 1)",
        "h[0] = sum(y**2) / len(y)",
        "h[t] = a * (y[t - 1]**2 + h[t - 1]) for t in range(1, len(y))",
    ]
    h = np.mean(Y**2)
    for value in Y:
        h = 0.4 * (value**2 + h)
    found = Fitted([*target, "y ~ normal(0, var=h)"], {"y": Y}, N, a=0.4).predict(y=[*Y, NA, NA])
    assert_normal(found["y"][:, 5], 0, h**0.5)
    np.testing.assert_allclose(found["h"][:, 6], 0.4 * (found["y"][:, 5] ** 2 + h))


def test_a_hidden_state_moves_on_by_its_transitions():
    target = ["s[0] ~ categorical([1, 1])", "s[t] ~ categorical(P[s[t - 1]]) for t in range(1, len(y))"]
    data = {"y": Y, "P": [[0.9, 0.1], [0.3, 0.7]]}
    y = Fitted([*target, "y ~ normal(100 * s, 1)"], data, N, s=[0, 0, 0, 0, 1]).predict(y=[NA, NA])["y"]
    for step, chance in enumerate([0.7, 0.52]):
        assert stats.binomtest(int((y[:, step] > 50).sum()), N, chance).pvalue > 1e-4


def test_each_series_of_a_panel_goes_on():
    target = [
        "m[0, j] ~ normal(0, 1) for j in range(2)",
        "m[t, j] ~ normal(m[t - 1, j], 1) for j in range(2) for t in range(1, len(y))",
    ]
    fit = Fitted([*target, "y ~ normal(m, 1)"], {"y": np.c_[Y, Y]}, N, m=np.c_[M, -M])
    assert_mvnormal(fit.predict(y=np.full((2, 2), NA))["y"][:, 1], [9, -9], 3 * np.eye(2))


def test_the_prior_starts_a_series_afresh_but_keeps_the_summaries():
    found = Fitted([*WALK, "y ~ normal(m + x - sum(x) / len(x), 1)"], {"y": Y, "x": M}, N, m=M).predict(
        prior=True, x=[0.0, 9.0]
    )
    assert_mvnormal(found["y"], np.array([0, 9]) - M.mean(), [[26, 25], [25, 30]])
    assert found["m"].shape == (N, 2)


def test_a_prior_written_with_logp_cannot_be_continued():
    target = ["m ~ normal(0, 10, shape=len(y))", "logp += -(m[1:] - m[:-1])**2", "y ~ normal(m, 1)"]
    with pytest.raises(InputError, match="bears on values that would have to be drawn anew"):
        Fitted(target, {"y": Y}, m=M).predict(y=[NA])


X, NEW = np.array([0.0, 1, 2, 3, 4]), np.array([2.5, 2.0, 4.5])
COVARIANCE = ["l ~ lognormal(0, 1)", "_K = 4 * exp(-0.5 * (x[:, None] - x)**2 / l**2) + 0.04 * eye(len(x))"]


def covariance(x):
    return 4 * np.exp(-0.5 * np.subtract.outer(x, x) ** 2 / 1.5**2) + 0.04 * np.eye(len(x))


WHITE = np.linalg.solve(np.linalg.cholesky(covariance(X)), Y)


def conditioned(values, new=NEW):
    joint = covariance(np.r_[X, new])
    weights = np.linalg.solve(joint[:5, :5], joint[:5, 5:]).T
    return weights @ values, joint[5:, 5:] - weights @ joint[:5, 5:]


@pytest.mark.parametrize(
    ("statements", "parameters", "result"),
    [
        (["y ~ mvnormal(0, _K)"], {}, "y"),
        (["y ~ mvnormal(zeros(len(y)), chol=cholesky(_K))"], {}, "y"),
        (["z = y - mean(y) + 4.08", "z ~ mvnormal(0, _K)"], {}, "z"),
        (["f ~ mvnormal(0, _K)", "y ~ normal(f, 1e-9)"], {"f": Y}, "y"),
        (
            ["z ~ normal(0, 1, shape=len(x))", "y ~ normal(cholesky(_K) @ z, 1e-9)"],
            {"z": WHITE},
            "y",
        ),
    ],
)
def test_a_gaussian_process_is_conditioned_on_the_fit(statements, parameters, result):
    fit = Fitted([*COVARIANCE, *statements], {"x": X, "y": Y}, N, l=1.5, **parameters)
    assert_mvnormal(fit.predict(x=NEW)[result], *conditioned(Y))
    assert_mvnormal(fit.predict(x=X)[result], *conditioned(Y, X))
    if result == "y":
        assert_mvnormal(fit.predict(x=np.r_[X, NEW], y=[*Y, NA, NA, NA])["y"][:, 5:], *conditioned(Y))


def test_a_process_with_a_fixed_kernel_and_no_noise():
    target = ["m ~ normal(0, 1)", "y ~ mvnormal(m, exp(-abs(x[:, None] - x)))"]
    y = Fitted(target, {"x": X, "y": Y}, N, m=1).predict(x=[5.0])["y"]
    assert_normal(y[:, 0], 1 + 7 / np.e, np.sqrt(1 - np.exp(-2)))


def test_the_prior_of_a_process_is_not_conditioned():
    fit = Fitted(["m ~ normal(0, 1)", "y ~ mvnormal(m, exp(-abs(x[:, None] - x)))"], {"x": X, "y": Y}, N, m=1)
    assert_normal(fit.predict(prior=True, x=[3.9])["y"][:, 0], 0, 2**0.5)


def test_a_nearly_singular_factor_is_not_taken_for_a_change():
    x, z = np.linspace(0, 10, 40), np.random.default_rng(0).standard_normal(40)
    target = ["l ~ lognormal(0, 1)", "_L = cholesky(exp(-(x[:, None] - x)**2 / l) + 1e-12 * eye(len(x)))"]
    fit = Fitted(
        [*target, "z ~ normal(0, 1, shape=len(x))", "y ~ normal(_L @ z, 1e-9)"], {"x": x, "y": x}, 200, l=8, z=z
    )
    y = fit.predict(x=[*x[::2], 40])["y"]
    np.testing.assert_allclose(y[0, :-1], fit.predict()["y"][0, ::2], atol=1e-3)
    assert_normal(y[:, -1], 0, 1)


def test_a_student_process_widens_with_the_fits_distance():
    fit = Fitted([*COVARIANCE, "y ~ mvstudent_t(3, 0, _K)"], {"x": X, "y": Y}, N, l=1.5)
    mean, cov = conditioned(Y)
    scale = np.sqrt(cov[2, 2] * (3 + Y @ np.linalg.solve(covariance(X), Y)) / 8)
    assert stats.kstest(fit.predict(x=NEW)["y"][:, 2], stats.t(8, mean[2], scale).cdf).pvalue > 1e-4


def test_a_precision_over_the_rows_is_refused():
    target = ["s ~ half_normal(1)", "y ~ mvnormal(0, precision=s * (eye(len(x)) + exp(-abs(x[:, None] - x))))"]
    with pytest.raises(InputError, match="larger precision matrix"):
        Fitted(target, {"x": X, "y": Y}, s=1).predict(x=NEW)


@pytest.mark.parametrize(
    "form", ["[[1, 0.8], [0.8, 1]]", "precision=inv([[1, 0.8], [0.8, 1]])", "chol=[[1, 0], [0.8, 0.6]]"]
)
def test_the_rest_of_a_new_vector_is_drawn_given_its_part(form):
    fit = Fitted(["m ~ normal(0, 1)", f"y ~ mvnormal([m, -m], {form})"], {"y": np.c_[Y, M]}, N, m=1)
    y = fit.predict(y=[[3, NA], [NA, 3], [NA, NA]])["y"]
    assert_mvnormal(np.c_[y[:, 0, 1], y[:, 1, 0], y[:, 2, 0]], [0.6, 4.2, 1], np.diag([0.36, 0.36, 1]))


def test_a_new_measurement_of_a_latent_predictor_takes_a_fit():
    target = ["u ~ normal(0, 1, shape=len(x))", "x ~ normal(u, 0.1)", "y ~ normal(u, 1)"]
    with pytest.raises(InputError, match="new values of 'x' tell of new elements of 'u'"):
        Fitted(target, {"x": X, "y": Y}, u=X).predict(x=[9.0])


@pytest.mark.parametrize(
    ("latent", "parameters", "cause"),
    [
        (["f ~ mvnormal(0, _K)"], {"f": Y}, "'f' was fitted to other values of 'x'"),
        (["z ~ normal(0, 1, shape=len(x))", "f = cholesky(_K) @ z"], {"z": WHITE}, "ties the parameters"),
    ],
)
def test_a_process_on_points_of_its_own_goes_on_only_from_those(latent, parameters, cause):
    data = {"x": X, "at": [0, 1, 2, 3, 4, 4], "y": [*Y, 8]}
    fit = Fitted([*COVARIANCE, *latent, "y ~ normal(f[at], 1e-9)"], data, N, l=1.5, **parameters)
    assert_mvnormal(fit.predict(x=np.r_[X, NEW], at=[5, 6, 7])["y"], *conditioned(Y))
    with pytest.raises(InputError, match=cause):
        fit.predict(x=X + 0.5, at=[0, 1])


def test_some_rows_of_an_autoregression_are_its_replicates():
    target = ["b ~ normal(0, 1)", "y[t] ~ normal(b * y[t - 1], 1) for t in range(1, len(y))"]
    assert_mvnormal(Fitted(target, {"y": Y}, N, b=0.5).predict(y=Y[[2, 1]])["y"], [0.05, 0.1], [[1.25, 0.5], [0.5, 1]])


def test_a_level_under_a_computed_left_side():
    fit = Fitted([*WALK, "log(y) ~ normal(m, 0.5)"], {"y": Y}, N, m=M)
    assert_normal(np.log(fit.predict(y=[*Y, NA, NA])["y"][:, 6]), 9, 8.25**0.5)


def test_a_walk_at_irregular_times():
    target = ["m[0] ~ normal(0, 1)", "m[i] ~ normal(m[i - 1], sqrt(t[i] - t[i - 1])) for i in range(1, len(t))"]
    fit = Fitted([*target, "y ~ normal(m, 1)"], {"t": X, "y": Y}, N, m=M)
    assert_normal(fit.predict(t=[7.0])["y"][:, 0], 9, 2)
    assert_mvnormal(fit.predict(t=[*X, 7.0])["y"][:, 3:], [6, 9, 9], np.diag([1, 1, 4]))


def test_a_walk_over_periods_that_rows_refer_to():
    target = ["z ~ normal(0, 1, shape=T)", "m = cumsum(z) - sum(z) / T", "y ~ normal(m[at], 1)"]
    fit = Fitted(target, {"at": [0, 0, 1, 2, 2], "T": 3, "y": Y}, N, z=[1, 2, 6])
    assert_mvnormal(fit.predict(at=[2, 4], T=5)["y"], 6, np.diag([1, 3]))


def test_the_start_of_the_fits_series_keeps_its_place():
    fit = Fitted(["b ~ normal(0, 1)", "y[t] ~ normal(y[t - 1] + b * t, 1) for t in range(1, len(y))"], {"y": Y}, N, b=1)
    assert_normal(fit.predict(y=[*Y[:3], NA])["y"][:, 3], Y[2] + 3, 1)


def test_curves_with_their_points_along_the_columns_are_refused():
    with pytest.raises(InputError, match="on the same curves or on new ones"):
        Fitted([*COVARIANCE, "y ~ mvnormal(0, _K)"], {"x": X, "y": [Y, M]}, l=1).predict(x=X + 0.5)
