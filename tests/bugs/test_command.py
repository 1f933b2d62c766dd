"""`mhcli init --from`, and what the other commands make of its spec."""

import re
from pathlib import Path

import numpy as np
import pytest
import yaml

from mhcli.draws import read_draws
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.bugs.bench import r_dump
from tests.cli.shell import Shell

MODEL = """\
/* Two groups,
 * and their gap. */
var group.mean[2], # the means
    y[N];
model {
  # The likelihood
  for (i in 1:N) {
    y[i] ~ dnorm(group.mean[g[i]], 4)   # a known precision
  }


  for (k in 1:2) { group.mean[k] ~ dnorm(0, 1.0E-6) }
  for (k in 2:2) { gap[k] <- group.mean[k] -  # "second": first \\
                             group.mean[k - 1] }
}
# The end \x1b[31m
"""
SPEC = """\
# Translated from m.bug. 'mhcli run' samples it.

data: "../d.R"

target: |
  use bugs_conventions   # indices and categories count from 1, and a:b includes b

  # Two groups,
  # and their gap.
  # group.mean[2]: the means
  # The likelihood
  y[i] ~ normal(group_mean[g[i]], precision=4) for i in 1:N   # a known precision

  group_mean[k] ~ normal(0, precision=1e-6) for k in 1:2
  # "second": first \\
  gap[k] = group_mean[k] - group_mean[k - 1] for k in 2:2
  # The end \\x1b[31m

init: "../i.R"

seed: 1
"""
DATA = {"N": 5, "y": [1, 2, 4, 5, np.nan], "g": [1, 1, 2, 2, 2]}


@pytest.fixture
def shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("m.bug").write_text(MODEL)
    Path("d.R").write_text(r_dump(DATA))
    Path("i.R").write_text(r_dump({"group.mean": [1, 4]}) + '".RNG.name" <- "base::Super-Duper"\n')
    return Shell(capsys)


def test_the_spec_reads_as_the_model_does_and_keeps_its_indices(shell):
    Path("out").mkdir()
    shell("init", "out/fit.yaml", "--from", "m.bug", "--data", "d.R", "--inits", "i.R")
    assert Path("out/fit.yaml").read_text() == SPEC
    found = shell.json("run", "out/fit.yaml", "--strict")["variables"]
    assert found["group_mean[2]"]["mean"] == pytest.approx(4.5, abs=0.03)
    assert found["gap[2]"]["sd"] == pytest.approx(0.5, abs=0.03)
    assert found["y[5]"]["sd"] == pytest.approx(np.sqrt(0.25 + 0.125), abs=0.03)
    assert list(shell.json("diagnose", "draws.npz", "--var", "group_mean[1]")["variables"]) == ["group_mean[1]"]
    derived = shell.json("derive", "draws.npz", "-e", "d = group_mean[2] - group_mean[1]")["variables"]
    assert derived["d"]["mean"] == pytest.approx(found["gap[2]"]["mean"])


def test_the_manual_shows_a_true_translation(shell):
    page = (Path(__file__).parents[2] / "docs/bugs.md").read_text(encoding="utf-8")
    model, target = (re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1] for kind in ("r", "yaml"))
    Path("m.bug").write_text(model)
    assert target in shell("init", "-", "--from", "m.bug", "--data", "d.R")


def test_its_length_does_not_follow_the_data(shell):
    Path("long.R").write_text(r_dump({"N": 3000, "y": np.arange(3000), "g": [1, 2] * 1500}))
    short, long = (shell("init", "-", "--from", "m.bug", "--data", name) for name in ("d.R", "long.R"))
    assert long == short.replace("d.R", "long.R")


def test_a_state_that_the_data_force_is_not_stuck(shell):
    """The animal is alive at the third visit, having been seen at the fourth."""
    Path("m.bug").write_text(
        "model { s ~ dunif(0, 1); z[2] <- 1; for (t in 3:5) { z[t] ~ dbern(s * z[t - 1]); y[t] ~ dbern(z[t] / 2) } }"
    )
    Path("d.R").write_text("y <- c(NA, NA, 0, 1, 0)")
    shell("init", "fit.yaml", "--from", "m.bug", "--data", "d.R")
    found = shell.json("run", "fit.yaml", "--strict")["variables"]
    # The last state has the weights E[s^3] / 2 and E[s^2 (1 - s)].
    assert found["z[3]"]["mean"] == 1 and found["z[5]"]["mean"] == pytest.approx((1 / 8) / (1 / 8 + 1 / 12), abs=0.03)


