"""Enumeration and quadrature against closed forms, and runs against them."""

import csv
import io
import itertools
import json
from math import exp, log, nan, pi, sqrt

import numpy as np
import pytest
from scipy import special, stats

from mhcli.density.log_density import LogDensity
from mhcli.draws import Draws, write_draws
from mhcli.errors import InputError
from mhcli.exact import TooLarge, exact_answer
from mhcli.exact.against import judge_run
from mhcli.exact.marginals import exact_marginals
from tests.density import targets
from tests.density.targets import command, model_for, write_spec

TAIL = stats.truncnorm(5, np.inf)
FAR = "x ~ flat(); logp += logaddexp(logpdf(normal(0, 1), x), logpdf(normal(1000, 0.1), x))"


def test_the_log_density_has_constants_and_a_jacobian_but_no_tilt():
    density = LogDensity(model_for("x ~ gamma(3, 2)", log_tilt="5 * x"))
    x = np.linspace(0.1, 4, 11)[None]
    points = density.locate(x)
    np.testing.assert_allclose(density.logp(points, 0.0), stats.gamma.logpdf(x[0], 3, scale=0.5))
    np.testing.assert_allclose(density.logp(points) - density.logp(points, 0.0), np.log(x[0]))
    np.testing.assert_allclose(density.gradient(points), 3 - 2 * x, atol=1e-12)
    declared = LogDensity(density.model, unconstrained=False)
    np.testing.assert_allclose(declared.gradient(x), 2 / x - 2, atol=1e-12)


@pytest.mark.parametrize(
    ("target", "log_evidence", "name", "mean", "sd"),
    [
        ("x ~ student_t(3, 1e6, 1e-3)", 0, "x", 1e6, sqrt(3) * 1e-3),
        ("x ~ student_t(2, 1, 1)", 0, "x", 1, nan),
        ("x ~ cauchy(0, 1)", 0, "x", nan, nan),
        ("x ~ beta(0.5, 0.5)", 0, "x", 0.5, sqrt(1 / 8)),
        ("x ~ normal(0, 1); require x > 5", stats.norm.logsf(5), "x", TAIL.mean(), TAIL.std()),
        ("x ~ normal(0, 1); far = x > 4", 0, "far", stats.norm.sf(4), sqrt(stats.norm.sf(4) * stats.norm.cdf(4))),
        (FAR, log(2), "x", 500, sqrt(500**2 + 0.505)),
        ("x ~ mixture([0.5, 0.5], [normal(0, 1), normal(1, 0.001)])", 0, "x", 0.5, sqrt(0.7500005)),
        ("x ~ mvnormal([5, -3], [[1, 0.999999], [0.999999, 1]])", 0, "x[1]", -3, 1),
        ("v ~ normal(0, 3); x ~ normal(0, exp(v / 2))", 0, "x", 0, exp(9 / 4)),
        ("x ~ flat(shape=2); require sum(x**2) < 1", log(pi), "x[0]", 0, 0.5),
        ("a ~ uniform(0, 1); b ~ uniform(0, a)", 0, "b", 0.25, sqrt(7) / 12),
        ("p ~ dirichlet([1, 2, 3, 4])", 0, "p[3]", 0.4, sqrt(0.24 / 11)),
        ("k ~ geometric(0.001)", 0, "k", 999, sqrt(0.999) * 1000),
        ("k ~ multinomial(5, [0.2, 0.3, 0.5])", 0, "k[2]", 2.5, sqrt(1.25)),
        ("k ~ poisson(4); x ~ normal(10 * k, 0.1)", 0, "x", 40, sqrt(400.01)),
    ],
)
def test_closed_forms_lie_within_the_stated_error(target, log_evidence, name, mean, sd):
    answer = exact_answer(model_for(target))
    assert abs(answer.log_evidence - log_evidence) <= answer.error < 2e-4
    assert answer.variables[name] == pytest.approx((mean, sd), abs=np.fmax(sd, 0) * answer.error + 1e-9, nan_ok=True)
    assert bool(answer.warnings) == np.isnan(sd)


def test_challenger_agrees_with_a_plain_grid():
    answer = exact_answer(model_for(targets.CHALLENGER, data=str(targets.CHALLENGER_FILE)))
    assert (answer.log_evidence, answer.variables["alpha"].mean) == pytest.approx(targets.challenger_truth(), abs=1e-5)


def test_an_ising_model_agrees_with_a_plain_sum():
    target = "s ~ choice([-1, 1], shape=(4, 4)); logp += -energy; "
    target += "energy = -0.2 * (sum(s[1:, :] * s[:-1, :]) + sum(s[:, 1:] * s[:, :-1])) + 0.3 * sum(s)"
    s = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    pairs = (s[:, 1:] * s[:, :-1]).sum(axis=(1, 2)) + (s[:, :, 1:] * s[:, :, :-1]).sum(axis=(1, 2))
    energy = -0.2 * pairs + 0.3 * s.sum(axis=(1, 2))
    mean = special.softmax(-energy) @ energy
    answer = exact_answer(model_for(target, keep=["energy"]))
    assert answer.variables == {"energy": pytest.approx((mean, sqrt(special.softmax(-energy) @ (energy - mean) ** 2)))}
    assert answer.log_evidence == pytest.approx(special.logsumexp(-energy) - 16 * log(2))


