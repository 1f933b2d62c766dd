"""What a block reports: the options that fix its tuning, and its acceptance by element and by component."""

import json

import numpy as np
import pytest
import yaml

import mhcli
from mhcli.adaptation.adapter import learns
from mhcli.auto import build_sampler
from mhcli.sampling import entry
from mhcli.sampling.engine import LocalEngine
from mhcli.spec import load_spec
from tests.kernels.harness import AWKWARD, Target, burnt_in, exact_draws, started
from tests.kernels.test_options import GROUPS, PAIR, PAIRS, SERIES, SHAPES
from tests.sampling.test_scans import MIXED

ONE = Target("x ~ gamma(3, 2)")
WIDE = Target("z ~ normal(0, 1); x ~ normal(30 * z, 1, shape=3)")
ROWS = Target("w ~ dirichlet([2, 3, 4], shape=(2, 3))")
ALL, LOOP = "update: [a, p, b], proposal: ", "update: '[a[j], b[j]] for j in range(2)', proposal: "
BLOCKS = {
    "a scalar": (ONE, "update: x, proposal: random_walk"),
    "a walk": (AWKWARD, ALL + "{kind: random_walk, noise: mvstudent_t}"),
    "from a given size": (AWKWARD, ALL + "{kind: random_walk, scale: 0.1, adapt: true, target_acceptance: 0.5}"),
    "from the state": (AWKWARD, ALL + "{kind: random_walk, scale: 0.1 * a, adapt: true, space: declared}"),
    "from the mode": (PAIR, "update: x, proposal: {kind: random_walk, cov: laplace, adapt: true}"),
    "shapes": (SHAPES, "update: [w, S, R], proposal: random_walk"),
    "each": (SERIES, "update: [r, s, z], each: true, proposal: random_walk"),
    "each, of two kinds": (
        Target("k ~ poisson(9); x ~ gamma(k + 1, 9)"),
        "update: [x, k], each: true, proposal: random_walk",
    ),
    "each simplex": (ROWS, "update: w, each: true, proposal: random_walk"),
    "a loop": (PAIR, "update: 'x[j] for j in range(2)', proposal: mala"),
    "a loop of pairs": (PAIRS, LOOP + "random_walk"),
    "a loop of slices": (PAIRS, LOOP + "slice"),
    "multiplicative": (AWKWARD, ALL + "multiplicative"),
    "autoregressive": (PAIR, "update: x, proposal: {kind: autoregressive, center: 1.5, matrix: 0.5}"),
    "mala": (AWKWARD, ALL + "mala"),
    "nuts": (AWKWARD, ALL + "{kind: nuts, metric: diagonal}"),
    "hmc": (AWKWARD, ALL + "hmc"),
    "hmc with given steps": (AWKWARD, ALL + "{kind: hmc, steps: 3}"),
    "hmc with a given size": (AWKWARD, ALL + "{kind: hmc, step_size: 0.05}"),
    "hmc in segments": (WIDE, "update: [z, x], proposal: {kind: hmc, metric: diagonal, segment: 3, retries: 1}"),
    "slice": (AWKWARD, ALL + "slice"),
    "a mixture": (AWKWARD, ALL + "{kind: mixture, of: [{kind: mala, weight: 2}, {kind: independence, from: prior}]}"),
    "reparametrised": (
        GROUPS,
        "update: [mu, tau, theta], proposal: {kind: reparametrised, coordinates: {theta: (theta - mu) / tau}}",
    ),
}


def report_of(target, block):
    sampler = target.sampler(f"blocks: [{{{block}}}]")
    state = burnt_in(sampler, LocalEngine(1), exact_draws(target))
    return sampler, state, json.loads(json.dumps(sampler.blocks(state)[0]))


def stepped(sampler, tuned, target):
    state = started(sampler, tuned, [exact_draws(target)[:, :200]])
    state.values[:, :, sampler.program.context.iteration] = 0
    sampler.sample(LocalEngine(1), state, 3)
    return state.values[:, 0, sampler.model.parameters]


@pytest.mark.parametrize("name", BLOCKS)
def test_the_pasted_options_make_the_same_moves_from_the_same_random_numbers(name):
    target, block = BLOCKS[name]
    sampler, state, report = report_of(target, block)
    spec = target.spec(f"{{burn_in: 0, blocks: [{{{block}}}]}}")
    written = spec["blocks"][0]["proposal"]
    spec["blocks"][0]["proposal"] = ({"kind": written} if isinstance(written, str) else written) | report["tuned"]
    pasted = build_sampler(load_spec(yaml.safe_load(yaml.safe_dump(spec))))
    assert not learns(pasted.schemes.entries(0)[0].adapters)
    assert ("persistence" in report["tuned"]) == (name == "hmc in segments")
    moves = (
        stepped(sampler, state, target),
        stepped(pasted, burnt_in(pasted, LocalEngine(1), exact_draws(target)), target),
    )
    assert np.isclose(*moves, rtol=2e-3, atol=2e-3).all(axis=1).mean() > 0.95
    assert (moves[0] != exact_draws(target)[:, :200].T).mean() > 0.2


