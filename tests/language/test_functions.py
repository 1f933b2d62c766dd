"""The built-in functions against NumPy and SciPy, on data and on parameters."""

import numpy as np
import pytest
from scipy import interpolate, linalg, special, stats

from tests.distributions.test_densities import assert_values
from tests.model.harness import assert_density, build, values_of

rng = np.random.default_rng(5)
X, A = np.r_[rng.normal(size=20), 0.5, 1.5, -2.5, 0], rng.normal(size=(4, 4))


def test_elementwise():
    shares, wide = np.r_[X / 4, -1, 1], X * 10.0 ** rng.integers(-200, 200, len(X))
    cases = {
        "round(x)": np.round(X),
        "round(w)": np.round(wide),
        "round(x, 2)": np.round(X, 2),
        "round(1000 * x, -2)": np.round(1000 * X, -2),
        "ceil(x)": np.ceil(X),
        "log10(abs(w[:-1]))": np.log10(abs(wide[:-1])),
        "log_expit(400 * x)": special.log_expit(400 * X),
        "xlogy(x, abs(x))": special.xlogy(X, abs(X)),
        "arctan(w)": np.arctan(wide),
        "arctan2(x[:, None], x)": np.arctan2(X[:, None], X),
        "arctan2(inf * x[:2], inf * x[2:4])": np.arctan2(np.inf * X[:2], np.inf * X[2:4]),
        "arcsin(s)": np.arcsin(shares),
        "arccos(s)": np.arccos(shares),
        "arcsin(2 + s[0])": np.nan,
    }
    assert_values(list(cases), cases.values(), rtol=2e-15, atol=1e-300, x=X, s=shares, w=wide)


def test_arrays():
    knots = np.sort(X[:7])
    cases = {
        **{f"sort(x[:{n}])": np.sort(X[:n]) for n in (1, 2, 3, 8, 13, 24)},
        "sort(A, axis=0)": np.sort(A, axis=0),
        "sort(sqrt(x))": np.sort(np.where(X < 0, np.nan, abs(X) ** 0.5)),
        "[median(x), median(x[1:]), median(A), median(sqrt(x))]": [
            np.median(X),
            np.median(X[1:]),
            np.median(A),
            np.nan,
        ],
        "quantile(A, [0, 0.3, 1], axis=1)": np.quantile(A, [0, 0.3, 1], axis=1),
        "std(A, axis=0, ddof=1)": A.std(axis=0, ddof=1),
        "[std(x[:t], ddof=1) for t in range(2, 6)]": [X[:t].std(ddof=1) for t in range(2, 6)],
        "repeat(A, 2)": np.repeat(A, 2),
        "repeat(A, [1, 0, 2, 3], axis=0)": np.repeat(A, [1, 0, 2, 3], axis=0),
        "concatenate([A, A[:1]])": np.concatenate([A, A[:1]]),
        "concatenate([A, A[:, :1]], axis=-1)": np.concatenate([A, A[:, :1]], axis=-1),
        "concatenate([0, x])": np.r_[0, X],
        "concatenate(A)": np.concatenate(A),
        "interp(x, k, x[7:14])": np.interp(X, knots, X[7:14]),
        "interp(A, k[:1], [3])": np.interp(A, knots[:1], [3]),
        "kron(A, A[:2, :3])": np.kron(A, A[:2, :3]),
        "kron(x[:2], A)": np.kron(X[:2], A),
    }
    assert_values(list(cases), cases.values(), x=X, A=A, k=knots)


@pytest.mark.parametrize("order", [1, 2, 7])
def test_matrices(order):
    a = rng.normal(size=(order, order))
    rates = abs(a) - np.diag(abs(a).sum(axis=1))
    values, vectors = np.linalg.eigh(a)
    cases = {
        "expm(A)": linalg.expm(a),
        "expm([0 * A, 1e-9 * A, 300 * Q])": linalg.expm(np.stack([0 * a, 1e-9 * a, 300 * rates])),
        "eigvalsh(A)": values,
        "eigvalsh(1e200 * A) / 1e200": values,
        "eigvecsh(A)": vectors * np.sign(vectors[0]),
        f"eigvalsh(A[0, 0] * ones(({order}, {order})))": np.linalg.eigvalsh(np.full(a.shape, a[0, 0])),
    }
    assert_values(list(cases), cases.values(), A=a, Q=rates)


def test_a_matrix_that_is_not_finite_gives_nan():
    model = build("a ~ flat(); b = expm([[1 / a, 0], [0, 1]]); c = eigvalsh([[1, 0], [log(a - 1), 1]])")
    assert all(np.isnan(each).all() for each in values_of(model, ["b", "c"], a=0))


@pytest.mark.parametrize(("df", "degree"), [(4, 3), (8, 3), (5, 1)])
def test_a_spline_basis(df, degree):
    inner = np.quantile(X, np.linspace(0, 1, df - degree + 1))
    spline = interpolate.BSpline(np.r_[[X.min()] * degree, inner, [X.max()] * degree], np.eye(df), degree)
    basis = build(f"B = bspline(x, {df}, degree={degree})", x=X).variables["B"].value.array
    np.testing.assert_allclose(basis, spline(X), atol=1e-14)


def test_isnan_sees_the_gaps_whether_or_not_they_are_imputed():
    target = """y ~ normal(0, 1); a = isnan(y); b = where(isnan(x), -1, 2 * x); c = x[not isnan(x)]; d = isnan(g)
    e = [0 if isnan(x[i]) else x[i] for i in range(3)]"""
    model = build(target, x=[1, None, 3], y=[None, 1, 2], g=["u", "v", None])
    found = [model.variables[name].value.array.tolist() for name in "abcde"]
    assert found == [[1, 0, 0], [2, -1, 6], [1, 3], [0, 0, 1], [1, 0, 3]]


LENGTHS = {
    "logp += a[:t, None] * a[:t] for t in range(5)": lambda a, t: a[:t, None] * a[:t],
    "logp += cumsum(a[:t]) for t in range(5)": lambda a, t: a[:t].cumsum(),
    "logp += median(a[arange(4) <= t]) for t in range(5)": lambda a, t: np.median(a[: t + 1]),
    "logp += (a * eye(4))[:t, :t] for t in range(5)": lambda a, t: a[:t],
    "logp += logpdf(mvnormal(0, 4 * eye(t)), a[:t]) for t in range(5) if t": lambda a, t: (
        -(a[:t] ** 2) / 8 - np.log(8 * np.pi) / 2
    ),
    "logp += logpdf(categorical(exp(a[:minimum(t + 1, 4)])), 0) for t in range(5)": lambda a, t: special.log_softmax(
        a[: t + 1]
    )[0],
}


@pytest.mark.parametrize("statement", LENGTHS)
def test_a_statement_is_parted_where_its_lengths_differ(statement):
    assert_density(
        build(f"a ~ flat(shape=4); {statement}"), sum(np.sum(LENGTHS[statement](X[:4], t)) for t in range(5)), a=X[:4]
    )


def test_quantiles():
    p = np.array([1e-30, 0.2, 0.5, 0.9, 1 - 1e-12])
    found = build("a = icdf(gamma(2.5, 3), p); b = icdf(poisson(4), p); c = ndtri(p)", p=p).variables
    expected = {"a": stats.gamma(2.5, 0, 1 / 3).ppf(p), "b": stats.poisson(4).ppf(p), "c": special.ndtri(p)}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name].value.array, values, rtol=1e-9, atol=1e-15)
