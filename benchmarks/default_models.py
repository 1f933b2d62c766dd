"""Models that mhcli and the Stan samplers all run with their defaults. `peers/stan` has each one's program.

The specs are written the natural way. The programs are as a practised user writes them: vectorised, and non-centred or
with labels summed out where that helps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.integrate import solve_ivp
from scipy.special import expit

from benchmarks import league_models
from benchmarks.models import load_data


@dataclass(frozen=True)
class Case:
    target: str
    data: dict[str, Any]
    # The variables that both give, separated by spaces; and the metric that suits nutpie best.
    compared: str
    metric: str = "diag"
    # Where its own NUTS takes many minutes, stanli only gives nutpie its gradients.
    is_for_stanli: bool = True


SMALL: dict[str, Callable[[Generator], Case]] = {}
LARGE: dict[str, Callable[..., Case]] = {}
ODES: dict[str, Callable[[Generator], Case]] = {}


def small(make: Callable[[Generator], Case]) -> Callable[[Generator], Case]:
    return SMALL.setdefault(make.__name__, make)


def large(make: Callable[..., Case]) -> Callable[..., Case]:
    return LARGE.setdefault(make.__name__, make)


def with_ode(make: Callable[[Generator], Case]) -> Callable[[Generator], Case]:
    return ODES.setdefault(make.__name__, make)


@small
def o_rings(_: Generator) -> Case:
    target = "a ~ normal(0, 20)\nb ~ normal(0, 1)\nfailure ~ bernoulli_logit(a + b * temperature)"
    data = load_data("challenger")
    return Case(target, data | {"failure": data["failure"].astype(int), "N": 23}, "a b", "low_rank")


@small
def linear(rng: Generator) -> Case:
    design = rng.normal(size=(500, 8)) + rng.normal(size=(500, 1))
    data = {"X": design, "y": rng.normal(1 + design @ rng.normal(size=8)), "N": 500, "K": 8}
    target = "a ~ normal(0, 10)\nb ~ normal(0, 5, shape=K)\ns ~ half_normal(5)\ny ~ normal(a + X @ b, s)"
    return Case(target, data, "a b s")


@small
def robust(rng: Generator) -> Case:
    x = rng.normal(size=200)
    target = "b ~ normal(0, 5, shape=2)\ns ~ half_normal(2)\nnu ~ gamma(2, 0.1)\ny ~ student_t(nu, b[0] + b[1] * x, s)"
    return Case(target, {"x": x, "y": 1 + x + rng.standard_t(3, 200), "N": 200}, "b s nu")


@small
def counts(rng: Generator) -> Case:
    design = rng.normal(size=(600, 4))
    data = {"X": design, "y": rng.poisson(np.exp(1 + design @ [0.4, -0.3, 0.1, 0])), "N": 600, "K": 4}
    return Case("a ~ normal(0, 5)\nb ~ normal(0, 1, shape=K)\ny ~ poisson_log(a + X @ b)", data, "a b")


@small
def saturation(rng: Generator) -> Case:
    x = np.geomspace(0.02, 1.1, 12)
    target = "top ~ half_normal(500)\nk ~ half_normal(1)\ns ~ half_normal(50)\ny ~ normal(top * x / (k + x), s)"
    return Case(target, {"x": x, "y": rng.normal(210 * x / (0.06 + x), 10), "N": 12}, "top k s")


@small
def schools(rng: Generator) -> Case:
    errors = rng.uniform(9, 18, 8)
    target = "m ~ normal(0, 5)\ns ~ half_cauchy(5)\ntheta ~ normal(m, s, shape=N)\ny ~ normal(theta, se)"
    return Case(target, {"se": errors, "y": rng.normal(rng.normal(5, 4, 8), errors), "N": 8}, "m s theta")


@small
def slopes(rng: Generator) -> Case:
    model = league_models.growth(rng)
    return Case(model.target, model.data, "m s a b")


@small
def plates(rng: Generator) -> Case:
    n, x = rng.integers(5, 80, 21), np.arange(21) % 2
    target = "b ~ normal(0, 5, shape=2)\ns ~ half_normal(1)\nu ~ normal(0, s, shape=N)\n"
    target += "y ~ binomial(n, expit(b[0] + b[1] * x + u))"
    return Case(target, {"n": n, "x": x, "y": rng.binomial(n, expit(rng.normal(x - 0.5, 0.3))), "N": 21}, "b s u")


@small
def failures(rng: Generator) -> Case:
    t = rng.uniform(1, 100, 10)
    target = "a ~ exponential(1)\nb ~ gamma(1, 1)\nrate ~ gamma(a, b, shape=N)\ny ~ poisson(rate * t)"
    return Case(target, {"t": t, "y": rng.poisson(rng.gamma(1.5, 0.5, 10) * t), "N": 10}, "a b rate")


@small
def mixture(rng: Generator) -> Case:
    target = "w ~ beta(2, 2)\nm ~ normal(0, 5, shape=2)\nrequire m[0] < m[1]\ns ~ half_normal(2)\n"
    target += "_z ~ bernoulli(w, shape=N)\ny ~ normal(m[_z], s)"
    return Case(target, {"y": rng.normal(3.0 * (rng.random(300) < 0.3)), "N": 300}, "w m s")


@small
def latent_series(rng: Generator) -> Case:
    h = np.zeros(200)
    for t in range(1, 200):
        h[t] = rng.normal(0.9 * h[t - 1], 0.4)
    target = "m ~ normal(0, 5)\nphi ~ uniform(-1, 1)\ns ~ half_normal(1)\nh[0] ~ normal(0, s)\n"
    target += "h[t] ~ normal(phi * h[t - 1], s) for t in range(1, N)\ny ~ poisson_log(m + h)"
    return Case(target, {"y": rng.poisson(np.exp(1 + h)), "N": 200}, "m phi s h")


@small
def process(rng: Generator) -> Case:
    x = np.sort(rng.uniform(0, 10, 40))
    target = "a ~ half_normal(2)\nl ~ inv_gamma(5, 5)\ns ~ half_normal(1)\n"
    target += "y ~ mvnormal(0, a**2 * exp(-(x[:, None] - x)**2 / (2 * l**2)) + s**2 * eye(N))"
    return Case(target, {"x": x, "y": rng.normal(np.sin(x), 0.3), "N": 40}, "a l s")


@large
def dense(rng: Generator, rows: int = 20_000) -> Case:
    design = (rng.normal(size=(rows, 60)) + rng.normal(size=(rows, 1))).round(4)
    data = {"X": design, "y": rng.binomial(1, expit(design @ rng.normal(0, 0.15, 60) - 0.5)), "N": rows, "K": 60}
    target = "a ~ normal(0, 2)\nb ~ normal(0, 1, shape=K)\ny ~ bernoulli_logit(a + X @ b)"
    return Case(target, data, "a b", "low_rank", is_for_stanli=False)


@large
def crossed(rng: Generator, rows: int = 50_000) -> Case:
    people, design = rows // 25, rng.normal(size=(rows, 3)).round(4)
    who, what = rng.permutation(rows) % people, rng.integers(200, size=rows)
    eta = design @ [0.8, -0.4, 0.1] + rng.normal(0, 0.7, people)[who] + rng.normal(-0.5, 1, 200)[what]
    target = "a ~ normal(0, 2)\nb ~ normal(0, 1, shape=3)\ns ~ half_normal(1, shape=2)\nu ~ normal(0, s[0], shape=P)\n"
    target += "v ~ normal(0, s[1], shape=200)\ny ~ bernoulli_logit(a + X @ b + u[who - 1] + v[what - 1])"
    data = {"X": design, "who": who + 1, "what": what + 1, "y": rng.binomial(1, expit(eta)), "N": rows, "P": people}
    return Case(target, data, "a b s u v", is_for_stanli=False)


@large
def test_items(rng: Generator) -> Case:
    """The size and form of posteriordb's hier_2pl."""
    xi, (who, what) = rng.normal(0, [0.4, 1], (32, 2)), np.indices((600, 32)).reshape(2, -1)
    y = rng.binomial(1, expit(np.exp(xi[what, 0]) * (rng.normal(size=600)[who] - xi[what, 1])))
    target = "theta ~ normal(0, 1, shape=600)\nm ~ normal(0, [1, 5])\ns ~ exponential(0.1, shape=2)\nR ~ lkj(2, 4)\n"
    target += "xi ~ mvnormal(m, diag(s) @ R @ diag(s), shape=(32, 2))\n"
    target += "y ~ bernoulli_logit(exp(xi[what - 1, 0]) * (theta[who - 1] - xi[what - 1, 1]))"
    return Case(target, {"who": who + 1, "what": what + 1, "y": y, "N": len(y)}, "theta m s xi")


