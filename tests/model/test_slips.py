"""Each slip gets one warning that names it and says what to write; the sound spec beside it gets none."""

import numpy as np
import pytest
from scipy import stats

from mhcli.errors import InputError
from mhcli.model.model import Model
from mhcli.model.slips.responses import unmet_responses
from mhcli.model.slips.target import Target
from mhcli.spec import load_spec
from tests.model.harness import assert_density, build

X, Y = np.array([1.0, 2, 3, 5]), np.array([2.0, 4.5, 6, 9])
DATA = {"x": X, "y": Y, "g": [0, 1, 1, 2], "code": [1, 2, 2, 1], "sex": ["women", "men", "women", "men"], "n": 4}
PRIORS = "a ~ normal(0, 9); b ~ normal(0, 9); s ~ half_normal(3); "
FIT = "y ~ normal(a + b * x, s); "


def warned(target, **data):
    return build(PRIORS + target, **DATA | data).warnings


def assert_one(found, *parts):
    assert len(found) == 1 and all(part in found[0] for part in parts), found


def responses(target, **data):
    """For each parameter that is suspected: the data that it was meant for, and whether the run fails."""
    found = unmet_responses(Target(build(target, **data).names))
    return {each.name: (each.meant[0], each.is_sure) for each in found}


FORMS = [
    "{0} ~ normal(c + d * x, 1)",
    "{0} ~ normal(c, exp(d))",
    "{0}[i] ~ normal(c + d * x[i], 1) for i in range(len(reaction))",
    "{0} ~ normal(c + d * x, 1); error = {0} - c",
    "{0} ~ normal(c + d * x, 1); b ~ normal(0, 1); y ~ normal(b * x, 1)",
    "{0}[0] ~ normal(c, 1); {0}[t] ~ normal(d * {0}[t - 1], 1) for t in range(1, 4)",
]


@pytest.mark.parametrize("form", FORMS)
def test_a_misspelt_response_is_sure(form):
    typos = ["reacton", "raection", "reactiion", "reaktion", "eaction", "weaction", "reactn", "react1on", "reakshion"]
    for name in [*typos, "reactions", "react", "reaction_time", "ReactionMs"]:
        target = "c ~ normal(0, 1); d ~ normal(0, 1); " + form.format(name)
        assert responses(target, x=X, y=Y, reaction=Y, other=X) == {name: ("reaction", True)}


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ("hieght ~ normal(a, s); y ~ normal(b * hieght, 1)", {"hieght": ("height", True)}),
        ("Height ~ normal(a, s); y ~ normal(b * Height, 1)", {"Height": ("height", True)}),
        ("heights ~ normal(a * x, s); y ~ normal(b * heights, 1)", {"heights": ("height", False)}),
        ("hieght ~ normal(a, s); y ~ normal(b * height, 1)", {"hieght": ("height", True)}),
        ("y ~ normal(a, s); heigt ~ normal(a, s)", {"heigt": ("height", True)}),
        ("height[2:] ~ normal(a, s); heigt[i] ~ normal(b, s) for i in range(4)", {"heigt": ("height", True)}),
        ("logh = log(height); lgoh ~ normal(a, s)", {"lgoh": ("logh", True)}),
        ("yy ~ normal(a + b * x, s); require a < max(y)", {"yy": ("y", True)}),
        ("outcome ~ normal(a + b * x, s); c = y", {"outcome": ("height", False)}),
        ("yy ~ normal(a + b * x, s)", {"yy": ("y", True)}),
        ("Y ~ normal(a + b * x, s); r = Y - a", {"Y": ("y", True)}),
        ("y ~ normal(a, 1); ht ~ normal(b * x, s)", {"ht": ("height", True)}),
        ("y ~ normal(a, 1); outcome ~ normal(b * x, s)", {"outcome": ("height", False)}),
        ("y ~ normal(a, 1); z ~ normal(b * mean(x), s)", {"z": ("height", False)}),
        ("height_cm ~ normal(a, s); y ~ normal(b * height_cm, 1)", {"height_cm": ("height", False)}),
        ("hieght ~ normal(a, s); y ~ normal(b * hieght, std(height))", {"hieght": ("height", False)}),
        ("y ~ normal(a, s); height2 ~ normal(a, s)", {"height2": ("height", False)}),
        # Draws from the prior, predictions and latent variables.
        ("m = a + b * x", {}),
        ("u ~ normal(a, s, shape=4)", {}),
        ("height ~ normal(a + b * x, s) if 0", {}),
        ("height_sim ~ normal(a + b * x, s)", {}),
        ("yrep ~ normal(a + b * x, s)", {}),
        ("w_height ~ normal(a, s); height_trend ~ normal(0, s); ht ~ normal(b, s)", {}),
        ("b_height ~ normal(0, s); height_effect ~ normal(0, s)", {}),
        (FIT + "y_new ~ normal(a + b * x, s); later ~ normal(a + b * x, s); y2 ~ normal(a, s)", {}),
        (FIT + "u ~ normal(0, s); later ~ normal(a + u + b * x, s)", {}),
        ("heights ~ normal(height, s); y ~ normal(heights, 1)", {}),
        ("height_true ~ normal(a, s, shape=4); y ~ normal(height_true, 1)", {}),
        ("weight ~ normal(0, 1); y ~ normal(weight * x, 1)", {}),
    ],
)
def test_responses_among_other_statements(target, expected):
    assert responses(PRIORS + target, x=X, y=Y, height=Y) == expected


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("rate", "race"),
        ("state", "stage"),
        ("rate", "crude_rate"),
        ("level_a", "level_b"),
        ("t1", "t2"),
        ("ldl_x", "hdl_x"),
    ],
)
def test_a_latent_variable_may_be_like_an_unused_column(name, column):
    assert not warned(f"{name} ~ normal(a, s, shape=4); y ~ normal({name}, 1)", **{column: X})


