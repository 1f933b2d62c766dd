"""Written specs converge with default settings, to the values that the data came from."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit, softmax

import mhcli
from mhcli.formula.families import FAMILIES
from tests.formula.kit import write_table, written

SLEEP = Path(__file__).parents[2] / "configs/data/sleep.csv"
ROWS = 1000
COEFFICIENTS = {"Intercept": -1.5, "b_x": 0.02, "b_f[b]": -0.8}


def fitted():
    summary = mhcli.diagnose(mhcli.run("fit.yaml"))
    assert summary.converged
    return summary.variables


def assert_recovers(found, truth):
    """Each is within 3.5 sds, and so well known that a wrong sign, or a factor of two, could not be."""
    for name, value in truth.items():
        assert abs(found[name]["mean"] - value) < 3.5 * found[name]["sd"] < 0.8 * abs(value), name


def simulated(family, rng, eta):
    """The response's columns, the formula's left side, and the other parameters."""
    mean, size = np.exp(eta), len(eta)
    match family:
        case "gaussian":
            return {"y": rng.normal(eta, 0.4)}, "y", {"sigma": 0.4}
        case "student":
            return {"y": eta + 0.4 * rng.standard_t(3, size)}, "y", {"sigma": 0.4, "nu": 3}
        case "bernoulli":
            return {"y": np.where(rng.random(size) < expit(eta), "yes", "no")}, "y", {}
        case "binomial":
            trials = rng.integers(0, 12, size)
            return {"y": rng.binomial(trials, expit(eta)), "n": trials}, "y | trials(n)", {}
        case "poisson":
            return {"y": rng.poisson(mean)}, "y", {}
        case "negbinomial":
            return {"y": rng.negative_binomial(2.5, 2.5 / (2.5 + mean))}, "y", {"shape": 2.5}
        case "zero_inflated_poisson":
            return {"y": rng.poisson(mean) * (rng.random(size) > 0.25)}, "y", {"zi": 0.25}
        case "gamma":
            return {"y": rng.gamma(3, mean / 3)}, "y", {"shape": 3}
        case "lognormal":
            return {"y": rng.lognormal(eta, 0.4)}, "y", {"sigma": 0.4}
        case "beta":
            return {"y": rng.beta(20 * expit(eta), 20 * expit(-eta))}, "y", {"phi": 20}
        case "weibull":
            life, seen = mean * rng.weibull(1.7, size), rng.exponential(3, size)
            return {"y": np.minimum(life, seen), "c": 1 * (seen < life)}, "y | cens(c)", {"shape": 1.7}


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.fixture
def predictors(rng):
    x, f = rng.normal(100, 40, ROWS), rng.choice(["a", "b"], ROWS)
    return {"x": x, "f": f}, -1.5 + 0.02 * x - 0.8 * (f == "b")


@pytest.mark.parametrize("family", [each for each in FAMILIES if each not in ("cumulative", "categorical")])
def test_a_family_recovers_what_its_data_were_simulated_from(family, rng, predictors):
    (columns, eta), shift = predictors, rng.uniform(0, 1, ROWS)
    response, left, others = simulated(family, rng, eta + shift)
    write_table(columns | response | {"shift": shift})
    written(f"{left} ~ x + f + offset(shift)", family)
    assert_recovers(fitted(), COEFFICIENTS | others)


def test_cumulative_recovers_its_cutpoints_in_the_stated_order(rng, predictors):
    columns, eta = predictors
    level = np.digitize(eta + 1.5 + rng.logistic(size=ROWS), [1, 2, 3.5])
    write_table(columns | {"y": np.array(["poor", "fair", "good", "best"])[level]})
    written("ordered(y, levels = c('poor', 'fair', 'good', 'best')) ~ x + f")
    assert_recovers(fitted(), {"cutpoints[0]": 1, "cutpoints[1]": 2, "cutpoints[2]": 3.5, "b_x": 0.02, "b_f[b]": -0.8})


def test_categorical_recovers_each_level_against_the_first(rng, predictors):
    columns, eta = predictors
    shares = softmax(np.column_stack([0 * eta, 2 * eta, -2 * eta]), axis=1)
    write_table(columns | {"y": 5 + (shares.cumsum(axis=1) < rng.random(ROWS)[:, None]).sum(axis=1)})
    written("y ~ x + f", "categorical")
    truth = {"Intercept[6]": -3, "Intercept[7]": 3, "b_x[6]": 0.04, "b_x[7]": -0.04, "b_f[b,6]": -1.6, "b_f[b,7]": 1.6}
    assert_recovers(fitted(), truth)


def test_the_sleep_study_agrees_with_lme4():
    """The REML fit of lme4, which Bates and others (2015) publish. With 18 subjects, the sds lie a little above."""
    written("Reaction ~ Days + (Days | Subject)", data=SLEEP)
    found = fitted()
    for name, estimate, error in (("Intercept", 251.405, 6.825), ("b_Days", 10.467, 1.546)):
        assert found[name]["mean"] == pytest.approx(estimate, abs=0.05 * error)
        assert found[name]["sd"] == pytest.approx(error, rel=0.15)
    spreads = {"sd_Subject[Intercept]": 24.74, "sd_Subject[Days]": 5.92, "cor_Subject[Days,Intercept]": 0.07}
    for name, estimate in (
        spreads | {"sigma": 25.59, "r_Subject[308,Days]": 9.2, "r_Subject[309,Intercept]": -40.4}
    ).items():
        assert abs(found[name]["median"] - estimate) < 0.35 * found[name]["sd"], name


@pytest.mark.parametrize("intercept", ["", "0 + "])
def test_the_priors_leave_least_squares_alone_whatever_the_units_and_origins(intercept, rng):
    year, tiny, f = rng.uniform(1995, 2005, 200), rng.normal(0, 1e-9, 200), rng.choice(["a", "b"], 200)
    t, b = year - 2000, f == "b"
    y = 1e6 + 30 * t * b + 8 * t**2 + 5e10 * tiny + rng.normal(0, 50, 200)
    write_table({"y": y, "year": year, "tiny": tiny, "f": f})
    written(f"y ~ {intercept}f * year + I(year^2) + tiny")
    found = fitted()
    centred = np.column_stack([1 + 0 * t, b, t, t * b, t**2, tiny * 1e9])
    estimates, squares = np.linalg.lstsq(centred, y)[:2]
    covariance = np.linalg.inv(centred.T @ centred) * squares[0] / (200 - 6)
    at_zero = {"b_year": [0, 0, 1, 0, -4000, 0], "b_year_2": [0, 0, 0, 0, 1, 0], "b_tiny": [0, 0, 0, 0, 0, 1e9]}
    first = np.array([1, 0, -2000, 0, 4e6, 0])
    at_zero |= {
        "b_f[a]" if intercept else "Intercept": first,
        "b_f[b]": first * bool(intercept) + [0, 1, 0, -2000, 0, 0],
    }
    for name, weights in at_zero.items():
        error = np.sqrt(weights @ covariance @ weights)
        assert found[name]["mean"] == pytest.approx(weights @ estimates, abs=0.1 * error), name
        assert found[name]["sd"] == pytest.approx(error, rel=0.05), name


def test_a_mixed_model_of_large_amounts_converges_with_a_timestamp_as_its_predictor(rng):
    u, g = rng.normal(size=600), np.arange(600) % 40
    write_table({"y": rng.gamma(3, np.exp(9 + 0.5 * u + rng.normal(0, 0.7, 40)[g])), "at": 1.7e9 + 1000 * u, "g": g})
    written("y ~ at + (1 | g)", "gamma")
    assert "\ninit: " in Path("fit.yaml").read_text()
    assert_recovers(fitted(), {"b_at": 5e-4, "sd_g": 0.7})


def test_new_rows_keep_the_constants_of_the_fit_and_new_groups_get_new_effects(rng):
    x, z, w, g = rng.uniform(0, 10, 400), rng.normal(5, 2, 400), rng.uniform(0, 3, 400), np.arange(400) % 40
    effects = rng.normal(0, 2, 40)

    def curve(x, z, w):
        return (x - 4) ** 2 + 3 * z + w**3

    write_table({"y": curve(x, z, w) + effects[g] + rng.normal(0, 0.05, 400), "x": x, "z": z, "w": w, "g": g})
    written("y ~ poly(x, 2) + scale(z) + bs(w, df = 4) + (1 | g)")
    new = {"x": np.array([9.0, 9.5]), "z": np.array([8.0, 9.0]), "w": np.array([2.5, 2.9])}
    y = (
        mhcli.predict(mhcli.run("fit.yaml"), data=write_table(new | {"g": [7, 99]}, "new.csv"))
        .draws["y"]
        .reshape(-1, 2)
    )
    assert y.mean(axis=0) == pytest.approx(curve(**new) + np.array([effects[7], effects.mean()]), abs=0.1)
    assert y.std(axis=0) == pytest.approx([0.05, effects.std()], rel=0.2)


def test_without_an_intercept_the_noise_may_be_as_large_as_the_response(rng):
    x, y = rng.normal(size=200), rng.normal(1000, 1, 200)
    write_table({"x": x, "y": y})
    written("y ~ 0 + x")
    assert_recovers(fitted(), {"sigma": 1000})
