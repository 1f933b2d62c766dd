"""The league's models, written the natural way, each with a simulation of its data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit


@dataclass(frozen=True)
class Simulated:
    target: str
    data: dict[str, Any]
    truth: dict[str, float]


FAMILIES: dict[str, Callable[[Generator], Simulated]] = {}


def family(simulate: Callable[[Generator], Simulated]) -> Callable[[Generator], Simulated]:
    FAMILIES[simulate.__name__] = simulate
    return simulate


@family
def growth(rng: Generator) -> Simulated:
    """An easy one, by which the others are timed."""
    x = np.arange(-14.0, 15, 7)
    y = rng.normal(240, 14, (30, 1)) + rng.normal(6, 0.5, (30, 1)) * x + rng.normal(0, 6, (30, 5))
    target = """
m ~ normal(0, 1000, shape=2)
s ~ half_normal(50, shape=3)
a ~ normal(m[0], s[0], shape=30)
b ~ normal(m[1], s[1], shape=30)
y ~ normal(a[:, None] + b[:, None] * x, s[2])"""
    return Simulated(target, {"x": x, "y": y}, {"m[1]": 6, "s[2]": 6})


@family
def capture_histories(rng: Generator) -> Simulated:
    y = np.cumprod(rng.random((300, 8)) < 0.75, axis=1) * (rng.random((300, 8)) < 0.4)
    target = """
phi ~ beta(1, 1)
p ~ beta(1, 1)
_z[i, 0] = 1 for i in range(300)
_z[i, t] ~ bernoulli(phi * _z[i, t - 1]) for i in range(300) for t in range(1, 9)
y ~ bernoulli(p * _z[:, 1:])"""
    return Simulated(target, {"y": y}, {"phi": 0.75, "p": 0.4})


@family
def n_mixture(rng: Generator) -> Simulated:
    x = rng.normal(size=120)
    y = rng.binomial(rng.poisson(np.exp(1.2 + 0.5 * x))[:, None], 0.45, (120, 3))
    target = """
b ~ normal(0, 3, shape=2)
p ~ beta(1, 1)
N ~ poisson(exp(b[0] + b[1] * x))
y ~ binomial(N[:, None], p)"""
    return Simulated(target, {"x": x, "y": y}, {"b[1]": 0.5, "p": 0.45})


@family
def hidden_markov(rng: Generator) -> Simulated:
    states = np.cumsum(rng.random(400) < 0.1) % 2
    target = """
P ~ dirichlet([1, 1], shape=(2, 2))
m ~ normal(0, 5, shape=2)
require m[0] < m[1]
s ~ half_normal(2)
z[0] ~ categorical([1, 1])
z[t] ~ categorical(P[z[t - 1], :]) for t in range(1, 400)
y ~ normal(m[z], s)"""
    return Simulated(target, {"y": rng.normal(1.5 * states, 1)}, {"m[1]": 1.5, "s": 1})


@family
def horseshoe(rng: Generator) -> Simulated:
    design = rng.normal(size=(80, 300))
    target = """
tau ~ half_cauchy(0.01)
_local ~ half_cauchy(1, shape=300)
b ~ normal(0, tau * _local)
s ~ half_normal(2)
y ~ normal(X @ b, s)"""
    y = rng.normal(design[:, :3] @ [2, -1, 0.5], 1)
    return Simulated(target, {"X": design, "y": y}, {"b[0]": 2, "s": 1})


@family
def crossed_effects(rng: Generator) -> Simulated:
    age, region, state = (rng.integers(count, size=5000) for count in (4, 5, 50))
    eta = 0.3 + rng.normal(0, 0.3, 4)[age] + rng.normal(0, 0.3, 5)[region] + rng.normal(0, 0.4, 50)[state]
    target = """
m ~ normal(0, 10)
s ~ half_normal(5, shape=3)
a ~ normal(0, s[0], shape=4)
b ~ normal(0, s[1], shape=5)
c ~ normal(0, s[2], shape=50)
y ~ bernoulli_logit(m + a[age] + b[region] + c[state])"""
    return Simulated(
        target, {"age": age, "region": region, "state": state, "y": rng.binomial(1, expit(eta))}, {"s[2]": 0.4}
    )


@family
def item_response(rng: Generator) -> Simulated:
    slopes, ability = rng.lognormal(0, 0.3, 15), rng.normal(size=(300, 1))
    target = """
