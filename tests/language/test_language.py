"""Expressions and statements mean what they would in Python with NumPy."""

import numpy as np
import pytest
from scipy import special, stats

from tests.distributions.test_densities import COV, assert_values
from tests.model.harness import assert_density, build, values_of

_RANDOM = np.random.default_rng(5)
INPUTS = {"x": _RANDOM.uniform(0.1, 0.9, 9), "A": COV, "C": _RANDOM.normal(size=(2, 3, 4)), "s": np.array(0.7)}
NUMPY = {name: getattr(np, name) for name in ("exp", "log", "log1p", "expm1", "sqrt", "abs", "sin", "cos", "tan", "pi")}
NUMPY |= {name: getattr(np, name) for name in ("tanh", "floor", "minimum", "maximum", "where", "logaddexp", "inf")}
NUMPY |= {name: getattr(np, name) for name in ("cumsum", "arange", "zeros", "ones", "eye", "diag", "column_stack")}
NUMPY |= {name: getattr(special, name) for name in ("logit", "expit", "ndtr", "log_ndtr", "erf", "softmax")}
NUMPY |= {"cholesky": np.linalg.cholesky, "solve": np.linalg.solve, "inv": np.linalg.inv, "lgamma": special.gammaln}
NUMPY |= {"softplus": lambda x: np.logaddexp(0, x), "logdet": lambda a: np.linalg.slogdet(a)[1]}


def taking_generators(reduce):
    return lambda x, axis=None: reduce(list(x), axis=0) if hasattr(x, "send") else reduce(x, axis=axis)


NUMPY |= {name: taking_generators(getattr(np, name)) for name in ("sum", "prod", "mean", "std", "min", "max")}
NUMPY["logsumexp"] = taking_generators(special.logsumexp)

