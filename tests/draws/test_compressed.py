"""Any file of draws may be compressed, and so may those beside it."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

from mhcli import guard
from mhcli.draws import Draws, read_draws, write_draws
from mhcli.errors import InputError

X = np.random.default_rng(0).normal(size=(2, 30))
PACKERS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def write(folder, kind):
    """The names to give."""
    lines = [[f"{x!r}\n" for x in chain] for chain in X.tolist()]
    if kind in ("npz", "csv", "nc"):
        write_draws(Draws({"x": X}), folder / f"d.{kind}")
    elif kind == "npy":
        np.save(folder / "d.npy", X)
    elif kind == "xlsx":
        pd.DataFrame({"chain": np.repeat([1, 2], 30), "x": X.ravel()}).to_excel(folder / "d.xlsx")
    elif kind == "cmdstan":
        for k, own in enumerate(lines):
            (folder / f"chain{k}.csv").write_text("# stan_version_major = 2\nx\n" + "".join(own))
        return ["chain0.csv", "chain1.csv"]
    elif kind == "getdist":
        (folder / "c.paramnames").write_text("x\n")
        (folder / "c.properties.ini").write_text("temperature=1\n")
        for k, own in enumerate(lines):
            (folder / f"c_{k}.txt").write_text("".join(f"1 0 {line}" for line in own))
        return ["c_0.txt", "c_1.txt"]
    else:
        (folder / "CODAindex.txt").write_text("x 1 30\n")
        for k, own in enumerate(lines, 1):
            (folder / f"CODAchain{k}.txt").write_text("".join(f"{t} {line}" for t, line in enumerate(own, 1)))
        return ["CODAindex.txt"] if kind == "coda index" else ["CODAchain1.txt", "CODAchain2.txt"]
    return [f"d.{kind}"]


def pack(folder, ending, keep=False):
    for path in list(folder.iterdir()):
        path.with_name(path.name + ending).write_bytes(PACKERS[ending](path.read_bytes()))
        if not keep:
            path.unlink()


KINDS = ["npz", "csv", "nc", "npy", "xlsx", "cmdstan", "getdist", "coda index", "coda chains"]


@pytest.mark.parametrize("ending", PACKERS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_format(tmp_path, kind, ending):
    names = write(tmp_path, kind)
    pack(tmp_path, ending)
    np.testing.assert_allclose(read_draws([tmp_path / (name + ending) for name in names]).variables["x"], X, 1e-14)


def test_a_chain_and_its_compressed_copy_count_once(tmp_path):
    write(tmp_path, "coda index")
    pack(tmp_path, ".gz", keep=True)
    np.testing.assert_array_equal(read_draws([tmp_path / "CODAindex.txt"]).variables["x"], X)


def test_standard_input(monkeypatch):
    np.save(buffer := io.BytesIO(), X.T)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(buffer.getvalue()))))
    np.testing.assert_array_equal(read_draws(["-"], "draw,chain").variables["x"], X)


def test_a_file_cut_short_is_refused(tmp_path):
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(b"x\n1\n2\n")[:-6])
    with pytest.raises(InputError, match=r"d\.csv\.gz: .* cut short"):
        read_draws([tmp_path / "d.csv.gz"])


@pytest.mark.parametrize("ending", ["", ".gz"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_file_that_is_opened_is_guarded(tmp_path, kind, ending):
    names = write(tmp_path, kind)
    if ending:
        pack(tmp_path, ending)
    with guard.command():
        read_draws([tmp_path / (name + ending) for name in names])
        for path in tmp_path.iterdir():
            with pytest.raises(InputError, match="reads this file"):
                guard.writing(path)
