import numpy as np
import pytest
import yaml

import mhcli
from mhcli.errors import InputError
from tests.sampling.running import sampler_of


def starts(target, name="x", **keys):
    sampler = sampler_of(target, proposal="random_walk", **keys)
    return sampler.start().values[:, 0, sampler.model.variables[name].free]


def test_starts_are_dispersed_inside_the_support():
    x = starts("x ~ beta(0.5, 0.5, shape=3)")
    assert len(np.unique(x)) == x.size
    assert ((x > 0) & (x < 1)).all()


def test_a_narrow_prior_far_from_zero_is_started_in():
    assert abs(starts("x ~ normal(1e6, 1)") - 1e6).max() < 6


def test_many_constraints_come_to_hold_at_once():
    signs = np.random.default_rng(0).choice([-1, 1], 300)
    assert (starts("x ~ normal(0, 1, shape=300)\nrequire signs * x > 0", data={"signs": signs}) * signs > 0).all()


def test_a_region_far_from_the_usual_starts_is_found():
    assert (starts("x ~ flat()\nrequire x > 5000\nlogp += -x") > 5000).all()


def test_a_region_outside_the_bulk_of_the_prior_is_found():
    assert ((starts("x ~ normal(5, 1, shape=3)\nrequire sum(x**2) < 1") ** 2).sum(axis=1) < 1).all()


def test_a_start_on_a_closed_bound_moves_a_hair_inside():
    assert 0 < starts("x ~ exponential(1)", init={"x": 0}).min() < 1e-9


def test_init_takes_values_expressions_distributions_and_elements():
    init = {"x[0]": 3, "x[1]": "mean(y) + s", "x[2:]": "uniform(10, 11)", "s": 0.5}
    x = starts("x ~ normal(0, s, shape=4)\ns ~ exponential(1)", data={"y": [1, 2]}, init=init)
    assert (x[:, :2] == [3, 2]).all()
    assert ((x[:, 2:] > 10) & (x[:, 2:] < 11)).all()
    assert len(np.unique(x[:, 2:])) == 16


@pytest.mark.parametrize(
    ("target", "init", "words"),
    [
        ("x ~ gamma(2, 1)", {"x": -1}, r"'x ~ gamma\(2, 1\)' is zero at x = -1"),
        ("x ~ normal(0, 1)\nlogp += log(x - 5)", {"x": 1}, r"'logp \+= log\(x - 5\)' is undefined at x = 1"),
        ("x ~ half_normal(1)\nlogp += logpdf(normal(0, x), 1)", {"x": 0}, "undefined at x = 0"),
        ("x ~ beta(1, 1)\nrequire x > 2", {}, "'require x > 2' is zero at x = "),
        ("x ~ normal(0, 1, shape=2)", {"x": [1, 2, 3]}, "has shape .3., but"),
        ("x ~ normal(0, 1)", {"xx": 1}, "Did you mean 'x'"),
        ("x ~ normal(0, 1)\nd = 2 * x", {"d": 1}, "not a parameter"),
        ("x ~ poisson(3)", {"x": 1.5}, "x = 1.5"),
    ],
)
def test_a_start_that_cannot_be_is_refused_with_its_cause(target, init, words):
    with pytest.raises(InputError, match=words):
        starts(target, init=init)


HISTORIES = (
    "phi ~ beta(1, 1)\nz[i, 0] = 1 for i in range(60)\n"
    "z[i, t] ~ bernoulli(phi * z[i, t - 1]) for i in range(60) for t in range(1, 15)\n"
)


def sightings():
    generator = np.random.default_rng(0)
    return np.cumprod(generator.random((60, 15)) < 0.9, axis=1) * (generator.random((60, 15)) < 0.3)


def test_a_bird_starts_alive_until_it_was_last_seen():
    y = sightings()
    z = starts(HISTORIES + "y ~ bernoulli(0.3 * z)", "z", data={"y": y})[:, :, 1:]
    assert (z >= y[:, 1:]).all() and (np.diff(z) <= 0).all()
    assert len(np.unique(z, axis=0)) == 8


def test_histories_that_cannot_be_are_refused():
    with pytest.raises(InputError, match="found no start"):
        starts(HISTORIES + "y[:, 1:] ~ bernoulli(z[:, 1:])", "z", data={"y": sightings()})


def test_a_hidden_chain_starts_without_forbidden_transitions():
    target = "x[0] ~ categorical([1, 0, 0])\nx[t] ~ categorical(P[x[t - 1], :]) for t in range(1, 90)\n"
    table, y = np.array([[0.9, 0.1, 0], [0, 0.9, 0.1], [0.1, 0, 0.9]]), np.arange(90) // 2 % 3
    x = starts(target + "y ~ categorical(P[x, :])", data={"P": table, "y": y}).astype(int)
    assert table[x[:, :-1], x[:, 1:]].all() and table[x, y].all()


def test_latent_counts_start_above_what_was_counted_later():
    y = np.array([30, 2, 400, 5, 9, 120, 0, 3])
    target = "x[0] ~ poisson(5)\nx[t] ~ binomial(x[t - 1], 0.5) for t in range(1, 8)\ny ~ binomial(x, 0.5)"
    x = starts(target, data={"y": y})
    assert (x >= y).all() and (np.diff(x) <= 0).all()