EXPRESSIONS = {
    "arithmetic": """
        -x**2 + 3 / x - x // 0.25 + (x - 0.5) % 0.3 + +s; 2**-x + x**x + x**0 + x**-2 + x**7 + x**0.5; 1 * x + 0 - 0 * x
        exp(x) + log(x) + log1p(x) + expm1(x) + sqrt(x) + abs(x - 0.5) + sin(x) + cos(x) + tan(x) + tanh(x) + pi
        floor(9 * x) + lgamma(x) + logit(x) + expit(x) + softplus(x) + ndtr(x) + log_ndtr(x) + erf(x)
        log(exp(x)) + log(expit(x)) + log1p(-ndtr(x)) + log1p(-expit(x)) + s / exp(x) + log(where(x > 0.5, s, 2))
        minimum(x, s) + maximum(0.3, x) + logaddexp(x, s); minimum(log(-s), x); minimum(x, log(-s)); maximum(x, log(-s))
        where(x > s, x, -inf); (x < s) * 2 + (x >= x[3]) - (x == x[0]) * 3 + (x != x[1]) * (x <= x[2]); -(1 * (x > s))
        0 < s < 0.5; s > 0.5 and not s > 0.9; s < 0 or s > 1; x if s > 0.5 else -x; x[0] if len(x) > 3 else x[99]
    """,
    "indices": """
        x[0]; x[-1]; x[2:5]; x[::-1]; x[7:1:-2]; x[-3:]; x[:-4]; x[:100]; x[5:2]; x[[0, -1, 3]]; x[len(x) - 2:]
        x[None]; x[:, None] * x[:2]; C[1]; C[1][2][3]; C[:, 1]; C[..., 0]; C[None, ..., None, 1]; C.T; C[0].T[1:]
        C[[0, 1], [2, 0]]; C[:, [2, 0], [1, 3]]; C[[0, 1], :, [1, 3]]; C[0, :, [1, 3]]; C[:, 1, [1, 3]]
        C[[[0], [1]], [0, 2]]; C[:, None, [0, 1], None]; C[[1, 0], None, [0, 1]]; x[arange(9) % 2 == 0]
        C[:, arange(3) > 0, 1:]; A[eye(3) == 0]; C[:, ones((3, 4)) * arange(4) > 1]
        (C + x[:4])[1, ::2]; (s * ones((2, 3)))[[0, 1], [1, 2]]; (A + x[:3, None]).T[1]
    """,
    "arrays": """
        sum(C); sum(C, axis=1); prod(C, axis=-1); mean(C, axis=0); std(x); std(C, axis=2); min(C); max(C, axis=1)
        logsumexp(C); logsumexp(C, axis=0); logsumexp(C, axis=2); softmax(C); softmax(C, axis=1); sum(x > 0.5)
        cumsum(C); cumsum(C, axis=1); cumsum(x[:1]); sum(x[:0]); prod(x[:0]); sum(s * ones(30)); max(s * ones(30))
        x @ x; A @ x[:3]; x[:3] @ A; A @ C; x[:3] @ C; C @ x[:4]; C[0].T @ A @ C[1]; eye(3) @ A; ones((2, 9)) @ x
        diag(A); diag(x[:3]); diag(C[0]); column_stack([x, ones(9), x**2]); column_stack([A, x[:3]]); zeros(3) + s
        cholesky(A); solve(A, x[:3]); solve(A, C[0]); solve(A, C); inv(A); logdet(A); solve(2 * eye(3), x[:3])
        arange(1, 2, 0.25) * s; [x[0], 1, s]; [[s, 0], [1, x[1]]]; len(C) * s; logdet([A, 2 * A]); inv([A, 2 * A])
    """,
    "generators": """
        sum(x[i] * i for i in range(9) if i % 2); sum(v**2 for v in x); sum(row for row in C); [v * s for v in x]
        sum(A[i, j] for i in range(3) for j in range(i)); [sum(x[k] for k in range(n)) for n in range(9)]
        [mean(x[k] for k in range(n, 9)) + std(x[k] for k in range(n + 1)) for n in range(9)]
        [min(C[0, k] for k in range(n)) + max(C[1, k] for k in range(n)) for n in range(1, 4)]
        [logsumexp(x[k] for k in range(8, n, -2)) * prod(x[k] for k in range(n)) for n in range(7)]
        [x[t - 1] if t > 0 else s for t in range(9)]; [x[t : t + 2] for t in range(8)]; sum(s for i in range(0))
        [sum(x[i] for i in range(i)) for i in range(4)]; [[A[i, j] * j for j in range(3)] for i in [2, 0]]
        [sum(x[k] for k in range(9)) * i for i in range(2)]; [t < 8 and x[t + 1] > 0.5 for t in range(9)]
        [x[t : t + 3] if t < 7 else A[0] for t in range(9)]; [x[t - 2 : t] if t > 1 else x[:2] for t in range(9)]
        [A[i] @ A @ C[0, :, i] for i in range(3)]; [solve(A + i * eye(3), C[1, :, i]) for i in range(4)]
        [C[:, i, [0, i]] for i in range(3)]; [sum(C[i], axis=0) for i in range(2)]; [C[i].T for i in range(2)]
    """,
    "lengths that vary": """
        [sum(x[:t]) * prod(1 - x[t:]) for t in range(10)]; [logsumexp(s * x[t::2]) for t in range(9)]
        [mean(x[:t]) + std(x[:t]) + min(x[t - 1 :]) + max(-x[:t]) for t in range(1, 9)]
        [mean(x[:t]) if t else s for t in range(9)]; [sum(x[t - 2 : 2 * t]) if t > 1 else s for t in range(5)]
        [sum(x[:t] * x[:t][::-1]) for t in range(9)]; [x[:t] @ exp(x[t - 1 :: -1]) for t in range(1, 9)]
        [sum(where(x[:t] > s, x[:t] - mean(x[:t]), t)**2) for t in range(1, 9)]; [sum(x[:t]**0) * s for t in range(4)]
        [sum(s ** arange(t) * x[:t]) for t in range(9)]; [s * arange(t, t + 2) for t in range(3)]
        [sum(x[arange(9) % 4 == k]) for k in range(5)]; [x[arange(9) % 3 == k] for k in range(3)]
        [sum(v**2 for v in x[arange(9) > k]) for k in range(9)]; [sum([x[k] for k in range(t)]) for t in range(9)]
        [sum(C[1, :t]) for t in range(4)]; [sum(C[0, :t] * x[:4], axis=0) for t in range(4)]
        [sum(C[1, :t, t]) for t in range(4)]; [sum(C[1, :t, t : t + 1]) for t in range(4)]
        [sum(exp(C[0, :t] @ x[:4])) for t in range(4)]; [x[:t] @ C[1, :t] for t in range(4)]
        [sum(x[(arange(9) * 2 % 9)[:t]]) for t in range(9)]; [len(x[t:]) * s for t in range(9)]
        [sum(A[eye(3) * k >= ones(3) * [0, 1, 2]]) for k in range(3)]
        [sum(A[arange(t), arange(t)[::-1]]) for t in range(4)]; [sum(C[arange(2) < t, :, 1], axis=0) for t in range(3)]
        [[sum(x[i:j]) for j in range(4)] for i in range(3)]; [sum(x[:t]) for t in [0, 1, 0]]
    """,
}


