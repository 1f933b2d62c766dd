"""The report: its order, its safety and its size."""

import base64
import html
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import mhcli
from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws
from mhcli.presentation import page, report
from tests.diagnostics.simulated import autoregressive

MARKUP = "<img src=x onerror=\"document.title='ran'\">$\\x$"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
SLEEP = {
    "data": str(Path(__file__).parents[2] / "configs/data/sleep.csv"),
    "target": """
        intercept ~ normal(250, 100)
        slope ~ normal(2, 1)
        sd ~ half_normal([50, 20])
        R ~ lkj(2, 1)
        u[s] ~ mvnormal(0, diag(sd) @ R @ diag(sd)) for s in levels(subject)
        sigma ~ half_normal(50)
        reaction ~ normal(intercept + u[subject, 0] + (slope + u[subject, 1]) * days, sigma)
    """.replace("    ", ""),
    "proposal": "nuts",
    "chains": 4,
    "draws": 1000,
    "seed": 1,
}


def drawings(text):
    found = re.findall(r'<img alt="([^"]*)" src="data:image/svg\+xml;base64,([^"]*)"', text)
    return {html.unescape(title): base64.b64decode(source).decode() for title, source in found}


def words(drawing):
    return [html.unescape(each) for each in re.findall(r"<text[^>]*>([^<]*)", drawing)]


@pytest.fixture(scope="module")
def hostile():
    x = autoregressive(0.9, (2, 100, 2))
    blocks = [{"update": MARKUP, "kind": MARKUP, "acceptance": 0.3}]
    draws = Draws({"a": x}, labels={"a": [[MARKUP, "b"]]}, blocks=blocks, meta={"spec": {"target": [MARKUP]}})
    return report.report_html(draws, summarise(draws), MARKUP, [].append)


@pytest.fixture(scope="module")
def sleep(tmp_path_factory):
    return mhcli.report(mhcli.run(SLEEP), tmp_path_factory.mktemp("report") / "sleep.html").read_text(encoding="utf-8")


def test_a_report_runs_from_the_verdict_to_the_model_with_a_list_of_contents(sleep):
    sections = re.findall(r'<section id="(\w+)"', sleep)
    assert sections == ["verdict", "estimates", "fit", "posterior", "diagnostics", "model"]
    assert re.findall(r'<a href="#(\w+)"', sleep) == sections
    assert "Converged" in sleep and "onstant" not in sleep and "180 observations of reaction" in sleep
    rows = re.findall(r'<th scope="row">([^<]*)', sleep[: sleep.index("<details>")])
    assert rows == ["intercept", "slope", "sd[0]", "sd[1]", "R[0,1]", "sigma", "u"]
    assert len(sleep) < 5_000_000


def test_its_plots_show_the_parameters_the_fit_the_prior_and_the_energy(sleep):
    found = drawings(sleep)
    assert list(found)[:5] == ["Intervals", "u", "Fitted curves", "Posterior predictive check", "Densities"]
    for title in ("Densities", "Traces", "Pairs"):
        assert {"sigma", "R[0,1]"} <= set(words(found[title])) and not {"R[0,0]", "R[1,0]"} & set(words(found[title]))
    assert "prior" in words(found["Densities"]) and "days" in words(found["Fitted curves"])
    assert "E-BFMI" in words(found["Energy"])
    typeface = re.search(r"body \{ font: \S+ ([^;]*);", sleep)[1]
    assert all(f"font-family: {typeface} !important" in each for each in found.values())


def test_a_prior_that_has_a_say_is_named_at_the_top(sleep):
    assert re.search(r"The prior has a say in [^<]*slope", sleep[: sleep.index('id="estimates"')])
    table = sleep[sleep.index("<h3>Sensitivity") : sleep.index('id="diagnostics"')]
    assert re.search(r'slope</th><td class="doubt">', table) and not re.search(r'sigma</th><td class="doubt">', table)


def test_the_report_is_self_contained_and_text_stays_text(hostile):
    tags = []
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(hostile)
    assert all(own["src"].startswith("data:image/svg+xml;base64,") for _, own in tags if "src" in own)
    assert all(own["href"].startswith("#") for _, own in tags if "href" in own)
    assert not any(tag in ("script", "link") or "onerror" in own for tag, own in tags)
    assert len(drawings(hostile)) == 8 and not any("<img" in each for each in drawings(hostile).values())


def test_the_text_of_a_report_is_bounded(monkeypatch):
    monkeypatch.setattr(report, "plot_figure", lambda *_: None)
    monkeypatch.setattr(page, "_drawing", lambda _: b"")
    labels = {"x": [[f"{k}" + '"' * 300 for k in range(2000)]]}
    blocks = [{"update": '"' * 999, "kind": "walk", "acceptance": 0.0, "acceptance_range": [0.1, 0.5]}] * 2000
    draws = Draws({"x": autoregressive(0.9, (2, 30, 2000))}, {}, labels, blocks, {"spec": {"data": '"' * 300_000}})
    text = report.report_html(draws, summarise(draws), "large", [].append)
    assert len(text.encode()) < 2_200_000 and "other 1,500" in text


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_a_browser_opens_the_report(hostile, tmp_path):
    (tmp_path / "report.html").write_text(hostile, encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split()), "--disable-sync", f"--user-data-dir={tmp_path}/p"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    command += ["--window-size=1100,2400", f"--screenshot={tmp_path}/page.png", "--dump-dom"]
    dom = subprocess.run([*command, (tmp_path / "report.html").as_uri()], capture_output=True, timeout=120).stdout
    assert b"<title>Not converged" in dom and dom.count(b"<img ") == 8
    pixels = imread(tmp_path / "page.png")[..., :3]
    red, histogram = np.array([0xCF, 0x22, 0x2E]) / 255, np.array([0xC6, 0xDC, 0xEF]) / 255
    assert (np.abs(pixels[:300] - red).max(axis=2) < 0.02).any(), "the verdict's bar comes first"
    assert (np.abs(pixels[500:] - histogram).max(axis=2) < 0.02).sum() > 5000, "the plots are shown"
