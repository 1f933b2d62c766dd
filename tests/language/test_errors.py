"""A wrong model gets a short error with the statement, the row and the cause; a doubtful one gets a warning."""

import numpy as np
import pytest

from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.model.harness import Compiled, build, memory_at, numpy_density

DATA = {"y": [0.5, 1.5, -2.0], "k": [1, 2, 3], "g": ["a", "b", "a"], "gap": [1.0, None, 2.0], "n": 3, "seen": [1, 0, 1]}

# The last statement is at fault.
WRONG = [
    ("x = a^2", "Write powers as **"),
    ("x <- 1", "Write a definition with ="),
    ("logit(p) = a[0]", "p = expit("),
    ("x = __import__('os')", "'__import__' is not a function"),
    ("x = y.sum()", "only .T is"),
    ("x[i] = 1 for i in 1:n", "range(n)"),
    ("x ~ normal(0, 1) T(0,)", "lower= and upper="),
    ("x = a[]", "':' for a whole axis"),
    ("logp += normal_lpdf(y | 0, 1)", "logpdf(normal(m, s), y)"),
    ("tau.y ~ gamma(1, 1)", "cannot hold a dot"),
    ("y[seen] ~ normal(0, 1)", "seen == 1"),
    ("x = a[k[:2] > 1]", "the mask has shape (2)"),
    ("x[t] = a[:t] for t in range(3)", "do not broadcast together: shape (0) and shape (2)"),
    ("y[t] ~ normal(a[:t], 1) for t in range(3)", "the distribution has shape (0)"),
    ("logp += cumsum(a[0] * arange(200)[:t]) for t in range(200)", "another length in each row"),
    ("logp += sum(sum(cumsum(a[:t])) for t in range(3))", "another length in each row"),
    ("logp += a[:t] * a[t:] for t in range(3)", "'a[t:]' has length 3 at t = 0, not 0"),
    ("logp += mean(a[:t]) for t in range(3)", "the mean of no elements"),
    ("x[i, i:] ~ normal(0, 1) for i in range(3)", "needs its end"),
    ("x = concatenate([eye(2), a])", "differ only along axis 0"),
    ("x = repeat(a, [1, 2])", "one for each of the 3 elements"),
    ("x = interp(a, [1, 1, 2], y)", "xp of interp must rise"),
    ("x = quantile(a, 1.5)", "between 0 and 1"),
    ("x = std(a, ddof=3)", "more than 3 elements"),
    ("x = isnan(a)", "takes data"),
    ("x = bspline(a, 5)", "from data alone"),
    ("x = bspline(y, 3)", "degree < df"),
    ("x = expm(a)", "square matrix"),
    ("x ~ normal(0, 1, ordered=True)", "is for a vector"),
    ("x ~ poisson(1, shape=3, ordered=True)", "continuous"),
    ("x ~ normal(0, 1, shape=3, ordered=True, sum_to_zero=True)", "both"),
    ("x ~ normal(0, 1, shape=3, ordered=a[0])", "True or False"),
    ("y ~ normal(0, 1, ordered=True)", "declares a parameter"),
    ("x ~ gamma(2, 1, shape=3, sum_to_zero=True)", "without bounds"),
    ("x ~ student_t(3, a, 1, sum_to_zero=True)", "cannot be normalised"),
    ("x ~ normal(0, 1, circular=True)", "is for uniform"),
    ("x ~ uniform(0, a[0], circular=True)", "from data alone"),
    ("x ~ von_mises(0, 1, lower=0)", "a circle has no ends"),
    ("x ~ mixture([1, 1], [von_mises(0, 1), normal(0, 1)])", "the same ends"),
    ("x ~ icar(k, k - 1, 1, shape=3)", "the nodes are 0 to 2"),
    ("x ~ icar(k, k, 1)", "to itself"),
    ("x ~ hurdle(0.5, gamma(2, 1))", "partly discrete"),
    ("gap ~ hurdle(0.5, gamma(2, 1))", "gap[not isnan(gap)]"),
    ("k ~ zero_inflated(2, poisson(1))", "between 0 and 1"),
    ("k ~ ordered_logistic(a[0], [0, 1])", "numbered from 0"),
    ("seen ~ ordered_probit(a[0], [1, 0])", "cutpoints must rise"),
    ("x ~ censored(normal(0, 1), right_if=True)", "is for data"),
    ("y ~ censored(normal(a, 1))", "needs right_if="),
    ("y ~ censored(normal(a, 1), right_if=k)", "must be a condition"),
    ("y ~ censored(normal(a, 1), right_if=a > 0)", "from data alone"),
    ("y ~ censored(normal(a, 1), right_if=seen, left_if=k == 3)", "row 2 (counted from 0) is right-censored and left"),
    ("y ~ censored(normal(a, 1), upto=gap - 1)", "upto is below the recorded value in row 0"),
    ("y ~ mixture([1], [censored(normal(a, 1), right_if=seen)])", "Put it outside"),
    ("g ~ categorical(softmax(a))", "has 3 outcomes, but the levels of 'g' are 'a', 'b'"),
    ("x = (1 + ", "never closed"),
    ("x = {1: 2}", "not part of the language"),
    ("x = yy + 1", "Did you mean 'y'?"),
    ("x = pow(a, 2)", "x ** y"),
    ("x ~ dnorm(0, 1)", "Did you mean 'normal'?"),
    ("x ~ normal(0)", "is missing its sd"),
    ("x ~ normal(0, sigma=1)", "has no argument 'sigma'"),
    ("x ~ normal(0, 1, var=2)", "only one of sd and var"),
    ("x ~ normal(0, y)", "sd must be positive in row 2"),
    ("x ~ normal(0, 1, lower=2, upper=1)", "some probability between the bounds"),
    ("x ~ mvnormal(0, [[1, 2], [2, 1]])", "positive definite"),
    ("x ~ mvnormal(0, eye(2), lower=0)", "univariate"),
    ("x ~ dirichlet(ones(3), shape=5)", "shape= must end in"),
    ("x ~ mixture([1, 1], [normal(0, 1), poisson(1)])", "all discrete or all continuous"),
    ("x = logcdf(mvnormal(0, eye(3)), a)", "univariate"),
    ("x[t] = a[t - 1] for t in range(3)", "the index -1 at t = 0 is not a position in 'a'"),
    ("y ~ normal(a[k], 1)", "the index 3 in row 2 (counted from 0) is not a position in 'a'"),
    ("x = a[0.5]", "the index 0.5 is not a position"),
    ("x = a[: n + 1]", "the index 4 is outside 'a'"),
    ("x = a[0, 0]", "has 1 axis, but 2 indices"),
    ("x = a[g]", "not indexed by label"),
    ("b[c] ~ flat() for c in levels(g); x = b[0]", "never by position"),
    ("b[c] ~ flat() for c in levels(k); x = b[0]", "the index 0 is not a label of 'b'"),
    ("b[c] ~ flat() for c in levels(g); d[c] ~ flat() for c in levels(k[:2]); x = b + d", "different labels"),
    ("x[i] ~ normal(0, 1) for i in range(1, 3)", "x[0] is never declared"),
    ("x[:2] ~ normal(0, 1); x[1:3] ~ normal(0, 1)", "x[1] is declared twice"),
    ("x ~ normal(0, 1) for i in range(2)", "needs the loop's index"),
    ("x = x + 1", "'x' depends on itself"),
    ("y ~ normal(a[:, None], 1)", "may not enlarge"),
    ("y ~ normal(a[:2], 1)", "shape (2) and shape (3)"),
    ("x = a @ ones(2)", "@ cannot multiply"),
    ("y ~ gamma(1, 1)", "-2 in row 2 (counted from 0) is outside the support of gamma"),
    ("y[i] ~ poisson(a[i]) for i in range(3)", "0.5 at i = 0 is outside the support of poisson"),
    ("k ~ categorical(softmax(a))", "numbered from 0"),
    ("exp(a) ~ normal(0, 1)", "Jacobian"),
    ("x[i] = 1 for i in range(3) if a[i] > 0", "from data alone"),
    ("require n < 2", "makes it false"),
    ("require a + 1", "needs a condition"),
    ('data["y"] = 2', "cannot be changed"),
    ("x ~ normal(0, 1, shape=(10**6, 10**6))", "past the limit"),
    ("x[10**12] = 1", "past the limit"),
    ("x = sum(a[0] for i in range(10**15))", "more passes than the limit"),
    ("x = arange(1e300)", "past the limit"),
    ("x ~ lkj(10**9, 1)", "past the limit"),
    ("x = " + "-" * 600 + "1", "nested deeper"),
    ("x = " + "(" * 300 + "1" + ")" * 300, "cannot read"),
]


