"""What mhcli writes, it and other tools read back."""

import json
import os
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pytest

from mhcli.draws import Draws, atomic_write, combine, list_elements, pieces, read_draws, select, write_draws
from mhcli.draws.formats import npz
from mhcli.errors import InputError, RunError


@pytest.fixture
def draws():
    normal = np.random.default_rng(1).standard_normal
    awkward = np.resize([1e-310, 1.7e308, np.inf, -np.inf, np.nan, 0.1 + 0.2, 1e22], (2, 30))
    return Draws(
        {"file": awkward, "x": normal((2, 30, 2, 3)), "a": normal((2, 30, 2)), "k": np.arange(60).reshape(2, 30) % 7},
        {"logp": normal((2, 30)), "log_weight": normal((2, 30)), "divergent": np.eye(2, 30, dtype=int)},
        {"a": [["Duluth, MN", 'Å "b"']], "x": [None, ["1", "2", "10"]]},
        [{"update": "x", "kind": "random_walk", "acceptance": 0.3, "own": [1]}],
        {"seed": 2**70, "spec": {"chains": 2}},
        {"_data/y": np.arange(3.0), "_data/name": np.array(["a", "bc"]), "_state/step": np.array(7)},
    )


def assert_same(left, right):
    assert list(left) == list(right)
    for name in left:
        np.testing.assert_array_equal(left[name], right[name])
        assert left[name].shape == right[name].shape


@pytest.mark.parametrize("suffix", ["npz", "csv", "nc"])
def test_draws_read_back_exactly(draws, suffix, tmp_path):
    write_draws(draws, tmp_path / f"d.{suffix}")
    back = read_draws([(tmp_path / f"d.{suffix}").rename(tmp_path / "unnamed")])
    assert_same(back.variables, draws.variables)
    assert_same(back.stats, draws.stats)
    assert back.labels == draws.labels and back.variables["k"].dtype.kind == "i" and back.notes == []
    if suffix != "csv":
        assert back.blocks == draws.blocks and back.meta["seed"] == 2**70


def test_numpy_opens_the_npz(draws, tmp_path):
    write_draws(draws, tmp_path / "d.npz")
    with np.load(tmp_path / "d.npz") as file:
        assert_same({name: file[name] for name in file if name[0] != "_"}, draws.variables)
        assert_same({name: file[name] for name in draws.extras}, draws.extras)
        np.testing.assert_array_equal(file["_stats/logp"], draws.stats["logp"])
        meta = json.loads(str(file["_meta"]))
    assert meta["format"] == 1 and meta["labels"] == draws.labels and "numpy" in meta["versions"]
    assert_same(read_draws([tmp_path / "d.npz"]).extras, draws.extras)


def test_the_csv_has_the_promised_columns(tmp_path):
    draws = Draws({"x": np.array([[[0.1, 2.0]], [[3e-9, -4.0]]]), "k": np.array([[1], [0]])}, {"logp": np.ones((2, 1))})
    write_draws(draws, tmp_path / "d.csv")
    assert (tmp_path / "d.csv").read_text() == "chain,draw,x[0],x[1],k,_logp\n0,0,0.1,2.0,1,1.0\n1,0,3e-9,-4.0,0,1.0\n"


@pytest.mark.parametrize("suffix", ["npz", "csv"])
def test_any_name_survives(suffix, tmp_path):
    names = ["chain", "draw", "iteration", "step", "lp__", "_kept", "_logp", "x.1", "=1+1", "σ", "allow_pickle"]
    draws = Draws({name: np.arange(6).reshape(2, 3) + k for k, name in enumerate(names)})
    write_draws(draws, tmp_path / f"d.{suffix}")
    assert_same(read_draws([tmp_path / f"d.{suffix}"]).variables, draws.variables)
    assert suffix == "npz" or ",'=1+1," in (tmp_path / "d.csv").read_text(encoding="utf-8")


