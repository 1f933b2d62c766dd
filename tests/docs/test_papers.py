"""Every command on the page of the papers' examples runs, and gives what the texts give."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from tests.cli.shell import Shell

ROOT = Path(__file__).parents[2]
SECTIONS = {
    text.split()[0].strip("*,"): re.findall(r"(?m)^mhcli (.*)", text)
    for text in (ROOT / "docs/papers.md").read_text(encoding="utf-8").split("\n## ")[1:-1]
}


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Runs a section, and gives the means to look up the JSON of the first command that holds some words."""
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path / "configs/papers")

    def follow(section):
        printed = {}
        for command in SECTIONS[section]:
            words = shlex.split(command)
            has_json = words[0] != "plot" and "--no-summary" not in words
            output = Shell(capsys)(*words, *["--format", "json"] * has_json)
            printed[command] = json.loads(output) if has_json else None
            for name in re.findall(r"\S+\.png", command):
                assert np.ptp(imread(name)[..., :3], axis=2).max() > 0.1, "something is drawn in colour"
        return lambda words: next(found for command, found in printed.items() if words in command and found)

    return follow


def assert_mean(summary, name, mean):
    assert summary["variables"][name]["mean"] == pytest.approx(mean, abs=4.5 * summary["variables"][name]["mcse_mean"])


def test_the_page_has_the_five_texts():
    assert list(SECTIONS) == ["Chib", "QuantEcon", "Advanced", "Chapter", "Sawyer"] and all(SECTIONS.values())


def test_chib_and_greenberg(follow):
    found = follow("Chib")
    assert found("reflection")["variables"]["x[0]"]["lag1"] == pytest.approx(0.16, abs=0.1)
    assert_mean(found("mvstudent_t"), "x[1]", 2)
    by_chain, by_rejection = (found(name)["variables"]["phi[0]"] for name in ("ar2.yaml", "ar2_accept_reject"))
    error = np.hypot(by_chain["mcse_mean"], by_rejection["mcse_mean"])
    assert by_chain["mean"] == pytest.approx(by_rejection["mean"], abs=4.5 * error)
    assert found("ar2_accept_reject")["blocks"][0]["trials"] == pytest.approx(2.8, abs=0.2)


def test_quantecon(follow):
    found = follow("QuantEcon")
    for name, published in (("normal.npz", 0.437), ("student_t.npz", 0.468), ("bimodal.npz", 0.358)):
        assert found(name)["blocks"][0]["acceptance"] == pytest.approx(published, abs=0.003)
    assert found("exact conj")["variables"]["theta"] == pytest.approx({"mean": 2.5156, "sd": 0.2041}, abs=1e-4)
    rates = [found(name)["blocks"][0]["acceptance"] for name in ("small.npz", "right.npz", "large.npz")]
    assert rates == pytest.approx([0.90, 0.42, 0.004], abs=0.05)
    sds = [each["variables"]["theta"]["sd"] for each in found("regimes")["specs"]]
    # With one regime left, the precisions add.
    assert sds[0] > sds[1] > sds[2] == pytest.approx((4 + 32) ** -0.5, rel=1e-4)


def test_chapter_6(follow):
    found = follow("Advanced")
    assert not found("narrow.npz")["converged"] and not found("reducible")["converged"]
    for name, scale in (("short.npz", 0.4), ("long.npz", 5)):
        assert found(name)["blocks"][0]["acceptance"] == pytest.approx(2 / np.pi * np.arctan(2 / scale), abs=0.02)
    assert_mean(found("grad(x)"), "x", 0)
    # Each step is a walk on a normal conditional, whichever way its element is chosen.
    rate = 2 / np.pi * np.arctan(2 * (1 - 0.9**2) ** 0.5)
    for words in ("bivariate_scan", "order=random"):
        assert found(words)["blocks"][0]["acceptances"] == pytest.approx([rate] * 2, abs=0.01)
        assert_mean(found(words), "x[1]", 2)
    # A sweep multiplies a deviation by the correlation squared; a random step moves one of the two.
    assert found("proposal=gibbs")["variables"]["x[0]"]["lag1"] == pytest.approx(0.81, abs=0.01)
    assert found("gibbs --set blocks.0.order")["variables"]["x[0]"]["lag1"] == pytest.approx(0.905, abs=0.01)


def test_chapter_5(follow):
    found = follow("Chapter")
    np.testing.assert_allclose(found("rainfall")["transition"], [[0.620, 0.380], [0.224, 0.775]], atol=1e-3)
    np.testing.assert_allclose(found("states.csv --steps 2")["n_step"][0], [19 / 32, 17 / 48, 5 / 96])
    np.testing.assert_allclose(found("--steps 50")["n_step"], [[2 / 11, 4 / 11, 5 / 11]] * 3, atol=1e-5)
    cube = np.linalg.matrix_power([[0.5, 0.5, 0], [0.6, 0, 0.4], [0.5, 0, 0.5]], 3)
    assert found("--start uniform")["mean"] == pytest.approx(cube.mean(axis=0) @ [0, 1, 2])
    assert (abs(np.diff(np.load("coin.npz")["x"])) == 1).all()
    assert found("--against")["passed"]
    y = np.loadtxt("../data/normal_sample.csv", skiprows=1)
    evidence = stats.multivariate_normal(np.zeros(20), np.eye(20) + 0.25).logpdf(y)
    for estimate in map(found, ("importance", "reciprocal")):
        assert abs(estimate["log_evidence"] - evidence) < 4.5 * estimate["error"] < 0.1 and not estimate["warnings"]


def test_sawyer(follow):
    found = follow("Sawyer")
    assert found("multiplicative")["variables"]["x"]["median"] == pytest.approx(2 ** (1 / 3), abs=0.02)
    assert found("scale: 5")["blocks"][0]["acceptances"] == pytest.approx(2 / np.pi * np.arctan([4, 0.4]), abs=0.01)
    # The count of sites is a sum of geometric ones, one for each number of lines (Watterson, 1975).
    theta, masses = np.linspace(0.01, 15, 1500), np.eye(13)[[0] * 1500]
    for lines in range(2, 11):
        own = stats.geom.pmf(np.arange(1, 14), ((lines - 1) / (lines - 1 + 2 * theta))[:, None])
        masses = np.array([np.convolve(a, b)[:13] for a, b in zip(masses, own, strict=True)])
    for words in ("repeat=5", "order=random", "blocks.0.proposal"):
        assert_mean(found(words), "theta", np.average(theta, weights=masses[:, 12] * stats.gamma.pdf(theta, 2)))
    assert found("--segments")["variables"]["x"]["scale_reduction"] == pytest.approx(1, abs=0.01)
    assert "improper" in [problem["code"] for problem in found("improper.yaml")["problems"]]
