"""K-fold cross-validation against closed forms, and stacking against ArviZ and SciPy."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import mhcli as api
from mhcli.comparison.comparison import compare
from mhcli.comparison.folds import make_folds
from mhcli.comparison.kfold import _Scorer
from mhcli.comparison.refitting import HeldOut
from mhcli.comparison.stacking import stacking_weights
from mhcli.draws import Draws
from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.running.listener import Listener
from mhcli.spec import load_spec
from tests.cli.shell import Shell, write_fit

GENERATOR = np.random.default_rng(8)
G = np.repeat([3, 1, 4, 2, 6, 5], 3)
Y = 1 + GENERATOR.normal(0, 2, 7)[G] + GENERATOR.normal(0, 0.5, len(G))
SAME = G[:, None] == G
POOLED = ["m ~ normal(0, 3)", "y ~ normal(m, 2)"]
GROUPED = ["m ~ normal(0, 3)", "a[k] ~ normal(m, 2) for k in levels(g)", "y ~ normal(a[g], 0.5)"]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


def run(target, keys=None, **data):
    return api.run({"target": target, "data": data or {"y": Y, "g": G}, "seed": 1, "draws": 1000, **(keys or {})})


def exact_terms(covariance, folds):
    """Each of jointly normal values, given those of the other folds."""
    terms = np.empty(len(Y))
    for i in range(len(Y)):
        seen = folds != folds[i]
        slopes = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, i])
        terms[i] = stats.norm(slopes @ Y[seen], np.sqrt(covariance[i, i] - slopes @ covariance[seen, i])).logpdf(Y[i])
    return terms


def assert_exact(found, name, expected):
    (row,) = (each for each in found.models if each["file"] == name)
    assert abs(row["elpd_kfold"] - expected.sum()) < 4 * row["mcse_kfold"] < 0.4
    np.testing.assert_allclose(found.pointwise[name]["kfold"], expected, atol=0.1)
    return row


@pytest.mark.parametrize("group", [None, "g"])
def test_normal_and_hierarchical_normal_models(group):
    # The pooled model has no g, and takes the observations in another order.
    pooled = run([POOLED[0], "y[7:] ~ normal(m, 2)", "y[i] ~ normal(m, 2) for i in range(7)"])
    found = compare({"pooled": pooled, "grouped": run(GROUPED)}, Listener(), kfold=3, group=group, evidence=False)
    folds = found.pointwise["pooled"]["fold"]
    assert np.array_equal(folds, found.pointwise["grouped"]["fold"]) and np.bincount(folds).tolist() == [0, 6, 6, 6]
    assert (folds[:, None] == folds)[SAME].all() == bool(group)
    exact = {"pooled": exact_terms(9 + 4 * np.eye(len(Y)), folds)}
    exact["grouped"] = exact_terms(9 + 4 * SAME + 0.25 * np.eye(len(Y)), folds)
    for name, expected in exact.items():
        assert not assert_exact(found, name, expected)["unconverged_folds"]
    best, other = found.models
    differences = exact[other["file"]] - exact[best["file"]]
    units = differences.reshape(-1, 3).sum(axis=1) if group else differences
    assert best["kfold_diff"] == 0 and other["kfold_diff"] == pytest.approx(differences.sum(), abs=0.3)
    assert other["se_kfold_diff"] == pytest.approx(np.sqrt(len(units) * units.var()), abs=0.1)
    terms = np.column_stack([found.pointwise[each["file"]]["kfold"] for each in found.models])
    assert [each["stacking_weight"] for each in found.models] == stacking_weights(terms).tolist()
    assert f"By 3-fold cross-validation{' over g' * bool(group)}, {best['file']} leads" in repr(found)


def test_a_sharp_effect_of_each_row_is_integrated_out():
    draws = run(["m ~ normal(0, 3)", "z ~ normal(0, 1, shape=len(y))", "_e = m + 2 * z", "y ~ normal(_e, 0.05)"])
    found = compare({"rows": draws}, Listener(), kfold=2, evidence=False)
    expected = exact_terms(9 + 4.0025 * np.eye(len(Y)), found.pointwise["rows"]["fold"])
    assert assert_exact(found, "rows", expected)["elpd_loo"] > expected.sum() + 20
    assert "Go by elpd_kfold" in found.notes[0]


def test_a_tilted_refit_is_weighted_back():
    found = compare({"t": run(POOLED, {"log_tilt": "m"})}, Listener(), kfold=2, evidence=False)
    assert_exact(found, "t", exact_terms(9 + 4 * np.eye(len(Y)), found.pointwise["t"]["fold"]))


def test_censored_rows_and_missing_ones():
    t, alive = np.array([0.4, 2, 1.1, np.nan, 3, 0.2, 0.9]), np.array([0, 1, 0, 0, 1, 0, 0])
    draws = run(["r ~ gamma(2, 1)", "t ~ censored(exponential(r), right_if=alive == 1)"], t=t, alive=alive)
    found = compare({"c": draws}, Listener(), kfold=2, evidence=False)
    folds, t, died = found.pointwise["c"]["fold"], np.delete(t, 3), 1 - np.delete(alive, 3)
    laws = [stats.lomax(2 + died[folds != k].sum(), scale=1 + t[folds != k].sum()) for k in folds]
    assert_exact(
        found, "c", np.array([(law.logpdf if d else law.logsf)(x) for law, x, d in zip(laws, t, died, strict=True)])
    )


def test_a_value_that_rules_parameters_out_is_truly_left_out():
    y = np.array([1, 2, 2.5, 3])
    found = compare(
        {"u": run(["top ~ pareto(0.5, 2)", "y ~ uniform(0, top)"], y=y)}, Listener(), kfold=2, evidence=False
    )
    folds = found.pointwise["u"]["fold"]
    ends = np.array([y[folds != k].max() for k in folds])
    assert_exact(found, "u", np.log(4 / 5 * ends**4 / np.maximum(ends, y) ** 5))


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    """Of counts with an effect each, at draws of the mean that are autocorrelated, against quadrature."""
    y = np.array([0, 3, 40])
    model = Model(
        load_spec(
            {"target": ["m ~ normal(1, 0.5)", "e ~ normal(m, 1, shape=3)", "y ~ poisson_log(e)"], "data": {"y": y}}
        )
    )
    exact = sum(
        np.log(
            integrate.quad(
                lambda e, k=k: stats.poisson.pmf(k, np.exp(e)) * stats.norm.pdf(e, 1, 1.25**0.5), -8, 8, points=[3.7]
            )[0]
        )
        for k in y
    )
    scores = []
    for generator in map(np.random.default_rng, range(30)):
        draws = Draws({"m": np.repeat(generator.normal(1, 0.5, (4, 250)), 4, axis=1)})
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("mhcli.comparison.kfold._MOST_POINTS", 2**16)
            terms, _, variance = _Scorer(model, draws, model.variables["e"].free, generator, "fit").score(np.arange(3))
        scores.append((terms.sum() - exact) / np.sqrt(variance))
    assert abs(np.mean(scores)) < 4 / np.sqrt(30) and 0.6 < np.std(scores) < 1.5


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (["a ~ normal(0, 1, shape=2)", "b ~ normal(a[g], 1)", "y ~ normal(b, 1)"], ["a[1]", "b[1]", "b[2]", "b[3]"]),
        (["a ~ normal(0, 1, shape=2, sum_to_zero=True)", "y ~ normal(a[g], 1)"], []),
        (["a ~ normal(0, 1, shape=2)", "require a[1] > a[0]", "y ~ normal(a[g], 1)"], []),
        (["a ~ normal(0, 1, shape=2)", "logp += -a[1]**4", "y ~ normal(a[g], 1)"], []),
        (["x[0] ~ normal(0, 1)", "x[t] ~ normal(x[t - 1], 1) for t in range(1, 4)", "y ~ normal(x[::-1], 1)"], []),
        (
            ["x[0] ~ normal(0, 1)", "x[t] ~ normal(x[t - 1], 1) for t in range(1, 4)", "y ~ normal(x, 1)"],
            ["x[1]", "x[2]", "x[3]"],
        ),
    ],
)
def test_only_what_nothing_else_tells_of_is_drawn_from_its_prior(target, expected):
    model = Model(load_spec({"target": target, "data": {"y": [1, 2, 3, 4], "g": [0, 0, 1, 1]}}))
    assert list(map(model.element_at, HeldOut(model, np.arange(4) > 0).unobserved())) == expected


def test_a_flat_prior_with_no_data_left_is_refused():
    model = Model(load_spec({"target": ["a ~ flat(shape=2)", "y ~ normal(a, 1)"], "data": {"y": [1, 2]}}))
    with pytest.raises(InputError, match=r"a\[1\], whose prior is flat"):
        HeldOut(model, np.array([False, True])).unobserved()


def test_folds_follow_from_the_seed():
    first, again, other = (make_folds(4, 30, None, seed).of_observation for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert sorted(np.bincount(first)) == [7, 7, 8, 8]


def test_the_command_reports_refits_that_fail_and_values_that_leak(mhcli):
    Path("d.csv").write_text("y,site\n" + "".join(f"{y},s{g}\n" for y, g in zip(Y, G, strict=True)))
    target = ["m ~ normal(mean(y), 3)", "y ~ normal(m, 2)"]
    Path("m.yaml").write_text(f"{{data: d.csv, target: {target}, seed: 1, draws: 30, chains: 2}}")
    mhcli("run", "m.yaml")
    found = mhcli.json("compare", "draws.npz", "--kfold", 2, "--group", "site", "--pointwise")
    assert found["models"][0]["unconverged_folds"] == 2 and "Without folds 1, 2" in found["warnings"][1]
    assert "reads 'y'" in mhcli.err and "K-fold score each term" in mhcli.err and found["warnings"][1] in mhcli.err
    assert len(set(zip(G, found["pointwise"]["draws.npz"]["fold"], strict=True))) == 6
    Path("d.csv").write_text("y,site\n" + "".join(f"{y},s{g}\n" for y, g in zip(Y[::-1], G, strict=True)))
    assert "none of the runs has" in mhcli.refusal("compare", "draws.npz", "--kfold", 2, "--group", "site")


@pytest.mark.parametrize(
    ("statements", "data", "arguments", "cause"),
    [
        (["y ~ normal(m, 1)"], {"y": [1, 2]}, ["--kfold", 3], "3 folds cannot be made of 2 observations"),
        (["y ~ mvnormal([m, m], eye(2))"], {"y": [1, 2]}, ["--kfold", 2], "one observation of each vector"),
        (["y ~ mvnormal([m, m], eye(2))"], {"y": [[1, None], [1, 2]]}, ["--kfold", 2], "partly missing"),
        (["y ~ normal(m, 1)", "y[0] ~ normal(m, 2)"], {"y": [1, 2]}, ["--kfold", 2], "observed twice"),
        (["y ~ normal(m * g, 1)"], {"y": [1, 2], "g": [1, 1]}, ["--kfold", 2, "--group", "g"], "of 1 group"),
        (
            ["y ~ normal(m * g[0], 1)"],
            {"y": [1, 2], "g": [1, 2, 3]},
            ["--kfold", 2, "--group", "g"],
            "one group for each",
        ),
        (["y ~ normal(m, 1)"], {"y": [1, 2]}, ["--group", "y"], "needs --kfold"),
    ],
)
def test_what_cannot_be_left_out_is_refused(mhcli, statements, data, arguments, cause):
    file = write_fit("fit.npz", ["m ~ normal(0, 1)", *statements], data, {"m": GENERATOR.normal(size=400)})
    assert cause in mhcli.refusal("compare", file, *arguments)


def test_unreliable_loo_points_to_kfold_and_names_stay_text(mhcli):
    noise = GENERATOR.normal(size=4000)
    files = [
        write_fit(f"{s}&.npz", ["m ~ normal(0, 9)", f"y ~ normal(m, {s})"], {"y": [0, 1, 30]}, {"m": 10 + noise})
        for s in (1, 2)
    ]
    assert "but LOO is unreliable here." in " ".join(mhcli("compare", *files, "--no-evidence").split())
    assert "--kfold" in mhcli.err and "prefer LOO" not in mhcli.err
    assert mhcli("compare", *files, "--no-evidence", "--format", "csv").split("\n")[0].endswith(",stacking_weight")
    html = compare({"<b>": api.draws.read_draws(files[:1])}, Listener(), evidence=False)._repr_html_()
    assert "&lt;b&gt;" in html and "<b>" not in html


@pytest.mark.parametrize("seed", range(20))
def test_no_mixture_scores_better_than_the_stacked_one(seed):
    generator = np.random.default_rng(seed)
    count, models = int(10 ** generator.uniform(0, 4)), generator.integers(2, 9)
    terms = (generator.normal(size=(count, models)) + generator.normal(size=models)) * 10 ** generator.uniform(-3, 2.5)
    weights = stacking_weights(terms)
    densities = special.softmax(terms, axis=1)
    # The score is concave, so its gradient bounds what any other weights could gain.
    assert (densities / (densities @ weights)[:, None]).sum(axis=0).max() - count < 1e-4
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore")
def test_stacking_weights_are_those_of_arviz_and_scipy():
    arviz = pytest.importorskip("arviz")
    y, means = GENERATOR.normal(0, 1.6, 200), GENERATOR.normal(0, 0.05, (4, 200, 1))
    fits = {
        str(m): arviz.from_dict({"m": means[..., 0]}, log_likelihood={"y": stats.norm(m + means).logpdf(y)})
        for m in (-1, 0.2, 1.5, 9)
    }
    terms = np.column_stack([arviz.loo(each, pointwise=True).loo_i for each in fits.values()])
    np.testing.assert_allclose(stacking_weights(terms), arviz.compare(fits)["weight"][list(fits)], atol=2e-3)
    best = optimize.minimize_scalar(lambda w: -np.log(np.exp(terms[:, :2]) @ [w, 1 - w]).sum(), bounds=(0, 1))
    np.testing.assert_allclose(stacking_weights(terms[:, [0, 1, 1]]), [best.x, *[(1 - best.x) / 2] * 2], atol=1e-4)
