"""Markdown for standard output, and progress for standard error."""

import os
import platform
import re
import sys
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path

from benchmarks.process import CORES


def progress(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> None:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *rows)]
    bullets = "".join(f"\n- {note}" for note in notes)
    print(f"\n## {title}\n", *lines, *([bullets] if bullets else []), sep="\n", flush=True)


def processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    text = cpuinfo.read_text() if cpuinfo.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = next((flag for flag in ("avx512f", "avx2", "asimd") if flag in text), platform.machine())
    return f"{name[1] if name else platform.processor()} ({vectors})"


def print_machine() -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = ", ".join(f"{name} {version(name)}" for name in ("mhcli", "llvmlite", "numpy", "arviz"))
    print(f"- Machine: {processor()}, {len(CORES)} cores, {memory:.0f} GiB, {platform.system()}")
    print(f"- Load average at the start: {os.getloadavg()[0]:.2f}")
    print(f"- Python {platform.python_version()}, {versions}", flush=True)