@large
def captures(rng: Generator) -> Case:
    """The size and form of posteriordb's Mth model: a closed population, padded with animals that were never seen."""
    y = rng.binomial(1, expit(rng.normal(-0.7, 0.4, 5) + rng.normal(size=(100, 1))))
    y = np.pad(y, ((0, 287), (0, 0)))
    target = "w ~ uniform(0, 1)\np ~ uniform(0, 1, shape=5)\ns ~ uniform(0, 5)\nu ~ normal(0, s, shape=N)\n"
    target += "_there = log(w) + sum(logpdf(bernoulli_logit(logit(p) + u[:, None]), y), axis=1)\n"
    target += "logp += where(sum(y, axis=1) > 0, _there, logaddexp(_there, log1p(-w)))"
    return Case(target, {"y": y, "N": 387}, "w p s")


@with_ode
def predator_prey(rng: Generator) -> Case:
    """Lotka and Volterra's equations, with the sizes and priors of Carpenter's (2018) study of lynx and hares."""
    times = np.arange(1.0, 21)
    path = solve_ivp(
        lambda _, z: [(0.55 - 0.028 * z[1]) * z[0], (0.024 * z[0] - 0.8) * z[1]],
        (0, 20),
        [34, 6],
        t_eval=times,
        rtol=1e-9,
    ).y.T
    data = {"times": times, "y0": rng.lognormal(np.log([34, 6]), 0.25), "y": rng.lognormal(np.log(path), 0.25), "N": 20}
    target = """
rates(t, z, k) = [(k[0] - k[1] * z[1]) * z[0], (k[3] * z[0] - k[2]) * z[1]]
k ~ normal([1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
z0 ~ lognormal(log(10), 1, shape=2)
s ~ lognormal(-1, 1, shape=2)
y0 ~ lognormal(log(z0), s)
y ~ lognormal(log(ode(rates, z0, times, k)), s)
"""
    return Case(target, data, "k z0 s", "low_rank")