def test_a_dotted_name_is_found():
    data = {"lung.cancer": [1, 1, 0], "X.ray": [1, 0, 0], "p.seen": [0.2, 0.7]}
    model = build("q ~ flat(); lung_cancer ~ bernoulli(q); x_ray ~ bernoulli(p_seen[lung_cancer])", **data)
    assert_density(model, np.log(0.6 * 0.6 * 0.4) + np.log(0.7 * 0.3 * 0.8), q=0.6)
    assert len(model.notes) == 3 and not model.warnings


@pytest.mark.parametrize(
    ("target", "data"),
    [
        ('m_x ~ normal(0, 1); data["m.x"] ~ normal(m_x, 1)', {"m.x": 2.0}),
        ("m_x ~ normal(0, 1); y ~ normal(m_x, 1)", {"m.x": "text", "y": 2.0}),
        ("m_x ~ normal(0, 1); y_z ~ normal(m_x, 1)", {"y.z": 5.0, "y_z": 2.0}),
        ("m_x ~ normal(0, 1); y_z ~ normal(m_x, 1)", {"y.z": 5.0, "Y Z": 2.0}),
    ],
)
def test_a_dotted_name_takes_nothing_over(target, data):
    assert_density(build(target, **data), stats.norm.logpdf([0.5, 1.5]).sum(), m_x=0.5)


