"""Each function and operator of JAGS, against JAGS itself: on data, and on parameters."""

import random
import re

import numpy as np
import pytest
from scipy import stats

from mhcli.bugs import functions
from mhcli.bugs.distributions import FAMILIES
from mhcli.draws import element_names
from tests.bugs.bench import Case, needs_jags
from tests.model.harness import memory_at

POINT = {"x": 0.3, "z": -1.7, "v": [2.5, -0.5, 2.5, 1.25], "M": [[2.0, 0.4, -1.0], [0.3, 1.5, 0.7]]}
PRIORS = """
x ~ dnorm(0, 1); z ~ dnorm(0, 1)
for (i in 1:4) { v[i] ~ dnorm(0, 1) }
for (i in 1:2) { for (j in 1:3) { M[i, j] ~ dnorm(0, 1) } }
S <- M %*% t(M); L <- 2 + log(w * x)
"""
DATA = {"A": np.arange(24.0).reshape(2, 3, 4) ** 1.5, "rows": [2, 1, 2], "picks": [3, 1], "w": [0, 1, 2, 3], "one": [7]}
DATA |= {"column": [[3], [1], [2]], "row": [[1, 5, 2]]}
OF_ONE = "abs exp log sqrt sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arctanh asin acos atan asinh atanh"
OF_ONE += " logit ilogit phi probit cloglog icloglog loggam logfact step round trunc"
ARGUMENTS = {
    **dict.fromkeys(("beta", "f", "gamma", "lnorm", "logis", "norm", "dexp", "weib"), "2 + x, 3"),
    "chisqr": "3 + x",
    "exp": "2 + x",
    "gen.gamma": "2, 3 + x, 1.5",
    "par": "2 + x, 0.1",
    "t": "x, 2, 3",
}
COUNTS = {
    "bin": "x, 9",
    "negbin": "x, 2.5",
    "pois": "3 + x",
    "hyper": "5, 6, 4, 2 + x",
}
COUNTS |= {"betabin": "2 + x, 3, 9"}
EXPRESSIONS = [
    *(f"{name}(x)" for name in OF_ONE.split()),
    *(f"{name}(v * z)" for name in ("abs", "sinh", "arcsinh", "step", "trunc")),
    "c(arccosh(2 + x), acosh(1 - z), probit(1 - x / 100), round(v), round(-v), trunc(-v), step(v - 2.5))",
    "c(pow(z, 3), pow(x, z), z^2, -x^2, 2^z^2, x**-2, (-1)^w, -x * -z, x - (z - 1), x / (z * 2), x / z / 2)",
    "c(equals(v, 2.5), v == 2.5, v != 2.5, v < 1.25, v <= 1.25, v > 1.25, v >= 1.25, (x < 1) == (z < 1))",
    "c(x && z, x && 0, 0 || z, 0 || 0, 0 && 1 || 1, -(x > 0) - (z < 0))",
    "c(ifelse(v > 1, v, z), ifelse(z, 1, 2))",
    "c(sum(v), sum(M), sum(v, x, M), prod(v), prod(v, z), mean(v), mean(M), mean(x), sd(v), sd(M))",
    "c(max(v), max(x, z), max(x, v, M), min(v), min(x, z), min(z, M, v))",
    "c(inprod(v, w), inprod(M, M), inprod(x, z), inprod(M[, 2], v[3:4]), length(v), length(M), length(x), dim(A))",
    "c(M, x, A)",
    "c(sort(v), rank(v), order(v), rep(x, 2), rep(v, 2), rep(v, w))",
    "c(interp.lin(x, w, v), interp.lin(z, w, v), interp.lin(9, w, v))",
    "c(dinterval(x, w), dinterval(v[1], 2.5), dinterval(x, z), dround(z * 7.77, 1), dround(z * 777, -2), dsum(v, w))",
    "c(logdet(S), M[1, ] %*% M[2, ], t(v) %*% v, M %*% v[1:3], v[1:2] %*% M, 2 * v[1:2] %*% S %*% v[3:4] / 3)",
    "inverse(S)",
    "mexp(S / 5)",
    "t(M)",
    "c(1:3 + 1, 2 * 1:2, -1:2, 1:(w[3] + 1))",
    # Vectors of positions are crossed, and keep their places.
    "M[rows, picks]",
    "A[2, , picks]",
    "A[rows, 2, 2:3]",
    "A[, rows, picks]",
    "A[1, rows, ]",
    "c(v[rows[picks]], v[w[2:4] + 1], M[rows[1], 1 + (x > 0)], x[1], x[], one, one[1] * 2)",
    # A row or a column is a vector.
    "c(column * v[1:3], row * column, column %*% row, M %*% column, sort(column))",
    "c(inprod(row[, 1:3], v[2:4]), dim(row), inverse(x), logdet(x))",
    # A factor of 0 silences an infinite one.
    "c(w * log(w * x), log(w * x) * w, 2 * log(w * x) * w, w * x * log(w), w * (log(w) - log(x)), w * L)",
    "c(step(z) * log(step(z)), step(z) * (1 + x * log(step(z))), (1 - step(x)) * L[1])",
    *(f"c(d{name}(x, {a}), p{name}(x, {a}), logdensity.{name}(x, {a}))" for name, a in ARGUMENTS.items()),
    *(f"c(d{name}(2, {a}), p{name}(2, {a}), logdensity.{name}(2, {a}))" for name, a in COUNTS.items()),
    *(f"q{name}(c(x, 0.9), {ARGUMENTS[name]})" for name in ("norm", "lnorm", "logis", "dexp", "exp", "weib", "par")),
    *(f"q{name}(0.7, {a.replace('x', '0.3')})" for name, a in (ARGUMENTS | COUNTS).items()),
    "c(logdensity.unif(x, z, 2), logdensity.cat(2, w), logdensity.bern(1, x), logdensity.multi(w, abs(v), 6))",
    "c(logdensity.mnorm(v[1:2], v[3:4], S), logdensity.wish(S, inverse(S), 4), logdensity.dirch(c(x, 0.7), picks))",
]


