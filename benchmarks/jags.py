"""Drive JAGS by its command line: scripts in, CODA files out."""

from pathlib import Path

import numpy as np

from benchmarks.models import MODELS
from benchmarks.peers.job import Job
from benchmarks.peers.posteriors import Columns
from benchmarks.process import Command, RunFailed

BUGS_MODELS = Path(__file__).parent / "peers" / "jags"
STARTS = {"volatility": {"b": np.array([0, 0.9]), "precision": np.array([20.0])}}


def r_dump(values: Columns) -> str:
    return "".join(f'"{name}" <- c({", ".join(map(str, array.tolist()))})\n' for name, array in values.items())


def jags_command(job: Job) -> Command:
    stem, settings = job.output_file, job.settings
    generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {job.seed}\n'
    Path(f"{stem}.data").write_text(r_dump(job.data()))
    Path(f"{stem}.start").write_text(generator + r_dump(STARTS.get(job.model, {})))
    script = [
        *(["load glm"] if settings.method == "glm" else []),
        f'model in "{BUGS_MODELS / job.model}.bug"',
        f'data in "{stem}.data"',
        "compile, nchains(1)",
        f'parameters in "{stem}.start"',
        "initialize",
        f"update {settings.burn_in}",
        *(f"monitor {name}" for name in MODELS[job.model].of_interest),
        f"update {settings.draws}",
        f'coda *, stem("{stem}")',
        "exit\n",
    ]
    Path(f"{stem}.script").write_text("\n".join(script))
    return ["jags", f"{stem}.script"]


def read_coda(job: Job) -> Columns:
    """Each variable as (1, draws, elements)."""
    index = Path(f"{job.output_file}index.txt")
    if not index.exists():
        raise RunFailed("JAGS wrote no draws")
    values = np.loadtxt(f"{job.output_file}chain1.txt", usecols=1)
    elements: dict[str, list[np.ndarray]] = {}
    for label, first, last in map(str.split, index.read_text().splitlines()):
        elements.setdefault(label.partition("[")[0], []).append(values[int(first) - 1 : int(last)])
    return {name: np.stack(columns, axis=-1)[None] for name, columns in elements.items()}
