"""`derive`, against NumPy."""

import json
from pathlib import Path

import numpy as np
import pytest

from mhcli.density import stored_draws
from mhcli.derivation import derive as module
from mhcli.derivation.derive import derive
from mhcli.draws import Draws, list_elements, load_elements, read_draws, write_draws
from mhcli.draws.columns import from_columns
from mhcli.errors import InputError
from tests.cli.shell import Shell, write_fit, write_spec

GENERATOR = np.random.default_rng(5)


def noise(mean=0.0, *shape):
    return GENERATOR.normal(mean, 0.1, (4, 500, *shape))


COLUMNS = {f"theta[{i}]": noise(10 * i) for i in (1, 2, 3)} | {"mu": noise(), "tau.y": noise(4)}
COLUMNS |= {f"Tau[{i},{j}]": noise(5 * i * (i == j)) for j in (1, 2) for i in (1, 2)}
COLUMNS |= {"part[2]": noise(2), "part[5]": noise(5), "L[1,1]": noise(11), "L[2,1]": noise(21), "L[2,2]": noise(22)}
COLUMNS |= {"z": GENERATOR.integers(1, 4, (4, 500)), "b.c[1]": noise(1), "b.c[2]": noise(2)}
JAGS = from_columns(COLUMNS, "jags", [])
THETA, TAU = JAGS.variables["theta"], JAGS.variables["Tau"]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


def new_elements(draws, *definitions):
    found = derive(draws, definitions)
    elements = list_elements(found, found.meta["derived"]["variables"])
    return dict(zip((each.name for each in elements), load_elements(found, elements), strict=True))


def assert_elements(found, expected):
    assert list(found) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, err_msg=name)


@pytest.mark.parametrize("name", COLUMNS)
def test_an_element_is_indexed_as_it_is_named(name):
    assert_elements(new_elements(JAGS, f"x = {name}"), {"x": COLUMNS[name]})


@pytest.mark.parametrize(
    ("definitions", "expected"),
    [
        (["x = theta.2 + Tau.2.1"], {"x": THETA[..., 1] + TAU[..., 1, 0]}),
        (
            ["sigma.y = 1 / sqrt(tau.y)", "x = sigma.y * tau_y"],
            {"sigma.y": COLUMNS["tau.y"] ** -0.5, "x": COLUMNS["tau.y"] ** 0.5},
        ),
        (['x = data["tau.y"]'], {"x": COLUMNS["tau.y"]}),
        (["x = 2 * part"], {"x[2]": 2 * COLUMNS["part[2]"], "x[5]": 2 * COLUMNS["part[5]"]}),
        (["_e = -L", "x[i] = _e[i, i] for i in [1, 2]"], {"x[1]": -COLUMNS["L[1,1]"], "x[2]": -COLUMNS["L[2,2]"]}),
        (["x = inv(Tau)[1, 1]"], {"x": np.linalg.inv(TAU)[..., 0, 0]}),
        (["_S = inv(Tau)", "x = _S[2, 1]"], {"x": np.linalg.inv(TAU)[..., 1, 0]}),
        (["x = diag(Tau)"], {"x[1]": TAU[..., 0, 0], "x[2]": TAU[..., 1, 1]}),
        (["x = sort(-theta)[1]"], {"x": -THETA[..., 2]}),
        (["x = theta[z]"], {"x": np.take_along_axis(THETA, COLUMNS["z"][..., None] - 1, -1)[..., 0]}),
        (["x = sum(theta[range(2, 4)])"], {"x": THETA[..., 1:].sum(-1)}),
        (["x = mean(theta[i] for i in [1, 3])"], {"x": THETA[..., ::2].mean(-1)}),
        (["x = sum(Tau, axis=0)[2]"], {"x": TAU[..., 1].sum(-1)}),
        (
            ["x[i] = theta[i] - theta[1] for i in range(2, 4)"],
            {f"x[{i + 1}]": THETA[..., i] - THETA[..., 0] for i in (1, 2)},
        ),
        (
            ["x[i] = theta[i] for i in 2:3", "y = x[2]"],
            {"x[2]": THETA[..., 1], "x[3]": THETA[..., 2], "y": THETA[..., 1]},
        ),
        (["x = sum(theta[1:2])"], {"x": THETA[..., :2].sum(-1)}),
        (
            ["x[i, j] = theta[i] - theta[j] for i in 1:3 for j in 1:3 if j < i"],
            {f"x[{i + 1},{j + 1}]": THETA[..., i] - THETA[..., j] for i, j in [(1, 0), (2, 0), (2, 1)]},
        ),
        (
            ["s[1] = mu", "s[t] = s[t - 1] + theta[t] for t in range(2, 4)"],
            {f"s[{t}]": COLUMNS["mu"] + THETA[..., 1:t].sum(-1) for t in (1, 2, 3)},
        ),
        (["x = f(b.c, 2)\nf(v, k) = v[k]**2"], {"x": COLUMNS["b.c[2]"] ** 2}),
    ],
)
def test_all_that_comes_from_draws_that_count_from_one_does_so_too(definitions, expected):
    assert_elements(new_elements(JAGS, *definitions), expected)


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        ("x = theta[0]", "start at 1"),
        ("x = theta[-1]", "start at 1"),
        ("x = part[2:5]", "ambiguous"),
        ("x[i] = theta[i + 1] for i in range(2)", "start at 1"),
        ("x = sort(theta)[0]", "start at 1"),
        ("x = part[1]", "Its indices are 2, 5"),
        ("x = L[1, 2]", "not a label"),
        ("x = L[2, :]", "only some cells"),
        ("x = theta[z + 1]", "some draws"),
        ("x = thetta", "Did you mean 'theta'"),
        ("x = MU", "not in the draws"),
        ("mu = 1", "have 'mu' already"),
        ("theta[4] = 1", "have 'theta' already"),
        ("tau.y = 1", "already"),
        ("x ~ normal(mu, 1)", "only definitions"),
        ("mu + 1", "Give it a name"),
        ("mu >= 1", "Give it a name"),
        ("x = x + mu", "depends on itself"),
        ("x[i] = x[3 - i] + mu for i in [1, 2]", "from itself"),
        ("_x = mu", "nothing to derive"),
        ("", "nothing to derive"),
        ("x = 'a'", "no numbers"),
    ],
)
def test_what_is_unclear_is_refused(definition, cause):
    with pytest.raises(InputError) as caught:
        derive(JAGS, definition)
    assert cause in str(caught.value)