SLIPS = [
    # Labels.
    ("y ~ normal(b * (sex == 'woman'), s)", "'sex' is never 'woman'", "Did you mean 'women'?"),
    ("y ~ normal(b * ('Men' != sex), s)", "never 'Men'", "Did you mean 'men'?"),
    ("y[sex == 'wmen'] ~ normal(a, s); y[sex == 'men'] ~ normal(b, s)", "never 'wmen'"),
    ("y[i] ~ normal(a, s) for i in range(n) if sex[i] != 'male'", "never 'male'"),
    ("y[i] ~ normal(a if sex[i] == 'F' else b, s) for i in range(n)", "never 'F'", "'men', 'women'"),
    ("u[c] ~ normal(a * (c == 'man'), 1) for c in levels(sex); y ~ normal(u[sex], s)", "never 'man'"),
    ("chosen = 'woman'; y ~ normal(b * (sex == chosen), s)", "never 'woman'"),
    ("y ~ normal((sex[:, None] == ['men', 'woman']) @ [a, b], s)", "never 'woman'"),
    ("y[sex == c] ~ normal(a, s) for c in ['men', 'woman']", "never 'woman'"),
    ("y ~ normal(b * (g == 3), s)", "'g' is never 3", "0, 1, 2"),
    ("y ~ normal(a * (code == 0) + b * (code == 1), s)", "'code' is never 0"),
    ("y ~ normal(b * (code - 1 == 2), s)", "never 2"),
    ("y[code == k] ~ normal(a + k * b, s) for k in range(2)", "never 0", "levels(code)"),
    ("z ~ bernoulli(0.5, shape=n); y ~ normal(where(z == 2, a, b), s)", "'z' is never 2", "from 0 to 1"),
    ("y ~ normal(a + b * g == 1, s)", "never exactly 1", "b * (g == 1)"),
    ("gappy ~ poisson(s); y ~ normal(b * (gappy == 7), s)", "never 7"),
    ("y ~ normal(b * (mixed == 'yes'), s)", "both 'yes' and 'Yes'"),
    ("u[c] ~ normal(0, s) for c in levels(mixed); y ~ normal(u[mixed], 1)", "both 'Yes' and 'yes'"),
    # Data that is counted more than once, or not at all.
    ("y ~ normal(b * x[i], s) for i in range(n)", "y[0] is observed 4 times", "Write y[i]"),
    ("y ~ normal(b * x, s) for i in range(n)", "4 times"),
    ("log(y) ~ normal(b * x[i], s) for i in range(n)", "4 times"),
    ("y - x ~ normal(b, s) for i in range(n)", "4 times"),
    ('data["y"] ~ normal(a + k, s) for k in levels(g)', "3 times"),
    ("y[0] ~ normal(b * x[i], s) for i in range(n)", "y[0] is observed 4 times"),
    ("y[i] ~ normal(b * x[j], s) for i in range(n) for j in range(2)", "twice", "every j"),
    ("Y[j, j] ~ normal(a, s) for i in range(4) for j in range(2)", "Y[0,0] is observed 4 times"),
    ("y[g == k] ~ normal(a + k, s) for k in g", "y[1] is observed twice", "levels(g)"),
    ("y[i:i + 2] ~ normal(a, s) for i in range(3)", "y[1] is observed twice"),
    (FIT + "y ~ normal(a, s)", "y[0] and 3 more are observed twice", "y ~ normal(a + b * x, s)"),
    ("y[:3] ~ normal(a, s); y[2:] ~ normal(b, s)", "y[2] is observed twice"),
    ("y[x <= 2] ~ normal(a, s); y[x >= 2] ~ normal(b, s)", "y[1] is observed twice"),
    (FIT + "z = log(y); z ~ normal(a, s)", "observed twice"),
    (FIT + "logp += logpdf(normal(a + b * x, s), y)", "observed twice"),
    (FIT + "logp += sum(logpdf(normal(a, s), y[i]) for i in range(n))", "observed twice"),
    (FIT + "ll[i] = logpdf(normal(a, s), y[i]) for i in range(n); logp += sum(ll)", "observed twice"),
    (FIT + "logp += logccdf(normal(a + b * x[3], s), y[g == 2])", "y[3] is observed twice"),
    (FIT + "logp += -0.5 * ((y - a - b * x) / s)**2 - log(s)", "'y' is observed twice"),
    (FIT + "r = y - a; logp += logpdf(normal(0, s), r)", "'y' is observed twice"),
    (FIT + "logp += where(g == 1, logccdf(normal(a, s), y), logpdf(normal(a, s), y))", "observed twice"),
    (FIT + "logp += logsumexp(log(0.5) + logpdf(normal([a, b], s), y[:, None]), axis=1)", "observed twice"),
    ("y[code - 1] ~ normal(a + b * code, s)", "y[0] is observed twice", "after y[1] never"),
    ("y ~ normal(a, s) for c in levels(sex)", "Write y[sex == c]"),
    ("y - x ~ normal(a, s); y - x ~ normal(b, s)", "counted twice"),
    ("logp += -(y - a)**2; logp += -(y - a)**2", "counted twice"),
    ("logp += logpdf(normal(b * x[i], s), y) for i in range(n)", "4 times"),
    ("logp += -(y - b * x[i])**2 for i in range(n)", "4 times", "Write y[i]"),
    ("logp += -sum((y - b * x[i])**2 for i in range(n))", "4 times", "Write y[i]"),
    ("logp += logpdf(normal(b * x, s), y[i]) for i in range(n)", "4 times", "Write x[i]"),
    ("r[i] = y[i] - b * x for i in range(n); logp += -r**2", "Write x[i]"),
    ("logp += logpdf(normal(b * Y.T, s), y)", "observed twice", "2 x 4"),
    ("y[i] ~ normal(a + b * x[i], s) for i in range(1, len(y))", "y[0] is never observed"),
    ("y[1:n] ~ normal(a + b * x[1:n], s)", "y[0] is never observed"),
    # A column against a row.
    ("logp += logpdf(normal(b * x, s), column)", "4 x 4", "column[:, 0]"),
    ("logp += logpdf(normal(a + b * column, s), y)", "4 x 4", "column[:, 0]"),
    ("logp += -sum((column - b * x)**2)", "4 x 4"),
    ("r = log(column) - b * x; logp += -r**2", "4 x 4", "column[:, 0]"),
    ("m = a + b * column; logp += -where(x > 1, m, 0)**2", "4 x 4", "column[:, 0]"),
    ("w ~ normal(0, 1, shape=(2, 1)); logp += -(y - Y @ w)**2", "4 x 4", "(Y @ w)[:, 0]"),
    ("logp += -(a - square[floor(column / 9), g])**2", "4 x 4"),
    ("logp += -(y - b * Y[:, 0:1])**2", "4 x 4"),
    ("u ~ normal(column, x); logp += -(u - mean(y))**2", "4 x 4"),
    ("u ~ mvnormal(column, eye(4)); logp += -(u - mean(y))**2", "4 x 4"),
    ("y ~ normal(a + b * mean(x * column), s)", "4 x 4"),
    # Matrices.
    ("Y ~ mvnormal(0, diag(t) @ cholesky(R))", "not symmetric", "chol=L"),
    ("Y ~ mvnormal(0, precision=cholesky(S).T)", "not symmetric", "L.T @ L"),
    ("Y ~ mvnormal(0, diag(t) @ R)", "not symmetric", "[0, 1]"),
    ("Y ~ mvnormal(0, t * R * t)", "not symmetric"),
    ("Y ~ mvnormal(0, [[t[0]**2, a * t[0] * t[1]], [a * t[0] * t[0], t[1]**2]])", "not symmetric"),
    ("Y ~ mvstudent_t(4, 0, s * skew)", "the scale of mvstudent_t"),
    ("Y[i] ~ mvnormal(0, S + (i == 3) * skew) for i in range(n)", "not symmetric"),
    ("logp += logpdf(mvnormal(0, precision=inv(s * skew)), Y)", "not symmetric"),
    ("Y ~ mixture([1, 1], [mvnormal(0, S), mvnormal(1, s * skew)])", "'s * skew' is not symmetric"),
    ("W ~ wishart(3, S @ R); Y ~ mvnormal(0, W)", "the scale of wishart"),
    ("Y ~ mvnormal(0, chol=s * cholesky(skew))", "the argument of cholesky"),
    ("y ~ mvnormal(0, exp(-(1e4 * x[:, None] - 1e4 * x) / s))", "not symmetric"),
    ("P[0] = S; P[k] = P[k - 1] @ R for k in range(1, 99); Y ~ mvnormal(0, P[:4])", "not symmetric"),
    ("Y ~ mvnormal(0, chol=diag(t) @ R)", "not lower triangular", "cholesky(R)"),
    ("Y ~ mvnormal(0, chol=cholesky(S).T)", "upper triangular"),
    ("Y ~ mvnormal(0, diag(t) * R * diag(t))", "element by element", "@"),
    ("L = cholesky(S); Y ~ mvnormal(0, L * L.T)", "element by element"),
    # One name for two things.
    ("code ~ normal(0, 9); y ~ normal(code * x, s)", "'code' is not sampled", "rename"),
    ("n ~ poisson(9); y ~ normal(a * n, s)", "'n' is not sampled"),
    ("x ~ normal(0, 9 * std(y)); y ~ normal(a + x, s)", "'x' is not sampled"),
    (FIT + "code ~ normal(0, 9)", "'code' is not sampled"),
    ("code[k] ~ normal(a, s) for k in range(2); y ~ normal(code[g // 2], 1)", "'code' is not sampled"),
    ("beta ~ normal(a, s); y ~ normal(beta * x, 1)", "'beta' is not sampled"),
    ("b1 ~ flat(); b2 ~ flat(); y ~ normal(b1 * x + b1 * g, s)", "nothing uses b2", "b1"),
    ("c ~ flat(shape=3); y ~ normal(c[1] + c[1] * x + c[2] * g, s)", "nothing uses c[0]"),
    ("k ~ normal(0, 1); y[k] ~ normal(k * x[k], s) for k in range(n)", "hides the parameter 'k'"),
    # Arguments that mean something else elsewhere.
    ("tau ~ gamma(1, 1); sigma = 1 / sqrt(tau); y ~ normal(a, tau)", "precision=tau"),
    ("tau = 1 / (s * s); y ~ normal(a, tau)", "precision=tau"),
    ("tau = s**-2; y ~ lognormal(a, tau)", "precision=tau"),
    ("y ~ normal(a, s**2)", "var=s ** 2"),
    ("v ~ inv_gamma(1, 1); sd = sqrt(v); y ~ normal(a, v)", "var=v"),
    ("Sigma = inv(S); Y ~ mvnormal(0, S)", "precision=S"),
    ("c ~ normal(0, 1.0e-6); y ~ normal(c * x, s)", "precision=1e-06"),
    ("c ~ normal(0, 0.001); u ~ normal(c, s, shape=3); y ~ normal(u[g], 1)", "precision=0.001"),
    ("p = expit(a + b * x); code - 1 ~ bernoulli_logit(p)", "Write bernoulli"),
    ("g ~ poisson_log(exp(a))", "Write poisson"),
    ("y ~ student_t(a + b * x, s, 4)", "student_t(k, mu"),
    ("p ~ beta(1, 1); x ~ neg_binomial(p, s)", "takes the mean first"),
    ("coded ~ normal(a, s)", "'coded' has -999", "write NA"),
]
SOUND = [
    "y ~ normal(b * (sex == 'women') + a * (g != 2), s)",
    "y[i] ~ normal(a * (sex[i] == 'men'), s) for i in [0, 2]",
    "y[g == k] ~ normal(a + k, s) for k in range(5)",
    "y[sex == c] ~ normal(a, s) for c in levels(sex)",
    "y ~ normal(a if n == 3 else b, s); require x != 7",
    "y ~ normal(b * where(x == 0, 0, log(x)), s)",
    "(y == 0) ~ bernoulli(expit(a)); y[y > 0] ~ lognormal(b, s)",
    "y[never == 0] ~ normal(a, s); logp += logccdf(normal(a, s), y[never == 1])",
    "y[t] ~ normal(a + b * (t == 9), s) for t in range(n)",
    "y[:2] ~ normal(a, s); y[2:] ~ normal(b, s)",
    "y[0] ~ normal(a, s); y[1:] - y[:-1] ~ normal(b, s)",
    "y[t] ~ normal(b * y[t - 1], s) for t in range(1, n)",
    "y[t] ~ normal(b * x[t - 1], s) for t in range(1, n)",
    "y[1:] ~ normal(a, s)",
    "y[g] ~ normal(a, s)",
    "y[i] ~ normal(a, s) for i in g",
    "logp += b * x[i] - log(sum(exp(b * code) * (y >= y[i]))) for i in range(n)",
    "y[i] ~ normal(a, s) for i in range(n) for k in range(code[i])",
    "zero = 0; zero ~ poisson(9 + (y[i] - a)**2) for i in range(n)",
    "1 ~ bernoulli(expit(a * y[i])) for i in range(n)",
    FIT + "ll = logpdf(normal(a + b * x, s), y); logp += -logccdf(normal(a + b * x, s), 0)",
    "logp += logpdf(normal(a, s), y) - logccdf(normal(a, s), y); logp += logccdf(normal(a, s), y)",
    "logp += where(g == 1, logccdf(normal(a, s), y), logpdf(normal(a, s), y))",
    "logp += 0.3 * logpdf(normal(a, s), y) + 0.7 * logpdf(normal(b, s), y)",
    "logp += logsumexp(logpdf(normal([a, b], s), y[:, None]), axis=1)",
    "logp += logaddexp(logpdf(normal(a, s), y), logpdf(normal(b, s), y))",
    "logp += logpdf(normal(b * x, s), y[:, None])",
    "logp += -(b * (y[i] - y))**2 for i in range(n); logp += -log(s) for i in range(n)",
    "logp += logpdf(normal(a * i + b * x, s), square[i]) for i in range(n)",
    "K[i] = exp(-(x[i] - x)**2 / s) for i in range(n); y ~ mvnormal(0, K)",
    "column ~ normal(a + b * x[:, None], s)",
    "c = x[:, None]; y ~ mvnormal(0, exp(-(c - x)**2 / s))",
    "y ~ mvnormal(0, exp(-(column - column.T)**2 / s))",
    "logp += -(column - b * x[None, :])**2",
    "logp += -(Y - column * [a, b])**2",
    "square ~ normal(a * column + b * x, s)",
    "Y ~ mvnormal(0, diag(t) @ R @ diag(t))",
    "Y ~ mvnormal(0, t[:, None] * R * t)",
    "Y ~ mvnormal(0, chol=diag(t) @ cholesky(R))",
    "Y ~ mvnormal(0, precision=inv(S) + skew @ R @ skew.T)",
    "Y ~ mvnormal(0, S * eye(2) + diag(t) * diag(t))",
    "V ~ wishart(3, eye(2), shape=(2, 2, 2)); z ~ bernoulli(0.5); Y ~ mvnormal(0, V[z])",
    "u = arange(30); K = exp(-(u[:, None] - u)**2 / (999 * s)); u * mean(y) ~ mvnormal(0, precision=inv(K))",
    "x ~ normal(a, 1); y ~ normal(b * x, s)",
    "gappy ~ normal(0, 1); y ~ normal(b * gappy, s)",
    "y[0] ~ normal(0, 9); y[t] ~ normal(b * y[t - 1], s) for t in range(1, n)",
    "flag ~ bernoulli(0.01); y ~ normal(a * flag, s)",
    "tau = 1 / s**2; y ~ normal(a, precision=tau); x ~ normal(b, s)",
    "y ~ normal(a, sd=s**2)",
    FIT + "logp += log_ndtr(b * (y - a) / s) + (code - 1) * logpdf(normal(a + b * x, s), y) - (b * y)**2",
    "y[g == 0] ~ normal(a, s); logp += where(g == 0, 0, logpdf(normal(b, s), y))",
    "e = 10**-2; y ~ normal(a, e)",
    "c ~ normal(0, 1e-3); y ~ normal(a + c * x**4, s)",
    "c ~ normal(0, 1e-3); 1000 * g ~ poisson_log(a + 100 * c * x)",
    "c ~ normal(0, 1e-3); y[t] ~ normal(y[t - 1] + c, s) for t in range(1, n)",
    "logp += where(y == n, 0, -(y - a)**2)",
    "rows = g[:, None]; u ~ normal(0, s, shape=3); logp += -(u[rows] - y)**2",
    "site_quality ~ normal(a, s, shape=4); site = 1 * g; y ~ normal(site_quality, 1)",
    "y ~ student_t(1 + s, a, 2); x ~ neg_binomial(exp(b), s)",
    "beta ~ normal(a, s); y ~ normal(b * beta, 1)",
    "b1 ~ flat(); b_prior ~ flat(); b_x ~ flat(); y ~ normal(b1 * x + b1 * b_x, s)",
    "coded[coded > -999] ~ normal(a, s)",
    "y ~ normal(where(b * g == 0, a, 0), s)",
    "c ~ normal(0, sd=1e-6); y ~ normal(c * x, s)",
    "c ~ normal(0, 1e-6); y ~ normal(c * x * 1e6, s)",
    "c ~ normal(0, 1e-6); y / 1e7 ~ normal(c, s)",
]
MORE = {
    "Y": np.column_stack([X, Y]),
    "column": Y[:, None],
    "square": np.outer(X, Y),
    "skew": [[2, 0.5], [0.1, 2]],
    "never": [0, 0, 0, 0],
    "gappy": [1, None, 2, 3],
    "flag": 1,
    "mixed": ["yes", "no", "Yes", "no"],
    "beta": Y,
    "coded": [1.5, 2, -999, 3, 2],
}


