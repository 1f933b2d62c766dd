"""Modes and standard errors against closed forms and SciPy."""

import json
from math import log, nan, sqrt

import numpy as np
import pytest
from scipy import optimize

from mhcli.errors import InputError
from mhcli.optimise.annealing import anneal
from mhcli.optimise.mode import find_mode
from tests.density import targets
from tests.density.targets import command, model_for, spec_of, write_spec


@pytest.mark.parametrize(
    ("target", "name", "mode", "se", "warning"),
    [
        ("x ~ gamma(3, 2)", "x", 1, sqrt(0.5), None),
        ("x ~ gamma(3, 1e12); y = x * 1e12", "y", 2, sqrt(2), None),
        ("p ~ dirichlet([2, 3, 4])", "p[2]", 0.5, sqrt(0.25 / 6), None),
        ("x ~ normal(arange(80), 2)", "x[79]", 79, 2, None),
        ("x ~ normal(1, 1); require x < 5", "x", 1, 1, None),
        ("k ~ binomial(3, 0.8); x ~ normal(k, 2)", "x", 3, 2, None),
        ("x ~ normal(1, 2, shape=3); s = cumsum(x); logp += -s[2]**2 / 2", "s[2]", 3 / 13, sqrt(12 / 13), None),
        ("x ~ half_normal(2)", "x", 0, nan, "on a bound of x"),
        ("x ~ exponential(2); y ~ normal(x + 1, 3)", "y", 1, 3, "on a bound of x"),
        ("x ~ normal(0, 1, shape=2); require x[0] + 2 * x[1] > 5", "x[1]", 2, nan, "on the edge of 'require"),
        ("x ~ laplace(1, 2)", "x", 1, nan, "no curved peak"),
        ("k ~ binomial(9, 0.5); far = abs(k - 4.5)", "far", 0.5, nan, "not unique"),
    ],
)
def test_closed_forms(target, name, mode, se, warning):
    found = find_mode(model_for(target))
    assert found.variables[name] == pytest.approx((mode, se), abs=1e-4, nan_ok=True)
    assert [warning in text for text in found.warnings] == [True] * (warning is not None)


def test_challenger_agrees_with_scipy():
    found = find_mode(model_for(targets.CHALLENGER, data=str(targets.CHALLENGER_FILE)))
    best = optimize.minimize(lambda p: -targets.challenger_logp(*p), [0, 0], method="Nelder-Mead", tol=1e-10)
    steps = np.diag([1e-3, 1e-5])
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * targets.challenger_logp(*best.x + s * a + t * b) for s, t in corners) for a in steps]
        for b in steps
    ] / (4 * np.outer(np.diag(steps), np.diag(steps)))
    covariance = np.linalg.inv(-hessian)
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(list(found.variables.values()), np.column_stack([best.x, errors]), rtol=1e-4)
    assert found.logp == pytest.approx(-best.fun)
    assert found.correlation["alpha"]["beta"] == pytest.approx(covariance[0, 1] / errors.prod(), abs=1e-5)


def test_a_lower_mode_is_listed():
    found = find_mode(model_for("x ~ mixture([0.25, 0.75], [normal(-10, 0.5), normal(10, 0.5)])", init={"x": -10}))
    assert found.variables["x"] == pytest.approx((10, 0.5))
    assert found.others == [(pytest.approx(found.logp - log(3)), {"x": pytest.approx(-10)})]


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("x ~ beta(2, 0.5)", "no mode"),
        ("x ~ flat(); logp += x", "no mode"),
        ("tau ~ half_normal(1); x ~ normal(0, tau, shape=3)", "no mode.* tau"),
        ("k ~ bernoulli(0.5, shape=40)", "--anneal"),
    ],
)
def test_refusals(target, message):
    with pytest.raises(InputError, match=message):
        find_mode(model_for(target))


def test_annealing_cools_the_prior_too():
    # The likelihood alone is highest with every z at 1, and the whole target with every z at 0.
    target = "z ~ bernoulli(0.3, shape=60); logp += 0.5 * z"
    assert not anneal(spec_of(target, proposal="gibbs"), False, 1, 10, 500).any()


def test_the_command(tmp_path, capsys):
    (tmp_path / "own.py").write_text("def f(x):\n    return -(x[0] - 1)**2 / 8 - (x[1] - x[0])**2 / 2\n")
    spec = write_spec(tmp_path / "own.yaml", "x ~ flat(shape=2); logp += f(x)", functions={"f": "own.py:f"})
    found = json.loads(command(capsys, "mode", spec, "--allow-code", "--starts", 2, "--format", "json")[1])
    assert found["variables"]["x[1]"] == pytest.approx({"mode": 1, "se": sqrt(5)}, abs=1e-4)
    assert found["correlation"]["x[0]"]["x[1]"] == pytest.approx(2 / sqrt(5), abs=1e-4)
    spec = write_spec(tmp_path / "count.yaml", "k ~ poisson(30.5)", proposal="random_walk")
    assert command(capsys, "mode", spec, "--anneal", "--format", "csv")[1].splitlines()[1].startswith("k,30")
    for words in (["--temperature", 5], ["--anneal", "--starts", 3], ["--anneal", "--temperature", "nan"]):
        status, _, error = command(capsys, "mode", spec, *words)
        assert status == 2 and words[-2] in error