@pytest.mark.parametrize(("target", "cause"), WRONG, ids=[target[:40] for target, _ in WRONG])
def test_errors_name_the_statement_and_the_cause(target, cause):
    with pytest.raises(InputError) as caught:
        build(f"a ~ flat(shape=3); {target}", **DATA)
    text = str(caught.value)
    assert cause in text and target.split("; ")[-1].strip()[:60] in text
    assert caught.value.place is not None and len(text) < 330


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("y ~ normal(a * gap, 1)", "'gap' has a missing value in row 1"),
        ("gap[2] ~ normal(gap[1], a)", "'gap' has a missing value in row 1"),
        ("gap ~ normal(a, 1); gap ~ normal(0, 1)", "two distributions"),
        ("gap ~ normal(a, 1); copy = gap; copy ~ normal(0, 1)", "from missing values"),
        ("y ~ normal(a * g, 1)", "holds the text 'a'"),
        ("s[t] = s[2 - t] + a for t in range(3)", "s[0] is computed from itself"),
        ("u = w + 1; w = u", "depends on itself"),
    ],
)
def test_other_errors(target, cause):
    with pytest.raises(InputError) as caught:
        build(f"a ~ flat(); {target}", **DATA)
    assert cause in str(caught.value)


def test_errors_give_lines(tmp_path):
    (tmp_path / "d.csv").write_text("x,y\n1,2\nNA,3\n")
    spec = tmp_path / "spec.yaml"
    for mean, place in (("b * x", "d.csv:3"), ("b * z", "spec.yaml:4")):
        spec.write_text(f"data: d.csv\ntarget:\n  - b ~ flat()\n  - y ~ normal({mean}, 1)\n")
        with pytest.raises(InputError, match=place):
            Model(load_spec(spec))


