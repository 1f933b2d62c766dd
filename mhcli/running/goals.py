"""`until`: how far the draws are from its goals, and how many to have at the next check."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mhcli.draws import Draws, list_elements
from mhcli.spec import Spec, Until
from mhcli.text import counted, plain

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
    from mhcli.diagnostics.measurement import LONGEST_SERIES, measure_elements

    part = draws
    if draws.chains * draws.draws > LONGEST_SERIES and (until.ess or 0) > _SHOWN_ESS:
        # ESS grows in proportion to the draws, so an unthinned part tells that of the whole.
        length = min(draws.draws, max(LONGEST_SERIES // draws.chains, 1000))
        part = draws.sliced(slice(-length, None), slice(LONGEST_SERIES // length))
    columns = measure_elements(part, list_elements(part), 0.95)
    least = np.fmin.reduce(np.fmin(columns["ess_bulk"], columns["ess_tail"]))
    scale = draws.chains * draws.draws / (part.chains * part.draws)
    return Standing(float(least) * scale, float(np.fmax.reduce(columns["rhat"])), draws.draws)


def report(spec: Spec, standing: Standing | None, ended_by: str, draws: int, seconds: float) -> dict[str, Any]:
    """How a run with `until` ended: by its "goals", or for lack of "time" or "space"."""
    until = spec.until
    assert until is not None
    # Seconds alone are met by being spent, once the draws that were asked for are there.
    met = ended_by == "goals" or (standing is None and ended_by == "time" and draws >= spec.draws)
    found = {"goals": until.model_dump(exclude_none=True), "met": met, "ended_by": ended_by, "seconds": seconds}
    if standing is not None:
        found |= {key: plain(getattr(standing, key)) for key in ("ess", "rhat")}
    if met and standing is not None and math.isnan(standing.ess) and math.isnan(standing.rhat):
        found |= {"met": False, "message": "Nothing that is stored varies, so the goals cannot be measured."}
    if not met:
        cause = f"The time ({until.seconds:g} s) ran out" if ended_by == "time" else "The room for the output ran out"
        unmet = "; ".join(_unmet(spec, until, standing, draws))
        found["message"] = f"{cause} at {counted(draws, 'draw')} a chain" + (f": {unmet}." if unmet else ".")
    return found


def _unmet(spec: Spec, until: Until, standing: Standing | None, draws: int) -> Iterator[str]:
    if draws < spec.draws:
        yield f"{spec.draws:,} were asked for"
    if standing is not None and standing.ess < (until.ess or 0):
        yield f"the least ESS is {standing.ess:,.0f}, and the goal {until.ess:,.0f}"
    if standing is not None and standing.rhat > (until.rhat or math.inf):
        yield f"the largest R-hat is {standing.rhat:.4f}, and the goal {until.rhat:g}"
