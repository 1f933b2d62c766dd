"""A run's means and sds, judged by the exact ones."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mhcli.diagnostics.summary import summarise
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.exact import ExactAnswer

FALSE_ALARMS = 0.001
# Chains that disagree have a huge standard error, which must not excuse them. It counts up to this share of the sd.
_LARGEST_ERROR = 0.1


class Gap(NamedTuple):
    """A run's moments, and their distances from the exact ones in standard errors: NaN where there is no test."""

    run_mean: float
    run_sd: float
    z_mean: float
    z_sd: float


class Judgement(NamedTuple):
    gaps: dict[str, Gap]
    limit: float
    missed: list[str]


def judge_run(answer: ExactAnswer, draws: Draws, origin: str) -> Judgement:
    """The elements that both have are compared. The summary weighs the draws of a tilted run."""
    rows = summarise(draws).variables
    tested = [name for name, exact in answer.variables.items() if name in rows and math.isfinite(exact.sd)]
    if not tested:
        hint = "Only variables with a finite sd can be judged: define one, such as 'below = x < 1'."
        if not rows.keys() & answer.variables.keys():
            hint = f"The spec has {', '.join(list(answer.variables)[:8])}."
        raise InputError("these draws have no variable to compare with the exact answer", Place(origin), hint)
    limit = -NormalDist().inv_cdf(FALSE_ALARMS / (4 * len(tested)))
    kurtoses = _kurtoses(answer)

    def gap(name: str) -> Gap:
        row, exact = rows[name], answer.variables[name]
        slack = max(answer.error, 1e-9) * exact.sd + 1e-12 * abs(exact.mean) + 1e-300
        size = row["ess_bulk"] if row["ess_bulk"] > 0 else draws.chains * draws.draws
        # A run that has not yet met a rare value underrates its own errors, which the exact moments can tell.
        floors = exact.sd / math.sqrt(size) * np.array([1, math.sqrt(max(kurtoses[name] - 1, 0)) / 2])
        own = np.array([row["mcse_mean"], row["mcse_sd"]])
        errors = np.where(own > 0, own, floors) if "log_weight" in draws.stats else np.fmax(own, floors)
        errors = np.minimum(errors, _LARGEST_ERROR * exact.sd * np.array([1, math.sqrt(kurtoses[name])]))
        with np.errstate(over="ignore"):
            z = (np.array([row["mean"], row["sd"]]) - exact) / np.hypot(errors, slack)
        return Gap(row["mean"], row["sd"], *np.where(np.isnan(z), math.inf, z).tolist())

    gaps = {name: gap(name) for name in tested}
    return Judgement(gaps, limit, [name for name in tested if max(map(abs, gaps[name][2:])) > limit])


def _kurtoses(answer: ExactAnswer) -> dict[str, float]:
    means, sds = np.array(list(answer.variables.values())).T[..., None]
    with np.errstate(all="ignore"):
        found = sum(np.square(np.square((values - means) / sds)) @ weights for values, weights in answer.weighted())
    return dict(zip(answer.variables, np.nan_to_num(found, nan=1.0, posinf=1e300).tolist(), strict=True))
