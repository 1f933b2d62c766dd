"""Write pumps.csv: failure counts of ten pumps, simulated from a gamma-Poisson hierarchy."""

from pathlib import Path

import numpy as np

SEED = 1987
PUMPS = 10


def main() -> None:
    rng = np.random.default_rng(SEED)
    time = np.exp(rng.uniform(np.log(1), np.log(130), PUMPS)).round(2)
    rate = rng.gamma(shape=1.8, scale=1 / 2.5, size=PUMPS)
    rows = [f"{count},{hours:.2f}" for count, hours in zip(rng.poisson(rate * time), time, strict=True)]
    Path(__file__).with_name("pumps.csv").write_text("\n".join(["failures,time", *rows, ""]))


if __name__ == "__main__":
    main()