def test_a_sum_over_a_partly_monitored_array_is_noted():
    assert "only part of 'part'" in derive(JAGS, "x = sum(part)").notes[0]
    assert "includes its end" in derive(JAGS, "x = theta[1:2]").notes[0]
    assert not derive(JAGS, "x = sum(theta) + part[2]").notes


def test_labels_need_no_quotes():
    a, u = noise(0, 4), noise(0, 2, 2)
    labels = {"a": [["ST LOUIS", "i", "Duluth, MN", "007"]], "u": [["308", "309"], None]}
    draws = Draws({"a": a, "u": u}, labels=labels)
    for element in (elements := list_elements(draws)):
        assert_elements(
            new_elements(draws, f"x = {element.name}"), {"x": load_elements(draws, elements)[elements.index(element)]}
        )
    found = new_elements(draws, "_e = exp(a)", "x = _e[ST LOUIS] + sum(a[i] for i in ['007']) + u['309', 0]")
    assert_elements(found, {"x": np.exp(a[..., 0]) + a[..., 3] + u[..., 1, 0]})


@pytest.mark.parametrize("numbers", [1, 2000, 40_000])
def test_the_size_of_the_pieces_changes_nothing(numbers, monkeypatch):
    draws = JAGS.sliced(slice(30 if numbers == 1 else None))
    definitions = ["c = cumsum(theta)", "p = theta[z] > 15", "S = inv(Tau)", "m = max(theta) - logsumexp(part)"]
    whole = derive(draws, definitions)
    monkeypatch.setattr(module, "NUMBERS_AT_ONCE", numbers)
    monkeypatch.setattr(stored_draws, "_HELD_NUMBERS", 10)
    pieces = derive(draws, definitions)
    assert isinstance(pieces.variables["p"], np.memmap) and pieces.variables["p"].dtype == np.int64
    for name in "cpSm":
        np.testing.assert_array_equal(pieces.variables[name], whole.variables[name])


def test_a_run_lends_its_data_definitions_and_functions(mhcli):
    target = ["a[c] ~ normal(0, 1) for c in levels(g)", "s ~ half_normal(1)", "twice(v) = 2 * v", "centre = mean(x)"]
    target += ["_m = a[g] * (x - centre)", "y ~ normal(_m, s)"]
    x, a = np.array([1.0, 2, 6]), noise(0, 2)
    draws = read_draws([write_fit("fit.npz", target, {"g": [1, 2, 2], "x": x, "y": -x}, {"a": a.reshape(-1, 2)})])
    draws.labels["a"] = [["1", "2"]]
    expected = 2 * (-x - a[..., [0, 1, 1]] * (x - 3))
    assert_elements(new_elements(draws, "r = twice(y - _m)"), {f"r[{i}]": expected[..., i] for i in range(3)})
    assert not derive(draws, "r = y - _m").notes
    assert "'x' counts from 0" in derive(draws, "r = a[1] * x[1]").notes[0]
    for definition, cause in [("r = s", "did not store"), ("y = a", "data has 'y'"), ("s = a", "spec has 's'")]:
        with pytest.raises(InputError, match=cause):
            derive(draws, definition)


