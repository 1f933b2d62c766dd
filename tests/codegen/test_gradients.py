"""Compiled gradients and the Jacobians of transforms, against finite differences."""

import numpy as np
import pytest

from mhcli.graph.dependencies import full_sweep
from mhcli.graph.schedule import schedule
from mhcli.language.functions import FUNCTIONS
from mhcli.model.transforms import coordinates
from tests.distributions.families import FAMILIES
from tests.distributions.test_densities import COV, OTHER, SHARES
from tests.model.harness import Compiled, assert_gradient, build, central_differences, evaluated, memory_at

ELEMENTWISE = "exp log log1p expm1 sqrt abs sin cos tan tanh lgamma logit expit softplus ndtr log_ndtr erf"
ELEMENTWISE += " log10 log_expit arctan arcsin arccos ndtri"
SPD = "(A @ A.T + eye(3))"
EXPRESSIONS = [
    " + ".join(f"{name}(x[{i % 9}])" for i, name in enumerate(ELEMENTWISE.split())),
    "minimum(x, x[::-1] / 2) + maximum(x, 0.5) + logaddexp(x, 2 * x[0]) + where(x > 0.5, x**2, -x) + floor(3 * x) * x",
    "x ** x[0] + 2**x + x**-3 + x**1.7 + x**-0.5 + x[0] / x + x % 0.23 + x / exp(x[1])",
    *(f"{name}(x) * {name}(x[:3]) + {name}(A, axis=0)" for name in ("sum", "prod", "mean", "std", "min", "max")),
    "logsumexp(x) * logsumexp(A, axis=1) + logsumexp(x[:2])",
    "softmax(x) + cumsum(x)**2",
    "[prod(x[k] for k in range(n)) + logsumexp(x[k] for k in range(n)) for n in range(1, 9)]",
    "[std(x[k] for k in range(n)) * max(x[k] for k in range(n)) for n in range(2, 9)]",
    "A @ A @ x[:3] + diag(A) @ diag(x[3:6]) + column_stack([x[:3], x[6:]]) @ x[:2]",
    "sin(x[:, None] * x @ x)",
    f"cholesky({SPD})",
    f"cholesky([{SPD}, x[0] * eye(3)])",
    "solve(A, x[:3]) + solve(A, A.T) + inv(A)",
    f"logdet({SPD}) + logdet(A @ A)",
    f"logpdf(mvnormal(x[:3], {SPD}), x[3:6]) + logpdf(mvnormal(x[:3], precision={SPD}), A)",
    f"logpdf(mvnormal(0, chol=cholesky({SPD})), A) + logpdf(mvstudent_t(5 * x[0], x[:3], {SPD}), A)",
    f"logpdf(wishart(3 + x[0], {SPD}), A.T @ A) + logpdf(inv_wishart(3 + x[1], A.T @ A), {SPD})",
    "logpdf(dirichlet(x), softmax(x**2)) + logpdf(multinomial(6, x[:3]), [1, 0, 5])",
    "logpdf(lkj(2, x[0]), [[1, x[1]], [x[1], 1]])",
    "arctan2(x, x[0] - 0.5) + xlogy(x, x[::-1]) + round(3 * x) * x + ceil(3 * x) * x",
    "sort(x) * arange(9) + median(x) + sum(quantile(A, [0.2, 0.9], axis=0)) + std(x, ddof=1)",
    "expm(3 * A) * A.T + expm(-A / 100)",
    "eigvecsh(A) * eigvalsh(A) + eigvecsh(A.T)",
    "kron(A, x[:2]) + repeat(x[:2], 3) + concatenate([x[:5], A[0, 0]])",
    "interp(2 * x - 0.4, cumsum(A[0]), A[1]) + interp(x, [0, 0.5, 1], [2, -1, 3])",
    "logpdf(von_mises(x[0], 40 * x), 9 * x[::-1]) + logpdf(dirichlet_multinomial(6, x[:3]), [1, 0, 5])",
    "logpdf(hurdle(x[0], gamma(x[1], x[2])), [0, 1.5]) + logpdf(icar([0, 1], [1, 2], x[3]), x[:3] - mean(x[:3]))",
    "logpdf(censored(gamma(1 + x[0], x[1]), right_if=[1, 0, 0, 0], left_if=[0, 1, 0, 0], upto=[0, 0, 3, 0]), 1.5)",
    # A branch that is not taken may be undefined.
    "where(x > 0.5, sqrt(x - 0.5), log(0.5 - x))",
    "where(arange(9) > 0, x / arange(9) + x * log(arange(9)), 0)",
    "logpdf(gamma(1 + x[0], x[1], lower=[-inf, 0.5, 1], upper=[2, inf, inf]), 1.5)",
    "logpdf(normal(x[0], x[1], lower=[-inf, 0.5, -inf], upper=[2, inf, inf]), 1.5)",
    "logpdf(student_t(3 + x[2], x[0], x[1], lower=[-inf, 0], upper=[2, inf]), 1.5)",
    "logpdf(cauchy(0, x[1], lower=0), 1.5)",
    "logpdf(mixture(x[:2], [uniform(0, x[2]), lognormal(x[3], x[4])]), 1)",
    "logpdf(mixture(x[:2], [normal(x[2], 1), weibull(x[3], x[4])]), [-1, 0, 1])",
    # Picks by a value that is known only during the run.
    "x[floor(9 * x)] ** 2 + A[floor(3 * x), 1] * A[floor(3 * x[0])][0]",
]


