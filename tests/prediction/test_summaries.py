"""What the fit computed from its rows keeps its meaning on new ones, held to the same formula in NumPy."""

import numpy as np
import pytest
from scipy.special import logsumexp

from mhcli.errors import InputError
from tests.prediction.fits import Fitted, assert_normal

X, G = np.array([1.0, 2.5, 6.0, 3.0, 4.5, 0.5, 8.0]), np.array(list("BDBDDBD"))
Y, W = np.array([0.5, 1.0, 4.0, 2.0, 3.5, 0.2, 6.0]), np.array([1.0, 3, 2, 1, 5, 2, 4])
DATA = {"x": X, "g": G, "y": Y, "w": W, "N": 7}
B = 2.0


def kernel(a, b):
    return np.exp(-np.square(np.subtract.outer(a, b)))


def mean_of(mean, *more):
    return [f"y ~ normal({mean}, 1e-9)", *more]


def looped(mean):
    return [f"y[i] ~ normal({mean}, 1e-9) for i in range(N)"]


KERNEL = "_K = exp(-(x[:, None] - x)**2)"
# The statements, and the mean at a row with these x and g.
MODELS = [
    (mean_of("x - sum(x) / len(x)"), lambda x, g: x - X.mean()),
    (mean_of("x - x[0]"), lambda x, g: x - X[0]),
    (mean_of("x - x[-1] + x[N - 2]"), lambda x, g: x - X[-1] + X[-2]),
    (mean_of("x - mean(x[-3:]) + max(x[1:])"), lambda x, g: x - X[-3:].mean() + X.max()),
    (mean_of("x / cumsum(x)[-1] + prod(x) + logsumexp(x)"), lambda x, g: x / X.sum() + X.prod() + logsumexp(X)),
    (mean_of("x / sqrt(x @ x)"), lambda x, g: x / np.linalg.norm(X)),
    (mean_of("x - sum(w * x) / sum(w)"), lambda x, g: x - np.average(X, weights=W)),
    (mean_of("x - sum(v for v in x) / sum(1 for v in x)"), lambda x, g: x - X.mean()),
    (mean_of("x - mean([x[j]**2 for j in range(N)])"), lambda x, g: x - np.mean(X**2)),
    (mean_of("x**b - mean(x**b)"), lambda x, g: x**B - np.mean(X**B)),
    (mean_of("x + std(y) + y @ x + mean(x[y > 1])"), lambda x, g: x + Y.std() + Y @ X + X[Y > 1].mean()),
    (mean_of("softmax(b * x)"), lambda x, g: np.exp(B * x - logsumexp(B * X))),
    (
        mean_of("z * ones(n)", "n = len(x)", "m = sum(x) / n", "z = (x - m) / sqrt(sum((x - m)**2) / (n - 1))"),
        lambda x, g: (x - X.mean()) / X.std(ddof=1),
    ),
    (looped("x[i] - sum(x) / N"), lambda x, g: x - X.mean()),
    (
        mean_of("x - s[-1]", "s[0] = x[0]", "s[t] = s[t - 1] + b * x[t] for t in range(1, N)"),
        lambda x, g: x - X[0] - B * X[1:].sum(),
    ),
    (
        mean_of("(_X - mean(_X, axis=0)) @ [1, b]", "_X = column_stack([x, x**2])"),
        lambda x, g: x - X.mean() + B * (x**2 - np.mean(X**2)),
    ),
    (
        mean_of("_X @ solve(_X.T @ _X, _X.T @ w)", "_X = column_stack([ones(N), x])"),
        lambda x, g: np.polyval(np.polyfit(X, W, 1), x),
    ),
    (mean_of("x - m[g]", "m[k] = mean(x[g == k]) for k in levels(g)"), lambda x, g: x - X[g == G].mean()),
    (
        mean_of("x / n[g]", "n[k] = len(x[g == k]) + sum(g == k) for k in levels(g)"),
        lambda x, g: x / 2 / (g == G).sum(),
    ),
    (
        mean_of("x - m[g]", "m[k] = max(b * x[j] for j in range(N) if g[j] == k) for k in levels(g)"),
        lambda x, g: x - B * X[g == G].max(),
    ),
    (["y[g == k] ~ normal(x[g == k] - mean(x[g == k]), 1e-9) for k in levels(g)"], lambda x, g: x - X[g == G].mean()),
    (looped("x[i] - mean(x[g == g[i]])"), lambda x, g: x - X[g == G].mean()),
    (looped("x[i] / len(x[g == g[i]]) + max(b * x[g == g[i]])"), lambda x, g: x / (g == G).sum() + B * X[g == G].max()),
    (looped("sum(x[j] for j in range(N) if g[j] == g[i])"), lambda x, g: X[g == G].sum()),
    (looped("mean(x <= x[i])"), lambda x, g: np.mean(x >= X)),
    (mean_of("_S @ x / sum(_S, axis=1)", "_S = g[:, None] == g"), lambda x, g: X[g == G].mean()),
    (mean_of("_K @ (b * w)", KERNEL), lambda x, g: kernel(x, X) @ (B * W)),
    (
        mean_of("_K @ solve(_K + eye(N), w)", KERNEL),
        lambda x, g: kernel(x, X) @ np.linalg.solve(kernel(X, X) + np.eye(7), W),
    ),
    ([*looped("_K[i] @ w"), KERNEL], lambda x, g: kernel(x, X) @ W),
]


