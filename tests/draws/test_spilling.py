"""Large files of CmdStan and JAGS stay on disk, and give just what small ones do."""

import tracemalloc

import numpy as np
import pytest

from mhcli.derivation import derive
from mhcli.draws import read_draws
from mhcli.draws.formats import large_table, spilling
from mhcli.draws.pieces import _mapping
from tests.draws.test_large_table import outcome

NAMES = ["mu", "S[1,1]", "S[2,1]", "S[1,2]", "S[2,2]", "k[1]", "k[2]", "one[3]"]
VALUES = np.random.default_rng(0).normal(size=(60, len(NAMES))).round(4)
VALUES[:, [3, 5, 6]] = np.floor(3 * VALUES[:, [3, 5, 6]])


def coda(folder, names, values, change=lambda lines: lines):
    index = "".join(f"{name} {k * len(values) + 1} {(k + 1) * len(values)}\n" for k, name in enumerate(names))
    (folder / "CODAindex.txt").write_text(index)
    lines = [f"{i + 11}  {value:g}\n" for column in values.T.tolist() for i, value in enumerate(column)]
    (path := folder / "CODAchain1.txt").write_text("".join(change(lines)))
    return path


def stan(folder, names, values):
    header = ",".join(name.translate(str.maketrans("[,", "..", "]")) for name in names)
    np.savetxt(path := folder / "out.csv", values, "%g", ",", header=f"# num_samples = 9\n{header}", comments="")
    return path


def in_small_pieces(monkeypatch, size):
    monkeypatch.setattr(large_table, "LARGE_BYTES", 0)
    monkeypatch.setattr(large_table, "_PIECE_BYTES", size)
    monkeypatch.setattr(spilling, "NUMBERS_AT_ONCE", size // 4)
    monkeypatch.setattr(derive, "NUMBERS_AT_ONCE", size)


@pytest.mark.parametrize("write", [coda, stan])
def test_matrices_and_integers_come_out_as_they_went_in(tmp_path, monkeypatch, write):
    expected = outcome(path := write(tmp_path, NAMES, VALUES))
    in_small_pieces(monkeypatch, 200)
    np.testing.assert_equal(outcome(path), expected)
    variables = read_draws([path]).variables
    np.testing.assert_array_equal(variables["S"][0, :, 1, 0], VALUES[:, 2])
    assert variables["k"].dtype == np.int64 and not any(each.flags.writeable for each in variables.values())
    assert len({id(_mapping(each)) for each in variables.values()}) == 1


@pytest.mark.parametrize(
    "change",
    [
        lambda lines: lines[:-5],
        lambda lines: [*lines[:-1], "70  0."],
        lambda lines: [*lines[:100], "51 NA\n", *lines[101:]],
        lambda lines: [*lines[:100], "51 1 2\n", *lines[101:]],
        lambda lines: [*lines[:60], "10 1\n", *lines[61:]],
        lambda lines: [*lines[:30], "\n", *lines[30:]],
        lambda lines: [line.replace("36 ", "35 ") for line in lines],
    ],
)
def test_an_irregular_chain_is_read_or_refused_as_a_small_one_is(tmp_path, monkeypatch, change):
    expected = outcome(path := coda(tmp_path, NAMES, VALUES, change))
    in_small_pieces(monkeypatch, 200)
    np.testing.assert_equal(outcome(path), expected)


@pytest.mark.parametrize("write", [coda, stan])
def test_deriving_never_holds_the_draws(tmp_path, monkeypatch, write):
    values = np.random.default_rng(1).integers(999, size=(2000, 100)) / 8
    path = write(tmp_path, [f"x[{k + 1}]" for k in range(100)], values)
    in_small_pieces(monkeypatch, 2**13)
    monkeypatch.setattr("mhcli.tables.files._CHUNK_BYTES", 2**13)
    derive.derive(read_draws([path]), "warm = sum(x)")
    tracemalloc.start()
    found = derive.derive(read_draws([path]), "gap = max(x) - x[1]")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found.variables["gap"][0], values.max(axis=1) - values[:, 0])
    assert peak < values.nbytes / 2