def assert_as_in_jags(folder, expressions, as_parameters):
    text = PRIORS + "u ~ dnorm(0, 1)\n" + "\n".join(f"y{k} <- {each}" for k, each in enumerate(expressions))
    case = Case(folder, text, DATA | ({} if as_parameters else POINT))
    expected, model = case.jags([f"y{k}" for k in range(len(expressions))], observed=POINT), case.model()
    point = memory_at(model, **(POINT if as_parameters else {}))[model.parameters]
    for k, expression in enumerate(expressions):
        variable = model.variables[f"y{k}"]
        names = element_names(variable.name, variable.shape, [list(map(str, each)) for each in variable.labels])
        assert set(names) == {name for name in expected if name.partition("[")[0] == variable.name}, expression
        theirs = [expected[name].item() for name in names]
        ours = model.evaluate(variable.value, point).ravel()
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-12, err_msg=expression)


@needs_jags
@pytest.mark.parametrize("as_parameters", [False, True])
def test_every_function(tmp_path, as_parameters):
    assert_as_in_jags(tmp_path, EXPRESSIONS, as_parameters)


def test_no_function_is_left_out():
    called = set(re.findall(r"([\w.]+)\(", " ".join(EXPRESSIONS)))
    assert {*functions._TEMPLATES, *functions._OTHERS, *functions._OF_ANY_NUMBER} - called == {"ranked"}
    assert {f"q{name[1:]}" for name, each in FAMILIES.items() if each.quantile} <= called


def _random_text(rng, depth):
    """With brackets only here and there, so that precedence decides."""
    if not depth:
        return rng.choice(["x", "z", "2", "0.5", "v[2]", "M[2, 1]"])
    a, b = (_random_text(rng, rng.randrange(depth)) for _ in "ab")
    sums = [
        f"{a} + {b}",
        f"{a} - {b}",
        f"{a} * {b}",
        f"{a} / exp(sin({b}))",
        f"-{a}",
        f"({a})",
        f"({a})^2",
        f"x^-2 * {b}",
    ]
    tests = [f"({a} < {b} + 0.01)", f"({a} > 0.01 && {b} > 0.01 || z > 0)", f"step({a} - 0.01)"]
    return rng.choice(
        [*sums, *sums, *tests, f"icloglog({a})^2", f"max({a}, {b})", f"sum({a}, {b})", f"logfact(({a})^2)"]
    )


@needs_jags
def test_operators_bind_as_in_jags(tmp_path):
    rng = random.Random(1)
    assert_as_in_jags(tmp_path, [_random_text(rng, 4) for _ in range(150)], as_parameters=True)


def test_negation(tmp_path):
    """JAGS 4.3 documents it, with this precedence, but cannot parse it."""
    case = Case(tmp_path, "u ~ dnorm(0, 1); y <- c(!0.3, !0, !0.3 > 1, (!0) + 2, !0 && 0)")
    assert case.model().variables["y"].value.array.tolist() == [0, 1, 1, 3, 0]


def test_the_ranks_of_winbugs(tmp_path):
    text = "u ~ dnorm(0, 1); for (k in 1:4) { a[k] <- rank(v[], k); b[k] <- ranked(v[], k) }"
    variables = Case(tmp_path, text, {"v": POINT["v"]}).model().variables
    assert variables["a"].value.array.tolist() == stats.rankdata(POINT["v"], "max").tolist()
    assert variables["b"].value.array.tolist() == sorted(POINT["v"])
