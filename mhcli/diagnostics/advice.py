"""The words for an element that fails: what is wrong, and what to try."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mhcli.arrays import Array
from mhcli.diagnostics.convergence import as_rows, standardise
from mhcli.diagnostics.findings import Limits
from mhcli.diagnostics.measurement import LONGEST_SERIES, even_sample, sample_steps
from mhcli.diagnostics.statistics import Columns
from mhcli.draws import Draws, Element, load_elements

_COMPARED_ELEMENTS = 30
_STRONG_CORRELATION = 0.8


@dataclass
class Adviser:
    draws: Draws
    elements: Sequence[Element]
    columns: Columns
    limits: Limits
    agree: Array
    """For each element, whether its chains differ no more than their autocorrelation explains."""

    def wanders(self, row: int) -> bool:
        """Whether the chains remember their past for most of their length, as a free random walk does."""
        return bool(self.draws.draws >= 200 and self.columns["time_within"][row] > self.draws.draws / 14)

    def on_stuck(self, row: int) -> str:
        count, first = int(self.columns["stuck_chains"][row]), int(self.columns["first_stuck"][row])
        which = f"Chain {first} stands" if count == 1 else f"Chain {first} and {count - 1:,} more stand"
        return (
            f"{which} still for half of the run or longer (chains count from 0). "
            "Try a smaller step, another start, or a proposal with heavier tails."
        )

    def on_isolated(self, row: int) -> str:
        return (
            f"{int(self.columns['isolated_chains'][row]):,} of the {self.draws.chains:,} chains stayed in a range that "
            "the others never entered. If the target has several modes, try tempering; else lengthen the burn-in."
        )

    def on_transient(self, row: int) -> str:
        length = int(self.columns["transient"][row]) * sample_steps(self.draws, LONGEST_SERIES)[0]
        return (
            f"The chains' start is still in the draws: the first {length:,} or so bias the mean or the sd. "
            f"Lengthen the burn-in, or drop them with `diagnose --burn-in {min(3 * length, self.draws.draws // 2)}`."
        )

    @cached_property
    def _may_be_improper(self) -> bool:
        """Proper priors give a proper posterior. Another sampler's draws do not say what their priors were."""
        spec = self.draws.meta.get("spec")
        return not isinstance(spec, dict) or bool(re.search(r"~\s*flat\b|\blogp\s*\+=", str(spec.get("target"))))

    def on_drift(self, row: int, steady: bool) -> str:
        way = f"It drifts {'up' if self.columns['shift'][row] > 0 else 'down'} through the run. Lengthen the burn-in"
        if not self._may_be_improper:
            return f"{way}." if steady else "The chains drift and never settle: the steps are far too small."
        if not steady:
            return (
                "The chains drift and never settle. Either the posterior is improper (is there a flat prior that the "
                "data do not pin down?), or the steps are far too small."
            )
        return f"{way}; if the drift goes on, the posterior may be improper and need a proper prior."

    def on_rhat(self, row: int, drifts: bool) -> str:
        rhat = self.columns["rhat"][row]
        parts = "chains" if self.draws.chains > 1 else "chain's halves"
        if not math.isfinite(rhat):
            return f"The {parts} stay at different values, so R-hat is infinite. Try a smaller step."
        shown = f"{rhat:.3f}" if round(rhat, 3) > self.limits.max_rhat else f"{rhat:.6g}"
        return f"R-hat is {shown}, above {self.limits.max_rhat:g}: the {parts} disagree. {self._remedy(row, drifts)}"

    def on_ess(self, row: int, drifts: bool) -> str:
        least = np.nan_to_num(self.columns["ess_least"][row])
        kind = "Bulk" if least == self.columns["ess_bulk"][row] else "Tail"
        return f"{kind} ESS is {int(least):,}, below {self.limits.min_ess:,g}. {self._remedy(row, drifts)}"

    def _remedy(self, row: int, drifts: bool) -> str:
        if drifts:
            return "Deal with the drift first."
        if self.columns["stuck_chains"][row] > 0:
            return "Free the stuck chains first."
        if not self.agree[row] and not self.wanders(row) and self.columns["disagreement"][row] > 10:
            tempering = "`temperatures`" if self.draws.blocks else "tempering"
            return (
                "They settle in different places, so more draws may not help. If the target has several modes, "
                f"try {tempering} or a constraint that leaves one; else lengthen the burn-in."
            )
        return f"Try about {self._draws_needed(row):,} draws a chain{self._partners.get(row, '')}."

    def _draws_needed(self, row: int) -> int:
        """ESS grows with the length, and R-hat squared less 1 falls with it. Both are noisy, hence the margin."""
        for_ess = self.limits.min_ess / max(np.nan_to_num(self.columns["ess_least"][row]), 1)
        for_rhat = (min(self.columns["rhat"][row], 3) ** 2 - 1) / max(min(self.limits.max_rhat, 3) ** 2 - 1, 1e-4)
        needed = min(1.5 * float(np.nanmax([for_ess, for_rhat, 1])) * self.draws.draws, 1e15)
        return int(round(needed, 1 - int(math.log10(needed))))

    @cached_property
    def _partners(self) -> dict[int, str]:
        """For the slowest parameters, advice that names another with which they are strongly correlated."""
        parameters = set(self.draws.meta.get("parameters", self.draws.variables))
        sizes = self.columns["ess_least"]
        rows = [int(r) for r in np.argsort(sizes) if sizes[r] > 0 and self.elements[r].variable in parameters]
        rows = sorted(rows[:_COMPARED_ELEMENTS])
        if len(rows) < 2:
            return {}
        with np.errstate(all="ignore"):
            series = standardise(load_elements(even_sample(self.draws, 40_000), [self.elements[r] for r in rows]))[0]
            correlations = np.nan_to_num(np.corrcoef(as_rows(series - series.mean(axis=2, keepdims=True))))
        # Nothing lies on a ridge with itself, or with its mirror image in a symmetric matrix.
        correlations[np.abs(correlations) > 1 - 1e-12] = 0
        advice = {}
        for row, others in zip(rows, correlations, strict=True):
            best = int(np.abs(others).argmax())
            if abs(others[best]) >= _STRONG_CORRELATION:
                advice[row] = self._on_pair(self.elements[row], self.elements[rows[best]], others[best])
        return advice

    def _on_pair(self, element: Element, partner: Element, correlation: float) -> str:
        own, other = self._blocks_of(element), self._blocks_of(partner)
        fact = f"{partner.name} (correlation {correlation:.2f})"
        if own and other and not set(own) & set(other):
            return f", or merge the blocks '{own[0]}' and '{other[0]}' so that it moves together with {fact}"
        return f", or a proposal or parametrisation that follows its ridge with {fact}"

    def _blocks_of(self, element: Element) -> list[str]:
        """The blocks that name the element or, failing those, its variable."""
        updates = [str(block.get("update", "")) for block in self.draws.blocks]
        for name in (element.name, element.variable):
            pattern = re.compile(rf"(?<![\w\[]){re.escape(name)}(?!\w)")
            if found := [update for update in updates if pattern.search(update)]:
                return found
        return []
