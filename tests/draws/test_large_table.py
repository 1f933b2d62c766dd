"""A large table is read in pieces, and gives just what the general reader does."""

import tracemalloc

import numpy as np
import pytest

from mhcli.draws import Draws, read_draws, write_draws
from mhcli.draws.formats import large_table, text
from mhcli.errors import InputError

ROWS = [f"{i // 150},{i % 150},{np.sin(i):.6f},{i % 7},{np.cos(i):.4e}" for i in range(300)]
HEADER = "chain,draw,x[0],k,x[1]"
STAN = ["# model = m", "# method = sample", "#  num_samples = 200", "#  save_warmup = 1", "lp__,a__,x.1,k,x.2"]


def changed(row, cell):
    return [*ROWS[:row], ROWS[row].rsplit(",", 1)[0] + cell, *ROWS[row + 1 :]]


def outcome(path):
    try:
        draws = read_draws([path])
    except InputError as error:
        return str(error)
    arrays = {**draws.variables, **draws.stats}
    return {name: (each.dtype, each.tolist()) for name, each in arrays.items()}, draws.labels, draws.notes, draws.meta


@pytest.mark.parametrize(
    ("lines", "ending", "is_streamed"),
    [
        ([HEADER, *ROWS, ""], "\n", True),
        (["\ufeff# a run", HEADER, *ROWS[::-1], "", "# done", ""], "\r\n", True),
        ([each.replace(",", "\t") for each in (HEADER, *ROWS, "")], "\n", True),
        (['"",' + HEADER, *(f'"{i + 1}",{row}' for i, row in enumerate(ROWS)), ""], "\n", True),
        ([*STAN, *ROWS[:100], "# Adaptation terminated", *ROWS[100:], "# Elapsed", ""], "\n", True),
        ([HEADER, *ROWS[:-7], ""], "\n", True),
        ([HEADER, *ROWS, "1,150,0.3"], "\n", False),
        ([HEADER, *changed(280, ",NA"), ""], "\n", False),
        ([HEADER, *changed(280, ",0.3x"), ""], "\n", False),
        ([HEADER, *changed(280, ""), ""], "\n", False),
        ([HEADER, *ROWS[:200], HEADER, *ROWS[200:], ""], "\n", False),
        ([*ROWS, ""], "\n", False),
        ([HEADER, *ROWS[:250], "", *ROWS[249:], ""], "\n", None),
    ],
)
def test_it_is_read_as_a_small_one_is(tmp_path, monkeypatch, lines, ending, is_streamed):
    (path := tmp_path / "draws.csv").write_bytes(ending.join(lines).encode())
    expected = outcome(path)
    monkeypatch.setattr(large_table, "LARGE_BYTES", 0)
    monkeypatch.setattr(large_table, "_PIECE_BYTES", 1500)
    np.testing.assert_equal(outcome(path), expected)
    if is_streamed is None:
        assert "253: this row has the same chain and draw as line 251" in expected
    else:
        assert (text.read_large(str(path)) is not None) == is_streamed


def test_the_numbers_are_held_once(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(4, 5000, 5, 5))
    write_draws(Draws({"x": values}), path := tmp_path / "draws.csv")
    monkeypatch.setattr(large_table, "_PIECE_BYTES", 2**16)
    tracemalloc.start()
    read = read_draws([path])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(read.variables["x"], values)
    assert peak < 2 * values.nbytes
