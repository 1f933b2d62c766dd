"""A few dozen of the models that `make soak` runs by the thousand, and tests of the reference and of the judge."""

import numpy as np
import pytest
from scipy import special, stats

from tests.random_models.reference import ACCURACY, LEVELS, Axis, Improper, marginals
from tests.random_models.trial import FIRST_APPLIED, misses, trial

GAMMA = Axis("x", "positive", lambda v: -0.99 * v.log - np.exp(v.log))


# In the last, a window's draws are nearly all one value, which a fitted proposal must survive.
@pytest.mark.parametrize("seed", [*range(40), *range(FIRST_APPLIED, FIRST_APPLIED + 17), 8209])
def test_a_random_model_is_right(seed):
    outcome = trial(seed)
    assert outcome.result in ("right", "refused"), outcome


def test_a_second_mode_that_no_chain_finds_fails_the_run():
    outcome = trial(FIRST_APPLIED + 17)
    assert outcome.result == "failed" and outcome.detail.startswith("missed_mode"), outcome


def test_the_reference_has_the_closed_form():
    share = Axis("p", "share", lambda v: 2 * v.log - 0.9 * v.log_rest)
    rate, chance = marginals([GAMMA, share], lambda x, p: 0 * x.x * p.x)
    np.testing.assert_allclose(stats.loggamma(0.01).cdf(rate.points), LEVELS, atol=ACCURACY)
    np.testing.assert_allclose(stats.beta(0.1, 3).sf(special.expit(-chance.points)), LEVELS, atol=ACCURACY)


def test_the_reference_knows_an_improper_posterior():
    with pytest.raises(Improper):
        marginals([Axis("b", "real", lambda v: 0 * v.x)], lambda b: special.log_expit(b.x))


@pytest.mark.parametrize(("shape", "is_wrong"), [(0.01, False), (0.0115, True)])
def test_the_judge_sees_a_wrong_sampler(shape, is_wrong):
    draws = {"free_x": stats.loggamma(shape).rvs((8, 2000), random_state=1)}
    assert any(misses(GAMMA, marginals([GAMMA], lambda x: 0 * x.x)[0], draws)) == is_wrong