def test_under_the_conventions_of_bugs_the_data_counts_from_one_too(mhcli):
    target = ["use bugs_conventions", "a[i] ~ normal(0, 1) for i in 1:2", "m[i] = 2 * a[i] for i in 1:2"]
    target += ["y[i] ~ normal(m[i], 1) for i in 1:2"]
    draws = read_draws([write_fit("fit.npz", target, {"y": [10, 20]}, {"a": (a := noise(0, 2)).reshape(-1, 2)})])
    draws.labels["a"] = [["1", "2"]]
    expected = {"x": 10 - 2 * a[..., 0], "r[1]": 10 - a[..., 0], "r[2]": 20 - a[..., 1]}
    assert_elements(new_elements(draws, "x = y[1] - m[1]", "r = y - a"), expected)
    assert_elements(new_elements(Draws({"tau_y": a[..., 0]}), "x = tau.y"), {"x": a[..., 0]})


def test_a_long_vector_takes_one_line_unless_it_is_asked_for(mhcli):
    np.savez("d.npz", a=noise(0, 100))
    assert "e[50]" not in mhcli("derive", "d.npz", "-e", "e = exp(a)")
    assert "e[50]" in mhcli("derive", "d.npz", "-e", "e = exp(a)", "--var", "e")


def test_a_probability_is_weighted(mhcli):
    x = GENERATOR.normal(0, 2, (4, 5000))
    write_draws(Draws({"x": x}, {"log_weight": -3 / 8 * x**2}), "d.npz")
    row = mhcli.json("derive", "d.npz", "-e", "p = x > 1")["variables"]["p"]
    assert abs(row["mean"] - 0.158655) < 4 * row["mcse_mean"] < 0.02


def test_it_fails_where_its_source_has_not_converged(mhcli):
    np.savez("d.npz", a=noise() + np.arange(4)[:, None], b=noise())
    found = mhcli.json("derive", "d.npz", "-e", "p = b > 0", "-o", "e.npz", status=1)
    assert [each["code"] for each in found["problems"]] == ["source"] and list(found["variables"]) == ["p"]
    assert not mhcli.json("diagnose", "e.npz", status=1)["converged"]
    assert "Not converged" in mhcli("derive", "d.npz", "-e", "p = b > 0", "--exit-zero", "--junit", "j.xml")
    assert "<failure" in Path("j.xml").read_text()


def test_nan_is_never_hidden(mhcli):
    np.savez("d.npz", a=(a := noise()))
    assert mhcli.json("derive", "d.npz", "-e", "x = log(a)", status=1)["problems"][0]["code"] == "nonfinite"
    (warning,) = mhcli.json("derive", "d.npz", "-e", "p = log(a) > -3")["warnings"]
    assert f"NaN in {(a < 0).sum():,} draws" in warning["message"]
    assert not mhcli.json("derive", "d.npz", "-e", "p = a > 0 and log(a) > -3")["warnings"]


def test_a_certain_event_is_not_a_stuck_chain(mhcli):
    np.savez("d.npz", a=noise(5))
    assert mhcli.json("derive", "d.npz", "-e", "p = a > 0")["variables"]["p"]["mean"] == 1


def test_only_a_renamed_angle_stays_circular():
    draws = Draws({"t": noise(0, 2) % 6}, meta={"circular": {"t": [[1, 0, 6]]}})
    found = derive(draws, ["first = t[0]", "second = t[1]", "gap = t[1] - t[0]"])
    assert found.meta["circular"] == {"t": [[1, 0, 6]], "second": [[0, 0, 6]]}
    assert ["'gap' reads a circular" in each for each in found.notes] == [True]


def test_a_run_with_derived_variables_is_still_a_run(mhcli):
    spec = write_spec(
        "m.yaml", ["m ~ normal(0, 5)", "y ~ normal(m, 1)"], {"y": [0.3, 1, 2]}, save_burn_in=True, draws=300
    )
    mhcli("run", spec)
    assert "would overwrite" in mhcli.refusal("derive", "draws.npz", "-e", "e = exp(m)", "-o", "draws.npz")
    mhcli("derive", "draws.npz", "-e", "e = exp(m)", "-o", "more.npz")
    before = read_draws(["more.npz"]).burn_in
    np.testing.assert_allclose(before.variables["e"], np.exp(before.variables["m"]))
    first, second = mhcli.json("compare", "draws.npz", "more.npz")["models"]
    assert first["elpd_loo"] == second["elpd_loo"]
    assert mhcli.json("predict", "more.npz")["variables"] == mhcli.json("predict", "draws.npz")["variables"]
    mhcli("report", "more.npz")
    mhcli("derive", "more.npz", "-e", "f = e + 1", "-o", "most.npz")
    assert json.loads(str(np.load("most.npz")["_meta"]))["derived"]["variables"] == ["e", "f"]
    for name in ("draws.npz", "most.npz"):
        mhcli("run", spec, "--resume", "--draws", 400, "-o", name)
    assert "e = exp(m)" in mhcli.err
    assert list(read_draws(["most.npz"]).variables) == ["m"]
    np.testing.assert_array_equal(np.load("most.npz")["m"], np.load("draws.npz")["m"])