def test_a_response_from_a_data_block_is_predicted_under_its_name(shell):
    Path("m.bug").write_text(
        """data { for (i in 1:N) { z[i] <- log(y[i]) } }
        model { b ~ dnorm(0, 1.0E-6); for (i in 1:N) { z[i] ~ dnorm(b * x[i], 100) } }"""
    )
    Path("d.R").write_text(r_dump({"N": 3, "x": [1, 2, 3], "y": np.exp([2, 4, 6])}))
    Path("new.R").write_text(r_dump({"N": 2, "x": [5, 6]}))
    shell("init", "fit.yaml", "--from", "m.bug", "--data", "d.R")
    shell("run", "fit.yaml")
    for options, expected in (([], 4), (["--data", "new.R"], 12)):
        shell("predict", "draws.npz", *options)
        assert read_draws(["predictive.npz"]).variables["z"][..., 1].mean() == pytest.approx(expected, abs=0.02)


def test_long_definitions_are_not_stored(shell):
    Path("m.bug").write_text(
        "model { m ~ dnorm(0, 1); s <- 2 * m; for (i in 1:1001) { mu[i] <- i * m; y[i] ~ dnorm(mu[i], 1) } }"
    )
    Path("d.R").write_text(r_dump({"y": [1, np.nan, *range(3, 1002)]}))
    shell("init", "fit.yaml", "--from", "m.bug", "--data", "d.R")
    found = shell.json("run", "fit.yaml")["variables"]
    assert list(found) == ["m", "s", "y_missing[2]"] and found["y_missing[2]"]["mean"] == pytest.approx(2, abs=0.05)


def test_starts_that_a_run_could_not_take_are_written_out(shell):
    Path("j.R").write_text("list(group.mean = c(2.5, NA), y = c(1, 2, 4, 5, 3), gap = c(NA, 1), spare = 1)")
    text = shell("init", "-", "--from", "m.bug", "--data", "d.R", "--inits", "j.R", *["--inits", "i.R"] * 8)
    assert "the starts of gap, spare are left out" in shell.err
    spec = yaml.safe_load(text)
    assert spec["init"][:2] == [{"group_mean": [2.5, None], "y": [None] * 4 + [3]}, "i.R"] and spec["chains"] == 9
    Path("fit.yaml").write_text(text)
    shell("check", "fit.yaml")
    Path("j.R").write_text("group.mean <- c(1, 2, 3)")
    assert "j.R:1: the start of 'group.mean' has shape (3)" in shell.refusal(
        "init", "-", "--from", "m.bug", "--data", "d.R", "--inits", "j.R"
    )


@pytest.mark.parametrize(
    ("text", "corner"),
    [
        ("X <- structure(c(1, 2, 3, 4, 5, 6), .Dim = c(2, 3))", 3),
        ("list(X = structure(.Data = c(1, 2, 3, 4, 5, 6), .Dim = c(2, 3)))", 2),
        ("X[,1] X[,2]\n1 7\n3 4\nEND\n", 7),
    ],
)
def test_arrays_are_in_the_order_of_their_own_dialect(shell, text, corner):
    Path("m.bug").write_text("model { m ~ dnorm(X[1, 2], 1) }")
    Path("d.txt").write_text(text)
    shell("init", "fit.yaml", "--from", "m.bug", "--data", "d.txt")
    assert Model(load_spec("fit.yaml")).priors[0].distribution["mean"].equals(corner)