def point(model):
    generator = np.random.default_rng(3)
    memory = memory_at(model)
    memory[model.parameters, 0] = generator.uniform(0.1, 0.9, len(model.parameters))
    return memory


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_functions(expression):
    model = build(f"x ~ flat(shape=9); A ~ flat(shape=(3, 3)); logp += sin(0.3 * ({expression}))")
    assert_gradient(model, point(model))


def test_every_smooth_function_is_covered():
    from_data = {"len", "range", "arange", "zeros", "ones", "eye", "levels"}
    assert not [name for name in set(FUNCTIONS) - from_data if f"{name}(" not in " ".join(EXPRESSIONS)]


@pytest.mark.parametrize("family", [each for each in FAMILIES if "v" in each.call.split("(", 1)[1]], ids=str)
def test_distributions(family):
    low, inside, other, high = family.reference.ppf([0.1, 0.3, 0.6, 0.95]).tolist()
    x = f"[{inside}, {other}]" if family.discrete else f"([{inside}, {other}] + shift)"
    ends = (low, high) if family.discrete else (f"{low} + shift", f"{high} - shift")
    terms = [f"logpdf({family.call}, {x})", f"2 * logcdf({family.call}, {x})", f"3 * logccdf({family.call}, {x}[0])"]
    if family.call.startswith("bernoulli"):
        terms[2] = f"3 * logccdf({family.call}, 0)"
    if family.takes_bounds:
        terms.append(f"0.5 * logpdf({family.cut(lower=ends[0], upper=ends[1])}, {x})")
    model = build(f"v ~ flat(shape={len(family.v)}); shift ~ flat(); logp += {' + '.join(terms)}")
    assert_gradient(model, memory_at(model, v=family.v, shift=0.01))


@pytest.mark.parametrize("zeros", [[4], [0, 7]])
def test_product_with_factors_that_are_zero(zeros):
    model = build("x ~ flat(shape=9); logp += prod(x) + x[0]")
    memory = point(model)
    memory[model.parameters[zeros]] = 0
    assert_gradient(model, memory)


@pytest.mark.parametrize(
    "definitions",
    [
        "s[0] = x[0]; s[t] = x[1] + x[2] * sin(s[t - 1]) * x[t] for t in range(1, 9)",
        "s[8] = 1; s[t] = x[t] * s[t + 1] + x[0] for t in range(8)",
        "s[0] = x[0]; u[t] = tanh(s[t]) * x[1] for t in range(9); s[t] = u[t - 1] + x[t] for t in range(1, 9)",
        "s[0] = x[0]; s[t] = sum(s[k] * x[t - k] for k in range(t)) / t for t in range(1, 9)",
        "s[0] = x[:3]; s[t] = logsumexp(s[t - 1][:, None] + A, axis=0) * x[t] for t in range(1, 6)",
        "s[0] = x[:3]; s[t] = solve(A + diag(2 + s[t - 1] ** 2), x[3:6]) for t in range(1, 4)",
        "s[i, 0] = x[i] for i in range(3); s[i, t] = s[i, t - 1] * A[i, t - 1] for i in range(3) for t in range(1, 4)",
    ],
)
def test_recurrences(definitions):
    model = build(f"x ~ flat(shape=9); A ~ flat(shape=(3, 3)); {definitions}; logp += sin(s)")
    assert_gradient(model, point(model))


