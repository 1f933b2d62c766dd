"""What a peer's process is told, and how it hands back its draws."""

import json
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benchmarks.peers.posteriors import POSTERIORS, Columns, Posterior

SAMPLING_SECONDS = "_sampling_seconds"

# Called once compiled; returns the coordinates, shaped (chains, draws, at least `Posterior.reported`).
Sampler = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Settings:
    """One sampler's settings for one model. `chains` counts those of one process."""

    method: str
    chains: int
    burn_in: int
    draws: int
    scale: float | None = None
    leapfrog_steps: int | None = None


@dataclass(frozen=True)
class Job:
    model: str
    settings: Settings
    seed: int
    data_file: str
    moments_file: str | None
    output_file: str

    def write(self, path: Path) -> None:
        path.write_text(json.dumps(asdict(self)))

    @staticmethod
    def read(path: Path) -> "Job":
        fields = json.loads(path.read_text())
        return Job(**fields | {"settings": Settings(**fields["settings"])})

    def data(self) -> Columns:
        return {name: np.array(values) for name, values in json.loads(Path(self.data_file).read_text()).items()}

    def posterior(self) -> Posterior:
        posterior = POSTERIORS[self.model](self.data())
        return posterior.whitened(**np.load(self.moments_file)) if self.moments_file else posterior


def starting_points(job: Job, posterior: Posterior) -> np.ndarray:
    return np.random.default_rng(job.seed).normal(posterior.start, 0.1, (job.settings.chains, posterior.start.size))


def walk_scale(dimensions: int) -> float:
    """The best step size for moving this many whitened coordinates at once."""
    return 2.38 / dimensions**0.5


def serve(prepare: Callable[[Job, Posterior], Sampler]) -> None:
    """Run the job named on the command line, timing the sampling apart from imports and compilation."""
    job = Job.read(Path(sys.argv[1]))
    posterior = job.posterior()
    sample = prepare(job, posterior)
    began = time.perf_counter()
    coordinates = sample()
    seconds = time.perf_counter() - began
    np.savez(job.output_file, **posterior.report(coordinates), **{SAMPLING_SECONDS: seconds})
