"""What is known of a run once it is measured and judged, and its forms for programs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

from mhcli.diagnostics.choice import Group
from mhcli.diagnostics.energy import Energy
from mhcli.diagnostics.findings import Finding, Limits
from mhcli.diagnostics.statistics import FIELDS
from mhcli.draws import Element
from mhcli.text import counted, csv_text, plain

FORMAT = 1


@dataclass(repr=False)
class Results:
    chains: int
    draws: int
    prob: float
    limits: Limits
    variables: dict[str, dict[str, float]]
    """For each element, each of `FIELDS`; NaN where undefined."""
    problems: list[Finding]
    warnings: list[Finding]
    """Advice that does not fail the verdict."""
    blocks: list[dict[str, Any]]
    histograms: dict[str, list[float]]
    weight_ess: float | None = None
    run: dict[str, Any] = field(default_factory=dict)
    """The seed, the chosen plan, the temperatures, their swap rates, the goals and the segments, where known."""
    groups: list[Group] = field(default_factory=list)
    is_narrowed: bool = False
    """Whether the user has named the variables."""
    energy: Energy | None = None

    @property
    def converged(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        """The summary in JSON's own types, with None for an undefined value."""
        record = {
            "format": FORMAT,
            "converged": self.converged,
            "chains": self.chains,
            "draws": self.draws,
            "prob": self.prob,
            **vars(self.limits),
            **({} if self.weight_ess is None else {"weight_ess": self.weight_ess}),
            **({} if self.energy is None else {"e_bfmi": self.energy.bfmi}),
            **self.run,
            "problems": [vars(finding) for finding in self.problems],
            "warnings": [vars(finding) for finding in self.warnings],
            "blocks": self.blocks,
            "variables": self.variables,
        }
        return cast(dict[str, Any], plain(record))

    def to_csv(self) -> str:
        return csv_text(("variable", *FIELDS), ((name, *row.values()) for name, row in self.variables.items()))

    def extent(self) -> str:
        """'8 chains of 2,000 draws, 3 variables'."""
        return (
            f"{counted(self.chains, 'chain')} of {counted(self.draws, 'draw')}, "
            f"{counted(len(self.variables), 'variable')}"
        )

    @property
    def failing(self) -> list[str]:
        """The elements with problems, in the verdict's order."""
        return list(dict.fromkeys(problem.variable for problem in self.problems if problem.variable is not None))

    def narrowed(self, elements: Sequence[Element]) -> Self:
        """With the same verdict, and only these elements to show beside those that fail."""
        named, groups = dict[str, list[str]](), []
        for element in elements:
            named.setdefault(element.variable, []).append(element.name)
        for group in (group for group in self.groups if group.variable in named):
            is_whole = len(own := named[group.variable]) == len(group.names) + len(group.repeats)
            groups.append(group if is_whole else Group(group.variable, group.shape, own))
        return replace(self, groups=groups, is_narrowed=True)

    def least_ess(self, name: str) -> float:
        row = self.variables[name]
        return min((size for size in (row["ess_bulk"], row["ess_tail"]) if size >= 0), default=math.inf)
