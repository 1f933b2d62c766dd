"""Each kind of plot, held to what it should show."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy import stats

from mhcli.draws import Draws, list_elements
from mhcli.plots import KINDS, Curve, Known, Run, Settings, image_bytes, plot_figure
from mhcli.plots.densities import estimate_density
from tests.diagnostics.simulated import autoregressive


def figure_of(kind, draws, known=None, **settings) -> Figure:
    return plot_figure(kind, [Run(draws, list_elements(draws), known=known or {})], settings=Settings(**settings))


def line_of(figure, label):
    return next(line for line in figure.axes[0].lines if label in line.get_label())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_draws_awkward_variables(kind):
    x = autoregressive(0.5, (10, 51))
    variables = {"$\\x$": 1e15 + x, "constant": np.full_like(x, 1e20), "lost": np.full_like(x, np.inf)}
    if kind != "pairs":
        variables["count"] = np.where(x > 2, np.nan, np.rint(x))
    if kind in ("image", "series"):
        variables = {"$\\x$": np.stack([*variables.values()], axis=-1).reshape(10, 51, 2, 2)}
    draws = Draws(variables, {"log_weight": x, "divergent": x > 2, "energy": x})
    pixels = imread(io.BytesIO(image_bytes(figure_of(kind, draws), "png", dpi=40)))
    assert np.ptp(pixels[..., :3], axis=2).max() > 0.1, "something is drawn in colour"


@pytest.mark.parametrize("target", [stats.norm(), stats.expon()])
def test_the_density_estimate_is_close_up_to_a_bound(target):
    values = target.rvs(20_000, random_state=1)
    x, density = estimate_density(values, np.full(20_000, 1 / 20_000), *target.ppf([1e-4, 1 - 1e-4]), 20_000)
    assert np.abs(density - target.pdf(x)).max() < 0.1 * target.pdf(x).max()


def test_plots_honour_weights_and_draw_a_known_curve():
    x = 1 + 1.5 * autoregressive(0, (4, 5000))
    draws = Draws({"x": x}, {"log_weight": stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.5)})
    grid = np.linspace(-3, 3, 50)
    figure = figure_of("density", draws, {"x": Known(Curve(grid, stats.norm.pdf(grid)))})
    estimate = line_of(figure, "kernel")
    np.testing.assert_allclose(estimate.get_ydata(), stats.norm.pdf(estimate.get_xdata()), atol=0.03)
    np.testing.assert_allclose(line_of(figure, "HPD").get_xdata(), [-1.96, 1.96], atol=0.1)
    np.testing.assert_array_equal(line_of(figure, "exact").get_xdata(), grid)
    assert abs(line_of(figure_of("forest", draws), "median").get_xdata()[0]) < 0.05
    assert abs(line_of(figure_of("running-mean", draws), "chain 0").get_ydata()[-1]) < 0.05


def test_a_trace_keeps_spikes_and_the_stray_chain():
    x = autoregressive(0, (30, 5000))
    x[21] += 1
    x[21, 1234] = 99
    figure = figure_of("trace", Draws({"x": x}))
    assert max(line.get_ydata().max() for line in figure.axes[0].lines) == 99
    assert np.median(line_of(figure, "chain 21").get_ydata()) == pytest.approx(1, abs=0.1)


def test_crowded_traces_are_grey_under_each_chains_local_mean():
    x = autoregressive(0, (8, 2000))
    lines = figure_of("trace", Draws({"x": x})).axes[0].lines
    coloured = [line for line in lines if line.get_label().startswith("chain")]
    assert len({line.get_color() for line in lines if line not in coloured}) == 1
    np.testing.assert_allclose(coloured[3].get_ydata(), x[3].reshape(50, 40).mean(axis=1), atol=1e-12)
    few = figure_of("trace", Draws({"x": x[:3, :200]}))
    np.testing.assert_array_equal(line_of(few, "chain 2").get_ydata(), x[2, :200])


def test_the_autocorrelation_is_that_of_the_chain():
    line = line_of(figure_of("acf", Draws({"x": autoregressive(0.8, (1, 40_000))})), "chain 0")
    np.testing.assert_allclose(line.get_ydata(), 0.8 ** line.get_xdata(), atol=0.04)


@pytest.mark.parametrize("correlation", [0.0, 0.999])
def test_contours_enclose_their_shares_of_the_weighted_mass(correlation):
    wide = 1.3 * np.random.default_rng(1).normal(size=(2, 4, 10_000))
    log_weight = (stats.norm.logpdf(wide) - stats.norm.logpdf(wide, 0, 1.3)).sum(axis=0)
    rest = np.sqrt(1 - correlation**2)
    draws = Draws({"a": 1e6 * wide[0], "b": correlation * wide[0] + rest * wide[1]}, {"log_weight": log_weight})
    (contours,) = figure_of("pairs", draws).axes[1].collections
    for share, path in zip((0.9, 0.5), contours.get_paths(), strict=True):
        a, b = path.vertices.T
        radii = np.hypot(a / 1e6, (b - correlation * a / 1e6) / rest)
        np.testing.assert_allclose(radii, stats.chi(2).ppf(share), rtol=0.08)


def rows_by_axis(figure):
    return [[label.get_text() for label in axes.get_yticklabels()] for axes in figure.axes]


def test_a_forest_gives_each_scale_an_axis_and_sorts_within_it():
    z = autoregressive(0, (4, 500, 44))
    effects = np.stack([100 * z[..., 4:24], z[..., 24:] + np.arange(20) % 7], axis=-1)
    scalars = {"big": 5e6 + 1e5 * z[..., 0], "a": z[..., 1], "tiny": 1e-5 * z[..., 2], "b": 2 + z[..., 3]}
    draws = Draws(scalars | {"u": effects})
    first, second = ([f"u[{k},{column}]" for k in range(20)] for column in (0, 1))
    assert rows_by_axis(figure_of("forest", draws)) == [["big"], ["a", "b"], ["tiny"], first, second]
    ordered = rows_by_axis(figure_of("forest", draws, sort=True))
    assert ordered[1] == ["b", "a"]
    assert ordered[4] == [second[k] for k in np.argsort(-np.median(effects[..., 1], axis=(0, 1)))]


def test_a_series_has_the_quantiles_of_its_elements_at_its_labels():
    level = autoregressive(0, (4, 2000, 30)) + np.arange(30) ** 2
    years = [str(year) for year in range(1990, 2020)]
    figure = figure_of("series", Draws({"level": level}, labels={"level": [years]}), prob=0.8)
    np.testing.assert_array_equal(line_of(figure, "median").get_xdata(), np.arange(1990, 2020))
    np.testing.assert_allclose(line_of(figure, "median").get_ydata(), np.median(level, axis=(0, 1)), atol=0.01)
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.abs(y - (x - 1990) ** 2), stats.norm.ppf(0.9), atol=0.08)


@pytest.mark.parametrize(
    ("labels", "is_joined"),
    [
        (["308", "309", "330", "372"], False),
        (["a", "b", "c", "today"], False),
        (["0.5", "1", "4", "9"], True),
        ([f"2024-0{month}-01" for month in (1, 2, 5, 9)], True),
    ],
)
def test_a_series_joins_times_but_not_codes(labels, is_joined):
    figure = figure_of("series", Draws({"x": autoregressive(0, (2, 50, 4))}, labels={"x": [labels]}))
    assert (line_of(figure, "median").get_linestyle() == "-") == is_joined
