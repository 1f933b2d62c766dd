"""What holds for all models: small generated ones, random text, and sizes at the limits."""

import random
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats

from mhcli import limits
from mhcli.codegen.passes import shared_rare_condition
from mhcli.errors import InputError
from mhcli.graph.dependencies import full_sweep, touched_by
from mhcli.jit.module import Module, Storage
from tests.language.statements import exercise, from_choices
from tests.model.harness import Compiled, assert_density, build, evaluated, memory_at, numpy_density, sweep_writer

GROUPS, ROWS = 4, 40
normal = stats.norm.logpdf


def seeded(examples):
    quiet = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
    return settings(max_examples=examples, derandomize=True, phases=[Phase.generate], **quiet)


def regression_data(rows, groups=GROUPS, seed=0):
    generator = np.random.default_rng(seed)
    return {
        "x": generator.normal(size=rows),
        "w": generator.integers(1, 4, rows) / 2,
        "g": generator.integers(0, groups, rows),
        "y": generator.gamma(3, size=rows),
        "k": generator.integers(0, 2, rows),
    }


PRIORS = {
    "a ~ normal(b, s, shape=4)": lambda a, b, s, **_: normal(a, b, s).sum(),
    "a[0] ~ flat(); a[j] ~ laplace(b * a[j - 1], s) for j in range(1, 4)": lambda a, b, s, **_: stats.laplace.logpdf(
        a[1:], b * a[:-1], s
    ).sum(),
    "a ~ flat(shape=4); logp += -s * sum((a[i] - a[j])**2 for i in range(4) for j in range(i))": lambda a, s, **_: (
        -s * ((a - a[:, None]) ** 2).sum() / 2
    ),
    "a ~ mvnormal(b, eye(4) + s)": lambda a, b, s, **_: stats.multivariate_normal.logpdf(a - b, cov=np.eye(4) + s),
}
# These read the same in NumPy.
SUMMANDS = ["a[g]", "b * x", "a[g] * x", "b", "x / s", "a[z][g]", "cumsum(a)[g]", "(a - mean(a))[g]", "w * tanh(a[g])"]
SUMMANDS += ["where(k, a[0], b)", "a[z[g]] * k", "(a[:, None] * a @ a)[g] / 9", "(a[3] - b) * w"]
LIKELIHOODS = {
    "y ~ normal(m, s)": lambda y, m, s, **_: normal(y, m, s),
    "y[i] ~ normal(m[i], precision=s * w[i]) for i in range(40) if k[i]": lambda y, m, s, w, k, **_: (
        k * normal(y, m, (s * w) ** -0.5)
    ),
    "y ~ lognormal(m, exp(a[g]))": lambda y, m, a, g, **_: stats.lognorm.logpdf(y, np.exp(a[g]), 0, np.exp(m)),
    "y ~ normal(m, s, lower=0)": lambda y, m, s, **_: normal(y, m, s) - special.log_ndtr(m / s),
    "y ~ gamma(s, exp(m))": lambda y, m, s, **_: stats.gamma.logpdf(y, s, 0, np.exp(-m)),
    "k ~ bernoulli_logit(m)": lambda k, m, **_: -np.logaddexp(0, m * (1 - 2 * k)),
    "g ~ poisson(w * exp(m))": lambda g, w, m, **_: stats.poisson.logpmf(g, w * np.exp(m)),
    "logp += -sum(w * (y - m)**2) / s - b * sum(m)": lambda y, m, w, s, b, **_: -w * (y - m) ** 2 / s - b * m,
}