def test_arviz_opens_the_netcdf_and_mhcli_opens_arvizs(draws, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    write_draws(draws, tmp_path / "d.nc")
    data = arviz.from_netcdf(tmp_path / "d.nc")
    assert data.posterior["x"].dims[:2] == ("chain", "draw") and data.sample_stats["diverging"].dtype == bool
    np.testing.assert_array_equal(data.posterior["a"].sel(a_dim_0="Duluth, MN"), draws.variables["a"][..., 0])
    np.testing.assert_array_equal(data.posterior["x"].sel(x_dim_1=10), draws.variables["x"][..., 2])

    theta = draws.variables["a"]
    stats = {"lp": theta[..., 0], "diverging": theta[..., 1] > 1}
    theirs = arviz.from_dict({"t": theta}, sample_stats=stats, coords={"s": ["A", "B"]}, dims={"t": ["s"]})
    theirs.posterior = theirs.posterior.transpose("s", "draw", "chain")
    back = read_draws([theirs.to_netcdf(str(tmp_path / "theirs.nc"))])
    assert_same(back.variables, {"t": theta})
    assert_same(back.stats, {"logp": stats["lp"], "divergent": stats["diverging"]})
    assert back.labels == {"t": [["A", "B"]]}


def test_mapped_sources_of_any_layout_are_written_and_joined_in_pieces(draws, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 500)
    monkeypatch.setattr(pieces, "_TILE_BYTES", 200)
    monkeypatch.setattr(npz, "MAPPED_FROM_BYTES", 0)
    monkeypatch.setattr(combine, "_JOINED_IN_MEMORY_BYTES", 0)
    x = draws.variables["x"]
    mapped = np.memmap(tmp_path / "raw", float, "w+", shape=(30, 2, 3, 2))
    mapped[:] = x.transpose(1, 2, 3, 0)
    write_draws(Draws({"x": mapped.transpose(3, 0, 1, 2)}), tmp_path / "one.npz")
    write_draws(Draws({"x": x[:1, :20]}), tmp_path / "two.npz")
    back = read_draws([tmp_path / "one.npz"])
    assert back.variables["x"].flags.aligned and not back.variables["x"].flags.writeable
    np.testing.assert_array_equal(select(back, ["x[*,1]"]).variables["x"], x[..., 1])
    joined = read_draws([tmp_path / "one.npz", tmp_path / "two.npz"])
    np.testing.assert_array_equal(joined.variables["x"], x[[0, 1, 0], :20])


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_copying_a_file_does_not_hold_it_in_memory(tmp_path):
    np.lib.format.open_memmap(tmp_path / "x.npy", "w+", float, (4, 8000, 1000)).flush()
    script = (
        "import sys; from mhcli.draws import *; d = read_draws([sys.argv[1]]); write_draws(d, sys.argv[2]);"
        "load_elements(d, list_elements(d)[::100]);"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    os.symlink(os.devnull, tmp_path / "sink.npz")
    peak = subprocess.check_output([sys.executable, "-c", script, tmp_path / "x.npy", tmp_path / "sink.npz"])
    assert int(peak) < 150_000, "kilobytes, for a file of 256 MB"


def test_a_later_format_and_damage_are_refused(draws, tmp_path):
    np.savez(tmp_path / "later.npz", x=np.ones((2, 3)), _meta=json.dumps({"format": 2}))
    with pytest.raises(InputError, match="format 2"):
        read_draws([tmp_path / "later.npz"])
    np.savez(tmp_path / "labels.npz", x=np.ones((2, 3, 2)), _meta=json.dumps({"format": 1, "labels": {"x": [["a"]]}}))
    with pytest.raises(InputError, match="labels of 'x'"):
        read_draws([tmp_path / "labels.npz"])
    write_draws(draws, tmp_path / "d.npz")
    (tmp_path / "d.npz").write_bytes((tmp_path / "d.npz").read_bytes()[:-200])
    with pytest.raises(InputError, match="cut short"):
        read_draws([tmp_path / "d.npz"])


def test_pickles_and_overstated_shapes_are_refused(tmp_path):
    np.savez(tmp_path / "pickle.npz", x=np.array([[{}]]))
    with pytest.raises(InputError, match="pickled"):
        read_draws([tmp_path / "pickle.npz"])
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("x.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with pytest.raises(InputError, match="shorter than its header"):
        read_draws([tmp_path / "huge.npz"])


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "result"
    with atomic_write(path) as file:
        file.write(b"first")
    (tmp_path / "usual").touch()
    assert path.stat().st_mode == (tmp_path / "usual").stat().st_mode
    with pytest.raises(RunError, match="No space"), atomic_write(path) as file:
        file.write(b"second")
        raise OSError(28, "No space left on device")
    assert path.read_bytes() == b"first" and sorted(os.listdir(tmp_path)) == ["result", "usual"]
    with pytest.raises(InputError, match="folder does not exist"), atomic_write(tmp_path / "no" / "file"):
        pass


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        (["k", "file"], ["file", "k"]),
        (["k, f*"], ["file", "k"]),
        (["x[1,*]"], ["x[1,1]", "x[1,2]", "x[1,10]"]),
        (["x[?, 1],k"], ["x[0,1]", "x[1,1]", "k"]),
        (["a[Duluth, MN]"], ["a[Duluth, MN]"]),
    ],
)
def test_patterns_choose_elements(draws, patterns, names):
    assert [element.name for element in list_elements(draws, patterns)] == names
    assert [element.name for element in list_elements(select(draws, patterns))] == names


def test_a_pattern_that_matches_nothing_is_refused(draws):
    with pytest.raises(InputError, match="Did you mean 'file'"):
        list_elements(draws, ["k", "fil"])
