"""Time `mhcli diagnose` against loading the same file and calling `arviz.summary`, as whole processes.

Run it as `python benchmarks/diagnose.py`. It needs ArviZ, which the `dev` extra installs.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from mhcli.draws import Draws, write_draws

SHAPES = ((8, 2_000, 1_000), (16, 200_000, 2))
AUTOCORRELATION = 0.8
ARVIZ = """
import sys, arviz, numpy
with numpy.load(sys.argv[1]) as file:
    print(arviz.summary({"x": file["x"]}))
"""


def write_run(path: Path, shape: tuple[int, int, int]) -> None:
    """Stationary autoregressive chains, about as correlated as a tuned random walk."""
    noise = np.random.default_rng(1).standard_normal(shape)
    noise[:, 1:] *= np.sqrt(1 - AUTOCORRELATION**2)
    write_draws(Draws({"x": lfilter([1], [1, -AUTOCORRELATION], noise, axis=1)}), path)


def seconds(command: Sequence[str | Path]) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def main(repeats: int = 3) -> None:
    print(f"{'chains x draws x variables':28}{'mhcli':>9}{'ArviZ':>9}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.npz"
        commands = ([sys.executable, "-m", "mhcli", "diagnose", path], [sys.executable, "-c", ARVIZ, path])
        for shape in SHAPES:
            write_run(path, shape)
            # Taking turns lets other load on the machine fall on both alike.
            ours, theirs = np.min([[seconds(command) for command in commands] for _ in range(repeats)], axis=0)
            size = " x ".join(f"{length:,}" for length in shape)
            print(f"{size:28}{ours:7.2f} s{theirs:7.2f} s{theirs / ours:8.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each; the fastest counts")
    main(parser.parse_args().repeats)