def test_a_table_starts_with_its_margins_and_with_what_init_gives():
    target = "x ~ poisson(1, shape=(4, 5))\nrequire sum(x, axis=1) == [500, 0, 70, 30]\nrequire sum(x, axis=0) == 120"
    x = starts(target, init={"x[2, 0]": 7})
    assert (x.sum(axis=2) == [500, 0, 70, 30]).all() and (x.sum(axis=1) == 120).all() and (x[:, 2, 0] == 7).all()


def test_a_long_ordering_is_met():
    x = starts("x ~ normal(0, 5, shape=40)\nrequire x[:-1] < x[1:]")
    assert (np.diff(x) > 0).all() and len(np.unique(x)) == x.size


def test_a_narrow_band_far_from_the_usual_starts_is_met():
    target = "x[0] ~ flat()\nx[t] ~ normal(x[t - 1], 1) for t in range(1, 200)\nrequire abs(x - 7000) < 0.5"
    x = starts(target)
    assert (abs(x - 7000) < 0.5).all() and x.std() > 0.1


def test_each_chain_has_its_start_in_turn():
    x = starts("x ~ normal(0, 1, shape=2)", init=[{"x": -10}, {"x": [10, None]}, {"x": "normal(50, 1)"}], chains=7)
    assert (x[::3] == -10).all() and (x[1::3, 0] == 10).all() and (abs(x[1::3, 1]) <= 2).all()
    assert (abs(x[2::3] - 50) < 6).all() and len(np.unique(x[2::3])) == 4


MODEL = "tau_y ~ gamma(1, 1)\nb ~ normal(0, 1, shape=(2, 2))\ny ~ normal(b[0, 0], precision=tau_y)\nsd = tau_y**-0.5"
GAPPED = {"y": [1.5, None, 2]}


def test_starts_come_from_the_files_of_jags_and_stan(tmp_path):
    jags = '"tau.y" <- 4\nb <- structure(c(1, 2, 3, 4), .Dim = c(2L, 2L))\ny <- c(NA, 7, NA)\n'
    (tmp_path / "jags.R").write_text(jags + '".RNG.name" <- "base::Super-Duper"\n".RNG.seed" <- 3\n')
    (tmp_path / "stan – 2.json").write_text('{"tau_y": 9, "b": [[1, 2], [3, 4]]}')
    (tmp_path / "row.csv").write_text("tau_y\n2.5\n")
    spec = {"target": MODEL, "data": GAPPED, "init": ["jags.R", "stan – 2.json", "row.csv"], "save_burn_in": True}
    (tmp_path / "spec.yaml").write_text(yaml.safe_dump(spec))
    first = mhcli.run(tmp_path / "spec.yaml", proposal="slice", chains=3, burn_in=0, draws=1).burn_in.variables
    assert first["tau_y"][:, 0].tolist() == [4, 9, 2.5] and first["y"][0, 0].tolist() == [1.5, 7, 2]
    assert first["b"][:2, 0].tolist() == [[[1, 3], [2, 4]], [[1, 2], [3, 4]]]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"tau": 1}', "starts.json.*tau_y"),
        ('{"sd": 1}', "not a parameter"),
        ('{"b": [1, 2, 3]}', "shape"),
        ('{"b": [[1, 2], [3]]}', "differ in length"),
        ('{"tau_y": "big"}', "finite numbers"),
        ('{"y": [1.5, 0, 2]}', r"y\[0\] is observed"),
        ('{"tau_y": -1}', "found no start.*starts.json"),
        (None, "file of starts"),
    ],
)
def test_a_bad_file_of_starts_is_refused(content, words, tmp_path):
    if content is not None:
        (tmp_path / "starts.json").write_text(content)
    with pytest.raises(InputError, match="(?s)" + words):
        starts(MODEL, "b", data=GAPPED, init=[{}, str(tmp_path / "starts.json")])


@pytest.mark.parametrize(
    ("init", "words"), [([{"x": 1}] * 3, "3 starts, for 2 chains"), ([], "must be"), ([1], "must be")]
)
def test_a_list_that_cannot_be_honoured_is_refused(init, words):
    with pytest.raises(InputError, match=words):
        starts("x ~ normal(0, 1)", init=init, chains=2)


def test_a_start_with_a_gap_in_a_simplex_is_refused():
    with pytest.raises(InputError, match="a start must give all"):
        starts("x ~ dirichlet([1, 1, 1])", init={"x": [0.2, None, 0.5]})


def test_a_parameter_with_a_mass_function_of_ones_own_starts_at_an_integer():
    target = ["f(k, r) = k * log(r) - r - lgamma(k + 1)", "h ~ density(f, 3, lower=0, discrete=True)"]
    row = mhcli.diagnose(mhcli.run({"target": target, "seed": 1})).variables["h"]
    assert abs(row["mean"] - 3) < 4 * row["mcse_mean"] and abs(row["sd"] - 3**0.5) < 4 * row["mcse_sd"]
