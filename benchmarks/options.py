"""What the command line asks of the suites."""

import sys
from dataclasses import dataclass, field
from pathlib import Path

INSTALLED_MHCLI = Path(sys.executable).with_name("mhcli")


@dataclass(frozen=True)
class Options:
    mhcli: Path = INSTALLED_MHCLI
    peers: tuple[str, ...] | None = None
    models: tuple[str, ...] | None = None
    data_files: dict[str, Path] = field(default_factory=dict)
    only_best: bool = False
    length: float = 1.0
    seed: int = 1

    def wants_model(self, name: str) -> bool:
        return self.models is None or name in self.models

    def wants_peer(self, name: str) -> bool:
        return self.peers is None or name in self.peers

    def scaled(self, draws: int) -> int:
        return max(10, round(draws * self.length))
