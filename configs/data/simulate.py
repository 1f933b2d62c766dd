"""Write the files that README.md credits to this script, beside it."""

from pathlib import Path

import numpy as np
from scipy import integrate


def write(name: str, **columns: np.ndarray) -> None:
    cells = [column if column.dtype.kind == "U" else np.char.mod("%.6g", column) for column in columns.values()]
    np.savetxt(Path(__file__).with_name(name), np.column_stack(cells), "%s", ",", header=",".join(columns), comments="")


def ar2(generator: np.random.Generator) -> np.ndarray:
    """100 values of y[t] = y[t - 1] - 0.5 y[t - 2] + noise, after 500 that let it forget its start."""
    y = generator.standard_normal(600)
    for t in range(2, len(y)):
        y[t] += y[t - 1] - 0.5 * y[t - 2]
    return y[500:]


def normal_sample(generator: np.random.Generator) -> np.ndarray:
    """20 standard normal values, shifted to the mean of QuantEcon's sample: nothing else affects the posterior."""
    y = generator.standard_normal(20)
    return y - y.mean() + 3.0187


def survival(generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Weibull lifetimes of 150 patients, each of whom is followed for 12 to 48 months."""
    treated, age = np.arange(150) % 2, generator.integers(40, 81, 150)
    lifetime = np.exp(3 + 0.5 * treated - 0.2 * (age - 60) / 10) * generator.weibull(1.5, 150)
    followed = generator.uniform(12, 48, 150)
    months = np.minimum(lifetime, followed).round(2)
    return {"treated": treated, "age": age, "months": months, "died": lifetime <= followed}


def ratings(generator: np.random.Generator) -> dict[str, np.ndarray]:
    """200 ratings, each the interval between cutpoints in which a logistic variable falls."""
    wait, member = generator.integers(0, 31, 200), generator.integers(0, 2, 200)
    grade = np.searchsorted([-2.5, -1, 1], generator.logistic(-0.08 * wait + 0.8 * member))
    return {"wait": wait, "member": member, "rating": np.array(["poor", "fair", "good", "excellent"])[grade]}


def grid_borders(side: int) -> dict[str, np.ndarray]:
    """The pairs of cells that share an edge in a square grid, which is numbered by rows from 0."""
    cells = np.arange(side**2).reshape(side, side)
    return {"area1": np.append(cells[:, :-1], cells[:-1]), "area2": np.append(cells[:, 1:], cells[1:])}


def areas(generator: np.random.Generator, area1: np.ndarray, area2: np.ndarray) -> dict[str, np.ndarray]:
    """Counts whose log relative risk has a BYM2 effect, of sd 0.5 and with 0.7 of its variance spatial."""
    size = area2.max() + 1
    incidence = np.eye(size)[area1] - np.eye(size)[area2]
    root = np.linalg.pinv(incidence, 1e-10)
    field = root @ generator.standard_normal(len(area1)) / np.exp(np.log((root**2).sum(axis=1)).mean() / 2)
    effect = 0.5 * (np.sqrt(0.7) * field + np.sqrt(0.3) * generator.standard_normal(size))
    expected, exposure = generator.uniform(5, 30, size).round(1), generator.standard_normal(size).round(2)
    cases = generator.poisson(expected * np.exp(0.3 * exposure + effect))
    return {"area": np.arange(size), "expected": expected, "exposure": exposure, "cases": cases}


def populations(generator: np.random.Generator) -> dict[str, np.ndarray]:
    """20 years of the Lotka-Volterra equations from 30 prey and 4 predators, with a lognormal error of 0.15."""

    def rates(_: float, z: np.ndarray) -> list[float]:
        return [(0.55 - 0.028 * z[1]) * z[0], (0.024 * z[0] - 0.8) * z[1]]

    year = np.arange(1, 21)
    path = integrate.solve_ivp(rates, (0, 20), [30, 4], "DOP853", year, rtol=1e-10, atol=1e-10).y
    prey, predators = generator.lognormal(np.log(path), 0.15).round(1)
    return {"year": year, "prey": prey, "predators": predators}


if __name__ == "__main__":
    write("ar2.csv", y=ar2(np.random.default_rng(1995)))
    write("normal_sample.csv", y=normal_sample(np.random.default_rng(11)))
    write("regime.csv", y=np.random.default_rng(3).normal(1, 1, 32))
    # The solution of dc/dt = -0.8 c**2 from c = 2, measured with an error of 0.05.
    time = np.arange(1, 13) / 2
    write("decay.csv", time=time, measured=2 / (1 + 1.6 * time) + np.random.default_rng(7).normal(0, 0.05, len(time)))
    write("survival.csv", **survival(np.random.default_rng(8)))
    write("ratings.csv", **ratings(np.random.default_rng(2)))
    borders = grid_borders(6)
    write("borders.csv", **borders)
    write("areas.csv", **areas(np.random.default_rng(4), **borders))
    write("populations.csv", **populations(np.random.default_rng(5)))
