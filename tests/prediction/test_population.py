"""Which parameters are group effects, and predictions with those at their prior's centre."""

import numpy as np
import pytest

from mhcli.draws import Draws
from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.prediction.groups import group_effects, non_centred
from mhcli.prediction.predictive import fit_of, posterior_predictive
from mhcli.spec import load_data, load_spec
from tests.prediction.fits import assert_normal

RNG = np.random.default_rng(3)
DATA = {
    "x": RNG.uniform(0.1, 2.9, 24),
    "g": np.tile(list("abcd"), 6),
    "h": np.repeat(list("pqr"), 8),
    "j": np.tile(np.arange(6), 4),
    "school": [0, 0, 0, 1, 1, 1],
    "w": [0.5, 1, 2, 3, 1, 0],
    "y": RNG.normal(size=24),
}
COMMON = "a ~ normal(0, 9); b ~ normal(0, 9); s ~ half_normal(1); t ~ half_normal(1)"
BY_G = "for k in levels(g)"


class Run:
    """Draws that are arbitrary, and that no part of a prediction could match by chance."""

    def __init__(self, target, count=5, data=DATA):
        listed = {key: np.asarray(value).tolist() for key, value in data.items()}
        self.model = Model(load_spec({"target": f"{COMMON}; {target}".split("; "), "data": listed}))
        own = {name: each for name, each in self.model.variables.items() if each.role == "parameter"}
        self.values = {name: RNG.uniform(0.3, 0.9, (count, *each.shape)) for name, each in own.items()}
        if "R" in own:
            self.values["R"] = np.where(np.eye(2, dtype=bool), 1, self.values["R"][:, :1, 1:])
        self.draws = Draws({name: array[None] for name, array in self.values.items()})

    def predict(self, **columns):
        new = load_data([columns]) if columns else None
        found = posterior_predictive(self.model, self.draws, "fit", 1, new=new, population=True, named={"m"})
        self.notes = " ".join(found.notes)
        return {name: array[0] for name, array in found.draws.variables.items()}


# Each with its group effects. At their centres, m is a + b * x.
LINES = [
    (f"u[k] ~ normal(0, t) {BY_G}; m = a + b * x + u[g]", "u"),
    (f"u[k] ~ normal(a, t) {BY_G}; m = u[g] + b * x", "u"),
    (f"u[k] ~ normal(a, 1) {BY_G}; m = u[g] + b * x", "u"),
    (f"u[k] ~ student_t(3, a, t) {BY_G}; v[k] ~ cauchy(b, t) {BY_G}; m = u[g] + v[g] * x", "u v"),
    (f"z[k] ~ normal(0, 1) {BY_G}; m = a + b * x + t * z[g]", "z"),
    (f"z[k] ~ normal(0, 1) {BY_G}; u = a + t * z; m = u[g] + b * x", "z"),
    (f"z[k] ~ normal(0, 1) {BY_G}; u[k] = a + z[k] / sqrt(t) {BY_G}; m = u[g] + b * x", "z"),
    (f"z[k] ~ normal(0, 1) {BY_G}; m = a + b * x + exp(t) * x * z[g]", "z"),
    (f"R ~ lkj(2, 1); u[k] ~ mvnormal([a, b], t * R) {BY_G}; m = u[g, 0] + u[g, 1] * x", "u"),
    (
        "R ~ lkj(2, 1); sd ~ half_normal([1, 1]); z ~ normal(0, 1, shape=(6, 2)); u = z @ (diag(sd) @ cholesky(R)).T; "
        "m = a + u[j, 0] + (b + u[j, 1]) * x",
        "z",
    ),
    (f"u[k] ~ normal(0, t) {BY_G}; v[k] ~ normal(0, t) for k in levels(h); m = a + b * x + u[g] + v[h]", "u v"),
    (f"u[k, l] ~ normal(0, t) {BY_G} for l in levels(h); m = a + b * x + u[g, h]", "u"),
    ("v ~ normal(a, t, shape=2); u ~ normal(v[school], t); m = u[j] + b * x", "v u"),
    ("u ~ normal(0, t, shape=6); m[i] = a + b * x[i] + u[j[i]] for i in range(len(x))", "u"),
    ("u ~ normal(0, t, shape=6); v = u - mean(u); m = a + b * x + v[j]", "u"),
    ("u ~ normal(0, t, shape=6, sum_to_zero=True); m = a + b * x + u[j]", "u"),
    ("u ~ icar(arange(5), arange(5) + 1, 1); m = a + b * x + t * u[j]", "u"),
    (f"u[k] ~ lognormal(log(b), t) {BY_G}; m = a + u[g] * x", "u"),
    (f"u[k] ~ gamma(t, t) {BY_G}; m = (a + b * x) * u[g]", "u"),
    (f"u[k] ~ normal(0, t) {BY_G}; e ~ normal(a + b * x + u[g], t); m = 1 * e", "u e"),
    ("z ~ normal(0, 1, shape=len(x)); m = a + b * x + t * z", "z"),
]


