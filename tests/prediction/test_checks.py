"""What `plot ppc` draws."""

import numpy as np
import pytest
from scipy import stats

from mhcli.plots.outcomes import Stretch
from mhcli.plots.panel import image_bytes
from mhcli.plots.predictive import Replicated, ppc_figure
from mhcli.prediction.checks import replicates
from tests.prediction.fits import Fitted

RNG = np.random.default_rng(6)


def drawn(family, size=200, upper=None, categories=()):
    seen, *others = family.rvs((201, size), random_state=RNG).astype(float)
    values = Replicated(seen, seen if upper is None else upper(seen), np.array(others), categories)
    figure, caption = ppc_figure({"y": values})
    image_bytes(figure, "png", 30)
    return values, figure.axes, caption


def data_line(axes):
    return next(line for line in axes.lines if line.get_label() == "data")


def test_a_density_has_the_mass_and_the_mean_of_the_data():
    values, (left, _), caption = drawn(stats.norm(50, 3))
    x, density = data_line(left).get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.005)
    assert np.trapezoid(x * density, x) == pytest.approx(values.lower.mean(), abs=0.3)
    low, high = np.quantile(values.replicates, [0.05, 0.95], axis=0, method="weibull")
    assert f"{((low <= values.lower) & (values.lower <= high)).sum()} of 200 values lie in their 90%" in caption


@pytest.mark.parametrize("family", [stats.poisson(3), stats.nbinom(0.3, 0.002), stats.randint(0, 200)])
def test_the_bars_hold_every_count_and_the_zeros_alone(family):
    values, (left, _), _ = drawn(family)
    heights = [bar.get_height() for bar in left.patches]
    assert sum(heights) == 200 and heights[0] == (values.lower == 0).sum() and len(heights) <= 31


def test_categories_are_named_and_calibrated():
    chances = np.linspace(0.02, 0.98, 400)
    values, (left, right), _ = drawn(stats.bernoulli(chances), 400, categories=["no", "yes"])
    assert [each.get_text() for each in left.get_xticklabels()] == ["no", "yes"]
    assert left.patches[1].get_height() == values.lower.sum()
    predicted, seen = data_line(right).get_data()
    assert len(seen) == 10 and np.ptp(predicted) > 0.8 and abs(seen - predicted).max() < 4 * 0.5 / np.sqrt(40)


def test_lifetimes_are_drawn_as_the_share_that_is_left():
    values, (left, _), _ = drawn(stats.expon(), upper=lambda seen: np.where(np.arange(200) % 3, seen, np.inf))
    x, shares = (each[1:] for each in data_line(left).get_data())
    expected = stats.ecdf(stats.CensoredData.right_censored(values.lower, np.isinf(values.upper))).sf.evaluate(x)
    np.testing.assert_allclose(shares, expected, atol=1e-4)


def test_heavy_tails_leave_room_for_the_bulk():
    values, (left, _), caption = drawn(stats.cauchy(100, 2))
    places = left.xaxis.get_transform().transform(np.array([*left.get_xlim(), *np.quantile(values.lower, [0.1, 0.9])]))
    assert np.ptp(places[2:]) > 0.15 * np.ptp(places[:2]) and "compressed" in caption
    assert Stretch.suiting(RNG.normal(size=100_000)) == Stretch()


@pytest.mark.parametrize("seen", [[3.0], [0.0] * 30, [1e-300, 1e300] * 10])
@pytest.mark.parametrize("replicate", [0.0, 0.5, np.inf])
def test_degenerate_values_still_give_a_picture(seen, replicate):
    values = Replicated(np.array(seen), np.array(seen), np.full((50, len(seen)), replicate))
    assert image_bytes(ppc_figure({"$y_": values})[0], "png", 30).startswith(b"\x89PNG")


def test_patterns_choose_among_the_observed_values():
    target = ["m ~ flat()", "y ~ normal(m, 0.01)", "z ~ bernoulli(m)"]
    fit = Fitted(target, {"y": [1.0, 2, 3], "z": ["off", "on"]}, m=0.5)
    assert replicates(fit.model, fit.draws, "fit")[0]["z"].categories == ["off", "on"]
    found, _ = replicates(fit.model, fit.draws, "fit", patterns=["y[1]"])
    assert list(found) == ["y"] and found["y"].lower.tolist() == [2] and abs(found["y"].replicates - 0.5).max() < 0.06
