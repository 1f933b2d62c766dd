"""A small run with its summary, against the imports that any such tool pays for."""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.default_models import slopes
from benchmarks.defaults import default_run
from benchmarks.mhcli_command import mhcli_run
from benchmarks.models import DEFAULT_DATA, MODELS, write_data
from benchmarks.options import Options
from benchmarks.process import time_processes
from benchmarks.report import figure, print_table

IMPORTS = "import numpy, pydantic, typer, yaml, rich.table"
REPEATS = 11


def run(options: Options) -> bool:
    data = str(options.data_files.get("challenger", DEFAULT_DATA / MODELS["challenger"].file_name))
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "draws.npz"
        commands = {f'`python -c "{IMPORTS}"`': [sys.executable, "-c", IMPORTS]} | {
            f"Challenger, `{kind}`, 2,000 draws and summary": mhcli_run(
                options, "challenger", output, data=data, proposal=kind, draws=2000
            )
            for kind in ("random_walk", "auto")
        }
        case = slopes(np.random.default_rng(options.seed))
        growth = default_run(case, write_data(case.data, Path(folder) / "data.json"), options, output)
        commands["growth curves of 30 animals, `auto` and summary"] = growth
        # Interleaved, so that a change in the machine's load falls on all alike.
        rounds = [[time_processes([command]) for command in commands.values()] for _ in range(REPEATS)]
    times = list(zip(*rounds, strict=True))
    baseline = statistics.median(times[0])
    rows = [
        [label, *map(figure, (statistics.median(each), min(each), max(each), statistics.median(each) / baseline))]
        for label, each in zip(commands, times, strict=True)
    ]
    print_table("startup", ("process", f"median seconds of {REPEATS}", "fastest", "slowest", "÷ imports"), rows)
    return True
