"""The options of `mhcli plot`, read back from the figures' own lines."""

import numpy as np
import pytest
from scipy import stats

import mhcli
from mhcli import plots
from mhcli.plots import figures
from tests.cli.shell import Shell, write_spec

TARGET, DATA = ["mu ~ normal(0, 2)", "y ~ normal(mu, 1)"], {"y": [3.0]}
POSTERIOR = stats.norm(2.4, 0.8**0.5)


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    made, shell = [], Shell(capsys)
    for module in (plots, figures):
        monkeypatch.setattr(module, "image_bytes", lambda figure, *_: made.append(figure) or b"")
    shell.figure = lambda *words: (shell(*words), made[-1].axes)[1]
    return shell


def run(name, scale=2, target=TARGET, **keys):
    spec = {"target": target, "data": DATA, "proposal": {"kind": "random_walk", "scale": scale}, "burn_in": 100}
    return mhcli.run(spec | {"seed": 1, "draws": 500} | keys, output=name)


def lines(axes):
    return {line.get_label(): np.array(line.get_data(), float) for line in axes.lines}


def test_runs_whose_specs_differ_are_never_pooled(shell):
    small, large = run("small.npz", 0.01, chains=1), run("large.npz", 50, chains=1)
    again = run("again.npz", 50, chains=2, seed=2)
    cells = shell.figure("plot", "trace", "small.npz", "large.npz", "again.npz")
    assert [axes.get_title("left") for axes in cells] == ["mu, small.npz", "mu, large.npz and 1 more"]
    assert cells[0].get_title("right") == f"acceptance {small.blocks[0]['acceptance']:.3f}"
    np.testing.assert_array_equal(lines(cells[1])["chain 2"][1], again.variables["mu"][1])
    (axes,) = shell.figure("plot", "density", "small.npz", "large.npz")
    assert {"small.npz", "large.npz"} <= lines(axes).keys()
    blocks = shell.json("diagnose", "small.npz", "large.npz", status=1)["blocks"]
    assert [(each["run"], each["acceptance"]) for each in blocks] == [
        ("small.npz", small.blocks[0]["acceptance"]),
        ("large.npz", large.blocks[0]["acceptance"]),
    ]


def test_the_intervals_of_overlaid_runs_do_not_hide_each_other(shell):
    run("a.npz", 2, draws=20_000), run("b.npz", 3, draws=20_000)
    (axes,) = shell.figure("plot", "density", "a.npz", "b.npz")
    bars = np.array([line.get_data() for line in axes.lines if len(line.get_xdata()) == 2])
    np.testing.assert_allclose(bars[:, 0], [POSTERIOR.interval(0.95)] * 2, atol=0.1)
    assert axes.get_ylim()[0] < bars[1, 1, 0] < bars[0, 1, 0] < 0


def test_a_mark_is_a_line_within_the_axes(shell):
    run("a.npz")
    (axes,) = shell.figure("plot", "density", "a.npz", "--mark", "3", "--mark", "9")
    upright = [x[0] for x in (line.get_xdata() for line in axes.lines) if len(x) == 2 and x[0] == x[1]]
    assert upright == [3, 9] and axes.get_xlim()[1] > 9