def fitted(target, data=DATA, **parameters):
    return Fitted(["b ~ normal(0, 1)", *target], data, b=B, **parameters)


def assert_means(found, expected):
    np.testing.assert_allclose(found["y"], np.broadcast_to(expected, found["y"].shape), rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize(("target", "mean"), MODELS, ids=[target[0] for target, _ in MODELS])
def test_new_rows_alone_or_together_and_the_fits_own_in_any_order(target, mean):
    fit, x, g = fitted(target), np.array([10.0, -2.0, 3.3]), np.array(list("DBD"))
    for rows in ([0], [2, 1, 0]):
        found = fit.predict(x=x[rows], g=g[rows], w=np.ones(len(rows)))
        assert_means(found, [mean(*row) for row in zip(x[rows], g[rows], strict=True)])
    replicates = fit.predict()["y"][0]
    np.testing.assert_allclose(replicates, [mean(*row) for row in zip(X, G, strict=True)], atol=1e-7)
    for rows in ([4], [3, 0, 6, 5, 1, 2, 4]):
        assert_means(fit.predict(x=X[rows], g=G[rows], w=W[rows], y=Y[rows]), replicates[rows])
    assert_means(fit.predict(x=X[[5, 5]], g=G[[5, 5]], w=W[[5, 5]]), replicates[[5, 5]])


def test_a_mean_takes_in_each_draw_of_an_imputed_value():
    draws = np.tile(X, (4, 1))
    draws[:, 3] = [0, 7, 14, 21]
    gapped = [*X[:3], None, *X[4:]]
    fit = fitted(mean_of("b * (x - mean(x))", "x ~ normal(4, 3)"), {"x": gapped, "y": Y}, x=draws)
    assert_means(fit.predict(x=[10.0]), B * (10 - draws.mean(axis=1, keepdims=True)))
    own = fit.predict(x=np.array(gapped, float), y=Y)
    assert_means(own, B * (draws - draws.mean(axis=1, keepdims=True)))


def test_a_column_that_only_a_summary_reads_is_not_needed():
    assert_means(fitted(mean_of("x - sum(w * x) / sum(w)")).predict(x=[9.0]), 9 - np.average(X, weights=W))


def test_a_count_of_the_rows_in_the_new_data_is_not_the_fits_divisor():
    assert_means(fitted(looped("x[i] - sum(x) / N")).predict(x=[9.0, 1.0], N=2), np.array([9, 1]) - X.mean())


def test_a_new_group_has_its_own_mean_and_leaves_the_others_theirs():
    fit = fitted(mean_of("x - m[g]", "m[k] = mean(x[g == k]) for k in levels(g)"))
    assert_means(fit.predict(x=[10.0, 1.0, 20.0], g=["C", "D", "C"]), [-5, 1 - X[G == "D"].mean(), 5])


def test_the_first_and_last_values_of_groups_that_were_of_one_size():
    target = mean_of("x - span[g]", "span[k] = x[g == k][-1] - x[g == k][0] for k in levels(g)")
    fit = fitted(target, {"x": X[:6], "g": list("BDBDBD"), "y": Y[:6]})
    assert_means(fit.predict(x=[10.0], g=["D"]), 12)


def test_a_group_mean_of_timestamps():
    fit = fitted(looped("x[i] - mean(x[g == g[i]])"), DATA | {"x": 1.7e12 + X})
    assert_means(fit.predict(x=[1.7e12 + 10], g=["D"]), 5.5)


def test_a_count_follows_the_rows_of_a_computed_left_side():
    found = fitted(["log(y[i]) ~ normal(x[i] - mean(log(y)), 1e-9) for i in range(N) if w[i] > 1"]).predict(
        x=[10.0, 3.0], w=[2, 1]
    )
    np.testing.assert_allclose(found["log(y[i])"], np.full((4, 1), 10 - np.log(Y).mean()))


def test_effects_are_centred_on_the_groups_of_the_fit():
    target = mean_of("a[g]", "z[k] ~ normal(0, 1) for k in levels(g)", "a = z - sum(z) / len(z)")
    y = fitted(target, count=4000, z=[1, 5]).predict(g=["A", "D"])["y"]
    assert_normal(y[:, 0], -3, 1)
    np.testing.assert_allclose(y[:, 1], 2, atol=1e-7)


def test_row_effects_are_kept_for_the_fits_own_rows_and_centred_by_them():
    fit = fitted(mean_of("x + u - mean(u)", "u ~ normal(0, 1, shape=N)"), count=4000, u=W)
    assert_means(fit.predict(x=X[[4, 1]], y=Y[[4, 1]]), (X + W - W.mean())[[4, 1]])
    assert_normal(fit.predict(x=X[[4, 1]])["y"][:, 0], X[4] - W.mean(), 1)


def test_other_data_is_replaced_but_its_summaries_stay():
    data = {"t": [1.0, 2.0, 6.0], "dose": 1.0, "y": np.ones((2, 3))}
    fit = fitted(mean_of("dose * (t - t[0] + sum(t) / len(t))"), data)
    assert_means(fit.predict(t=[5.0, 6.0, 7.0], dose=2.0), [14, 16, 18])


def test_a_computed_left_side_keeps_the_fits_scale():
    fit = fitted(["z = (y - sum(y) / N) / std(y)", "z ~ normal(b * x, 1e-9)", "back = mean(y) + std(y) * b * x"])
    found = fit.predict(x=[3.0])
    np.testing.assert_allclose(found["z"], 6)
    np.testing.assert_allclose(found["back"], Y.mean() + Y.std() * 6)


def test_a_definition_on_a_response_that_is_not_given_is_not_shown():
    found = fitted(["log(y) ~ normal(m, 1)", "m = b * x", "residual = log(y) - m"]).predict(x=[3.0])
    assert found.keys() == {"log(y)", "y", "m"}


@pytest.mark.parametrize(
    ("target", "g", "cause"),
    [
        (mean_of("x[::-1]"), "BD", r"'x\[::-1\]' would change"),
        (mean_of("solve(_K + eye(N), x)", KERNEL), "BD", "'solve.*' would change"),
        (["h = len(x) // 2", "y[:h] ~ normal(x[:h], 1)", "y[h:] ~ normal(b, 1)"], "BD", "would change"),
        (looped("x[i] - mean(x[g == g[i]])"), "BZ", "in a new group"),
        (mean_of("(eye(N) - 1 / N) @ x"), "BD", "treats a row's own term or its place specially"),
        (looped("sum(x < x[i])"), "BD", "could take in the new rows"),
        (["y[i] ~ normal(x[i], 1) for i in range(7)"], "BD", "no statement is about the new rows"),
    ],
)
def test_what_has_no_one_meaning_is_refused(target, g, cause):
    with pytest.raises(InputError, match=cause):
        fitted(target).predict(x=[10.0, 11.0], g=list(g))


FUNCTIONS = """
import numpy as np

def solved(b, times):
    assert (np.diff(times) > 0).all()
    return np.exp(-b * times / 10)

def quartiles(x):
    return np.quantile(x, [0.25, 0.75])

def running(b, x):
    return b * np.cumsum(x)

def scaled(x):
    return x / x.max()
"""


def calling(mean, folder):
    (folder / "f.py").write_text(FUNCTIONS)
    functions = {name: f"{folder}/f.py:{name}" for name in ("solved", "quartiles", "running", "scaled")}
    return fitted(mean_of(mean), {"x": np.sort(X), "y": Y}, functions=functions)


@pytest.mark.parametrize(
    ("mean", "expected"),
    [
        ("solved(b, x - x[0])", np.exp(-B * np.array([1.5, 8.5]) / 10)),
        ("x - quartiles(x)[1]", np.array([2, 9]) - np.quantile(X, 0.75)),
        ("running(b, x)", B * (X.sum() + np.array([2, 11]))),
    ],
)
def test_a_function_of_the_users_is_told_by_what_it_does(tmp_path, mean, expected):
    assert_means(calling(mean, tmp_path).predict(x=[2.0, 9.0]), expected)


def test_a_summary_inside_a_function_of_the_users_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"'scaled\(x\)' would change"):
        calling("scaled(x)", tmp_path).predict(x=[2.0, 9.0])


def test_names_that_differ_only_in_case_are_kept_apart():
    assert_means(fitted(looped("n[i]"), {"n": X, "N": 7, "y": Y}).predict(n=[3.0, 4.0]), [3, 4])


def test_shares_of_groups_keep_the_fits_divisor():
    fit = fitted(mean_of("share[g]", "z[k] ~ normal(0, 1) for k in levels(g)", "share = softmax(z)"), z=[1, 2])
    np.testing.assert_allclose(fit.predict(g=["D", "A"])["y"][:, 0], 1 / (1 + np.exp(-1)), atol=1e-7)