@pytest.mark.parametrize("topic", EXPRESSIONS)
def test_expressions_agree_with_numpy(topic):
    expressions = [each.strip() for each in EXPRESSIONS[topic].strip().replace("\n", ";").split(";")]
    with np.errstate(all="ignore"):
        expected = [np.array(eval(text, NUMPY | INPUTS), float) for text in expressions]
    model = build(";".join(f"r{i} = {text}" for i, text in enumerate(expressions)), **INPUTS)
    for i, text in enumerate(expressions):
        assert model.variables[f"r{i}"].shape == expected[i].shape, text
    assert_values(expressions, expected, **INPUTS)


def test_indexing_by_parameters():
    expressions = ["x[z]", "d[z]", "C[z[0], z]", "C[:, z[1]]", "C[z[0], :, z]", "(2 * C)[1, z, [3, 0, 1]]", "d[z[z]]"]
    values = {"x": INPUTS["x"], "C": INPUTS["C"], "z": np.array([1, 2, 0])}
    declared = "x ~ flat(shape=9); C ~ flat(shape=(2, 3, 4)); z ~ poisson(1, shape=3)"
    model = build(";".join([declared, *(f"r{i} = {text}" for i, text in enumerate(expressions))]), d=[4, 5, 6.5])
    for text, pair in zip(expressions, values_of(model, [f"r{i}" for i in range(7)], **values), strict=True):
        for actual in pair:
            np.testing.assert_array_equal(actual, eval(text, values | {"d": np.array([4, 5, 6.5])}), text, strict=True)


Y = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 0.1, 1.1])
normal = stats.norm.logpdf


def test_garch():
    target = """
        y ~ normal(mu, sqrt(h))
        h[t] = a[0] + a[1] * (y[t - 1] - mu)**2 + a[2] * h[t - 1] for t in range(1, len(y))
        h[0] = 1
        a ~ flat(shape=3); mu ~ flat()
    """
    h = [1.0]
    for before in Y[:-1]:
        h.append(0.2 + 0.3 * (before - 0.1) ** 2 + 0.4 * h[-1])
    assert_density(build(target, y=Y), normal(Y, 0.1, np.sqrt(h)).sum(), a=[0.2, 0.3, 0.4], mu=0.1)


@pytest.mark.parametrize(
    "forward",
    [
        "f[0] = e[0]; f[t] = logsumexp(f[t - 1][:, None] + log(P), axis=0) + e[t] for t in range(1, 7)",
        "f[0, :] = e[0]; f[t, :] = log(exp(f[t - 1]) @ P) + e[t] for t in range(1, 7)",
        "f[t, k] = e[t, k] + (logsumexp(f[t - 1, j] + log(P[j, k]) for j in range(3)) if t else 0)"
        " for t in range(7) for k in range(3)",
    ],
)
def test_forward_algorithm(forward):
    rest = "P ~ flat(shape=(3, 3)); m ~ flat(shape=3); e = logpdf(normal(m, 1), y[:, None]); logp += logsumexp(f[-1])"
    transition, means = special.softmax(COV, axis=1), np.array([-1, 0, 1.5])
    weights = stats.norm.pdf(Y[0], means)
    for each in Y[1:]:
        weights = weights @ transition * stats.norm.pdf(each, means)
    assert_density(build(f"{forward}; {rest}", y=Y), np.log(weights.sum()), P=transition, m=means)


@pytest.mark.parametrize("shift", range(5))
def test_mutual_recursion_in_any_order(shift):
    statements = [
        "error[t] = y[t] - level[t] for t in range(7)",
        "level[t] = level[t - 1] + a * error[t - 1] for t in range(1, 7)",
        "level[0] = a",
        "a ~ flat()",
        "logp += -error**2",
    ]
    level, total = 0.4, 0.0
    for each in Y:
        level, total = level + 0.4 * (each - level), total - (each - level) ** 2
    assert_density(build(";".join(statements[shift:] + statements[:shift]), y=Y), total, a=0.4)


