"""Censored, ordered and zero-sum values, and responses that are text."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.distributions.test_draws import LEVEL, assert_follows, draws_of
from tests.model.harness import Compiled, assert_density, build, memory_at
from tests.prediction.fits import Fitted

SORTS = {
    "y": [1, 2, 3, 4, 0, 2],
    "right": [0, 1, 0, 0, 1, 0],
    "left": [0, 0, 1, 0, 0, 0],
    "end": [None, None, 3, 6, None, np.inf],
}
CENSORED = "y ~ censored({}, right_if=right, left_if=left == 1, upto=end)"


def test_each_sort_of_censoring():
    law, model = stats.weibull_min(1.5, 0, 3), build("s ~ flat(); " + CENSORED.format("weibull(1.5, s)"), **SORTS)
    assert_density(model, np.log([law.pdf(1), law.sf(2), law.cdf(3), law.cdf(6) - law.cdf(4), 1, law.sf(2)]).sum(), s=3)
    assert model.notes == ["'y' has 1 exact value, and 2 right-censored, 1 left-censored, 2 interval-censored."]


def test_a_censored_count_is_beyond_its_record_and_an_interval_holds_its_ends():
    law, model = stats.poisson(3), build("s ~ flat(); " + CENSORED.format("poisson(s)"), **SORTS)
    assert_density(
        model, np.log([law.pmf(1), law.sf(2), law.cdf(2), law.pmf([4, 5, 6]).sum(), law.sf(0), law.sf(1)]).sum(), s=3
    )


def test_late_entry_and_a_missing_value():
    model = build(
        "r ~ flat(); y ~ censored(exponential(r, lower=entry), right_if=y >= 5)", y=[2, 5, None], entry=[1, 3, 2]
    )
    assert_density(model, 2 * np.log(0.5) - 0.5 * (1 + 2 + 5), r=0.5, y=[0, 0, 7])


def test_a_continuous_hurdle_keeps_its_zero_when_it_is_cut():
    law = stats.gamma(2)
    mass = 0.3 + 0.7 * law.cdf(3)
    model = build("p ~ flat(); y ~ hurdle(p, gamma(2, 1), lower=0, upper=3)", y=[0, 1.5])
    assert_density(model, np.log(0.3 * 0.7 * law.pdf(1.5) / mass**2), p=0.3)


def test_the_draws_of_a_continuous_hurdle():
    drawn = Fitted(["p ~ flat()", "y ~ hurdle(p, gamma(2, 1))"], {"y": [0, 1.5]}, 3000, p=0.3).predict()["y"].ravel()
    assert stats.binomtest(int((drawn == 0).sum()), len(drawn), 0.3).pvalue > LEVEL
    assert_follows(drawn[drawn > 0], stats.gamma(2))


def test_elements_that_are_alike_become_order_statistics():
    x = np.array([0.2, 0.5, 1.7])
    assert_density(build("x ~ exponential(1, shape=3, ordered=True)"), np.log(6) - x.sum(), x=x)
    assert_density(build("x ~ exponential(1, shape=3, ordered=True)"), -np.inf, x=x[::-1])
    assert_density(build("x ~ normal([0, 1, 2], 1, ordered=True)"), stats.norm([0, 1, 2]).logpdf(x).sum(), x=x)


@pytest.mark.parametrize(
    "declaration",
    [
        "x ~ normal([1, 0, -2], s * [1, 2, 3], sum_to_zero=True)",
        "x[i] ~ normal([1, 0, -2][i], s * (i + 1), sum_to_zero=True) for i in range(3)",
    ],
)
def test_normals_given_that_they_sum_to_zero(declaration):
    mean, variances = np.array([1.0, 0, -2]), (0.7 * np.array([1, 2, 3])) ** 2
    cov = np.diag(variances) - np.outer(variances, variances) / variances.sum()
    law = stats.multivariate_normal((mean - variances * mean.sum() / variances.sum())[:2], cov[:2, :2])
    assert_density(build(f"s ~ flat(); {declaration}"), law.logpdf([0.5, 1]), s=0.7, x=[0.5, 1, -1.5])


def test_the_mass_of_other_zero_sums_does_not_depend_on_their_scale():
    model = build("s ~ flat(); x ~ student_t(3, 0, s, shape=2, sum_to_zero=True)")

    def mass(s):
        return integrate.quad(lambda x: np.exp(model.states_at(np.array([[s], [x], [-x]]))[1][0]), -np.inf, np.inf)[0]

    assert mass(0.5) == pytest.approx(mass(4), rel=1e-6)


def test_icar_is_the_normal_whose_covariance_is_the_pseudoinverse():
    # A square with a diagonal, a pair that is listed twice, and an island.
    edges, laplacian = np.array([[0, 2], [2, 3], [3, 5], [5, 0], [0, 3], [1, 4], [4, 1]]), np.zeros((7, 7))
    laplacian[edges[:, 0], edges[:, 1]] = laplacian[edges[:, 1], edges[:, 0]] = -1
    cov = np.linalg.pinv(laplacian - np.diag(laplacian.sum(axis=1)))
    model, u = (
        build("s ~ flat(); u ~ icar(i, j, s, shape=7)", i=edges[:, 0], j=edges[:, 1]),
        np.array([1, 0.4, -2, 0.5, -0.4, 0.5, 0]),
    )
    assert_density(model, stats.multivariate_normal(cov=4 * cov[:4, :4]).logpdf(u[:4]), s=2, u=u)
    assert_density(model, -np.inf, s=2, u=u + 0.1)
    for draws in draws_of(["icar(i, j, v[0], shape=7)"], i=edges[:, 0], j=edges[:, 1])[0]:
        np.testing.assert_allclose(np.cov(draws.T), cov, atol=5 * cov.max() * np.sqrt(2 / len(draws)))


def with_levels(statement, y, levels=None):
    read = {"read": {"levels": levels}} if levels else {}
    return Model(load_spec({"target": ["b ~ flat()", *statement.split("; ")], "data": {"y": y}, **read}))


def test_text_is_observed_by_its_levels():
    model = with_levels("y ~ bernoulli(b); logp += y == 'yes'", ["no", "yes", "yes"])
    assert_density(model, np.log(0.8 * 0.2 * 0.2) + 2, b=0.2)
    assert model.notes == ["In 'y', 'no' is 0, 'yes' is 1."] and model.given_data["y"].tolist() == ["no", "yes", "yes"]


def test_ordered_levels_need_their_order():
    statement, y = "y ~ ordered_logistic(b, [0, 1])", ["poor", "good", "fair", "good"]
    assert "alphabetical" in with_levels(statement, y).warnings[0]
    masses = np.diff(stats.logistic.cdf([-np.inf, -0.4, 0.6, np.inf]))
    for values, levels in ((y, ["poor", "fair", "good"]), ([5, 1, 3, 1], [5, 3, 1])):
        model = with_levels(statement, values, {"y": levels})
        assert_density(model, np.log(masses[[0, 2, 1, 2]]).sum(), b=0.4)
        assert not model.warnings


def test_a_missing_level_is_imputed():
    assert_density(with_levels("y ~ bernoulli(b)", ["no", None, "yes"]), np.log(0.8 * 0.2 * 0.2), b=0.2, y=[0, 1, 0])


@pytest.mark.parametrize(
    ("statement", "y", "levels", "message"),
    [
        ("y ~ bernoulli(b)", ["yes", "yes"], None, "list them all"),
        (
            "y ~ bernoulli(b)",
            ["yes", "Yes", "no"],
            None,
            "has 2 outcomes, but the levels of 'y' are 'Yes', 'no', 'yes'",
        ),
        ("y ~ bernoulli(b)", ["yes", "noo"], {"y": ["no", "yes"]}, "'noo', which is not one of its levels"),
        ("y ~ bernoulli(b)", ["yes", "no"], {"y": ["no", "no"]}, "twice"),
        ("y ~ normal(b, 1)", [1, 2], {"y": [2, 1]}, "read.levels has 'y', which no"),
        ("y ~ poisson(b)", ["a", "b"], None, "holds the text"),
    ],
)
def test_levels_that_do_not_fit_are_refused(statement, y, levels, message):
    with pytest.raises(InputError, match=message):
        with_levels(statement, y, levels)


def skew_tail(z, alpha):
    """From Owen's integral, taken in the distance from its start and cut at each scale."""
    h, a = abs(z), abs(alpha)
    reach = 1 / (h * h * a + h + 1 / (1 + a))
    cuts = [0, *(30.0**k for k in range(20) if k < 2 or h * reach * 30**k < 1e3), mp.inf]
    rest = mp.quad(
        lambda u: mp.exp(-h * h * reach * u * (a + reach * u / 2)) * (1 + a * a) / (1 + (a + reach * u) ** 2), cuts
    )
    wedge = mp.exp(-h * h * (1 + a * a) / 2) / mp.pi * rest * reach / (1 + a * a)
    if z < 0:
        return wedge if alpha > 0 else 2 * mp.ncdf(z) - wedge
    return mp.erf(z / mp.sqrt(2)) + wedge if alpha > 0 else 1 - wedge


def test_the_tail_of_the_skew_normal_and_its_slopes_far_out():
    sizes = [1e-7, 0.02, 0.8, 6, 900]
    z, alpha = np.array(
        list(itertools.product([-300, *sizes[:4], *np.negative(sizes[:4])], [-900, -0.8, -1e-7, *sizes]))
    ).T
    model = build("z ~ flat(); a ~ flat(); logp += logcdf(skew_normal(0, 1, a), z)")
    found = Compiled(model, memory_at(model, len(z), z=z, a=alpha), with_gradient=True)
    with mp.workdps(30):
        for i, (x, a) in enumerate(zip(map(mp.mpf, z), map(mp.mpf, alpha), strict=True)):
            tail = skew_tail(x, a)
            slopes = 2 * mp.npdf(x) * mp.ncdf(a * x), -mp.exp(-x * x * (1 + a * a) / 2) / (mp.pi * (1 + a * a))
            expected = [float(each) for each in (mp.log(tail), slopes[0] / tail, slopes[1] / tail)]
            np.testing.assert_allclose([found.density[i], *found.adjoint[model.parameters, i]], expected, 1e-9, 1e-20)
