"""The summary of a run: every element's statistics, and the verdict on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

from mhcli.diagnostics.findings import DEFAULT_MAX_RHAT, DEFAULT_MIN_ESS, Finding, Limits
from mhcli.diagnostics.measurement import LONGEST_SERIES, measure_elements
from mhcli.diagnostics.sampler_checks import judge_sampler
from mhcli.diagnostics.statistics import FIELDS
from mhcli.diagnostics.verdict import judge_elements
from mhcli.diagnostics.weights import weight_scale
from mhcli.draws import Draws, list_elements
from mhcli.errors import InputError
from mhcli.text import counted, csv_text, plain

FORMAT = 1
_RUN_FACTS = ("seed", "plan", "temperatures", "swap_rates", "until", "segments")


@dataclass
class Summary:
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
    histograms: dict[str, list[float]] = field(repr=False)
    weight_ess: float | None = None
    run: dict[str, Any] = field(default_factory=dict)
    """The seed, the chosen plan, the temperatures, their swap rates, the goals and the segments, where known."""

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

    def worst_first(self) -> list[str]:
        """The elements: those with problems in the verdict's order, then the others by rising ESS."""

        def least_ess(name: str) -> float:
            row = self.variables[name]
            return min((size for size in (row["ess_bulk"], row["ess_tail"]) if size >= 0), default=float("inf"))

        failing = [problem.variable for problem in self.problems if problem.variable is not None]
        return list(dict.fromkeys([*failing, *sorted(self.variables, key=least_ess)]))


def summarise(
    draws: Draws,
    *,
    prob: float = 0.95,
    max_rhat: float = DEFAULT_MAX_RHAT,
    min_ess: float = DEFAULT_MIN_ESS,
    patterns: Sequence[str] = (),
) -> Summary:
    """Summarise and judge the elements that match `patterns`, or all. Intervals hold the share `prob`."""
    check_probability(prob)
    limits = Limits(max_rhat, min_ess)
    elements = list_elements(draws, patterns)
    if not elements or not draws.chains * draws.draws:
        raise InputError("there are no draws to summarise")
    columns = measure_elements(draws, elements, prob)
    verdict = judge_elements(draws, elements, columns, limits)
    names = [element.name for element in elements]
    judge_sampler(draws, verdict, set(names))
    if draws.chains * draws.draws > LONGEST_SERIES:
        message = (
            f"With over {LONGEST_SERIES:,} draws, only mean, sd and lag1 use them all. The rest come from an even "
            "sample, so the ESS are lower bounds and the errors upper bounds."
        )
        verdict.warnings.append(Finding("sampled", None, message))
    rows = zip(*(columns[name].tolist() for name in FIELDS), strict=True)
    return Summary(
        chains=draws.chains,
        draws=draws.draws,
        prob=prob,
        limits=limits,
        variables={name: dict(zip(FIELDS, row, strict=True)) for name, row in zip(names, rows, strict=True)},
        problems=verdict.problems,
        warnings=verdict.warnings,
        blocks=draws.blocks,
        histograms=dict(zip(names, columns["histogram"].tolist(), strict=True)),
        weight_ess=weight_scale(draws.stats["log_weight"]).ess if "log_weight" in draws.stats else None,
        run={key: plain(draws.meta[key]) for key in _RUN_FACTS if draws.meta.get(key) is not None},
    )


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise InputError(f"an interval's probability lies between 0 and 1, as in 0.9; {prob:g} does not")