@with_ode
def pharmacokinetic(rng: Generator) -> Case:
    """A dose is absorbed from the gut, spreads over two compartments, and is cleared at a rate that saturates."""
    times = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 30, 36, 48])

    def rates(_: float, a: np.ndarray) -> list[float]:
        cleared, exchanged = 8 * a[1] / (2 * 10 + a[1]), 0.3 * a[1] - 0.15 * a[2]
        return [-1.2 * a[0], 1.2 * a[0] - cleared - exchanged, exchanged]

    amounts = solve_ivp(rates, (0, 48), [100, 0, 0], t_eval=times, rtol=1e-9, atol=1e-9).y[1]
    target = """
exchanged(a) = k12 * a[1] - k21 * a[2]
rates(t, a) = [-ka * a[0], ka * a[0] - top * a[1] / (half * v + a[1]) - exchanged(a), exchanged(a)]
ka ~ lognormal(0, 0.5)
top ~ lognormal(log(10), 0.5)
half ~ lognormal(log(2), 0.5)
v ~ lognormal(log(10), 0.5)
k12 ~ lognormal(log(0.25), 0.5)
k21 ~ lognormal(log(0.2), 0.5)
s ~ half_normal(0.5)
y ~ lognormal(log(ode(rates, [100, 0, 0], times)[:, 1] / v), s)
"""
    data = {"times": times, "y": rng.lognormal(np.log(amounts / 10), 0.1), "N": len(times)}
    return Case(target, data, "ka top half v k12 k21 s", "low_rank")
