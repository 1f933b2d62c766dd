"""Hard models of many families with no sampler settings, each held to the values that its data were simulated from."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.league_models import FAMILIES, Simulated
from benchmarks.options import Options
from benchmarks.report import figure, print_table, progress

# In posterior standard deviations.
FURTHEST = 4.5
BASELINE = "growth"


def play(name: str, model: Simulated, options: Options, folder: Path) -> tuple[float, float, str]:
    """The seconds, the least bulk or tail ESS, and what is wrong."""
    np.savez(folder / f"{name}.npz", **model.data)
    spec = {"data": f"{name}.npz", "target": model.target.strip(), "seed": options.seed}
    (folder / "spec.json").write_text(json.dumps(spec))
    command = [options.mhcli, "run", folder / "spec.json", "-o", folder / "draws.npz", "--format", "json"]
    began = time.perf_counter()
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - began
    if not run.stdout:
        return seconds, 0, run.stderr.strip().splitlines()[0]
    summary = json.loads(run.stdout)
    variables, faults = summary["variables"], sorted({each["code"] for each in summary["problems"]})
    for key, value in model.truth.items():
        if abs(variables[key]["mean"] - value) > FURTHEST * variables[key]["sd"]:
            faults.append(f"{key} is far from {value}")
    return (
        seconds,
        min(row[key] for row in variables.values() for key in ("ess_bulk", "ess_tail") if row[key]),
        ", ".join(faults),
    )


def run(options: Options) -> bool:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, simulate in FAMILIES.items():
            if name == BASELINE or options.wants_model(name):
                progress(f"league: {name}")
                results[name] = play(name, simulate(np.random.default_rng(options.seed)), options, Path(folder))
    rows = [
        [name, figure(seconds), figure(seconds / results[BASELINE][0]), figure(ess), faults]
        for name, (seconds, ess, faults) in results.items()
    ]
    print_table("league", ["model", "seconds", f"÷ {BASELINE}", "least ESS", "faults"], rows)
    return not any(faults for _, _, faults in results.values())