@pytest.mark.parametrize(("target", "effects"), LINES)
def test_group_effects_stand_at_their_centre_and_need_no_column(target, effects):
    run = Run(f"{target}; y ~ normal(m, s)")
    a, b = run.values["a"][:, None], run.values["b"][:, None]
    np.testing.assert_allclose(run.predict(x=[1.5, 4])["m"], a + b * [1.5, 4])
    assert run.notes == f"Group effects that stand at their prior's centre: {effects.replace(' ', ', ')}."
    np.testing.assert_allclose(run.predict()["m"], a + b * DATA["x"])


@pytest.mark.parametrize(
    "target",
    [
        f"u[k] ~ normal(0, 1) {BY_G}; m = a + u[g]",
        f"u[k] ~ normal(0, 10 * s) {BY_G}; m = u[g]",
        f"u[k] ~ normal(3 - a - 2 * b, 5) {BY_G}; m = u[g] + b * x + a * x**2",
        f"u[k] ~ normal(0, 1) {BY_G}; m = u[g] * exp(-t * x)",
        f"u[k] ~ normal(0, 1) {BY_G}; m = u[g] * x / (t + x)",
        f"u[k] ~ normal(0, 1) {BY_G}; m = u[g] * (x > t)",
        f"u[k] ~ normal(0, 1) {BY_G}; c ~ normal(0, 1, shape=3); m = u[g] * (bspline(x, 3, 2) @ c)",
        f"u[k] ~ normal(0, 1) {BY_G}; m = a + t * log(u[g])",
        "u ~ normal(0, t, shape=5); m = bspline(x, 5) @ u",
        "u ~ normal(0, 1, shape=5); m = t * bspline(x, 5) @ u",
        "u ~ normal(0, t, shape=4); m = interp(x, [0, 1, 2, 3], u)",
        "u ~ normal(0, t, shape=2); m = u[0] + u[1] * x",
        "u[0] ~ normal(0, 1); u[k] ~ normal(u[k - 1], t) for k in range(1, 6); m = u[j]",
        "u ~ normal(0, 1, shape=6); m = (t * cumsum(u))[j]",
        "u ~ mvnormal(0, t * exp(-abs(x[:, None] - x))); m = a + u",
        "u ~ normal(0, 1, shape=len(x)); m = t * cholesky(exp(-abs(x[:, None] - x))) @ u",
    ],
)
def test_fixed_factors_curves_and_series_are_no_group_effects(target):
    run = Run(f"{target}; y ~ normal(m, s)")
    assert group_effects(fit_of(run.model, run.draws, "fit")) == {}


def test_a_series_may_be_non_centred_too():
    run = Run("z ~ normal(0, 1, shape=6); c ~ normal(0, 1, shape=2); y ~ normal(c[0] + c[1] * x + t * cumsum(z)[j], s)")
    assert non_centred(fit_of(run.model, run.draws, "fit")) == {"z"}
    factor = "cholesky(t * exp(-abs(x[:, None] - x) / b) + 1e-8 * eye(len(x)))"
    run = Run(f"z ~ normal(0, 1, shape=len(x)); y ~ normal(a + {factor} @ z, s)")
    assert non_centred(fit_of(run.model, run.draws, "fit")) == {"z"}


def test_a_fixed_factor_stays_and_the_noise_is_the_responses_own():
    run = Run(
        f"f[k] ~ normal(0, 1) for k in levels(h); z[k] ~ normal(0, 1) {BY_G}; y ~ normal(f[h] + t * z[g], s)", 4000
    )
    for columns in ({}, {"g": ["a", "new"]}):
        drawn = run.predict(h=["q", "r"], **columns)["y"]
        for each in ((drawn - run.values["f"][:, 1:]) / run.values["s"][:, None]).T:
            assert_normal(each, 0, 1)
        assert "drawn from the prior" not in run.notes
    with pytest.raises(InputError, match="it lacks 'h'"):
        run.predict(g=["a"])


def test_a_centre_that_differs_by_group_still_needs_the_group():
    run = Run("u ~ normal(a + b * w, t); m = u[j] + x; y ~ normal(m, s)")
    a, b = run.values["a"][:, None], run.values["b"][:, None]
    np.testing.assert_allclose(run.predict(x=[1, 2], j=[3, 0])["m"], a + b * [3, 0.5] + [1, 2])
    with pytest.raises(InputError, match="it lacks 'j'"):
        run.predict(x=[1.0])


def test_a_group_that_a_fixed_effect_reads_too_is_needed():
    run = Run(f"u[k] ~ normal(0, t) {BY_G}; y ~ normal(u[g] + b * x * (g == 'a'), s)")
    with pytest.raises(InputError, match="it lacks 'g'"):
        run.predict(x=[1.0])
