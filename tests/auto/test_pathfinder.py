import numpy as np

from mhcli.auto.pathfinder import better_starts
from tests.model.harness import build


def starts(model, first, widely=False):
    return better_starts(model, np.asarray(first, float), np.random.default_rng(1), widely)


def test_starts_follow_the_scale_of_the_data_and_stay_as_wide_as_the_posterior():
    centre, sd = np.array([3e4, -200, 0.5]), np.array([100, 1, 1e-3])
    model = build("x ~ flat(shape=3); y ~ normal(x, sd)", y=centre, sd=sd)
    z = (starts(model, np.random.default_rng(0).uniform(-2, 2, (3, 100))).T - centre) / sd
    assert abs(z.mean(axis=0)).max() < 0.5 and z.std(axis=0).min() > 0.5 and z.std(axis=0).max() < 2


def test_a_path_stops_short_of_the_neck_of_a_funnel():
    model = build("s ~ half_normal(1); x ~ normal(0, s, shape=30); y ~ normal(x, 1)", y=np.linspace(-1, 1, 30))
    assert starts(model, np.vstack([np.ones(8), np.random.default_rng(0).uniform(-2, 2, (30, 8))]))[0].min() > 1e-3


def test_modes_of_like_mass_keep_their_chains_and_a_hopeless_one_does_not():
    target = "x ~ flat(); logp += logsumexp([-(x - 20)**2, -(x + 20)**2, -500 - x**2])"
    found = starts(build(target), [[19, -19, 0.5, 22]])[0]
    assert np.array_equal(np.sign(found[[0, 1, 3]]), [1, -1, 1]) and abs(abs(found) - 20).max() < 4


def test_a_wide_search_gets_off_a_plateau():
    times = np.linspace(100, 1500, 8)
    model = build("r ~ normal(0, 30); y ~ normal(exp(-exp(r) * t), 0.01)", t=times, y=np.exp(-np.exp(-6) * times))
    assert abs(starts(model, np.full((1, 8), 1.5), widely=True) + 6).max() < 0.1
