"""Plots and the report."""

import io
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy import stats

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws, list_elements
from mhcli.plots import KINDS, Curve, Known, Run, Settings, figures, plot_image, report
from mhcli.plots.densities import estimate_density
from tests.diagnostics.simulated import autoregressive

MARKUP = "<img src=x onerror=\"document.title='ran'\">$\\x$"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def figure_of(kind, draws, monkeypatch, known=None, **settings) -> Figure:
    monkeypatch.setattr(figures, "image_bytes", lambda figure, *_: figure)
    return plot_image(kind, [Run(draws, list_elements(draws), known=known or {})], settings=Settings(**settings))


def line_of(figure, label):
    return next(line for line in figure.axes[0].lines if label in line.get_label())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_draws_awkward_variables(kind):
    x = autoregressive(0.5, (10, 41))
    variables = {"$\\x$": 1e15 + x, "constant": np.full_like(x, 1e20), "lost": np.full_like(x, np.inf)}
    if kind != "pairs":
        variables["count"] = np.where(x > 2, np.nan, np.rint(x))
    if kind == "image":
        variables = {"$\\x$": np.stack([*variables.values()], axis=-1).reshape(10, 41, 2, 2)}
    draws = Draws(variables, {"log_weight": x, "divergent": x > 2})
    pixels = imread(io.BytesIO(plot_image(kind, [Run(draws, list_elements(draws))], dpi=40)))
    assert np.ptp(pixels[..., :3], axis=2).max() > 0.1, "something is drawn in colour"


@pytest.mark.parametrize("target", [stats.norm(), stats.expon()])
def test_the_density_estimate_is_close_up_to_a_bound(target):
    values = target.rvs(20_000, random_state=1)
    x, density = estimate_density(values, np.full(20_000, 1 / 20_000), *target.ppf([1e-4, 1 - 1e-4]), 20_000)
    assert np.abs(density - target.pdf(x)).max() < 0.1 * target.pdf(x).max()


def test_plots_honour_weights_and_draw_a_known_curve(monkeypatch):
    x = 1 + 1.5 * autoregressive(0, (4, 5000))
    draws = Draws({"x": x}, {"log_weight": stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.5)})
    grid = np.linspace(-3, 3, 50)
    figure = figure_of("density", draws, monkeypatch, {"x": Known(Curve(grid, stats.norm.pdf(grid)))})
    estimate = line_of(figure, "kernel")
    np.testing.assert_allclose(estimate.get_ydata(), stats.norm.pdf(estimate.get_xdata()), atol=0.03)
    np.testing.assert_allclose(line_of(figure, "HPD").get_xdata(), [-1.96, 1.96], atol=0.1)
    np.testing.assert_array_equal(line_of(figure, "exact").get_xdata(), grid)
    assert abs(line_of(figure_of("forest", draws, monkeypatch), "median").get_xdata()[0]) < 0.05
    assert abs(line_of(figure_of("running-mean", draws, monkeypatch), "chain 0").get_ydata()[-1]) < 0.05


def test_a_trace_keeps_spikes_and_the_stray_chain(monkeypatch):
    x = autoregressive(0, (30, 5000))
    x[21] += 1
    x[21, 1234] = 99
    assert line_of(figure_of("trace", Draws({"x": x}), monkeypatch), "chain 21").get_ydata().max() == 99


def test_the_autocorrelation_is_that_of_the_chain(monkeypatch):
    line = line_of(figure_of("acf", Draws({"x": autoregressive(0.8, (1, 40_000))}), monkeypatch), "chain 0")
    np.testing.assert_allclose(line.get_ydata(), 0.8 ** line.get_xdata(), atol=0.04)


@pytest.fixture(scope="module")
def page():
    x = autoregressive(0.9, (2, 100, 2))
    blocks = [{"update": MARKUP, "kind": MARKUP, "acceptance": 0.3}]
    draws = Draws({"a": x}, labels={"a": [[MARKUP, "b"]]}, blocks=blocks, meta={"spec": {"target": [MARKUP]}})
    return report.report_html(draws, summarise(draws), MARKUP)


def test_the_report_is_in_order_and_self_contained(page):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page)
    sources = [attributes["src"] for _, attributes in tags if "src" in attributes]
    assert len(sources) == len(KINDS) - 1 and all(source.startswith("data:image/png;base64,") for source in sources)
    assert not any(tag in ("script", "link", "a") or "onerror" in attributes for tag, attributes in tags)
    assert re.findall("<h2>([A-Za-z ]+)", page) == ["Not converged", "Variables", "Plots", "Blocks", "Spec"]


def test_the_text_of_a_report_is_bounded(monkeypatch):
    monkeypatch.setattr(report, "plot_image", lambda *_, **__: b"")
    labels = {"x": [[f"{k}" + '"' * 300 for k in range(2000)]]}
    blocks = [{"update": '"' * 999, "kind": "walk", "acceptance": 0.0, "acceptance_range": [0.1, 0.5]}] * 2000
    draws = Draws({"x": autoregressive(0.9, (2, 30, 2000))}, {}, labels, blocks, {"spec": {"data": '"' * 300_000}})
    extra = report.Picture("Further", "A caption.", b"png")
    text = report.report_html(draws, summarise(draws), "large", pictures=[extra])
    assert len(text.encode()) < 2_200_000 and "other 1,500" in text and "<h3>Further</h3>" in text


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_browser_opens_the_report(page, tmp_path):
    (tmp_path / "report.html").write_text(page, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), "--disable-sync", f"--user-data-dir={tmp_path}/p"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command += ["--window-size=1100,1200", f"--screenshot={tmp_path}/page.png", "--dump-dom"]
    dom = subprocess.run([*command, (tmp_path / "report.html").as_uri()], capture_output=True, timeout=120).stdout
    assert b"<title>Not converged" in dom and dom.count(b"<img ") == len(KINDS) - 1
    pixels = imread(tmp_path / "page.png")[..., :3]
    red, first_chain = np.array([0xCF, 0x22, 0x2E]) / 255, np.array([0x4D, 0x9C, 0xC9]) / 255
    assert (np.abs(pixels[:200] - red).max(axis=2) < 0.02).any(), "the verdict's bar comes first"
    assert (np.abs(pixels[500:] - first_chain).max(axis=2) < 0.1).sum() > 200, "the traces are shown"
