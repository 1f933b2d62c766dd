"""The `mhcli run` command line for one of the benchmark specs."""

import tempfile
from pathlib import Path
from typing import Any

import yaml

from benchmarks.options import Options
from benchmarks.process import Command

SPECS = Path(__file__).with_name("specs")


def mhcli_run(options: Options, model: str, output: Path, *flags: str, **keys: Any) -> Command:
    """Write the model's spec beside `output`, with `keys` added, and return the command that runs it."""
    spec = yaml.safe_load((SPECS / f"{model}.yaml").read_text()) | {"seed": options.seed} | keys
    with tempfile.NamedTemporaryFile("w", suffix=".yaml", dir=output.parent, delete=False) as file:
        yaml.safe_dump(spec, file, sort_keys=False, width=1000)
    return [options.mhcli, "run", file.name, "-o", output, *flags]