@seeded(24)
@given(st.randoms(use_true_random=True))
def test_generated_models(chooser):
    prior, likelihood = chooser.choice(list(PRIORS)), chooser.choice(list(LIKELIHOODS))
    mean = " + ".join(["0 * x", *chooser.sample(SUMMANDS, chooser.randint(1, 3))])
    data, generator = regression_data(ROWS, seed=chooser.randrange(99)), np.random.default_rng(chooser.randrange(99))
    others = "b ~ flat(); s ~ exponential(1); z ~ discrete_uniform(0, 3, shape=4)"
    model = build(f"{prior}; {others}; m = {mean}; {likelihood}", **data)
    point = {"a": generator.normal(0, 0.5, GROUPS), "b": 0.3, "s": 1.4, "z": generator.integers(0, GROUPS, GROUPS)}
    names = data | point
    names["m"] = eval(mean, vars(np) | names)
    expected = PRIORS[prior](**names) + LIKELIHOODS[likelihood](**names).sum() - 1.4 - GROUPS * np.log(GROUPS)
    memory = memory_at(model, **point)
    np.testing.assert_allclose(numpy_density(model, memory), expected, rtol=1e-10)
    full = Compiled(model, memory, with_gradient=True)
    np.testing.assert_allclose(full.density, expected, rtol=1e-10)

    # Each element in turn moves, and only the rows that it touches are computed again.
    name, units = chooser.choice("aaz"), np.arange(GROUPS)
    own, before = model.variables[name].free, np.repeat(full.memory, GROUPS, axis=1)
    after = before.copy()
    after[own, units] = (point[name] + 1) % GROUPS
    sweep = touched_by(model.graph, model.steps, own[:, None])
    local = Compiled(model, np.hstack([before, after]), sweep, with_gradient=True, units=np.tile(units, 2))
    change = numpy_density(model, after) - expected
    np.testing.assert_allclose(local.total[GROUPS:] - local.total[:GROUPS], change, rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose(local.memory[:, GROUPS:], evaluated(model, after, model.steps).memory, atol=1e-10)
    np.testing.assert_allclose(local.adjoint[own, units], full.adjoint[own, 0], rtol=1e-9, atol=1e-9)


def rows_computed(model):
    return sum(term.rows for term in model.terms if shared_rare_condition(term) is None)


@pytest.mark.parametrize("offset", [0, 1e7])
def test_sufficient_statistics_keep_the_sum_and_its_digits(offset):
    data = regression_data(5000)
    data["y"] += offset
    x, w, g, y = (data[name] for name in "xwgy")
    a, b, s = np.array([2.5, 3, 3.2, 2.9]) + offset, 0.1, 1.7
    cases = {
        "y ~ normal(a[0] + b * x, s)": normal(y, a[0] + b * x, s),
        "y ~ normal(a[g] + b * x + b * (2 * x), s * w)": normal(y, a[g] + 3 * b * x, s * w),
        "y ~ normal(a[g] + b * w * (g == 1), s + g)": normal(y, a[g] + b * w * (g == 1), s + g),
        "k ~ bernoulli(b * w / s)": stats.bernoulli.logpmf(data["k"], b * w / s),
        "y ~ gamma(s, b / a[g])": stats.gamma.logpdf(y, s, 0, a[g] / b),
    }
    for statement, terms in cases.items():
        model = build(f"a ~ flat(shape=4); b ~ flat(); s ~ flat(); {statement}", **data)
        assert rows_computed(model) < 100, statement
        np.testing.assert_allclose(numpy_density(model, memory_at(model, a=a, b=b, s=s)), terms.sum(), rtol=1e-9)


def test_a_long_linear_predictor_has_sufficient_statistics_too():
    generator = np.random.default_rng(0)
    design, b = generator.normal(size=(900, 40)), generator.normal(size=40)
    y = design @ b + generator.normal(size=900)
    model = build("b ~ flat(shape=40); s ~ flat(); m = 2 + X @ b; y ~ normal(m, s)", X=design, y=y)
    assert sum(stage.rows for stage in model.steps) < 100
    assert_density(model, normal(y, 2 + design @ b, 1.3).sum(), b=b, s=1.3)


@pytest.mark.parametrize("kind", ["distinct", "repeated", "counted", "weighted"])
def test_a_logistic_sum_keeps_its_digits_and_its_gradient(kind):
    generator = np.random.default_rng(0)
    x = (
        generator.normal(size=3000)
        if kind != "repeated"
        else np.repeat(generator.normal(size=1000), [1, 2, 3, 6] * 250)
    )
    n = generator.integers(1, 9, 3000) if kind == "counted" else np.ones(3000, int)
    k = (n * (np.sin(9 * x) > 0)).astype(int)
    w = generator.random(3000) if kind == "weighted" else np.full(3000, 0.5)
    statement = "binomial_logit(n, b * x)" if kind == "counted" else "bernoulli_logit(b * x)"
    model = build(f"b ~ flat(); logp += w * logpdf({statement}, k)", x=x, n=n, k=k, w=w)
    b = np.array([0, 1e-3, 0.7, -40, 1e6, np.nan])
    found, logits = Compiled(model, memory_at(model, len(b), b=b), with_gradient=True), np.outer(b, x)
    expected = (k * special.log_expit(logits) + (n - k) * special.log_expit(-logits)) @ w
    np.testing.assert_allclose(found.density, expected, rtol=1e-12)
    slopes = (k - n * special.expit(logits)) @ (w * x)
    np.testing.assert_allclose(found.adjoint[model.variables["b"].free][:-1], slopes[:-1], rtol=1e-10)


def test_a_site_touches_only_its_neighbours():
    model = build(
        "s ~ choice([-1, 1], shape=(30, 30)); logp += 0.4 * (sum(s[1:] * s[:-1]) + sum(s[:, 1:] * s[:, :-1]))"
    )
    sweep = touched_by(model.graph, model.steps, model.parameters[:, None])
    assert all(piece.starts is not None for piece in sweep.pieces)
    assert sum(np.diff(piece.starts) for piece in sweep.pieces).max() <= 5


@pytest.mark.parametrize(
    "target",
    [
        "a ~ normal(0, s, shape=max(g) + 1); k ~ bernoulli_logit(a[g] + s * x)",
        "h[0] = s; h[t] = s * h[t - 1] + x[t] for t in range(1, len(x)); y ~ student_t(3, h, 1)",
        "y ~ mvnormal(0, s * exp(-(x[:, None] - x)**2) + eye(len(x)))",
        "z ~ categorical([1, 2], shape=len(y)); y[i] ~ normal([0, s][z[i]], 1) for i in range(len(y))",
    ],
)
def test_the_code_does_not_grow_with_the_data(target):
    def lines(rows):
        model, module = build(f"s ~ flat(); {target}", **regression_data(rows, rows // 4)), Module(Storage())
        sweep_writer(model.graph, full_sweep(model.graph, model.steps), with_gradient=True)(module.main)
        return module.text().count("\n")

    assert lines(400) == lines(60)


def test_random_statements_give_a_model_or_an_error():
    chooser = random.Random(1)
    accepted = [exercise(from_choices(chooser.choice), compile_it=i % 4 == 0) for i in range(400)]
    assert 20 < sum(accepted) < 380


@seeded(100)
@given(st.text("xyv~=+-*/@()[]:,.'\"#\\ 019e_λ\0\t") | st.text(max_size=20))
def test_random_text_gives_a_model_or_an_error(text):
    assert exercise(f"x = {text}", compile_it=False) in (True, False)


def test_doubling_does_not_blow_up():
    chain = ";".join(f"d{i + 1} = (d{i} + d{i}) / 2" for i in range(150))
    assert_density(build(f"d0 ~ flat(shape=9); {chain}; logp += d150"), 9, d0=np.ones(9))
    assert_density(build(f"x ~ flat(shape=9); logp += {'(' * 60}x{')**3' * 60}"), 9, x=np.ones(9))
    nested = "logsumexp(zeros((2, 2)) * x + " * 40 + "x" + ", axis=1)" * 40
    assert_density(build(f"x ~ flat(shape=2); logp += {nested}"), 80 * np.log(2), x=np.zeros(2))


def test_the_longest_chain_of_definitions():
    count = limits.STATEMENTS - 2
    chain = ";".join(f"d{i} = d{i + 1} + 1" for i in range(count))
    model = build(f"{chain}; d{count} ~ flat(); logp += d0")
    assert numpy_density(model, memory_at(model)) == count
    with pytest.raises(InputError, match="more statements than the limit"):
        build(f"{chain}; d{count} ~ flat(); logp += d0; e = 1")


def test_hidden_tables_are_within_the_limits_too():
    with pytest.raises(InputError, match="past the limit"):
        build("z ~ poisson(1); a ~ flat(shape=(2, 10**5)); n = arange(10**5); logp += sin(a[n % 2, z] + n)")


def test_common_models_do_not_import_scipy():
    script = (
        "import sys; from tests.model.harness import *;"
        "m = build('s ~ cauchy(0, 1, lower=0); p ~ beta(2, 2); t ~ gamma(2, 1); a ~ normal(0, s, lower=0);"
        "k ~ binomial(4, p); k ~ neg_binomial(t, s); k ~ student_t(t, a, s)', k=[1, 2]);"
        "numpy_density(m, memory_at(m) + 0.5); sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], env={"PYTHONPATH": ":".join(sys.path)}).returncode == 0
