"""Drive JAGS by its command line: scripts in, CODA files out."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.process import Command, RunFailed


@dataclass(frozen=True)
class Script:
    model: Path
    data: Sequence[Path]
    inits: Sequence[Path]
    monitors: Sequence[str]
    burn_in: int
    draws: int
    modules: Sequence[str] = ()
    thin: int = 1

    def command(self, stem: str | Path, seed: int) -> Command:
        """For one chain, whose files begin with `stem`. All paths are absolute."""
        Path(f"{stem}.seed").write_text(f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n')
        lines = [
            f'cd "{Path(stem).parent}"',  # where JAGS dumps a chain that fails
            *(f"load {each}" for each in self.modules),
            f'model in "{self.model}"',
            *(f'data in "{each}"' for each in self.data),
            "compile, nchains(1)",
            *(f'parameters in "{each}"' for each in (*self.inits, f"{stem}.seed")),
            "initialize",
            f"update {self.burn_in}",
            *(f"monitor {name}, thin({self.thin})" for name in self.monitors),
            f"update {self.draws * self.thin}",
            f'coda *, stem("{stem}")',
            "exit\n",
        ]
        Path(f"{stem}.script").write_text("\n".join(lines))
        return ["jags", f"{stem}.script"]


def read_elements(stem: str | Path) -> dict[str, np.ndarray]:
    """The draws of each element, by JAGS's name for it."""
    index = Path(f"{stem}index.txt")
    if not index.exists():
        raise RunFailed("JAGS wrote no draws")
    values = np.loadtxt(f"{stem}chain1.txt", usecols=1, ndmin=1)
    rows = map(str.split, index.read_text().splitlines())
    return {label: values[int(first) - 1 : int(last)] for label, first, last in rows}