@pytest.mark.parametrize(
    ("relations", "line", "reason"),
    [
        ("m ~ dnorm(0, 1)\ny ~ dwiener(1, m)", 3, "'dwiener' is not a distribution that can be translated"),
        ("m ~ dnorm(0, 1)\n\nc <- cut(m)", 4, "cut() stops the flow of information"),
        ("m ~ dnorm(0, 1)\nq <- qgamma(ilogit(m), 2, 1)", 3, "icdf takes data"),
        ("m ~ dnorm(0, 1)\nq <- pnt(m, 2, 1, 3)", 3, "no closed form"),
        ("m ~ dnorm(0, 1)\nz ~ dnt(m, 1, 3) T(0, )", 3, "only if its arguments and its bounds are data"),
        ("m ~ dnorm(0, 1)\nz ~ dnorm(m, 1) I(m, )", 3, "no joint distribution"),
        ("z ~ dsample(g, 2)", 2, "only where it is observed"),
        ("m ~ dnorm(0, 1)\nN ~ dsum(2 * m, m * m)", 3, "no term of this sum can be solved for"),
        ("m ~ dnorm(0, 1)\nN <- 2", 3, "the data gives it too"),
        ("m ~ dnorm(mean(y), 1)", 2, "y[5] is missing in the data (d.R:2)"),
        ("x[1] ~ dnorm(x[2], 1)\nx[2] ~ dnorm(m, 1)\nm <- x[1] / 2", 2, "x[1] is its own ancestor"),
        ("x[1] ~ dnorm(0, 1) T(, x[2])\nx[2] ~ dnorm(0, 1) T(x[1], )", 2, "x[1] is its own ancestor"),
        ("for (i in 1:N) { m[i, 1] ~ dnorm(0, 1) }\ns <- sum(m * g)", 3, "shape (5, 1) and shape (5) do not conform"),
        ("for (i in 1:N) { m[i, 1] ~ dnorm(0, 1) }\ns <- m %*% t(m)", 3, "do not conform"),
        ("for (i in 1:N) { m[i, 1] ~ dnorm(0, 1) }\ns <- sort(m)", 3, "a vector is needed"),
        ("for (i in 2:1) { x[1:5] ~ car.normal(g, 1, g, 1) }", 2, "do not fit their counts"),
        ("x[1:3] ~ car.normal(c(2, 1), c(1, 1), c(1, 1, 0), 1)", 2, "only for a connected map"),
        ("m ~ dnorm(0)", 2, "dnorm takes 2 arguments, but is given 1"),
        ("m ~ dnorm(pi, 1)", 2, "'pi' is neither in the data nor on the left of a relation"),
        ("m ~ dnorm(n, 1)", 2, "Did you mean 'N'?"),
        ("m ~ dnorm(g[-1], 1)", 2, "the index -1 is not a position in 'g'"),
        ("m ~ dnorm(sum(g[2:6]), 1)", 2, "the index 6 is outside 'g'"),
        ("m ~ dnorm(g[1, 1], 1)", 2, "'g' has 1 dimension, but is given 2 indices"),
        ("m[2] ~ dnorm(0, 1)\ns <- sum(m[])", 3, "m[1] is read, but never declared"),
        ("m ~ dnorm(0, 1)\nm ~ dnorm(0, 2)", 3, "m is declared twice"),
        ("a <- b\nb <- a\nm ~ dnorm(a, 1)", 2, "depends on itself"),
        ("a.b ~ dnorm(0, 1)\na_b <- 2", 3, "would both become 'a_b'"),
        ("for (i in 1:N) { y[i] ~ dexp(1)\n g[i] ~ dinterval(y[i], c(3, 4)) }", 3, "outside the interval"),
        ("for (i in 1:N) { g[i] ~ dnorm(0, 1) }", None, "nothing to sample"),
        ("sqrt(m) <- 2", 2, "'sqrt' is not a link function"),
        ("m ~ dnorm(0, 1\nz <- 2", 3, "expected ',' or ')', but found 'z'"),
        ("m <- 1 < 2 < 3", 2, "cannot follow each other"),
        ("/* m ~ dnorm(0, 1)", 2, "never closed"),
        ("m <- " + "(" * 60 + "1" + ")" * 60, 2, "limit of 50 levels"),
        ("m <- 1" + " + 1" * 1500, 2, "limit of 2,000 tokens"),
        ("m <- 1\n" * 2001, 2002, "limit of 2,000"),
        ("#" * 2**20, None, "1 MB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals_give_the_line_and_the_reason(shell, relations, line, reason):
    Path("m.bug").write_text(f"model {{\n{relations}\n}}")
    error = shell.refusal("init", "fit.yaml", "--from", "m.bug", "--data", "d.R")
    assert f"m.bug{f':{line}' if line else ''}: " in error and reason in error
    assert not Path("fit.yaml").exists()


def test_a_data_block_may_not_draw(shell):
    Path("m.bug").write_text("data {\n z ~ dnorm(0, 1) }\nmodel { m ~ dnorm(z, 1) }")
    assert "m.bug:2: a data block that draws at random" in shell.refusal("init", "-", "--from", "m.bug")


def test_the_model_is_never_replaced(shell):
    shell.refusal("init", "m.bug", "--force", "--from", "m.bug", "--data", "d.R")
    assert Path("m.bug").read_text() == MODEL
