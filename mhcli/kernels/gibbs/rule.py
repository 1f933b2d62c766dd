"""An exact conditional that a block has, or why it has none."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mhcli.blocks.block import Block
from mhcli.errors import InputError
from mhcli.model.variables import Factor

Family = Literal["prior", "enumeration", "normal", "gamma", "beta", "dirichlet", "wishart"]


@dataclass(frozen=True)
class Rule:
    family: Family
    block: Block
    # For gamma and wishart: the power of the parameter that has that distribution.
    power: float = 1.0


@dataclass
class NoRule(Exception):
    block: Block
    reason: str
    factor: Factor | None = None

    def error(self) -> InputError:
        model, slot = self.block.model, int(self.block.table[0, 0])
        advice = "random_walk" if model.is_discrete(np.array(slot)) else "slice or random_walk"
        at = f"{self.factor.title} ({self.factor.place}) " if self.factor else ""
        message = f"gibbs knows no exact conditional for {model.element_at(slot)}: {at}{self.reason}"
        return self.block.refuse(message, hint=f"Give it a block of its own with {advice}, or leave it to auto.")
