"""What cannot be fitted as it is written is refused with its cause, and no text gives anything but a spec or that."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mhcli.errors import InputError
from mhcli.formula.families import FAMILIES
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.formula.kit import write_table, written

ROW = np.arange(24)
TABLE = {
    "y": np.cos(ROW),
    "x": np.sin(ROW**2),
    "t": 1.5 + ROW,
    "count": ROW % 5,
    "status": 1 + (ROW % 4 > 0),
    "g": ROW // 4,
    "rating": np.array(["poor", "fair", "good"])[ROW % 3],
    "id": ROW,
    "same": 1 + 0 * ROW,
    "stray": np.where(ROW == 7, "?", (2 + np.sin(ROW)).round(3).astype(str)),
    "smokes": np.array(["0", "1", "."])[ROW % 3],
    "flag": np.where(ROW % 3, 1, np.nan),
    "body mass": np.cos(ROW**2),
}


@pytest.fixture(autouse=True)
def table(folder):
    write_table(TABLE)


@pytest.mark.parametrize(
    ("formula", "family", "words"),
    [
        ("", None, "it is empty"),
        ("~ x", None, "needs a response"),
        ("y = x", None, "Write ~"),
        ("y ~ x ~ t", None, "more than one ~"),
        ("y ~ (x", None, "never closed"),
        ("y ~ x +", None, "nothing follows '+'"),
        ("y ~ body mass", None, "backticks"),
        ("y ~ mass", None, "Did you mean `body mass`"),
        ("y ~ ratng", None, "Did you mean 'rating'"),
        ("y ~ x^2", None, "write I(x^2)"),
        ("y ~ 2 * x", None, "inside I()"),
        ("y ~ x - t", None, "I(a - b)"),
        ("y ~ x + y", None, "also a predictor"),
        ("y ~ 0", None, "no coefficient"),
        ("y ~ s(x)", None, "bs(x"),
        ("y ~ bs(x, knots = 1)", None, "'knots' is not supported"),
        ("y ~ poly(status, 2)", None, "more distinct values"),
        ("y ~ x:offset(t)", None, "interaction"),
        ("y ~ I(mean(x))", None, "one value for each row"),
        ("y ~ log(count)", None, "d.csv:2: 'log(count)' is -inf"),
        ("y ~ log(rating)", None, "holds the text 'poor'"),
        ("y ~ stray", None, "d.csv:9: 'stray' is numbers but for the text '?'"),
        ("y ~ as.numeric(rating)", None, "holds the text 'poor'"),
        ("y ~ smokes", None, "read.missing"),
        ("y ~ x + flag", None, "'flag' adds nothing"),
        ("y ~ factor(id)", None, "24 coefficients for 24 rows"),
        ("y ~ relevel(rating, ref = 'bad')", None, "no such level"),
        ("y ~ factor(rating, levels = c('poor', 'good'))", None, "d.csv:3: 'rating' has 'fair'"),
        ("y ~ x | g", None, "needs brackets"),
        ("y ~ (1 | g) + (x | g)", None, "varies by g twice"),
        ("y ~ (1 | id)", None, "a group for each row"),
        ("y ~ (1 | same)", None, "only one group"),
        ("same ~ x", None, "the same in every row"),
        ("y ~ x", "gausian", "Did you mean 'gaussian'"),
        ("y ~ x", "binomial(probit)", "takes no link"),
        ("t ~ x", "poisson", "d.csv:2: 't' is 1.5 in this row"),
        ("count ~ x", "gamma", "only numbers above 0"),
        ("count ~ x", "beta", "strictly between"),
        ("status ~ x", "bernoulli", "d.csv:3: 'status' is 2"),
        ("rating ~ x", "gaussian", "has the levels"),
        ("rating ~ x", "bernoulli", "has the levels"),
        ("rating ~ x", "cumulative", "ordered(rating, levels ="),
        ("count ~ 0 + x", "cumulative", "cutpoints"),
        ("rating ~ offset(x)", "categorical", "no offset"),
        ("rating ~ (x | g)", "categorical", "|| g"),
        ("count ~ x", "binomial", "needs the trials"),
        ("count | trials(3) ~ x", "binomial", "d.csv:6: 'count' is 4 in this row, which is more than its 3"),
        ("count | trials(t) ~ x", "binomial", "trials are only counts"),
        ("count | trials(9) ~ x", "poisson", "takes no trials"),
        ("t | cens(status) ~ x", "weibull", "cens(status == 1). That suits R's coding"),
        ("t | cens(same) ~ x", "weibull", "every row is censored"),
        ("t | cens(x > 0) ~ 1", "beta", "takes no censoring"),
        ("Surv(t, count) ~ x", None, "Surv takes only 0 and 1"),
        ("Surv(t, t, status) ~ x", None, "only right censoring"),
        ("y | weights(t) ~ x", None, "'weights(t)' is not supported"),
        ("y ~ " + "(" * 200 + "x" + ")" * 200, None, "nested deeper"),
        ("y ~ I(x" + " - x" * 3000 + ")", None, "nested deeper"),
        ("y ~ " + " * ".join(f"I(x^{k})" for k in range(30)), None, "more terms than the limit"),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_refusal_names_the_cause(formula, family, words):
    with pytest.raises(InputError, match=re.escape(words)):
        written(formula, family)


@pytest.mark.parametrize("term", ["open('made', 'w')", "I(__import__('os').mkdir('made'))", "file.create('made')"])
def test_a_formula_runs_no_code(term):
    with pytest.raises(InputError):
        written(f"y ~ {term}")
    assert not Path("made").exists()


@pytest.mark.parametrize(
    "left",
    ["t | cens(status == 1)", "t | cens(2 - status)", "Surv(t, status)", "Surv(t, status - 1)", "Surv(t, status > 1)"],
)
def test_each_way_to_mark_censoring_marks_the_same_rows(left):
    assert "Censored: 6 of 24 rows" in written(f"{left} ~ x")
    assert "18 exact values, and 6 right-censored" in " ".join(Model(load_spec("fit.yaml")).notes)


@pytest.mark.parametrize(
    ("left", "statement"),
    [
        ("cbind(count, 9 - count)", "count ~ binomial_logit(9, _eta)"),
        ("cbind(count, g)", "count ~ binomial_logit(count + g, _eta)"),
        ("I(status == 2)", "(status == 2) ~ bernoulli_logit(_eta)"),
    ],
)
def test_the_binomial_responses_of_r(left, statement):
    written(f"{left} ~ x", "binomial")
    assert load_spec("fit.yaml").statements[-1].text == statement


_NAMES = st.sampled_from([*list(TABLE)[:-1], "`body mass`", "0", "1", ".", "'poor'"])
_CALLS = ["factor({})", "log({})", "I({})", "poly({}, 2)", "bs({})", "scale({})", "offset({})", "({})", "-{}", "!{}"]
_TREES = st.recursive(
    _NAMES,
    lambda inner: (
        st.builds(str.format, st.sampled_from(_CALLS), inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from([*"++++*:/-^>", "%in%"]), inner)
        | st.builds("({}{}{})".format, inner, st.sampled_from(["|", "||"]), _NAMES)
    ),
    max_leaves=5,
)
_FORMULAS = st.builds("{} ~ {}".format, st.sampled_from(["t", "count", "rating"]) | _TREES, _TREES)


@settings(max_examples=120, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None)
@given(_FORMULAS | st.text("yx~+(|)`'1e.,=\\ %^", max_size=12), st.none() | st.sampled_from(list(FAMILIES)))
@pytest.mark.filterwarnings("error")
def test_any_text_gives_a_spec_that_loads_or_a_clean_error(formula, family):
    notes = None
    with suppress(InputError):
        notes = written(formula, family)
    if notes is not None:
        assert Model(load_spec("fit.yaml")).parameters.size