def test_a_parameter_that_indexes_out_of_range_stops_the_run():
    model = build("z ~ poisson(1, shape=2); m ~ flat(shape=9); logp += m[z[i]] for i in range(2)")
    memory = memory_at(model, 4, z=[[1, 1, 1, -1], [8, 9, 1e300, 9]])
    run = Compiled(model, memory)
    # The last state is impossible by its prior, so it is only rejected.
    assert (run.fault != 0).tolist() == [False, True, True, False]
    assert np.isfinite(run.density).tolist() == np.isfinite(numpy_density(model, memory)).tolist() == [1, 0, 0, 0]
    message = str(model.graph.describe_fault(run.fault[1]))
    assert "logp += m[z[i]]" in message and "at i = 1" in message and "not a position in 'm'" in message


def test_an_index_in_a_branch_that_is_not_taken_is_no_fault():
    model = build("z ~ poisson(1); m ~ flat(shape=9); logp += m[z - 1] if z > 0 else 0")
    assert not Compiled(model, memory_at(model, z=0)).fault.any()


@pytest.mark.parametrize(
    ("target", "warned"),
    [
        ("height ~ normal(m, 1)", []),
        ("logp += -(height - m)**2", []),
        ('r = data["height"] - m; logp += -r**2', []),
        ("z ~ normal(m, 1, shape=2); require (z > 0) == (height > 1)", []),
        ("height ~ normal(m, 1); height_new ~ normal(m, 1)", []),
        ("x ~ normal(m, n)", ["nothing is observed"]),
        ("x ~ normal(m, n); logp += -x**4", ["nothing is observed"]),
        ("require m < n", ["nothing is observed"]),
        ("hieght ~ normal(m, 1)", ["Did you mean 'height'?", "nothing is observed"]),
        ("n ~ poisson(exp(m)); heigth ~ normal(m, std(height))", ["Did you mean 'height'?"]),
    ],
)
def test_warnings_against_sampling_the_prior(target, warned):
    warnings = build(f"m ~ normal(0, 1); {target}", height=[1.0, 2.0], n=2).warnings
    assert len(warnings) == len(warned) and all(part in text for part, text in zip(warned, warnings, strict=True))


def test_no_warning_without_data():
    assert build("m ~ normal(0, 1)").warnings == []


SOURCE = """
def scaled(x, by):
    if x[0] < -50:
        raise ValueError("too far")
    return x * by
"""


def test_functions_of_the_user(tmp_path):
    (tmp_path / "own.py").write_text(SOURCE)
    target = ["x ~ flat(shape=2)", "logp += scaled(x, by=3)"]
    loaded = load_spec({"target": target, "functions": {"scaled": f"{tmp_path / 'own.py'}:scaled"}})
    with pytest.raises(InputError, match="--allow-code"):
        Model(loaded)
    model = Model(loaded, allow_code=True)
    assert numpy_density(model, memory_at(model, x=[1, 2])) == 9
    with pytest.raises(Exception, match=r"(?s)scaled\(array\(\[-99.*by=3.*own.py.*too far"):
        numpy_density(model, memory_at(model, x=[-99, 2]))


@pytest.mark.parametrize("axes", [13, 20])
def test_too_many_axes_are_counted_as_they_were_written(axes):
    assert build(f"x ~ normal(0, 1, shape={(1,) * 11 + (2,)})").variables["x"].shape == (1,) * 11 + (2,)
    with pytest.raises(InputError, match=f"{axes} axes is past the limit of 12"):
        build(f"x ~ normal(0, 1, shape={(1,) * axes})")
