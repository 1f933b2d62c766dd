"""Functions that a spec defines, distributions made of them, and the names that older specs used."""

import numpy as np
import pytest
from scipy import stats

from mhcli.errors import InputError
from mhcli.graph.stages import Solve
from mhcli.language.lowering import BUILT_IN
from mhcli.model.model import Model
from mhcli.model.python_functions import _RESERVED
from mhcli.spec import load_spec
from tests.model.harness import assert_density, assert_gradient, build, memory_at, values_of
from tests.sampling.running import assert_moments, sample

X, A = np.array([0.5, 1.0, 2.0]), np.array([0.3, 0.7, 1.1])
CALLS = {
    "f(u, top, half=2) = top * u / (half + u); r = f(x, a[0]) + f(top=1, half=a[1], u=x)": A[0] * X / (2 + X)
    + X / (A[1] + X),
    "f(a) = a * x; g(x) = f(x + 1) - f(1); r = g(a)": A * X,
    "f(v, n) = sum(v[i] for i in range(n)); r[i] = f(a * x[i], i + 1) for i in range(3)": A.cumsum() * X,
    "f(i) = sum(a[i] for i in range(i)); r = [f(i) for i in range(3)]": [0, A[0], A[0] + A[1]],
    "f() = a[0]; r = f() ** 2": A[0] ** 2,
    "f(lambda) = -lambda; r = f(lambda=a) ** 2": A**2,
    "f(v) = v - mean(v); r[t] = sum(f(a[: t + 1]) ** 2) for t in range(3)": [A[:t].var() * t for t in (1, 2, 3)],
    "r(s, u) = s / 2 + u; r[0] = 0; r[t] = r(r[t - 1], a[t]) for t in range(1, 3)": [0, A[1], A[1] / 2 + A[2]],
    "f(c) = c == 'b'; r = a * f(g)": A * [0, 1, 0],
}


@pytest.mark.parametrize("target", CALLS)
def test_a_call_has_the_value_and_the_gradient_of_its_body(target):
    model = build(f"a ~ flat(shape=3); {target}; logp += sin(r)", x=X, g=["a", "b", "c"])
    np.testing.assert_allclose(values_of(model, ["r"], a=A)[0], [CALLS[target]] * 2, atol=1e-15)
    assert_gradient(model, memory_at(model, a=A))


def test_an_argument_is_computed_once():
    model = build("f(t, z, k) = -k * z; g(u) = u * u + u; k ~ flat(); logp += g(g(ode(f, 1, [1], k)))")
    assert sum(isinstance(stage, Solve) for stage in model.graph.stages) == 1


def test_a_function_serves_in_the_options_too():
    target = ["half(u) = u / 2", "x ~ normal(3, 1)"]
    run = sample(target, proposal={"kind": "custom", "from": "normal(half(x + 3), half(2))"}, init={"x": "half(5)"})
    assert_moments(run.draws["x"], 3, 1)


