"""What a table shows, and how its numbers are written."""

import re

import numpy as np
import pytest

from mhcli.diagnostics.summary import summarise
from mhcli.diagnostics.views import summary_text
from mhcli.draws import Draws
from mhcli.layout import alike


def noise(*shape):
    return np.random.default_rng(shape).normal(size=(4, 1000, *shape))


def table(draws, patterns=(), **options):
    text = summary_text(summarise(draws, patterns=patterns), 100, see="See.", **options)
    return [line.removeprefix("! ").split() for line in text.splitlines() if line.strip()], text


def test_scalars_and_short_vectors_come_first_and_a_long_vector_gets_one_line():
    z = noise(3)
    eta = noise(300) + np.linspace(-5, 20, 300)
    draws = Draws({"eta": eta, "a": z[..., 0], "g": noise(15), "b": z[..., 1:], "sigma": noise()})
    rows, _ = table(draws)
    assert [row[0] for row in rows[1:20]] == ["a", "b[0]", "b[1]", "sigma", *(f"g[{k}]" for k in range(15))]
    each = [row for name, row in summarise(draws).variables.items() if name.startswith("eta")]
    ess = min(min(row["ess_bulk"], row["ess_tail"]) for row in each)
    assert rows[21] == ["eta", "300", "-5.0", "20.0", str(int(ess)), f"{max(row['rhat'] for row in each):.3f}"]
    assert len(table(draws, ["eta[?]", "eta[??]"])[0]) == 102 and len(table(draws, all_rows=True)[0]) == 321


def test_problems_come_first_without_crowding_out_the_parameters():
    eta, late = noise(300), noise(2)
    eta[0, :, 100:200] += 3
    late[0, :, 1] += 0.5
    rows, _ = table(Draws({"eta": eta, "a": noise(), "late": late}))
    assert all(re.fullmatch(r"eta\[1\d\d\]", row[0]) for row in rows[1:11])
    assert [row[0] for row in rows[11:14]] == ["late[1]", "a", "late[0]"] and rows[15][-1] == "100"


def test_many_scalars_are_counted():
    rows, text = table(Draws({f"x{k}": each for k, each in enumerate(np.moveaxis(noise(70), -1, 0))}))
    assert rows[40][0] == "x39" and "30 more (none with problems" in text


def test_a_correlation_matrix_of_any_sampler_shows_each_correlation_once():
    upper = np.triu(noise(3, 3), 1) / 9
    draws = Draws({"R": upper + upper.swapaxes(2, 3) + np.eye(3), "A": noise(2, 2), "k": np.ones((4, 1000))})
    rows, text = table(draws)
    assert [row[0] for row in rows[1:9]] == ["R[0,1]", "R[0,2]", "R[1,2]", "A[0,0]", "A[0,1]", "A[1,0]", "A[1,1]", "k"]
    assert "not judged: k." in text and "R[0,0]" not in text
    record = summarise(draws).to_json()
    assert len(record["variables"]) == 14 and "R[0,0], R[1,1], R[2,2]" in record["warnings"][-1]["message"]
    assert [row[0] for row in table(draws, ["R[1,0]", "R[2,2]"])[0][1:2]] == ["R[1,0]"]


@pytest.mark.parametrize(
    ("estimates", "texts"),
    [
        ([(5984054.0, 3e4), (1.8612e7, 2e5), (0.25, 0.01)], ["5980000", "18600000", "0.25"]),
        ([(5984054.0, 3e4), (1.8612e17, 2e15), (0.25, 0.01)], ["5.98e+06", "1.86e+17", "0.25"]),
        ([(1.0, 0.0), (0.1, np.nan), (1 / 3, 0.0), (0.0, 0.0), (np.inf, 1.0)], ["1", "0.1", "0.333333", "0", "-"]),
    ],
)
def test_a_table_has_one_notation(estimates, texts):
    assert alike(estimates) == texts


def test_a_heavy_tail_leaves_the_interval_its_digits():
    x = noise()
    x[0, 0] = 1e9
    _, (_, *cells), *_ = table(Draws({"x": x}))[0]
    assert [float(cell) for cell in cells[3:6]] == pytest.approx(np.quantile(x, [0.025, 0.5, 0.975]), abs=0.051)


def test_an_element_that_the_model_leaves_undefined_is_no_problem():
    x = noise(3)
    x[..., :2] = np.nan
    assert summarise(Draws({"x": x}, meta={"constant": {"x": [0]}})).failing == ["x[1]"]
    rows, text = table(Draws({"x": x}, meta={"constant": {"x": [0, 1]}}))
    assert rows[1][0] == "x[2]" and "Converged" in text


def test_long_vectors_of_one_length_are_treated_alike():
    field, own = np.moveaxis(noise(36, 2), -1, 0)
    rows, _ = table(Draws({"field": field, "own": own, "sd": noise()}))
    assert [row[0] for row in rows[1:5]] == ["sd", "variable", "field", "own"]
