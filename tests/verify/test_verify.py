"""`verify` catches faulty kernels, and passes sound ones as often as it says."""

from importlib.metadata import EntryPoint

import numpy as np
import pytest
from scipy import stats

from mhcli.auto import build_sampler
from mhcli.blocks.conditional import Space, Visit
from mhcli.jit import maths, random
from mhcli.kernels import registry
from mhcli.kernels.base import Kernel
from mhcli.model.model import Model
from mhcli.spec import load_spec
from mhcli.verify import geweke, windows
from mhcli.verify.references import references
from mhcli.verify.verification import _compared, verify_sampler
from tests.cli.shell import Shell, write_spec

COUNTS = ["shift ~ normal(0, 1)", "rate ~ gamma(3, 2)", "y ~ poisson(rate)", "z ~ normal(shift, 1)"]
DATA = {"y": [1, 3, 2], "z": [0.2, -0.4]}


class NoHastings(Kernel):
    """Multiplies by a random factor, and forgets that this is not symmetric."""

    def __init__(self, block, options):
        self.block, self.space = block, Space(block, "declared")

    def propose(self, code, x):
        return x * maths.exp(0.5 * random.normal(code))

    def step(self, site):
        visit = Visit(self.space, site)
        point = site.code.vector(self.space.size).fill(lambda i: self.propose(site.code, visit.here[i]))
        visit.decide(point, visit.move(point))


class SameSign(NoHastings):
    """A walk that is reflected at 0: symmetric, and so invariant, but it never changes a sign."""

    def propose(self, code, x):
        return abs(x + random.normal(code)) * x / abs(x)


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    points = {"no_hastings": NoHastings, "same_sign": SameSign}
    plug_ins = {name: EntryPoint(name, f"{__name__}:{kind.__name__}", "mhcli.kernels") for name, kind in points.items()}
    monkeypatch.setattr(registry, "_plug_ins", lambda: plug_ins)
    return Shell(capsys)


def outcomes(found):
    return [(test["method"], test["outcome"]) for test in found["tests"]]


def test_a_wrong_ratio_is_traced_to_its_block(mhcli):
    spec = write_spec("m.yaml", COUNTS, DATA, blocks=[{"update": "rate", "proposal": "no_hastings"}])
    found = mhcli.json("verify", spec, status=1)
    assert outcomes(found) == [("joint", "failed")]
    assert found["parameters"] == ["rate"]
    assert found["tests"][0]["reason"].startswith("no_hastings on rate does not")


@pytest.mark.parametrize(("size", "method"), [(1, "exact"), (4, "kernel")])
def test_a_wrong_ratio_is_found_without_a_generative_model(mhcli, size, method):
    target = ["x ~ flat(lower=0)", f"w ~ normal(0, 1, shape={size})", "logp += 3 * log(x) - x"]
    spec = write_spec("m.yaml", target, blocks=[{"update": "x", "proposal": "no_hastings"}], draws=200)
    found = mhcli.json("verify", spec, status=1)
    assert outcomes(found) == [("joint", "skipped"), (method, "failed")]
    assert found["parameters"] == ["x"]


def test_a_scheme_that_misses_part_of_the_support(mhcli):
    spec = write_spec("m.yaml", ["x ~ normal(0, 1)", "y ~ normal(x, 1)"], {"y": 0}, proposal="same_sign", draws=200)
    text = " ".join(mhcli("verify", spec, status=1).split())
    assert text.startswith("passed Geweke")
    assert "does not reach all of it" in text and "the draws of x are wrong" in text


def test_a_mode_that_the_steps_cannot_leave_needs_tempering(mhcli):
    target = ["x ~ mixture([0.3, 0.7], [normal(-10, 0.5), normal(10, 0.5)])"]
    spec = write_spec("m.yaml", target, proposal={"kind": "random_walk", "scale": 1}, draws=200)
    assert mhcli.json("verify", spec, status=1)["parameters"] == ["x"]
    found = mhcli.json("verify", spec, "--set", "temperatures=[4, 16, 64, 256]")
    assert outcomes(found) == [("joint", "passed"), ("simulation", "passed")]


@pytest.mark.parametrize(
    ("target", "data", "keys", "expected"),
    [
        (COUNTS, {**DATA, "y": [1, None, 2]}, {}, "passed"),
        (
            ["a ~ uniform(-1, 1)", "y[t] ~ normal(a * y[t - 1], 1) for t in range(1, 4)"],
            {"y": [1, 0, 2, 1]},
            {},
            "passed",
        ),
        (["x ~ normal(0, 1)"], None, {"log_tilt": "x", "proposal": "slice"}, "skipped"),
        (["v ~ inv_gamma(0.001, 0.001)", "y ~ normal(0, var=v)"], {"y": [1, -2, 3, 1, 0.5]}, {}, "skipped"),
    ],
)
def test_sound_samplers_pass(mhcli, target, data, keys, expected):
    found = mhcli.json("verify", write_spec("m.yaml", target, data, **keys))
    assert [outcome for _, outcome in outcomes(found)] == [expected, "passed"]


def test_an_unstable_recurrence_is_not_blamed_on_the_kernel():
    errors = ["_m[0] = 0", "_m[t] = a * (y[t - 1] - _m[t - 1]) for t in range(1, 200)"]
    loaded = load_spec({"target": ["a ~ normal(0, 2)", *errors, "y ~ normal(_m, 1)"], "data": {"y": np.zeros(200)}})
    found = geweke.joint_test(Model(loaded), [{"update": "a", "proposal": "slice"}], 0.001, 1, False, 1)
    assert found.outcome == "skipped"


def test_a_reference_that_misses_a_funnel_does_not_fail_a_sound_scheme():
    target = ["tau ~ half_cauchy(5)", "theta ~ normal(0, tau, shape=4)", "logp += -sum(theta**2) / 200"]
    skew = {"kind": "skew", "step": "slice", "carry": "theta", "hold": "theta / tau"}
    blocks = [{"update": "theta", "each": True, "proposal": "slice"}, {"update": "tau", "proposal": skew}]
    found = verify_sampler(load_spec({"target": target, "blocks": blocks, "seed": 1}))
    assert found.outcome != "failed"


def test_false_alarms_are_no_more_frequent_than_stated(monkeypatch):
    # Each test is compiled once, and repeated on fresh random numbers.
    monkeypatch.setattr(geweke, "_MOST_CHAINS", 256)
    monkeypatch.setattr(windows, "_MOST_CHAINS", 128)
    sampler = build_sampler(load_spec({"target": ["x ~ gamma(3, 2)"], "proposal": "random_walk", "seed": 1}))
    joint = geweke._Joint(sampler.model, [{"update": "x", "proposal": "random_walk"}], 1, False, 1)
    run = windows.Watched(sampler, sampler.model.parameters, 1)
    reference = next(references(sampler, run.watched, {"random_walk"}, False, 1))
    repeats, alpha, least = 100, 0.05, []
    for _ in range(repeats):
        joint.starts, run.length = joint._exact_draws(256), 100
        least.append([joint.statistics()[0][0].p, _compared(run.next_window(), reference, ["x"])[0][0].p])
    assert (np.sum(np.array(least) < alpha, axis=0) <= stats.binom(repeats, alpha).ppf(0.995)).all()


def test_a_rate_that_is_no_probability_is_refused(mhcli):
    assert "between 0 and 1" in mhcli.refusal("verify", write_spec("m.yaml", ["x ~ normal(0, 1)"]), "--alpha", 5)
