"""Other samplers' files, and files as people save them."""

import io
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws, list_elements, read_draws, write_draws
from mhcli.errors import InputError

PUBLIC = Path("../shared/data/draws")
STAN = """\
# stan_version_major = 2
# method = sample (Default)
#     num_samples = 4
#     num_warmup = 3
#     save_warmup = true
#     thin = 2
lp__,accept_stat__,divergent__,mu,Z.1.1,Z.2.1,Z.1.2,Z.2.2
-9,1,1,99,0,0,0,0
-8,1,1,98,0,0,0,0
# Adaptation terminated
# 1, 1
-1.5,1,0,0.5,11,21,12,22.5
-2.5,1,1,-inf,11,21,12,22.25
#  Elapsed Time: 0.1 seconds (Warm-up)
"""
COBAYA = "#  weight  minuslogpost  a  minuslogprior  chi2__like\n  2  1.5  0.25  1  1\n  1  2.5  0.75  1  1\n"
CODA = {"CODAindex.txt": "mu 1 2\nb[1] 3 4\nb[3] 5 6\n", "CODAchain1.txt": "11 .1\n12 .2\n11 1\n12 2\n11 3\n12 4\n"}
CODA["CODAchain2.txt"] = CODA["CODAchain1.txt"].replace(" .", " -.")
TABLE = "chain,draw,x\n1,1,0.5\n1,2,1.5\n2,1,2.5\n2,2,3.5\n"


@pytest.fixture
def read(tmp_path):
    def read_files(files, *given):
        files = files if isinstance(files, dict) else {"draws": files}
        for name, text in files.items():
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_draws([tmp_path / name for name in given or files])

    return read_files


def names(draws):
    return [element.name for element in list_elements(draws)]


def workbook(text):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for number, line in enumerate(text.split()):
        book.active.append([float(cell) if number else cell for cell in line.split(",")])
    book.save(buffer)
    return buffer.getvalue()


TABLES = {
    "plain": TABLE,
    "no final line break": TABLE.rstrip(),
    "UTF-16": TABLE.replace("\n", "\r\n").encode("utf-16"),
    "semicolons": "My run\n\n" + TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t").replace("chain", "Chain"),
    "workbook": workbook(TABLE),
    "shuffled": "x,draw,chain\n3.5,2,b\n0.5,1,a\n2.5,1,b\n1.5,2,a\n",
    "interleaved": "chain,x\n0,0.5\n1,2.5\n0,1.5\n1,3.5\n",
    "posterior": '"","x",".chain",".iteration",".draw"\n"1",0.5,1,1,1\n"2",1.5,1,2,2\n"3",2.5,2,1,3\n"4",3.5,2,2,4\n',
    "count restarts": "iteration,x\n1,0.5\n2,1.5\n1,2.5\n2,3.5\n",
    "long form": "Iteration,Chain,Parameter,value\n1,1,x,0.5\n2,1,x,1.5\n1,2,x,2.5\n2,2,x,3.5\n",
    "a file a chain": {"a.csv": "x\n0.5\n1.5\n", "b.csv": "step,x\n10,2.5\n20,3.5\n30,9\n"},
    "no header": {"a.txt": "0.5\n1.5\n", "b.txt": "2.5\n3.5\n"},
    "unequal chains": TABLE + "2,3,9\n",
    "cut between cells": TABLE + "2,3",
    "cut in a number": TABLE + "2,3,1e-",
}


@pytest.mark.parametrize("case", TABLES)
def test_tables(read, case):
    draws = read(TABLES[case])
    assert {name: array.tolist() for name, array in draws.variables.items()} == {"x": [[0.5, 1.5], [2.5, 3.5]]}
    if case.startswith(("cut", "unequal")):
        assert ("cut off" if case.startswith("cut") else "from 2 to 3 draws") in draws.notes[0]


def test_a_last_number_that_lost_digits_is_left_out(read):
    draws = read("a,b\n" + "1,-123.456\n" * 30 + "1,-12")
    assert draws.draws == 30 and draws.notes[0].endswith(":32: left out the last line, which is cut off")


def test_columns_gather_into_arrays_with_their_own_index_base(read):
    draws = read('b.2,b.1,"L[1,1]","L[2,1]","L[2,2]",Sepal.Length,site\n2,1,3,4,5,6,north\n2,1,3,4,5,6,south\n')
    assert names(draws) == ["b[1]", "b[2]", "L[1,1]", "L[2,1]", "L[2,2]", "Sepal.Length"]
    assert draws.variables["b"][0, 0].tolist() == [1, 2] and "'site'" in draws.notes[0]


@pytest.mark.parametrize("text", [STAN, STAN.replace("# Adaptation terminated\n", ""), STAN.replace(",", ";")])
def test_cmdstan(read, text):
    draws = read(text)
    assert names(draws) == ["mu", "Z[1,1]", "Z[1,2]", "Z[2,1]", "Z[2,2]"]
    assert draws.variables["mu"].tolist() == [[0.5, -np.inf]]
    assert draws.variables["Z"][0, 0].tolist() == [[11, 12], [21, 22.5]]
    assert {name: array.tolist() for name, array in draws.stats.items()} == {
        "logp": [[-1.5, -2.5]],
        "divergent": [[0, 1]],
    }


def test_cmdstan_killed_in_a_number(read):
    draws = read(STAN.replace("num_samples = 4", "num_samples = 40").split("5\n#  Elapsed")[0])
    assert draws.draws == 1 and "cut off" in draws.notes[0]