@pytest.mark.parametrize(
    ("target", "line", "message"),
    [
        ("f(v) = v[7]\nr = 1 + f(a)", 4, r"in 'r = 1 \+ f\(a\)': in f\(v\), defined at \S+:3: .*7"),
        (
            "f(v) = v + b\ng(u) = f(u)\nr = g(a)",
            5,
            r"in g\(u\), defined at \S+:4: in f\(v\), defined at \S+:3: 'b' is not",
        ),
        ("f(v) = v + 1\nr = f(b)", 4, r"in 'r = f\(b\)': 'b' is not defined"),
        ("f(v) = v\nr = f(1, 2)", 4, r"is given 2 arguments\n  It is f\(v\), defined at \S+:3"),
        ("f(v) = g(v)\ng(v) = f(v)\nr = f(1)", 5, "'f' calls itself"),
        ("f(v) = v\nf(u) = u", 4, r"defined at \S+:3 too"),
        ("f(v, v) = v", 3, "a name of its own"),
        ("f(a[0]) = 1", 3, "must be names"),
        ("f(v) = v for v in range(2)", 3, "no 'for'"),
        ("log(v) = v", 3, "log is built in"),
        ("f(v) = v * a[0]\nr = [f(1) for a in range(2)]", 4, "which a loop around the call hides"),
        ("f(v) = -v**2\nr ~ f(a)", 4, r"write density\(f, a\)"),
        ("f(v, s) = s[v]\nr ~ density(f, 1)", 4, r"in f\(v, s\), defined at \S+:3"),
        ("f(v) = v + v\nr = " + "f(" * 30 + "a" + ")" * 30, 4, "expand to more than the limit"),
    ],
)
def test_an_error_names_the_call_and_the_definition(tmp_path, target, line, message):
    (tmp_path / "m.yaml").write_text("target: |\n  a ~ flat(shape=3)\n  " + target.replace("\n", "\n  "))
    with pytest.raises(InputError, match=message) as raised:
        Model(load_spec(tmp_path / "m.yaml"))
    assert raised.value.place.line == line


DENSITIES = {
    "f(y, m, s) = -abs(y - m) / s - log(2 * s); x ~ density(f, a, a[0])": stats.laplace(A, A[0]).logpdf(X).sum(),
    "f(y, p) = -(y - p[0] - p[1] * x)**2; x ~ density(f, a)": -((X - A[0] - A[1] * X) ** 2).sum(),
    "f(y, m) = -(y - m)**2; x[:t] ~ density(f, a[:t]) for t in range(4)": -((X - A) ** 2) @ [3, 2, 1],
    "f(y, m) = -sum((y - m)**2); x ~ density(f, a)": -((X - A) ** 2).sum(),
    "f(y, top) = -log(top); x ~ density(f, 3 * a[2], lower=0, upper=3 * a[2])": -3 * np.log(3.3),
    "f(y, top) = -log(top); x ~ density(f, a[2], lower=0, upper=a[2])": -np.inf,
    "f(y, r) = log(r) - r * y; x ~ mixture([1, 1], [density(f, a), exponential(a)])": stats.expon(0, 1 / A)
    .logpdf(X)
    .sum(),
}


@pytest.mark.parametrize("target", DENSITIES)
def test_densities(target):
    assert_density(build(f"a ~ flat(shape=3); {target}", x=X), DENSITIES[target], a=A)


def test_a_density_as_a_prior_is_transformed_to_its_support():
    run = sample(["f(x, k) = (k - 1) * log(x) - x", "x ~ density(f, [2, 5], lower=0)"], proposal="nuts")
    assert_moments(run.draws["x"], np.array([2, 5]), np.sqrt([2, 5]))


NEW_NAMES = sorted(set(BUILT_IN) - _RESERVED)


def test_each_new_name_can_still_be_a_variable():
    model = build(";".join(f"{name} ~ normal({i}, 1)" for i, name in enumerate(NEW_NAMES)))
    assert_density(model, len(NEW_NAMES) * stats.norm.logpdf(0), **{name: i for i, name in enumerate(NEW_NAMES)})


def test_each_new_name_can_still_be_a_python_function(tmp_path):
    (tmp_path / "own.py").write_text("def shift(x):\n    return x + 0.25\n")
    spec = {
        "functions": dict.fromkeys(NEW_NAMES, f"{tmp_path}/own.py:shift"),
        "target": ["a ~ normal(0, 1)", *(f"y[{i}] ~ normal({name}(a), 1)" for i, name in enumerate(NEW_NAMES))],
        "data": {"y": [1.0] * len(NEW_NAMES)},
    }
    model = Model(load_spec(spec), allow_code=True)
    expected = stats.norm.logpdf(0.5) + len(NEW_NAMES) * stats.norm.logpdf(1, 0.75)
    assert model.states_at(np.array([[0.5]]))[1] + model.constant == pytest.approx(expected) and not model.warnings
