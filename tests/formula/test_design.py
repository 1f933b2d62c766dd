"""The columns that a written spec computes with are those of R's model.matrix, and have the promised names."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml

from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.formula.kit import design_of, write_table, written

# From R 4.5.3, by r_designs.R.
R_DESIGNS = json.loads((Path(__file__).parent / "r_designs.json").read_text(encoding="utf-8"))
ROW = np.arange(1, 49)
X, Z, A, B = 2 + np.sin(ROW**2), 1 + ROW / 20, np.array(list("pqr"))[ROW % 3], np.array(list("uv"))[ROW // 3 % 2]
K, M = np.array([10, 2, 4])[ROW // 6 % 3], np.array(list("mn"))[ROW // 7 % 2]
TABLE = {"y": np.cos(ROW), "x": X, "z": Z, "a": A, "b": B, "k": K, "t": ROW % 5 < 2, "w": X + Z}
TABLE |= {"e": np.where(A == "q", "m", M), "h": np.where(A == "p", "m", M)}


@pytest.fixture(autouse=True)
def table(folder):
    write_table(TABLE)


def assert_columns(found, expected):
    assert found.keys() - {""} == expected.keys() - {""}
    for name, column in expected.items():
        np.testing.assert_allclose(found[name], column, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("right", R_DESIGNS)
def test_the_columns_are_those_of_r(right):
    written(f"y ~ {right}")
    sums = [(np.sin(ROW) * column).sum() for name, column in design_of().items() if name]
    assert sorted(sums) == pytest.approx(sorted(R_DESIGNS[right]), rel=1e-7, abs=1e-8)


def test_each_name_has_its_own_column_and_an_offset_has_none():
    written("y ~ a * x + factor(k) + I(z**2) + relevel(b, ref='v') + offset(log(z)) + offset(x - 1)")
    expected = {"Intercept": 1, "b_a[q]": A == "q", "b_a[r]": A == "r", "b_x": X, "b_k[4]": K == 4, "b_k[10]": K == 10}
    expected |= {"b_z_2": Z**2, "b_b[u]": B == "u", "b_a_x[q]": X * (A == "q"), "b_a_x[r]": X * (A == "r")}
    assert_columns(design_of(), expected | {"": np.log(Z) + X - 1})


def test_fractions_and_negative_numbers_can_be_levels():
    write_table(TABLE | {"dose": K / 4, "side": K - 4})
    written("y ~ factor(dose) + x:factor(side)")
    slopes = {f"b_x_side[{k - 4}]": X * (k == K) for k in (2, 4, 10)}
    assert_columns(design_of(), {"Intercept": 1, "b_dose[1]": K == 4, "b_dose[2.5]": K == 10} | slopes)


def test_nested_and_crossed_groups_pick_their_own_rows():
    written("y ~ (1 | a/b) + (0 + x | k)")
    expected = {f"r_a[{a}]": a == A for a in "pqr"} | {f"r_k[{k}]": X * (k == K) for k in (2, 4, 10)}
    expected |= {f"r_a_b[{a},{b}]": (a == A) & (b == B) for a in "pqr" for b in "uv"}
    assert_columns(design_of(prefixes="r_"), expected)


def test_inner_groups_with_labels_of_their_own_have_no_effects_for_other_outer_ones():
    write_table(TABLE | {"inner": np.char.add(A, B)})
    written("y ~ (1 | a/inner)")
    expected = {f"r_a_inner[{a}{b}]": (a == A) & (b == B) for a in "pqr" for b in "uv"}
    assert_columns(design_of(prefixes="r_a_"), expected)


@pytest.mark.parametrize(
    ("groups", "is_correlated"), [("(x + b | a)", True), ("(x + b || a)", False), ("(b || a) + (0 + x | a)", False)]
)
def test_varying_slopes_are_labelled_and_correlated_only_by_one_bar(groups, is_correlated):
    written(f"y ~ {groups}")
    effects = {"Intercept": 1, "x": X, "b_v": B == "v"}
    expected = {f"r_a[{a},{name}]": column * (a == A) for a in "pqr" for name, column in effects.items()}
    assert_columns(design_of(prefixes="r_"), expected)
    assert ("cor_a" in Model(load_spec("fit.yaml")).variables) == is_correlated


def test_a_correlated_slope_far_from_zero_turns_about_the_data_under_another_name():
    write_table(TABLE | {"year": 2000 + (Z - Z.mean()) * 3})
    written("y ~ (year | b)")
    slope = (Z - Z.mean()) * 3
    expected = {f"r_b[{b},{name}]": x * (b == B) for b in "uv" for name, x in (("centre", 1), ("year", slope))}
    assert_columns(design_of(prefixes="r_"), expected)
    assert "year = 2000" in Path("fit.yaml").read_text()
    assert "Centre it" in written("y ~ (year || b)")
    np.testing.assert_allclose(design_of(prefixes="r_")["r_b[u,year]"], (2000 + slope) * (B == "u"))


def test_a_categorical_response_has_a_predictor_for_each_level_but_its_baseline():
    written("relevel(a, ref='q') ~ I(x^2) + b")
    columns = {"Intercept[{}]": 1 + 0 * X, "b_x_2[{}]": X**2, "b_b[v,{}]": B == "v"}
    levels = {"p": [1, 0, 0], "r": [0, 0, 1]}
    expected = {name.format(k): np.outer(x, at) for name, x in columns.items() for k, at in levels.items()}
    assert_columns(design_of(), expected)


def test_what_cannot_be_estimated_is_told_in_the_notes_and_in_the_spec():
    write_table(TABLE | {"same": 0 * X + 0.1, "single": ["s"] * 48})
    notes = written("y ~ x + z + w + same + single + a * e")
    for words in ("'w' is left out: it is a linear", "'same' is left out: it is the same", "'single'", "a_e[q,n]"):
        assert words in notes and words in Path("fit.yaml").read_text()


def test_a_mostly_empty_interaction_is_written_by_its_filled_cells():
    inner = np.arange(120) % 40
    write_table({"y": np.cos(np.arange(120)), "outer": [f"o{k // 5}" for k in inner], "inner": inner})
    written("y ~ 0 + outer:factor(inner)")
    assert_columns(design_of(), {f"b_outer_inner[o{k // 5},{k}]": inner == k for k in range(40)})
    assert Path("fit.yaml").read_text().count("l ==") < 100


def test_rows_with_a_gap_go_before_the_levels_and_the_constants_are_found():
    write_table(TABLE | {"x": np.where(A == "p", np.nan, X), "unused": np.where(B == "u", np.nan, X)})
    assert "Dropped 16 of the 48 rows" in written("y ~ a + scale(x)")
    x = X[A != "p"]
    assert_columns(
        design_of(), {"Intercept": 1, "b_a[r]": A[A != "p"] == "r", "b_scale_x": (x - x.mean()) / x.std(ddof=1)}
    )


def test_awkward_names_and_labels_stay_text():
    labels = ["#1: x", 'a "q"', "back\\slash", "it's", "é–“z”"]
    odd = np.array(labels)[ROW % 5]
    names = [
        "Body mass (g)",
        "a.b",
        "a_b",
        "sigma",
        "Intercept",
        "b.x",
        "x",
        "k",
        "data",
        "pi",
        "lambda",
        "体重",
        "_eta",
    ]
    columns = {name: np.sin(ROW**2 * (at + 2)) for at, name in enumerate(names)}
    write_table({"for": TABLE["y"], 'the "kind"': odd} | columns)
    notes = written("`for` ~ .")
    coefficients = "Body_mass_g a_b a_b_ sigma Intercept b_x x_0 k data pi lambda 体重 _eta"
    expected = {f"b_{name}": column for name, column in zip(coefficients.split(), columns.values(), strict=True)}
    assert_columns(design_of(), expected | {"Intercept_": 1} | {f"b_the_kind[{k}]": odd == k for k in labels[1:]})
    assert "'b_a_b_' stands for a_b" in notes and "'sigma_'" in notes
    model = Model(load_spec("fit.yaml"))
    assert not model.warnings and not model.notes


def test_a_line_break_in_a_formula_or_a_name_cannot_leave_its_comment():
    Path("d.json").write_text(json.dumps({"y": X.tolist(), "x\nchains: 3\x1b": Z.tolist()}))
    written("y ~\n`x\nchains: 3\x1b`", data="d.json")
    text = Path("fit.yaml").read_text()
    assert yaml.safe_load(text)["chains"] == 8 and "\x1b" not in text
    assert_columns(design_of(), {"Intercept": 1, "b_x_chains_3": Z})


def test_a_formula_may_spell_a_column_as_a_spec_may():
    write_table({"reaction": X, "Day count": Z})
    written("Reaction ~ Day.count + day_count")
    assert_columns(design_of(), {"Intercept": 1, "b_Day_count": Z})


def test_numbers_with_listed_levels_are_a_factor_unless_they_are_asked_for():
    written("y ~ k + x:as.numeric(k)", settings=["read.levels={k: [4, 2, 10]}"])
    assert_columns(design_of(), {"Intercept": 1, "b_k[2]": K == 2, "b_k[10]": K == 10, "b_x_k": X * K})
