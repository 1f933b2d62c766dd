"""Write ar2.csv, normal_sample.csv, regime.csv and decay.csv beside this file."""

from pathlib import Path

import numpy as np


def write(name: str, **columns: np.ndarray) -> None:
    table = np.column_stack(list(columns.values()))
    np.savetxt(Path(__file__).with_name(name), table, "%.6g", ",", header=",".join(columns), comments="")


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


if __name__ == "__main__":
    write("ar2.csv", y=ar2(np.random.default_rng(1995)))
    write("normal_sample.csv", y=normal_sample(np.random.default_rng(11)))
    write("regime.csv", y=np.random.default_rng(3).normal(1, 1, 32))
    # The solution of dc/dt = -0.8 c**2 from c = 2, measured with an error of 0.05.
    time = np.arange(1, 13) / 2
    write("decay.csv", time=time, measured=2 / (1 + 1.6 * time) + np.random.default_rng(7).normal(0, 0.05, len(time)))