@pytest.mark.parametrize("proposal", ["independence", "{kind: hmc, metric: low_rank}", "{kind: random_walk, scale: 1}"])
def test_nothing_is_offered_that_would_not_be_the_same_kernel(proposal):
    assert "tuned" not in report_of(AWKWARD, ALL + proposal)[2]


def test_a_large_matrix_is_left_to_the_file(monkeypatch, tmp_path):
    spec = PAIR.spec("proposal: random_walk")
    listed = mhcli.run(spec).blocks[0]["tuned"]["cov"]
    monkeypatch.setattr(entry, "_MOST_LISTED", 3)
    key = mhcli.run(spec, output=tmp_path / "draws.npz").blocks[0]["tuned"]["cov"]
    with np.load(tmp_path / "draws.npz") as file:
        assert file[key].tolist() == listed


def test_a_list_of_any_length_can_be_pasted():
    proposal = {"kind": "random_walk", "scale": np.linspace(1, 3, 5000).tolist()}
    spec = {"target": "x ~ normal(0, 1, shape=5000)", "blocks": [{"update": "x", "each": True, "proposal": proposal}]}
    rates = mhcli.run(spec, draws=20, burn_in=20, seed=1).blocks[0]["acceptances"]
    assert np.mean(rates[:100]) == pytest.approx(0.70, abs=0.03) and np.mean(rates[-100:]) == pytest.approx(
        0.38, abs=0.03
    )


def walk_rate(scales):
    """Of a normal walk on a standard normal."""
    return 2 / np.pi * np.arctan(2 / np.array(scales))


@pytest.mark.parametrize("order", ["systematic", "random"])
def test_each_element_has_its_rate_and_a_poor_one_is_named(order):
    proposal = {"kind": "random_walk", "scale": [0.1, 2.4, 60]}
    blocks = [{"update": "x", "each": True, "order": order, "proposal": proposal}]
    draws = mhcli.run({"target": "x ~ normal(0, 1, shape=3)", "blocks": blocks}, draws=30_000, seed=1)
    assert draws.blocks[0]["acceptances"] == pytest.approx(walk_rate(proposal["scale"]), abs=0.01)
    summary = mhcli.diagnose(draws)
    (message,) = (each.message for each in summary.problems + summary.warnings if each.code == "acceptance")
    assert "at element 0" in message and "at element 2" in message and "element 1" not in message


def test_the_rates_are_in_the_order_of_the_elements_whatever_their_kinds():
    scales = [1e-6, 1e6, 1e-6, 1e6, 1e6]
    blocks = [{"update": ["x", "k"], "each": True, "proposal": {"kind": "random_walk", "scale": scales}}]
    draws = mhcli.run(MIXED.spec() | {"blocks": blocks, "proposal": "random_walk", "draws": 200})
    assert draws.blocks[0]["acceptances"] == pytest.approx([1, 0, 1, 0, 0], abs=0.01)


def test_a_mixture_for_each_element_has_both_kinds_of_rate():
    of = [{"kind": "random_walk", "scale": 1, "weight": 3}, {"kind": "random_walk", "scale": 10}]
    blocks = [{"update": "x", "each": True, "proposal": {"kind": "mixture", "of": of}}]
    (block,) = mhcli.run({"target": "x ~ normal(0, 1, shape=2)", "blocks": blocks}, draws=10_000, seed=1).blocks
    assert block["component_acceptances"] == pytest.approx(walk_rate([1, 10]), abs=0.01)
    assert block["acceptances"] == pytest.approx([walk_rate([1, 10]) @ [0.75, 0.25]] * 2, abs=0.01)


@pytest.mark.parametrize(
    ("proposal", "is_warned"),
    [
        ("random_walk", True),
        ({"kind": "hmc", "step_size": 0.01}, True),
        ({"kind": "random_walk", "cov": "laplace"}, False),
    ],
)
def test_without_a_burn_in_a_kernel_says_that_it_could_not_be_tuned(proposal, is_warned):
    spec = {"target": "x ~ normal(0, 0.01)", "proposal": proposal, "init": {"x": 0}}
    summary = mhcli.diagnose(mhcli.run(spec, burn_in=0, seed=1))
    findings = summary.problems + summary.warnings
    assert any(each.code == "untuned" for each in findings) == is_warned
    assert not any("leave their size out" in each.message for each in findings) and "tuned" not in summary.blocks[0]
