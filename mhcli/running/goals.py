"""`until`: how far the draws are from its goals, and how many to have at the next check."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli.draws import Draws, list_elements
from mhcli.spec import Until

# The least and the most by which a run grows between checks, and how far it aims past the goal to spare a check.
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.25, 16.0, 1.15
# R-hat is noisy, and says less about how many draws are missing.
_MOST_RHAT_GROWTH = 3.0
# With fewer draws than this, an undefined ESS is no sign of a constant.
_FEWEST = 100
# The summary of a very long run sees an even sample, whose ESS has a ceiling. This much can always be shown.
_SHOWN_ESS = 1e6


@dataclass(frozen=True)
class Standing:
    """The least bulk or tail ESS and the largest R-hat. They are NaN if nothing varies."""

    ess: float
    rhat: float
    draws: int

    def meets(self, until: Until) -> bool:
        if self.draws < _FEWEST and math.isnan(self.ess + self.rhat):
            return False
        return not (self.ess < (until.ess or 0) or self.rhat > (until.rhat or math.inf))

    def next_check(self, until: Until) -> int:
        """It follows from the draws alone, so the seed still fixes where the run ends."""
        growth = 2.0 if math.isnan(self.ess + self.rhat) else _LEAST_GROWTH
        if until.ess is not None and self.ess < until.ess:
            growth = max(growth, _MARGIN * until.ess / max(self.ess, 1e-9))
        if until.rhat is not None and self.rhat > until.rhat:
            growth = max(growth, min(_MARGIN * (self.rhat - 1) / (until.rhat - 1), _MOST_RHAT_GROWTH))
        # Two digits are plenty, and keep the last bits of the estimates out of it.
        return math.ceil(self.draws * float(f"{min(growth, _MOST_GROWTH):.2g}"))


def standing_of(draws: Draws, until: Until) -> Standing:
    """Measured as the summary measures."""
    from mhcli.analysis.measurement import LONGEST_SERIES, measure_elements

    part = draws
    if draws.chains * draws.draws > LONGEST_SERIES and (until.ess or 0) > _SHOWN_ESS:
        # ESS grows in proportion to the draws, so an unthinned part tells that of the whole.
        length = min(draws.draws, max(LONGEST_SERIES // draws.chains, 1000))
        part = draws.sliced(slice(-length, None), slice(LONGEST_SERIES // length))
    columns = measure_elements(part, list_elements(part), 0.95)
    least = np.fmin.reduce(np.fmin(columns["ess_bulk"], columns["ess_tail"]))
    scale = draws.chains * draws.draws / (part.chains * part.draws)
    return Standing(float(least) * scale, float(np.fmax.reduce(columns["rhat"])), draws.draws)


def shortfall(draws: Draws) -> str | None:
    """Why the run ended before it had what `until` asked for, if it did."""
    report = draws.meta.get("until")
    if not report or report["met"]:
        return None
    cause = "The output reached its limit on size"
    if report["ended_by"] == "time":
        cause = f"The {report['goals']['seconds']:g} seconds ran out"
    unmet = "; ".join(_unmet(report, draws))
    return f"{cause} after {draws.draws:,} draws of each chain" + (f": {unmet}." if unmet else ".")


def _unmet(report: dict[str, Any], draws: Draws) -> Iterator[str]:
    goals, ess, rhat = report["goals"], report.get("ess"), report.get("rhat")
    if draws.draws < (asked := draws.meta["spec"]["draws"]):
        yield f"{asked:,} were asked for"
    if "ess" in goals and (ess is None or ess < goals["ess"]):
        yield f"the least ESS is {'undefined' if ess is None else f'{ess:,.0f}'}, and the goal {goals['ess']:,.0f}"
    if "rhat" in goals and (rhat is None or rhat > goals["rhat"]):
        yield f"the largest R-hat is {'undefined' if rhat is None else f'{rhat:.4f}'}, and the goal {goals['rhat']:g}"
