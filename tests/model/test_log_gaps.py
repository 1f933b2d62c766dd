"""Mass within rounding of a bound, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import mhcli
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.sampling.running import assert_moments, sample

ZEROS, ALL_TEN = {"y": [0, 0, 0]}, {"k": 10}


def log_gamma_moments(shape, rate):
    return special.digamma(shape) - np.log(rate), np.sqrt(special.polygamma(1, shape))


def logit_beta_moments(a, b):
    return special.digamma(a) - special.digamma(b), np.sqrt(special.polygamma(1, [a, b]).sum())


@pytest.mark.parametrize("proposal", ["auto", "gibbs", "slice", "random_walk", "nuts"])
def test_a_vague_gamma_keeps_its_mass_below_the_least_double(proposal):
    target = ["rate ~ gamma(0.001, 0.001)", "y ~ poisson(2 * rate)", "logged = log(rate)"]
    draws = sample(target, data=ZEROS, proposal=proposal, draws=4000).draws
    assert_moments(draws["logged"], *log_gamma_moments(0.001, 6.001))
    assert draws["rate"].min() > 0


@pytest.mark.parametrize("proposal", ["auto", "gibbs", "slice"])
@pytest.mark.parametrize("prior", [["p ~ beta(0.01, 0.01)"], ["p ~ flat(0, 1)", "logp += -0.99 * log(p * (1 - p))"]])
def test_a_vague_beta_keeps_its_mass_within_rounding_of_one(proposal, prior):
    draws = sample([*prior, "k ~ binomial(10, p)", "odds = logit(p)"], data=ALL_TEN, proposal=proposal).draws
    assert_moments(draws["odds"], *logit_beta_moments(10.01, 0.01))
    assert draws["p"].max() < 1


@pytest.mark.parametrize("proposal", ["gibbs", "slice"])
def test_a_share_of_a_sparse_dirichlet(proposal):
    target = ["w ~ dirichlet([0.001, 0.001, 0.001])", "y ~ multinomial(5, w)", "ratio = log(w[0] / w[1])"]
    draws = sample(target, data={"y": [0, 2, 3]}, proposal=proposal).draws
    assert_moments(draws["ratio"], *logit_beta_moments(0.001, 2.001))


@pytest.mark.parametrize("proposal", ["gibbs", "slice"])
def test_a_truncated_vague_gamma(proposal):
    target = ["rate ~ gamma(0.002, 0.001, upper=1e-20)", "y ~ poisson(rate)", "logged = log(rate)"]
    assert_moments(sample(target, data=ZEROS, proposal=proposal).draws["logged"], np.log(1e-20) - 500, 500)


def test_a_block_of_some_elements_leaves_the_logs_of_the_others():
    target = ["rate ~ gamma(0.001, 1, shape=3)", "y ~ poisson(rate)", "logged = log(rate)"]
    blocks = [{"update": "rate[0]", "proposal": "slice"}, {"update": "rate[1:]", "proposal": "gibbs"}]
    assert_moments(sample(target, data=ZEROS, blocks=blocks).draws["logged"], *log_gamma_moments(0.001, 2))


def test_a_hyperparameter_reads_the_logs_of_its_children():
    data = {"k": [20] * 9 + [17]}
    target = ["b ~ exponential(1)", "p ~ beta(2, b, shape=10)", "k ~ binomial(20, p)", "logged = log(b)"]
    grid = np.linspace(-12, 3, 2000)
    weights = special.softmax(
        grid - np.exp(grid) + sum(stats.betabinom.logpmf(k, 20, 2, np.exp(grid)) for k in data["k"])
    )
    mean = weights @ grid
    draws = sample(target, data=data, draws=4000).draws
    assert_moments(draws["logged"], mean, np.sqrt(weights @ (grid - mean) ** 2))


@pytest.mark.parametrize(
    "expression",
    ["log(x)", "log(3 * x * s)", "log(-2 * x * -s)", "log(s / x)", "log(sqrt(x))", "log(x**3)", "x**s", "log(1 - x)",
     "log1p(-x)", "logit(x)", "log(x[z])", "log(x[::-1] * [[1], [2]])", "sum(log(x) * [1, 2])", "log(x + 1)"],
)  # fmt: skip
def test_reading_the_kept_logs_changes_no_ordinary_value(expression):
    def values(shape):
        target = [
            f"x ~ beta({shape}, {shape}, shape=2)",
            "s ~ half_normal(1)",
            "z ~ bernoulli(0.5)",
            f"d = {expression}",
        ]
        model = Model(load_spec({"target": target}))
        return model.log_gaps.kept.size, model.evaluate(
            model.variables["d"].value, np.array([[0.2], [0.7], [1.3], [1]])
        )

    (kept, carried), (none, plain) = values(0.5), values(2)
    assert (kept, none) == (4, 0)
    np.testing.assert_allclose(carried, plain, rtol=1e-14)


def test_the_evidence_refuses_draws_that_are_rounded_to_a_bound():
    from mhcli.comparison.bridge_sampling import estimate_evidence
    from mhcli.errors import InputError

    spec = {"data": ZEROS, "target": ["rate ~ gamma(0.001, 0.001)", "y ~ poisson(rate)"], "seed": 1}
    with pytest.raises(InputError, match="within rounding of a bound"):
        estimate_evidence(Model(load_spec(spec)), mhcli.run(spec))


@pytest.mark.parametrize("call", ["student_t(x, 0, 1)", "gamma(x, x)", "laplace(2, x)", "neg_binomial(3, x)"])
def test_a_factor_that_is_singular_at_the_bound_does_not_rise_beyond_the_least_double(call):
    model = Model(load_spec({"data": {"y": [2, 2]}, "target": ["x ~ gamma(0.001, 1)", f"y ~ {call}"]}))
    logs = np.array([-700, -1e4, -1e9])
    likelihood = model.evaluate(model.factors[1].log_density, np.array([np.full(3, 1e-300), logs]))
    assert np.ptp(likelihood, axis=1).max() == 0


def test_an_unobserved_leaf_has_its_true_log():
    draws = sample(["x ~ gamma(0.001, 0.001)", "logged = log(x)"]).draws
    assert_moments(draws["logged"], *log_gamma_moments(0.001, 0.001))