s ~ half_normal(2, shape=2)
theta ~ normal(0, 1, shape=300)
a ~ lognormal(0, s[0], shape=15)
b ~ normal(0, s[1], shape=15)
y ~ bernoulli_logit(a * (theta[:, None] - b))"""
    return Simulated(target, {"y": rng.binomial(1, expit(slopes * (ability - rng.normal(size=15))))}, {"s[1]": 1})


@family
def spatial_field(rng: Generator) -> Simulated:
    line = np.eye(14, k=1) + np.eye(14, k=-1)
    neighbours = np.kron(line, np.eye(14)) + np.kron(np.eye(14), line)
    counts = np.diag(neighbours.sum(axis=1))
    field = rng.multivariate_normal(np.zeros(196), np.linalg.inv(2 * (counts - 0.9 * neighbours)))
    target = """
m ~ normal(0, 10)
tau ~ gamma(1, 0.1)
rho ~ uniform(0, 1)
u ~ mvnormal(0, precision=tau * (D - rho * W))
y ~ poisson_log(m + u)"""
    return Simulated(target, {"W": neighbours, "D": counts, "y": rng.poisson(np.exp(2 + field))}, {"m": 2, "tau": 2})


@family
def basis_process(rng: Generator) -> Simulated:
    x, frequencies = np.linspace(-1, 1, 150), np.arange(1, 31) * np.pi / 3
    target = """
size ~ half_normal(2)
length ~ inv_gamma(2, 0.5)
z ~ normal(0, 1, shape=30)
s ~ half_normal(1)
y ~ normal(B @ (size * sqrt(length) * exp(-(length * w)**2 / 4) * z), s)"""
    data = {"B": np.sin(np.outer(x + 1.5, frequencies)), "w": frequencies, "y": rng.normal(np.sin(5 * x), 0.2)}
    return Simulated(target, data, {"s": 0.2})


@family
def seasonal_series(rng: Generator) -> Simulated:
    y = 50 + np.cumsum(rng.normal(0, 0.1, 120)) + np.resize([1, -0.5, 0.2, -0.7], 120) + rng.normal(0, 0.3, 120)
    target = """
s ~ half_normal(1, shape=3)
require s[:-1] < s[1:]
level[0] ~ flat()
level[t] ~ normal(level[t - 1], s[1]) for t in range(1, 120)
require abs(level - mean(y)) < 5 * std(y)
season[:3] ~ flat()
season[t] ~ normal(-sum(season[t - 3:t]), s[0]) for t in range(3, 120)
y ~ normal(level + season, s[2])"""
    return Simulated(target, {"y": y}, {"s[1]": 0.1, "s[2]": 0.3})


@family
def growth_curves(rng: Generator) -> Simulated:
    t, theta = np.linspace(100, 1600, 8), rng.normal([5.2, 2, -5.9], 0.15, (6, 3))
    y = np.exp(theta[:, :1]) / (1 + np.exp(theta[:, 1:2] - np.exp(theta[:, 2:]) * t)) + rng.normal(0, 5, (6, 8))
    target = """
m ~ normal(0, 10, shape=3)
spread ~ half_normal(0.5, shape=3)
theta ~ normal(m, spread, shape=(6, 3))
s ~ half_normal(20)
y ~ normal(exp(theta[:, :1]) / (1 + exp(theta[:, 1:2] - exp(theta[:, 2:]) * t)), s)"""
    return Simulated(target, {"t": t, "y": y}, {"m[2]": -5.9, "s": 5})


@family
def curved_ridge(rng: Generator) -> Simulated:
    t = np.linspace(0.2, 6, 25)
    target = """
a ~ half_normal(3, shape=2)
k ~ half_normal(2, shape=2)
require k[0] < k[1]
s ~ half_normal(1)
y ~ normal(a[0] * exp(-k[0] * t) + a[1] * exp(-k[1] * t), s)"""
    return Simulated(target, {"t": t, "y": rng.normal(np.exp(-0.4 * t) + 2 * np.exp(-t), 0.03)}, {"s": 0.03})


@family
def two_modes(rng: Generator) -> Simulated:
    x = rng.uniform(-1, 1, 40)
    target = """
b ~ normal(0.3, 1, shape=2)
s ~ half_normal(1)
y ~ normal((b[0] + b[1] * x)**2, s)"""
    return Simulated(target, {"x": x, "y": rng.normal((1 + 0.5 * x) ** 2, 0.05)}, {"s": 0.05})
