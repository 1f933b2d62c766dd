import contextlib
import csv
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mhcli.cli.main import execute
from mhcli.errors import InputError
from mhcli.markov.reading import read_chain

RAINFALL = (
    "\tWet Today\tDry Today\tTotal\nWet Yesterday\t418\t256\t674\nDry Yesterday\t256\t884\t1140\n\t674\t1140\t1814\n"
)
THREE_STATES = "3/4 1/4 0\n1/8 2/3 5/24\n0 1/6 5/6\n"
MATRIX = [[0.75, 0.25], [0.5, 0.5]]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(text, *options):
        Path("chain").write_text(text, encoding="utf-8")
        status = execute(["markov", "chain", *options])
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def answer(run):
    def as_json(text, *options):
        status, out, err = run(text, *options, "--format", "json")
        assert status == 0, err
        return json.loads(out) | {"notes": err}

    return as_json


def test_the_rainfall_counts(answer):
    result = answer(RAINFALL)
    assert (result["input"], result["states"]) == ("counts", ["Wet", "Dry"])
    np.testing.assert_allclose(result["transition"], [[0.620, 0.380], [0.224, 0.775]], atol=1e-3)
    np.testing.assert_allclose(result["stationary"], [674 / 1814, 1140 / 1814])


def test_the_rounded_rainfall_matrix_is_normalised_with_a_note(answer):
    result = answer("0.620,0.380\n0.224,0.775\n")
    np.testing.assert_allclose(result["transition"][1], [224 / 999, 775 / 999])
    assert "chain:2: normalised" in result["notes"]


def test_the_three_state_chain(answer):
    result = answer(THREE_STATES, "--steps", "2")
    np.testing.assert_allclose(result["stationary"], np.array([2, 4, 5]) / 11)
    np.testing.assert_allclose(result["n_step"], np.array([[57, 34, 5], [17, 49, 30], [2, 24, 70]]) / 96)
    assert (result["irreducible"], result["period"], result["reversible"]) == (True, 1, True)


@pytest.mark.parametrize("start", ["uniform", "1/3,1/3,1/3", "1 1 1", "0=2,2=2,1=2"])
def test_the_mean_after_three_steps(answer, start):
    result = answer("0.5,0.5,0\n0.6,0,0.4\n0.5,0,0.5\n", "--steps", "3", "--start", start)
    np.testing.assert_allclose(result["distribution"], np.array([1.58, 0.775, 0.645]) / 3)
    assert (result["mean"], result["reversible"]) == (pytest.approx(2.065 / 3), False)


@pytest.mark.parametrize(
    ("text", "states", "kind"),
    [
        ("0.75,0.25\n0.5,0.5\n", "01", "matrix"),
        ("0,75;0,25\n0,5;0,5\n", "01", "matrix"),
        ("75%,25%\n50%,50%\n", "01", "matrix"),
        ("a,b\n3/4,1/4\n1/2,1/2\n", "ab", "matrix"),
        ("a,.75,.25\nb,.5,.5\n", "ab", "matrix"),
        (",a,b\na,.75,.25\nb,.5,.5\n", "ab", "matrix"),
        ("from,b,a\na,.25,.75\nb,.5,.5\n", "ab", "matrix"),
        ("  a  b\na .75 .25\nb .5 .5\n", "ab", "matrix"),
        ("A title\n\n,a,b,\na,.75,.25,\n\nb,.5,.5,\nSource: me\n", "ab", "matrix"),
        (",1,2\n1,.75,.25\n2,.5,.5\n", "12", "matrix"),
        ("state,1,2\n1,3,1\n2,4,4\n", "12", "counts"),
        ("0,1\n.75,.25\n.5,.5\n", "01", "matrix"),
        ('"","V1","V2"\n"1",.75,.25\n"2",.5,.5\n', ["V1", "V2"], "matrix"),
        ("3,1\n4,4\n", "01", "counts"),
        (",0,1,Total\n0,3,1,4\n1,4,4,8\nTotal,7,5,12\n", "01", "counts"),
        (",a,b,All\na,3,1,4\nb,4,4,8\nAll,7,5,12\n", "ab", "counts"),
        ("[[0.75, 0.25], [0.5, 0.5]]", "01", "matrix"),
        ('{"states": ["a", "b"], "counts": [[1.5, 0.5], [1, 1]]}', "ab", "counts"),
        ("a: {a: 3/4, b: 1/4}\nb: {b: 0.5, a: 0.5}\n", "ab", "matrix"),
        ("a\na\na\na\nb\nb\na\n", "ab", "sequence"),
        ("weather\na\na\na\na\nb\nb\na\nNA\nb\n", "ab", "sequence"),
        ("state\n2\n2\n2.0\n2\n10\n10\n2\n", ["2", "10"], "sequence"),
        ("a, a, a, a, b, b, a,\n", "ab", "sequence"),
        ("a a a a b b a", "ab", "sequence"),
        ("aaaabba", "ab", "sequence"),
        ('["a", "a", "a", "a", "b", "b", "a"]', "ab", "sequence"),
    ],
)
def test_every_form_gives_the_same_chain(answer, text, states, kind):
    result = answer(text)
    assert (result["states"], result["input"]) == (list(states), kind)
    np.testing.assert_allclose(result["transition"], MATRIX)


