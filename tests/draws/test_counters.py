"""Columns that count draws or tell chains apart, and several runs in one file."""

import numpy as np
import pandas as pd
import pytest

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws, read_draws, write_draws
from mhcli.errors import InputError

X = np.random.default_rng(0).normal(size=(3, 40)).round(5)
CHAIN, DRAW = np.indices(X.shape)
IN_TURNS, SHUFFLED = np.argsort(DRAW.ravel(), kind="stable"), np.random.default_rng(1).permutation(X.size)


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "run.log").write_text(text)
        return read_draws([tmp_path / "run.log"])

    return read_text


def table(columns, order=slice(None)):
    frame = pd.DataFrame({name: np.ravel(values)[order] for name, values in columns.items()})
    return frame.to_csv(sep="\t", index=False, lineterminator="\n")


def values(draws):
    return {name: array.tolist() for name, array in draws.variables.items()}


@pytest.mark.parametrize("name", ["Gen", "state", "Sample", "Iteration", "generation", "cycle", "X", "mcmc step"])
@pytest.mark.parametrize("order", [slice(None), IN_TURNS])
def test_a_counter_is_no_variable_and_shows_the_chains(read, name, order):
    assert values(read(table({name: 500 * DRAW[0], "x": X[0]}))) == {"x": X[:1].tolist()}
    draws = read(table({name: 500 * DRAW, "x": X}, order))
    assert values(draws) == {"x": X.tolist()} and "no chain column" in draws.notes[-1]


LAYOUTS = {
    "RevBayes, in sequence": table({"Iteration": np.arange(120), "Replicate_ID": CHAIN, "x": X}),
    "RevBayes, mixed": table({"Iteration": 3 * DRAW + CHAIN, "Replicate_ID": CHAIN, "x": X}, IN_TURNS),
    "names as words": table({"Chain ID": CHAIN, "x": X}, IN_TURNS),
    "runs": table({"x": X, "run": CHAIN + 1}),
    "named runs": table({"x": X, "replicate": np.array(list("abc"))[CHAIN]}, IN_TURNS),
    "shuffled steps": table({"x": X, "chain": CHAIN, "step": DRAW}, SHUFFLED),
    "two counters": table({"index": np.arange(120), "step": DRAW, "x": X}),
    "two usual counters": table({"chain": CHAIN, "iteration": DRAW + 100, "iter": DRAW, "draw": DRAW, "x": X}),
    "an early last draw": table({"Gen": np.minimum(500 * DRAW, 19_250), "x": X}),
    "MrBayes, joined": "".join(f"[ID: 98765]\n{table({'Gen': 500 * DRAW[0], 'x': x})}" for x in X),
    "BEAST, joined": "".join("# BEAST\n" + table({"state": DRAW[0], "x": x}).replace("\n", "\t\n") for x in X),
    "headers alone": "".join(table({"x": x, "lp__": x}) for x in X),
    "long form by steps": table({"step": DRAW, "parameter": ["x"] * 120, "value": X}),
    "long form, uncounted": table({"chain": CHAIN, "parameter": ["x"] * 120, "value": X}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_several_chains_in_one_file(read, layout):
    assert values(read(LAYOUTS[layout])) == {"x": X.tolist()}


def test_replicates_that_disagree_fail(read):
    x = np.random.default_rng(2).normal(size=(2000, 2)) + np.array([0, 5])
    summary = summarise(read(table({"Iteration": np.arange(4000), "Replicate_ID": np.arange(4000) % 2, "x": x})))
    assert summary.chains == 2 and "rhat" in [problem.code for problem in summary.problems]


def test_mrbayes_own_first_line_needs_no_note(read):
    assert read(f"[ID: 98765]\n{table({'Gen': 500 * DRAW[0], 'x': X[0]})}").notes == []


@pytest.mark.parametrize("name", ["state", "gen", "run", "k"])
def test_a_parameter_keeps_any_of_these_names(read, name):
    rng = np.random.default_rng(3)
    for _ in range(20):
        for own in (rng.integers(0, 3, 40), np.cumsum(rng.choice([-1, 1], 40)), np.arange(40) + 0.5):
            assert values(read(table({name: own, "x": X[0]}))) == {name: [own.tolist()], "x": X[:1].tolist()}


def test_rows_are_not_sorted_by_a_column_that_may_be_anything(read):
    assert values(read(table({"id": SHUFFLED, "x": X})))["x"] == [X.ravel().tolist()]


def test_own_csv_keeps_such_variables_under_their_plain_names(tmp_path):
    draws = Draws({"gen": DRAW, "run": CHAIN, "replicate_id": CHAIN})
    write_draws(draws, tmp_path / "d.csv")
    assert (tmp_path / "d.csv").read_text().startswith("chain,draw,gen,run,replicate_id\n")
    assert values(read_draws([tmp_path / "d.csv"])) == values(draws)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table({"state": [*range(60), *range(40, 100)], "x": X}), r"log:62: .* same chain and draw as line 42"),
        (table({"draw": DRAW, "group": CHAIN, "x": X}, IN_TURNS), "3 rows, which the column 'group' tells apart"),
        (table({"draw": DRAW, "variable": ["x"] * 120, "value": X}, IN_TURNS), "same chain and draw"),
    ],
)
def test_counts_that_recur_for_another_reason_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_no_message_advises_a_setting_of_a_spec(read):
    with pytest.raises(InputError, match=r"may mean 1\.000 or 1000\n.* without thousands separators"):
        read("state\tx\n0\t1\n1,000\t2\n")
    assert read("x;y\n0,5;1\n1,5;2\n").notes[0].endswith("read commas in numbers as decimal marks")
