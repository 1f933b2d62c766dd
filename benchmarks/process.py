"""Time whole processes from a cold start."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))

Command = Sequence[str | Path]

# A child's peak RSS starts from its parent's, so a small go-between has to start the process that is measured.
PEAK_MEMORY_PROBE = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[2:])
with open(sys.argv[1], "w") as file:
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=file)
sys.exit(status)
"""


class RunFailed(Exception):
    """A timed process did not do its job."""


def time_processes(commands: Sequence[Command], environment: Mapping[str, str] | None = None) -> float:
    """Seconds until the last of these processes ends. They run at once, each with empty compile caches."""
    with ExitStack() as stack:
        running = []
        began = time.perf_counter()
        for command in commands:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            log = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
            variables = {**os.environ, **empty_caches(cache), **(environment or {})}
            process = subprocess.Popen(
                command, cwd=ROOT, env=variables, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
            stack.callback(process.kill)
            running.append((process, log))
        for process, log in running:
            if process.wait() != 0:
                log.seek(0)
                print(log.read().strip()[-2000:], file=sys.stderr)
                raise RunFailed(f"exit status {process.returncode}")
        return time.perf_counter() - began


def time_and_peak_megabytes(command: Command) -> tuple[float, float]:
    with tempfile.NamedTemporaryFile("r") as answer:
        seconds = time_processes([[sys.executable, "-S", "-c", PEAK_MEMORY_PROBE, answer.name, *command]])
        return seconds, int(answer.read()) * (1 if sys.platform == "darwin" else 1024) / 1e6


def empty_caches(folder: str) -> dict[str, str]:
    return {
        "XDG_CACHE_HOME": folder,
        "NUMBA_CACHE_DIR": folder,
        "PYTENSOR_FLAGS": f"base_compiledir={folder}",
        "JAX_ENABLE_COMPILATION_CACHE": "false",
    }
