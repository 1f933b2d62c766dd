"""JAGS as a peer in the contests."""

from pathlib import Path

import numpy as np

from benchmarks.jags_script import Script, read_elements
from benchmarks.models import MODELS
from benchmarks.peers.job import Job
from benchmarks.peers.posteriors import Columns
from benchmarks.process import Command

BUGS_MODELS = Path(__file__).parent / "peers" / "jags"
STARTS = {"volatility": {"b": np.array([0, 0.9]), "precision": np.array([20.0])}}


def r_dump(values: Columns) -> str:
    return "".join(f'"{name}" <- c({", ".join(map(str, array.tolist()))})\n' for name, array in values.items())


def jags_command(job: Job) -> Command:
    stem, settings = job.output_file, job.settings
    (data := Path(f"{stem}.data")).write_text(r_dump(job.data()))
    (start := Path(f"{stem}.start")).write_text(r_dump(STARTS.get(job.model, {})))
    starts, modules = [start] * (job.model in STARTS), ["glm"] * (settings.method == "glm")
    model, monitors = BUGS_MODELS / f"{job.model}.bug", MODELS[job.model].of_interest
    return Script(model, [data], starts, monitors, settings.burn_in, settings.draws, modules).command(stem, job.seed)


def read_coda(job: Job) -> Columns:
    """Each variable as (1, draws, elements)."""
    elements: dict[str, list[np.ndarray]] = {}
    for label, values in read_elements(job.output_file).items():
        elements.setdefault(label.partition("[")[0], []).append(values)
    return {name: np.stack(columns, axis=-1)[None] for name, columns in elements.items()}