def test_a_state_that_depends_on_a_definition_of_itself():
    target = "m = 0.5 * z + 1; z[t] ~ normal(m[t - 1], 1) for t in range(1, 7); z[0] ~ normal(0, 2)"
    assert_density(build(target), normal(Y[0], 0, 2) + normal(Y[1:], 0.5 * Y[:-1] + 1).sum(), z=Y)


def test_recurrences_on_data_are_data():
    target = "f[0] = 1; f[1] = 1; f[t] = f[t - 1] + f[t - 2] for t in range(2, 6); x ~ normal(0, 1, shape=f[-1])"
    model = build(f"{target}; f ~ poisson(exp(x[0]))")
    assert model.variables["x"].shape == (8,)
    assert_density(model, 8 * normal(0) + stats.poisson.logpmf([1, 1, 2, 3, 5, 8], 1).sum(), x=np.zeros(8))


@pytest.mark.parametrize(
    "likelihood",
    [
        "y[e[k] : e[k + 1]] ~ normal(m[k] + x[e[k] : e[k + 1]], 2) for k in range(4)",
        "y[g == k] ~ normal(m[k] + x[g == k], 2) for k in range(4)",
        "y[g == k] - x[g == k] ~ mixture([1, 3], [normal(m[k], 2), normal(m[k], var=4)]) for k in range(4)",
        "logp += logpdf(normal(m[k] + x[g == k], 2), y[g == k]) for k in range(4)",
        "f[e[k] : e[k + 1]] = m[k] + x[e[k] : e[k + 1]] for k in range(4); y ~ normal(f, 2)",
        "f[g == k] = m[k] for k in range(4); y ~ normal(f + x, 2)",
        "Y = y[:, None]; Y[g == k] ~ mvnormal(x[g == k, None] + m[k], [[4]]) for k in range(4)",
    ],
)
def test_groups_of_unequal_size(likelihood):
    g, x, m = np.array([0, 0, 0, 2, 3, 3, 3]), INPUTS["x"][:7], Y[3:]
    model = build(f"m ~ flat(shape=4); {likelihood}", y=Y, x=x, g=g, e=[0, 3, 3, 4, 7])
    assert_density(model, normal(Y, m[g] + x, 2).sum(), m=m)


def test_a_triangle_of_parameters():
    model = build("L[i, : i + 1] ~ normal(i, 1) for i in range(3); L[i, i + 1 : 3] = 0 for i in range(3)")
    assert len(model.parameters) == 6
    assert_density(model, normal(COV - np.arange(3)[:, None])[np.tril_indices(3)].sum(), L=np.tril(COV))


def test_histories_that_start_apart_and_have_gaps():
    target = "m ~ flat(); H[i, first[i] :] ~ normal(m + i, 1) for i in range(2)"
    model = build(target, H=[[1, None, 2], [None, None, 3]], first=[0, 2])
    assert len(model.parameters) == 2
    assert_density(model, normal([1, 5, 2, 2], 0.5).sum(), m=0.5, H=[[0, 5, 0], [0, 0, 0]])


def test_a_recurrence_on_its_whole_past():
    model = build("r ~ flat(); n[0] = 1; n[t] = r * n[:t] @ y[:t][::-1] for t in range(1, 7); logp += n[-1]", y=Y)
    n = [1.0]
    for t in range(1, 7):
        n.append(0.7 * np.dot(n, Y[:t][::-1]))
    assert_density(model, n[-1], r=0.7)


def test_corner_constraint():
    model = build("a[0] = 0; a[1:3] ~ normal(0, 2); y ~ normal(a[g], 1)", y=Y[:4], g=[0, 2, 1, 0])
    assert len(model.parameters) == 2
    assert_density(model, normal([1, 3], 0, 2).sum() + normal(Y[:4], [0, 3, 1, 0]).sum(), a=[0, 1, 3])


@pytest.mark.parametrize(("g", "first"), [(["b", "c", "a", "b"], "a"), ([9, 10, 2, 9], "2")])
def test_labels(g, first):
    target = "z[c] ~ normal(0, 1) for c in levels(g); a = 1 + 2 * z; b ~ normal(a, 1); y ~ normal(b[g] + a[g], 1)"
    model, z, b = build(target, y=Y[:4], g=g), Y[4:], Y[:3]
    assert [model.variables[name].element(0) for name in "zab"] == [f"{name}[{first}]" for name in "zab"]
    expected = normal(z).sum() + normal(b, 1 + 2 * z).sum() + normal(Y[:4], (b + 1 + 2 * z)[[1, 2, 0, 1]]).sum()
    assert_density(model, expected, z=z, b=b)