@pytest.mark.parametrize("given", [["CODAindex.txt"], ["CODAchain1.txt", "CODAchain2.txt"], list(CODA)])
def test_coda(read, given):
    draws = read(CODA, *given)
    assert names(draws) == ["mu", "b[1]", "b[3]"]
    assert draws.variables["mu"].tolist() == [[0.1, 0.2], [-0.1, -0.2]]
    assert draws.variables["b"][0].tolist() == [[1, 3], [2, 4]]


def test_coda_from_classic_bugs_with_a_variable_monitored_late(read):
    draws = read({"line.ind": "a\t1\t3\nb\t4\t5\n", "line1.out": "1\t.1\n2\t.2\n3\t.3\n2\t7\n3\t8\n"}, "line.ind")
    assert draws.variables["a"].tolist() == [[0.2, 0.3]] and "different iterations" in draws.notes[0]


def test_cobaya_repeats_rows_and_getdist_weights_them(read):
    draws = read(COBAYA)
    assert names(draws) == ["a"] and draws.variables["a"].tolist() == [[0.25, 0.25, 0.75]]
    assert draws.stats["logp"].tolist() == [[-1.5, -1.5, -2.5]]
    draws = read({"run_1.txt": "0.5 1 4 8\n1.5 2 0 9\n", "run.paramnames": "a  \\alpha\nb*  b\n"}, "run_1.txt")
    assert names(draws) == ["a", "b"] and summarise(draws).variables["a"]["mean"] == pytest.approx(1)


def test_plain_numpy_files(tmp_path):
    x = np.asfortranarray(np.arange(24, dtype=">f4").reshape(2, 4, 3))
    np.save(tmp_path / "a.npy", x)
    np.savez_compressed(tmp_path / "b.npz", x=x, seed=3)
    draws = read_draws([tmp_path / "a.npy", tmp_path / "b.npz"])
    np.testing.assert_array_equal(draws.variables["x"], np.concatenate([x, x]))
    assert "left out seed" in draws.notes[0]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ("", "empty"),
        ("chain,draw\n1,1\n", "no draws"),
        (TABLE.replace("1.5", "oops"), r"draws:3: 'oops' in the column 'x'"),
        (TABLE.replace("1,2,1.5", "1,2"), r"draws:3: this row has 2 cells"),
        (TABLE.replace("1,2,", "1,1,"), r"draws:3: .* same chain and draw as line 2"),
        (TABLE.replace("2,1,", ",1,"), r"draws:4: the column 'chain'"),
        ({"a": TABLE, "b": TABLE.replace("x", "y")}, "cannot join"),
        (STAN.replace("= sample", "= optimize"), "not a Markov chain"),
        (STAN.split("# Adapt")[0], "during its warm-up"),
        (STAN.replace("-1.5,1,0,0.5", "-1.5,1,0,x"), r"draws:12: 'x'"),
        (CODA["CODAindex.txt"], "no chain files"),
        (CODA["CODAchain1.txt"], "index does not lie beside"),
        ({"i": "a 1 3\n", "c": CODA["CODAchain1.txt"]}, "not this file's index"),
        (COBAYA.replace("  2  ", "  -2  "), r"draws:2: a weight cannot be -2"),
        (COBAYA.replace("  2  ", "  1e12  "), "too large"),
        ("target:\n  - x ~ normal(0, 1)\n", "looks like a spec"),
    ],
)
def test_bad_files_are_refused_with_place_and_cause(read, files, message):
    with pytest.raises(InputError, match=message):
        read(files)


def test_a_file_given_twice_is_refused(read):
    with pytest.raises(InputError, match="given twice"):
        read({"a": TABLE}, "a", "a")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    write_draws(Draws({"x": np.arange(12.0).reshape(2, 3, 2)}, labels={"x": [["a", "b"]]}), folder / "own.npz")
    np.save(folder / "plain.npy", np.eye(3))
    (folder / "CODAindex.txt").write_text(CODA["CODAindex.txt"])
    texts = [text.encode() for text in (STAN, COBAYA, TABLE, TABLES["long form"], CODA["CODAchain1.txt"])]
    return folder / "CODAchain1.txt", [*texts, (folder / "own.npz").read_bytes(), (folder / "plain.npy").read_bytes()]


INSERTS = st.sampled_from([b"", b",", b"\n", b"#", b'"', b"[", b"nan", b"1e999", b"-", b" ", b"0"]) | st.binary(
    max_size=3
)


@settings(max_examples=250, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 6), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 8), INSERTS), max_size=4))
def test_any_edit_gives_draws_or_a_clean_error(samples, which, edits):
    path, raw = samples[0], bytearray(samples[1][which])
    for position, removed, inserted in edits:
        start = position % (len(raw) + 1)
        raw[start : start + removed] = inserted
    path.write_bytes(raw)
    with suppress(InputError):
        assert summarise(read_draws([path])).variables


@pytest.mark.skipif(not PUBLIC.exists(), reason="needs the public sample files")
@pytest.mark.parametrize(
    ("pattern", "burn_in", "shape", "converged"),
    [
        ("cmdstan/bernoulli/bern?.csv", 0, (4, 1000), True),
        ("cmdstan/matrix_with_warmup/*", 0, (4, 100), False),
        ("cmdstan/mix_not_converged/*", 0, (2, 1000), False),
        ("jags/CODAindex.txt", 0, (2, 5000), True),
        ("cobaya/*", 1000, (2, 4446), True),
    ],
)
def test_real_files(pattern, burn_in, shape, converged):
    summary = summarise(read_draws(sorted(PUBLIC.glob(pattern))).after(burn_in))
    assert ((summary.chains, summary.draws), summary.converged) == (shape, converged)