@pytest.mark.parametrize("kind", [kind for kind in figures.KINDS if kind != "energy"])
def test_every_kind_shows_runs_of_different_models(kind, shell):
    run("a.npz", target=[*TARGET, "m ~ normal(mu, 1, shape=(1, 2))"], save_burn_in=True, chains=2, draws=60)
    run("_b.npz", target=[*TARGET, "m ~ poisson(2, shape=(1, 2))", "own = mu > 0"], chains=2, draws=60, thin=2)
    figure = shell.figure("plot", kind, "a.npz", "_b.npz", "--var", "m" if kind == "series" else "m,own")[
        0
    ].figure.figure
    words = " ".join(text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    assert "a.npz" in words and "_b.npz" in words and "mu" not in words


def test_a_trace_and_a_running_mean_begin_at_the_start(shell):
    draws = run("a.npz", init=[{"mu": -30}, {"mu": 30}], save_burn_in=True, thin=3)
    path = np.concatenate([draws.burn_in.variables["mu"][1], draws.variables["mu"][1, :40]])
    (axes,) = shell.figure("plot", "trace", "a.npz", "--chain", 1, "--chain", 4, "--first", 40)
    assert list(lines(axes)) == ["chain 1", "chain 4"] and axes.patches[0].get_width() == 100
    np.testing.assert_array_equal(lines(axes)["chain 1"], [[*range(101), *range(103, 221, 3)], path])
    (axes,) = shell.figure("plot", "running-mean", "a.npz", "--chain", 1, "--first", 40, "--exact", "--log-x")
    x, means = lines(axes)["chain 1"]
    every = np.concatenate([path[1:101], np.repeat(path[101:], 3)])
    np.testing.assert_allclose(means, (every.cumsum() / np.arange(1, 221))[x.astype(int) - 1])
    assert axes.get_xscale() == "log" and x[0] == 1 and axes.get_ylim()[1] > 30
    assert lines(axes)["exact"][1] == pytest.approx(2.4)


def test_a_density_with_a_given_bandwidth_the_exact_curve_and_the_prior(shell):
    values = run("a.npz").variables["mu"].ravel()
    found = lines(shell.figure("plot", "density", "a.npz", "--bandwidth", 0.3, "--exact", "--prior")[0])
    estimate = stats.gaussian_kde(values, 0.3 / values.std(ddof=1))
    for label, density in (("kernel estimate", estimate), ("exact", POSTERIOR.pdf), ("prior", stats.norm(0, 2).pdf)):
        np.testing.assert_allclose(found[label][1], density(found[label][0]), atol=2e-3)


def test_priors_that_must_be_drawn_and_those_that_do_not_exist(shell):
    target = ["a ~ normal(0, 1)", "mu ~ normal(a, 1)", "up = mu > 1", "c ~ flat()", "y ~ normal(mu + c, 1)"]
    run("a.npz", target=target)
    found = {axes.get_title("left"): lines(axes) for axes in shell.figure("plot", "density", "a.npz", "--prior")}
    cells = [found[name] for name in mhcli.load("a.npz")]
    x, density = cells[1]["prior"]
    np.testing.assert_allclose(density, stats.norm.pdf(x, 0, 2**0.5), atol=0.01)
    assert cells[2]["prior"][1, 1] == pytest.approx(stats.norm.sf(1, 0, 2**0.5), abs=0.01)
    assert "prior" not in cells[3] and "no prior is drawn for c" in shell.err
    assert "no proper one" in shell.refusal("plot", "density", "a.npz", "--prior", "--var", "c")


def test_evolution_shows_the_iterations_asked_for(shell):
    draws = run("a.npz", chains=500, burn_in=10, draws=20, thin=2, init={"mu": -20}, save_burn_in=True)
    found = lines(shell.figure("plot", "evolution", "a.npz", "--at", "0,7,14", "--bandwidth", 0.5)[0])
    states = {0: [-20], 7: draws.burn_in.variables["mu"][:, 7], 14: draws.variables["mu"][:, 1]}
    for t, values in states.items():
        x, density = found[f"t = {t}"]
        np.testing.assert_allclose(density, stats.norm.pdf(x[:, None], values, 0.5).mean(axis=1), atol=0.03)
    assert "12 to 50 in steps of 2" in shell.refusal("plot", "evolution", "a.npz", "--at", "13")


def test_an_image_has_draws_and_the_weighted_mean(shell):
    draws = run("a.npz", 0.5, [*TARGET, "m ~ normal(mu, 1, shape=(2, 3))"], log_tilt="mu / 2")
    images = [
        axes.images[0].get_array() for axes in shell.figure("plot", "image", "a.npz", "--chain", 3) if axes.images
    ]
    np.testing.assert_array_equal(images[3], draws.variables["m"][3, -1])
    weights = np.exp(draws.stats["log_weight"][3])
    np.testing.assert_allclose(images[4], np.average(draws.variables["m"][3], axis=0, weights=weights))


def test_exact_draws_several_specs_without_a_run(shell):
    specs = [write_spec(f"{n}.yaml", TARGET, {"y": [3.0] * n}) for n in (1, 4)]
    found = lines(shell.figure("exact", *specs, "--plot", "both.png", "--prior")[0])
    known = {"1.yaml": POSTERIOR, "4.yaml": stats.norm(12 / 4.25, 4.25**-0.5), "prior": stats.norm(0, 2)}
    assert found.keys() == known.keys()
    for label, (x, density) in found.items():
        np.testing.assert_allclose(density, known[label].pdf(x), atol=3e-3)
    assert [each["spec"] for each in shell.json("exact", *specs)["specs"]] == specs


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("plot trace a.npz --prior", "not for trace"),
        ("plot density a.npz --log-x", "only for running-mean"),
        ("plot density a.npz --bandwidth 0", "positive"),
        ("plot density a.npz --bandwidth nan", "positive"),
        ("plot density a.npz --bandwidth 1 --var k", "no effect"),
        ("plot trace a.npz --chain 8", "no chain 8"),
        ("plot evolution a.npz --at 1;2", "commas"),
        ("plot evolution a.npz --at 0", "not stored"),
        ("plot image a.npz", "needs a matrix"),
        ("exact m.yaml --prior", "without --plot"),
        ("exact m.yaml --plot m.gif", ".png"),
        ("exact m.yaml n.yaml --against a.npz", "one spec"),
    ],
)
def test_what_cannot_be_honoured_is_refused(words, cause, shell):
    run("a.npz", target=[*TARGET, "k ~ bernoulli(0.5)"], draws=50)
    assert cause in shell.refusal(*words.split())