def test_labels_on_rows_and_a_reference_level():
    target = """
        B[c] ~ mvnormal(zeros(2), eye(2)) for c in levels(g)
        a["x"] = 0; a[c] ~ flat() for c in levels(g) if c != "x"
        y ~ normal(a[g] + B[g, 0] + (B @ [0, 1])[g] * (g == "y"), 1)
    """
    model, slopes = build(target, y=Y[:3], g=["y", "x", "y"]), Y[3:].reshape(2, 2)
    assert model.variables["B"].element(3) == "B[y,1]"
    means = [5 + slopes[1].sum(), slopes[0, 0], 5 + slopes[1].sum()]
    assert_density(model, normal(slopes).sum() + normal(Y[:3], means).sum(), B=slopes, a=[0, 5])


@pytest.mark.parametrize(
    "observation",
    [
        "y ~ normal(m, 2)",
        "y[i] ~ normal(m, 2) for i in range(n); n = len(y)",
        'data["y"] ~ normal(m, 2)',
        'data["y"][i] ~ normal(m, 2) for i in range(len(data["y"]))',
        "y[:2] ~ normal(m, 2); y[2:] ~ normal(m, 2)",
    ],
)
def test_missing_values_become_parameters(observation):
    model = build(f"m ~ flat(); {observation}", y=[1.0, None, 3.0, None])
    assert len(model.parameters) == 3 and model.notes == ["'y' has 2 missing values, sampled as parameters."]
    assert_density(model, normal([1, 7, 3, 8], 0.5, 2).sum(), m=0.5, y=[0, 7, 0, 8])


def test_imputed_values_reach_all_their_uses():
    target = "b ~ flat(); x[t] ~ normal(b * x[t - 1], 1) for t in range(1, n); n = len(x); w = 2 * x; y ~ normal(w, 1)"
    x = np.array([1, 0.5, 3])
    expected = normal(x[1:], 0.3 * x[:-1]).sum() + normal(Y[:3], 2 * x).sum()
    assert_density(build(target, x=[1, None, 3], y=Y[:3]), expected, b=0.3, x=x)


def test_part_of_a_vector_may_be_missing():
    model = build("m ~ flat(shape=3); Y ~ mvnormal(m, A)", A=COV, Y=[[1, None, 2], [0, 1, 2], [None, None, None]])
    rows = np.array([[1, 5, 2], [0, 1, 2], [3, 4, 5]])
    assert_density(model, stats.multivariate_normal(Y[:3], COV).logpdf(rows).sum(), m=Y[:3], Y=rows)


def test_gaps_that_nothing_reads_are_left_alone():
    target = (
        "r ~ flat(); t[i] ~ exponential(r) for i in range(3) if seen[i]; logp += logccdf(exponential(r), c[seen == 0])"
    )
    model = build(target, t=[1, None, 2], c=[None, 4, None], seen=[1, 0, 1])
    assert_density(model, 2 * np.log(0.5) - 0.5 * 7, r=0.5)


def test_any_name_will_do():
    target = "lambda ~ gamma(2, 1); beta ~ beta(2, 1); σ ~ flat(); µ = lambda * σ; exp = exp(µ); class ~ normal(exp, 1)"
    model = build(target, **{"class": 3.0})
    expected = stats.gamma.logpdf(2, 2) + np.log(0.6) + normal(3, np.e)
    assert_density(model, expected, **{"lambda": 2, "beta": 0.3, "σ": 0.5})


def test_columns_match_but_for_case_and_spacing():
    columns = {"Body Mass": Y[:2], "Flipper length": Y[2:4], "Bill (mm)": Y[4:6], "B": [1, 2]}
    model = build('b ~ flat(); body_mass ~ normal(b * flipper_length + data["Bill (mm)"], 1)', **columns)
    assert [note.split("'")[1] for note in model.notes] == ["body_mass", "flipper_length"]
    assert_density(model, normal(Y[:2], 2 * Y[2:4] + Y[4:6]).sum(), b=2)


def test_require_and_logp():
    model = build("x ~ flat(shape=3); require x[i] < x[i + 1] for i in range(2); logp += -x**4; logp -= x[0] if n", n=1)
    assert_density(model, -99, x=[1, 2, 3])
    assert_density(model, -np.inf, x=[1, 3, 2])
