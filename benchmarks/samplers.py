"""Run mhcli or a peer on one model, and read back its draws."""

import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jags import jags_command, read_coda
from benchmarks.mhcli_command import mhcli_run
from benchmarks.models import MODELS
from benchmarks.options import Options
from benchmarks.peers.job import SAMPLING_SECONDS, Job, Settings
from benchmarks.peers.posteriors import Columns
from benchmarks.process import CORES, ROOT, Command, time_processes

PEERS = ("jags", "nutpie", "blackjax", "emcee", "pymc", "cobaya")
THREADED_PEERS = {"nutpie"}  # the others get one process a core
PEERS_VENV_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
PEER_PYTHON = PEERS_VENV_PYTHON if PEERS_VENV_PYTHON.exists() else Path(sys.executable)

# Every core is already busy with a chain, so thread pools would only fight.
NO_THREAD_POOLS = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Inputs:
    model: str
    data_file: Path
    moments_file: Path | None


@dataclass(frozen=True)
class Run:
    variables: Columns
    seconds: float
    sampling_seconds: float  # without imports and compilation, where those can be told apart


@cache
def peer_version(peer: str) -> str | None:
    """None where the peer is not installed."""
    lookup = f"from importlib.metadata import version; print(version({peer!r}))"
    command = ["jags"] if peer == "jags" else [str(PEER_PYTHON), "-c", lookup]
    if not shutil.which(command[0]):
        return None
    answer = subprocess.run(command, input="exit\n", capture_output=True, text=True, check=False)
    version = re.search(r"\d+\.\d+\S*", answer.stdout)
    return version[0] if version else None


def run_mhcli(inputs: Inputs, keys: dict[str, Any], options: Options, folder: Path) -> Run:
    output = folder / "draws.npz"
    keys = keys | {"data": str(inputs.data_file), "draws": options.scaled(keys["draws"])}
    seconds = time_processes([mhcli_run(options, inputs.model, output, "--no-summary", **keys)])
    with np.load(output) as stored:
        return Run({name: stored[name] for name in MODELS[inputs.model].of_interest}, seconds, seconds)


def run_peer(peer: str, inputs: Inputs, settings: Settings, options: Options, folder: Path) -> Run:
    settings = replace(settings, draws=options.scaled(settings.draws))
    moments_file = inputs.moments_file and str(inputs.moments_file)

    def job(number: int, settings: Settings) -> Job:
        seed, output = 1000 * options.seed + number, str(folder / f"{number}.npz")
        return Job(inputs.model, settings, seed, str(inputs.data_file), moments_file, output)

    if peer in THREADED_PEERS:
        jobs = [job(0, replace(settings, chains=settings.chains * len(CORES)))]
        commands = [peer_command(peer, jobs[0])]
    else:
        jobs = [job(number, settings) for number in range(len(CORES))]
        commands = [pinned(peer_command(peer, each), core) for each, core in zip(jobs, CORES, strict=True)]
    seconds = time_processes(commands, NO_THREAD_POOLS)
    parts = [read_coda(each) if peer == "jags" else dict(np.load(each.output_file)) for each in jobs]
    variables = {name: join_chains([part[name] for part in parts]) for name in MODELS[inputs.model].of_interest}
    return Run(variables, seconds, max(float(part.get(SAMPLING_SECONDS, seconds)) for part in parts))


def peer_command(peer: str, job: Job) -> Command:
    if peer == "jags":
        return jags_command(job)
    job_file = Path(job.output_file).with_suffix(".json")
    job.write(job_file)
    return [PEER_PYTHON, "-m", f"benchmarks.peers.run_{peer}", job_file]


def pinned(command: Command, core: int) -> Command:
    """XLA sizes its thread pool by the cores it may use, so pinning keeps its processes out of each other's way."""
    return ["taskset", "-c", str(core), *command] if shutil.which("taskset") else command


def join_chains(parts: list[np.ndarray]) -> np.ndarray:
    """Cut to the shortest, since Cobaya stops at a count of accepted moves."""
    length = min(part.shape[1] for part in parts)
    return np.concatenate([part[:, :length] for part in parts])