def titles(cells):
    return [axes.get_title("left") for axes in cells]


def test_plots_choose_as_the_table_does(shell):
    target = [
        "u ~ normal(0, 1, shape=50)",
        "R ~ lkj(2, 2)",
        "b[0] = 0",
        "b[1] ~ normal(0, 1)",
        "sigma ~ half_normal(1)",
    ]
    draws = mhcli.run({"target": target, "seed": 1, "proposal": "nuts"}, output="a.npz")
    assert titles(shell.figure("plot", "density", "a.npz")) == ["R[0,1]", "b[1]", "sigma"] and "all of u" in shell.err
    summary = mhcli.diagnose(draws)
    slowest = min((f"u[{k}]" for k in range(50)), key=summary.least_ess)
    assert titles(shell.figure("plot", "trace", "a.npz")) == ["R[0,1]", "b[1]", "sigma", slowest]
    assert titles(shell.figure("plot", "acf", "a.npz", "--var", "u")) == [f"u[{k}]" for k in range(24)]
    assert titles(shell.figure("plot", "series", "a.npz")) == ["u"]
    assert titles(shell.figure("plot", "series", "a.npz", "--var", "R")) == ["R[:,0]", "R[:,1]"]
    points = shell.figure("plot", "energy", "a.npz", "--chain", 2)[1].lines[0].get_xydata()
    np.testing.assert_allclose(points, [[2, summary.energy.bfmi[2]]])


def test_the_fit_and_the_replicates_are_plots_too(shell):
    data = {"x": [0.0, 1, 2, 3, 4], "y": [0.1, 2.2, 3.9, 6.1, 8.0]}
    run("a.npz", 0.1, ["b ~ normal(0, 9)", "y ~ normal(b * x, 0.5)"], data=data)
    assert shell.figure("plot", "fit", "a.npz", "--x", "x")[0].get_xlabel() == "x"
    assert shell.figure("plot", "fit", "a.npz")[0].get_xlabel() == "x"
    assert len(shell.figure("plot", "ppc", "a.npz", "--seed", 3)) >= 2
    run("b.npz")
    for words, cause in [
        ("fit a.npz --by x", "needs --x"),
        ("fit b.npz", "no predictor"),
        ("ppc a.npz b.npz", "one run"),
        ("trace a.npz --x x", "only for fit"),
        ("energy a.npz", "no energies"),
        ("series a.npz", "needs a vector"),
    ]:
        shell("plot", *words.split(), status=2)
        assert cause in shell.err