CORRELATION = COV / np.sqrt(np.outer(np.diag(COV), np.diag(COV)))
TRANSFORMED = [
    ("a ~ gamma(2, 1); b ~ uniform(-1, 3); c ~ normal(0, 1, upper=2); d ~ normal(0, 1)", {"a": 2, "b": 0.5, "c": 1}),
    ("a ~ normal(0, 1, lower=[0, -inf, 1], upper=[inf, 2, 4])", {"a": [1, 0.5, 2]}),
    ("a ~ exponential(1); b ~ uniform(-a, a**2); c ~ pareto(a, 2)", {"a": 2, "b": 0.5, "c": 3}),
    ("a[0] ~ normal(0, 1); a[k] ~ normal(0, 1, lower=a[k - 1]) for k in range(1, 4)", {"a": [-1, 0, 0.5, 2]}),
    ("a ~ half_normal(1); b ~ gamma(2, 1, upper=a)", {"a": 2, "b": 0.5}),
    ("a ~ dirichlet([1, 2, 3], shape=(2, 3))", {"a": [SHARES, SHARES[::-1]]}),
    ("a ~ wishart(4, eye(3), shape=(2, 3, 3))", {"a": [COV, OTHER]}),
    ("a ~ lkj(3, 2)", {"a": CORRELATION}),
    ("a ~ normal(0, 1, shape=(2, 3), ordered=True)", {"a": [[-1, 0.5, 2], [3, 3.1, 9]]}),
    (
        "a ~ gamma(2, 1, shape=3, ordered=True); b ~ beta(2, 2, shape=3, ordered=True)",
        dict.fromkeys("ab", (0.1, 0.3, 0.8)),
    ),
    ("b ~ normal(0, 1); a ~ normal(0, 1, upper=b, shape=2, ordered=True)", {"a": [-1, 0.5], "b": 2}),
    ("a ~ normal(0, 1, shape=(2, 3), sum_to_zero=True)", {"a": [[-1, 3, -2], [0.5, 0.5, -1]]}),
    ("a ~ icar([0, 2, 1], [2, 4, 3], 1, shape=6)", {"a": [1, 2, -3, -2, 2, 0]}),
    ("a ~ von_mises(0, 1); b ~ uniform(0, 24, circular=True)", {"a": -3, "b": 23}),
]


def independent_slots(model):
    """Those that the density is a density of: without the last share, or the repeats in a matrix."""
    chosen = []
    for factor in model.priors:
        structure, table = factor.distribution.structure, factor.slots
        if structure in ("covariance", "correlation"):
            table = table[:, np.tri(3, k=-(structure == "correlation"), dtype=bool).ravel()]
        if structure == "zero_sum":
            table = np.delete(table, factor.distribution.parts.last, axis=1)
        chosen.append((table[:, :-1] if structure == "simplex" else table).ravel())
    return np.concatenate(chosen)


@pytest.mark.parametrize(("target", "values"), TRANSFORMED, ids=[target for target, _ in TRANSFORMED])
def test_transforms(target, values):
    model = build(target)
    found = coordinates(model, model.parameters[None], unconstrained=True)
    steps = schedule(model.graph, [*found.overrides, *found.terms], found.overrides)
    memory, free = memory_at(model, **values), found.free[0]
    memory[model.circles.cuts] = 2.0
    declared = evaluated(model, memory, [])
    start, stated = declared.compute(found.current)[0, :, 0], declared.compute(found.log_jacobian).item()

    def placed(points):
        blank = np.zeros((model.graph.size, points.shape[1]))
        blank[free], blank[model.circles.cuts] = points, 2.0
        return blank

    back = Compiled(model, placed(start[:, None]), full_sweep(model.graph, steps))
    np.testing.assert_allclose(back.memory[model.parameters], memory[model.parameters], atol=1e-12)
    jacobian = central_differences(lambda u: evaluated(model, placed(u), steps).memory[independent_slots(model)], start)
    np.testing.assert_allclose([back.total[0], stated], np.linalg.slogdet(jacobian)[1], atol=1e-8)
