"""The worked models converge as the page has them, agree with answers found another way, and give its figures."""

import re
from pathlib import Path

import numpy as np
import yaml
from scipy import optimize, special, stats

import mhcli

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/models.md").read_text(encoding="utf-8")
SPECS = dict(re.findall(r"`(\w+)\.yaml`:\n\n```yaml\n(.*?)```", PAGE, re.DOTALL))
PROSE = " ".join(PAGE.split())


def fitted(name, edit=lambda target: target):
    """The summary's rows, and the data."""
    spec = yaml.safe_load(SPECS[name])
    summary = mhcli.diagnose(mhcli.run(spec, data=str(ROOT / spec["data"]), target=edit(spec["target"])))
    assert summary.converged, summary.problems
    return summary.variables, np.genfromtxt(ROOT / spec["data"], None, delimiter=",", names=True, encoding="utf-8")


def assert_mean(row, values, log_weights, figure=None):
    """Against weighted points, whose own error is counted as if they were random. The page has the figure rounded."""
    weights = special.softmax(log_weights)
    mean = (weights * values).sum()
    assert abs(row["mean"] - mean) < 4.5 * np.hypot(row["mcse_mean"], np.linalg.norm(weights * (values - mean)))
    if figure is not None:
        quoted = re.search(figure, PROSE)[1]
        assert abs(float(quoted) - row["mean"]) < 0.5 * 0.1 ** len(quoted.partition(".")[2]) + 4.5 * row["mcse_mean"]


def importance_sample(logp, start):
    """Points by coordinates from a t around the mode of a function of such points, and their log weights."""
    mode = optimize.minimize(lambda x: -logp(x[None])[0], start).x
    steps = 1e-3 * np.eye(len(mode))
    signs = [(1, 1), (-1, -1), (1, -1), (-1, 1)]
    hessian = [sum(a * b * logp(mode + a * step + b * steps) for a, b in signs) / 4e-6 for step in steps]
    proposal = stats.multivariate_t(mode, 1.2 * np.linalg.inv(-np.array(hessian)), df=6, seed=0)
    points = proposal.rvs(100_000)
    return points, logp(points) - proposal.logpdf(points)


def test_every_spec_on_the_page_is_tested_here():
    assert list(SPECS) == ["claims", "sleep", "enzyme", "nile"] and PAGE.count("```yaml") == 4


def test_the_excerpts_are_statements_of_their_specs():
    excerpts = re.findall(r"\(\.\./(configs/\w+\.yaml)\):\n\n```text\n(.*?)```", PAGE, re.DOTALL)
    assert len(excerpts) == PAGE.count("```text") == 4
    for path, excerpt in excerpts:
        assert set(excerpt.splitlines()) <= set(yaml.safe_load((ROOT / path).read_text(encoding="utf-8"))["target"])


def test_the_glm():
    rows, data = fitted("claims")
    columns = {"intercept": np.ones(len(data)), "b_young_big": (data["age"] == "<25") & (data["engine"] == ">2l")}
    for factor, baseline in {"district": 1, "engine": "<1l", "age": "<25"}.items():
        columns |= {f"b_{factor}[{level}]": data[factor] == level for level in sorted(set(data[factor]) - {baseline})}
    design = np.array(list(columns.values()), float)

    def logp(b):
        eta = b @ design + np.log(data["holders"])
        return eta @ data["claims"] - np.exp(eta).sum(axis=1) - (b[:, 0] + 2) ** 2 / 8 - (b[:, 1:] ** 2).sum(axis=1) / 2

    points, log_weights = importance_sample(logp, np.zeros(len(design)))
    for name, values in zip(columns, points.T, strict=True):
        assert_mean(rows[name], values, log_weights)
    assert_mean(rows["city_ratio"], np.exp(points[:, 4]), log_weights, r"claim (\S+) times")


def test_the_full_interaction():
    declaration, term = re.search(r"declare `(.*?)`, and add `(.*?)`", PROSE).groups()
    rows, _ = fitted(
        "claims", lambda text: f"{text}s ~ half_normal(1)\n{declaration}".replace("_eta +", f"_eta + {term} +")
    )
    assert sum(name.startswith("b[") for name in rows) == 16
    # The main effects fit these data well, which leaves the interaction far less room than its prior does.
    assert rows["s"]["upper"] < 0.3


