import numpy as np
import pytest

from mhcli.adaptation.adapter import LARGEST_STEP
from mhcli.sampling.assessment import Assessment
from mhcli.sampling.engine import LocalEngine
from tests.sampling.running import assert_moments, sample

RIDGE = "x ~ flat(shape=3)\nlogp += logpdf(mvnormal(m, c), x)"
SCALES = np.array([1e-5, 1.0, 1e6])
CORRELATION = np.array([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 1]])
RIDGE_DATA = {"m": [3.0, -1e4, 1e9], "c": CORRELATION * np.outer(SCALES, SCALES)}


@pytest.mark.parametrize("kind", ["random_walk", "independence", "slice", "hmc", "nuts", "differential_evolution"])
def test_tuning_finds_a_far_ridge_whose_scales_are_far_apart(kind):
    result = sample(RIDGE, data=RIDGE_DATA, proposal=kind, draws=4000)
    assert result.state.progress.settled
    assert_moments(result.draws["x"], RIDGE_DATA["m"], SCALES)


@pytest.mark.parametrize("aim", [0.2, 0.6])
def test_tuning_reaches_the_acceptance_that_is_asked_for(aim):
    proposal = {"kind": "random_walk", "target_acceptance": aim}
    result = sample("x ~ gamma(3, 2, shape=2)", proposal=proposal, draws=5000)
    assert result.sampler.blocks(result.state)[0]["acceptance"] == pytest.approx(aim, abs=0.04)


@pytest.mark.parametrize("shape", [1, 3])
def test_the_step_stays_bounded_on_a_flat_target(shape):
    result = sample(f"x ~ flat(shape={shape})", proposal="random_walk", draws=100)
    assert not result.state.progress.settled
    assert "had not settled" in result.sampler.burn_in_notes(result.state)[0]
    assert abs(result.draws["x"]).max() < 1e10 * LARGEST_STEP


def test_the_covariance_survives_windows_in_which_nothing_is_accepted():
    result = sample("x ~ normal(0, 1e-40, shape=2)", proposal="random_walk", init={"x": 0}, draws=4000)
    assert_moments(result.draws["x"], 0, 1e-40)


@pytest.mark.parametrize("burn_in", [0, 1, 37, 5000])
def test_a_burn_in_that_is_given_has_exactly_that_length(burn_in):
    assert sample("x ~ normal(0, 1)\nlogp += -x**4", burn_in=burn_in, draws=5).state.progress.burned == burn_in


def test_nothing_is_tuned_after_the_burn_in():
    result = sample("x ~ gamma(3, 2, shape=2)", proposal="random_walk", draws=1)
    steps = result.sampler.entries(result.state)[0].kernels[0].scales.step_size.table
    before = result.state.shared.copy(), result.state.values[:, :, steps].copy()
    result.sampler.sample(LocalEngine(), result.state, 500)
    assert np.array_equal(before[0], result.state.shared)
    assert np.array_equal(before[1], result.state.values[:, :, steps])


@pytest.mark.parametrize("scan", ["systematic", "random", "shuffled"])
def test_the_draws_depend_on_neither_chunks_nor_lanes_nor_threads(scan):
    spec = {
        "data": {"y": [1.0, 3.0, -2.0]},
        "target": "s ~ half_normal(1)\nm ~ normal(0, s, shape=3)\ny ~ student_t(4, m, 1)",
        "blocks": [{"update": "m", "proposal": "hmc"}, {"update": "s", "proposal": "slice"}],
        "scan": scan,
        "chains": 5,
        "draws": 50,
        "thin": 3,
    }
    whole, cut = sample(engine=LocalEngine(1, 8), **spec), sample(engine=LocalEngine(2, 2), chunk=37, **spec)
    for name, draws in whole.draws.items():
        assert np.array_equal(draws, cut.draws[name]), name


def test_chains_stuck_where_there_is_no_mass_are_restarted_and_that_is_said():
    target = "x ~ flat()\nlogp += logaddexp(-0.5 * (x - 1000)**2, -300 - 0.5 * (x + 1000)**2)"
    start = {"x": "mixture([1, 1], [normal(-1000, 1), normal(1000, 1)])"}
    result = sample(target, proposal={"kind": "random_walk", "scale": 0.01, "adapt": True}, init=start, chains=16)
    assert "restarted" in result.sampler.burn_in_notes(result.state)[0]
    assert_moments(result.draws["x"], 1000, 1)


def test_chains_in_modes_of_like_mass_are_left_where_they_are():
    start = "mixture([1, 9], [normal(-1000, 1), normal(1000, 1)])"
    result = sample(f"x ~ {start}", proposal="random_walk", init={"x": start}, chains=32, draws=10)
    assert not result.state.progress.restarted
    assert (result.draws["x"] < 0).any()


def test_a_visit_to_the_neck_of_a_funnel_strands_no_other_chain():
    generator = np.random.default_rng(0)
    logp, draws = generator.normal(size=(8, 100)), generator.normal(size=(8, 100, 3))
    logp[0, 40:] += 400
    logp[1] -= 400
    assert np.flatnonzero(Assessment(logp, draws).stuck).tolist() == [1]
