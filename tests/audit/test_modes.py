"""Mass where no chain went, in models whose masses are known."""

import re

import pytest

import mhcli

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def missed(target, data, **keys):
    draws = mhcli.run({"target": target, "data": data, "seed": 1, **keys})
    return " ".join(each.message for each in mhcli.diagnose(draws).problems if each.code == "missed_mode")


def test_a_mirrored_mode_is_found_with_its_share():
    """The mode at -2 has expit(-0.8) of the mass, which is 31%."""
    message = missed(["x ~ normal(0.2, 1)", "y ~ normal(x**2, 0.1)"], {"y": 4}, init={"x": 2}, proposal="slice")
    share, place = re.search(r"About (\d+)%.* x = (\S+)\. ", message).groups()
    assert int(share) == pytest.approx(31, abs=8) and float(place) == pytest.approx(-2, abs=0.1)


def test_poor_mixing_is_named_before_the_mass_that_it_leaves_unvisited():
    keys = {"proposal": {"kind": "random_walk", "scale": 1e-3}, "init": {"x": 1}, "seed": 1}
    draws = mhcli.run({"target": ["x ~ normal(0, 1)", "y ~ normal(x, 1)"], "data": {"y": 0.5}, **keys})
    codes = [each.code for each in mhcli.diagnose(draws).problems]
    assert codes[-1] == "missed_mode" and "acceptance" in codes[:-1]


def test_the_plateau_of_a_vague_prior_is_found():
    """At s near 0, the likelihood is only 3 nats below its peak, and the prior has a hundred times the mass."""
    target = ["s ~ gamma(0.001, 0.001)", "y ~ normal(s, 1)", "logp += -1000 * (s > 1e-9) * (s < 1e-1)"]
    assert missed(target, {"y": 2.5}, init={"s": 2}, proposal={"kind": "random_walk", "scale": 1})


@pytest.mark.parametrize(
    ("target", "keys"),
    [
        (["x ~ normal(3, 1)", "y ~ normal(x**2, 0.1)"], {"init": {"x": 2}}),
        (["x ~ normal(0.2, 1)", "y ~ normal(x**2, 0.1)"], {"init": {"x": 2}, "temperatures": 6}),
        (["x ~ cauchy(0, 1)", "y ~ cauchy(x, 30)"], {}),
        (["s ~ lognormal(0, 2)", "x ~ normal(0, s)", "y ~ normal(x, 5)"], {}),
    ],
)
def test_a_run_that_has_all_that_matters_passes(target, keys):
    assert not missed(target, {"y": 4}, **keys)


def change_point(shape):
    """At k = 0 no count bears on r. With a shape of 0.001 that has 7% of the mass, half of it past 1e300."""
    prior = "categorical([0.116, 0.011, 0.225, 0.038, 0.143, 0.078, 0.008, 0.142, 0.239])"
    target = [f"k ~ {prior}", f"r ~ inv_gamma({shape}, 0.003)", "y ~ poisson(where(arange(8) < k, r, 2))"]
    return target, {"y": [0, 0, 0, 0, 3, 3, 0, 0]}


def test_a_branch_that_no_chain_found_beside_a_discrete_parameter():
    proposal = {"kind": "marginalised", "latent": "k", "step": {"kind": "random_walk", "scale": 0.05}}
    assert "where no chain went" in missed(*change_point(0.001), proposal=proposal, init={"r": 0.01})


@pytest.mark.parametrize(("shape", "share"), [(0.001, 3.4), (0.02, None)])
def test_a_rare_branch_whose_tail_overflow_cuts_off(shape, share):
    jump = {"update": "k", "proposal": {"kind": "jump", "shared": "r"}}
    blocks = [{"update": "k", "proposal": "gibbs"}, jump, {"update": "r", "proposal": "slice"}]
    found = re.search(
        r"About (\d+)% of the posterior lies at r above", missed(*change_point(shape), blocks=blocks, thin=250)
    )
    assert (found and int(found[1])) == (share and pytest.approx(share, abs=1.5))


@pytest.mark.parametrize("keep", [["m", "s", "u"], ["m"]])
@pytest.mark.parametrize(("prior", "fails"), [("gamma(0.001, 1)", True), ("gamma(0.3, 1)", False)])
def test_a_scale_whose_prior_goes_on_far_below_the_last_digit_of_its_effects(prior, fails, keep):
    """Under the first prior, 97% of the mass has s below 1e-13."""
    target = ["m ~ normal(0, 1)", f"s ~ {prior}", "u ~ normal(m, s, shape=8)", "y ~ normal(u, 1)"]
    # Its chains stop short of where the density is noise, and agree.
    proposal = {"kind": "reparametrised", "step": {"kind": "hmc", "retries": 2}, "coordinates": {"u": "(u - m) / s"}}
    message = missed(target, {"y": [-0.6, -0.5, -2, -0.7, 0.2, -0.8, -0.1, -0.1]}, proposal=proposal, keep=keep)
    assert re.match(r"About 9\d% of the posterior lies at s below", message) if fails else not message
