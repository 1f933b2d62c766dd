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