@pytest.mark.parametrize(
    ("target", "error", "message"),
    [
        ("x ~ normal(0, 1, shape=4)", TooLarge, "4 continuous dimensions"),
        ("k ~ bernoulli(0.5, shape=25)", TooLarge, "33,554,432 discrete states"),
        ("k ~ poisson(3, shape=9)", TooLarge, "unbounded discrete support"),
        ("x ~ flat(); y ~ normal(0, 1)", InputError, "improper.* along x"),
        ("x ~ flat(lower=0); logp += -log(x)", InputError, "improper"),
        ("x ~ flat(shape=2); logp += -sum(x)**2", InputError, "improper"),
        ("k ~ bernoulli(0.5); require k > 2", InputError, "zero at every state"),
    ],
)
def test_refusals(target, error, message):
    with pytest.raises(error, match=message):
        exact_answer(model_for(target))


def test_a_run_is_judged_by_mean_and_sd_with_its_weights():
    answer, x = exact_answer(model_for("x ~ normal(0, 1)")), np.random.default_rng(0).normal(size=(4, 4000))

    def missed(values, **stats):
        return judge_run(answer, Draws({"x": values}, stats), "draws").missed

    assert missed(x) == missed(x + 1, log_weight=-(x + 1)) == []
    assert missed(x + 0.06) == missed(x * 1.05) == missed(x * 0) == missed(x + np.arange(4)[:, None]) == ["x"]


def test_curves_are_the_marginals():
    answer = exact_answer(model_for("k ~ bernoulli(0.3); x ~ normal(3 * k, 1)"))
    curves = {name: known.exact for name, known in exact_marginals(answer, ["k", "x"]).items()}
    np.testing.assert_allclose(curves["k"].density, [0.7, 0.3], atol=1e-3)
    x = curves["x"].x
    np.testing.assert_allclose(curves["x"].density, 0.7 * stats.norm.pdf(x) + 0.3 * stats.norm.pdf(x, 3), atol=1e-3)


def test_a_curve_has_every_value_of_a_finite_target():
    answer = exact_answer(model_for("k ~ binomial(40, 0.03); share = k / 7"))
    curve = exact_marginals(answer, ["share"])["share"].exact
    np.testing.assert_allclose(7 * curve.x[:6], np.arange(6))
    np.testing.assert_allclose(curve.density[:6], stats.binom(40, 0.03).pmf(np.arange(6)), rtol=1e-6)


def test_sums_that_cancel_are_one_value_of_a_curve():
    answer = exact_answer(model_for("k ~ bernoulli(0.5, shape=3); s = 0.1 * k[0] + 0.2 * k[1] - 0.3 * k[2]"))
    curve = exact_marginals(answer, ["s"])["s"].exact
    np.testing.assert_allclose(8 * curve.density, [1, 1, 1, 2, 1, 1, 1])


def test_the_commands(tmp_path, capsys):
    spec = write_spec(tmp_path / "spec.yaml", "x ~ normal(m, 2)", data={"m": 1})
    write_draws(Draws({"x": np.random.default_rng(0).normal(1, 2, (4, 1000))}), draws := str(tmp_path / "draws.npz"))
    status, out, _ = command(capsys, "exact", spec, "--against", draws, "--format", "csv")
    assert status == 0 and float(next(csv.DictReader(io.StringIO(out)))["sd"]) == pytest.approx(2)
    status, out, _ = command(capsys, "exact", spec, "--against", draws, "--set", "data.m=2", "--format", "json")
    found = json.loads(out)
    assert (status, found["missed"], found["variables"]["x"]["mean"]) == (1, ["x"], pytest.approx(2))
    assert "agree with the exact answer" in command(capsys, "exact", spec, "--against", draws)[1]
    picture = tmp_path / "density.svg"
    assert command(capsys, "plot", "density", draws, "--exact", "--spec", spec, "-o", picture)[0] == 0
    assert "<!-- exact -->" in picture.read_text()
    for words, cause in ((["density", "--exact"], "--spec"), (["trace", "--exact"], "not for trace")):
        status, _, error = command(capsys, "plot", *words, draws, "-o", picture)
        assert status == 2 and cause in error


def test_a_python_function_needs_leave_and_is_not_called_outside_the_support(tmp_path, capsys):
    (tmp_path / "own.py").write_text("import math\ndef f(x):\n    return 2 * math.log(x) - x\n")
    spec = write_spec(tmp_path / "spec.yaml", "x ~ flat(); require x > 0; logp += f(x)", functions={"f": "own.py:f"})
    assert command(capsys, "exact", spec)[0] == 2
    found = json.loads(command(capsys, "exact", spec, "--allow-code", "--format", "json")[1])
    assert (found["log_evidence"], found["variables"]["x"]["mean"]) == pytest.approx((log(2), 3), abs=1e-6)
