"""Specs of hundreds of statements: rolled into loops where they are alike, and parted among functions where not."""

import numpy as np
import pytest
from scipy import stats

from mhcli.codegen import passes
from mhcli.graph.dependencies import full_sweep
from mhcli.graph.passes.rolling import rolled
from tests.model.harness import assert_density, assert_gradient, build, memory_at
from tests.sampling.running import assert_moments, sample, sampler_of

COUNT = 40
VALUES = np.random.default_rng(0).uniform(0.5, 2, (3, COUNT))
POINT = {"m": 0.3} | {f"t{k}": each for k, each in enumerate(VALUES[0])}


def test_statements_of_one_form_become_one_loop():
    t, y, scales = VALUES
    lines = [
        f"t{k} ~ gamma(2, exp(m)); c{k} = [t{k}, m * t{k}]; y{k} ~ cauchy(c{k}, {scales[k]})" for k in range(COUNT)
    ]
    model = build("; ".join(["m ~ normal(0, 1)", *lines]), **{f"y{k}": np.array([y[k], 0]) for k in range(COUNT)})
    assert len(rolled(full_sweep(model.graph, model.steps)).pieces) < 20 < 2 * COUNT < len(model.steps)
    priors = stats.norm.logpdf(0.3) + stats.gamma.logpdf(t, 2, scale=np.exp(-0.3)).sum()
    assert_density(model, priors + stats.cauchy.logpdf([y, 0 * y], [t, 0.3 * t], scales).sum(), **POINT)
    assert_gradient(model, memory_at(model, **POINT))


@pytest.mark.parametrize("is_possible", [True, False])
def test_a_long_sweep_of_many_forms_is_parted(is_possible, monkeypatch):
    t = VALUES[0]
    lines = [f"t{k} ~ flat(); logp += -sum([t{k}, m] * arange(40)[:, None])**2 / 1e6" for k in range(COUNT)]
    model = build("; ".join(["m ~ flat()", *lines, f"require m < {int(is_possible)}"]))
    monkeypatch.setattr(passes, "_FEWEST_TO_PART", 20)
    assert len(rolled(full_sweep(model.graph, model.steps)).pieces) > 2 * passes._PART
    assert_density(model, -((780 * (t + 0.3)) ** 2).sum() / 1e6 if is_possible else -np.inf, **POINT)
    if is_possible:
        assert_gradient(model, memory_at(model, **POINT))


def groups(count):
    lines = [f"t{k} ~ normal(m, s)\ny{k} ~ normal(t{k}, 1)" for k in range(count)]
    return "\n".join(["m ~ flat()", "s ~ gamma(4, 4)", *lines]), {f"y{k}": np.sin(k) for k in range(count)}


def test_the_code_of_a_hierarchy_does_not_grow_with_its_statements():
    def lines(count):
        target, data = groups(count)
        sampler = sampler_of(target, data=data)
        sampler.program.task(sampler.start(), 1)
        return sum(text.count("\n") for text in sampler.program.ir.modules.values())

    assert lines(150) < 1.2 * lines(50)


def test_and_it_is_sampled_as_one():
    target, data = groups(50)
    y, s = np.array(list(data.values())), np.linspace(0.01, 3, 1000)
    logs = stats.gamma.logpdf(s, 4, scale=1 / 4) - 24.5 * np.log1p(s**2) - 25 * y.var() / (1 + s**2)
    mean = np.average(s, weights=np.exp(logs))
    sd = np.sqrt(np.average((s - mean) ** 2, weights=np.exp(logs)))
    assert_moments(sample(target, data=data, draws=2000).draws["s"], mean, sd)