def test_the_mixed_model():
    """The subjects' effects are integrated out, which leaves a normal vector for each."""
    rows, data = fitted("sleep")
    design, reactions = np.column_stack([np.ones(10), np.arange(10)]), data["reaction"].reshape(18, 10)

    def logp(x):
        beta, scales, rho = x[:, :2], np.exp(x[:, 2:5]), np.tanh(x[:, 5])
        effects = scales[:, :2, None] * scales[:, None, :2] * np.where(np.eye(2), 1, rho[:, None, None])
        cov = design @ effects @ design.T + scales[:, 2, None, None] ** 2 * np.eye(10)
        residuals = (reactions - (beta @ design.T)[:, None]).swapaxes(1, 2)
        fit = (residuals * np.linalg.solve(cov, residuals)).sum(axis=(1, 2)) + 18 * np.linalg.slogdet(cov)[1]
        prior = (((beta - [250, 0]) / [100, 50]) ** 2).sum(axis=1) + ((scales / [50, 20, 50]) ** 2).sum(axis=1)
        return -(fit + prior) / 2 + x[:, 2:5].sum(axis=1) - 2 * np.log(np.cosh(x[:, 5]))

    points, log_weights = importance_sample(logp, [250, 10, 3, 2, 3, 0])
    assert_mean(rows["slope"], points[:, 1], log_weights, r"adds (\S+) ms")
    assert_mean(rows["sd[0]"], np.exp(points[:, 2]), log_weights)
    assert_mean(rows["sd[1]"], np.exp(points[:, 3]), log_weights, r"an sd of (\S+) ms")
    assert_mean(rows["correlation"], np.tanh(points[:, 5]), log_weights)


def test_the_curve():
    rows, data = fitted("enzyme")
    state = (data["state"] == "untreated").astype(int)

    def logp(x):
        top, half, sigma = np.exp(x[:, state]), np.exp(x[:, 2 + state]), np.exp(x[:, 4:])
        fit = stats.norm.logpdf(data["rate"], top * data["conc"] / (half + data["conc"]), sigma).sum(axis=1)
        prior = stats.norm.logpdf(x[:, :4], [5, 5, -2, -2], [1, 1, 2, 2]).sum(axis=1) - (sigma[:, 0] / 30) ** 2 / 2
        return fit + prior + x[:, 4]

    points, log_weights = importance_sample(logp, [5, 5, -3, -3, 2])
    assert_mean(rows["gain"], np.exp(points[:, 0]) - np.exp(points[:, 1]), log_weights, r"limit by (\d+)")
    assert_mean(rows["half[untreated]"], np.exp(points[:, 3]), log_weights)


def test_the_latent_series():
    """The level is integrated out, in the basis where the random walk's covariance is diagonal."""
    rows, data = fitted("nile")
    times = np.arange(100)
    drift, noise = (each.ravel() for each in np.meshgrid(np.arange(0.25, 200, 0.5), np.arange(50.25, 220, 0.5)))
    spectrum, basis = np.linalg.eigh(np.minimum.outer(times, times))
    y, ones, contrast = (
        each @ basis for each in (data["flow"] - 1000, np.ones(100), np.where(times < 28, 1 / 28, -1 / 72))
    )
    signal = drift[:, None] ** 2 * spectrum
    inverse = 1 / (signal + noise[:, None] ** 2)
    # The first level adds a term of rank one (Sherman and Morrison).
    precision = 1 / 500**2 + inverse @ ones**2
    first = inverse @ (ones * y) / precision
    log_weights = (np.log(inverse).sum(axis=1) - np.log(precision) - inverse @ y**2 + first**2 * precision) / 2
    log_weights -= ((drift / 100) ** 2 + (noise / 300) ** 2) / 2
    fall = (signal * inverse * (y - first[:, None] * ones)) @ contrast
    assert_mean(rows["drift"], drift, log_weights, r"an sd of (\d+) a year")
    assert_mean(rows["noise"], noise, log_weights, r"noise of (\d+)")
    assert_mean(rows["fall"], fall, log_weights, r"is (\d+) lower")
