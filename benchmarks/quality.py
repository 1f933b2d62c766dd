"""One judgement of every sampler's draws, by ArviZ."""

import warnings
from dataclasses import dataclass

import numpy as np

from benchmarks.peers.posteriors import Columns

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_MEAN_GAP = 5.0  # in Monte Carlo standard errors

# Ranking tens of millions of draws would take longer than making them.
JUDGED_DRAWS = 1_000_000
JUDGED_DRAWS_PER_CHAIN = 125_000


@dataclass(frozen=True)
class Quality:
    """Each field has one entry for each scalar of interest."""

    ess: np.ndarray
    tail_ess: np.ndarray
    rhat: np.ndarray
    mean: np.ndarray
    sd: np.ndarray

    @property
    def doubts(self) -> list[str]:
        checks = {f"R-hat > {MAX_RHAT}": self.rhat.max() <= MAX_RHAT, f"ESS < {MIN_ESS}": self.ess.min() >= MIN_ESS}
        return [doubt for doubt, passed in checks.items() if not passed]

    def mean_gap(self, other: "Quality") -> float:
        """The largest difference between two runs' means, in standard errors of that difference."""
        error = np.sqrt(self.sd**2 / self.ess + other.sd**2 / other.ess)
        return float(np.max(np.abs(self.mean - other.mean) / error))


def judge(variables: Columns) -> Quality:
    scalars = [
        scalar
        for draws in variables.values()
        for scalar in np.moveaxis(draws.reshape(*draws.shape[:2], -1), source=2, destination=0)
    ]
    return Quality(*np.transpose([judge_scalar(draws) for draws in scalars]))


def judge_scalar(draws: np.ndarray) -> tuple[float, ...]:
    """Bulk and tail ESS (scaled up) and R-hat from a part of a long run; mean and sd from all of it."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

        length = min(draws.shape[1], JUDGED_DRAWS_PER_CHAIN)
        part = np.ascontiguousarray(draws[: JUDGED_DRAWS // length, :length])
        sizes = (float(arviz.ess(part, method=kind)) * draws.size / part.size for kind in ("bulk", "tail"))
        return *sizes, float(arviz.rhat(part)), draws.mean(), draws.std()


def largest_gap(a: np.ndarray, b: np.ndarray) -> float:
    """Between two runs' draws of one scalar, in standard errors: of the mean, and of the mass below three quantiles."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

        # CODA files have six digits.
        rounding = 1e-5 * float(np.median(np.abs(b))) + 1e-12
        cuts = np.quantile(np.r_[a.ravel(), b.ravel()], [0.1, 0.5, 0.9], method="lower")
        pairs = [(a, b, rounding)]
        if np.ptp(b):
            pairs += [(*(1.0 * (each <= cut + 1e-5 * abs(cut)) for each in (a, b)), 1e-12) for cut in cuts]
        gaps = []
        for first, second, least in pairs:
            spread = max(first.var(), second.var())
            variance = sum(spread / (arviz.ess(x, method="mean") if np.ptp(x) else x.size) for x in (first, second))
            gaps.append(abs(first.mean() - second.mean()) / (np.sqrt(variance) + least))
        return float(np.nan_to_num(np.max(gaps), nan=np.inf))