def with_matrices(target):
    return target + "; R ~ lkj(2, 1); S ~ wishart(3, eye(2)); t ~ half_normal(1, shape=2)" * ("mv" in target)


@pytest.mark.parametrize("slip", SLIPS, ids=lambda slip: slip[0])
def test_a_slip_is_named(slip):
    assert_one(warned(with_matrices(slip[0]), **MORE), *slip[1:])


@pytest.mark.parametrize("target", SOUND)
def test_a_sound_target_is_quiet(target):
    assert not warned(with_matrices(target), **MORE)


def test_one_wrong_number_in_a_large_matrix_is_found():
    neighbours = np.eye(300, k=1) + np.eye(300, k=-1)
    target = "u ~ mvnormal(0, precision=s * (3 * eye(300) - a * W)); y ~ normal(u[:4], 1)"
    assert not warned(target, W=neighbours)
    neighbours[170, 40] = 1
    assert_one(warned(target, W=neighbours), "[40, 170] is not [170, 40]")


def test_a_prior_that_its_namesake_in_the_data_cannot_have_is_explained():
    with pytest.raises(InputError, match=r"'sd_y' is the data's 'sd\.y'\. If it is meant as a parameter"):
        warned("sd_y ~ beta(1, 1); y ~ normal(a, sd_y)", **{"sd.y": X})


def test_a_long_chain_of_definitions_still_loads():
    chain = "; ".join(f"z{i + 1} = z{i} + 1" for i in range(600))
    assert not warned(f"z0 = y; {chain}; z600 ~ normal(a, s)")


def test_a_warning_gives_its_line(tmp_path):
    spec = tmp_path / "spec.yaml"
    spec.write_text("data: {y: [1, 2]}\ntarget: |\n  m ~ flat()\n  y ~ normal(m, 1)\n  y[1] ~ normal(m, 2)\n")
    (text,) = Model(load_spec(spec)).warnings
    assert text.startswith(f"{spec}:5: ") and f"({spec}:4)" in text


def test_many_warnings_of_one_sort_are_counted():
    found = warned("; ".join(f"y ~ normal(a, {sd})" for sd in range(1, 15)))
    assert len(found) == 10 and found[-1].endswith("not shown: 3.")
