"""Plain arrays, whose axes the user names."""

import numpy as np
import pytest

import mhcli
from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws, read_draws, write_draws
from mhcli.draws.read import read_runs
from mhcli.errors import InputError
from tests.cli.shell import Shell

X = np.arange(60.0).reshape(3, 5, 4)


def walk(draws, chains, memory, seed=0):
    """Stationary AR(1) chains, with the draws first."""
    x = np.random.default_rng(seed).normal(size=(draws, chains, 2))
    for t in range(1, draws):
        x[t] = memory * x[t - 1] + np.sqrt(1 - memory**2) * x[t]
    return x


@pytest.mark.parametrize(
    ("axes", "stored", "expected"),
    [
        ("chain,draw", X, X),
        ("draw,chain", X.swapaxes(0, 1), X),
        ("Steps, walkers", X.swapaxes(0, 1), X),
        ("draw,variable,chain", X.transpose(1, 2, 0), X),
        ("draw", X[0], X[:1]),
        ("variable,draw", X[0].T, X[:1]),
    ],
)
def test_named_axes(tmp_path, axes, stored, expected):
    np.save(tmp_path / "a.npy", stored)
    np.savez(tmp_path / "b.npz", x=stored, seed=1)
    np.testing.assert_array_equal(read_draws([tmp_path / "a.npy"], axes).variables["x"], expected)
    np.testing.assert_array_equal(read_runs([str(tmp_path / "b.npz")], axes)[0][1].variables["x"], expected)


@pytest.mark.parametrize("ending", ["npz", "csv", "nc"])
def test_a_file_with_its_own_axes_refuses_the_option(tmp_path, ending):
    write_draws(Draws({"x": X}), tmp_path / f"d.{ending}")
    with pytest.raises(InputError, match=f"d.{ending}: --axes is for plain"):
        read_draws([tmp_path / f"d.{ending}"], "chain,draw")


@pytest.mark.parametrize("axes", ["", "chain", "draw,draw", "draw,time", "draw,chain"])
def test_axes_that_cannot_hold(tmp_path, axes):
    np.save(tmp_path / "a.npy", np.arange(9.0))
    with pytest.raises(InputError, match="--axes"):
        read_draws([tmp_path / "a.npy"], axes)


@pytest.mark.parametrize("shape", [(1000, 32), (100, 200)])
def test_walkers_taken_for_draws_fail_the_verdict(tmp_path, shape):
    np.save(tmp_path / "a.npy", walk(*shape, 0.7))
    problem = summarise(read_draws([tmp_path / "a.npy"])).problems[0]
    assert problem.code == "axes" and "--axes draw,chain" in problem.message
    assert not read_draws([tmp_path / "a.npy"], "draw,chain").meta


@pytest.mark.parametrize("memory", [0, 0.5, 0.999])
def test_many_short_chains_get_only_a_note(tmp_path, memory):
    for seed in range(20):
        np.save(tmp_path / "a.npy", walk(30, 300, memory, seed).swapaxes(0, 1))
        draws = read_draws([tmp_path / "a.npy"])
        assert not draws.meta and "--axes" in draws.notes[0]


def test_the_commands_and_the_api_take_the_axes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", x := walk(500, 6, 0.1))
    np.save("b.npy", x.swapaxes(0, 1))
    shell, named = Shell(capsys), ("a.npy", "--axes", "draw,chain")
    found = shell.json("diagnose", *named, "--burn-in", 100)
    assert (found["chains"], found["draws"]) == (6, 400)
    assert found["variables"]["x[1]"]["mean"] == pytest.approx(x[100:, :, 1].mean())
    assert mhcli.diagnose("a.npy", axes="draw,chain", burn_in=100).to_json() == found
    assert shell("export", *named, "-o", "-") == shell("export", "b.npy", "-o", "-")
    assert "6 chains of 500 draws" in shell("report", *named, "--var", "x[0]", "-o", "-")
    shell("plot", "trace", *named, "--chain", 5, "-o", "a.png")
    assert "count from 0 to 5" in shell.refusal("plot", "trace", *named, "--chain", 6)
    with pytest.raises(InputError, match="axes is for files"):
        mhcli.diagnose(Draws({"x": x}), axes="draw,chain")
