"""Specs and processes for the tests of runs."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import yaml

import mhcli
from mhcli.running.listener import Listener
from tests.system.processes import start

HIERARCHY = {
    "data": {"y": [28.0, 8, -3, 7], "s": [15.0, 10, 16, 11]},
    "target": [
        "mu ~ normal(0, 5)",
        "tau ~ half_normal(5)",
        "theta ~ normal(mu, tau, shape=4)",
        "k ~ poisson(3)",
        "y ~ normal(theta + k, s)",
    ],
    "blocks": [{"update": "k", "proposal": "random_walk"}],
    "proposal": "random_walk",
    "chains": 5,
    "burn_in": 600,
    "draws": 300,
    "thin": 3,
    "seed": 11,
}
NORMAL = {"target": "x ~ normal(0, 1)", "proposal": "random_walk", "burn_in": 200, "draws": 200, "seed": 3}

# The command line, but with a checkpoint after every tiny chunk and a buffer of a few draws. It says when it has begun.
_EAGER = """
import sys
from mhcli.cli import main, run_view
from mhcli.running import checkpoints, pacing, store
checkpoints.INTERVAL_SECONDS, checkpoints.TIME_SHARE, pacing.CHUNK_SECONDS = 0.005, 1, 0.002
store.BUFFER_BYTES = 20_000
stages = set()
def progress(self, stage, done, total):
    if stage not in stages:
        stages.add(stage)
        print(stage, flush=True)
run_view.RunView.progress = progress
main.main()
"""


def write_spec(folder: Path, spec: dict, **keys) -> str:
    (folder / "spec.yaml").write_text(yaml.safe_dump(spec | keys))
    return str(folder / "spec.yaml")


def eager_run(*arguments, **options) -> subprocess.Popen:
    command = [sys.executable, "-c", _EAGER, "run", *map(str, arguments), "--no-summary", "--threads", "1"]
    return start(command, encoding="utf-8", **options)


def assert_same(these: mhcli.Draws, those: mhcli.Draws) -> None:
    for mine, theirs in ((these.variables, those.variables), (these.stats, those.stats)):
        assert list(mine) == list(theirs)
        for name in mine:
            np.testing.assert_array_equal(mine[name], theirs[name], strict=True)


class StopAt(Listener):
    """Presses Ctrl-C at the first report from a stage that has got so far."""

    def __init__(self, stage: str, done: int) -> None:
        self.stage, self.done = stage, done

    def progress(self, stage, done, total):
        if stage == self.stage and done >= self.done:
            raise KeyboardInterrupt


def run_until_stopped(spec: dict, output: Path, stage: str, done: int) -> None:
    from mhcli.running.job import Job, destination_of, run_job
    from mhcli.spec import load_spec

    job = Job(load_spec(spec), str(output), resume=True)
    try:
        run_job(job, destination_of(job), StopAt(stage, done))
    except KeyboardInterrupt:
        return
    raise AssertionError("the run finished before it could be stopped")
