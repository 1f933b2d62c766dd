"""`mhcli init` with a table: its options, and the formula that it guesses."""

from pathlib import Path

import numpy as np
import pytest

from mhcli.cli.main import execute
from mhcli.errors import InputError
from mhcli.formula.families import looks_counted
from mhcli.spec import load_spec
from tests.formula.kit import write_table, written

RNG, ROW = np.random.default_rng(1), np.arange(120)
X, V = RNG.normal(size=(2, 120))
KIND = RNG.choice(["a", "b", "c"], 120)


@pytest.mark.parametrize(
    ("columns", "formula", "family"),
    [
        ({"x": X, "kind": KIND, "v": V}, "v ~ x + kind", "gaussian"),
        ({"x": X, "visits": RNG.poisson(2, 120)}, "visits ~ x", "negbinomial"),
        ({"x": X, "visits": RNG.poisson(40, 120)}, "visits ~ x", "negbinomial"),
        ({"x": X, "height": RNG.normal(170, 7, 120).round()}, "height ~ x", "gaussian"),
        ({"kind": KIND, "cured": np.where(V > 0, "yes", "no")}, "cured ~ kind", "bernoulli"),
        ({"x": X, "ill": 1 * (V > 0)}, "ill ~ x", "bernoulli"),
        ({"x": X, "status": 1 + (V > 0)}, "factor(status) ~ x", "bernoulli"),
        ({"v": V, "Days": ROW % 10, "Subject": 300 + ROW // 10}, "v ~ Days + (1 | Subject)", "gaussian"),
        ({"patientNo": RNG.integers(1, 20, 120), "v": V}, "v ~ (1 | patientNo)", "gaussian"),
        ({"fish": ROW // 6, "v": V}, "v ~ (1 | fish)", "gaussian"),
        ({"year": 1990 + ROW // 6, "site": 1 + ROW % 3, "v": V}, "v ~ year + factor(site)", "gaussian"),
        ({"n": ROW, "id": RNG.permutation(120) + 500, "name": [f"r{k}" for k in ROW], "v": V}, "v ~ 1", "gaussian"),
        ({"y": V, "x": X, "same": 0 * X, "patchy": np.where(ROW % 2, np.nan, X**2)}, "y ~ x", "gaussian"),
    ],
)
def test_the_guess(columns, formula, family):
    write_table(columns)
    assert written(None).startswith(f"formula: {formula}\nfamily: {family}")
    guess = load_spec("fit.yaml").statements
    written(formula, family)
    assert [each.text for each in load_spec("fit.yaml").statements] == [each.text for each in guess]


def test_a_guess_takes_the_response_and_the_family_and_names_what_it_leaves_out(capsys):
    write_table({"row": ROW, "kind": KIND, "x": X, "v": np.exp(V)})
    assert execute(["init", "-", "--data", "d.csv", "--response", "kind"]) == 0
    assert "formula: kind ~ x + v\nfamily: categorical\nnote: Not used: row." in capsys.readouterr().err
    assert execute(["init", "-", "--data", "d.csv", "--family", "gamma"]) == 0
    assert "v ~ gamma(" in capsys.readouterr().out


def test_settings_for_reading_are_used_and_written():
    Path("d.csv").write_text("x,y\n1,2.5\n2,?\n3,4\n4,-99\n5,7\n6,6\n")
    assert execute(["init", "--data", "d.csv", "--formula", "y ~ x", "--set", "read.missing=['?', -99]"]) == 0
    read = load_spec("model.yaml").spec.read
    assert read.missing == ["?", -99] and read.drop_missing
    assert "Intercept_centred ~ normal(4.9, 4.4)" in Path("model.yaml").read_text()
    with pytest.raises(InputError, match="'y' has a missing value"):
        written("y ~ x", settings=["read.missing=['?']", "read.drop_missing=false"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--formula y~x", "--formula needs --data"),
        ("--family poisson", "--family needs --data"),
        ("--data d.csv --formula y~x --response y", "names the response"),
        ("--data d.csv --data d.csv", "one table"),
        ("--data d.csv --inits d.csv", "--inits needs --from"),
        ("--data d.csv --from m.bug --formula y~x", "cannot go with --from"),
        ("--data d.csv --set seed=2", "only the keys of read"),
        ("--data d.csv --set read.mising=2", "missing"),
        ("--data -", "needs a file"),
        ("--data d.csv --formula y~w", "no column 'w'"),
        ("d.csv --data d.csv --force", "d.csv"),
    ],
)
def test_a_refused_command_writes_nothing(options, words, capsys):
    before = Path(write_table({"x": X, "y": V})).read_bytes()
    assert execute(["init", *options.split()]) == 2
    assert words in capsys.readouterr().err
    assert [each.name for each in Path().iterdir()] == ["d.csv"] and Path("d.csv").read_bytes() == before


def test_rounded_measurements_are_no_counts():
    rng = np.random.default_rng(1)
    assert not looks_counted(np.rint(rng.lognormal(8.3, 0.2, 300)))
    assert looks_counted(rng.poisson(4000, 300) * 1.0) and looks_counted(rng.negative_binomial(4, 0.01, 300) * 1.0)