def test_options_settle_how_a_file_is_read(answer):
    days = "day,sky\n" + "".join(f"{day},{sky}\n" for day, sky in enumerate("aaaabba"))
    assert answer(days, "--column", "sky")["transition"] == MATRIX
    assert answer("1.5,0.5\n1,1\n", "--as", "counts")["transition"] == MATRIX
    assert answer("c\na\nb\na\na\n", "--no-header")["states"] == ["a", "b", "c"]
    assert "--no-header" in answer("c\na\nb\na\na\n")["notes"]


@pytest.mark.parametrize("weights", ["1,3", "b=0.75,a=0.25", "weights.csv"])
def test_the_mh_kernel_of_a_proposal(answer, weights):
    Path("weights.csv").write_text("state,weight\nb,3\na,1\n")
    result = answer("a,b\n0,1\n1,0\n", "--target", weights, "--steps", "1", "--start", "b")
    np.testing.assert_allclose(result["stationary"], [0.25, 0.75])
    np.testing.assert_allclose(result["distribution"], [1 / 3, 2 / 3])


def test_several_closed_classes(answer, run):
    result = answer("1,0\n0,1\n")
    assert (result["stationary"], result["stationary_distributions"]) == (None, [[1, 0], [0, 1]])
    assert "stationary_2" in run("1,0\n0,1\n")[1]


def test_table_and_csv(run):
    assert ["2", "0.454545", "2.2"] in [line.split() for line in run(THREE_STATES)[1].splitlines()]
    rows = list(csv.reader(run(RAINFALL, "--format", "csv")[1].splitlines()))
    assert ["counts", "Wet", "Dry", "256"] in rows
    assert ["period", "", "", "1"] in rows


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("", "", "empty"),
        ("0.5,0.5\n0.5,0.4\n", "", "chain:2: the row of '1' sums to 0.9"),
        ("0.9,0.3\n0.1,0.7\n", "", "transpose"),
        ("1.5,-0.5\n0.5,0.5\n", "", "chain:1: '-0.5' is not a finite number of at least 0"),
        ("n/a,256\n256,884\n", "", "chain:1: 'n/a' is not"),
        ("0.5,0.5\n0.5,NA\n", "", "chain:2"),
        ("0.5,0.5\n0.5,1/0\n", "", "chain:2: '1/0' is not a number"),
        ("0.5,0.5,0\n0.5,0.5,0\n", "", "not square"),
        (".5,.5,0\n.5,.5\n0,0,1\n", "", "chain:2: this row has 2 entries"),
        ("3,1\n0,0\n", "", "no move from '1'"),
        ("3,1\n1,1\n", "--as matrix", "sums to 4"),
        (",a,b\na,1,2\nc,3,4\n", "", "'c' has no column"),
        ("a\nb\na\nc\n", "--no-header", "never shows a move from 'c'"),
        ("a\nb\n\na\nb\n", "", "chain:3: a blank line"),
        ("day,sky\n1,a\n2,b\n3,a\n4,a\n", "", "--column"),
        ("day,sky\n1,a\n", "--column skye", "Did you mean 'sky'"),
        ("\n".join(map(str, range(2002))), "", "limit of 2,000"),
        (THREE_STATES, "--start 0", "needs --steps"),
        (THREE_STATES, "--start 7 --steps 1", "no state is named '7'"),
        (THREE_STATES, "--target 1,2", "expected 3 weights"),
        (THREE_STATES, "--target 0,0,0", "all the weights are 0"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_input(run, text, options, words):
    status, out, err = run(text, *options.split())
    assert (status, out) == (2, "")
    assert words in err


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.sampled_from(["", "a", "b", "0", "1", "1/2", "Total"]), max_size=4), max_size=4))
def test_any_grid_gives_a_stochastic_matrix_or_an_input_error(rows):
    raw = "\n".join(map(",".join, rows)).encode()
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(InputError):
        patch.setattr("mhcli.markov.reading.read_bytes", lambda path: raw)
        chain = read_chain("chain.csv", [])
        assert chain.transition.shape == (len(chain.states),) * 2
        np.testing.assert_allclose(chain.transition.sum(axis=1), 1)


def test_a_simulated_path_follows_the_matrix_and_returns_as_often_as_it_should(run):
    options = ("--simulate", "60000", "--seed", "1", "--start", "2", "--format", "json")
    found = json.loads(run(THREE_STATES, *options)[1])
    path, transition = np.array(found["path"], int), np.array(found["transition"])
    assert len(path) == 60_000 and path[0] == 2 and found == json.loads(run(THREE_STATES, *options)[1])
    assert found["mean_return_time"] == pytest.approx([11 / 2, 11 / 4, 11 / 5])
    for state, row in enumerate(transition):
        counts, returns = np.bincount(path[1:][path[:-1] == state], minlength=3), np.diff(np.flatnonzero(path == state))
        assert (abs(counts - counts.sum() * row) <= 4.5 * np.sqrt(counts.sum() * row * (1 - row))).all()
        assert abs(returns.mean() - found["mean_return_time"][state]) < 4.5 * returns.std() / len(returns) ** 0.5


def test_a_state_that_may_be_left_for_good_has_no_mean_return_time(run):
    found = json.loads(run("1 0 0 0\n0.5 0.25 0.25 0\n0 0 0 1\n0 0 1 0\n", "--format", "json")[1])
    assert found["mean_return_time"] == [1, None, 2, 2]
    assert run(THREE_STATES, "--seed", "1")[0] == 2
