"""`exact` and `mode` where doubles give out: they are right, or say that they cannot be."""

import pytest
from scipy import special

from mhcli.errors import InputError
from mhcli.exact import exact_answer
from mhcli.optimise.mode import find_mode
from tests.model.harness import build

COUNTS = [7, 6, 7, 7, 10, 6, 10, 10, 3, 6, 5, 4]
# Where r swallows m, the first loses its second term and rises without limit. The second is the same function.
WRITTEN = "m ~ exponential(0.1); r ~ half_cauchy(1); logp += y * log(m) + (r + y) * "
CANCELLING, ACCURATE = WRITTEN + "(log(r) - log(r + m))", WRITTEN + "-log1p(m / r)"


def test_exact_refuses_a_peak_of_rounding():
    with pytest.raises(InputError, match=r"logp \+=.* is rounding noise"):
        exact_answer(build(CANCELLING, y=COUNTS))


def test_mode_passes_over_a_peak_of_rounding():
    found, right = (find_mode(build(target, y=COUNTS)) for target in (CANCELLING, ACCURATE))
    assert "rounding noise" in found.warnings[0] and not right.warnings
    assert found.variables["m"] == pytest.approx(right.variables["m"], rel=1e-4)


@pytest.mark.parametrize(
    "target",
    ["m ~ gamma(2, 0.1); s ~ flat(); y ~ neg_binomial(m, exp(s))", "s ~ flat(); y ~ student_t(exp(-s), 7, 3)"],
)
def test_an_overflow_does_not_make_a_target_proper(target):
    with pytest.raises(InputError, match=r"improper.* along s"):
        exact_answer(build(target, y=COUNTS))


def test_an_overflow_that_only_rounds_the_density_to_zero_is_no_fault():
    answer = exact_answer(build("e ~ normal(-5000, 4000); y ~ poisson_log(e)", y=[0, 0]))
    assert answer.log_evidence == pytest.approx(special.log_ndtr(1.25), abs=1e-3)


def test_mass_within_rounding_of_a_bound():
    rate = exact_answer(build("x ~ gamma(0.001, 0.001); y ~ poisson(x)", y=[0, 0, 0])).variables["x"]
    assert rate == pytest.approx((0.001 / 3.001, 0.001**0.5 / 3.001), rel=1e-4)
    share = exact_answer(build("x ~ beta(0.01, 0.01); k ~ binomial(10, x)", k=10)).variables["x"]
    assert share.mean == pytest.approx(10.01 / 10.02, abs=1e-7)


def test_a_mean_that_diverges_beside_its_sd():
    target = "s ~ half_cauchy(5); y ~ normal(5, s, lower=0, upper=10)"
    assert "No finite mean for s" in exact_answer(build(target, y=[1.2, 8.1, 3.3, 9.4, 5, 0.4])).warnings[-1]


def test_units_past_the_reach_of_quadrature_are_refused():
    with pytest.raises(InputError):
        exact_answer(build("m ~ normal(0, 1e-199); s ~ lognormal(-460, 1); y ~ normal(m, s)", y=[1e-200, 7e-201]))


def test_the_standard_error_of_a_very_narrow_peak():
    found = find_mode(build("x ~ lognormal(40, 2e-9)")).variables["x"]
    assert found.se / found.mode == pytest.approx(2e-9, rel=1e-3)
