"""What lies beyond the draws. Each posterior's integral is known to be finite or not, from its closed form."""

import pytest

import mhcli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

DATA = {
    "y": [0.35, 0.82, 0.33, -1.3, 0.91, 0.45, -0.54, 0.58, 0.36, 0.29, 0.03, 0.55],
    "k": [9, 9, 11, 8, 13, 6, 13, 11, 5, 11, 7, 11],
    "x": [1.0, 2, 3, 4, 5, 6],
    "apart": [0, 0, 0, 1, 1, 1],
    "mixed": [0, 1, 0, 1, 0, 1],
    "counts": [0, 0, 0, 2, 9, 30],
    "effect": [28, 8, -3, 7, -1, 1],
}
BY_HAND = "logp += lgamma(k + exp(u)) - lgamma(exp(u)) + exp(u) * u - (exp(u) + k) * log(exp(u) + 9)"
SCHOOLS = ["mu ~ normal(0, 10)", "theta ~ normal(mu, tau, shape=6)", "effect ~ normal(theta, 12)"]
FLAT = ["a ~ flat()", "b ~ flat()"]
IMPROPER = {
    "degrees of freedom": ["nu ~ flat(lower=1)", "y ~ student_t(nu, 0, 1)"],
    "log size": ["u ~ flat()", "k ~ neg_binomial(9, exp(u))"],
    "log size, by hand": ["u ~ flat()", BY_HAND],
    "scale of one value": ["s ~ flat(lower=0)", "y[0] ~ normal(0, s)"],
    "separation": [*FLAT, "apart ~ bernoulli_logit(a + b * x)"],
    "1/x at 0": ["r ~ flat(lower=0)", "logp += -log(r)", "counts[:3] ~ poisson(r)"],
    "Haldane at 1": ["p ~ uniform(0, 1)", "logp += -log(p) - log(1 - p)", "apart[3:] ~ bernoulli(p)"],
    "1/x over a hierarchy": ["tau ~ uniform(0, 100)", "logp += -log(tau)", *SCHOOLS],
    "a sum": [*FLAT, "y ~ normal(a + b, 1)"],
    "collinear": [*FLAT, "c ~ flat()", "mixed ~ bernoulli_logit(a + b * x + c * (0.3 * x + 2))"],
}
PROPER = {
    "large units": ["m ~ flat()", "s ~ flat(lower=0)", "logp += -log(s)", "y * 1e30 ~ normal(m, s)"],
    "small units": ["m ~ flat()", "u ~ flat()", "y * 1e-30 ~ normal(m, exp(u))"],
    "vague gamma": ["r ~ gamma(0.001, 0.001)", "logp += -3 * r"],
    "vague gamma, by hand": ["r ~ flat(lower=0)", "logp += -0.999 * log(r) - r"],
    "cancelling far out": ["u ~ normal(0, 3)", BY_HAND],
    "flat over a hierarchy": ["tau ~ flat(lower=0)", *SCHOOLS],
    "overlap": [*FLAT, "mixed ~ bernoulli_logit(a + b * x)"],
    "required box": ["u ~ flat()", "require abs(u) < 1e6"],
    "soft walls": ["u ~ flat()", "logp += -exp(u - 1e4) - exp(-u - 1e4)"],
    "Cauchy, by hand": ["u ~ flat()", "logp += -log(1 + u**2)"],
    "timestamps": [*FLAT, "effect ~ normal(a + b * (1.7e9 + x), 1)"],
}


def summary_of(target, **keys):
    spec = {"data": DATA, "target": target, "proposal": "random_walk", "burn_in": 1500, "draws": 100, "seed": 1}
    return mhcli.diagnose(mhcli.run(spec | keys, threads=1))


def coded(code, findings):
    return [finding for finding in findings if finding.code == code]


@pytest.mark.parametrize("case", IMPROPER)
def test_an_improper_posterior_fails_even_if_its_parameters_are_not_stored(case):
    summary = summary_of([*IMPROPER[case], "other ~ normal(0, 1)"], keep=["other"])
    assert "improper" in coded("improper", summary.problems)[0].message


def test_a_density_without_a_term_is_found_improper_under_gibbs():
    summary = summary_of(["u ~ flat()"], proposal="gibbs")
    assert [finding.variable for finding in coded("improper", summary.problems)] == ["u"]


@pytest.mark.parametrize("case", PROPER)
def test_a_proper_posterior_is_not_accused(case):
    summary = summary_of(PROPER[case])
    assert not coded("improper", summary.problems + summary.warnings)


def test_endless_mass_far_below_the_peak_is_a_warning():
    summary = summary_of(["u ~ flat()", "3 + y / 10 ~ normal(3.1 * tanh(u), 0.001)"])
    assert coded("improper", summary.warnings) and not coded("improper", summary.problems)


@pytest.mark.parametrize(
    ("prior", "tilt", "hides"),
    [
        ("normal(0, 1)", "log(u > 3)", True),
        ("normal(0, 1)", "where(u > 3, 0, -50)", True),
        ("poisson(3)", "log(u)", True),
        ("gamma(3, 1)", "log(u)", False),
        ("normal(0, 1)", "softplus(4 * (u - 2))", False),
    ],
)
def test_a_tilt_must_not_hide_part_of_the_target(prior, tilt, hides):
    assert bool(coded("tilt", summary_of([f"u ~ {prior}"], log_tilt=tilt).problems)) == hides


@pytest.mark.parametrize(
    ("statement", "remedy"),
    [
        ("counts ~ poisson(a + b * (x - 3))", "poisson_log"),
        ("mixed ~ bernoulli(a + b * x)", "bernoulli_logit"),
        ("y[:2] ~ normal(a, b)", "exp(...)"),
    ],
)
def test_a_forgotten_link_is_named_and_no_flat_prior_is_blamed(statement, remedy):
    summary = summary_of(["a ~ normal(0, 5)", "b ~ normal(0, 5)", statement], draws=400)
    assert remedy in coded("link", summary.warnings)[0].message
    assert not any("improper" in finding.message for finding in summary.problems + summary.warnings)
